"""Clones the paths that come nearer to a rare event: the method RESTART.

A path stands on a *rung* k of a ladder, and counts with the weight 2^-k. Every few steps its level is read. For each
rung that it climbs it gets a clone, which lives until it falls below that rung. A *trunk* is a path of the plain
chain, which has no such floor. So a state on rung k is visited 2^k times as often as by the trunks alone.

Paths wait on a stack for a free lane. A path that splits leaves its lane to the clone, so the stack stays short.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.jit.intrinsics import call, from_bits, offset, truncate
from cosimla_dsl.jit.native import fields, inline, kernel, subroutine
from cosimla_dsl.runtime.lanes import (
    DONE,
    FULL,
    KEY,
    LANES,
    PAUSED,
    PREVIOUS,
    SIGNAL,
    STALE,
    STOPPED,
    STRANDED,
    STRIDE,
    SURVIVAL,
    WATCHED,
    Layout,
    clear_sums,
)
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import BLAME, Code, evaluate
from cosimla_dsl.runtime.sampler import Engine, resume_clocks, suspend_clocks, sweep_lanes

# Times are in intervals between two looks at the level. `clock` is the trunk's, and negative during the warm-up.
# `age` counts from the last start, and `born` is the age at cloning. The path has yet to climb from `rung` to `wanted`.
# In the stack a PATH is followed by its *place*: the state's key, the state, and the record of any clocks.
PATH = fields("trunk segment clock age born floor rung wanted stopped")
# A cell's first columns: its weighted steps, and the weight of the paths that were absorbed or reached their lifespan.
# The weight of each event at the looks follows, and then the sums of a lane.
TALLY = fields("steps absorbed aged")
PROGRESS = fields("lanes stacked steps clones")

RUNGS = 900  # at most; the weight of the last is near the least normal real
# A path climbs to a rung only at the threshold of the one so many above. It then takes a real fall to lose a clone.
SLACK = 1
MOST_CLIMB = 16  # rungs at one look


class Gauge(NamedTuple):
    """The functions of the state that are read at each look: some levels, and then the indicators of some events."""

    code: Code
    formulas: Ints
    levels: int
    events: int
    exits: int  # so many of the events, the first, end a path
    values: Floats


class Course(NamedTuple):
    """What the trunks are to do."""

    thresholds: Floats  # by rung and level. A path stays on a rung while some level is at its threshold or above
    interval: int  # the steps between two looks
    starts: Ints  # places, one of which a trunk goes on from when its path has ended
    choices: int  # their number
    lifespan: int  # if not 0, a path ends at this age, and a trunk rests only between two paths
    step_limit: int  # the oldest that a path may get, unless it is a trunk with no lifespan
    trunks: int
    length: int  # of a segment
    first: int  # the segments to run
    stop: int


class Nursery(NamedTuple):
    """One thread's memory."""

    progress: Ints  # a PROGRESS
    width: int  # the most lanes to use
    paths: Ints  # a PATH for each lane
    stack: Ints
    capacity: int
    resting: Ints  # the record of each trunk that has run its segments
    cells: Floats  # by segment and trunk, after a spare segment for the warm-up


@inline
def _width(layout: Layout) -> int:
    return (layout.origin - layout.state) // STRIDE


@inline
def _place_size(engine: Engine) -> int:
    return 1 + _width(engine.rules.layout) + engine.clocks.table.record


@inline
def _put(i: int, engine: Engine, place: Ints) -> None:
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    lane[KEY] = lane[WATCHED] = place[0]
    for variable in range(_width(layout)):
        lane[layout.state + variable * STRIDE] = place[1 + variable]
    lane[STALE] = 1
    clear_sums(lane, layout)
    resume_clocks(engine, i, offset(place, 1 + _width(layout)))


@inline
def _take(i: int, engine: Engine, place: Ints) -> None:
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    place[0] = lane[KEY]
    for variable in range(_width(layout)):
        place[1 + variable] = lane[layout.state + variable * STRIDE]
    suspend_clocks(engine, i, offset(place, 1 + _width(layout)))


@inline
def _sweep(engine: Engine, count: int) -> int:
    """Return DONE; or STOPPED, if some lane is at a target; or the signal of a fault."""
    sweep_lanes(engine, count)
    signals = 0
    for i in range(count):
        signals |= engine.lanes[SIGNAL + i]
    for i in range(count if signals else 0):
        if engine.lanes[SIGNAL + i] != DONE and engine.lanes[SIGNAL + i] != STOPPED:
            engine.scratch.blame[BLAME.lane] = i
            return int(engine.lanes[SIGNAL + i])
    return STOPPED if signals else DONE


