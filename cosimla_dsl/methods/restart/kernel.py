"""The kernels of RESTART: one moves plain paths, and the other splits the paths that come nearer to a rare event.

A path *at threshold k* has passed k thresholds, and counts with the weight 2^-k. Its level is observed every few steps.
At each threshold that it passes it gets a clone, which lives until it falls below that threshold. A *main path* is a
path of the plain chain, which has no such floor. So a state at threshold k is visited 2^k times as often as by the main
paths alone.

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
    count_sums,
)
from cosimla_dsl.runtime.random import next_uniform
from cosimla_dsl.runtime.rules import BLAME, Code, evaluate
from cosimla_dsl.runtime.sampler import Engine, resume_clocks, suspend_clocks, sweep_lanes

# Times are in intervals between two observations. `clock` is the main path's time, and is negative during the warm-up.
# `age` counts from the last start, and `born` is the age at cloning. A clone dies below the threshold `floor`.
# The path has yet to split at each threshold above `threshold`, up to `wanted`.
# In the stack a PATH is followed by its *place*: the state's key, the state, and the record of any clocks.
PATH = fields("main_path segment clock age born floor threshold wanted stopped")
# A cell's first columns: its weighted steps, and the weight of the paths that were absorbed or reached their lifespan.
# The weight of each event at the observations follows, and then the sums of a lane.
TALLY = fields("steps absorbed aged")
# The lanes in use, the paths on the stack, and the steps and clones so far.
PROGRESS = fields("lanes stacked steps clones")

MOST_THRESHOLDS = 900  # the weight at the last one is near the least normal real
# A path splits at threshold k only once its level reaches threshold k + HYSTERESIS. A small fall then loses no clone.
HYSTERESIS = 1
MOST_SPLITS = 16  # of a path at one observation; this bounds the room that the stack needs for one interval


class Observables(NamedTuple):
    """The functions of the state that each observation reads: some levels, and then the indicators of some events."""

    code: Code
    formulas: Ints
    levels: int
    events: int
    exits: int  # the first `exits` events end a path
    values: Floats  # room for one value of each formula


class MovingPaths(NamedTuple):
    """Plain paths, and room for what they show. Arrays are by path."""

    places: Ints
    paths: int
    seen: Floats  # the observables
    sums: Floats  # a lane's sums are added to these, until the path has ended
    ended: Flags
    due: Ints  # the steps after which each is also observed on the way, unless it has ended; negative for never
    places_on_way: Ints
    seen_on_way: Floats


class SplittingPlan(NamedTuple):
    """Where paths split and start, and how long the main paths run. Ages and lengths are in intervals."""

    thresholds: Floats  # by threshold and level. A path stays at a threshold while some level is at its value or above
    interval: int  # the steps between two observations
    starts: Ints  # places; a main path that has ended goes on from one of them
    start_count: int
    lifespan: int  # if not 0, a path ends at this age, and a segment ends only between two paths
    step_limit: int  # the oldest that a path may get, unless it is a main path with no lifespan
    main_paths: int
    length: int  # of a segment
    first: int  # the segments from `first` up to `stop` are run
    stop: int


class PathStore(NamedTuple):
    """One thread's running, waiting and finished paths, and the cells that they add to."""

    progress: Ints  # a PROGRESS
    width: int  # the most lanes to use
    paths: Ints  # a PATH for each lane
    stack: Ints
    capacity: int
    finished: Ints  # the record of each main path that has run its segments
    cells: Floats  # by segment and main path, after a spare segment for the warm-up


@inline
def _width(layout: Layout) -> int:
    return (layout.origin - layout.state) // STRIDE


@inline
def _place_size(engine: Engine) -> int:
    return 1 + _width(engine.rules.layout) + engine.clocks.table.record


@inline
def _put(i: int, engine: Engine, place: Ints) -> None:
    """Load a place into lane i, and clear the lane's sums."""
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    lane[KEY] = lane[WATCHED] = place[0]
    for variable in range(_width(layout)):
        lane[layout.state + variable * STRIDE] = place[1 + variable]
    lane[STALE] = 1
    clear_sums(lane, layout)
    resume_clocks(engine, i, offset(place, 1 + _width(layout)))


@inline
def _take(i: int, engine: Engine, place: Ints) -> None:
    """Store the state and the clocks of lane i in a place."""
    lane, layout = offset(engine.lanes, i), engine.rules.layout
    place[0] = lane[KEY]
    for variable in range(_width(layout)):
        place[1 + variable] = lane[layout.state + variable * STRIDE]
    suspend_clocks(engine, i, offset(place, 1 + _width(layout)))


@inline
def _sweep(engine: Engine, count: int) -> int:
    """Take one step in each lane. Return DONE; or STOPPED, if some lane is at a target; or the signal of a fault."""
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
def _read(watched: Observables, lane: Ints, values: Floats) -> bool:
    """Evaluate the observables, and return whether the lane is at an exit.

    A fault is ignored, since any function of the state is a valid level.
    """
    evaluate(watched.code, watched.formulas, watched.levels + watched.events, lane, values)
    at_exit = False
    for event in range(watched.exits):
        at_exit |= values[watched.levels + event] != 0
    return at_exit


