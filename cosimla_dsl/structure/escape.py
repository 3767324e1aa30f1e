"""Whether the chain goes away for good from one piece of a set's edge, and if so, where it then stays."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.drift import Fate, follow_drift
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.timing import is_periodic, mark_of, never_repeats
from cosimla_dsl.structure.walls import walls_of

_POWER = 0.5  # of the Lyapunov function |x|^-α. Any α > 0 proves escape; a walk in three dimensions needs α < 1
_SCALE_STEP, _FARTHEST = 4.0, 2.0**42  # the states tested lie at distances that grow by this factor, up to this far
_RAYS = 24  # the states of the piece that are scaled outward
_NEGLIGIBLE_EXIT = 1e-12  # of the likeliest exit's weight; a lighter one is not tried
MULTIPLIED_SIZE = 2**40  # no path gets this far except by multiplying
_MULTIPLYING_STEPS = 1 << 14  # in which a growth of 0.2% a step overflows
_MOST_PROBES = 8  # exits from which the drift is followed; each takes some tens of milliseconds


def onward_boxes(
    program: Program, model: ir.Model, box: Box, until: ir.Expr | None, piece: Ints, exits: Ints, weights: Floats
) -> list[Box]:
    """Parts of the reachable `box` that hold the paths that go on from these exits and never come back.

    There are none unless the rules show that paths from there escape, and that no target or guard lies in
    their way. `piece` has the states that lead to the exits, and `weights` says how likely each exit is.
    """
    probes, walls, boxes = _probes(exits, weights), walls_of(model), []
    unbounded = _unbounded(box)
    if never_repeats(model):  # no path comes back to an earlier time, and nothing else is known
        later = [*box[:-1], (int(probes[:, -1].min()), math.inf)]
        return [] if until and may_hold(until, later) else [later]
    tried = np.vstack([probes, spaced(piece, _RAYS)])
    if mark_of(model) and np.any(probes[:, -1] != mark_of(model)):  # the rules have yet to change
        return []
    leaves = is_transient(program, model, box, tried)
    for probe in probes:
        course = (probe - np.array(model.initial)) * unbounded
        if not leaves:
            if (far := _far_end(program, model, probe, np.abs(course).astype(float))) is None:
                return []
            course = (far - probe) * unbounded
        variable = int(np.argmax(np.abs(course)))
        onward, edge = list(box), int(probe[variable])
        onward[variable] = (edge, math.inf) if course[variable] > 0 else (-math.inf, edge)
        if (until and may_hold(until, onward)) or _meets_wall(walls, probe, variable, np.sign(course[variable])):
            return []
        boxes.append(onward)
    return boxes


def is_transient(program: Program, model: ir.Model, box: Box, states: Ints) -> bool:
    """Whether a Lyapunov function shows that paths from these states may never come back, even with no drift."""
    return not is_periodic(model) and _has_lyapunov_function(program, _unbounded(box), states)


def _unbounded(box: Box) -> Flags:
    return np.asarray(~np.isfinite(np.array(box, float)).all(axis=1))


def _meets_wall(walls: Floats, state: Ints, variable: int, direction: float) -> bool:
    """Whether some rule starts or stops further out along this variable. Leaps and rays could step over that place."""
    heights = walls[:, :-1] @ state + walls[:, -1]
    return bool(np.any(heights * walls[:, variable] * direction < 0))


def _far_end(program: Program, model: ir.Model, start: Ints, strides: Floats) -> Ints | None:
    """A state far out on the way from this one to infinity, or None if the drift does not lead there."""
    try:
        run_walk(program, Walk((0,), start[None], _MULTIPLYING_STEPS, 1))
    except KernelFault as fault:  # a population that multiplies overflows before its drift can be measured
        state = np.array(fault.state, np.int64)
        return state if np.abs(state.astype(float)).max() >= MULTIPLIED_SIZE else None
    fate, state, _ = follow_drift(program, model, start, strides, (0,), model.period or 0.0)
    return state if fate is Fate.ESCAPES else None


def _probes(exits: Ints, weights: Floats) -> Ints:
    """The likeliest exit, and those at which some variable is least or largest."""
    likely = exits[weights >= _NEGLIGIBLE_EXIT * weights.max()]
    extremes = likely[np.unique([likely.argmin(axis=0), likely.argmax(axis=0)])]
    return np.unique(np.vstack([exits[np.argmax(weights)], spaced(extremes, _MOST_PROBES - 1)]), axis=0)


def _has_lyapunov_function(program: Program, unbounded: Flags, states: Ints) -> bool:
    """Whether |x|^-α drifts down in these states, and on the rays from them outward. x has the unbounded variables.

    A positive function that vanishes far away and drifts down there makes the chain transient (Foster's criterion).
    """
    radii = np.linalg.norm(states[:, unbounded].astype(float), axis=1)
    if not radii.all():
        return False
    scales = _SCALE_STEP ** np.arange(max(math.log(_FARTHEST / radii.max(), _SCALE_STEP), 1))
    tried = np.unique(np.vstack([states * np.where(unbounded, int(scale), 1) for scale in scales]), axis=0)
    moves = list_moves(program, tried)
    x, steps = tried[moves.sources][:, unbounded].astype(float), moves.steps[:, unbounded].astype(float)
    # The logarithm of |x + step|² / |x|², in a form that keeps its digits far out.
    with np.errstate(divide="ignore"):
        log_growth = np.log1p(np.maximum(np.sum((2 * x + steps) * steps, axis=1) / np.sum(x * x, axis=1), -1))
    return bool(moves.listed.all() and np.all(moves.expected(np.expm1(-_POWER / 2 * log_growth)) < 0))
