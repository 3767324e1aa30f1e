"""Scouts: paths that obey the rules' guards and ignore their rates, and so get where the chain only could.

A scout picks any possible move, however unlikely, and repeats it many times in one stride. It checks that the
move is possible at both ends of the stride, so it ends in a reachable state unless a guard has a gap in between.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import call, offset, truncate
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.runtime.lanes import DONE, STRIDE
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import VARIABLE
from cosimla_dsl.runtime.sampler import Engine
from cosimla_dsl.runtime.successors import Successors

_FARTHEST = 2.0**50  # so that no stride overflows


class Party(NamedTuple):
    """Arrays are by scout, and then by variable."""

    size: int
    width: int
    states: Ints  # from where each starts to where it ends
    leanings: Floats  # it prefers moves whose signs agree with these
    strides: Floats  # the most repeats of one move
    choices: Ints  # how many moves its last state offers: 0 if that is absorbing, and -1 if they cannot be listed
    moves: int  # of each scout
    step: Ints  # room for one move
    effort: Ints  # how many more numbers may be listed, by all scouts


@subroutine
def _list(engine: Engine, found: Successors, party: Party, state: Ints, repeats: int) -> int:
    """List the successors of the state that is `repeats` steps on. Return how many, or -1 if that state is invalid."""
    for variable in range(party.width):
        bounds = offset(engine.rules.table.variables, VARIABLE.length * variable)
        value = state[variable] + repeats * party.step[variable]
        too_far = repeats > 0 and abs(float(repeats) * party.step[variable]) > _FARTHEST
        if too_far or value < bounds[VARIABLE.low] or value > bounds[VARIABLE.high]:
            return -1
        engine.lanes[engine.rules.layout.state + variable * STRIDE] = value
    status = call(engine.lister, engine.rules, engine.scratch, engine.lanes, engine.scratch.trees, found)
    party.effort[0] -= (found.used[0] + 1) * party.width + engine.rules.size
    return found.used[0] if status == DONE else -1


@subroutine
def _can_repeat(engine: Engine, found: Successors, party: Party, state: Ints, repeats: int) -> bool:
    """Whether the step is still possible after `repeats - 1` of them."""
    for number in range(_list(engine, found, party, state, repeats - 1)):
        successor, same = offset(found.states, number * party.width), True
        for variable in range(party.width):
            same &= successor[variable] == state[variable] + repeats * party.step[variable]
        if same:
            return True
    return False


@inline
def _pick(engine: Engine, found: Successors, party: Party, state: Ints, leaning: Floats, count: int) -> None:
    """Put into `party.step` one of the moves that agree best with the leaning."""
    best, chosen = -_FARTHEST, 0
    for number in range(count):
        score = next_uniform(engine.lanes)
        for variable in range(party.width):
            change = found.states[number * party.width + variable] - state[variable]
            score += leaning[variable] * (int(change > 0) - int(change < 0))
        if score > best:
            best, chosen = score, number
    for variable in range(party.width):
        party.step[variable] = found.states[chosen * party.width + variable] - state[variable]


@kernel
def send_scouts(engine: Engine, found: Successors, party: Party) -> int:
    """Return how many scouts went out before the effort was spent."""
    for scout in range(party.size):
        state = offset(party.states, scout * party.width)
        count = _list(engine, found, party, state, 0)
        for _ in range(party.moves):
            if count <= 0 or party.effort[0] < 0:
                break
            _pick(engine, found, party, state, offset(party.leanings, scout * party.width), count)
            possible, wanted = 1, 1 + truncate(party.strides[scout] * next_uniform(engine.lanes))
            trial = wanted
            while possible < wanted:  # bisect for the longest stride, after trying the whole of it and then two steps
                if _can_repeat(engine, found, party, state, trial):
                    possible = trial
                else:
                    wanted = trial - 1
                trial = 2 if possible == 1 else (possible + wanted + 1) // 2
            for variable in range(party.width):
                state[variable] += possible * party.step[variable]
            count = _list(engine, found, party, state, 0)
        party.choices[scout] = count
        if party.effort[0] < 0:
            return scout + 1
    return party.size
