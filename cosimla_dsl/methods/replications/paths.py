"""One task's paths, and what is kept of them."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import KILLED_COLUMN, TIME_COLUMN
from cosimla_dsl.methods.replications import kernel
from cosimla_dsl.methods.replications.kernel import PROGRESS, WINDOWS, Memory, Paths, Schedule
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.simulation.accumulators import sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.usage import usage_of
from cosimla_dsl.simulation.workspace import Workspace, lanes_for
from cosimla_dsl.work import charge

CELLS = 256  # the paths are dealt to this many cells in turn: enough to show a skew and a tail
HEAD = WINDOWS // 2  # the windows of a path's head
# The law at the ends of these windows is compared with that at the path's end: early in the head, and from its end
# on. One time of each would not do, since a mean that swings passes through its limit. A change that is too small to
# see at the middle of the head can still move the tail's mean by a standard error, so the first time is earlier.
EARLY, LATE = [0, 1], [HEAD - 1, HEAD]
_RESOLUTION = 1e-9  # of a rate of reward; a smaller change may be rounding, which need not be as often up as down


class Setup(NamedTuple):
    """What all tasks share. It is plain data, so that it can be sent to a worker."""

    program: Program
    start: Ints  # one state
    schedule: Schedule
    derivatives: Ints  # rows of `kernel.DERIVATIVE`
    scores_jumps: bool  # those derivatives have a target or a discount
    rewards: Ints  # the columns whose rates have to settle
    has_target: bool
    step_limit: float  # of one path


class Task(NamedTuple):
    stream: tuple[int, ...]
    first: int  # the number of its first path
    size: int
    kept: int  # the paths whose states are wanted


class Outcome(NamedTuple):
    """Whole paths."""

    sums: Floats  # by path, window and column
    states: Ints  # by path, window and variable
    steps: int
    usage: Floats  # how often each clock was set, fired and thrown away


class Report(NamedTuple):
    """What a task's paths add to the sample."""

    sums: Floats  # by cell, window and column
    changes: Floats  # their sum and the sum of their squares; by window of EARLY + LATE, and by quantity
    states: Ints  # of the kept paths
    survivors: Ints  # the last states of the paths that have not met their target
    steps: int
    usage: Floats


class PathTooLong(Exception):
    """A path has taken more steps than it may."""


def run_from(setup: Setup, starts: Ints, stream: tuple[int, ...]) -> Outcome:
    """Run a path from each of these states on this thread, and charge the work."""
    program, count, width = setup.program, len(starts), lanes_for(setup.program)
    workspace, columns, scores = Workspace(program, width), program.layout.sum_count, len(setup.derivatives)
    engine = workspace.engine(stream)
    sums, states = np.zeros((count, WINDOWS, columns)), np.zeros((count, WINDOWS, program.width), np.int64)
    paths = Paths(count, starts, keys_of(starts), sums, states)
    rows, progress = kernel.RUNNING // lanes.STRIDE + columns + scores, np.zeros(PROGRESS.length, np.int64)
    present = np.zeros(program.width * lanes.LANES, np.int64)
    reals, by_jumps = np.zeros(rows * lanes.STRIDE), int(setup.scores_jumps)
    memory = Memory(progress, width, reals, rows, present, setup.derivatives, scores, by_jumps)
    sweeps, status = int(min(sweeps_per_call(program), setup.step_limit)), lanes.PAUSED
    while status == lanes.PAUSED:
        stop_if_abandoned()
        before, began = int(progress[PROGRESS.steps]), workspace.lanes[lanes.PATH_START :][: progress[PROGRESS.lanes]]
        if np.any(progress[PROGRESS.sweeps] - began > setup.step_limit):
            raise PathTooLong
        status = kernel.run_windows(engine, setup.schedule, paths, memory, sweeps)
        charge((int(progress[PROGRESS.steps]) - before) * program.step_work)
    if status != lanes.DONE:
        raise workspace.fault(status)
    return Outcome(sums, states, int(progress[PROGRESS.steps]), usage_of(engine.clocks))


def run_task(setup: Setup, task: Task) -> Report:
    """Run a task's paths from the start, and sum them up."""
    sums, states, steps, usage = run_from(setup, np.tile(setup.start, (task.size, 1)), task.stream)
    padded = np.pad(sums, [(task.first % CELLS, -(task.first + task.size) % CELLS), (0, 0), (0, 0)])
    by_cell = padded.reshape(-1, CELLS, *sums.shape[1:]).sum(axis=0)
    survivors = states[setup.has_target & ~sums[:, :, KILLED_COLUMN].any(axis=1), -1]
    return Report(by_cell, _changes(setup, sums, states), states[: task.kept].copy(), survivors, steps, usage)


def _changes(setup: Setup, sums: Floats, states: Ints) -> Floats:
    """Sum up how some quantities change on each path, from the ends of a few windows to the path's end.

    The quantities are each variable's distance from the start, the square of that, and the rate of each reward.
    """

    def quantities(window: int) -> Floats:
        distances, following = (states[:, window] - setup.start).astype(float), sums[:, min(window + 1, WINDOWS - 1)]
        times = following[:, [TIME_COLUMN]]
        return np.hstack([distances, distances**2, following[:, setup.rewards] / np.where(times > 0, times, np.inf)])

    last, found = quantities(WINDOWS - 1), []
    resolution = _RESOLUTION * np.abs(last)
    with np.errstate(over="ignore"):
        for window in EARLY + LATE:
            change = last - quantities(window)
            change *= np.abs(change) > resolution
            found.append([np.einsum("pq->q", change), np.einsum("pq,pq->q", change, change)])
    return np.array(found).swapaxes(0, 1)
