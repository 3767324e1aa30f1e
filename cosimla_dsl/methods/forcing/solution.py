"""The `Solution` of trials with no deadline.

A mean is the ratio of two sums over the windows, after the lead-in. A sum up to a target is

    (its sum over the whole trial) + P(the main path outlasts the trial) × (its sum in the windows) / (their endings).

The ratio is what a path that has settled adds until it ends. It needs no state in which the model starts afresh.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen import sums as of_paths
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.forcing.problem import HIT, MISS, TIME, Problem
from cosimla_dsl.methods.forcing.records import SUM

CELLS = 32  # each has as many trials. They are enough to show a skew, and few enough for a first sample to be short
BOTH_WINDOWS = slice(1, None)


class SettledTrials(Batches):
    """Batch means over the jackknife's pseudo-values. To `total` and `reach` it is a reduced chain of one row."""

    start = 0
    classes = np.array([-1])

    def __init__(
        self,
        problem: Problem,
        measures: Sequence[Measure],
        sums: Floats,
        survivors: Floats,
        trials: int,
        steps: int,
        cell_weights: Floats | None = None,
        windows: slice = BOTH_WINDOWS,
    ) -> None:
        """`sums` has a SUM by cell, stretch and reward, and `survivors` is by cell."""
        self.reached = np.array([bool(sums[:, :, MISS, SUM.end].any())])
        # The amounts are the integral of each reward, with its centre put back, and then its value where paths end.
        integrals = sums[..., SUM.integral] + sums[:, :, [TIME], SUM.integral] * problem.centres
        amounts = np.concatenate([integrals, sums[..., SUM.end]], axis=2)
        raw = np.column_stack([amounts.sum(axis=1), amounts[:, windows].sum(axis=1), survivors]) * (CELLS / trials)
        joined = partial(_to_target, len(problem.rewards)) if problem.context.horizon.until else _in_windows
        used = np.ones(CELLS, np.bool_) if cell_weights is None else cell_weights > 0
        values, means = pseudo_values(raw[used], joined), joined(raw[used].mean(axis=0, keepdims=True))[0]
        cells = Segments(CELLS, max(steps // CELLS, 1), 0)
        cells.sums = np.tile(means, (CELLS, 1))
        cells.sums[used] = np.where(np.isfinite(values).all(axis=0), values, means)
        cells.sums *= cells.length
        columns = {of_paths.TIME: TIME}
        for measure in measures:
            goals = [goal for goal in problem.goals if goal.measure is measure]
            for own, goal in zip(measure.sums, goals, strict=False):
                columns[own] = goal.reward + len(problem.rewards) * (goal.column == SUM.end)
        super().__init__(cells, columns, cell_weights)
        self.means = means  # the mean of a rare sum's pseudo-values could be lost to cancellation

    def at_start(self, values: Value) -> Value:
        return values.at(self.start)

    def solve(self, amounts: Value) -> Value:
        return amounts

    def across(self, what: of_paths.Sum, values: Value) -> Value:
        """Nothing, since the misses of a `reach` already hold the paths that are absorbed."""
        return Value(np.zeros(1))


def _in_windows(rows: Floats) -> Floats:
    return np.split(rows[:, :-1], 2, axis=1)[1]


def _to_target(rewards: int, rows: Floats) -> Floats:
    whole, windows = np.split(rows[:, :-1], 2, axis=1)
    endings, survivors = windows[:, [rewards + HIT]] + windows[:, [rewards + MISS]], rows[:, -1:]
    return np.asarray(whole + np.where(survivors > 0, survivors * windows / endings, 0.0))
