"""One path of a model that depends on time, with the steps of the user's own rules and no others.

The rewritten model also takes a step at the end of each piece, and for each event that thinning rejects. To tell the
steps apart, each of the user's rules adds 1 to a further variable.
"""

from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.graph import ONE
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.timing import are_stuck, never_repeats

_FIRINGS = -2  # the column of the further variable: the last but one
_LONGEST_WALK = 1 << 16  # steps at once; each is kept until the walk has been sifted
_MOST_IDLE_STEPS = 1 << 26  # in a row with no firing: some seconds
_END_OF_TIME = 1e20  # in any unit, nobody waits for a later firing


def with_firings_counted(model: ir.Model) -> ir.Model:
    """The model with one more variable, which counts the firings of its rules."""
    span = model.variables[0].span
    variable = ir.Variable("steps made", 0, None, 0, {}, span, is_internal=True)
    count = ir.Update(len(model.variables), ONE, True, span)
    rules = tuple(replace(rule, updates=(*rule.updates, count)) for rule in model.rules)
    return replace(model, variables=(*model.variables, variable), rules=rules)


def firings(program: Program, model: ir.Model, steps: int, stream: tuple[int, ...]) -> tuple[Floats, Ints]:
    """The start, and the time and the state after each of this many firings; or of fewer, if no more can come.

    The model is one `with_firings_counted`, from which time has then been taken out.
    """
    end = np.array([model.initial], np.int64)
    times, states, now, idle = [np.zeros(1)], [end], 0.0, 0
    while (made := int(end[0, program.width + _FIRINGS])) < steps:
        if _is_over(program, model, end[:, : program.width]):
            break
        if idle > _MOST_IDLE_STEPS:
            message = f"no rule has fired between the times {times[-1][-1]:.6g} and {now:.6g}"
            raise CosimlaError(message, hint=f"ask for at most {made:,} steps")
        length = min(steps - made + idle, _LONGEST_WALK)
        trajectory = _until_a_fault(program, model, Walk((*stream, made, idle), end, 1, length), steps)
        seen, end = trajectory.states[:, 0], trajectory.ends
        clock = now + np.cumsum(trajectory.sums[:, 0, TIME_COLUMN])
        fired = np.diff(seen[:, _FIRINGS], prepend=made) > 0
        if fired.any():
            times.append(clock[fired])
            states.append(seen[fired])
        now, idle = float(clock[-1]), 0 if fired.any() else idle + len(seen)
    return np.concatenate(times)[: steps + 1], np.concatenate(states)[: steps + 1, :_FIRINGS]


def _is_over(program: Program, model: ir.Model, state: Ints) -> bool:
    """Whether no rule can fire again in this state, which is an array of one row."""
    if not never_repeats(model):
        return bool(are_stuck(program, model, state)[0])
    moves = list_moves(program, state)
    return _is_end_of_time(model, state[0, -1]) or bool(moves.listed[0] and not moves.counts[0])


def _is_end_of_time(model: ir.Model, piece: int) -> bool:
    """Whether the table of pieces ends here, and so late that what follows is of no interest."""
    return bool(model.timeline and piece == model.variables[-1].high and model.timeline.pieces.end > _END_OF_TIME)


def _until_a_fault(program: Program, model: ir.Model, walk: Walk, enough: int) -> Trajectory:
    """Make the walk. If it meets a fault after `enough` firings in all, or at the end of time, make the part before."""
    try:
        return run_walk(program, walk)
    except KernelFault as fault:
        if fault.state[_FIRINGS] < enough and not _is_end_of_time(model, fault.state[-1]):
            raise
    shortest, longest = 1, walk.segments  # the same stream gives the same path, so bisect for its sound part
    while longest - shortest > 1:
        middle = (shortest + longest) // 2
        try:
            run_walk(program, replace(walk, segments=middle))
            shortest = middle
        except KernelFault:
            longest = middle
    return run_walk(program, replace(walk, segments=shortest))
