"""Moves jobs between places, and adds up the sojourns that end.

A place lists its jobs twice: linked in their order, for `first` and `last`; and in a roster, for a random choice.
Either way, taking one from the middle costs a constant time.
"""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, offset, select, truncate
from cosimla_dsl.jit.native import inline
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.records import (
    COVER,
    END,
    FIRST,
    HEAD,
    JOB,
    LAST,
    MOVE,
    NO_FORMULA,
    OWN,
    PLACE,
    TERM,
    TIMER,
    Model,
    Path,
    Work,
    between,
    copy_time,
    new_job,
    record_of,
    release,
)
from cosimla_dsl.runtime.lanes import CHANCE, CROWDED, DONE, ELAPSED, FAULT, FULL, PIECE, VANISHES
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import evaluate

NO_VALUE = VANISHES  # the signal for a function of a sojourn that has no finite value


@inline
def _place_at(model: Model, work: Work, end: Ints) -> int:
    """The place at one END of a move, or -1 for a fault."""
    if end[END.index] == NO_FORMULA:
        return int(end[END.place])
    found = evaluate(model.functions, offset(end, END.index), 1, work.lanes, work.values)
    element = truncate(work.values[0])
    if not (found and 1 <= element <= end[END.size]):
        return -1
    return int(model.table.places[end[END.variable] + element - 1])


@inline
def _take(model: Model, path: Path, work: Work, source: int, which: int, own: int) -> int:
    """Take a job out of the lists of a place that has one. `own` is the job whose clock has ended, if one has."""
    place, roster = offset(path.places, PLACE.length * source), offset(path.rosters, path.room * source)
    last = place[PLACE.count] - 1
    if which == FIRST:
        job = place[PLACE.front]
    elif which == LAST:
        job = place[PLACE.back]
    elif which == OWN and own:
        job = own
    else:
        job = roster[min(truncate(next_uniform(work.lanes) * (last + 1)), last)]
    record = record_of(model, path, job)
    before, after, seat = record[JOB.previous], record[JOB.next], record[JOB.seat]
    record_of(model, path, before)[JOB.next], record_of(model, path, after)[JOB.previous] = after, before
    place[PLACE.front] = select(before == 0, after, place[PLACE.front])
    place[PLACE.back] = select(after == 0, before, place[PLACE.back])
    place[PLACE.count] = last
    if model.table.has_rosters:
        roster[seat] = roster[last]
        record_of(model, path, roster[seat])[JOB.seat] = seat
    return int(job)


@inline
def _put(model: Model, path: Path, target: int, job: int) -> bool:
    """Put a job at the back of a place. Return whether there was room."""
    place, record = offset(path.places, PLACE.length * target), record_of(model, path, job)
    seat, before = place[PLACE.count], place[PLACE.back]
    if seat == path.room:
        return False
    record[JOB.place], record[JOB.seat], record[JOB.previous], record[JOB.next] = target, seat, before, 0
    record_of(model, path, before)[JOB.next] = path.rosters[path.room * target + seat] = place[PLACE.back] = job
    place[PLACE.front], place[PLACE.count] = select(seat == 0, job, place[PLACE.front]), seat + 1
    return True


@inline
def instance_for(model: Model, place: int, timer: int) -> int:
    """The rule that fires when this timer's clock ends for a job in this place; or -1, if it is not for that place."""
    rule = -1
    for k in range(model.table.cover_starts[place], model.table.cover_starts[place + 1]):
        cover = offset(model.table.covers, COVER.length * k)
        rule = select(cover[COVER.timer] == timer, cover[COVER.rule], rule)
    return int(rule)


@inline
def _runs_on(model: Model, timer: int, other: int) -> bool:
    """Whether a clock runs on while its job moves between one of the timer's places and this other one."""
    return bool(timers.timer_of(model, timer)[TIMER.places] > 1 and instance_for(model, other, timer) >= 0)


@inline
def _change_timers(model: Model, path: Path, work: Work, job: int, source: int, target: int) -> bool:
    """Let a job leave the timers of one place, and join those of another. Return whether there was room."""
    starts, covers = model.table.cover_starts, model.table.covers
    for k in range(starts[source], starts[source + 1]):
        if not _runs_on(model, covers[COVER.length * k + COVER.timer], target):
            timers.leave(model, path, work, covers[COVER.length * k + COVER.timer], job)
    for k in range(starts[target], starts[target + 1]):
        timer = covers[COVER.length * k + COVER.timer]
        if not (_runs_on(model, timer, source) or timers.join(model, path, timer, job)):
            return False
    return True


@inline
def _begin_sojourn(model: Model, path: Path, work: Work, record: Ints) -> None:
    """Note the time in a job's record, and the state, which is still that before the step."""
    table = model.table
    record[JOB.is_counted], record[JOB.began] = path.head[HEAD.counts], path.head[HEAD.began]
    path.head[HEAD.open] += path.head[HEAD.counts]
    copy_time(offset(record, JOB.entered), path.head)
    for k in range(table.read_count):
        record[table.job_length - table.read_count + k] = work.lanes[table.read_rows[k]]


@inline
def _exceeded(thresholds: Floats, count: int, value: float) -> int:
    """How many of some rising thresholds the value exceeds."""
    first = 0
    while count > 1:
        half = count >> 1
        first, count = select(value > thresholds[first + half - 1], first + half, first), count - half
    return first + int(value > thresholds[first])


