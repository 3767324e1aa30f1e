"""Keep Matplotlib's warnings from the user, who did not write the plots and can do nothing about them."""

import contextlib
import logging
import warnings
from collections.abc import Iterator

from cosimla_dsl.extras import require


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Silence all warnings and Matplotlib's log, and restore both afterwards."""
    logger = logging.getLogger("matplotlib")
    level = logger.level
    logger.setLevel(logging.CRITICAL)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logger.setLevel(level)


def require_matplotlib(feature: str) -> None:
    """Import Matplotlib, which may complain of its settings or its cache as it loads, or say how to install it."""
    with quietly():
        require("matplotlib", "plot", feature)
