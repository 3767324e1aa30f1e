"""A path's memory, and the task that moves it on. A task needs only plain data, so it can run on any worker."""

import math
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.timetable import MOST_ROOM, power_of_two
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.jobs.kernel import advance
from cosimla_dsl.methods.jobs.legs import NO_MARK, PROGRESS, Course
from cosimla_dsl.methods.jobs.records import BUNDLE_SIZE, HEAD, JOB, PLACE, QUEUE, TIMER, Model, Path, Work
from cosimla_dsl.methods.jobs.tables import Loop
from cosimla_dsl.runtime import agenda, events
from cosimla_dsl.runtime.lanes import CHANCE, CROWDED, DONE, FULL, LANES, PAUSED, STRANDED, TIMELESS
from cosimla_dsl.runtime.random import seed_lanes
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.workspace import KernelFault, Workspace

MOST_JOBS = 4 * MOST_ROOM  # at once, on one path: some hundred megabytes
_MOST_SEATS = 1 << 25  # in the rosters and the heaps of one path, each of which has room for as many as the fullest
_LEAST_ROOM, _MORE_ROOM = 64, 4
_FIRST_SEATS = 1 << 11  # of a new path: more take longer to copy, and with fewer, more calls run out of memory
_STEPS_IN_A_CALL = 1 << 20  # a tenth of a second. A call that runs out of memory is made again

Record = TypeVar("Record", Path, Work, Course)


@immutable
class Trip:
    """Some legs of one path, or with a deadline, some whole paths. `legs.Course` explains most fields."""

    stream: tuple[int, ...]
    start: Ints
    start_time: float
    legs: int
    most_steps: float  # of one leg, or of its part before the deadline
    path: Path | None = None  # if given, it goes on
    length: int = 1
    mark: int = NO_MARK
    deadline: float = math.inf
    most_late_steps: float = math.inf  # after the deadline, beyond as many as came before it
    counts_start: bool = False
    first_row: int = 0
    rows: int = 0  # 0 for as many as legs


class Outcome(NamedTuple):
    """What a trip gives."""

    path: Path
    sums: Floats
    readings: Floats
    usage: Floats
    steps: int
    fault: KernelFault | None = None
    last_sojourn: float = 0.0  # the length of the one that was added up last
    is_late: bool = False  # the path has passed its deadline


def time_of(path: Path) -> float:
    return float(path.head.view(np.float64)[HEAD.now])


def longest_ended(path: Path) -> float:
    return float(path.head.view(np.float64)[HEAD.longest])


def oldest_open(path: Path) -> float:
    """How long the oldest sojourn that counts has lasted so far; or 0."""
    jobs = path.jobs[1 : path.head[HEAD.used] + 1]
    entered = jobs.view(np.float64)[jobs[:, JOB.is_counted] > 0, JOB.entered]
    return time_of(path) - float(entered.min(initial=time_of(path)))


def run_trip(loop: Loop, trip: Trip) -> Outcome:
    """Make a trip. Its path is left as it was, and a fault is reported in the outcome."""
    program, tables, workspace = loop.program, loop.tables, Workspace(loop.program)
    seed_lanes(workspace.lanes, trip.stream)
    draw = events.draw_time.address if program.has_clocks else 0
    model = Model(tables, program.timetable, program.code("functions"), draw)
    path, work, course = _copied(trip.path or _new_path(loop)), _new_work(loop, workspace), _new_course(loop, trip)
    signal = PAUSED
    while signal == PAUSED:
        stop_if_abandoned()
        before = _copied(path), _copied(work), _copied(course)
        signal = advance(workspace.rules, workspace.scratch, model, path, work, course, _STEPS_IN_A_CALL)
        if signal in (FULL, CROWDED) and (larger := _enlarged(before[0], signal)):
            (_, work, course), path, signal = before, larger, PAUSED
        elif signal == PAUSED and _is_stranded(trip, course.progress):
            signal = STRANDED
    usage = work.usage.astype(float)
    usage[:, agenda.USAGE.longest] = work.usage.view(np.float64)[:, agenda.USAGE.longest]
    outcome = Outcome(path, course.sums, course.readings, usage, int(course.progress[PROGRESS.all_steps]))
    if signal == DONE:
        return outcome
    workspace.lanes[:] = work.lanes
    fault, length = _fault(loop, workspace, course, signal), float(work.lanes.view(np.float64)[CHANCE + 1])
    return outcome._replace(fault=fault, last_sojourn=length, is_late=time_of(path) >= trip.deadline)


