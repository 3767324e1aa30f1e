"""Independent paths that are read at many times, for the mean and the variance of many variables at once.

Every number is an element of an array here, and no query. So the work beside the paths is a few passes over the arrays.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.inference.moments import PowerSums
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.paths import BatchSetup, IndependentPaths, even_share
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.simulation.workspace import KernelFault

_BATCH_WORK = SECOND / 4  # short enough to share the work evenly among the cores, and to stop on time
_BATCH_NUMBERS = 1 << 16  # paths times variables, so that a batch's values stay in the cache
_SUMMING_WORK = 8.0  # to add one value to the power sums


class CourseSetup(NamedTuple):
    """What all the batches of a course share."""

    paths: BatchSetup
    times: Sequence[float]
    columns: Ints  # of each variable's level


class CourseBatch(NamedTuple):
    """One task of the pool."""

    stream: tuple[int, ...]
    paths: int
    seconds: float  # the most time that it may take, under --seconds


def run_batch(setup: CourseSetup, batch: CourseBatch) -> tuple[PowerSums, int]:
    """Simulate some paths, and return their sums and their steps."""
    bundle, clock = setup.paths.started(batch.stream, batch.paths), WallClock(batch.seconds)
    sums = PowerSums.empty(batch.paths, len(setup.times), len(setup.columns))
    for row, time in enumerate(setup.times):
        bundle.run_to(time, setup.paths.step_limit, clock)
        with np.errstate(all="ignore"):  # an overflow shows in the results, which are checked
            sums.fill(row, bundle.paths.levels[:, setup.columns])
    return sums, bundle.steps + batch.paths


class CoursePaths(IndependentPaths):
    """Paths for a time course. Its measures are the means at the last time, which the pilot runs go up to."""

    def __init__(self, context: Context, measures: Sequence[Measure], times: Sequence[float]) -> None:
        super().__init__(context, measures)
        columns = [context.compiled.columns[measure.observables[0].level] for measure in measures]
        self._course = CourseSetup(self.setup, times, np.array(columns))

    @property
    def path_work(self) -> float:
        """The work of one path, with its readings."""
        reading = self._handover_work + _SUMMING_WORK * len(self._course.columns)
        return float(self.costs[0] * self._timed_step_work + reading * len(self._course.times))

    def sample(self, first: int, count: int) -> Iterator[PowerSums]:
        """Simulate `count` more paths after the `first` so many, and yield the sums of each batch."""
        context = self.context
        largest = max(min(_BATCH_WORK / self.path_work, _BATCH_NUMBERS / len(self._course.columns)), LANES)
        size = even_share(count, largest)
        seconds = context.budget.clock.left_with_patience if first else math.inf
        batches = [
            CourseBatch(context.streams.named("course", first + done), min(size, count - done), seconds)
            for done in range(0, count, size)
        ]
        with context.compiled.explaining():
            try:
                for sums, steps in context.pool.map(run_batch, self._course, batches):
                    context.meter.steps += steps
                    context.meter.paths += sums.paths
                    yield sums
            except KernelFault as fault:
                raise self._explained(fault) from None