@inline
def _is_absorbed(engine: Engine, i: int) -> bool:
    """Whether lane i cannot leave its state. Moves are listed only if it is where the last observation found it."""
    lane, rules = offset(engine.lanes, i), engine.rules
    stayed = lane[KEY] == lane[PREVIOUS] and lane[KEY] == lane[WATCHED]
    lane[WATCHED] = lane[KEY]
    tree = offset(engine.scratch.trees, i * rules.tree_size)
    return bool(stayed and call(engine.lister, rules, engine.scratch, lane, tree, engine.successors) == DONE)


@inline
def _read_on_way(engine: Engine, watched: Observables, moving: MovingPaths, first: int, used: int, step: int) -> int:
    """Observe the lanes that are due at this step. Return the next step at which one is, or −1."""
    due = -1
    for i in range(used):
        path = first + i
        if moving.due[path] == step and not moving.ended[path]:
            _take(i, engine, offset(moving.places_on_way, path * _place_size(engine)))
            _read(
                watched, offset(engine.lanes, i), offset(moving.seen_on_way, path * (watched.levels + watched.events))
            )
        if moving.due[path] > step and (due < 0 or moving.due[path] < due):
            due = moving.due[path]
    return due


@kernel
def move_places(engine: Engine, watched: Observables, width: int, moving: MovingPaths, steps: int) -> int:
    """Move each place on by `steps` steps, with no splitting, and observe it there."""
    size, layout = _place_size(engine), engine.rules.layout
    places, count, seen, sums, ended = moving.places, moving.paths, moving.seen, moving.sums, moving.ended
    for first in range(0, count, width):
        used = min(width, count - first)
        for i in range(used):
            _put(i, engine, offset(places, (first + i) * size))
            engine.lanes[SIGNAL + i] = DONE
        due = 0
        for step in range(steps):
            if step == due:
                due = _read_on_way(engine, watched, moving, first, used, step)
            status = _sweep(engine, used)
            if status != DONE and status != STOPPED:
                return status
            for i in range(used if status == STOPPED else 0):  # what a path adds while idle must not count
                if engine.lanes[SIGNAL + i] == STOPPED and not ended[first + i]:
                    _flush_sums(offset(sums, (first + i) * count_sums(layout)), 1.0, offset(engine.lanes, i), layout)
                    ended[first + i] = True
        for i in range(used):
            lane = offset(engine.lanes, i)
            if not ended[first + i]:
                _flush_sums(offset(sums, (first + i) * count_sums(layout)), 1.0, lane, layout)
            _take(i, engine, offset(places, (first + i) * size))
            at_exit = _read(watched, lane, offset(seen, (first + i) * (watched.levels + watched.events)))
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
def _push(store: PathStore, path: Ints, i: int, engine: Engine) -> None:
    _save(_record(store.stack, store.progress[PROGRESS.stacked], engine), path, i, engine)
    store.progress[PROGRESS.stacked] += 1


@inline
def _split(store: PathStore, path: Ints, i: int, engine: Engine) -> None:
    """Split at each newly passed threshold: the path goes to the stack, and its clone takes the lane."""
    if path[PATH.clock] < 0:
        path[PATH.threshold] = path[PATH.wanted]
    while path[PATH.threshold] < path[PATH.wanted]:
        path[PATH.threshold] += 1
        _push(store, path, i, engine)
        path[PATH.floor] = path[PATH.threshold]
        path[PATH.born] = path[PATH.age]
        store.progress[PROGRESS.clones] += 1


@inline
def _pop(store: PathStore, path: Ints, i: int, engine: Engine) -> None:
    store.progress[PROGRESS.stacked] -= 1
    record = _record(store.stack, store.progress[PROGRESS.stacked], engine)
    for field in range(PATH.length):
        path[field] = record[field]
    _put(i, engine, offset(record, PATH.length))


@inline
def _weight(path: Ints) -> float:
    """Return 2^-threshold, built from the bits of its exponent."""
    return from_bits((1023 - path[PATH.threshold]) << 52)


