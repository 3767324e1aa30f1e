"""The logarithm of the stationary law of disjoint closed classes, at any depth, and its adjoint."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import log_sums

_FAINT = 1e-200  # a smaller probability is solved for again, on a scale of its own


class Stationary:
    """The law π of some edges with positive rates, which has the sum 1 in each class. `classes` is by state."""

    def __init__(self, sources: Ints, targets: Ints, rates: Floats, classes: Ints) -> None:
        self._sources, self._targets, self._rates, self._classes = sources, targets, rates, classes
        size = len(classes)
        self._moves = moves = _matrix(sources, targets, rates, size)
        law = ReducedChain(moves, np.zeros(size), careful=True).stationary().values if len(rates) else np.ones(size)
        self.logs: Floats = np.log(law)

    def deepen(self) -> None:
        """Make the logarithms right where the law has underflowed."""
        faint = np.flatnonzero(self.logs < np.log(_FAINT))
        while len(faint):
            faint = self._solve_faint(faint)

    def _solve_faint(self, faint: Ints) -> Ints:
        """Solve for the faint states from what flows into them, scaled up. Return those that are faint even so."""
        is_faint = np.zeros(len(self.logs), np.bool_)
        is_faint[faint] = True
        enters = ~is_faint[self._sources] & is_faint[self._targets]
        flows = self.logs[self._sources[enters]] + np.log(self._rates[enters])
        inflow = log_sums(self._targets[enters], flows, len(is_faint))[faint]
        scales = log_sums(self._classes[faint], inflow, len(is_faint))[self._classes[faint]]
        rows = self._moves[faint]
        inner = ReducedChain(rows[:, faint], rows @ (~is_faint).astype(float), careful=True)
        masses = inner.left(np.exp(inflow - scales)).values
        self.logs[faint] = np.log(masses) + scales
        return np.asarray(faint[masses < _FAINT * masses.max()])

    def adjoint(self, by_logs: Floats) -> Floats:
        """The derivatives by the rates of the sum of `by_logs` × log π.

        That by the rate from i to j is π(i) (h(j) − h(i)), where h solves Poisson's equation. h may overflow, but πh
        does not, and solves the adjoint equation of the time-reversed chain.
        """
        sources, targets, size = self._sources, self._targets, len(self.logs)
        if not len(sources):
            return np.zeros(0)
        ratios = np.exp(self.logs[sources] - self.logs[targets])
        reversed_rates = np.maximum(self._rates * ratios, np.finfo(float).tiny)
        reversal = ReducedChain(_matrix(targets, sources, reversed_rates, size), np.zeros(size), careful=True)
        centred = by_logs - np.exp(self.logs) * np.bincount(self._classes, by_logs)[self._classes]
        scaled = reversal.left(centred).values
        return np.asarray(scaled[targets] * ratios - scaled[sources])


def _matrix(sources: Ints, targets: Ints, rates: Floats, size: int) -> Any:
    return sparse.csr_array((rates, (sources.astype(np.int32), targets.astype(np.int32))), shape=(size, size))
