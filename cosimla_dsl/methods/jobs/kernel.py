"""The event loop: the next clock races the rules that have rates, jobs move, and the clocks are adjusted.

It makes *legs*. In the long run a leg is a stretch of one path. With a deadline it is a whole path.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.jit.intrinsics import bits_of, call, floor, from_bits, offset, select, truncate
from cosimla_dsl.jit.native import fields, inline, kernel
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.places import instance_for, move_jobs
from cosimla_dsl.methods.jobs.records import (
    CLOCK,
    HEAD,
    JOB,
    OBSERVABLE,
    PLACE,
    QUEUE,
    TIMER,
    Model,
    Path,
    Work,
    between,
    record_of,
    set_later,
    set_never,
)
from cosimla_dsl.runtime import agenda
from cosimla_dsl.runtime import rules as markov
from cosimla_dsl.runtime.agenda import TIE, USAGE
from cosimla_dsl.runtime.families import FAMILY, pick_member
from cosimla_dsl.runtime.lanes import (
    CHANCE,
    DONE,
    DUE,
    ELAPSED,
    FAULT,
    KILLED,
    LANES,
    NEXT,
    NOW,
    PAUSED,
    SIGNAL,
    STALE,
    STRIDE,
    SURVIVAL,
    TIMELESS,
    UNIFORM,
    WAIT,
    count_variables,
    save_state,
    set_state,
)
from cosimla_dsl.runtime.random import next_exponential, next_uniform
from cosimla_dsl.runtime.rules import BLAME, CHANGE, DRAW, Rules, Scratch, evaluate

# The legs that are done, and the steps of all. Of the present leg's `steps`, some are `useful`: in the long run those
# since time stopped having an effect, if it does; and with a deadline, those before it. A path with a deadline is read
# after `until_reading` steps. `timer` is the one at fault, or -1.
PROGRESS = fields("legs all_steps steps useful until_reading timer")
NO_MARK = -1
_NO_RULE = -1


class Course(NamedTuple):
    """What a task is to do, and where it writes. Leg k has the row `(first_row + k) % rows`."""

    legs: int
    length: int  # in the long run, the fewest steps of a leg
    mark: int  # a leg ends only where the variable that tells the time has this value, as `structure.timing` explains
    deadline: float  # infinite in the long run
    start: Ints  # the state in which a path starts
    start_time: float
    counts_start: int  # whether the jobs of that state count
    first_row: int
    rows: int
    sums: Floats  # by row and column
    readings: Floats  # by row: a state, and then how long each clocked rule has to wait
    progress: Ints  # a PROGRESS


@inline
def _row(course: Course) -> int:
    return int((course.first_row + course.progress[PROGRESS.legs]) % course.rows)


@inline
def _start_path(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> None:
    """Empty the path's memory, and put it into its first state. Its jobs are yet to enter."""
    table = model.table
    for field in range(HEAD.length):
        path.head[field] = select(field == HEAD.longest, path.head[field], 0)
    for field in range(PLACE.length * (table.place_count + 1)):
        path.places[field] = 0
    for field in range(QUEUE.length * table.leaves):
        path.queues[field] = 0
    for number in range(table.leaves):
        set_never(offset(timers.queue_of(path, number), QUEUE.due))
        path.winners[table.leaves + number] = number
    for node in range(table.leaves - 1, 0, -1):
        path.winners[node] = path.winners[2 * node]
    for number in range(table.timer_count):
        timers.touch(path, number)
    path.head[HEAD.now] = path.head[HEAD.began] = bits_of(course.start_time)
    path.head[HEAD.is_started], path.head[HEAD.counts] = 1, course.counts_start
    set_state(work.lanes, rules.layout, course.start, 0)
    work.lanes[STALE], work.lanes[ELAPSED] = 1, 0


