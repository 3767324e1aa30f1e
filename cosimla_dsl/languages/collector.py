"""Python's collector of cycles, held off while a model is read."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def paused() -> Iterator[None]:
    """Trees and graphs have no cycles, yet the collector would search them again and again as they grow."""
    if not gc.isenabled():  # whoever turned it off, the user or another thread, decides when it comes back
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.enable()
