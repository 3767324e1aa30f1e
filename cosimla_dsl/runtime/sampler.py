"""Runs many paths side by side, and adds up what they report by batch, start and end.

A sweep moves every lane one step. Whether a lane has entered the regeneration set is first asked of
the set's condition or, for a set that has none, of a sieve over the state's hash. Both vectorise.
Only the lanes that pass are looked up, recorded and started again.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, leading_zeros, offset, select, shift_right
from cosimla_dsl.jit.native import fields, inline, kernel, subroutine
from cosimla_dsl.runtime.agenda import Clocks, move_agenda
from cosimla_dsl.runtime.hash_table import Slots, find, intern, key_of, with_width
from cosimla_dsl.runtime.lanes import (
    ANCHOR,
    BLOCK,
    CELL,
    CLOCK,
    CYCLE_START,
    DONE,
    FULL,
    HOLD,
    KEY,
    LANES,
    LATE,
    MID_CYCLE,
    NEAR,
    PATH_START,
    PAUSED,
    PREVIOUS,
    RATIO,
    ROW,
    SIGNAL,
    STALE,
    STOPPED,
    STRANDED,
    STRIDE,
    SURVIVAL,
    TILTED,
    TIME,
    UNIFORM,
    UNSET,
    WATCHED,
    Layout,
    clear_sums,
    count_sums,
    filled,
    set_state,
)
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import BLAME, Code, Rules, Scratch
from cosimla_dsl.runtime.successors import Successors

# Ends that are not rows: the path has stopped; the part of it after its deadline; absorbing state k, as ABSORBED - k.
NOWHERE, OVERTIME, ABSORBED = -1, -2, -3
# An entry has these columns, and then the lane's sums from SURVIVAL on, times the likelihood ratio.
PATHS, STEPS, SUMS = range(3)

ENTRY = fields("cell row end")  # the key of an entry
VISIT = fields("cell row distribution first second")  # the key of the time spent at a distribution's two values
JOB = fields("cell row paths key")  # `key` is the hash of the start state
PROGRESS = fields("job started lanes sweeps")  # the job in hand, paths started in it, lanes in use, sweeps made

ENTRIES_PER_SWEEP = 4 * LANES  # the most new entries: a lane reports its end, and its overtime twice
_WATCH_SWEEPS = 64  # between calls of `_watch`: more cost less, but leave an absorbed path idle for longer
ROULETTE_DISCOUNT = 2.0**-6  # below it a path plays Russian roulette: lower wastes steps, higher adds variance


class Engine(NamedTuple):
    """What moves the lanes: a generated step if there is one, else the general one."""

    rules: Rules
    scratch: Scratch
    lanes: Ints
    generated: Code
    general: int  # the address of `stepper.step`
    lister: int  # the address of `successors.list_successors`
    successors: Successors
    clocks: Clocks
    vector: int  # a power of two: idle lanes fill vectors of this many, unless it is 1


class Stops(NamedTuple):
    """Where paths end."""

    conditioned: int  # 1 if the model's own sets hold in all these states
    sieve: Ints  # a bit for the top bits of a key: whether one of these states has them
    shift: int  # the bits of a key that the sieve ignores
    table: Slots
    rows: Indices  # by number in the table: the row that a path ends in, or -1
    known: int  # the length of `rows`
    passes: Flags  # by row: whether the next path goes on from here, on one long path
    splits: int  # if not 0, this many steps end the path only with the chance listed for the keys at their two ends
    sources: Slots  # the keys at which several such steps may begin
    pairs: Slots
    chances: Floats


class Jobs(NamedTuple):
    """The paths to run. A job is a number of paths from one state."""

    progress: Ints  # a PROGRESS
    jobs: Ints  # rows of JOB
    starts: Ints  # the state of each job
    size: int  # the number of jobs
    width: int  # the most lanes to use
    tilted: int  # the tilt with which each path starts
    deadline: float  # if positive, each path is a long one that runs this long and then finishes its cycle
    cells: int  # a long path deals its cycles out to this many cells in turn
    step_limit: int  # the most steps that a cycle may take


class PathTotals(NamedTuple):
    """The totals of what the paths have reported."""

    entries: Slots  # keyed by ENTRY
    sums: Floats  # by entry
    visits: Slots  # keyed by VISIT
    times: Floats  # by visit
    absorbing: Slots  # the absorbing states that paths have reached
    vector: Ints  # room to build a key
    factors: Ints  # for each column, two others by which it is multiplied when it is recorded, or -1
    has_factors: int


@inline
def sweep_lanes(engine: Engine, count: int) -> None:
    """Move each of the first `count` lanes one step."""
    in_use, count = count, filled(count, engine.vector)
    for i in range(count):
        lane = offset(engine.lanes, i)
        lane[UNIFORM] = bits_of(select(i < in_use, next_uniform(lane), math.nan))  # with a NaN, no rule fires
        lane[PREVIOUS] = lane[KEY]
    if engine.clocks.step:
        call(engine.clocks.step, engine.rules, engine.scratch, engine.lanes, engine.clocks, engine.generated, count)
    elif engine.generated.address:
        call(engine.generated.address, engine.generated.operands, engine.lanes, count)
    else:
        call(engine.general, engine.rules, engine.scratch, engine.lanes, count)


@inline
def resume_clocks(engine: Engine, i: int, record: Ints) -> None:
    """Give lane i the clocks of this record, if the model has clocks."""
    if engine.clocks.step:
        call(engine.clocks.resume, engine.rules, engine.scratch, engine.lanes, i, engine.clocks, record)


@inline
def suspend_clocks(engine: Engine, i: int, record: Ints) -> None:
    """Store lane i's clocks in this record, if the model has clocks."""
    if engine.clocks.step:
        call(engine.clocks.suspend, engine.lanes, i, engine.clocks, record)