@inline
def _cell(store: PathStore, plan: SplittingPlan, watched: Observables, layout: Layout, path: Ints) -> Floats:
    row = max(path[PATH.segment] - plan.first + 1, 0) * plan.main_paths + path[PATH.main_path]
    return offset(store.cells, row * (TALLY.length + watched.events + (layout.labels - SURVIVAL) // STRIDE))


@inline
def _flush_sums(sums: Floats, weight: float, lane: Ints, layout: Layout) -> None:
    for column in range((layout.labels - SURVIVAL) // STRIDE):
        sums[column] += weight * from_bits(lane[SURVIVAL + column * STRIDE])
    clear_sums(lane, layout)


@subroutine
def _flush_stopped(store: PathStore, plan: SplittingPlan, watched: Observables, lanes: Ints, layout: Layout) -> None:
    """Move the sums of each path that has just reached a target to its cell. What it adds while idle must not count."""
    for i in range(store.progress[PROGRESS.lanes]):
        lane, path = offset(lanes, i), offset(store.paths, i * PATH.length)
        if lane[SIGNAL] == STOPPED and not path[PATH.stopped]:
            cell = _cell(store, plan, watched, layout, path)
            _flush_sums(offset(cell, TALLY.length + watched.events), _weight(path), lane, layout)
            path[PATH.stopped] = 1


@inline
def _tally(engine: Engine, store: PathStore, plan: SplittingPlan, watched: Observables, i: int) -> bool:
    """Add the last interval of lane i to its cell. Return whether its path has ended."""
    lane, path, layout = offset(engine.lanes, i), offset(store.paths, i * PATH.length), engine.rules.layout
    cell, weight = _cell(store, plan, watched, layout, path), _weight(path)
    at_exit = _read(watched, lane, watched.values)
    for event in range(watched.events):
        cell[TALLY.length + event] += weight * watched.values[watched.levels + event]
    path[PATH.age] += 1
    path[PATH.clock] += 1
    if path[PATH.stopped]:
        return True
    _flush_sums(offset(cell, TALLY.length + watched.events), weight, lane, layout)
    cell[TALLY.steps] += weight * plan.interval
    if at_exit:
        return True
    if _is_absorbed(engine, i):
        cell[TALLY.absorbed] += weight
        return True
    if path[PATH.age] == plan.lifespan:
        cell[TALLY.aged] += weight
        return True
    return False


@inline
def _attains(plan: SplittingPlan, watched: Observables, threshold: int) -> bool:
    attained = False
    for level in range(watched.levels):
        attained |= watched.values[level] >= plan.thresholds[threshold * watched.levels + level]
    return attained


@inline
def _find_threshold(plan: SplittingPlan, watched: Observables, path: Ints) -> None:
    """From the levels just read, lower the path's threshold if it has fallen, and set the one that it should reach."""
    threshold = path[PATH.threshold]
    while threshold > 0 and not _attains(plan, watched, threshold):
        threshold -= 1
    path[PATH.threshold] = threshold
    while threshold < path[PATH.threshold] + MOST_SPLITS and _attains(plan, watched, threshold + 1 + HYSTERESIS):
        threshold += 1
    path[PATH.wanted] = threshold


@inline
def _goes_on(engine: Engine, store: PathStore, plan: SplittingPlan, watched: Observables, i: int) -> bool:
    """Observe the path in lane i. Return whether it still needs the lane."""
    lane, path = offset(engine.lanes, i), offset(store.paths, i * PATH.length)
    ended = _tally(engine, store, plan, watched, i)
    if not ended:
        _find_threshold(plan, watched, path)
    if path[PATH.floor]:
        return not ended and bool(path[PATH.threshold] >= path[PATH.floor])
    if ended:
        choice = truncate(next_uniform(lane) * plan.start_count)
        _put(i, engine, offset(plan.starts, choice * _place_size(engine)))
        path[PATH.age] = path[PATH.threshold] = path[PATH.wanted] = path[PATH.stopped] = 0
    if ended or not plan.lifespan:
        path[PATH.segment] = path[PATH.clock] // plan.length
    if path[PATH.segment] < plan.stop:
        return True
    _save(_record(store.finished, path[PATH.main_path], engine), path, i, engine)
    return False


@kernel
def run_splitting(
    engine: Engine, store: PathStore, plan: SplittingPlan, watched: Observables, observations: int
) -> int:
    """Run the paths on the stack and all their clones. Call again after PAUSED, or after FULL with a longer stack."""
    lanes, layout, progress = engine.lanes, engine.rules.layout, store.progress
    for _ in range(observations):
        if progress[PROGRESS.stacked] + 2 * LANES * (MOST_SPLITS + 1) > store.capacity:
            return FULL
        while progress[PROGRESS.lanes] < store.width and progress[PROGRESS.stacked]:
            i = progress[PROGRESS.lanes]
            _pop(store, offset(store.paths, i * PATH.length), i, engine)
            _split(store, offset(store.paths, i * PATH.length), i, engine)
            progress[PROGRESS.lanes] += 1
        count = progress[PROGRESS.lanes]
        if count == 0:
            return DONE
        for _ in range(plan.interval):
            status = _sweep(engine, count)
            if status == STOPPED:
                _flush_stopped(store, plan, watched, lanes, layout)
            elif status != DONE:
                return status
        progress[PROGRESS.steps] += count * plan.interval
        # From the last lane down, so that a path that moves into a free lane has had its turn.
        for i in range(count - 1, -1, -1):
            path = offset(store.paths, i * PATH.length)
            if _goes_on(engine, store, plan, watched, i):
                if path[PATH.age] - path[PATH.born] > plan.step_limit and (path[PATH.floor] or plan.lifespan):
                    engine.scratch.blame[BLAME.lane] = i
                    return STRANDED
            elif progress[PROGRESS.stacked]:
                _pop(store, path, i, engine)
            else:
                last = progress[PROGRESS.lanes] = progress[PROGRESS.lanes] - 1
                if i == last:
                    continue
                _push(store, offset(store.paths, last * PATH.length), last, engine)
                _pop(store, path, i, engine)
            _split(store, path, i, engine)
    return PAUSED
