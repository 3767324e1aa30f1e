"""The moves from a ladder's states, and how high each may lead. Clones make small steps common, not rare leaps."""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.restart.basins import Mover, places_of
from cosimla_dsl.methods.restart.ensembles import Ascent
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import list_moves

_STATES = 128  # of the ensemble, which has about as many on each rung
_DEEPER = 10  # rungs beyond the ladder's top, at which the tail of a draw is cut
_DEEPEST = 1e-300
_SELDOM = 1e-4  # the chance of a move that the pilot runs may have missed
_FOLLOWED = 64  # moves
_AGES = np.unique(np.geomspace(1, 1 << 16, 96).astype(np.int64))  # at which a followed path is looked at
_STAY = 2  # intervals for which a path stays at the event, roughly


class Leaps(NamedTuple):
    """Arrays are by move, those that climb most first."""

    origins: Ints
    targets: Ints
    frequencies: Floats  # for each step on this ladder
    shares: Floats  # of the event's probability, that goes through this move


def leaps_of(context: Context, ascent: Ascent, mover: Mover, typical: Ints) -> Leaps:
    """`mover` reads the ladder's level, and `typical` are states of its basin.

    The chance of the event doubles with each rung. So a move to rung r, with a long-run frequency f, brings about
    f · 2^r of it.
    """
    thresholds = ascent.ladder.thresholds
    chosen = np.unique(np.linspace(0, len(ascent.states) - 1, _STATES).astype(np.int64))
    states = ascent.states[chosen]
    moves = list_moves(context.program, states, max(min(context.cut, 2.0 ** -(len(thresholds) + _DEEPER)), _DEEPEST))
    origins = states[np.unique(moves.places, return_index=True)[1]][moves.sources]
    targets = origins + moves.steps
    weights = np.bincount(moves.places, ascent.weights[chosen] / ascent.weights[chosen].sum())[moves.sources]
    presence = np.bincount(moves.places)[moves.sources] / max(moves.listed.sum(), 1)

    def rungs_at(places: Ints) -> Ints:
        return np.searchsorted(thresholds, np.nan_to_num(mover.move(places, 0).levels[:, 0], nan=-np.inf), "right")

    known = np.concatenate([typical, ascent.states])
    low, high = known.min(axis=0), known.max(axis=0)

    def is_outside(states: Ints) -> Flags:
        return np.asarray(np.any((states < low) | (states > high), axis=1))

    # The level may not show what a move has begun, such as a flood upstream. A path from there does.
    rungs, unusual = rungs_at(places_of(context.program, targets)), is_outside(targets) & (moves.chances < _SELDOM)
    sizes = unusual * weights * moves.chances * np.sum(moves.steps.astype(float) ** 2, axis=1)
    away = np.argsort(-sizes, kind="stable")[: min(_FOLLOWED, unusual.sum())]
    places = places_of(context.program, targets[away])
    with suppress(KernelFault):  # out there; then the paths count as never back
        for steps in np.diff(_AGES, prepend=0).tolist():
            moved = mover.move(places, steps)
            rungs[away] = np.maximum(rungs[away], rungs_at(moved.places))
            going = is_outside(mover.states(moved.places)) & ~moved.ended
            away, places = away[going], moved.places[going]
    # Nothing is known of the chain behind a switch, so it may as well lead to the top.
    rungs[away] = rungs[moves.steps[:, low == high].any(axis=1)] = len(thresholds)

    order = np.argsort(rungs_at(places_of(context.program, origins)) - rungs, kind="stable")
    shares = _STAY * ascent.ladder.interval * weights * moves.chances * 2.0**rungs
    return Leaps(origins[order], targets[order], (presence * moves.chances)[order], shares[order])
