"""Which measures get forced firings."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir.laws.times import Fixed
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.forcing.learning import learn
from cosimla_dsl.methods.forcing.method import ForcedInLongRun, ForcedToDeadline
from cosimla_dsl.methods.forcing.problem import Problem
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_events import frequency, rare_events
from cosimla_dsl.structure.rare_moves import ORIGINS

_UNLIKELY = 1e-3  # the chance of a move from a typical state. An ensemble of paths makes a likelier one by itself
_RARE = 1e-3  # of a pilot run's states. Plain paths do well enough on an event that is commoner

# The measures that have had their pilot trials, each with whether those were only to look for an unlikely firing.
_tried: WeakKeyDictionary[Context, set[tuple[Measure, bool]]] = WeakKeyDictionary()


def forcing(context: Context, wanted: Sequence[Measure], visited: Ints, if_unlikely: bool) -> Method | None:
    """A method that forces firings for some of the wanted measures, or None. `visited` are typical states.

    With `if_unlikely` there is none unless some firing on the way is too unlikely for plain splitting.
    """
    tried = _tried.setdefault(context, set())
    able = [each for each in wanted if _can_give(context, each) and not {(each, False), (each, if_unlikely)} & tried]
    if not able:
        return None
    problem = Problem(context, able, visited)
    design = learn(problem)
    is_needless = bool(design and if_unlikely and not design.has_leaps)
    tried.update((measure, is_needless) for measure in able)
    if not design or is_needless:
        return None
    context.log.reasons.append("multilevel with forced firings, because paths seldom make some that matter")
    return (ForcedToDeadline if context.horizon.timed else ForcedInLongRun)(problem, design)


def with_like_rewards(wanted: Sequence[Measure], among: Sequence[Measure]) -> list[Measure]:
    """The measures that have the reward or the target of a wanted one, such as the same one at other times."""
    numbering = Numbering()
    rewards = {numbering.of(measure.node.args[0]) for measure in wanted}
    return [measure for measure in among if numbering.of(measure.node.args[0]) in rewards]


def may_have_unlikely_firing(method: Method) -> bool:
    """Whether pilot trials are worth their work, for a method with a deadline. Rates cannot tell a clock's chances."""
    context = method.context
    if context.model.has_clocks:
        return True
    deadline = max(each.time for measure in method.measures for each in measure.observables)
    listed = list_moves(
        context.program, spaced(np.concatenate([context.initial, method.visited]), ORIGINS), context.cut
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        in_time = np.fmin(deadline / listed.holds[np.unique(listed.places, return_index=True)[1]], 1.0)
    return bool(np.any(listed.chances * in_time[listed.sources] < _UNLIKELY))


def rests_on_rare_event(context: Context, measure: Measure) -> bool:
    """Whether a measure with no deadline has a condition that a pilot run hardly ever meets."""
    if not _can_give(context, measure):
        return False
    model, states = context.model, context.structure.settled.snapshots.reshape(-1, context.program.width)
    conditions = filter(None, (event.condition for event in rare_events(model, measure, states)))
    return any(frequency(model, condition, states) < _RARE for condition in conditions)


def _can_give(context: Context, measure: Measure) -> bool:
    model, horizon = context.model, context.horizon
    if model.timeline or model.ticks or model.job_clock or context.starts is not None or context.program.channels > 1:
        return False
    if all(rule.clock and rule.clock.law is Fixed and not rule.draws for rule in model.rules):
        return False  # nothing is left to chance
    if model.weights == "weight" and any(isinstance(node, ir.Flow) for node in ir.walk(*measure.node.args)):
        return False  # such a flow is a share of the total weight
    if horizon.timed:
        is_plain = not (horizon.by_jumps or horizon.for_ever or horizon.opens or measure.labels)
        return is_plain and bool(measure.observables) and measure.observables[0].time > 0
    return model.has_clocks and measure.kind in ("mean", "total", "reach")
