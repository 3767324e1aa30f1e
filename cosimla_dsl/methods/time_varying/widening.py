"""Finds the periodic law on ever larger sets, until they lose little enough of it."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.time_varying.cycle import Cycle, Periodic, Restart
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Unsolvable
from cosimla_dsl.methods.time_varying.legs import Leg
from cosimla_dsl.methods.time_varying.march import March, Passage, Plan
from cosimla_dsl.methods.transient.growth import LEAST_LEAK
from cosimla_dsl.runtime.hash_table import distinct

_USUAL_LAPS = 10  # of one cycle, to find its fixed point
_MOST_ROUNDS = 20
_WIDENING, _FEWEST_NEW = 1.15, 32  # in each round the sets grow by at least this factor, and this many states
_HOPELESS_LOSS, _MOST_HOPELESS_ROUNDS = 0.01, 12  # sets that lose more than this so often will not hold the mass
_LEAK_MARGIN = 8  # a round aims this many times lower than seems needed


def periodic_law(chain: FrozenChain, legs: Sequence[Leg], restart: Restart, plan: Plan) -> Periodic:
    """The periodic law over these legs, which make one period.

    Each round takes in every state that the last could leave to. So a rare move to another part of the chain is
    followed however little mass takes it, and the first round serves only to find sets to begin with.
    """
    period = legs[-1].last - legs[0].first
    own_plan, hopeless = plan._replace(horizon=period, repeats=_USUAL_LAPS), 0
    march = March(chain, restart.states, restart.law, own_plan, prunes=False)
    passages = [passage for leg in legs for passage in march.through(leg)]
    cycle = Cycle(passages, restart, restart.states, period)
    law = cycle.spread(march.states, march.law) + cycle.spread(*restart[:2]) * max(1 - march.law.sum(), 0.0)
    for _ in range(_MOST_ROUNDS):
        chain.context.log.progress("solving a period", None)
        march = _wider(march, cycle, passages, law, own_plan)
        law = march.law
        passages = [passage for leg in legs for passage in march.through(leg)]
        cycle = Cycle(passages, restart, cycle.states, period)
        periodic = cycle.solve(law, plan.leak / 4, plan.share)
        hopeless += not periodic.lost < _HOPELESS_LOSS
        if periodic.lost <= plan.leak or hopeless > _MOST_HOPELESS_ROUNDS or own_plan.leak <= LEAST_LEAK:
            break
        law, passages = periodic.law, periodic.lap.passages
        allowed = plan.leak / _LEAK_MARGIN / periodic.weight_of_leaks
        own_plan = own_plan._replace(leak=max(min(own_plan.leak, allowed), LEAST_LEAK))
    if not periodic.lost < _HOPELESS_LOSS:
        raise Unsolvable("no set of states holds the mass")
    return periodic


def _wider(last: March, cycle: Cycle, passages: Sequence[Passage], law: Floats, plan: Plan) -> March:
    """A march from this law on the cycle's states, whose stages will have those of the last one, and more."""
    opening = distinct(np.vstack([passages[0].stage.states, last.states]))
    march = last.again(opening, cycle.gathered(law, opening), plan)
    march.least_size, march.extra = int(_WIDENING * last.largest) + _FEWEST_NEW, _exits_by_piece(passages)
    return march


def _exits_by_piece(passages: Sequence[Passage]) -> dict[int, Ints]:
    """The states one step outside the sets, by piece: all of them, or the likeliest if they outnumber the set."""
    found: dict[int, list[Ints]] = {}
    for leak in filter(None, (passage.stage.leak(passage.moved) for passage in passages)):
        likeliest = leak.exits[: leak.projection.size]
        found.setdefault(leak.instant.piece, []).append(leak.projection.exit_states(likeliest))
    return {piece: np.vstack(states) for piece, states in found.items()}
