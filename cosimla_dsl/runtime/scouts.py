"""Scouts: paths that obey the rules' guards and ignore their rates, and so get where the chain only could.

A scout picks any possible move, however unlikely, and repeats it many times in one stride. It checks that the
move is possible at both ends of the stride, and at each *wall* in between: a hyperplane on which a rule may start or
stop. So it ends in a reachable state, unless a condition that is not linear has a gap.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import call, offset, truncate
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.runtime.lanes import DONE, STRIDE
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.sampler import Engine
from cosimla_dsl.runtime.successors import Successors

_LONGEST_STRIDE = 2.0**50  # so that no stride overflows
_ROOT_SLACK = 1e-6  # so that a wall at a whole number of repeats is not put just before it by rounding


class ScoutGroup(NamedTuple):
    """A group of scouts and their settings. Each array has a row for each scout, and a column for each variable."""

    size: int
    width: int
    states: Ints  # where each starts; and after the call, where it has ended
    leanings: Floats  # a scout prefers moves whose signs agree with these
    strides: Floats  # the most repeats of one move
    choices: Ints  # how many moves its last state offers: 0 if that is absorbing, and -1 if they cannot be listed
    moves: int  # how many strides each scout takes
    step: Ints  # room for one move
    effort: Ints  # how many more numbers may be listed, by all scouts
    low: Ints  # by variable: the least value that a scout may take
    high: Ints
    wall_count: int
    walls: Floats  # by wall: the coefficient of each variable, and then the constant term
    blocked: Ints  # by wall: set to 1 once it has cut a stride short


@subroutine
def _list(engine: Engine, found: Successors, scouts: ScoutGroup, state: Ints, repeats: int) -> int:
    """List the successors of the state that is `repeats` steps on. Return how many, or -1 if that state is invalid."""
    for variable in range(scouts.width):
        value = state[variable] + repeats * scouts.step[variable]
        too_far = repeats > 0 and abs(float(repeats) * scouts.step[variable]) > _LONGEST_STRIDE
        if too_far or value < scouts.low[variable] or value > scouts.high[variable]:
            return -1
        engine.lanes[engine.rules.layout.state + variable * STRIDE] = value
    status = call(engine.lister, engine.rules, engine.scratch, engine.lanes, engine.scratch.trees, found)
    scouts.effort[0] -= (found.used[0] + 1) * scouts.width + engine.rules.size
    return found.used[0] if status == DONE else -1


@subroutine
def _can_repeat(engine: Engine, found: Successors, scouts: ScoutGroup, state: Ints, repeats: int) -> bool:
    """Whether the move is still possible after it has been made `repeats - 1` times."""
    for number in range(_list(engine, found, scouts, state, repeats - 1)):
        successor, same = offset(found.states, number * scouts.width), True
        for variable in range(scouts.width):
            same &= successor[variable] == state[variable] + repeats * scouts.step[variable]
            same &= scouts.low[variable] <= successor[variable] and successor[variable] <= scouts.high[variable]
        if same:
            return True
    return False


@inline
def _before_gaps(engine: Engine, found: Successors, scouts: ScoutGroup, state: Ints, repeats: int) -> int:
    """Cut a stride of this many repeats short at the first wall where the move is not possible."""
    for number in range(scouts.wall_count if repeats > 2 else 0):
        wall = offset(scouts.walls, number * (scouts.width + 1))
        height, slope = wall[scouts.width], 0.0
        for variable in range(scouts.width):
            height += wall[variable] * state[variable]
            slope += wall[variable] * scouts.step[variable]
        root = -height / slope + _ROOT_SLACK if slope != 0 else -1.0
        if root >= 0 and root < repeats:
            for made in range(truncate(root), truncate(root) + 2):  # on the wall, and just beyond it
                if made > 0 and made < repeats - 1 and not _can_repeat(engine, found, scouts, state, made + 1):
                    repeats = made
                    scouts.blocked[number] = 1
    return repeats


@inline
def _pick(engine: Engine, found: Successors, scouts: ScoutGroup, state: Ints, leaning: Floats, count: int) -> None:
    """Put into `scouts.step` one of the moves that agree best with the leaning."""
    best, chosen = -_LONGEST_STRIDE, 0
    for number in range(count):
        score = next_uniform(engine.lanes)
        for variable in range(scouts.width):
            change = found.states[number * scouts.width + variable] - state[variable]
            score += leaning[variable] * (int(change > 0) - int(change < 0))
            if state[variable] + change < scouts.low[variable] or state[variable] + change > scouts.high[variable]:
                score = -_LONGEST_STRIDE
        if score > best:
            best, chosen = score, number
    for variable in range(scouts.width):
        scouts.step[variable] = found.states[chosen * scouts.width + variable] - state[variable]


@kernel
def send_scouts(engine: Engine, found: Successors, scouts: ScoutGroup) -> int:
    """Move each scout in turn, and return how many went out before the effort was spent."""
    for scout in range(scouts.size):
        state = offset(scouts.states, scout * scouts.width)
        count = _list(engine, found, scouts, state, 0)
        for _ in range(scouts.moves):
            if count <= 0 or scouts.effort[0] < 0:
                break
            _pick(engine, found, scouts, state, offset(scouts.leanings, scout * scouts.width), count)
            possible, wanted = 1, 1 + truncate(scouts.strides[scout] * next_uniform(engine.lanes))
            trial = wanted
            while possible < wanted:  # bisect for the longest stride, after trying the whole of it and then two steps
                if _can_repeat(engine, found, scouts, state, trial):
                    possible = trial
                else:
                    wanted = trial - 1
                trial = 2 if possible == 1 else (possible + wanted + 1) // 2
            possible = _before_gaps(engine, found, scouts, state, possible)
            for variable in range(scouts.width):
                state[variable] += possible * scouts.step[variable]
            count = _list(engine, found, scouts, state, 0)
        scouts.choices[scout] = count
        if scouts.effort[0] < 0:
            return scout + 1
    return scouts.size
