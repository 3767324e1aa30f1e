"""The estimators, one to a file. Each class registers itself under its name, and declares what it can serve."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.rewriting import with_variances
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods import auto  # noqa: F401
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.clocks import lowered
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import ESTIMATORS, Estimator
from cosimla_dsl.methods.reduced_chain import low_bias, splitting, truncation  # noqa: F401
from cosimla_dsl.methods.reduced_chain.exact import Exact
from cosimla_dsl.methods.reduced_chain.sampled import Sampled
from cosimla_dsl.methods.transient import simulation  # noqa: F401
from cosimla_dsl.methods.transient.limits import fits
from cosimla_dsl.options import Options

# The estimators that an allocation is meant for. It implies the first.
_ALLOCATION_USERS = {"sampled": ("cosimla",), "path": ("semi-regen", "regen")}
_ABLE = "--estimator cosimla, semi-regen, regen and exact can answer it"
_ABLE_IN_TIME = "--estimator auto, cosimla, simulation and exact can answer it"
_FEW_STARTS = 64
_FEW_VARIABLES = 3


def start(context: Context, measures: Sequence[Measure]) -> Analysis:
    with context.compiled.explaining():
        return _estimator_for(context).start(context, measures)


def start_all(context: Context, measures: Sequence[Measure]) -> list[Analysis]:
    """Like `start`, but `auto` may choose for each measure on its own."""
    with context.compiled.explaining():
        estimator, timed = _estimator_for(context), context.compiled.request.horizon.timed
        return estimator.start_timed(context, measures) if timed else estimator.start_all(context, measures)


def shares_starts(model: ir.Model, options: Options, count: int) -> bool:
    """Whether one analysis should serve so many starts. In many dimensions, a few do better each on its own."""
    if not _estimator(options).shares_starts or options.low_bias or options.importance != "off" or model.has_clocks:
        return False
    has_room = len(model.variables) <= _FEW_VARIABLES or fits(model, options)
    return options.estimator != "auto" or has_room or count > _FEW_STARTS


def settle(model: ir.Model, options: Options) -> Options:
    """Fill in what follows from the other options, and refuse what makes no sense."""
    given, users = options.estimator, _ALLOCATION_USERS.get(options.allocation or "", ())
    if options.estimator == "auto" and (users or options.low_bias):
        options = replace(options, estimator=users[0] if users else "regen")
    if options.split_steps > 1:
        if given not in ("auto", "splitting"):
            raise UsageError(f"--split-steps is for --estimator splitting, not {given}")
        options = replace(options, estimator="splitting")
    estimator = ESTIMATORS[options.estimator]
    if options.allocation and options.allocation not in estimator.allocations:
        raise UsageError(f"--allocation {options.allocation} needs --estimator {' or '.join(users)}")
    if options.low_bias and not estimator.has_cycles:
        raise UsageError(low_bias.NEEDS_CYCLES)
    return replace(estimator.settle(options), importance=_importance(model, options, estimator))


def stabilised(model: ir.Model, options: Options) -> ir.Model:
    """The model with differences that would cancel written as variances, if these options can give those."""
    serves = _estimator(options).serves
    able = (KINDS["variance"].needs in serves or serves is Need.DEADLINE) and not options.low_bias
    return with_variances(model) if able else model


def with_clocks_solved(model: ir.Model, nodes: Sequence[ir.Measure], options: Options) -> tuple[ir.Model, str]:
    return lowered(model, nodes, _estimator(options), options)


def measure_for(node: ir.Measure, model: ir.Model, options: Options) -> Measure:
    """The measure as these options compute it; or a refusal, if it needs what they cannot give."""
    estimator, measure = _estimator(options), KINDS[node.kind](node, model)
    if node.is_timed and not estimator.can_give(measure):
        message = f"--estimator {options.estimator} cannot give this measure with a time bound"
        raise CosimlaError(
            estimator.refusal.format(kind=node.kind) if estimator is Sampled else message, node.span, _ABLE_IN_TIME
        )
    if not estimator.can_give(measure):
        raise CosimlaError(estimator.refusal.format(name=options.estimator, kind=node.kind), node.span, _ABLE)
    if options.low_bias and measure.needs is not Need.AVERAGES:
        raise CosimlaError(f"--low-bias corrects means, not `{node.kind}`", node.span, _ABLE)
    return low_bias.PlugInMean(node, model) if options.low_bias == "plug-in" else measure


def _estimator(options: Options) -> type[Estimator]:
    return Sampled if options.allocation == "sampled" else ESTIMATORS[options.estimator]


def _estimator_for(context: Context) -> type[Estimator]:
    until = context.compiled.request.horizon.until
    stops_at_once = until and evaluate(context.model, until, context.model.initial)
    return Exact if stops_at_once else _estimator(context.options)


def _importance(model: ir.Model, options: Options, estimator: type[Estimator]) -> str:
    tilted, usable = model.has_tilt, estimator.takes_tilts and not options.low_bias
    if options.importance in (None, "off"):
        usual = "measure" if model.has_time_tilt else "joint"
        return options.importance or (usual if tilted and usable else "off")
    if not tilted:
        raise UsageError(f"--importance {options.importance} needs a model with a `tilt`")
    if not usable:
        refused = "--low-bias" if options.low_bias else f"--estimator {options.estimator}"
        raise UsageError(f"{refused} cannot use a tilt", hint="--estimator semi-regen, regen and cosimla can")
    return str(options.importance)
