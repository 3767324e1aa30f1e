"""The methods behind each value of --estimator, and which of them is able to serve a measure."""

from collections.abc import Sequence

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla, Sampled, Truncation
from cosimla_dsl.methods.reduced_chain.exact import Exact
from cosimla_dsl.methods.reduced_chain.semi_regen import Regen, SemiRegen
from cosimla_dsl.methods.reduced_chain.splitting import Splitting
from cosimla_dsl.methods.replications.method import Replications
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates
from cosimla_dsl.methods.transient.backward import BackwardProjection
from cosimla_dsl.methods.transient.ensembles import WeightedEnsembles
from cosimla_dsl.methods.transient.forward import ForwardProjection, ProjectionAlone
from cosimla_dsl.methods.transient.paths import IndependentPaths
from cosimla_dsl.options import Options

# The methods behind each value of --estimator. For `auto` they are those that `Automatic` chooses among.
ESTIMATORS: dict[str, list[type[Method]]] = {
    "auto": [Cosimla, SemiRegen, Restart, ControlVariates, ForwardProjection, BackwardProjection, IndependentPaths],
    "cosimla": [Cosimla, ForwardProjection, BackwardProjection],
    "exact": [Exact, ProjectionAlone, BackwardProjection],
    "truncation": [Truncation, ProjectionAlone],
    "semi-regen": [SemiRegen],
    "regen": [Regen],
    "splitting": [Splitting],
    "time-average": [BatchMeans],
    "control-variates": [ControlVariates],
    "multilevel": [Restart, WeightedEnsembles],
    "simulation": [IndependentPaths, Replications],
}

SOLVING = "auto", "cosimla", "exact", "truncation"
FOLLOWING_JOBS = "auto", "cosimla", "exact", "time-average", "simulation"  # the estimators that give sojourns


def named(options: Options) -> list[type[Method]]:
    """The methods that these options allow."""
    return [Sampled] if options.allocation == "sampled" else ESTIMATORS[options.estimator]


def offers(options: Options, need: Need) -> bool:
    """Whether one of the methods that these options allow meets this need."""
    return any(need in method.serves for method in named(options))


def solves_in_time(options: Options) -> bool:
    """Whether these options ask for linear algebra, where a model that depends on time allows it."""
    return options.estimator in SOLVING and options.solves and options.allocation != "sampled"


def is_able(method: type[Method], context: Context, measure: Measure, simulates_clocks: bool) -> bool:
    if context.starts is not None and Need.SEVERAL_STARTS not in method.serves:
        return False
    return (Need.CLOCKS in method.serves or not simulates_clocks) and not method.objection(measure, context.options)


def start_first_able(
    context: Context, measures: Sequence[Measure], methods: Sequence[type[Method]], simulates_clocks: bool
) -> list[Method]:
    """The measures have passed `settings.measure_for`, so some method is able."""
    able = next(method for method in methods if is_able(method, context, measures[0], simulates_clocks))
    return able.start(context, measures)