@inline
def lacks_room(totals: PathTotals, layout: Layout) -> bool:
    """Whether one more sweep could overfill a table of the totals."""
    labels = (layout.flows - layout.labels) // STRIDE
    return bool(
        (totals.entries.used[0] + ENTRIES_PER_SWEEP > totals.entries.capacity)
        | (totals.absorbing.used[0] + LANES > totals.absorbing.capacity)
        | (totals.visits.used[0] + labels * LANES > totals.visits.capacity)
    )


@inline
def record_visits(totals: PathTotals, layout: Layout, lanes: Ints, count: int) -> None:
    """Add each lane's holding time to the values that its distributions have in the state just left."""
    vector, visits = totals.vector, with_width(totals.visits, VISIT.length)
    for row in range(layout.labels, layout.flows, 2 * STRIDE):
        for i in range(count):
            lane = offset(lanes, i)
            vector[VISIT.cell], vector[VISIT.row] = lane[CELL], lane[ROW]
            vector[VISIT.distribution] = (row - layout.labels) // (2 * STRIDE)
            vector[VISIT.first], vector[VISIT.second] = lane[row], lane[row + STRIDE]
            visit = intern(visits, key_of(visits, vector), vector, 1)
            totals.times[visit] += from_bits(lane[HOLD]) * from_bits(lane[RATIO])


@inline
def _record(totals: PathTotals, layout: Layout, lane: Ints, end: int, sign: float, sweep: int) -> None:
    """Add the lane's sums to the entry for this end or, with a sign of -1, take them away."""
    vector, entries = totals.vector, with_width(totals.entries, ENTRY.length)
    vector[ENTRY.cell], vector[ENTRY.row], vector[ENTRY.end] = lane[CELL], lane[ROW], end
    entry = intern(entries, key_of(entries, vector), vector, 1)
    columns = count_sums(layout)
    sums = offset(totals.sums, entry * (SUMS + columns))
    sums[PATHS] += sign
    sums[STEPS] += sweep - lane[PATH_START]
    ratio = sign * from_bits(lane[RATIO])
    for column in range(columns):
        amount = ratio * from_bits(lane[SURVIVAL + column * STRIDE])
        for place in range(2 * column, 2 * (column + totals.has_factors)):
            if totals.factors[place] >= 0:
                amount *= from_bits(lane[SURVIVAL + totals.factors[place] * STRIDE])
        sums[SUMS + column] += amount


