"""Paths that do not stop at a regeneration set: for pilot runs, time averages and pictures."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.runtime.idle_sums import ACCOUNT, START, IdleSums, IdleTables, follow_sums
from cosimla_dsl.runtime.rules import Code
from cosimla_dsl.runtime.sampler import VISIT, Engine
from cosimla_dsl.runtime.suspension import RECORD
from cosimla_dsl.runtime.walker import (
    PUT_AWAY,
    TAKE_UP,
    Marks,
    Readings,
    Snapshots,
    exchange_clocks,
    walk_lanes,
    walk_lanes_to_marks,
)
from cosimla_dsl.simulation.accumulators import Accumulators, sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.workspace import Workspace
from cosimla_dsl.work import charge

_SNAPSHOT_NUMBERS = 1 << 16  # states times variables that are handed over at once: they stay in the cache
_SUSPECT_STALL = 256  # events at one instant, after which a path is run on to see whether time has stopped
_STAGGER_STAGES = 12  # each leaves about two thirds of what the paths have in common


@immutable
class Walk:
    """One path from each start, of `segments` times `length` steps."""

    stream: tuple[int, ...]
    starts: Ints  # each may be followed by the record of its clocks
    length: int
    segments: int
    restart: Ints | None = None  # where a path goes on after a target
    staggered: bool = False  # each path first takes a number of steps of its own, about `length` on average
    readings: int = 0  # how many times each path is read, at random steps of its own
    # If given, a segment goes on after `length` steps until a mark of `walker.Marks`, and is read there.
    mark: int | None = None
    most_sweeps: int = 0  # after which a path that has not got to its last mark is given up


@immutable
class Trajectory:
    """What the paths of a walk recorded. The first four arrays are by segment and path."""

    states: Ints  # at the segment's end
    worn: Flags  # an old clock was still set then
    rates: Floats  # the total rate of the state before that
    sums: Floats  # what the segment added to each of the path's sums
    visits: Ints  # rows of `sampler.VISIT`, with the path as the cell and the segment as the row
    times: Floats  # by visit
    ends: Ints  # the last states, each with the record of its clocks
    usage: Floats  # rows of `agenda.USAGE`, as reals
    readings: Floats  # by time and path: the variables, and then the time until each clocked rule fires
    steps: Ints  # by segment and path; 0 for a segment that did not get to its mark, whose state is the path's last
    lead: int = 0  # the steps of staggering, over all paths

    @property
    def finished(self) -> Flags:
        """Which paths have made all their segments."""
        return self.steps[-1] > 0

    def joined(self, count: int) -> "Trajectory":
        """The trajectory with each `count` segments in a row as one. All its readings are kept."""
        lasts, visits = slice(count - 1, None, count), self.visits.copy()
        visits[:, VISIT.row] //= count
        sums, steps = (each.reshape(-1, count, *each.shape[1:]).sum(axis=1) for each in (self.sums, self.steps))
        states, worn, rates = self.states[lasts], self.worn[lasts], self.rates[lasts]
        return replace(self, states=states, worn=worn, rates=rates, sums=sums, visits=visits, steps=steps)


class Watcher:
    """Takes a snapshot of the state before one step in `gap`, on average.

    Each step is chosen by a coin of its own, so no period of the chain can hide, and the paths stay independent.
    """

    def __init__(self, walk: Walk, gap: float, see: Callable[[Ints, Ints], None]) -> None:
        """`see(cells, states)` is called with each batch of snapshots. A cell is segment × paths + path."""
        self._walk, self._gap, self._see = walk, gap, see
        self._random = np.random.default_rng(walk.stream)
        paths, width = walk.starts.shape
        size = max(_SNAPSHOT_NUMBERS // width, 2 * paths)  # so that the steps reach beyond the next sweep
        steps = np.cumsum(self._random.geometric(1 / gap, size)) - 1
        self.snapshots = Snapshots(steps, np.zeros(1, np.int64), np.empty((size, width), np.int64))

    @property
    def last_sweep(self) -> int:
        """The sweep of the lanes up to which the steps have been chosen."""
        return int(self.snapshots.steps[-1]) // len(self._walk.starts)

    def hand_over(self) -> None:
        """Pass the snapshots so far to `see`, and choose as many further steps."""
        steps, (taken,), states = self.snapshots
        sweeps, paths = np.divmod(steps[:taken], len(self._walk.starts))
        self._see(sweeps // self._walk.length * len(self._walk.starts) + paths, states[:taken])
        steps[:] = np.append(steps[taken:], steps[-1] + np.cumsum(self._random.geometric(1 / self._gap, taken)))
        self.snapshots.taken[0] = 0


def run_walk(program: Program, walk: Walk, watcher: Watcher | None = None) -> Trajectory:
    """Run the paths of a walk on this thread, and charge their work. There is at most one for each lane."""
    starts, lead = _staggered(program, walk) if walk.staggered else (walk.starts, 0)
    walk = replace(walk, starts=starts)
    trajectory = replace(_run(program, walk, watcher) if walk.mark is None else _run_to_marks(program, walk), lead=lead)
    if program.has_clocks and (stalled := trajectory.ends[:, program.width + RECORD.stalled]).max() > _SUSPECT_STALL:
        # The walk may have ended before it could show that time has stopped.
        _run(program, Walk((*walk.stream, 0), trajectory.ends[[np.argmax(stalled)]], program.timetable.most_stalled, 1))
    return trajectory


def _staggered(program: Program, walk: Walk) -> tuple[Ints, int]:
    """Move each path on by a random number of steps. Return the new starts, and the steps taken in all.

    Periodic clocks keep paths in step, so they would otherwise all be cut off at one phase, and share one bias.
    """
    steps = 0
    starts, random = with_records(program, walk.starts), np.random.default_rng([*walk.stream, 1])
    for stage, length in enumerate(
        random.integers(1, 4 * walk.length // _STAGGER_STAGES + 4, _STAGGER_STAGES).tolist()
    ):
        if (chosen := random.random(len(starts)) < 0.5).any():
            starts[chosen] = _run(program, Walk((*walk.stream, 1, stage), starts[chosen], length, 1)).ends
            steps += length * int(chosen.sum())
    return starts, steps


def with_records(program: Program, states: Ints) -> Ints:
    """Return a copy in which each state is followed by the record of its clocks. Where it had none, they are fresh."""
    padded = np.zeros((len(states), program.path_width), np.int64)
    padded[:, : states.shape[1]] = states
    return padded


def _set_out(program: Program, walk: Walk) -> tuple[Workspace, Engine, Ints]:
    """Put the walk's paths into lanes. Also return the state in which they start again, with its key."""
    count = len(walk.starts)
    workspace = Workspace(program, count)
    engine = workspace.engine(walk.stream, fills=True)
    workspace.place(walk.starts[:, : program.width])
    if program.has_clocks:
        exchange_clocks(engine, count, with_records(program, walk.starts), program.path_width, TAKE_UP)
    workspace.lanes[lanes.CELL : lanes.CELL + count] = np.arange(count)
    restart = walk.starts[0, : program.width] if walk.restart is None else walk.restart
    return workspace, engine, np.append(restart, keys_of(restart[None]))


