"""One task of simulation: some paths in, mergeable sums out. A task's digits depend on the task alone."""

import math
from itertools import pairwise

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.order import distinct
from cosimla_dsl.runtime import lanes, sampler
from cosimla_dsl.runtime.hash_table import HashTable, keys_of
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.runtime.sampler import JOB, PROGRESS, Jobs, Stops
from cosimla_dsl.simulation.accumulators import Accumulators, Report, sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.simulation.workspace import Workspace, lanes_for

# The sieve is a Bloom filter with one hash, which spares most steps outside the regeneration set a look-up.
_SIEVE_PER_STATE = 64  # bits for each state of the set: more let fewer other states through, and take more cache
_SIEVE_BITS = 14, 26  # the least and most bits of a key that the sieve tells apart: 2 KiB to 8 MiB
# A round is cut into about `_TASKS` tasks, of between these numbers of steps: enough to repay setting one up,
# and few enough to share out evenly.
_TASKS, _TASK_STEPS = 8, (2**19, 2**25)
_PATHS_PER_TASK = 4 * LANES  # with fewer paths in a task, its lanes would mostly be idle
_LAST_TASKS = 0.5, 0.25, 0.125, 0.125  # the last task is cut into these shares, so that no thread runs on long alone


@immutable(eq=False)
class PathSetup:
    """What all tasks of a run share."""

    program: Program
    stops: Stops | None


def stops_at(table: HashTable, rows: Ints, passes: Flags, conditioned: bool = False) -> Stops:
    """Make paths end at the states of the table, in `rows`; not where the row is -1. `Stops` explains the rest."""
    keys = keys_of(table.vectors[: len(rows)][rows >= 0]).view(np.uint64)
    bits = int(np.clip((len(keys) * _SIEVE_PER_STATE).bit_length(), *_SIEVE_BITS))
    places = (keys >> np.uint64(64 - bits)).astype(np.int64)
    sieve = np.zeros(1 << (bits - 6), np.int64)
    np.bitwise_or.at(sieve, places >> 6, 1 << (places & 63))
    no_splits = 0, HashTable(1, 1).slots, HashTable(2, 1).slots, np.zeros(0)
    ends = table.slots, rows.astype(np.int32), len(rows), passes
    return Stops(conditioned, sieve, 64 - bits, *ends, *no_splits)


@immutable
class Task:
    """Jobs to run with one random stream. `sampler.Jobs` explains the settings."""

    stream: tuple[int, ...]
    # By job: its cell, its row, its number of paths and their start state.
    cells: Ints
    rows: Ints
    counts: Ints
    starts: Ints

    tilted: int = lanes.PLAIN
    step_limit: int = 0  # the most steps that a cycle may take
    allowance: float = math.inf  # the most steps of the whole task
    seconds: float = math.inf  # the most time of the whole task, under --seconds
    deadline: float = 0.0
    rotation: int = 1  # the number of cells that a long path deals its cycles to

    @classmethod
    def one_each(cls, stream: tuple[int, ...], starts: Ints, step_limit: int) -> "Task":
        """A trial task with one path from each start, each in a cell of its own."""
        cells = np.arange(len(starts))
        return cls(stream, cells, np.zeros_like(cells), np.ones_like(cells), starts, step_limit=step_limit)


def run_task(setup: PathSetup, task: Task) -> Report:
    """Simulate a task's paths. Raise `KernelFault` if a step has a fault, or a limit on the steps is passed."""
    program = setup.program
    assert setup.stops
    general = bool(task.tilted) and not program.tilts_in_step
    width = lanes_for(program, general)
    workspace, accumulators = Workspace(program, width), Accumulators(program)
    engine, starts = workspace.engine(task.stream, general, fills=True), np.ascontiguousarray(task.starts)
    jobs = np.empty((len(starts), JOB.length), np.int64)
    jobs[:, JOB.cell], jobs[:, JOB.row] = task.cells, task.rows
    jobs[:, JOB.paths], jobs[:, JOB.key] = task.counts, keys_of(starts)
    work = Jobs(
        progress=np.zeros(PROGRESS.length, np.int64),
        jobs=jobs,
        starts=starts,
        size=len(starts),
        width=width,
        tilted=task.tilted,
        deadline=task.deadline,
        cells=task.rotation,
        step_limit=task.step_limit,
    )
    steps, sweeps, clock = 0, sweeps_per_call(program), WallClock(task.seconds)
    while status := sampler.run_paths(engine, setup.stops, work, accumulators.ledger(), sweeps):
        steps += int(work.progress[PROGRESS.lanes]) * sweeps if status == lanes.PAUSED else 0
        if status not in (lanes.PAUSED, lanes.FULL) or steps > task.allowance:
            raise workspace.fault(status)
        stop_if_abandoned()
        if clock.left < 0:
            raise OutOfTime
    return accumulators.report(engine.clocks)


def split_jobs(counts: Ints, costs: Floats) -> list[tuple[slice, Ints]]:
    """Cut jobs into tasks of about equal work: for each, its jobs and how many paths of each.

    Tasks must be long, since the last paths of each run with most lanes idle, and yet many enough to share out.
    """
    paths = np.concatenate([[0], np.cumsum(counts)])
    work = np.concatenate([[0], np.cumsum(counts * costs)])
    if not paths[-1]:
        return []
    least_size = min(work[-1] / 2, _PATHS_PER_TASK * work[-1] / paths[-1])
    size = max(np.clip(work[-1] / _TASKS, *_TASK_STEPS), least_size)
    count = int(np.ceil(work[-1] / size - 1e-9))
    sizes = np.append(np.ones(count - 1), _LAST_TASKS if count > len(_LAST_TASKS) else 1.0)
    marks = np.append(0, np.cumsum(sizes)) * work[-1] / count
    cuts = distinct(np.rint(np.interp(marks, work, paths)).astype(np.int64))
    tasks = []
    for low, high in pairwise(cuts):
        first, stop = np.searchsorted(paths, low, "right") - 1, np.searchsorted(paths, high, "left")
        tasks.append((slice(first, stop), np.diff(np.clip(paths[first : stop + 1], low, high))))
    return tasks
