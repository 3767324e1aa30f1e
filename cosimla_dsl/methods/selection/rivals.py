"""Which other method may race against the one that `auto` has started.

A race compares what the methods say of their own errors. A time average that has never met a rare event, a steep
reward, another mode or a slow switch has a small variance, and would win because it is blind. So it enters only if the
model's rules and pilot runs show none of those.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.growth import first_set_sizes
from cosimla_dsl.methods.reduced_chain.semi_regen import SemiRegen
from cosimla_dsl.methods.restart.design import has_rare_event
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.methods.selection.automatic import Automatic
from cosimla_dsl.methods.selection.estimators import TOO_WIDE, is_able, is_loose, may_be_raced
from cosimla_dsl.methods.selection.unlisted import Unlisted
from cosimla_dsl.methods.time_average.balances.formulas import balances_of
from cosimla_dsl.methods.time_average.balances.method import BalancedAverage
from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS
from cosimla_dsl.structure.rare_moves import SLOW
from cosimla_dsl.structure.size import Size
from cosimla_dsl.structure.steepness import is_steep


class Rival(NamedTuple):
    """A method that has not been started."""

    start: Callable[[Context, Sequence[Measure]], list[Method]]
    solve_work: float = 0.0  # what its `Method.solve_work` will roughly be


def rival_of(method: Method) -> Rival | None:
    """The other method that could give the same measures as safely, if there is one."""
    context, model = method.context, method.context.model
    if isinstance(method, Cosimla) and _is_a_wait_for_clones(context):
        return _if_able(Restart, method)
    has_rivals = isinstance(method, Unlisted | Cosimla | SemiRegen | ControlVariates | Restart)
    if not (has_rivals and may_be_raced(context, method.measures) and _has_one_regime(context)):
        return None
    if isinstance(method, Unlisted):
        return Rival(_as_if_infinite) if _has_gentle_rewards(method) else None
    if isinstance(method, Cosimla) and _can_be_averaged(method):
        return _if_able(ControlVariates, method)
    if isinstance(method, SemiRegen) and model.has_clocks and _can_be_averaged(method):
        return _if_able(BalancedAverage, method) if balances_of(model, context.structure.typical) else None
    if isinstance(method, ControlVariates | Restart) and not model.has_clocks:
        return _with_a_set(method)
    return None


def _if_able(other: type[Method], method: Method, solve_work: float = 0.0) -> Rival | None:
    context = method.context
    is_fit = all(is_able(other, context, measure, context.model.has_clocks) for measure in method.measures)
    return Rival(other.start, solve_work) if is_fit else None


def _as_if_infinite(context: Context, measures: Sequence[Measure]) -> list[Method]:
    """Start what `auto` would if the chain did not fit."""
    return Automatic(context, has_rows=True).start(measures)


def _with_a_set(method: Method) -> Rival | None:
    """COSIMLA, if a truncation set could hold the states that matter."""
    context = method.context
    states = Size(context.model, context.structure).states
    sizes = first_set_sizes(context, states)
    fits = states <= context.options.max_states and context.room(SOLVED_WITH_PATHS).most_rows(sizes) >= sizes.rows
    if not fits or TOO_WIDE in context.log.reasons:
        return None
    return _if_able(Cosimla, method, sizes.at(SOLVED_WITH_PATHS.work))


def _is_a_wait_for_clones(context: Context) -> bool:
    """Whether paths settle in one place and wait there for a target, to a tolerance that a simulation may meet."""
    model = context.model
    is_plain = not (model.timeline or model.regeneration or model.truncation or model.has_clocks)
    return bool(context.horizon.until) and is_plain and is_loose(context.options) and _has_one_regime(context)


def _can_be_averaged(method: Method) -> bool:
    """Whether plain paths meet all that the method's measures depend on."""
    is_rare = any(has_rare_event(method.context, measure) for measure in method.measures)
    return not is_rare and _has_gentle_rewards(method)


def _has_gentle_rewards(method: Method) -> bool:
    """Whether no reward grows so fast that remote states could carry its mean."""
    context, structure = method.context, method.context.structure
    visited = structure.settled.snapshots.reshape(-1, context.program.width)
    rewards = (measure.node.args[0] for measure in method.measures)
    return not any(is_steep(context.model, reward, visited, structure.scouts.states) for reward in rewards)


def _has_one_regime(context: Context) -> bool:
    """Whether the chain settles in one place, from which no valley, slow rule or heavy tail leads far away."""
    structure = context.structure
    if len(structure.regions) > 1 or structure.unsettled_variable or structure.least_chance < SLOW:
        return False
    return not (structure.landscape.modes or structure.landscape.escapes or structure.power_tails)