@inline
def _read(gauge: Gauge, lane: Ints, values: Floats) -> bool:
    """Return whether the lane is at an exit. A fault is ignored: any function of the state is a valid level."""
    evaluate(gauge.code, gauge.formulas, gauge.levels + gauge.events, lane, values)
    at_exit = False
    for event in range(gauge.exits):
        at_exit |= values[gauge.levels + event] != 0
    return at_exit


@inline
def _is_absorbed(engine: Engine, i: int) -> bool:
    lane, rules = offset(engine.lanes, i), engine.rules
    stayed = lane[KEY] == lane[PREVIOUS] and lane[KEY] == lane[WATCHED]
    lane[WATCHED] = lane[KEY]
    tree = offset(engine.scratch.trees, i * rules.tree_size)
    return bool(stayed and call(engine.lister, rules, engine.scratch, lane, tree, engine.successors) == DONE)


@kernel
def move_places(
    engine: Engine, gauge: Gauge, width: int, places: Ints, count: int, steps: int, readings: Floats, ended: Flags
) -> int:
    """Move each place on by so many steps, with no cloning, and read the gauge there."""
    size = _place_size(engine)
    for first in range(0, count, width):
        used = min(width, count - first)
        for i in range(used):
            _put(i, engine, offset(places, (first + i) * size))
            engine.lanes[SIGNAL + i] = DONE
        for _ in range(steps):
            status = _sweep(engine, used)
            if status != DONE and status != STOPPED:
                return status
        for i in range(used):
            lane = offset(engine.lanes, i)
            _take(i, engine, offset(places, (first + i) * size))
            at_exit = _read(gauge, lane, offset(readings, (first + i) * (gauge.levels + gauge.events)))
            ended[first + i] = at_exit or lane[SIGNAL] == STOPPED or (steps > 0 and _is_absorbed(engine, i))
    return DONE


@inline
def _record(records: Ints, number: int, engine: Engine) -> Ints:
    return offset(records, number * (PATH.length + _place_size(engine)))


@inline
def _save(record: Ints, path: Ints, i: int, engine: Engine) -> None:
    for field in range(PATH.length):
        record[field] = path[field]
    _take(i, engine, offset(record, PATH.length))


@inline
def _push(nursery: Nursery, path: Ints, i: int, engine: Engine) -> None:
    _save(_record(nursery.stack, nursery.progress[PROGRESS.stacked], engine), path, i, engine)
    nursery.progress[PROGRESS.stacked] += 1


@inline
def _climb(nursery: Nursery, path: Ints, i: int, engine: Engine) -> None:
    """At each rung the path goes to the stack, to climb on later, and its clone takes the lane."""
    if path[PATH.clock] < 0:
        path[PATH.rung] = path[PATH.wanted]
    while path[PATH.rung] < path[PATH.wanted]:
        path[PATH.rung] += 1
        _push(nursery, path, i, engine)
        path[PATH.floor] = path[PATH.rung]
        path[PATH.born] = path[PATH.age]
        nursery.progress[PROGRESS.clones] += 1


@inline
def _pop(nursery: Nursery, path: Ints, i: int, engine: Engine) -> None:
    nursery.progress[PROGRESS.stacked] -= 1
    record = _record(nursery.stack, nursery.progress[PROGRESS.stacked], engine)
    for field in range(PATH.length):
        path[field] = record[field]
    _put(i, engine, offset(record, PATH.length))


@inline
def _weight(path: Ints) -> float:
    return from_bits((1023 - path[PATH.rung]) << 52)


