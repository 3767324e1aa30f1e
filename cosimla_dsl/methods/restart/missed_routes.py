"""The ways to an event that splitting does not make common: a rare leap, and a route along which no level rises."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir import Call, Const, Expr, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.interpret import values_of
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.restart.basins import PlainSimulator, places_of
from cosimla_dsl.methods.restart.ensembles import ThresholdPilot
from cosimla_dsl.order import distinct
from cosimla_dsl.simulation.space import DEEP_CUT
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.rare_moves import RareMoves
from cosimla_dsl.structure.reward_parts import can_switch, forced_value, logical, other_values

_LEAP_ORIGINS = 128  # states of an ensemble whose moves are listed; more would find rarer guards, and cost more
_DRAW_MARGIN = 10  # thresholds beyond the top one, at whose probability the tail of a draw is cut
_UNSEEN_CHANCE = 1e-4  # the pilot runs may have missed a move with a smaller chance
_FOLLOWED_MOVES = 64  # each costs a path
_FOLLOWED_AGES = distinct(np.geomspace(1, 1 << 16, 96).astype(np.int64))  # at which such a path is observed
_INTERVALS_AT_EVENT = 2  # roughly, for how many intervals a path stays at the event
_INTERPRETED_STATES, _MOST_SWITCHES = 48, 16  # each switch is forced in each state, by the slow interpreter


def leaps_of(context: Context, pilot: ThresholdPilot, simulator: PlainSimulator) -> tuple[RareMoves, Floats]:
    """List the moves from an ensemble's states, those that climb most first. `simulator` reads the ensemble's level.

    Frequencies and firings are for one step of paths that split on this level. The array has the share of the event's
    probability that goes through each move. The event's chance doubles with each threshold, so a move to threshold r
    with a long-run frequency f brings about f · 2^r of it.
    """
    program, thresholds = context.program, pilot.sequence.thresholds
    chosen = _spread_over(pilot.states, _LEAP_ORIGINS)
    states = pilot.states[chosen]
    moves = list_moves(program, states, max(min(context.cut, 2.0 ** -(len(thresholds) + _DRAW_MARGIN)), DEEP_CUT))
    origins = states[np.unique(moves.places, return_index=True)[1]][moves.sources]
    targets = origins + moves.steps
    weights = np.bincount(moves.places, pilot.weights[chosen] / pilot.weights[chosen].sum())[moves.sources]
    frequencies = np.bincount(moves.places)[moves.sources] / max(moves.listed.sum(), 1) * moves.chances
    known = np.concatenate([simulator.basin.starts[:, : program.width], pilot.states])
    low, high = known.min(axis=0), known.max(axis=0)

    def thresholds_passed(places: Ints) -> Ints:
        return np.searchsorted(thresholds, np.nan_to_num(simulator.move(places, 0).levels[:, 0], nan=-np.inf), "right")

    def is_outside(states: Ints) -> Flags:
        return np.asarray(np.any((states < low) | (states > high), axis=1))

    # The level may not show what a move has begun, such as a flood upstream. A path from there does.
    reached = thresholds_passed(places_of(program, targets))
    unusual = is_outside(targets) & (moves.chances < _UNSEEN_CHANCE)
    sizes = unusual * weights * moves.chances * np.sum(moves.steps.astype(float) ** 2, axis=1)
    away = np.argsort(-sizes, kind="stable")[: min(_FOLLOWED_MOVES, unusual.sum())]
    places = places_of(program, targets[away])
    with suppress(KernelFault):  # after a fault that far out, the paths count as never having come back
        for steps in np.diff(_FOLLOWED_AGES, prepend=0).tolist():
            moved = simulator.move(places, steps)
            reached[away] = np.maximum(reached[away], thresholds_passed(moved.places))
            going = is_outside(simulator.states(moved.places)) & ~moved.ended
            away, places = away[going], moved.places[going]
    # Nothing is known of the chain behind a switch, so it may as well lead to the top.
    reached[away] = reached[moves.steps[:, low == high].any(axis=1)] = len(thresholds)

    order = np.argsort(thresholds_passed(places_of(program, origins)) - reached, kind="stable")
    shares = _INTERVALS_AT_EVENT * pilot.sequence.interval * weights * moves.chances * 2.0**reached
    return RareMoves(origins[order], targets[order], frequencies[order], frequencies[order]), shares[order]


def blind_routes(
    model: ir.Model, box: Box, condition: Expr, routes: list[tuple[Expr | None, ThresholdPilot]]
) -> Iterator[tuple[float, Expr]]:
    """Yield each part of a condition that could bring the event about while no level rises.

    With it comes the probability of the states from which it would do so. Each of `routes` has a level that is 0 at the
    event, or None if the level is the query's own. A part is a level whose ensemble never got to 0, or a switch within
    a comparison that kept one value in the ensembles.
    """
    for level, pilot in routes:
        if level and not pilot.chance and may_hold(logical(Op.GE, level, Const(Type.REAL, 0.0)), box):
            yield 2.0 ** -len(pilot.sequence.thresholds), level

    states = np.concatenate([pilot.states for _, pilot in routes])
    chosen, frozen = _spread_over(states, _INTERPRETED_STATES), np.ptp(states, axis=0) == 0
    weights = np.concatenate([pilot.weights for _, pilot in routes])[chosen]
    seen = [values_of(model, condition, tuple(state), {}) for state in states[chosen].tolist()]
    held = np.array([bool(values.get(condition)) for values in seen])
    comparisons = [node for node in ir.walk(condition) if isinstance(node, Call) and node.op in COMPARISONS]
    inner = ir.walk(*(side for comparison in comparisons for side in comparison.args))
    switches = [node for node in inner if can_switch(node, frozen) and (type(node) is ir.Var or node.type is Type.BOOL)]
    steady = [switch for switch in switches if switch in seen[0] and len({values.get(switch) for values in seen}) == 1]
    for switch in steady[:_MOST_SWITCHES]:
        for other in other_values(switch, seen[0][switch], box):
            holds = [forced_value(model, condition, state, {switch: other}) > 0 for state in states[chosen].tolist()]
            yield float(weights[np.array(holds) & ~held].sum() / weights.sum()), switch


def _spread_over(states: Ints, most: int) -> Ints:
    """Return the numbers of at most `most` evenly spaced states, with the first and the last among them."""
    return np.unique(np.linspace(0, len(states) - 1, most).astype(np.int64))
