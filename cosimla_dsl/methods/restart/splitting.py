"""The main paths of one basin, and the task that runs some of them with all their clones."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.methods.restart import kernel
from cosimla_dsl.methods.restart.basins import WARM_UP_RELAXATIONS, Basin, places_of
from cosimla_dsl.methods.restart.kernel import PATH, PROGRESS, TALLY, SplittingPlan
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.accumulators import sweeps_per_call
from cosimla_dsl.simulation.growing import longer
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.workspace import Workspace, lanes_for

_LONGEST_INTERVAL = 64  # steps between observations where nothing splits; observing then costs next to nothing
_FIRST_STACK = 4 * lanes.LANES * (kernel.MOST_SPLITS + 1)  # paths: twice the room that the kernel keeps free
_LONGEST_STACK = 1 << 23  # numbers: 64 MiB. Clones that need more are multiplying without bound
_CLOCK_STACK_FACTOR = 8  # the stack may be this many times as long, since most room for clocks is never touched


class BasinSample:
    """The main paths of one basin. `share` is the basin's part of the sample's steps."""

    def __init__(self, program: Program, basin: Basin, share: float) -> None:
        self._program, self.basin, self.share = program, basin, share
        self.interval = min((s.interval for s in basin.sequences), default=min(basin.relaxation, _LONGEST_INTERVAL))
        # The steps of a main path and all its clones, for each step of its own.
        self.multiplicity = 1 + sum(sequence.clone_steps for sequence in basin.sequences)
        self.length, self.steps = 1, 0  # a segment's intervals; the sample's steps after the warm-up
        self.main_paths = self._records(basin.starts, 0)

    @property
    def segment_steps(self) -> int:
        return self.length * self.interval

    @property
    def states(self) -> Ints:
        """The state of each main path, with the record of its clocks."""
        return self.main_paths[:, PATH.length + 1 :]

    def restart(self, count: int, steps: float, segments: int, delays: Floats) -> None:
        """Begin `count` main paths, each to take `steps` in a segment with its clones. The last ones ran `segments`.

        `delays` are further steps of warm-up, by path.
        """
        basin = self.basin
        if self.steps:
            self.multiplicity = self.steps / (len(self.main_paths) * self.segment_steps * segments)
        self.length = max(round(max(steps / self.multiplicity, basin.relaxation) / self.interval), 1)
        warm_up = 0 if basin.lifespan else -(-WARM_UP_RELAXATIONS * basin.relaxation // self.interval) + self.length
        warm_ups = warm_up + (delays // self.interval).astype(np.int64) * (warm_up > 0)
        self.main_paths = self._records(self.states[np.arange(count) % len(self.main_paths)], warm_ups)
        self.steps, self.warm_up_steps = 0, int(warm_ups.sum()) * self.interval

    def plan(self, paths: int, first: int, stop: int, step_limit: int) -> SplittingPlan:
        """Return the kernel's settings for `paths` main paths, to run the segments from `first` up to `stop`."""
        basin, interval = self.basin, self.interval
        thresholds = np.full((basin.most_thresholds + 2 + kernel.HYSTERESIS, len(basin.sequences)), np.nan)
        for column, sequence in zip(thresholds.T, basin.sequences, strict=True):
            column[1 : 1 + len(sequence.thresholds)] = sequence.thresholds  # the rest stays NaN, which no level attains
        starts = places_of(self._program, basin.starts)
        ages = -(-basin.lifespan // interval), step_limit // interval  # the lifespan and the step limit, in intervals
        return SplittingPlan(thresholds, interval, starts, len(starts), *ages, paths, self.length, first, stop)

    def _records(self, states: Ints, warm_up: Ints | int) -> Ints:
        """Return the record of a main path in each state. Its first `warm_up` intervals do not count."""
        paths = np.zeros((len(states), PATH.length), np.int64)
        paths[:, PATH.clock] = -warm_up
        paths[:, PATH.segment] = np.where(warm_up, -1, 0)
        return np.column_stack([paths, places_of(self._program, states)])


class SplittingTask(NamedTuple):
    """The task of running some main paths of one basin, with their clones."""

    stream: tuple[int, ...]
    basin: Basin
    main_paths: Ints  # their records
    plan: SplittingPlan
    allowance: float  # the most steps of the whole task


class SplittingResult(NamedTuple):
    """The tallies of each segment of a task's main paths, with all the clones born in it."""

    cells: Floats  # by segment, main path and column
    main_paths: Ints  # their records at the end
    steps: int
    clones: int


def run_main_paths(program: Program, task: SplittingTask) -> SplittingResult:
    """Call the kernel until the task is done, with a longer stack whenever that is full."""
    plan, records, width = task.plan, task.main_paths.copy(), lanes_for(program)
    records[:, PATH.main_path] = np.arange(len(records))
    workspace = Workspace(program, width)
    engine = workspace.engine(task.stream)
    observables = task.basin.observables(program, [sequence.formula for sequence in task.basin.sequences])
    columns = TALLY.length + observables.events + program.layout.sum_count
    cells = np.zeros((1 + plan.stop - plan.first, len(records), columns))
    due, progress = records[records[:, PATH.segment] < plan.stop], np.zeros(PROGRESS.length, np.int64)
    progress[PROGRESS.stacked] = len(due)
    paths, stack = np.zeros((width, PATH.length), np.int64), longer(due, _FIRST_STACK)
    intervals_per_call = max(sweeps_per_call(program) // plan.interval, 1)
    while True:
        store = kernel.PathStore(progress, width, paths, stack, len(stack), records, cells)
        status = kernel.run_splitting(engine, store, plan, observables, intervals_per_call)
        if status == lanes.DONE:
            return SplittingResult(cells[1:], records, int(progress[PROGRESS.steps]), int(progress[PROGRESS.clones]))
        if status == lanes.FULL and stack.size < _LONGEST_STACK * (_CLOCK_STACK_FACTOR if program.has_clocks else 1):
            stack = longer(stack, 2 * len(stack))
        elif status != lanes.PAUSED or progress[PROGRESS.steps] > task.allowance:
            raise workspace.fault(status)
        stop_if_abandoned()
