"""Python's collector of cycles, held off while modules are imported, or a model is read or compiled."""

import contextlib
import gc
from collections.abc import Iterator

# With more new objects than this in a pause, they go straight to the oldest generation.
_PROMOTION_THRESHOLD = 10_000


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Turn off the cyclic garbage collector inside the block.

    Modules, syntax trees and the IR leave no garbage, yet it would search them again and again as they grow.
    """
    if not gc.isenabled():  # whoever turned it off, the user or another thread, decides when it comes back
        yield
        return
    gc.disable()
    young = gc.get_count()[0]
    try:
        yield
    finally:
        if gc.get_count()[0] - young > _PROMOTION_THRESHOLD and not gc.get_freeze_count():
            # This makes them all old at no cost. The collector would search them twice on their way there.
            gc.freeze()
            gc.unfreeze()
        gc.enable()
