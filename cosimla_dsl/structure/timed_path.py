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
from cosimla_dsl.structure.timing import are_stuck, never_repeats

_FIRINGS = -2  # the column of the further variable: the last but one
_LONGEST_WALK = 1 << 16  # steps at once; each is kept until the walk has been sifted
_MOST_IDLE_STEPS = 1 << 26  # in a row with no firing: some seconds


def with_firings_counted(model: ir.Model) -> ir.Model:
    """The model with one more variable, which counts the firings of its rules."""
    span = model.variables[0].span
    variable, count = ir.Variable("step", 0, None, 0, {}, span), ir.Update(len(model.variables), ONE, True, span)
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
        length = min(steps - made + idle, _LONGEST_WALK, _pieces_ahead(model, end[0, program.width - 1]))
        trajectory = _until_a_fault(program, Walk((*stream, made, idle), end, 1, length), steps)
        seen, end = trajectory.states[:, 0], trajectory.ends
        clock = now + np.cumsum(trajectory.sums[:, 0, TIME_COLUMN])
        fired = np.diff(seen[:, _FIRINGS], prepend=made) > 0
        if fired.any():
            times.append(clock[fired])
            states.append(seen[fired])
        now, idle = float(clock[-1]), 0 if fired.any() else idle + len(seen)
    return np.concatenate(times)[: steps + 1], np.concatenate(states)[: steps + 1, :_FIRINGS]


def _is_over(program: Program, model: ir.Model, state: Ints) -> bool:
    """Whether no rule can fire again. If time never repeats, enough pieces must be left to stand for all the rest."""
    is_known = not never_repeats(model) or 2 * state[0, -1] < (model.variables[-1].high or 0)
    return bool(is_known and are_stuck(program, model, state)[0])


def _pieces_ahead(model: ir.Model, piece: int) -> int:
    """The most steps before `_is_over` is asked again, so that a path which has ended does not run out of pieces."""
    return max(((model.variables[-1].high or 0) - piece) // 4, 1) if never_repeats(model) else _LONGEST_WALK


def _until_a_fault(program: Program, walk: Walk, enough: int) -> Trajectory:
    """Make the walk; or if it meets a fault, the part before that, provided that this has `enough` firings in all."""
    try:
        return run_walk(program, walk)
    except KernelFault as fault:
        if fault.state[_FIRINGS] < enough:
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
