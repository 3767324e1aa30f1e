"""Optional dependencies."""

import sys
from importlib import import_module

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.shell import command_line


def require(module: str, extra: str, feature: str) -> None:
    """Import an optional module, or raise an error that says which extra to install for this feature."""
    try:
        import_module(module)
    except ImportError as error:
        hint = "install it with: " + command_line([sys.executable, "-m", "pip", "install", f"cosimla-dsl[{extra}]"])
        raise CosimlaError(f"{feature} needs the `{extra}` extra ({error})", hint=hint) from error
