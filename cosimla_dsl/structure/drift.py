"""Follows a chain's drift to its end: to where it vanishes, which is a mode, or to infinity.

A path would need as many steps to get there as the place is far. So the search alternates short trial paths with
leaps. Each variable leaps along the sign of its drift, by a stride that grows while the sign holds and shrinks when it
turns. That is the step rule of resilient propagation (Rprop), which needs no scale.

The rule ignores how fast each variable moves, so a slow one could leap away from a feedback that would have turned it.
On each steady run, a variable therefore waits once, until the far quicker ones have arrived where they are heading.
"""

from collections.abc import Callable
from enum import Enum, auto
from functools import partial
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import distinct
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.motion import BURN_IN, Motion, Trials, trial_paths
from cosimla_dsl.structure.moves import Moves
from cosimla_dsl.structure.timing import is_periodic, mark_of

_TRIAL_SPACING = 511  # steps between the snapshots of the path after a leap; odd, so that a period of 2 hides nothing
# Over whole periods, only a path's displacement shows the drift. The first spacing shows one of 2% of the steps.
# If it shows none, the second is tried, which shows one of 0.5% and takes seconds to follow.
_PERIODIC_SPACINGS, _PERIODIC_SNAPSHOTS = (1 << 15, 1 << 19), 3
_MOST_LEAPS = 200  # enough to go out to `INFINITELY_FAR` and to bisect all the way back
_STRIDE_GROWTH, _STRIDE_SHRINKAGE = 2.5, 0.3  # their product is below 1, so that a sign which is only noise stalls
INFINITELY_FAR = 2.0**44  # no run could get there, and floating point still holds its neighbours apart
_SHORT_STRIDE = 256  # the chain covers such a distance by itself, within a trial path
_LARGE_FALL = 0.01  # the share of its value that a variable must lose in one move for that to be a catastrophe
_STEADY_LEAPS = 6  # leaps in one direction that show a variable to be on its way
_FAR_QUICKER = 100  # a ratio of relative speeds; variables that escape together keep theirs within a small factor
_ARRIVED = 0.01  # of its value: a variable with a shorter stride is too near its goal to change another's drift


class Fate(Enum):
    """Where the drift leads."""

    SETTLES = auto()
    ESCAPES = auto()
    UNKNOWN = auto()


class Destination(NamedTuple):
    """The outcome of `follow_drift`."""

    fate: Fate
    state: Ints  # where the search ended
    variable: int  # the one that went furthest


def follow_drift(
    program: Program, model: ir.Model, start: Ints, distances: Floats, stream: tuple[int, ...], to_mark: float = 0.0
) -> Destination:
    """Follow the drift from a state. The first strides are the `distances` that the variables have drifted so far.

    If the model has a period, it is the drift over whole periods, each of which usually takes `to_mark` steps. If it
    depends on time in another way, there is a drift to follow only once time has no more effect.
    """
    if model.timeline and not is_periodic(model) and start[-1] != mark_of(model):
        return Destination(Fate.UNKNOWN, start, 0)
    if not is_periodic(model):
        return _follow(program, model, start, distances, stream, partial(_plain_trial, program))
    for spacing in _PERIODIC_SPACINGS:
        trial = partial(_periodic_trial, program, spacing, to_mark)
        destination = _follow(program, model, start, distances, stream, trial)
        if destination.fate is not Fate.UNKNOWN or to_mark > _PERIODIC_SPACINGS[-1]:
            break
    return destination


