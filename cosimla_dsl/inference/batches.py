"""Batch means: the solution of any method that adds up sums over segments of long paths."""

from collections.abc import Callable, Mapping

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import TIME, Sum
from cosimla_dsl.inference.interval import Scatter, Spread, tail_rise
from cosimla_dsl.inference.law import SECTIONS, Law, pooled
from cosimla_dsl.inference.solution import PATH_ROUNDING, Slope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.runtime.hash_table import HashTable

_BATCHES = 32  # at least: fewer would cost degrees of freedom, and more would be shorter, and so less independent
_TOGETHER = 3.0  # times the variance of a sum of independent paths; 16 segments show that once in 20,000 runs


class Segments:
    """What the paths have added up. A cell is one segment of one path: cell = segment × paths + path."""

    def __init__(self, paths: int, length: int, columns: int) -> None:
        self.paths, self.length = paths, length
        self.sums = np.zeros((0, columns))  # by cell
        self.visits = HashTable(4, 1)  # cell, distribution, two values
        self.times = np.zeros(0)  # by visit

    @property
    def batches(self) -> Ints:
        """The batch of each cell: a run of segments of one path."""
        segment, path = np.divmod(np.arange(len(self.sums)), self.paths)
        per_path = -(-_BATCHES // self.paths)
        return np.asarray(path * per_path + segment * per_path // (segment[-1] + 1))

    def correlations(self, columns: Ints, time: int) -> Floats:
        """The correlation of neighbouring segments in each of these columns, less its long-run rate times the time."""
        sums, times = self.sums[:, columns], self.sums[:, time]
        excess = sums - np.outer(times, sums.sum(axis=0) / times.sum())
        squares = np.sum(excess**2, axis=0)
        return np.asarray(np.sum(excess[self.paths :] * excess[: -self.paths], axis=0) / np.where(squares, squares, 1))

    def sections_of(self, count: int) -> Ints:
        batches = self.batches
        return batches * count // (batches.max() + 1)


def pseudo_values(raw: Floats, estimator: Callable[[Floats], Floats]) -> Floats:
    """Rows that average to `estimator` of the mean of the raw rows, and scatter as it does: the jackknife.

    With them a ratio, say, can be treated as a plain mean. `estimator` maps each row of a matrix to a row.
    """
    count, mean = len(raw), raw.mean(axis=0, keepdims=True)
    without_each = estimator(mean + (mean - raw) / (count - 1))
    return np.asarray(estimator(mean) + (count - 1) * (without_each.mean(axis=0) - without_each))


class Batches:
    """The means of the sums per step. `cell_weights` leaves out cells, for sectioning."""

    simulated = True
    estimated = np.ones(1, np.bool_)
    strata = np.zeros(1, np.int64)
    gap = 1.0  # the result rests on one step in so many

    def __init__(self, segments: Segments, columns: Mapping[Sum, int], cell_weights: Floats | None = None) -> None:
        self.segments, self.columns = segments, columns
        weights = np.ones(len(segments.sums)) if cell_weights is None else cell_weights
        self._steps = segments.length * weights.sum()
        self.means = np.sum(segments.sums * weights[:, None], axis=0) / self._steps
        self.key = object()  # stands for these batches on a tape

    @property
    def plain(self) -> "Batches":
        """The batch means of the rewards as they were simulated, with no control variate added."""
        return self

    def total(self, what: Sum) -> Value:
        mean, key = self.means[[self.columns[what]]], self.key

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[key].append(Slope(what, gradient))
            tape.solver_error += PATH_ROUNDING * float(np.abs(gradient * mean)[0])

        return Value(mean, backward)

    def long_run(self, amounts: Value) -> Value:
        return (amounts / self.total(TIME)).at(0)

    def slopes(self, tape: Tape) -> Floats:
        """How a result moves with the mean of each column."""
        slopes = np.zeros(len(self.means))
        for term in tape.terms.get(self.key, []):
            slopes[self.columns[term.sum]] += term.weights[0]
        return slopes

    def changes(self, tape: Tape, origins: Ints, targets: Ints, sums: Floats, steps: Floats) -> Floats:
        """How far a result would move if every step made one of these moves, and then a path with these sums."""
        slopes = self.slopes(tape)
        used = np.flatnonzero(slopes)
        return np.abs(np.sum((sums[:, used] - steps[:, None] * self.means[used]) * slopes[used], axis=1))

    def spread(self, tape: Tape) -> Spread:
        return self.spread_of(self.slopes(tape))

    def influences(self, slopes: Floats) -> Floats:
        """How far each cell pulls a result."""
        used = np.flatnonzero(slopes)  # few, among the columns of many queries
        deviations = self.segments.sums[:, used] - self.segments.length * self.means[used]
        return np.sum(deviations * slopes[used], axis=1) / self._steps

    def spread_of(self, slopes: Floats) -> Spread:
        """How the batches bear on a result with these slopes in the columns' means."""
        segments, batches, influences = self.segments, self.segments.batches, self.influences(slopes)
        shares = np.bincount(batches) / len(batches)
        # A batch pulls the mean towards itself, and so understates its own deviation.
        totals = np.bincount(batches, influences)[shares > 0] / np.sqrt(1 - shares[shares > 0])
        scale = np.abs(influences).max() or 1.0
        series = influences.reshape(-1, segments.paths) / scale
        together = series.sum(axis=1)
        swing = float(scale * np.abs(together).sum()) if np.sum(together**2) > _TOGETHER * np.sum(series**2) else 0.0
        correlation = np.sum(series[1:] * series[:-1]) / (np.sum(series**2) or 1.0)
        strata = np.zeros(len(totals), np.int64)
        scatter = Scatter(totals, strata, len(totals) - 1, float(correlation), self._rise(influences), swing)
        used = np.flatnonzero(slopes)
        exposure = np.sum(np.abs(slopes[used]) * np.where(self.means[used], np.abs(self.means[used]), 1.0))
        return Spread.of(scatter, np.array([exposure]), np.array([self._steps]))

    def _rise(self, influences: Floats) -> float:
        """How heavy the tail of the cells' influences is, by Hill's estimate."""
        return tail_rise(influences)

    def law(self, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        visits, table = self.segments.visits.vectors, HashTable(2)
        wanted = visits[:, 1] == number
        places, size = table.add(visits[wanted, 2:]), len(table) + 1
        sections = self.segments.sections_of(SECTIONS)[visits[wanted, 0]]
        times = np.bincount(sections * size + places, self.segments.times[: len(visits)][wanted], SECTIONS * size)
        masses, noise = pooled(times.reshape(SECTIONS, size) / times.sum(), confidence, stream)
        return Law.of(table, masses, np.zeros(len(table), np.bool_), noise, PATH_ROUNDING)

    def law_proxy(self) -> Value:
        hold = self.total(TIME).at(0)
        return hold / hold.data
