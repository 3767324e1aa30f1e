"""The rows of the reduced chain, exact and estimated alike, as measures see them."""

import math
from collections import defaultdict
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import SURVIVAL, TIME, AtEnd, Score, Sum
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.solution import PATH_ROUNDING, Slope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.methods.reduced_chain.sample import Sample
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.lanes import FOR_REWARDS, FOR_TIME, PLAIN
from cosimla_dsl.simulation.space import ExactRows


class Rows:
    """The means of a path's sums by row, and the matrices by row and end, from the exact rows and the sample.

    The design's rows come first, and then the absorbing states that paths have found. `importance` is the value of
    --importance. `cell_weights` repeats or leaves out cells, for resampling.
    """

    def __init__(
        self, sample: Sample, columns: Mapping[Sum, int], importance: str, cell_weights: Floats | None = None
    ) -> None:
        self.sample, self.columns, self.importance = sample, columns, importance
        self.size = sample.design.size + len(sample.absorbed)
        self.cell_weights = np.ones(len(sample.cell_strata)) if cell_weights is None else cell_weights
        entries, sums = sample.entries, sample.sums
        if (entries[:, 2] == sampler.OVERTIME).any():
            entries, sums = (array[entries[:, 2] != sampler.OVERTIME] for array in (entries, sums))
        self._cells, self._rows, self._ends = np.ascontiguousarray(entries.T)
        self._sums, self._entry_paths = sums, sums[:, sampler.PATHS] * self.cell_weights[self._cells]
        # Stands for these rows on a tape. A value that referred to them would keep their memory alive.
        self.key = object()
        self._shares: dict[int, Floats] = {}  # by tilt: the weight of one path of each entry in its row's mean

    @cached_property
    def exact(self) -> ExactRows:
        """The design's exact rows, and those of the absorbing states that paths have found."""
        design, found = self.sample.design, self.sample.absorbed
        if design.exact and not len(found):
            return design.exact
        late = found.exact_rows()
        return (design.exact or late.blank(design.size)).joined(late)

    @property
    def states(self) -> Ints:
        """The state of each row."""
        return np.concatenate([self.sample.design.states, self.sample.absorbed.states])

    @property
    def paths(self) -> Floats:
        """The weighted number of paths from each row."""
        return np.bincount(self._rows, self._entry_paths, self.size).astype(float)

    @cached_property
    def estimated(self) -> Flags:
        """Which rows have paths."""
        return self.paths > 0

    def total(self, what: Sum) -> Value:
        """The mean of a sum, for each row."""
        known = self.exact.sums[:, self.columns[what]]
        if isinstance(what, AtEnd):  # the score of one step has the mean 0
            known = known * (0.0 if what.score else self.exact.sums[:, self.columns[SURVIVAL]])
        data = known + np.bincount(self._rows, self._means(what), self.size)
        key, estimated = self.key, self.estimated

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[key].append(Slope(what, gradient))
            tape.solver_error += PATH_ROUNDING * np.sum(np.abs(gradient * data), where=estimated)

        return Value(data, backward if len(self._rows) else None)

    def across(self, what: Sum, values: Value) -> Value:
        """The mean of a sum times the change in `values` from a path's start to its end, for each row."""
        matrix = self.matrix(what)
        outflow = matrix @ np.ones(self.size)

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[self.key].append(Slope(what, gradient, values.data))
            tape.send(values, gradient @ matrix - gradient * outflow)
            if tape.with_errors:
                size = np.abs(values.data)
                tape.solver_error += math.ulp(1) * np.sum(abs(gradient) * (abs(matrix) @ size + abs(outflow) * size))

        return Value(matrix @ values.data - outflow * values.data, backward)

    def covariance(self, a: Sum, b: Sum, product: Sum) -> Value:
        """The covariance of two sums over each row's paths. On an exact row it is exactly 0, with no cancellation."""
        return (self.total(product) - self.total(a) * self.total(b)) * self.estimated

    def matrix(self, what: Sum) -> Any:
        """The mean of a sum by row and end, without the diagonal."""
        exact, column = self.exact, self.columns[what]
        if isinstance(what, Score):
            known = exact.slopes[column - self.columns[TIME] - 1]
        elif isinstance(what, AtEnd):
            moves = exact.slopes[self.columns[what.score] - self.columns[TIME] - 1] if what.score else exact.moves
            factors = exact.sums[:, column] * exact.sums[:, self.columns[SURVIVAL]]
            known = sparse.csr_array(sparse.diags_array(factors) @ moves)
        elif np.all((exact.sums[:, column] == 1) | (np.diff(exact.moves.indptr) == 0)):
            known = exact.moves
        else:
            known = sparse.csr_array(sparse.diags_array(exact.sums[:, column]) @ exact.moves)
            known.eliminate_zeros()
        return known + self.estimated_matrix(what) if len(self._rows) else known

    def estimated_matrix(self, what: Sum) -> Any:
        """The part of `matrix` that comes from paths."""
        moved = (self._ends >= 0) & (self._ends != self._rows)
        places = self._rows[moved].astype(np.int32), self._ends[moved].astype(np.int32)
        return sparse.csr_array((self._means(what)[moved], places), shape=(self.size, self.size))

    def visits(self, distribution: int) -> tuple[Ints, Ints, Floats]:
        """Return three arrays: estimated rows, the bits of a pair of values, and the mean time of a path at those."""
        keys, times = self.sample.visits
        keys, times = keys[keys[:, 2] == distribution], times[keys[:, 2] == distribution]
        return keys[:, 1], keys[:, 3:], times * self._share_of(TIME, keys[:, 0], keys[:, 1])

    def spread(self, terms: list[Slope]) -> Spread:
        """How the sample bears on the result that has these slopes."""
        strata, exposure = self.sample.rows, self.exposure(terms)
        exposures = exposure[strata]
        if len(exposures):  # the rows that a long path meets on its way
            exposures[0] += np.delete(exposure, strata).sum()
        return Spread.of(self.sample.scatter(self.influences(terms)), exposures, self.sample.started)

    def influences(self, terms: list[Slope]) -> Floats:
        """Each cell's first-order effect on the result that has these slopes, centred within the cell's rows."""
        pulls = defaultdict[int, Floats](lambda: np.zeros(len(self._rows)))
        for term in terms:
            pull = term.weights[self._rows] * self._sums[:, sampler.SUMS + self.columns[term.sum]]
            if term.ends is not None:
                pull *= np.where(self._ends >= 0, term.ends[self._ends] - term.ends[self._rows], 0.0)
            pulls[self._tilt_for(term.sum)] += pull
        influences = np.zeros(len(self.cell_weights))
        for tilt, shares in self._shares.items():
            pull = pulls[tilt] * shares
            pull -= self._sums[:, sampler.PATHS] * shares * np.bincount(self._rows, pull, self.size)[self._rows]
            influences += np.bincount(self._cells, pull, len(influences))
        return influences

    def exposure(self, terms: list[Slope]) -> Floats:
        """For each row: how far a result might move if its paths had done something that none was seen to do."""
        exposure = np.zeros(self.size)
        for term in terms:
            peak = np.abs(self.total(term.sum).data).max() or 1.0
            reach = np.full(self.size, 1.0 if term.ends is None else np.ptp(term.ends))
            if term.ends is not None and (early := self.sample.design.early) is not None:
                reach[: len(early)][early] = np.ptp(np.append(term.ends, 0.0))  # a target leaves nothing to come
            exposure += np.abs(term.weights) * peak * reach
        return exposure * self.estimated

    def _tilt_for(self, what: Sum) -> int:
        """The tilt of the paths from which this sum is estimated, if there are several kinds of path."""
        if what is TIME and self.importance == "measure":
            return FOR_TIME if FOR_TIME in self.sample.tilted else PLAIN
        return PLAIN if what is SURVIVAL and self.importance in ("split", "measure") else FOR_REWARDS

    def _means(self, what: Sum) -> Floats:
        """Each entry's contribution to its row's mean of this sum."""
        tilt = self._tilt_for(what)
        if tilt not in self._shares:
            self._shares[tilt] = self._share_of(what, self._cells, self._rows)
        return self._sums[:, sampler.SUMS + self.columns[what]] * self._shares[tilt]

    def _share_of(self, what: Sum, cells: Ints, rows: Ints) -> Floats:
        """The weight of one path from each of these cells in the mean of its row."""
        wanted = self.sample.tilted[self.sample.cell_strata] == self._tilt_for(what)
        counts = np.bincount(self._rows, self._entry_paths * wanted[self._cells], self.size)
        # A row that has no path of the wanted kind uses those that it has.
        usable = wanted[cells] | (counts[rows] == 0)
        counts = np.where(counts > 0, counts, self.paths)
        return self.cell_weights[cells] * usable / np.where(counts > 0, counts, 1.0)[rows]
