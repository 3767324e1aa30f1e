"""One task of cloning: some trunks in, and out the sums of each of their segments, with all the clones born in it."""

from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.methods.restart.basins import Basin, places_of
from cosimla_dsl.methods.restart.kernel import MOST_CLIMB, PATH, PROGRESS, SLACK, TALLY, Course, Nursery, run_families
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation.accumulators import sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.space import longer
from cosimla_dsl.simulation.workspace import Workspace, lanes_for

_FIRST_STACK = 4 * LANES * (MOST_CLIMB + 1)  # paths
_LONGEST_STACK = 1 << 23  # numbers: 64 MiB. Clones that need more are multiplying without bound
_FOR_CLOCKS = 8  # times as many, since most of the room for clocks is never touched


@dataclass(frozen=True)
class Growth:
    """A task. `cloning.Course` explains its settings, but `step_limit` and `allowance` are in steps."""

    stream: tuple[int, ...]
    basin: Basin
    trunks: Ints  # their records
    interval: int
    length: int
    first: int
    stop: int
    step_limit: int
    allowance: float  # the most steps of the whole task


@dataclass(frozen=True)
class Harvest:
    cells: Floats  # by segment, trunk and column
    trunks: Ints
    steps: int
    clones: int


def new_trunks(program: Program, states: Ints, warm_up: int) -> Ints:
    """The record of a trunk in each state. Its first `warm_up` intervals do not count."""
    paths = np.zeros((len(states), PATH.length), np.int64)
    paths[:, PATH.clock] = -warm_up
    paths[:, PATH.segment] = -(warm_up > 0)
    return np.column_stack([paths, places_of(program, states)])


def states_of(trunks: Ints) -> Ints:
    """Each with the record of its clocks."""
    return trunks[:, PATH.length + 1 :]


def run_growth(program: Program, task: Growth) -> Harvest:
    basin, trunks, width = task.basin, task.trunks.copy(), lanes_for(program)
    trunks[:, PATH.trunk] = np.arange(len(trunks))
    workspace, gauge = Workspace(program, width), basin.gauge(program, [ladder.formula for ladder in basin.ladders])
    engine, course = workspace.engine(task.stream), _course(program, task)
    columns = TALLY.length + gauge.events + program.layout.sum_count
    cells = np.zeros((1 + task.stop - task.first, len(trunks), columns))
    due, progress = trunks[trunks[:, PATH.segment] < task.stop], np.zeros(PROGRESS.length, np.int64)
    progress[PROGRESS.stacked] = len(due)
    paths, stack = np.zeros((width, PATH.length), np.int64), longer(due, _FIRST_STACK)
    looks = max(sweeps_per_call(program) // task.interval, 1)
    while status := run_families(
        engine, Nursery(progress, width, paths, stack, len(stack), trunks, cells), course, gauge, looks
    ):
        if status == lanes.FULL and stack.size < _LONGEST_STACK * (_FOR_CLOCKS if program.has_clocks else 1):
            stack = longer(stack, 2 * len(stack))
        elif status != lanes.PAUSED or progress[PROGRESS.steps] > task.allowance:
            raise workspace.fault(status)
        stop_if_abandoned()
    return Harvest(cells[1:], trunks, int(progress[PROGRESS.steps]), int(progress[PROGRESS.clones]))


def _course(program: Program, task: Growth) -> Course:
    basin = task.basin
    rungs = max((len(ladder.thresholds) for ladder in basin.ladders), default=0)
    thresholds = np.full((rungs + 2 + SLACK, len(basin.ladders)), np.nan)  # no level attains NaN
    for column, ladder in zip(thresholds.T, basin.ladders, strict=True):
        column[1 : 1 + len(ladder.thresholds)] = ladder.thresholds
    return Course(
        thresholds=thresholds,
        interval=task.interval,
        starts=places_of(program, basin.starts),
        choices=len(basin.starts),
        lifespan=-(-basin.lifespan // task.interval),
        step_limit=task.step_limit // task.interval,
        trunks=len(task.trunks),
        length=task.length,
        first=task.first,
        stop=task.stop,
    )
