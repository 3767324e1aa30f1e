"""Runs paths that never end, in segments of a fixed number of steps, or of whole periods."""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, offset
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.runtime.agenda import QUEUE, queue_of
from cosimla_dsl.runtime.idle_sums import AFTER_STEP, END_OF_SEGMENT, IdleSums
from cosimla_dsl.runtime.lanes import (
    DONE,
    FAULT,
    FULL,
    KEY,
    KILLED,
    MID_CYCLE,
    NOW,
    ROW,
    SIGNAL,
    STALE,
    STOPPED,
    STRIDE,
    SURVIVAL,
    TOTAL,
    UNSET,
    Layout,
    count_sums,
    count_variables,
    save_state,
    set_state,
)
from cosimla_dsl.runtime.rules import BLAME
from cosimla_dsl.runtime.sampler import (
    ROULETTE_DISCOUNT,
    Engine,
    PathTotals,
    lacks_room,
    record_visits,
    resume_clocks,
    suspend_clocks,
    sweep_lanes,
)

TAKE_UP, PUT_AWAY = 0, 1
_RESTART_DISCOUNT = ROULETTE_DISCOUNT**3  # below it a path starts again: what follows would hardly count


class Snapshots(NamedTuple):
    """The states from which some chosen steps start. Steps are numbered sweep by sweep, and then by lane."""

    steps: Ints  # in order; the last lies beyond the sweeps to be made
    taken: Ints  # how many so far
    states: Ints


class Readings(NamedTuple):
    """Snapshots that also have the clocks."""

    snapshots: Snapshots
    waits: Floats  # by snapshot and clocked rule: the time until it fires; infinite if its clock is not running


class Marks(NamedTuple):
    """Where segments end in a model that depends on time: at their first mark after a least number of steps.

    A mark is a step that starts a period, or any step after time has stopped having an effect. A restart is one too.
    """

    value: int  # the value of the last variable there: 0, or its last value
    segments: int  # of each lane
    left: Ints  # one number: the lanes that have not finished them
    counts: Ints  # by lane: the last variable before this step
    began: Ints  # by lane: the sweep in which its segment began
    steps: Ints  # by segment and lane
    waits: Floats  # by segment, lane and clocked rule, as in `Readings`
    records: Ints  # by lane: its clocks when it finished


@inline
def _is_due(snapshots: Snapshots, sweep: int, count: int) -> bool:
    """Whether the next snapshot is of a step of this sweep."""
    return bool(snapshots.steps[snapshots.taken[0]] < (sweep + 1) * count)


@inline
def _take(snapshots: Snapshots, engine: Engine, sweep: int, count: int) -> int:
    """Take the next snapshot, and return the number of its lane."""
    i = snapshots.steps[snapshots.taken[0]] - sweep * count
    save_state(offset(engine.lanes, i), engine.rules.layout, snapshots.states, snapshots.taken[0])
    snapshots.taken[0] += 1
    return int(i)


@inline
def _read(readings: Readings, engine: Engine, sweep: int, count: int) -> None:
    """Take the next reading."""
    waits = offset(readings.waits, readings.snapshots.taken[0] * engine.clocks.table.size)
    _read_waits(engine, _take(readings.snapshots, engine, sweep, count), waits)


@inline
def _read_waits(engine: Engine, i: int, waits: Floats) -> None:
    """Put into `waits` the time until each clocked rule fires in lane i."""
    for number in range(engine.clocks.table.size):
        waits[number] = queue_of(engine.clocks, i, number).reals[QUEUE.due] - from_bits(engine.lanes[NOW + i])


@inline
def _start_again(lane: Ints, layout: Layout, restart: Ints) -> None:
    """Give the lane the state and the key in `restart`, and fresh clocks."""
    set_state(lane, layout, restart, 0)
    lane[KEY], lane[STALE], lane[UNSET] = restart[count_variables(layout)], 1, 1
    lane[SURVIVAL] = bits_of(1.0)


@inline
def _end_segment(lane: Ints, layout: Layout, trace: Ints, cell: int) -> None:
    """Write the lane's segment into this row of `trace`, and begin the next."""
    width, columns = count_variables(layout), count_sums(layout)
    record = offset(trace, cell * (width + 2 + columns))
    save_state(lane, layout, record, 0)
    record[width], record[width + 1] = lane[MID_CYCLE], lane[TOTAL]
    for column in range(columns):
        record[width + 2 + column] = lane[SURVIVAL + column * STRIDE]
    for row in range(KILLED, layout.labels, STRIDE):
        lane[row] = 0
    lane[ROW] += 1


