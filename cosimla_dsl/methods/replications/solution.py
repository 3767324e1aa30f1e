"""The `Solution` of independent paths: the mean over the paths of each sum, in any of its windows."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import TIME, Sum
from cosimla_dsl.inference.interval import Scatter, Spread, tail_rise
from cosimla_dsl.inference.solution import PATH_ROUNDING, Slope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.methods.replications.kernel import WINDOWS
from cosimla_dsl.methods.replications.paths import HEAD

# A chance has no heavy tail, but among many cells its few hits would look like one. These are too few for that test.
_CELLS_FOR_CHANCES = 64


@dataclass(eq=False)
class PathMeans:
    """To the measures of the long run it looks like a time average over the paths' tails."""

    sums: Floats  # by cell, window and column
    paths: Floats  # by cell
    steps: int
    columns: Mapping[Sum, int]
    may_never_end: bool  # some path can provably never meet its target
    is_chance: bool  # every measure is a probability
    cell_weights: Floats | float = 1.0  # leave out cells, for sectioning
    first_of_tail: int = HEAD
    key: object = field(default_factory=object)  # under which a tape collects its slopes

    simulated = True
    estimated = np.ones(1, np.bool_)
    strata = np.zeros(1, np.int64)

    def __post_init__(self) -> None:
        weights = np.broadcast_to(self.cell_weights, self.paths.shape)
        self.means: Floats = np.einsum("c,cwk->wk", weights, self.sums) / np.sum(weights * self.paths)
        self.path_steps = self.steps / float(self.paths.sum())

    def head(self, what: Sum) -> Value:
        """The mean of a sum over a path's head."""
        return self._over(what, slice(self.first_of_tail)).at(0)

    def tail(self, what: Sum) -> Value:
        return self.total(what).at(0)

    def whole(self, what: Sum) -> Value:
        return self._over(what, slice(WINDOWS)).at(0)

    def total(self, what: Sum) -> Value:
        """The mean of a sum over a path's tail, as a vector for the one row of a time average."""
        return self._over(what, slice(self.first_of_tail, WINDOWS))

    def long_run(self, amounts: Value) -> Value:
        return (amounts / self.total(TIME)).at(0)

    def slopes(self, tape: Tape) -> Floats:
        """How a result moves with the mean of each window and column."""
        slopes = np.zeros_like(self.means)
        for windows, column, slope in tape.terms.get((self.key, "windows"), []):
            slopes[windows, column] += slope
        return slopes

    def spread(self, tape: Tape) -> Spread:
        """The sampling error of the result on this tape, by the delta method over the cells."""
        slopes, counts, paths = self.slopes(tape), self.paths, self.paths.sum()
        deviations = np.einsum("cwk,wk->c", self.sums - counts[:, None, None] * self.means, slopes)
        if self.is_chance:
            counts, deviations = (each.reshape(-1, _CELLS_FOR_CHANCES).sum(axis=0) for each in (counts, deviations))
        # A cell pulls the mean towards itself, and so understates its own deviation.
        influences = deviations[counts > 0] / paths / np.sqrt(1 - counts[counts > 0] / paths)
        strata = np.zeros(len(influences), np.int64)
        scatter = Scatter(influences, strata, len(influences) - 1, rise=tail_rise(influences))
        sizes = np.abs(slopes * self.means).sum(axis=0)
        exposure = np.where(sizes > 0, sizes, np.abs(slopes).max(axis=0)).sum()
        return Spread.of(scatter, np.array([exposure]), np.array([paths]))

    def _over(self, what: Sum, windows: slice) -> Value:
        column, key = self.columns[what], self.key
        mean = self.means[windows, column].sum(keepdims=True)

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[key].append(Slope(what, gradient))
            tape.terms[key, "windows"].append((windows, column, gradient[0]))
            tape.solver_error += PATH_ROUNDING * float(np.abs(gradient * mean)[0])

        return Value(mean, backward)
