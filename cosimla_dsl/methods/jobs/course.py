"""A time course of a model whose clocks follow single jobs. Each path gives a row with every variable at every time."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.inference.moments import PowerSums
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.jobs.deadline import WholePaths

_PILOT_PATHS = 4
_TASK_STEPS = 1 << 20  # a tenth of a second, or a little more
_TASK_NUMBERS = 1 << 20  # paths times columns, which take 8 MiB
_TASKS_IN_HAND = 16  # whose rows are all held at once
_SUMMING_WORK = 15.0  # to read one value, and add it to the power sums


class JobCoursePaths(WholePaths):
    """Paths for a time course. Its measures are the means of each variable in turn, at each of the times."""

    def __init__(self, context: Context, measures: Sequence[Measure], times: Sequence[float]) -> None:
        super().__init__(context, measures)
        self._by_time = np.reshape([self._columns[each.observables[0]] for each in measures], (-1, len(times))).T
        self.extend(np.array([_PILOT_PATHS]), context.streams.named("timed pilot"))

    @property
    def path_work(self) -> float:
        """The work of one path, with its readings."""
        return float(self.costs[0] * self.step_work + _SUMMING_WORK * self.column_count)

    def sample(self, first: int, count: int) -> Iterator[PowerSums]:
        """Simulate `count` more paths after the `first` so many, and yield the sums of each task."""
        context, start = self.context, self.context.initial[0]
        size = math.ceil(min(_TASK_STEPS / self.costs[0], _TASK_NUMBERS / self.column_count, count / 2))
        legs = {done: min(size, count - done) for done in range(0, count, size)}
        trips = [
            replace(self._trip(start, context.streams.named("course", first + done)), legs=paths, rows=paths)
            for done, paths in legs.items()
        ]
        for k in range(0, len(trips), _TASKS_IN_HAND):
            for outcome in self._run(trips[k : k + _TASKS_IN_HAND]):
                sums = PowerSums.empty(len(outcome.sums), *self._by_time.shape)
                for row, columns in enumerate(self._by_time):
                    sums.fill(row, outcome.sums[:, columns])
                context.meter.paths += sums.paths
                yield sums
