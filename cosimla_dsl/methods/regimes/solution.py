"""The `Solution` of a run with forced firings: the calm paths and the excursions, joined through the regimes' weights.

The two samples are independent. Each gets the jackknife's pseudo-values while the other is held at its mean.
A *node* is a regime; or with a target, after those, the initial state.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN, TIME_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.methods.regimes.design import RegimeDesign
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.modes import stationary
from cosimla_dsl.methods.restart.solution import OneRow

# The rate at which the chain is taken to start again. Closed regimes then weigh as much as the chances of ending there.
_RESTART_RATE = 1e-150


class Sample(NamedTuple):
    """The tallies of both samples."""

    cells: Segments | None  # how those of the calm paths are arranged, if there is a regime
    calm: Floats  # by cell, regime and column
    excursions: Floats  # by row, node and column
    units: int  # of the excursions
    steps: int  # of the excursions


class Nodes(NamedTuple):
    """What one calm step in each node brings, with the excursions that it begins. Arrays are by row and node."""

    sums: Floats  # and by column
    rates: Floats  # and by the node that it leads to
    forced: Floats  # what the tallies of the excursions are multiplied by
    weights: Floats  # how many such steps there are in one of the whole chain, or in one path to the target


class JoinedRegimes(OneRow):
    """Batch means of the whole chain's sums."""

    def __init__(self, design: RegimeDesign, sample: Sample, cell_weights: Floats | None = None) -> None:
        """`cell_weights` are for the calm cells, and then for the rows of the excursions."""
        self._design, self.sample = design, sample
        weights = np.ones(len(sample.calm) + len(sample.excursions)) if cell_weights is None else cell_weights
        calm_used, rows_used = np.split(weights > 0, [len(sample.calm)])
        calm = sample.calm[calm_used].sum(axis=0, keepdims=True) / max(calm_used.sum(), 1)
        excursions = sample.excursions[rows_used].mean(axis=0, keepdims=True)
        self.nodes = Nodes._make(each[0] for each in self._nodes(calm, excursions))
        means, columns = self._joined(calm, excursions)[0], design.context.compiled.columns

        def batches(cells: Segments, tallies: Floats, join: Callable[[Floats], Floats]) -> Batches:
            cells.sums = np.tile(means, (len(tallies), 1))
            if cell_weights is None:  # a part of the sample is asked only for its value
                rows = tallies.reshape(len(tallies), -1)
                values = pseudo_values(rows, lambda flat: join(flat.reshape(-1, *tallies.shape[1:])))
                cells.sums = np.where(np.isfinite(values).all(axis=0), values, means)
            cells.sums *= cells.length
            part = OneRow(cells, columns)
            part.means = means  # the mean of a rare sum's pseudo-values could be lost to cancellation
            return part

        self._rows = batches(Segments(len(sample.excursions), 1, 0), sample.excursions, lambda x: self._joined(calm, x))
        self.calm = sample.cells and batches(sample.cells, sample.calm, lambda x: self._joined(x, excursions))
        super().__init__((self.calm or self._rows).segments, columns)
        self.means = means

    def spread_of(self, slopes: Floats) -> Spread:
        """The strata are the calm steps, if there are any, and the units of the excursions."""
        rows, steps = self._rows.spread_of(slopes), np.array([max(self.sample.steps, 1.0)])
        deviations = rows.deviations * np.sqrt(self.sample.units / rows.started)
        if not self.calm:
            return Spread(rows.scatter, deviations, rows.exposures, steps)
        calm = self.calm.spread_of(slopes)
        influences = np.concatenate([calm.scatter.influences, rows.scatter.influences])
        strata = np.concatenate([calm.scatter.strata, 1 + rows.scatter.strata])
        calm_share = float(np.sum((calm.scatter.influences / (np.abs(influences).max() or 1.0)) ** 2))
        calm_share /= float(np.sum((influences / (np.abs(influences).max() or 1.0)) ** 2)) or 1.0
        freedom = int(1 / (calm_share**2 / calm.scatter.freedom + (1 - calm_share) ** 2 / rows.scatter.freedom))
        correlation = calm_share * calm.scatter.correlation
        scatter = replace(calm.scatter, influences=influences, strata=strata, freedom=freedom, correlation=correlation)
        exposures, started = np.append(calm.exposures, 0.0), np.append(calm.started, steps)
        return Spread(scatter, np.append(calm.deviations, deviations), exposures, started)

    def _joined(self, calm: Floats, excursions: Floats) -> Floats:
        """Return the sums of a lane for the whole chain, by row. One of the two samples may have only one row."""
        nodes = self._nodes(calm, excursions)
        return np.asarray(np.sum(nodes.sums * nodes.weights[:, :, None], axis=1))

    def _nodes(self, calm: Floats, excursions: Floats) -> Nodes:
        design, columns = self._design, self._design.columns
        rows, count, regimes = max(len(calm), len(excursions)), excursions.shape[1], calm.shape[1]
        sums, hazards = np.zeros((rows, count, calm.shape[2] - design.first_sum)), np.ones((rows, count))
        sums[:, :regimes] = calm[:, :, design.first_sum :]
        sums[:, :regimes, SURVIVAL_COLUMN] = calm[:, :, TALLY.absorbed]
        sums[:, :regimes] /= np.maximum(calm[:, :, TALLY.steps, None], 1e-300)
        hazards[:, :regimes] = sums[:, :regimes, -1]
        begun = excursions[:, :, columns.forced]
        forced = hazards / np.where(begun > 0, begun, np.inf)
        sums += forced[:, :, None] * excursions[:, :, columns.sums]
        rates = np.zeros((rows, count, count))
        rates[:, :, :regimes] = forced[:, :, None] * excursions[:, :, columns.arrivals]
        if not design.has_target:
            restarts = np.outer(_RESTART_RATE * sums[:, :, TIME_COLUMN], np.arange(count) == 0).reshape(rates.shape)
            return Nodes(sums, rates, forced, stationary(rates + restarts))
        for number in design.dead_ends:
            sums[:, number, SURVIVAL_COLUMN] = 1.0
        rates[:, :, -1] = endings = sums[:, :, KILLED_COLUMN] + sums[:, :, SURVIVAL_COLUMN]
        weights = stationary(rates)
        return Nodes(sums, rates, forced, weights / np.sum(weights * endings, axis=1, keepdims=True))
