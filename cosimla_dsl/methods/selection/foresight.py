"""What a choice of options would lead to, as far as that is known before any method has started."""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir.solutions import declared_volume
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.selection.estimators import FEW_VARIABLES, SOLVING, TOO_WIDE, offers
from cosimla_dsl.methods.selection.lowering import for_the_kernels
from cosimla_dsl.options import Options
from cosimla_dsl.structure.timing import has_own_clocks

_FEW_STARTS = 64  # in many dimensions, up to so many starts do better each in a run of its own


def can_serve(model: ir.Model, measures: Sequence[Measure], options: Options, context: Context | None) -> bool:
    """Whether these options are sure to start a method for one group of measures. It may raise their refusal.

    The model is as it was written. The `context` of another run of it, if there is one, lends its pilot run.
    """
    first, estimator = measures[0], options.estimator
    of_jobs, nodes = first.needs is Need.SOJOURNS, [measure.node for measure in measures]
    model, _, _ = for_the_kernels(model, nodes, options, of_jobs)
    if estimator == "auto":
        return True
    if of_jobs:
        return estimator == ("simulation" if first.horizon.timed else "time-average")
    if estimator in SOLVING and context and TOO_WIDE in context.log.reasons:
        return False
    if estimator in SOLVING:  # whether a law can be moved through time shows only when that is tried
        fits = declared_volume(model) <= options.max_states
        return not (model.timeline and model.continuous) and (estimator != "exact" or fits)
    if has_own_clocks(model) and first.horizon.is_endless and offers(options, Need.CYCLES):
        if not (context and has_own_clocks(context.model) and context.horizon.is_endless):
            return False
        return context.structure.renewals(context.structure.settled).share > 0
    return not first.horizon.for_ever


def shares_starts(model: ir.Model, options: Options, count: int) -> bool:
    """Whether one method should serve this many starts, and not one for each."""
    if not offers(options, Need.SEVERAL_STARTS) or options.low_bias or options.importance != "off" or model.has_clocks:
        return False
    if varies(model, *(query.value for query in model.queries)) or not options.solves:
        return False
    if any(node.wrt and node.is_timed for node in ir.measures_in(*(query.value for query in model.queries))):
        return False
    has_room = len(model.variables) <= FEW_VARIABLES or declared_volume(model) <= options.max_states
    return options.estimator != "auto" or has_room or count > _FEW_STARTS