def _with_idle_sums(workspace: Workspace, engine: Engine, count: int) -> tuple[Engine, IdleSums]:
    """The engine without the program's idle sums in its tally, and those sums, with their levels at the start."""
    program = workspace.program
    if not program.idle_sums:
        no_words, no_reals = np.zeros(0, np.int64), np.zeros(0)
        no_tables = IdleTables._make([no_words] * len(IdleTables._fields))
        return engine, IdleSums(0, Code(0, no_words), no_tables, 0, no_reals, no_reals, no_reals)
    size = len(program.idle_sums.rows)
    memory = np.zeros((count, size, ACCOUNT.length)), np.zeros(count), np.empty(size)
    idle = IdleSums(follow_sums.address, program.code("levels"), program.idle_sums, size, *memory)
    if status := follow_sums(idle, workspace.scratch, workspace.lanes, count, START):
        raise workspace.fault(status)
    return engine._replace(rules=engine.rules._replace(tally=program.code("busy_tally"))), idle


def _run(program: Program, walk: Walk, watcher: Watcher | None = None) -> Trajectory:
    count, accumulators = len(walk.starts), Accumulators(program)
    workspace, engine, restart = _set_out(program, walk)
    engine, idle = _with_idle_sums(workspace, engine, count)
    width, columns = program.width, program.layout.sum_count
    trace = np.empty((walk.segments, count, width + 2 + columns), np.int64)
    swept = np.zeros(1, np.int64)
    sweeps = walk.length * walk.segments
    snapshots = watcher.snapshots if watcher else Snapshots(np.array([sweeps * count]), np.zeros(1, np.int64), trace)
    readings, places = _plan_readings(program, walk)
    while swept[0] < sweeps:
        stop_if_abandoned()
        until = min(sweeps, int(swept[0]) + sweeps_per_call(program), watcher.last_sweep if watcher else sweeps)
        ledger = accumulators.ledger()
        status = walk_lanes(engine, ledger, count, swept, until, walk.length, restart, trace, snapshots, readings, idle)
        if status not in (lanes.DONE, lanes.FULL):
            raise workspace.fault(status)
        if watcher and swept[0] in (watcher.last_sweep, sweeps):
            watcher.hand_over()
    charge(count * walk.length * walk.segments * program.walk_work)
    report, ends = accumulators.report(engine.clocks), with_records(program, workspace.states[:count])
    if program.has_clocks:
        exchange_clocks(engine, count, ends, program.path_width, PUT_AWAY)
    read = np.column_stack([readings.snapshots.states, readings.waits])[places]
    steps = np.full((walk.segments, count), walk.length)
    return Trajectory(*_by_segment(trace, width), report.visits, report.times, ends, report.usage, read, steps)


