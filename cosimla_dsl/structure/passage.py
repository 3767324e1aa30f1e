"""Whether a chain that moves along one variable goes from a state straight on to a far end, and stops there.

If exp(−α d) drifts down, where d is the distance gone, then a path ever falls back by D with a probability of at most
exp(−α D), by Ville's inequality. The drift is tested in some thousands of states on the way, and around every guard.
"""

from bisect import bisect_left

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.walls import walls_of

_LOG_ODDS = 40.0  # α D: the chance of falling back is then below the rounding of a probability
_FARTHEST = 2**53  # an end beyond this is none
_EVEN_STATES, _STATES_NEAR_ENDS = 4096, 256  # tested at equal distances, and at geometric ones from either end
_AROUND_WALL = np.arange(-2, 3)


def passage_end(program: Program, model: ir.Model, box: Box, until: ir.Expr | None, state: Ints) -> Box | None:
    """The states in which all paths from this one stop, having gone on away from the start; or None if in doubt.

    `box` holds the reachable states, and paths stop where `until` holds or no rule is enabled.
    """
    course = state - np.array(model.initial)
    variable = int(np.argmax(np.abs(course)))
    sign, fallback = int(np.sign(course[variable])), abs(int(course[variable])) // 2
    if model.timeline or model.has_clocks or not fallback:
        return None
    line = _Line(state, variable, sign)
    room = int(min(sign * (box[variable][sign > 0] - int(state[variable])), _FARTHEST))
    length = bisect_left(range(room), True, key=lambda far: bool(until and may_hold(until, line.box(-fallback, far))))
    if not 0 < length < _FARTHEST:
        return None
    moves = list_moves(program, line.states(line.tested(model, -fallback, length - 1)))
    steps = sign * moves.steps[:, variable]
    if not moves.listed.all() or np.delete(moves.steps, variable, axis=1).any():
        return None
    with np.errstate(over="ignore"):
        if not np.all(moves.expected(np.expm1(-_LOG_ODDS / fallback * steps)) < 0):
            return None
    last = min(length + int(steps.max()) - 1, room)  # a long step may overshoot
    end = line.box(length, last)
    if until and not may_hold(call(ir.Op.NOT, until), end):
        return end
    ahead = list_moves(program, line.states(np.array([length])))
    return end if last == length and ahead.listed[0] and not ahead.counts[0] else None


class _Line:
    """The states that differ from one state in one variable, by their distance from it in one direction."""

    def __init__(self, origin: Ints, variable: int, sign: int) -> None:
        self._origin, self._variable, self._sign = origin, variable, sign

    def states(self, distances: Ints) -> Ints:
        states = np.tile(self._origin, (len(distances), 1))
        states[:, self._variable] += self._sign * distances
        return states

    def box(self, near: int, far: int) -> Box:
        ends = self.states(np.array([near, far]))
        return list(zip(ends.min(axis=0).tolist(), ends.max(axis=0).tolist(), strict=True))

    def tested(self, model: ir.Model, near: int, far: int) -> Ints:
        """Some distances in this range: all over it, densely at its ends, and wherever a rule may start or stop."""
        walls = walls_of(model)
        walls = walls[walls[:, self._variable] != 0]
        crossings = -(walls[:, :-1] @ self._origin + walls[:, -1]) / (self._sign * walls[:, self._variable])
        inward = np.geomspace(1, far - near + 1, _STATES_NEAR_ENDS) - 1
        parts = np.linspace(near, far, _EVEN_STATES), near + inward, far - inward, crossings[:, None] + _AROUND_WALL
        return np.unique(np.rint(np.clip(np.concatenate(parts, axis=None), near, far)).astype(np.int64))