@kernel
def walk_lanes(
    engine: Engine,
    totals: PathTotals,
    count: int,
    swept: Ints,
    sweeps: int,
    length: int,
    restart: Ints,
    trace: Ints,
    snapshots: Snapshots,
    readings: Readings,
    idle: IdleSums,
) -> int:
    """Move the lanes on until the counter `swept[0]` is `sweeps`. A lane whose discount is spent goes to `restart`.

    After each segment, `trace` gets each lane's state, its MID_CYCLE, the total rate of the state before, and its sums.
    `restart` is a state and its key.
    """
    layout, lanes = engine.rules.layout, engine.lanes
    while swept[0] < sweeps:
        if lacks_room(totals, layout):
            return FULL
        while _is_due(snapshots, swept[0], count):
            _take(snapshots, engine, swept[0], count)
        while _is_due(readings.snapshots, swept[0], count):
            _read(readings, engine, swept[0], count)
        sweep_lanes(engine, count)
        record_visits(totals, layout, lanes, count)
        signals = 0
        for i in range(count):
            signals |= lanes[SIGNAL + i] | (from_bits(lanes[SURVIVAL + i]) < _RESTART_DISCOUNT)
        for i in range(count if signals else 0):
            lane = offset(lanes, i)
            if lane[SIGNAL] != DONE and lane[SIGNAL] != STOPPED:
                engine.scratch.blame[BLAME.lane] = i
                return int(lane[SIGNAL])
            if from_bits(lane[SURVIVAL]) < _RESTART_DISCOUNT:
                _start_again(lane, layout, restart)
        swept[0] += 1
        if idle.address and call(idle.address, idle, engine.scratch, lanes, count, AFTER_STEP) != DONE:
            return FAULT
        segment = lanes[ROW]
        if swept[0] == (segment + 1) * length:
            if idle.address and call(idle.address, idle, engine.scratch, lanes, count, END_OF_SEGMENT) != DONE:
                return FAULT
            for i in range(count):
                _end_segment(offset(lanes, i), layout, trace, segment * count + i)
    return DONE


@kernel
def walk_lanes_to_marks(
    engine: Engine,
    totals: PathTotals,
    count: int,
    swept: Ints,
    sweeps: int,
    length: int,
    restart: Ints,
    trace: Ints,
    marks: Marks,
) -> int:
    """Do as `walk_lanes` does, but let each lane end its segments at marks, and stop once all have finished.

    A lane that has finished moves on with the others, and nothing more of it is kept.
    """
    layout, lanes, table = engine.rules.layout, engine.lanes, engine.clocks.table
    last_variable = layout.origin - STRIDE
    while swept[0] < sweeps and marks.left[0] > 0:
        if lacks_room(totals, layout):
            return FULL
        sweep_lanes(engine, count)
        record_visits(totals, layout, lanes, count)
        swept[0] += 1
        for i in range(count):
            lane = offset(lanes, i)
            if lane[SIGNAL] != DONE and lane[SIGNAL] != STOPPED:
                engine.scratch.blame[BLAME.lane] = i
                return int(lane[SIGNAL])
            is_mark = lane[last_variable] == marks.value and marks.value + marks.counts[i] > 0
            if from_bits(lane[SURVIVAL]) < _RESTART_DISCOUNT:
                _start_again(lane, layout, restart)
                is_mark = True
            marks.counts[i] = lane[last_variable]
            if is_mark and swept[0] - marks.began[i] >= length and lane[ROW] < marks.segments:
                cell = lane[ROW] * count + i
                marks.steps[cell] = swept[0] - marks.began[i]
                marks.began[i] = swept[0]
                _read_waits(engine, i, offset(marks.waits, cell * table.size))
                _end_segment(lane, layout, trace, cell)
                if lane[ROW] == marks.segments:
                    marks.left[0] -= 1
                    if table.size > 0:
                        suspend_clocks(engine, i, offset(marks.records, i * table.record))
    return DONE


@kernel
def exchange_clocks(engine: Engine, count: int, paths: Ints, length: int, direction: int) -> int:
    """Resume the lanes' clocks from the rows of `paths` (TAKE_UP), or suspend them there (PUT_AWAY).

    Each row has this length, and ends with a record of clocks.
    """
    for i in range(count):
        record = offset(paths, (i + 1) * length - engine.clocks.table.record)
        if direction == TAKE_UP:
            resume_clocks(engine, i, record)
        else:
            suspend_clocks(engine, i, record)
    return DONE