@inline
def _read(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> None:
    """Write the state, and the waits of the clocks, into the present row."""
    width = count_variables(rules.layout)
    reading = offset(course.readings, _row(course) * (width + model.clocks.size))
    for variable in range(width):
        reading[variable] = work.lanes[rules.layout.state + variable * STRIDE]
    for number in range(model.clocks.size):
        queue = timers.queue_of(path, model.table.timer_of[number])
        reading[width + number] = between(path.head, offset(queue, QUEUE.due))


@inline
def _end_leg(rules: Rules, work: Work, course: Course, sums: Floats) -> None:
    """Move what the program's tally has added up into the leg's sums, and count the leg."""
    for row in range(KILLED, rules.layout.labels, STRIDE):
        sums[(row - SURVIVAL) // STRIDE] += from_bits(work.lanes[row])
        work.lanes[row] = 0
    progress = course.progress
    progress[PROGRESS.until_reading] = truncate(next_uniform(work.lanes) * progress[PROGRESS.steps])
    progress[PROGRESS.steps] = progress[PROGRESS.useful] = 0
    progress[PROGRESS.legs] += 1


@inline
def _adjust_timers(rules: Rules, model: Model, path: Path, work: Work, course: Course) -> int:
    for k in range(path.head[HEAD.dirty]):
        signal = timers.adjust(rules, model, path, work, path.dirty[k])
        if signal != DONE:
            course.progress[PROGRESS.timer] = path.dirty[k]
            return signal
    path.head[HEAD.dirty] = 0
    return DONE


@inline
def _weigh(rules: Rules, lane: Ints, tree: Floats) -> int:
    """Bring the weights up to date, and return a signal."""
    lane[SIGNAL] = DONE
    if lane[STALE]:
        lane[STALE] = markov.weigh_all(rules, rules.table.pooled, lane, tree) != DONE
        if lane[STALE]:  # only the rules' own weights can tell a fault from a shared factor that no rule needs
            lane[SIGNAL] = markov.weigh_all(rules, rules.table.weights, lane, tree)
    markov.publish(rules, lane, tree)
    return int(lane[SIGNAL])


@inline
def _next_wait(model: Model, work: Work) -> float:
    """An exponential number with mean 1. All lanes draw one at a time, since that vectorises."""
    last = model.table.timer_count
    stock = offset(work.stocks, LANES * last)
    if not work.stocked[last]:
        for i in range(LANES):
            stock[i] = next_exponential(offset(work.lanes, i))
        work.stocked[last] = LANES
    work.stocked[last] -= 1
    return float(stock[work.stocked[last]])


@inline
def _rated_rule(rules: Rules, scratch: Scratch, lane: Ints) -> int:
    """Choose a rule in proportion to its weight."""
    lane[UNIFORM] = bits_of(next_uniform(lane))
    markov.choose(rules, scratch.trees, lane, 1, scratch)
    rule = scratch.nodes[0] - rules.leaves
    family = offset(rules.table.families, FAMILY.length * rule)
    if family[FAMILY.leaves] and not lane[STALE]:
        rule += pick_member(family, lane, scratch.targets[0] / scratch.trees[scratch.nodes[0]], scratch.values)
    return int(rule)


@inline
def _ring(model: Model, path: Path, work: Work, number: int) -> tuple[int, int]:
    """Use up a timer's first clock. Return the rule that fires, and its job, or 0 if the timer follows none."""
    timer, job = timers.timer_of(model, number), timers.members_of(path, number)[0]
    usage = timers.usage_of(model, work, number)
    usage[USAGE.firings] += timers.unset(model, path, number, job)
    usage[USAGE.longest] = max(usage[USAGE.longest], timers.clock_of(model, path, number, job)[CLOCK.span])
    if timer[TIMER.places]:
        return instance_for(model, record_of(model, path, job)[JOB.place], number), int(job)
    return int(model.clocks.clocks[agenda.CLOCK.length * timer[TIMER.first] + agenda.CLOCK.rule]), 0


@inline
def _tally(rules: Rules, lane: Ints, draw: float, gap: float, rule: int) -> int:
    """Let the program's tally run the same race, and add the state's rewards to the lane. Return a signal."""
    lane[WAIT], lane[NOW], lane[DUE], lane[NEXT] = bits_of(draw), 0, bits_of(gap), bits_of(float(rule))
    call(rules.tally.address, rules.tally.operands, lane, 1)
    return int(lane[SIGNAL])


@inline
def _observe(model: Model, lane: Ints, time: float, hold: float, sums: Floats) -> None:
    """Add to each observable what a stay from this time on gives it. The events at its deadline count."""
    table = model.table
    for k in range(table.observable_count):
        observable, deadline = offset(table.observables, OBSERVABLE.length * k), table.deadlines[k]
        level, last = from_bits(lane[observable[OBSERVABLE.level]]), deadline * (1 + TIE)
        if observable[OBSERVABLE.is_cumulative]:
            gain = level * max(min(hold, deadline - time), 0.0)
            if observable[OBSERVABLE.impulse] and time + hold <= last:
                gain += from_bits(lane[observable[OBSERVABLE.impulse]])
        else:
            gain = select(time <= last < time + hold, level, 0.0)
        sums[table.columns - table.observable_count + k] += gain


@inline
def _pass_time(model: Model, path: Path, work: Work, course: Course, hold: float, rule: int) -> None:
    """Move the time on to a firing, and note what holds for the sojourns that begin in it."""
    table, head = model.table, path.head
    before, elapsed = from_bits(head[HEAD.now]), from_bits(head[HEAD.elapsed]) + hold
    set_later(head, head, hold)
    time = began = from_bits(head[HEAD.now])
    if not table.is_continuous:  # the step belongs to the time at which it starts
        time = before
        began = before - table.period * floor(before / table.period) if table.period < math.inf else before
    elif table.piece_row:
        piece = work.lanes[table.piece_row]
        began = table.piece_starts[piece] + min(elapsed, table.piece_lengths[piece])
        work.lanes[ELAPSED] = bits_of(elapsed)
        head[HEAD.elapsed] = bits_of(select(rule == 0, 0.0, elapsed))  # the first rule ends a piece
    head[HEAD.began], head[HEAD.counts] = bits_of(began), time < course.deadline * (1 - TIE)
    head[HEAD.stalled] = select(hold > 0, 0, head[HEAD.stalled] + 1)


@inline
def _changes_of(rules: Rules, scratch: Scratch, lane: Ints, rule: int) -> int:
    """Make a rule's draws, and list what it changes. Return how many changes there are, or -1 for a fault."""
    table, values = rules.table, scratch.values
    for depth in range(table.draw_starts[rule + 1] - table.draw_starts[rule]):
        draw = offset(table.draws, DRAW.length * (table.draw_starts[rule] + depth))
        if not markov.draw_arguments(rules, draw, lane, values):
            return -1
        lane[rules.layout.drawn + depth * STRIDE] = call(
            rules.laws.sample, draw[DRAW.law], values, draw[DRAW.arity], lane
        )
        scratch.blame[BLAME.draws_made] = depth + 1
    return markov.find_changes(rules, rule, lane, scratch)


@inline
def _update(rules: Rules, scratch: Scratch, model: Model, path: Path, lane: Ints, count: int) -> None:
    """Make the listed changes, weigh the rules that read them, and note the timers that do."""
    clocks, made = model.clocks, 0
    for k in range(count):
        change = offset(scratch.changes, CHANGE.length * k)
        variable, value = change[CHANGE.variable], change[CHANGE.value]
        if lane[rules.layout.state + variable * STRIDE] != value:  # most updates of `now` rules change nothing
            lane[rules.layout.state + variable * STRIDE] = value
            scratch.changes[CHANGE.length * made + CHANGE.variable] = variable
            made += 1
            for watcher in range(clocks.watcher_starts[variable], clocks.watcher_starts[variable + 1]):
                timers.touch(path, model.table.timer_of[clocks.watchers[watcher]])
    markov.follow_changes(rules, lane, scratch.trees, scratch, made)


@inline
def _next_event(
    rules: Rules, scratch: Scratch, model: Model, path: Path, work: Work, course: Course, sums: Floats
) -> tuple[int, int, int]:
    """Run the race, and move the time on. Return a signal, the rule that fires, if any, and the job of its clock.

    With a deadline, the rule is the one for the jobs that never leave, if nothing that counts can happen any more.
    """
    lane, table = work.lanes, model.table
    if _weigh(rules, lane, scratch.trees) != DONE:
        return FAULT, _NO_RULE, 0
    total, queue = scratch.trees[1], timers.queue_of(path, path.winners[1])
    draw = _next_wait(model, work) if total > 0 and table.is_continuous else 1.0
    wait = (draw / total if table.is_continuous else 1.0) if total > 0 else math.inf
    gap = between(path.head, offset(queue, QUEUE.due))
    gap = select(gap > from_bits(queue[QUEUE.slack]), gap, 0.0)
    hold, rule, own = min(gap, wait), _NO_RULE, 0
    if gap < wait:
        rule, own = _ring(model, path, work, path.winners[1])
    elif hold < math.inf:
        rule = table.only_rated if table.only_rated >= 0 else _rated_rule(rules, scratch, lane)
    elif course.deadline == math.inf:  # a state with no way out is a self-loop
        hold = 1.0
    if model.clocks.is_smooth:
        lane[CHANCE] = bits_of(next_uniform(lane))
    if not table.is_tallied:
        sums[TIME_COLUMN] += select(hold < math.inf, hold, 0.0)
    elif _tally(rules, lane, draw, gap, rule) != DONE:
        return FAULT, _NO_RULE, 0
    if course.deadline < math.inf:
        _observe(model, lane, from_bits(path.head[HEAD.now]), hold, sums)
        time = from_bits(path.head[HEAD.now]) + (hold if table.is_continuous else 0.0)
        if hold == math.inf or (time >= course.deadline * (1 - TIE) and not path.head[HEAD.open]):
            set_never(path.head)
            return DONE, rules.size + 1, 0
    _pass_time(model, path, work, course, hold, rule)
    if path.head[HEAD.stalled] > model.clocks.most_stalled + path.head[HEAD.used]:
        return TIMELESS, rule, 0
    if rule != _NO_RULE and model.clocks.acceptances[rule] >= 0:
        if not evaluate(rules.formulas, offset(model.clocks.acceptances, rule), 1, lane, scratch.values):
            return FAULT, _NO_RULE, 0
        rule = select(scratch.values[0] == 0, _NO_RULE, rule)
    return DONE, rule, own


@inline
def _count_step(model: Model, path: Path, work: Work, course: Course, piece: int) -> None:
    """Count a step that began in this piece of time, and note whether a leg may end after it."""
    progress, reached = course.progress, work.lanes[model.table.piece_row]
    is_useful = course.mark <= 0 or reached == course.mark
    path.head[HEAD.at_mark] = course.mark == NO_MARK or (reached == course.mark and piece > 0)
    progress[PROGRESS.useful] += is_useful and path.head[HEAD.counts] > 0
    progress[PROGRESS.steps] += 1
    progress[PROGRESS.all_steps] += 1


@kernel
def advance(rules: Rules, scratch: Scratch, model: Model, path: Path, work: Work, course: Course, most: int) -> int:
    """Make the legs of a course, but pause after about `most` steps. Return a signal.

    After FULL or CROWDED, which ask for more capacity or more room, the path and all that was written are spoilt.
    """
    lane, progress, is_timed = work.lanes, course.progress, course.deadline < math.inf
    set_state(lane, rules.layout, path.state, 0)
    lane[STALE], lane[ELAPSED] = 1, path.head[HEAD.elapsed]
    sums = offset(course.sums, _row(course) * model.table.columns)
    for _ in range(most):
        signal, rule, own, changes, piece = DONE, rules.size, 0, 0, lane[model.table.piece_row]
        is_over = False
        if not path.head[HEAD.is_started]:
            _start_path(rules, model, path, work, course)
        else:
            signal = _adjust_timers(rules, model, path, work, course)
            if signal != DONE:
                return signal
            is_over = not is_timed and progress[PROGRESS.useful] >= course.length and path.head[HEAD.at_mark] > 0
            if is_over or (is_timed and progress[PROGRESS.steps] == progress[PROGRESS.until_reading] + 1):
                _read(rules, model, path, work, course)
            if is_over:
                rule = _NO_RULE
            else:
                signal, rule, own = _next_event(rules, scratch, model, path, work, course, sums)
        scratch.blame[BLAME.rule], scratch.blame[BLAME.draws_made] = select(rule < rules.size, rule, _NO_RULE), 0
        if signal == DONE and 0 <= rule < rules.size:
            changes = _changes_of(rules, scratch, lane, rule)
        if signal == DONE and rule != _NO_RULE:
            signal = FAULT if changes < 0 else move_jobs(model, path, work, rule, own, sums)
        if signal != DONE:
            return signal
        _update(rules, scratch, model, path, lane, changes)
        lane[ELAPSED] = path.head[HEAD.elapsed]
        if is_over or rule > rules.size:
            path.head[HEAD.is_started] = not is_timed
            _end_leg(rules, work, course, sums)
            sums = offset(course.sums, _row(course) * model.table.columns)
            if progress[PROGRESS.legs] == course.legs:
                break
        else:
            _count_step(model, path, work, course, piece)
    save_state(lane, rules.layout, path.state, 0)
    return DONE if progress[PROGRESS.legs] == course.legs else PAUSED
