"""The `Solution` of a run with splitting: sums over each basin, joined through the rates at which paths leave it.

Arrays of tallies are by row, basin and column. A row is a cell, or a mean of cells.
"""

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.methods.restart.design import SplittingDesign
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.modes import stationary


class OneRow(Batches):
    """Batch means of paths with clones.

    To `total` and `reach` it is a reduced chain of one row, whose paths run from the initial state to their end.
    """

    start = 0
    classes = np.array([-1])

    @property
    def reached(self) -> Floats:
        """Whether a path was absorbed short of the target."""
        return self.means[[SURVIVAL_COLUMN]] > 0

    def _rise(self, influences: Floats) -> float:
        """Report no heavy tail. Families of clones have a power law of sizes, but the top threshold cuts it off."""
        return 0.0

    def at_start(self, values: Value) -> Value:
        return values.at(self.start)

    def solve(self, amounts: Value) -> Value:
        return amounts

    def across(self, what: Sum, values: Value) -> Value:
        return self.total(what)


class JoinedBasins(OneRow):
    """Batch means over the jackknife's pseudo-values of the whole chain's sums."""

    def __init__(self, design: SplittingDesign, tallies: Floats, cells: Segments, cell_weights: Floats | None) -> None:
        """`cells` says how the cells are arranged. Its sums are replaced by the pseudo-values."""
        self._design = design
        used = np.ones(len(tallies), np.bool_) if cell_weights is None else cell_weights > 0
        rows, mean = tallies[used].reshape(used.sum(), -1), tallies[used].mean(axis=0, keepdims=True)
        values = pseudo_values(rows, lambda flat: self._joined(flat.reshape(-1, *tallies.shape[1:])))
        self.basin_weights, means = self._basin_weights(mean)[0], self._joined(mean)[0]
        cells.sums = np.tile(means, (len(tallies), 1))
        # Where one cell holds every ending, the others alone have no value. The check of ancestors says so.
        cells.sums[used] = np.where(np.isfinite(values).all(axis=0), values, means)
        cells.sums *= cells.length
        super().__init__(cells, design.context.compiled.request.columns, cell_weights)
        self.means = means  # the mean of a rare sum's pseudo-values could be lost to cancellation

    def _joined(self, tallies: Floats) -> Floats:
        """Return the sums of a lane for the whole chain. A path's survival is its chance of being absorbed."""
        joined = np.sum(tallies * self._basin_weights(tallies)[:, :, None], axis=1)
        sums = joined[:, self._design.first_sum :]
        sums[:, SURVIVAL_COLUMN] = joined[:, TALLY.absorbed]
        return sums

    def _basin_weights(self, tallies: Floats) -> Floats:
        """Return what each basin's sums are multiplied by, to give those of one step, or of one path to the target."""
        steps, aged, basins = tallies[:, :, TALLY.steps], tallies[:, :, TALLY.aged], tallies.shape[1]
        if self._design.has_target:
            # A path starts in the first basin. If it outlasts its lifespan there, it ends in the second.
            endings = aged + tallies[:, :, TALLY.absorbed] + tallies[:, :, self._design.first_sum + KILLED_COLUMN]
            entering = np.column_stack([np.ones(len(aged)), aged[:, 0] / endings[:, 0]])
            return np.asarray(entering[:, :basins] / endings)
        if basins == 1:
            return 1 / steps
        # The basins are modes, and the first events are the entries to their cores.
        return stationary(tallies[:, :, TALLY.length : TALLY.length + basins] / steps[:, :, None]) / steps