def _is_stranded(trip: Trip, progress: Ints) -> bool:
    """Whether the present leg has taken more steps than it may."""
    steps, useful = progress[[PROGRESS.steps, PROGRESS.useful]].tolist()
    if trip.deadline == math.inf:
        return bool(steps > trip.most_steps)
    return bool(useful > trip.most_steps or steps > 2 * useful + trip.most_late_steps)


def _fault(loop: Loop, workspace: Workspace, course: Course, signal: int) -> KernelFault:
    fault = workspace.fault(signal)
    if (timer := course.progress[PROGRESS.timer]) >= 0:
        rule = loop.program.timetable.clocks[loop.tables.timers[timer, TIMER.first], agenda.CLOCK.rule]
        return KernelFault(signal, fault.state, clock=int(rule))
    return KernelFault(signal, fault.state, clock=fault.rule) if signal == TIMELESS else fault


def _copied(record: Record) -> Record:
    parts: list[Any] = [part.copy() if isinstance(part, np.ndarray) else part for part in record]
    return type(record)(*parts)


def _new_path(loop: Loop) -> Path:
    tables = loop.tables
    room = max(_LEAST_ROOM, _FIRST_SEATS // power_of_two(1 + tables.place_count + tables.timer_count))

    def zeros(*shape: int) -> Ints:
        return np.zeros(shape, np.int64)

    places = zeros(tables.place_count + 1, PLACE.length), zeros(tables.place_count + 1, room)
    timers = zeros(tables.leaves, QUEUE.length), zeros(tables.timer_count, room)
    lists = zeros(2 * tables.leaves), zeros(tables.leaves)
    first = zeros(HEAD.length), zeros(loop.program.width), zeros(room, tables.job_length)
    return Path(*first, *places, *timers, *lists, capacity=room, room=room)


def _enlarged(path: Path, signal: int) -> Path | None:
    """The path with more of what it has run out of; or None, if that would be too much."""
    if signal == FULL:
        capacity = _MORE_ROOM * path.capacity
        if capacity > MOST_JOBS:
            return None
        return path._replace(jobs=np.pad(path.jobs, [(0, capacity - path.capacity), (0, 0)]), capacity=capacity)
    if _MORE_ROOM * (path.rosters.size + path.members.size) > _MOST_SEATS:
        return None
    rosters, members = (
        np.pad(each, [(0, 0), (0, (_MORE_ROOM - 1) * path.room)]) for each in (path.rosters, path.members)
    )
    return path._replace(rosters=rosters, members=members, room=_MORE_ROOM * path.room)


def _new_work(loop: Loop, workspace: Workspace) -> Work:
    tables = loop.tables
    return Work(
        lanes=workspace.lanes,
        values=np.zeros(len(workspace.scratch.values) + tables.term_count),
        outputs=np.zeros(BUNDLE_SIZE * np.diff(tables.bundle_starts).max()),
        taken=np.zeros(len(tables.moves), np.int64),
        stocks=np.zeros((tables.timer_count + 1, LANES)),
        stocked=np.zeros(tables.timer_count + 1, np.int64),
        usage=np.zeros((loop.program.timetable.size, agenda.USAGE.length), np.int64),
    )


def _new_course(loop: Loop, trip: Trip) -> Course:
    program, rows = loop.program, trip.rows or trip.legs
    sums, readings = np.zeros((rows, loop.tables.columns)), np.zeros((rows, program.width + program.timetable.size))
    readings[:, : program.width] = trip.start
    progress = np.zeros(PROGRESS.length, np.int64)
    progress[PROGRESS.timer] = -1
    goal = trip.legs, trip.length, trip.mark, trip.deadline
    start = np.ascontiguousarray(trip.start), trip.start_time, trip.counts_start
    return Course(*goal, *start, trip.first_row, rows, sums, readings, progress)
