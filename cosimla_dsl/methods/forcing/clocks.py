"""The clocks of a path whose firings are forced: a plain list, since every step reads the hazard of each."""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, offset, truncate
from cosimla_dsl.jit.native import inline, subroutine
from cosimla_dsl.methods.forcing.records import (
    BOUNDARY,
    CHECKPOINT,
    CHECKPOINT_HAZARD,
    COPY,
    COUNT,
    PATH,
    RATED,
    Machine,
    Plan,
    Stay,
)
from cosimla_dsl.runtime.agenda import CLOCK, TIE
from cosimla_dsl.runtime.events import AS_WRITTEN
from cosimla_dsl.runtime.lanes import CROWDED, DONE, FAULT, count_variables
from cosimla_dsl.runtime.laws import time_hazard, time_never_ends
from cosimla_dsl.runtime.random import next_exponential, next_uniform
from cosimla_dsl.runtime.rules import evaluate

_CERTAIN = 1e4  # a cumulative hazard that no clock outlasts. It stands in for an infinite one
# A forced time is bracketed by bisection to this share of the exposure. Interpolating then errs by about its square.
_BRACKET, _MOST_BISECTIONS = 1e-4, 200
_CLOSE_BRACKET = 1e-6  # the same for a checkpoint, whose time must not depend on the wait that brackets it


@inline
def copy_of(machine: Machine, plan: Plan, path: Floats, number: int) -> Floats:
    """The COPY with this number. The one after the last is where the path's row ends."""
    return offset(path, PATH.length + count_variables(machine.rules.layout) + number * plan.copy_size)


@inline
def clock_of(machine: Machine, copy: Floats) -> Ints:
    """The row of CLOCK for a copy's rule."""
    return offset(machine.table.clocks, CLOCK.length * truncate(copy[COPY.clock]))


@inline
def _speed(machine: Machine, copy: Floats) -> float:
    return float(machine.demands[2 * truncate(copy[COPY.clock]) + 1])


@inline
def _arguments(machine: Machine, copy: Floats) -> Floats:
    clock = clock_of(machine, copy)
    if clock[CLOCK.is_constant]:
        return offset(machine.table.constants, clock[CLOCK.argument])
    return offset(copy, COPY.length)


@inline
def _hazard(machine: Machine, copy: Floats, age: float) -> float:
    """The cumulative hazard of a copy at this age. It is negative if its law has no density."""
    clock = clock_of(machine, copy)
    machine.counts[COUNT.hazards] += 1
    return float(min(time_hazard(clock[CLOCK.law], _arguments(machine, copy), clock[CLOCK.arity], age), _CERTAIN))


@inline
def _exposure(machine: Machine, copy: Floats, wait: float) -> float:
    """The hazard that a random copy adds up in this time from now."""
    speed = _speed(machine, copy)
    if not speed * wait > 0:
        return 0.0
    return float(max(_hazard(machine, copy, copy[COPY.age] + speed * wait) - copy[COPY.hazard], 0.0))


@subroutine
def _time_of(machine: Machine, copy: Floats, target: float, wait: float, exposure: float, bracket: float) -> float:
    """The time in which a copy adds up the hazard `target`, given the larger exposure of a wait."""
    early, late, below, above = 0.0, wait, 0.0, exposure
    for _ in range(_MOST_BISECTIONS):
        if above - below <= bracket * min(exposure, 1.0):
            break
        middle = (early + late) / 2
        there = _exposure(machine, copy, middle)
        if there < target:
            early, below = middle, there
        else:
            late, above = middle, there
    return early + (late - early) * (max(target - below, 0.0) / (above - below) if above > below else 0.5)


@inline
def _draw(machine: Machine, copy: Floats, age: float) -> int:
    """Draw a copy's length, given its age, and return a status."""
    clock, args = clock_of(machine, copy), _arguments(machine, copy)
    length = offset(copy, COPY.lasts)
    return int(call(machine.draw, clock[CLOCK.law], args, clock[CLOCK.arity], age, machine.lanes, length))


