"""`--low-bias`: four ways to take the bias of order 1/t out of an estimate from cycles (Glynn 2006, §5).

`complete` only changes the sampling: paths run for a fixed time and then finish their cycle.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import TIME, Sum
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.bias import Bias
from cosimla_dsl.methods.base import Reweighted
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.paths import Task
from cosimla_dsl.methods.reduced_chain.sample import Sample
from cosimla_dsl.runtime import sampler

NEEDS_CYCLES = "--low-bias needs cycles: --estimator regen or splitting, or semi-regen with --allocation path"
TIMED = ("plug-in", "complete")  # the corrections whose paths run for a fixed time
_TIMED_PATH_STEPS = 1 << 18  # long beside a cycle, and short enough for the paths to be shared among threads
_MOST_GROUPS = 64  # each group of cycles costs a solve or two. With fewer cycles, each is a group
_WEIGHT_STEP = 0.01  # the change in a group's weight from which a second derivative is taken


class CycleMethod(ReducedChainMethod):
    """A method whose paths are regenerative cycles, so that `--low-bias` applies."""

    serves = ReducedChainMethod.serves | Need.CYCLES | Need.ONE_PATH

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        # The number of cycles is part of a correction, so such a sample is planned first and then made in one go.
        self.needs_pilot = bool(context.options.low_bias)
        self.divisible = not self.needs_pilot
        self._timed: TimedSample | None = None

    def restart(self, planned: Ints) -> None:
        if self.context.options.low_bias not in TIMED:
            return super().restart(planned)
        cycle_time = self._timed.cycle_time if self._timed else 0.0
        self._timed = TimedSample(self.design, self.context.program, self._tilts, planned, self.costs, self.least)
        self.sample, self._timed.cycle_time = self._timed, cycle_time

    def biases(self, values: Floats, reweighted: Reweighted) -> Floats | None:
        """Estimate the bias by the jackknife over groups of cycles, or by half the second derivatives along them.

        The second is `taylor`. For a mean α it is −Σ (Y − ατ) τ / (Σ τ)², where a group has the reward Y and the time
        τ.
        """
        if self.context.options.low_bias not in ("jackknife", "taylor"):
            return None
        groups = min(_MOST_GROUPS, int(self.counts[0]), int(np.sum(self.sample.cell_strata == 0)))

        def with_weight(group: int, weight: float) -> Floats:
            """The values when one group of cycles counts this many times."""
            return reweighted(groups, lambda numbers: np.where(numbers == group, weight, 1))

        if self.context.options.low_bias == "jackknife":
            return (groups - 1) * (np.mean([with_weight(group, 0.0) for group in range(groups)], axis=0) - values)
        step = _WEIGHT_STEP
        bends = [with_weight(group, 1 + step) + with_weight(group, 1 - step) - 2 * values for group in range(groups)]
        return np.asarray(np.sum(bends, axis=0) / (2 * step**2))


class TimedSample(Sample):
    """A sample whose first stratum runs paths for a fixed time, once the mean time of a cycle is known.

    That time is what the cycles that are asked for would take on average.
    """

    cycle_time = 0.0
    long_paths = 0

    def finish(self, counts: Ints) -> None:
        super().finish(counts)
        # A timed path holds as many cycles as fit, not as many as were asked for.
        cycles = self.sums[self.entries[:, 1] == self.rows[0], sampler.PATHS].sum()
        self.cycle_time = self.by_stratum(sampler.SUMS + TIME_COLUMN)[0] / (cycles or 1.0)

    def _tasks(self, due: Ints, costs: Floats, stream: tuple[int, ...]) -> list[Task]:
        timed = self.cell_strata == 0
        if not (self.cycle_time and (cycles := int(due[timed].sum()))):
            return super()._tasks(due, costs, stream)
        paths = max(int(cycles * costs[0] / _TIMED_PATH_STEPS), 1)
        self.long_paths += paths
        paths_due = self._starts_by_cell(np.full(len(self.rows), paths)) * timed
        long = super()._tasks(paths_due, costs * cycles / paths, (*stream, 0))
        timing = partial(replace, deadline=cycles * self.cycle_time / paths, rotation=int(timed.sum()))
        return [*super()._tasks(due * ~timed, costs, stream), *map(timing, long)]


class PlugInMean(Bias):
    """`--low-bias plug-in`: the average up to the deadline, less the estimated bias constant divided by the time."""

    needs = Need.AVERAGES | Need.CYCLES

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model, at_jump=True)

    def solve(self, chain: Any) -> Value:
        mean, sample = chain.outcome(self.class_means(chain)), chain.rows.sample
        if not (isinstance(sample, TimedSample) and sample.long_paths) or chain.class_count > 1:
            return mean
        cells, _, ends = sample.entries.T
        signs = np.where(ends == sampler.OVERTIME, -1.0, 1.0) * (sample.cell_strata[cells] == 0)

        def until_deadline(what: Sum) -> float:
            amounts = sample.sums[:, sampler.SUMS + chain.rows.columns[what]]
            return float(np.sum(signs * chain.rows.cell_weights[cells] * amounts))

        bias = self.from_row(chain, int(sample.rows[0])).data
        return mean + ((until_deadline(self.reward) - sample.long_paths * bias) / until_deadline(TIME) - mean.data)