@inline
def _cell(nursery: Nursery, course: Course, gauge: Gauge, layout: Layout, path: Ints) -> Floats:
    row = max(path[PATH.segment] - course.first + 1, 0) * course.trunks + path[PATH.trunk]
    return offset(nursery.cells, row * (TALLY.length + gauge.events + (layout.labels - SURVIVAL) // STRIDE))


@inline
def _bank(sums: Floats, weight: float, lane: Ints, layout: Layout) -> None:
    for column in range((layout.labels - SURVIVAL) // STRIDE):
        sums[column] += weight * from_bits(lane[SURVIVAL + column * STRIDE])
    clear_sums(lane, layout)


@subroutine
def _bank_stopped(nursery: Nursery, course: Course, gauge: Gauge, lanes: Ints, layout: Layout) -> None:
    """A path that is at a target idles there until the next look, and what it adds meanwhile must not count."""
    for i in range(nursery.progress[PROGRESS.lanes]):
        lane, path = offset(lanes, i), offset(nursery.paths, i * PATH.length)
        if lane[SIGNAL] == STOPPED and not path[PATH.stopped]:
            cell = _cell(nursery, course, gauge, layout, path)
            _bank(offset(cell, TALLY.length + gauge.events), _weight(path), lane, layout)
            path[PATH.stopped] = 1


@inline
def _tally(engine: Engine, nursery: Nursery, course: Course, gauge: Gauge, i: int) -> bool:
    """Add the last interval of lane i to its cell. Return whether its path has ended."""
    lane, path, layout = offset(engine.lanes, i), offset(nursery.paths, i * PATH.length), engine.rules.layout
    cell, weight = _cell(nursery, course, gauge, layout, path), _weight(path)
    at_exit = _read(gauge, lane, gauge.values)
    for event in range(gauge.events):
        cell[TALLY.length + event] += weight * gauge.values[gauge.levels + event]
    path[PATH.age] += 1
    path[PATH.clock] += 1
    if path[PATH.stopped]:
        return True
    _bank(offset(cell, TALLY.length + gauge.events), weight, lane, layout)
    cell[TALLY.steps] += weight * course.interval
    if at_exit:
        return True
    if _is_absorbed(engine, i):
        cell[TALLY.absorbed] += weight
        return True
    if path[PATH.age] == course.lifespan:
        cell[TALLY.aged] += weight
        return True
    return False


@inline
def _attains(course: Course, gauge: Gauge, rung: int) -> bool:
    attained = False
    for level in range(gauge.levels):
        attained |= gauge.values[level] >= course.thresholds[rung * gauge.levels + level]
    return attained


@inline
def _find_rung(course: Course, gauge: Gauge, path: Ints) -> None:
    """From the levels that were just read."""
    rung = path[PATH.rung]
    while rung > 0 and not _attains(course, gauge, rung):
        rung -= 1
    path[PATH.rung] = rung
    while rung < path[PATH.rung] + MOST_CLIMB and _attains(course, gauge, rung + 1 + SLACK):
        rung += 1
    path[PATH.wanted] = rung


@inline
def _goes_on(engine: Engine, nursery: Nursery, course: Course, gauge: Gauge, i: int) -> bool:
    """Look at the path in lane i. Return whether it still needs the lane."""
    lane, path = offset(engine.lanes, i), offset(nursery.paths, i * PATH.length)
    ended = _tally(engine, nursery, course, gauge, i)
    if not ended:
        _find_rung(course, gauge, path)
    if path[PATH.floor]:
        return not ended and bool(path[PATH.rung] >= path[PATH.floor])
    if ended:
        choice = truncate(next_uniform(lane) * course.choices)
        _put(i, engine, offset(course.starts, choice * _place_size(engine)))
        path[PATH.age] = path[PATH.rung] = path[PATH.wanted] = path[PATH.stopped] = 0
    if ended or not course.lifespan:
        path[PATH.segment] = path[PATH.clock] // course.length
    if path[PATH.segment] < course.stop:
        return True
    _save(_record(nursery.resting, path[PATH.trunk], engine), path, i, engine)
    return False


@kernel
def run_families(engine: Engine, nursery: Nursery, course: Course, gauge: Gauge, looks: int) -> int:
    """Run the paths on the stack and all their clones. Call again after PAUSED, or after FULL with a longer stack."""
    lanes, layout, progress = engine.lanes, engine.rules.layout, nursery.progress
    for _ in range(looks):
        if progress[PROGRESS.stacked] + 2 * LANES * (MOST_CLIMB + 1) > nursery.capacity:
            return FULL
        while progress[PROGRESS.lanes] < nursery.width and progress[PROGRESS.stacked]:
            i = progress[PROGRESS.lanes]
            _pop(nursery, offset(nursery.paths, i * PATH.length), i, engine)
            _climb(nursery, offset(nursery.paths, i * PATH.length), i, engine)
            progress[PROGRESS.lanes] += 1
        count = progress[PROGRESS.lanes]
        if count == 0:
            return DONE
        for _ in range(course.interval):
            status = _sweep(engine, count)
            if status == STOPPED:
                _bank_stopped(nursery, course, gauge, lanes, layout)
            elif status != DONE:
                return status
        progress[PROGRESS.steps] += count * course.interval
        # From the last lane down, so that a path that moves into a free lane has had its turn.
        for i in range(count - 1, -1, -1):
            path = offset(nursery.paths, i * PATH.length)
            if _goes_on(engine, nursery, course, gauge, i):
                if path[PATH.age] - path[PATH.born] > course.step_limit and (path[PATH.floor] or course.lifespan):
                    engine.scratch.blame[BLAME.lane] = i
                    return STRANDED
            elif progress[PROGRESS.stacked]:
                _pop(nursery, path, i, engine)
            else:
                last = progress[PROGRESS.lanes] = progress[PROGRESS.lanes] - 1
                if i == last:
                    continue
                _push(nursery, offset(nursery.paths, last * PATH.length), last, engine)
                _pop(nursery, path, i, engine)
            _climb(nursery, path, i, engine)
    return PAUSED
