"""Holds the options and the measures against what the named methods offer, before any work is done."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.advice import Advice, Use
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.ir.rewriting import with_variances
from cosimla_dsl.measures import KINDS
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain import low_bias
from cosimla_dsl.methods.selection import FOLLOWING_JOBS, can_serve, named, offers
from cosimla_dsl.options import Options

# The estimators that an allocation is meant for. It implies the first.
_ALLOCATION_USERS = {"sampled": ("cosimla",), "path": ("semi-regen", "regen")}


def settle(model: ir.Model, options: Options) -> Options:
    """Fill in what follows from the other options, and refuse what makes no sense."""
    given, users = options.estimator, _ALLOCATION_USERS.get(options.allocation or "", ())
    if given == "auto" and (users or options.low_bias):
        options = replace(options, estimator=users[0] if users else "regen")
    if options.split_steps > 1:
        if given not in ("auto", "splitting"):
            raise UsageError(f"--split-steps is for --estimator splitting, not {given}")
        options = replace(options, estimator="splitting")
    if users and not (options.estimator in users or (options.allocation == "path" and offers(options, Need.ONE_PATH))):
        raise UsageError(f"--allocation {options.allocation} needs --estimator {' or '.join(users)}")
    if options.low_bias and not offers(options, Need.CYCLES):
        raise UsageError(low_bias.NEEDS_CYCLES)
    is_timed = all(node.is_timed for node in ir.measures_in(*(query.value for query in model.queries)))
    # With deadlines alone, the sample of `control-variates` is independent paths, which take any option.
    if options.estimator != "auto" and not (options.estimator == "control-variates" and is_timed):
        options = next(named(options)).settle(options)
    return replace(options, importance=_importance(model, options))


def stabilised(model: ir.Model, options: Options) -> ir.Model:
    """The model with differences that would cancel written as variances, if these options can give those."""
    able = offers(options, Need.SPREAD) or offers(options, Need.DEADLINE)
    if model.job_clock:  # paths that follow jobs give no `variance at`
        able &= not any(node.is_instant for node in ir.measures_in(*(query.value for query in model.queries)))
    return with_variances(model) if able and not options.low_bias else model


def measure_for(node: ir.Measure, model: ir.Model, options: Options) -> Measure:
    """The measure as these options compute it; or a refusal, if every method that they allow objects."""
    measure = KINDS[node.kind](node, model)
    if measure.needs is Need.SOJOURNS:
        if options.low_bias or options.estimator not in FOLLOWING_JOBS:
            refused = "--low-bias" if options.low_bias else f"--estimator {options.estimator}"
            raise CosimlaError(f"{refused} cannot follow jobs through their sojourns", node.span, _other_ways(options))
        return measure
    if all(method.objection(measure, options) for method in named(options)):
        message = str(next(named(options)).objection(measure, options))
        if node.is_timed and options.allocation != "sampled":
            message = f"--estimator {options.estimator} cannot give this measure with a time bound"
        raise CosimlaError(message, node.span, _other_ways(options))
    if options.low_bias and measure.needs is not Need.AVERAGES:
        raise CosimlaError(f"--low-bias corrects means, not `{node.kind}`", node.span, _other_ways(options))
    return low_bias.PlugInMean(node, model) if options.low_bias == "plug-in" else measure


def accepts(
    whole: ir.Model, part: ir.Model, measures: Sequence[Measure], options: Options, context: Context | None
) -> bool:
    """Whether a user's options would be accepted for one group of measures, which depend on this part of a model."""
    try:
        options = settle(whole, options)
        for measure in measures:
            measure_for(measure.leaf, whole, options)
        return can_serve(part, measures, options, context)
    except CosimlaError:
        return False


def _other_ways(options: Options) -> list[Advice]:
    """The advice after a refusal. These options tie the run to an estimator, so another alone may not be enough."""
    ties = {"--low-bias": options.low_bias, "--split-steps": options.split_steps > 1}
    ties["--allocation"] = options.allocation in _ALLOCATION_USERS
    return [Use(), *(f"leave out {flag}" for flag, is_given in ties.items() if is_given)]


def _importance(model: ir.Model, options: Options) -> str:
    """How the model's tilt is used, if it is."""
    usable = offers(options, Need.TILTS) and not options.low_bias
    if options.importance in (None, "off"):
        usual = "measure" if model.has_time_tilt else "joint"
        return options.importance or (usual if model.has_tilt and usable else "off")
    if not model.has_tilt:
        raise UsageError(f"--importance {options.importance} needs a model with a `tilt`")
    if not usable:
        refused = "--low-bias" if options.low_bias else f"--estimator {options.estimator}"
        raise UsageError(f"{refused} cannot use a tilt", hint=f"leave out {refused}, or --importance")
    return str(options.importance)
