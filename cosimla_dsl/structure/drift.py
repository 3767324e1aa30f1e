"""Follows a chain's drift to its end: to where it vanishes, which is a mode, or to infinity.

A path takes as many steps to get there as the place is far. So between short walks this leaps, each variable
along the sign of its drift, by a stride that grows while the sign holds and shrinks when it turns.
"""

from __future__ import annotations

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import distinct
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import Motion

_SNAPSHOTS, _SPACING = 32, 511  # of a walk; the first half of it lets fast variables settle after a leap
_MOST_LEAPS = 200  # enough to go out to `_INFINITY` and to bisect all the way back
_GROWTH, _SHRINKAGE = 2.5, 0.3  # their product is below 1, so that a sign which is only noise stalls
_INFINITY = 2.0**44  # no run could get there, and reals still hold its neighbours apart
_ARRIVED = 256  # a stride so short is left to the chain itself
_LARGE_FALL = 0.01
_STREAK = 6  # leaps in one direction that show a variable to be on its way


class Fate(Enum):
    SETTLES = auto()
    ESCAPES = auto()
    UNKNOWN = auto()


class Destination(NamedTuple):
    fate: Fate
    state: Ints
    variable: int  # the one that went furthest


def follow_drift(
    program: Program, model: ir.Model, start: Ints, distances: Floats, stream: tuple[int, ...]
) -> Destination:
    """`distances` is how far each variable has drifted so far, and sets the first strides."""
    low, high = np.array(reachable_box(model, [start]), float).T
    state, strides = start, np.maximum(distances, 0.0)
    signs, streaks = np.zeros(len(start)), np.zeros(len(start))
    fate, turned = Fate.UNKNOWN, False
    for leap in range(_MOST_LEAPS):
        try:
            walked = _walk(program, state, (*stream, leap))
        except KernelFault:  # the clocks have outgrown their room, which says nothing of the chain
            break
        if not walked:
            # Numbers overflow, or draws grow too wide to list, on the way out.
            fate = Fate.ESCAPES if np.abs(state - start).max() > _ARRIVED and streaks.max() >= min(leap, 2) else fate
            break
        state, motion = walked
        room = np.where(motion.drift[0] > 0, high - state, state - low)
        drift = motion.drift[0] * (room >= 1)
        holding = (np.sign(drift) == signs) & (drift != 0)
        turned |= bool(np.any((strides > _ARRIVED) & (signs != 0) & ((drift * signs < 0) | (room < 1))))
        signs, streaks = np.sign(drift), (streaks + 1) * holding
        strides = np.maximum(strides * np.where(holding | (leap == 0), _GROWTH, _SHRINKAGE), np.abs(drift) * _SPACING)
        strides = np.minimum(strides, np.where(drift, room, np.inf))
        if np.any((np.abs(state) > _INFINITY) & (streaks >= _STREAK)):
            fate = fate if _is_thrown_back(state, motion) else Fate.ESCAPES
            break
        if leap > _STREAK and np.all((strides < 2 * _ARRIVED) & (streaks < _STREAK)):
            fate = Fate.SETTLES if turned else fate  # a drift that only faded from sight may go on
            break
        landing = state + on_lattice(signs * strides, motion.moves.steps)
        if np.all((low <= landing) & (landing <= high)) and _can_move(program, landing):
            state = landing
        else:
            strides, streaks = strides * _SHRINKAGE**2, 0 * streaks
    return Destination(fate, state, int(np.argmax(np.abs(state - start))))


def _walk(program: Program, state: Ints, stream: tuple[int, ...]) -> tuple[Ints, Motion] | None:
    try:
        snapshots = run_walk(program, Walk(stream, state[None], _SPACING, _SNAPSHOTS)).states[_SNAPSHOTS // 2 :]
    except KernelFault as fault:
        if fault.status == lanes.CROWDED:
            raise
        return None
    motion = Motion.of(program, snapshots, _SPACING * (len(snapshots) - 1))
    return (snapshots[-1, 0], motion) if motion.known[0] else None


def _is_thrown_back(state: Ints, motion: Motion) -> bool:
    """Rare falls by a large share, as in a catastrophe, can keep a chain stable although its mean drifts outward."""
    variable = int(np.argmax(np.abs(state)))
    shares = motion.moves.steps[:, variable] / state[variable]
    logs = np.log(np.maximum(np.abs(1 + shares), 1 / _INFINITY))
    return bool(shares.min() < -_LARGE_FALL and motion.moves.expected(logs).mean() < 0)


def _can_move(program: Program, state: Ints) -> bool:
    """A leap past a guard can land where no rule is enabled. That is not where the chain would have stopped."""
    try:
        return bool(run_walk(program, Walk((0,), state[None], 1, 1)).rates[0, 0] > 0)
    except KernelFault:
        return False


def on_lattice(leap: Floats, steps: Ints) -> Ints:
    """The whole combination of the steps that is nearest to the leap. It keeps every conserved sum and parity."""
    steps = distinct(steps)
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]
    basis, rest = [], steps.astype(float)
    while (lengths := np.linalg.norm(rest, axis=1)).max(initial=0.0) > 1e-6:  # Gram-Schmidt, the shortest step first
        basis.append(first := int(np.argmax(lengths > 1e-6)))
        direction = rest[first] / lengths[first]
        rest = rest - np.outer(rest @ direction, direction)
    if not basis:
        return np.zeros(len(leap), np.int64)
    counts = np.linalg.lstsq(steps[basis].T.astype(float), leap, rcond=None)[0]
    return np.rint(counts).astype(np.int64) @ steps[basis]
