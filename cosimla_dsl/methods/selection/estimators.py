"""The methods behind each value of --estimator, and which of them is able to serve a measure."""

from collections.abc import Iterable, Iterator, Sequence
from pkgutil import resolve_name

from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.options import Options

_COSIMLA = "cosimla_dsl.methods.reduced_chain.cosimla:Cosimla"
_SAMPLED = "cosimla_dsl.methods.reduced_chain.cosimla:Sampled"
_SEMI_REGEN = "cosimla_dsl.methods.reduced_chain.semi_regen:SemiRegen"
_RESTART = "cosimla_dsl.methods.restart.method:Restart"
_CONTROL_VARIATES = "cosimla_dsl.methods.time_average.control_variates.method:ControlVariates"
_FORWARD = "cosimla_dsl.methods.transient.forward:ForwardProjection"
_FORWARD_ALONE = "cosimla_dsl.methods.transient.forward:ProjectionAlone"
_BACKWARD = "cosimla_dsl.methods.transient.backward:BackwardProjection"
_PATHS = "cosimla_dsl.methods.transient.paths:IndependentPaths"

# The methods behind each value of --estimator. For `auto` they are those that it chooses among.
# They are given by name, since importing them all takes longer than solving a small model.
ESTIMATORS: dict[str, list[str]] = {
    "auto": [_COSIMLA, _SEMI_REGEN, _FORWARD, _BACKWARD, _PATHS, _RESTART, _CONTROL_VARIATES],
    "cosimla": [_COSIMLA, _FORWARD, _BACKWARD],
    "exact": ["cosimla_dsl.methods.reduced_chain.exact:Exact", _FORWARD_ALONE, _BACKWARD],
    "truncation": ["cosimla_dsl.methods.reduced_chain.cosimla:Truncation", _FORWARD_ALONE],
    "semi-regen": [_SEMI_REGEN],
    "regen": ["cosimla_dsl.methods.reduced_chain.semi_regen:Regen"],
    "splitting": ["cosimla_dsl.methods.reduced_chain.splitting:Splitting"],
    "time-average": ["cosimla_dsl.methods.time_average.batch_means:BatchMeans"],
    "control-variates": [_CONTROL_VARIATES, "cosimla_dsl.methods.transient.controlled.method:ControlledPaths"],
    "multilevel": [_RESTART, "cosimla_dsl.methods.transient.ensembles:WeightedEnsembles"],
    "simulation": [_PATHS, "cosimla_dsl.methods.replications.method:Replications"],
}

TOO_WIDE = "there are no exact rows, because a draw has too many outcomes to list them"
FEW_VARIABLES = 3  # with no more, A can grow to an event that is as rare as any in practice
SOLVING = "auto", "cosimla", "exact", "truncation"
FOLLOWING_JOBS = "auto", "cosimla", "exact", "time-average", "simulation"  # the estimators that give sojourns


def behind(estimator: str) -> Iterator[type[Method]]:
    """The methods behind a value of --estimator. Each is imported when it is reached."""
    return map(resolve_name, ESTIMATORS[estimator])


def named(options: Options) -> Iterator[type[Method]]:
    """The methods that these options allow. Each is imported when it is reached."""
    return map(resolve_name, [_SAMPLED]) if options.allocation == "sampled" else behind(options.estimator)


def offers(options: Options, need: Need) -> bool:
    """Whether one of the methods that these options allow meets this need."""
    return any(need in method.serves for method in named(options))


def solves_in_time(options: Options) -> bool:
    """Whether these options ask for linear algebra, where a model that depends on time allows it."""
    return options.estimator in SOLVING and options.solves and options.allocation != "sampled"


def allows_a_race(options: Options) -> bool:
    """Whether these options leave both the method and the length of its sample to `auto`."""
    is_prescribed = options.steps or options.paths or options.allocation or options.importance != "off"
    return options.estimator == "auto" and options.solves and not is_prescribed


def is_loose(options: Options) -> bool:
    """Whether the user has given a tolerance, and one that is no tighter than the default."""
    return options.has_tolerance and max(options.rtol or 0.0, options.atol or 0.0) >= DEFAULT_RTOL


def may_be_raced(context: Context, measures: Sequence[Measure]) -> bool:
    """Whether the measures are long-run means and variances of a model that leaves its sets to `auto`."""
    model = context.model
    if model.timeline or model.regeneration or model.truncation or not context.horizon.is_endless:
        return False
    # A control does nothing for a distribution, and finds a `tavc` only roughly.
    return all(measure.needs in Need.AVERAGES | Need.SPREAD for measure in measures)


def is_able(method: type[Method], context: Context, measure: Measure, simulates_clocks: bool) -> bool:
    if context.starts is not None and Need.SEVERAL_STARTS not in method.serves:
        return False
    return (Need.CLOCKS in method.serves or not simulates_clocks) and not method.objection(measure, context.options)


def start_first_able(
    context: Context, measures: Sequence[Measure], methods: Iterable[type[Method]], simulates_clocks: bool
) -> list[Method]:
    """The measures have passed `settings.measure_for`, so some method is able."""
    able = next(method for method in methods if is_able(method, context, measures[0], simulates_clocks))
    return able.start(context, measures)