@inline
def _end_sojourn(model: Model, path: Path, work: Work, record: Ints, label: int, sums: Floats) -> bool:
    """Add the functions of a job's sojourn to the sums. Return whether all have a value."""
    table, seen = model.table, offset(work.lanes, 1)
    seen[CHANCE] = bits_of(max(between(offset(record, JOB.entered), path.head), 0.0))
    seen[ELAPSED], seen[PIECE] = record[JOB.began], label
    for k in range(table.read_count):
        seen[table.read_rows[k]] = record[table.job_length - table.read_count + k]
    record[JOB.is_counted] = 0
    path.head[HEAD.open] -= 1
    path.head[HEAD.longest] = max(path.head[HEAD.longest], seen[CHANCE])
    sums[table.count_column] += 1.0
    sound = evaluate(model.functions, table.formulas, table.term_count, seen, work.values)
    for k in range(table.term_count):
        term, value = offset(table.terms, TERM.length * k), work.values[k]
        if term[TERM.rungs]:
            rung = _exceeded(offset(table.thresholds, term[TERM.threshold]), term[TERM.rungs], value)
            sums[term[TERM.column] + rung] += select(value > -math.inf, 1.0, 0.0)
            sound &= value == value
        else:
            sums[term[TERM.column]] += value
            sound &= abs(value) < math.inf
    return sound


@inline
def _ends_of(model: Model, path: Path, work: Work, move: Ints, count: int) -> tuple[int, int]:
    """The source and the target of a move that takes this many jobs. The source is -1 for a fault."""
    source = _place_at(model, work, offset(move, MOVE.source))
    target = _place_at(model, work, offset(move, MOVE.target))
    if target < 0 or (source > 0 and count > path.places[PLACE.length * source + PLACE.count]):
        source = -1
    return source, target


@inline
def _set_out(model: Model, path: Path, work: Work, number: int, own: int) -> int:
    """Take the jobs of one move, and link them from its entry in `work.taken`. Return a signal."""
    move = offset(model.table.moves, MOVE.length * number)
    count, work.taken[number] = truncate(work.outputs[move[MOVE.slot]]), 0
    if count <= 0:
        return DONE
    source, target = _ends_of(model, path, work, move, count)
    if source < 0:
        return FAULT
    link = offset(work.taken, number)
    for _ in range(count if source or target else 0):
        job = _take(model, path, work, source, move[MOVE.job], own) if source else new_job(model, path)
        if not job:
            return FULL
        record = record_of(model, path, job)
        link[0], record[JOB.target], record[JOB.next] = job, target, 0
        link = offset(record, JOB.next)
    return DONE


@inline
def _arrive(model: Model, path: Path, work: Work, move: Ints, job: int, target: int, sums: Floats) -> int:
    """Bring a job that a move has taken to its target. Return a signal."""
    record, inside = record_of(model, path, job), model.table.inside
    source, label = record[JOB.place], move[MOVE.label]
    if model.table.has_covers and not _change_timers(model, path, work, job, source, target):
        return CROWDED
    if inside[target] > inside[source]:
        _begin_sojourn(model, path, work, record)
    elif record[JOB.is_counted] > inside[target] and not _end_sojourn(model, path, work, record, label, sums):
        return NO_VALUE
    if not target:
        release(model, path, job)
    elif not _put(model, path, target, job):
        return CROWDED
    return DONE


@inline
def _move_one(model: Model, path: Path, work: Work, move: Ints, own: int, sums: Floats) -> int:
    """Make a firing that moves just one job. Return a signal."""
    source, target = _ends_of(model, path, work, move, 1)
    if source < 0:
        return FAULT
    if not (source or target):
        return DONE
    job = _take(model, path, work, source, move[MOVE.job], own) if source else new_job(model, path)
    return _arrive(model, path, work, move, job, target, sums) if job else FULL


@inline
def _move_many(model: Model, path: Path, work: Work, first: int, stop: int, own: int, sums: Floats) -> int:
    """Make a firing with these moves. It takes all its jobs before any of them arrives. Return a signal."""
    moves = model.table.moves
    for number in range(first, stop):
        signal = _set_out(model, path, work, moves[MOVE.length * number + MOVE.turn], own)
        if signal != DONE:
            return signal
    for number in range(first, stop):
        job = work.taken[number]
        while job:
            target, following = record_of(model, path, job)[JOB.target], record_of(model, path, job)[JOB.next]
            signal = _arrive(model, path, work, offset(moves, MOVE.length * number), job, target, sums)
            if signal != DONE:
                return signal
            job = following
    return DONE


@inline
def move_jobs(model: Model, path: Path, work: Work, rule: int, own: int, sums: Floats) -> int:
    """Make the moves of a step, before its updates. Return a signal."""
    moves, first, end = model.table.moves, model.table.move_starts[rule], model.table.move_starts[rule + 1]
    while first < end:
        move = offset(moves, MOVE.length * first)
        stop, count = move[MOVE.stop], work.outputs[move[MOVE.slot]]
        if stop == first + 1 and count == 0:  # most `now` rules that may follow a rule do not
            first += 1
            continue
        if stop == first + 1 and count == 1:
            signal = _move_one(model, path, work, move, own, sums)
        else:
            signal = _move_many(model, path, work, first, stop, own, sums)
        if signal != DONE:
            return signal
        first = stop
    return DONE
