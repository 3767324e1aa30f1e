"""Finds the periodic law on ever larger sets, until they lose little enough of it."""

from collections import deque
from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.methods.time_varying.cycle import Cycle, Periodic, Restart
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Unsolvable
from cosimla_dsl.methods.time_varying.legs import Leg
from cosimla_dsl.methods.time_varying.march import March, Passage, Plan, often_visited
from cosimla_dsl.methods.transient.growth import LEAST_LEAK
from cosimla_dsl.runtime.hash_table import HashTable, distinct

_USUAL_LAPS = 10  # of one cycle, to find its fixed point
_MOST_ROUNDS = 30
_WIDENING, _FEWEST_NEW = 1.15, 32  # in each round the sets grow by at least this factor, and this many states
_DOUBLING = 2.0  # that factor, while the law is pressed against the edge of the sets
_HOPELESS_LOSS, _MOST_HOPELESS_ROUNDS = 0.01, 12  # sets that lose more than this so often will not hold the mass
_DROPPED_SHARE = 1e-3  # of the allowed leak is dropped with the least visited states
_FEW_STATES = 1024  # a smaller set is never pruned
_LEAK_MARGIN = 8  # a round aims this many times lower than seems needed


def periodic_law(chain: FrozenChain, legs: Sequence[Leg], restart: Restart, plan: Plan, least_size: int) -> Periodic:
    """The periodic law over these legs, which make one period. With a `least_size`, the sets have that many states
    or more, and none is dropped.

    Each round drops the states that the last has found to be needless, and takes in all that the others can leave to.
    So a rare move to another part of the chain is followed, however little mass takes it. The first round only finds
    sets to begin with.
    """
    period = legs[-1].last - legs[0].first
    own_plan, hopeless, widening = plan._replace(horizon=period, repeats=_USUAL_LAPS), 0, _WIDENING
    has_firings = any(leg.is_jump for leg in legs)
    march = March(chain, restart.states, restart.law, own_plan, prunes=False)
    march.keep_at_least(least_size)
    passages = _passages(march, legs, [])
    cycle = Cycle(passages, restart, restart.states, period)
    law = cycle.spread(march.states, march.law) + cycle.spread(*restart[:2]) * max(1 - march.law.sum(), 0.0)
    visits = cycle.visits(passages)
    is_in_doubt = np.zeros(len(visits), np.bool_)
    for _ in range(_MOST_ROUNDS):
        chain.context.log.progress("solving a period", None)
        is_needed = often_visited(visits, _DROPPED_SHARE * own_plan.leak) | (cycle.spread(*restart[:2]) > 0)
        # A move into the unknown is followed from these. One step on, a state is like any other at the edge.
        usual = cycle.states[is_needed | (least_size > 0)]
        is_needed |= is_in_doubt | (len(visits) <= _FEW_STATES or least_size > 0)
        opening = distinct(np.vstack([passages[0].stage.states, march.states]))
        opening = opening[cycle.gathered(is_needed, opening)]
        law = cycle.gathered(law, opening)
        if hopeless and has_firings:
            opening = _with_later_periods(march.again(opening, law, own_plan), legs, 2**hopeless)
            law = np.pad(law, (0, len(opening) - len(law)))
        march = march.again(opening, law, own_plan)
        march.least_size = int(widening * is_needed.sum()) + _FEWEST_NEW
        if has_firings and chain.timeline.source.continuous:  # the stages may then have few states in common
            counts = {each.leg.piece: cycle.gathered(is_needed, each.stage.states).sum() for each in passages}
            march.least_sizes = {piece: int(widening * count) + _FEWEST_NEW for piece, count in counts.items()}
            march.fills = True
        march.extra = _exits_by_piece(cycle, passages, is_needed)
        passages = _passages(march, legs, passages)
        cycle = Cycle(passages, restart, cycle.states[is_needed], period)
        periodic = cycle.solve(law, plan.leak / 4, plan.share, usual)
        hopeless += not periodic.leaked < _HOPELESS_LOSS
        is_tight = periodic.lost <= plan.leak or own_plan.leak <= LEAST_LEAK
        if (is_tight and not periodic.is_in_doubt.any()) or hopeless > _MOST_HOPELESS_ROUNDS:
            break
        widening = _DOUBLING if periodic.leaked > _HOPELESS_LOSS else _WIDENING
        law, passages = periodic.law, periodic.lap.passages
        visits, is_in_doubt = periodic.visits, periodic.is_in_doubt
        allowed = plan.leak / _LEAK_MARGIN / periodic.weight_of_leaks
        own_plan = own_plan._replace(leak=max(min(own_plan.leak, allowed), LEAST_LEAK))
    if periodic.is_in_doubt.any() or not periodic.lost < _HOPELESS_LOSS:
        raise Unsolvable("no set of states holds the mass")
    return periodic


def _passages(march: March, legs: Sequence[Leg], earlier: Sequence[Passage]) -> list[Passage]:
    """All the stages of one period, if there is memory for them beside the `earlier` ones."""
    passages, size = [], sum(passage.stage.bytes for passage in earlier)
    for passage in (passage for leg in legs for passage in march.through(leg)):
        size += passage.stage.bytes
        march.chain.require_room(size)
        passages.append(passage)
    return passages


def _with_later_periods(march: March, legs: Sequence[Leg], periods: int) -> Ints:
    """A march's states, and after them those in which later periods begin, until they are twice as many.

    A set grows along the moves that take time. Only this follows a row of firings, such as a year's birthdays.
    """
    table = HashTable(march.states.shape[1])
    table.add(march.states)
    most = 2 * len(table) + _FEWEST_NEW
    for _ in range(periods):
        size = len(table)
        deque((passage for leg in legs for passage in march.through(leg)), maxlen=0)
        table.add(march.states)
        if not size < len(table) < most:
            break
    return table.vectors


def _exits_by_piece(cycle: Cycle, passages: Sequence[Passage], is_needed: Flags) -> dict[int, Ints]:
    """The states that one step leads to from the needed ones, by piece; or the likeliest, if they outnumber the set."""
    found: dict[int, list[Ints]] = {}
    for stage, moved in ((passage.stage, passage.moved) for passage in passages):
        is_source, (sources, targets, _) = cycle.gathered(is_needed, stage.states), stage.flows(moved)
        states = found.setdefault(stage.instant.piece, [])
        states.append(stage.end_states[np.unique(targets[is_source[sources]])])
        if leak := stage.leak(moved):
            exits = leak.exits[(leak.projection.outflow @ is_source)[leak.exits] > 0]
            states.append(leak.projection.exit_states(exits[: len(stage.states)]))
    return {piece: distinct(np.vstack(states)) for piece, states in found.items()}