@inline
def _set_copy(machine: Machine, plan: Plan, copy: Floats, number: int) -> bool:
    """Set a fresh copy of a clock, in the state of lane 0. Return whether its law allows the arguments."""
    copy[COPY.clock], copy[COPY.checkpoint] = number, plan.checkpoints[number]
    copy[COPY.age] = copy[COPY.is_old] = copy[COPY.hazard] = copy[COPY.exposure] = 0.0
    clock = clock_of(machine, copy)
    if not clock[CLOCK.is_constant]:
        formulas = offset(machine.table.arguments, clock[CLOCK.argument])
        if not evaluate(machine.rules.formulas, formulas, clock[CLOCK.arity], machine.lanes, offset(copy, COPY.length)):
            return False
    never_ends = not clock[CLOCK.is_constant] and time_never_ends(
        clock[CLOCK.law], _arguments(machine, copy), clock[CLOCK.arity]
    )
    if _draw(machine, copy, 0.0 if clock[CLOCK.is_constant] else AS_WRITTEN) != DONE:
        return False
    copy[COPY.is_random] = 1.0 if not never_ends and _hazard(machine, copy, 0.0) == 0 else 0.0
    return True


@subroutine
def adjust(machine: Machine, plan: Plan, path: Floats) -> int:
    """Give each clocked rule the copies and the speed that the state of lane 0 asks for. Return a status."""
    table, count = machine.table, 0
    if not evaluate(machine.rules.formulas, table.demands, 2 * table.size, machine.lanes, machine.demands):
        return FAULT
    for number in range(table.size):
        machine.kept[number] = 0
    for place in range(truncate(path[PATH.copies])):
        copy, kept = copy_of(machine, plan, path, place), copy_of(machine, plan, path, count)
        number = truncate(copy[COPY.clock])
        if machine.kept[number] < bits_of(machine.demands[2 * number]):
            for field in range(plan.copy_size if count < place else 0):
                kept[field] = copy[field]
            machine.kept[number] += 1
            count += 1
    for number in range(table.size):
        missing = bits_of(machine.demands[2 * number]) - machine.kept[number]
        if missing < 0:
            return FAULT
        if missing > plan.room - count:
            return CROWDED
        for _ in range(missing):
            if not _set_copy(machine, plan, copy_of(machine, plan, path, count), number):
                return FAULT
            count += 1
    path[PATH.copies] = count
    return DONE


@subroutine
def redraw(machine: Machine, plan: Plan, path: Floats) -> None:
    """Give a clone a future of its own: draw the length of each random copy afresh, given its age."""
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        if copy[COPY.is_random]:
            _draw(machine, copy, copy[COPY.age])
            copy[COPY.hazard] = _hazard(machine, copy, copy[COPY.age])


@inline
def _wait_for(machine: Machine, copy: Floats) -> float:
    speed = _speed(machine, copy)
    return max(copy[COPY.lasts] - copy[COPY.age], 0.0) / speed if speed > 0 else math.inf


@inline
def _has_checkpoints(machine: Machine, plan: Plan, path: Floats, scheduled: int) -> bool:
    """Whether checkpoints count in this stay. If a fixed time that seldom runs is next, its exposure does better."""
    return bool(scheduled == BOUNDARY or copy_of(machine, plan, path, scheduled)[COPY.checkpoint] == math.inf)


@subroutine
def race(machine: Machine, plan: Plan, path: Floats, total_rate: float) -> tuple[float, int, float, int]:
    """Find how the stay ends, and return the fields of a `Stay`. Fixed times that tie go in the file's order."""
    due, scheduled, slack, first = math.inf, BOUNDARY, 0.0, 0.0
    wait, winner = math.inf, RATED
    if total_rate > 0:
        wait = next_exponential(machine.lanes) / total_rate if plan.continuous else 1.0
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        own = _wait_for(machine, copy)
        if copy[COPY.is_random]:
            if own < wait:
                wait, winner = own, place
        elif own < math.inf:
            own_slack = TIE * copy[COPY.lasts] / _speed(machine, copy)
            is_tie = abs(own - due) <= slack + own_slack
            if copy[COPY.clock] < first if is_tie else own < due:
                due, scheduled, slack, first = own if own > own_slack else 0.0, place, own_slack, copy[COPY.clock]
    if plan.timed:
        end = plan.ends[truncate(path[PATH.stretch])]
        left = max(end - path[PATH.time] - path[PATH.late], 0.0)
        if due > left + TIE * end:  # an event at the end of a stretch belongs to it
            due, scheduled = left, BOUNDARY
    if due < wait:
        wait, winner = due, scheduled
    may_split = wait < math.inf and _has_checkpoints(machine, plan, path, scheduled)
    for place in range(truncate(path[PATH.copies]) if may_split else 0):
        copy = copy_of(machine, plan, path, place)
        if copy[COPY.is_random] and copy[COPY.checkpoint] < math.inf:
            ahead, exposure = copy[COPY.checkpoint] - copy[COPY.hazard], _exposure(machine, copy, wait)
            if exposure > ahead:
                wait, winner = _time_of(machine, copy, ahead, wait, exposure, _CLOSE_BRACKET), CHECKPOINT
    return wait, winner, due, scheduled


