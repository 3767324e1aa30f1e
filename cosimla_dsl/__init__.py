"""A modelling language and compiler for the long-run behaviour of large and infinite Markov chains.

>>> result = cosimla_dsl.load("tandem.chain").solve(params={"lambda": 0.9}, seed=1)
>>> result["customers"].value
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from cosimla_dsl.errors import CosimlaError as CosimlaError
    from cosimla_dsl.errors import UsageError as UsageError
    from cosimla_dsl.model import Model as Model
    from cosimla_dsl.model import from_matrix as from_matrix
    from cosimla_dsl.model import load as load
    from cosimla_dsl.model import loads as loads
    from cosimla_dsl.result import ByStart as ByStart
    from cosimla_dsl.result import Distribution as Distribution
    from cosimla_dsl.result import Estimate as Estimate
    from cosimla_dsl.result import Result as Result
    from cosimla_dsl.result import Sweep as Sweep
    from cosimla_dsl.study.record import save_record as save_record
    from cosimla_dsl.study.replaying import replay as replay
    from cosimla_dsl.study.reporting import save_report as save_report

__version__ = "0.3.0"

# Each name is imported on first use, so that the command starts at once.
_HOMES = {
    "CosimlaError": "errors",
    "UsageError": "errors",
    "Model": "model",
    "from_matrix": "model",
    "load": "model",
    "loads": "model",
    "save_report": "study.reporting",
    "ByStart": "result",
    "Distribution": "result",
    "Estimate": "result",
    "Result": "result",
    "Sweep": "result",
    "save_record": "study.record",
    "replay": "study.replaying",
}


def load_ipython_extension(shell: object) -> None:
    """IPython calls this on `%load_ext cosimla_dsl`. It adds the magic `%%chain`."""
    import_module(f"{__name__}.cli.magic").register(shell)


if not TYPE_CHECKING:
    __all__ = list(_HOMES)

    def __getattr__(name):
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)

    def __dir__():
        return [*_HOMES, "__version__"]
