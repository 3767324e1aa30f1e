"""Which other method may race against the one that `auto` has started.

A race compares what the methods say of their own errors. A time average that has never met a rare event, a steep
reward, another mode or a slow switch has a small variance, and would win because it is blind. So it enters only if the
model's rules and pilot runs show none of those.
"""

from typing import NamedTuple

from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.growth import first_set_sizes
from cosimla_dsl.methods.reduced_chain.semi_regen import SemiRegen
from cosimla_dsl.methods.restart.design import has_rare_event
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.methods.selection.estimators import TOO_WIDE, is_able
from cosimla_dsl.methods.time_average.balances.formulas import balances_of
from cosimla_dsl.methods.time_average.balances.method import BalancedAverage
from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS
from cosimla_dsl.structure.rare_moves import SLOW
from cosimla_dsl.structure.size import Size
from cosimla_dsl.structure.steepness import is_steep


class Rival(NamedTuple):
    """A method that has not been started."""

    method: type[Method]
    solve_work: float = 0.0  # what its `Method.solve_work` will roughly be


def rival_of(method: Method) -> Rival | None:
    """The other method that could give the same measures as safely, if there is one."""
    context, model = method.context, method.context.model
    if model.timeline or model.regeneration or model.truncation or not context.horizon.is_endless:
        return None
    # A control does nothing for a distribution, and finds a `tavc` only roughly.
    if any(measure.needs not in Need.AVERAGES | Need.SPREAD for measure in method.measures):
        return None
    rival = None
    if isinstance(method, Cosimla) and _can_be_averaged(method):
        rival = Rival(ControlVariates)
    elif isinstance(method, SemiRegen) and model.has_clocks and _can_be_averaged(method):
        rival = Rival(BalancedAverage) if balances_of(model, context.structure.typical) else None
    elif isinstance(method, ControlVariates | Restart) and not model.has_clocks and _has_one_regime(context):
        rival = _with_a_set(context)
    is_fit = rival and all(is_able(rival.method, context, each, model.has_clocks) for each in method.measures)
    return rival if is_fit else None


def _with_a_set(context: Context) -> Rival | None:
    """COSIMLA, if a truncation set could hold the states that matter."""
    states = Size(context.model, context.structure).states
    sizes = first_set_sizes(context, states)
    fits = states <= context.options.max_states and context.room(SOLVED_WITH_PATHS).most_rows(sizes) >= sizes.rows
    return Rival(Cosimla, sizes.at(SOLVED_WITH_PATHS.work)) if fits and TOO_WIDE not in context.log.reasons else None


def _can_be_averaged(method: Method) -> bool:
    """Whether plain paths meet all that the method's measures depend on."""
    context, structure = method.context, method.context.structure
    if not _has_one_regime(context) or any(has_rare_event(context, measure) for measure in method.measures):
        return False
    visited = structure.settled.snapshots.reshape(-1, context.program.width)
    rewards = (measure.node.args[0] for measure in method.measures)
    return not any(is_steep(context.model, reward, visited, structure.scouts.states) for reward in rewards)


def _has_one_regime(context: Context) -> bool:
    """Whether the chain settles in one place, from which no valley, slow rule or heavy tail leads far away."""
    structure = context.structure
    if len(structure.regions) > 1 or structure.unsettled_variable or structure.least_chance < SLOW:
        return False
    return not (structure.landscape.modes or structure.landscape.escapes or structure.power_tails)