def _run_to_marks(program: Program, walk: Walk) -> Trajectory:
    assert walk.mark is not None
    count, width, accumulators = len(walk.starts), program.width, Accumulators(program)
    workspace, engine, restart = _set_out(program, walk)
    trace = np.zeros((walk.segments, count, width + 2 + program.layout.sum_count), np.int64)
    marks = Marks(
        value=walk.mark,
        segments=walk.segments,
        left=np.array([count]),
        counts=walk.starts[:, width - 1].copy(),
        began=np.zeros(count, np.int64),
        steps=np.zeros((walk.segments, count), np.int64),
        waits=np.zeros((walk.segments, count, program.timetable.size)),
        records=np.zeros((count, program.path_width - width), np.int64),
    )
    swept = np.zeros(1, np.int64)
    while marks.left[0] and swept[0] < walk.most_sweeps:
        stop_if_abandoned()
        until, ledger = min(walk.most_sweeps, int(swept[0]) + sweeps_per_call(program)), accumulators.ledger()
        status = walk_lanes_to_marks(engine, ledger, count, swept, until, walk.length, restart, trace, marks)
        if status not in (lanes.DONE, lanes.FULL):
            raise workspace.fault(status)
    charge(count * int(swept[0]) * program.step_work)
    states, worn, rates, sums = _by_segment(trace, width)
    states = np.where(marks.steps[:, :, None] > 0, states, workspace.states[:count])
    report, ends = accumulators.report(engine.clocks), np.column_stack([states[-1], marks.records])
    kept = report.visits[:, VISIT.row] < walk.segments
    read = np.concatenate([states.astype(float), marks.waits], axis=2)
    visits, times = report.visits[kept], report.times[kept]
    return Trajectory(states, worn, rates, sums, visits, times, ends, report.usage, read, marks.steps)


def _by_segment(trace: Ints, width: int) -> tuple[Ints, Flags, Floats, Floats]:
    """Split a kernel's trace into the first four arrays of a `Trajectory`."""
    reals = trace[:, :, width + 1 :].view(np.float64)
    return trace[:, :, :width], trace[:, :, width] != 0, reals[:, :, 0], reals[:, :, 1:]


def _plan_readings(program: Program, walk: Walk) -> tuple[Readings, Ints]:
    """Choose the steps at which the paths are read. Also return the number of each reading, by time and path.

    At even spacings, a short cycle of the chain could look like a slow drift.
    """
    count, sweeps = len(walk.starts), walk.length * walk.segments
    chosen = np.zeros((0, count), np.int64)
    if walk.readings:
        chosen = np.sort(np.random.default_rng([*walk.stream, 2]).integers(sweeps, size=(walk.readings, count)), axis=0)
    steps = chosen * count + np.arange(count)
    in_order = np.append(np.sort(steps, axis=None), sweeps * count)
    snapshots = Snapshots(in_order, np.zeros(1, np.int64), np.empty((steps.size, program.width), np.int64))
    return Readings(snapshots, np.empty((steps.size, program.timetable.size))), np.searchsorted(in_order, steps)


def sample_times_and_states(
    program: Program, start: Ints, steps: int, continuous: bool, stream: tuple[int, ...]
) -> tuple[Floats, Ints]:
    """Simulate one path, and return the times and states of its jumps. A ctmc ends where no rule is enabled."""
    trajectory = run_walk(program, Walk(stream, start, 1, steps))
    states, rates = np.concatenate([start, trajectory.states[:, 0]]), trajectory.rates[:, 0]
    if not continuous:
        return np.arange(steps + 1.0), states
    rates = rates[rates > 0]
    holds = trajectory.sums[: len(rates), 0, TIME_COLUMN]
    if not program.has_clocks:  # then the sums hold only the mean holding times
        holds = np.random.default_rng(stream).standard_exponential(len(rates)) / rates
    return np.concatenate([[0.0], np.cumsum(holds)]), states[: len(rates) + 1]