@subroutine
def pass_checkpoints(machine: Machine, plan: Plan, path: Floats) -> None:
    """Give the next checkpoint to each copy that has got to one."""
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        if copy[COPY.hazard] > copy[COPY.checkpoint] - _BRACKET:
            copy[COPY.checkpoint] = max(copy[COPY.checkpoint], copy[COPY.hazard]) + CHECKPOINT_HAZARD


@subroutine
def expose(machine: Machine, plan: Plan, path: Floats, stay: Stay, total_rate: float) -> float:
    """Work out the exposure of each rule and each random copy in this stay. Return that of the scheduled end."""
    # A step of a dtmc is certain, so there the exposures are the rules' probabilities.
    span = stay.wait if plan.continuous else 1 / total_rate if stay.winner == RATED else 0.0
    for rule in range(machine.rules.size):
        machine.exposures[rule] = machine.rates[rule] * span
    may_split = _has_checkpoints(machine, plan, path, stay.scheduled)
    until_due = total_rate * stay.due if stay.due < math.inf else math.inf
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        if copy[COPY.is_random]:
            copy[COPY.exposure] = exposure = _exposure(machine, copy, stay.wait)
            machine.exposures[clock_of(machine, copy)[CLOCK.rule]] += exposure
            if until_due < _CERTAIN:
                exposure = exposure if stay.due == stay.wait else _exposure(machine, copy, stay.due)
                is_split_first = may_split and exposure > copy[COPY.checkpoint] - copy[COPY.hazard]
                until_due += math.inf if is_split_first else exposure
    return math.exp(-until_due) if plan.continuous else 0.0 if stay.winner == RATED else 1.0


@subroutine
def forced_end(machine: Machine, plan: Plan, path: Floats, rule: int, wait: float) -> tuple[float, int]:
    """Draw a time within the stay, and a copy of the rule's clock or RATED, in proportion to their hazard."""
    if machine.table.numbers[rule] < 0:
        return wait * next_uniform(machine.lanes) if plan.continuous else 1.0, RATED
    target, chosen = next_uniform(machine.lanes) * machine.exposures[rule], 0
    for place in range(truncate(path[PATH.copies])):
        copy = copy_of(machine, plan, path, place)
        if copy[COPY.clock] == machine.table.numbers[rule] and copy[COPY.exposure] > 0 and target >= 0:
            target, chosen = target - copy[COPY.exposure], place
    copy = copy_of(machine, plan, path, chosen)
    target = next_uniform(machine.lanes) * copy[COPY.exposure]
    return _time_of(machine, copy, target, wait, copy[COPY.exposure], _BRACKET), chosen


@subroutine
def move_on(machine: Machine, plan: Plan, path: Floats, moved: Floats, wait: float, end: int) -> None:
    """Write to `moved`, which may be the path itself, its time and its clocks after this wait and this end."""
    count, copies, time = 0, truncate(path[PATH.copies]), path[PATH.time]
    for place in range(copies):
        if place != end:
            copy, aged = copy_of(machine, plan, path, place), copy_of(machine, plan, moved, count)
            for field in range(plan.copy_size):
                aged[field] = copy[field]
            aged[COPY.age] += _speed(machine, aged) * wait
            aged[COPY.hazard] += aged[COPY.exposure]  # a clone has stayed for less, and `redraw` mends that
            count += 1
    moved[PATH.copies], moved[PATH.stretch] = count, path[PATH.stretch] + (end == BOUNDARY)
    # Fixed times must add up to a deadline that they meet, so the sum keeps what it has rounded away (Kahan).
    added = wait + path[PATH.late]
    moved[PATH.time], moved[PATH.late] = time + added, added - ((time + added) - time)