def _follow(
    program: Program,
    model: ir.Model,
    start: Ints,
    distances: Floats,
    stream: tuple[int, ...],
    trial: Callable[[Ints, tuple[int, ...]], Trials],
) -> Destination:
    """Alternate trial paths with leaps. `trial` runs one from a state, and keeps the snapshots after its burn-in."""
    low, high = np.array(reachable_box(model, [start]), float).T
    state, strides = start, np.maximum(distances, 0.0)
    signs, streaks = np.zeros(len(start)), np.zeros(len(start))  # of the last drift; and the leaps that it has held
    has_waited = np.zeros(len(start), np.bool_)  # since the variable's drift last turned
    fate, has_turned = Fate.UNKNOWN, False
    for leap in range(_MOST_LEAPS):
        settled, (status,), spacing = trial(state, (*stream, leap))
        if status in (lanes.CROWDED, lanes.STRANDED):  # a lack of memory or of patience says nothing of the chain
            break
        motion = Motion.of(program, model, settled, spacing * (len(settled) - 1)) if status == lanes.DONE else None
        if not (motion and motion.known[0]):
            # Numbers overflow, or draws grow too wide to list. After steady leaps, that is the way to infinity.
            if np.abs(state - start).max() > _SHORT_STRIDE and streaks.max() >= min(leap, 2):
                fate = Fate.ESCAPES
            break
        state = settled[-1, 0]
        room = np.where(motion.drift[0] > 0, high - state, state - low)
        drift = np.where(room >= 1, motion.drift[0], 0.0)
        holds_sign = (np.sign(drift) == signs) & (drift != 0)
        was_leaping = (strides > _SHORT_STRIDE) & (signs != 0)
        # A path that arrives at a bound has no drift there, but it has stopped for a reason, and not merely faded.
        at_the_bound = np.where(signs > 0, high - state, state - low) <= np.ptp(settled[:, 0], axis=0)
        has_turned |= bool(np.any(was_leaping & ((drift * signs < 0) | at_the_bound)))
        if is_periodic(model) and not (has_turned or drift.any()):  # trial paths are too costly to wait for a drift
            break
        signs, streaks = np.sign(drift), np.where(holds_sign, streaks + 1, 0)
        waits = holds_sign & ~has_waited & _is_outrun(state, drift, strides)
        has_waited = holds_sign & (has_waited | (~waits & (streaks >= _STEADY_LEAPS)))
        streaks[waits] = np.minimum(streaks[waits], _STEADY_LEAPS - 1)
        strides = strides * np.select([waits, holds_sign | (leap == 0)], [1.0, _STRIDE_GROWTH], _STRIDE_SHRINKAGE)
        strides = np.maximum(strides, np.abs(drift) * _TRIAL_SPACING)
        strides = np.minimum(strides, np.where(drift, room, np.inf))
        if np.any((np.abs(state) > INFINITELY_FAR) & (streaks >= _STEADY_LEAPS)):
            fate = Fate.UNKNOWN if _is_thrown_back(state, motion.moves) else Fate.ESCAPES
            break
        if leap > _STEADY_LEAPS and np.all((strides < 2 * _SHORT_STRIDE) & (streaks < _STEADY_LEAPS)):
            fate = Fate.SETTLES if has_turned else Fate.UNKNOWN  # a drift that only faded into the noise may go on
            break
        steps = motion.moves.steps
        if is_periodic(model):  # the listed moves may lack those of the `at` rules
            steps = np.concatenate([steps, settled[-1] - settled[0]])
        landing = state + on_lattice(np.where(waits, 0.0, signs * strides), steps)
        if np.all((low <= landing) & (landing <= high)) and _can_move(program, landing):
            state = landing
        else:
            strides, streaks = strides * _STRIDE_SHRINKAGE**2, np.zeros_like(streaks)
    variable = int(np.argmax(np.abs(state - start)))
    bound = (high if state[variable] > start[variable] else low)[variable]
    return Destination(Fate.UNKNOWN if fate is Fate.ESCAPES and np.isfinite(bound) else fate, state, variable)


def _periodic_trial(program: Program, spacing: int, to_mark: float, start: Ints, stream: tuple[int, ...]) -> Trials:
    return trial_paths(program, start[None], spacing, stream, _PERIODIC_SNAPSHOTS, 0, to_mark)


def _plain_trial(program: Program, start: Ints, stream: tuple[int, ...]) -> Trials:
    trials = trial_paths(program, start[None], _TRIAL_SPACING, stream)
    return trials._replace(snapshots=trials.snapshots[BURN_IN:])


def _is_outrun(state: Ints, drift: Floats, strides: Floats) -> Flags:
    """Return which variables change far more slowly, for their size, than one that still has a long way to go."""
    sizes = np.abs(state) + 1.0
    speeds = np.abs(drift) / sizes
    on_its_way = strides > _SHORT_STRIDE + _ARRIVED * sizes
    return np.asarray(on_its_way & (_FAR_QUICKER * speeds < speeds[on_its_way].max(initial=0.0)))


def _is_thrown_back(state: Ints, moves: Moves) -> bool:
    """Whether log |x| drifts down, for the largest variable x, because of falls by a large share.

    Such catastrophes can keep a chain stable although x itself drifts outward.
    """
    variable = int(np.argmax(np.abs(state)))
    shares = moves.steps[:, variable] / state[variable]
    log_changes = np.log(np.maximum(np.abs(1 + shares), 1 / INFINITELY_FAR))
    return bool(shares.min() < -_LARGE_FALL and moves.expected(log_changes).mean() < 0)


def _can_move(program: Program, state: Ints) -> bool:
    """Whether some rule is enabled. A leap past a guard can land where none is, though the chain never stops there."""
    try:
        return bool(run_walk(program, Walk((0,), state[None], 1, 1)).rates[0, 0] > 0)
    except KernelFault:
        return False


def on_lattice(leap: Floats, steps: Ints) -> Ints:
    """Round a leap to an integer combination of the steps, so that it keeps every conserved sum and parity.

    This is Babai's rounding, in a basis of short steps that Gaussian elimination picks greedily.
    """
    steps = distinct(steps)
    steps = steps[np.argsort(np.abs(steps).sum(axis=1), kind="stable")]
    basis, residuals = [], steps.astype(float)
    is_left = np.asarray(steps.any(axis=1))
    while is_left.any():
        shortest = int(np.argmax(is_left))
        basis.append(shortest)
        pivot = np.argmax(np.abs(residuals[shortest]))
        sharing = np.flatnonzero(is_left & (residuals[:, pivot] != 0))  # few, in a network of many species
        residuals[sharing] -= np.outer(residuals[sharing, pivot], residuals[shortest] / residuals[shortest, pivot])
        is_left[sharing] = np.abs(residuals[sharing]).max(axis=1) > 1e-6
        is_left[shortest] = False
    if not basis:
        return np.zeros(len(leap), np.int64)
    counts = np.linalg.lstsq(steps[basis].T.astype(float), leap, rcond=None)[0]
    return np.rint(counts).astype(np.int64) @ steps[basis]
