"""The `Solution` of a run with clones: sums over each basin, joined through the rates at which paths leave it.

Arrays of tallies are by row, basin and column. A row is a cell, or a mean of cells.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.methods.restart.kernel import TALLY

_NEVER = 1e-300  # a rate that no path has shown; 0 would leave the weights undefined


def stationary(rates: Floats) -> Floats:
    """The law of each small chain in a stack of matrices of rates, with no subtraction (the GTH algorithm)."""
    rates, count = np.maximum(rates, _NEVER), rates.shape[-1]
    for last in range(count - 1, 0, -1):
        leaving = rates[..., last, :last].sum(axis=-1, keepdims=True)
        rates[..., :last, :last] += rates[..., :last, last, None] * (rates[..., last, :last] / leaving)[..., None, :]
        rates[..., :last, last] /= leaving
    law = np.zeros(rates.shape[:-1])
    law[..., 0] = 1.0
    for state in range(1, count):
        law[..., state] = np.sum(law[..., :state] * rates[..., :state, state], axis=-1)
        law /= law.sum(axis=-1, keepdims=True)
    return law


@dataclass(frozen=True)
class Joining:
    """How the basins' tallies make those of the whole chain."""

    events: int
    has_target: bool

    def factors(self, tallies: Floats) -> Floats:
        """What each basin's sums are multiplied by, to give those of one step, or of one path to the target."""
        return self._until_target(tallies) if self.has_target else self._in_the_long_run(tallies)

    def sums(self, tallies: Floats) -> Floats:
        """The sums of a lane. The chance that a path is absorbed, and so goes on for ever, is its survival."""
        joined = np.sum(tallies * self.factors(tallies)[:, :, None], axis=1)
        sums = joined[:, TALLY.length + self.events :]
        sums[:, SURVIVAL_COLUMN] = joined[:, TALLY.absorbed]
        return sums

    def _in_the_long_run(self, tallies: Floats) -> Floats:
        """The basins are modes, and the first events are the entries to their cores."""
        steps, modes = tallies[:, :, TALLY.steps], tallies.shape[1]
        if modes == 1:
            return 1 / steps
        return stationary(tallies[:, :, TALLY.length : TALLY.length + modes] / steps[:, :, None]) / steps

    def _until_target(self, tallies: Floats) -> Floats:
        """A path starts in the first basin. If it outlasts its lifespan there, it ends in the second."""
        aged = tallies[:, :, TALLY.aged]
        endings = aged + tallies[:, :, TALLY.absorbed] + tallies[:, :, TALLY.length + self.events + KILLED_COLUMN]
        entering = np.column_stack([np.ones(len(aged)), aged[:, 0] / endings[:, 0]])
        return np.asarray(entering[:, : endings.shape[1]] / endings)


class Basins(Batches):
    """Batch means over the jackknife's pseudo-values.

    To `total` and `reach` it is a reduced chain of one row, whose paths run from the initial state to their end.
    """

    start = 0
    classes = np.array([-1])

    def __init__(
        self,
        tallies: Floats,
        joining: Joining,
        segments: Segments,
        columns: Mapping[Sum, int],
        cell_weights: Floats | None = None,
    ) -> None:
        """`segments` is empty, and says how the cells are arranged."""
        self.tallies, self.joining = tallies, joining
        used = np.ones(len(tallies), np.bool_) if cell_weights is None else cell_weights > 0
        values = pseudo_values(
            tallies[used].reshape(used.sum(), -1), lambda rows: joining.sums(rows.reshape(-1, *tallies.shape[1:]))
        )
        self.factors = joining.factors(tallies[used].mean(axis=0, keepdims=True))[0]
        means = joining.sums(tallies[used].mean(axis=0, keepdims=True))[0]
        segments.sums = np.tile(means, (len(tallies), 1))
        # Where one cell holds every ending, the others alone have no value. The check of ancestors says so.
        segments.sums[used] = np.where(np.isfinite(values).all(axis=0), values, means)
        segments.sums *= segments.length
        super().__init__(segments, columns, cell_weights)
        self.means = means  # the pseudo-values of a rare sum may cancel to it

    @property
    def reached(self) -> Floats:
        """Whether a path was absorbed short of the target."""
        return self.means[[SURVIVAL_COLUMN]] > 0

    def _rise(self, influences: Floats) -> float:
        """Families of clones have a power law of sizes, which the ladder's top cuts off. Another check counts them."""
        return 0.0

    def at_start(self, values: Value) -> Value:
        return values.at(self.start)

    def solve(self, amounts: Value) -> Value:
        return amounts

    def across(self, what: Sum, values: Value) -> Value:
        return self.total(what)
