"""Optional dependencies."""

import shlex
import sys
from importlib import import_module

from cosimla_dsl.errors import CosimlaError


def require(module: str, extra: str, feature: str) -> None:
    """Import an optional module, or raise an error that says which extra to install for this feature."""
    try:
        import_module(module)
    except ImportError as error:
        raise CosimlaError(
            f"{feature} needs the `{extra}` extra ({error})",
            hint=f"install it with: {shlex.quote(sys.executable)} -m pip install 'cosimla-dsl[{extra}]'",
        ) from error