@subroutine
def _record_overtime(totals: PathTotals, layout: Layout, lane: Ints, sign: float) -> None:
    """Record what a path adds after its deadline: its sums at its end (sign 1), less those at the deadline (-1)."""
    _record(totals, layout, lane, OVERTIME, sign, lane[PATH_START])


@inline
def _begin(lane: Ints, layout: Layout, row: int, tilted: int, sweep: int) -> None:
    """Start a path from the state that the lane is in."""
    clear_sums(lane, layout)
    lane[ROW], lane[PATH_START], lane[TILTED], lane[BLOCK] = row, sweep, tilted, 0
    for place in range(layout.origin, layout.end, STRIDE):
        lane[place] = lane[place - layout.origin + layout.state]


@inline
def _next_path(engine: Engine, i: int, work: Jobs) -> None:
    """Give lane i the next path to run. If none is left, the last lane in use takes its place."""
    lanes, layout = engine.lanes, engine.rules.layout
    progress, lane = work.progress, offset(lanes, i)
    if progress[PROGRESS.job] == work.size:
        progress[PROGRESS.lanes] -= 1
        for row in range(KEY, layout.end, STRIDE):
            lane[row] = lanes[row + progress[PROGRESS.lanes]]
        move_agenda(engine.clocks, i, progress[PROGRESS.lanes])
    else:
        job = offset(work.jobs, JOB.length * progress[PROGRESS.job])
        set_state(lane, layout, work.starts, progress[PROGRESS.job])
        lane[CELL], lane[KEY] = job[JOB.cell], job[JOB.key]
        lane[CYCLE_START] = progress[PROGRESS.sweeps]
        lane[CLOCK] = lane[LATE] = 0
        lane[UNSET] = 1
        _begin(lane, layout, job[JOB.row], work.tilted, progress[PROGRESS.sweeps])
        progress[PROGRESS.started] += 1
        if progress[PROGRESS.started] == job[JOB.paths]:
            progress[PROGRESS.job] += 1
            progress[PROGRESS.started] = 0
    lane[STALE] = 1


@inline
def _row_entered(stops: Stops, totals: PathTotals, layout: Layout, lane: Ints) -> int:
    """The row in which the lane's path ends after this step, or -1 if it goes on."""
    number = find(stops.table, lane[KEY], offset(lane, layout.state), STRIDE)
    if number < 0 or number >= stops.known:
        return -1
    if stops.splits:
        totals.vector[0], totals.vector[1] = lane[ANCHOR if stops.splits > 1 else PREVIOUS], lane[KEY]
        pair = find(stops.pairs, key_of(stops.pairs, totals.vector), totals.vector, 1)
        if pair < 0 or next_uniform(lane) > stops.chances[pair]:
            return -1
    return int(stops.rows[number])


@subroutine
def _follow_splits(stops: Stops, lanes: Ints, count: int) -> None:
    """Count the steps of each lane's split, which begins at a source if none is under way.

    Only the last step of a split can end the path.
    """
    for i in range(count):
        lane = offset(lanes, i)
        before = offset(lane, PREVIOUS)
        if not lane[BLOCK] and find(stops.sources, key_of(stops.sources, before), before, 1) >= 0:
            lane[ANCHOR], lane[BLOCK] = lane[PREVIOUS], stops.splits
        lane[MID_CYCLE] = lane[BLOCK] != 1
        lane[BLOCK] = max(lane[BLOCK] - 1, 0)


@subroutine
def _watch(engine: Engine, work: Jobs) -> None:
    """Signal the lanes that are absorbed, or whose discount has run out."""
    rules = engine.rules
    for i in range(work.progress[PROGRESS.lanes]):
        lane = offset(engine.lanes, i)
        survival = from_bits(lane[SURVIVAL])
        if lane[SIGNAL] != DONE:
            continue
        if survival < ROULETTE_DISCOUNT:
            # Unbiased: the few that go on carry the weight of those that end.
            if next_uniform(lane) * ROULETTE_DISCOUNT < survival:
                lane[SURVIVAL] = bits_of(ROULETTE_DISCOUNT)
            else:
                lane[SURVIVAL], lane[SIGNAL] = 0, STOPPED
        elif lane[KEY] == lane[PREVIOUS] and lane[KEY] == lane[WATCHED]:
            tree = offset(engine.scratch.trees, i * rules.tree_size)
            if call(engine.lister, rules, engine.scratch, lane, tree, engine.successors) == DONE:
                lane[SIGNAL] = ABSORBED
            elif engine.clocks.step:  # a fault may be only the twin's
                lane[SIGNAL] = DONE
        lane[WATCHED] = lane[KEY]


@kernel
def run_paths(engine: Engine, stops: Stops, work: Jobs, totals: PathTotals, sweeps: int) -> int:
    """Run the jobs for at most this many sweeps. Call again after PAUSED, or after FULL with more room."""
    lanes, layout, progress = engine.lanes, engine.rules.layout, work.progress
    while progress[PROGRESS.lanes] < work.width and progress[PROGRESS.job] < work.size:
        progress[PROGRESS.lanes] += 1
        _next_path(engine, progress[PROGRESS.lanes] - 1, work)
    for _ in range(sweeps):
        count = progress[PROGRESS.lanes]
        if count == 0:
            return DONE
        if lacks_room(totals, layout):
            return FULL
        sweep_lanes(engine, count)
        progress[PROGRESS.sweeps] += 1
        sweep = progress[PROGRESS.sweeps]
        record_visits(totals, layout, lanes, count)
        if stops.splits > 1:
            _follow_splits(stops, lanes, count)
        if work.deadline > 0:
            for i in range(count):
                lane = offset(lanes, i)
                if not lane[LATE] and from_bits(lane[CLOCK]) + from_bits(lane[TIME]) >= work.deadline:
                    lane[LATE] = 1
                    _record_overtime(totals, layout, lane, -1.0)
        if sweep % _WATCH_SWEEPS == 0:
            for i in range(count):
                if sweep - lanes[CYCLE_START + i] > work.step_limit:
                    engine.scratch.blame[BLAME.lane] = i
                    return STRANDED
            _watch(engine, work)
        pending = 0  # a bit for each lane whose path may have ended
        if stops.conditioned and engine.generated.address:
            for i in range(count):
                pending |= int((lanes[SIGNAL + i] | lanes[NEAR + i]) != 0) << i
        else:
            for i in range(count):
                bit = shift_right(lanes[KEY + i], stops.shift)
                in_sieve = shift_right(stops.sieve[bit >> 6], bit & 63) & 1 & ~lanes[MID_CYCLE + i]
                pending |= (in_sieve | (lanes[SIGNAL + i] != DONE)) << i
        while pending:
            # From the last lane down, so that a lane that moves into a free place has had its turn.
            i = 63 - leading_zeros(pending)
            pending ^= 1 << i
            lane = offset(lanes, i)
            if lane[SIGNAL] == DONE:
                end = _row_entered(stops, totals, layout, lane)
                if end < 0:
                    continue
            elif lane[SIGNAL] == STOPPED:
                end = NOWHERE
            elif lane[SIGNAL] == ABSORBED:
                end = ABSORBED - intern(totals.absorbing, lane[KEY], offset(lane, layout.state), STRIDE)
            else:
                engine.scratch.blame[BLAME.lane] = i
                return int(lane[SIGNAL])
            _record(totals, layout, lane, end, 1.0, sweep)
            if lane[LATE]:
                _record_overtime(totals, layout, lane, 1.0)
            if end >= 0 and (stops.passes[end] or (work.deadline > 0 and not lane[LATE])):
                lane[CLOCK] = bits_of(from_bits(lane[CLOCK]) + from_bits(lane[TIME]))
                if not stops.passes[end]:
                    lane[CYCLE_START] = sweep
                    lane[CELL] = (lane[CELL] + 1) % work.cells
                _begin(lane, layout, end, work.tilted, sweep)
            else:
                _next_path(engine, i, work)
    return PAUSED
