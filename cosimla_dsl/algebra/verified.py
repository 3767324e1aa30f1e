"""Solutions of a chain's linear systems with error bounds that are checked afterwards, and so trust no solver.

B is an M-matrix. If w ≥ 0 and Bw > |source − Bx| in every row, then B has an inverse with no negative entry, and x is
within w of the true solution, entry by entry. Both sides are computed with room for their own rounding, and for the
errors of the chain's entries. So a small entry keeps its digits beside large ones.
"""

from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.solution import EPSILON
from cosimla_dsl.arrays import Floats
from cosimla_dsl.work import charge

UNDERFLOW = 1e-290  # more than all the terms of one row that can be too small for floating point
_ATTEMPTS = 4  # to find a w; elimination needs one, and iteration may need more
_FLOPS = 1.5e10  # of an elimination; in four or five dimensions, careful iteration is faster from about here
_SWEEPS_PER_PRODUCT = 8  # NumPy passes over the moves several times


class Unverified(Exception):
    """No bound on the error passed the check. That happens where paths take some 1e15 steps to end."""


class Enclosure(NamedTuple):
    """Two vectors between which the true solution lies."""

    low: Floats
    high: Floats


class VerifiedChain:
    """Solves Bx = source for the operator B of `ReducedChain`. One factorisation serves all sources.

    Each true move, kill and source may differ from the given one by the share `relative`. Beyond that, the true
    entries of a row may differ by `absolute` in all, and so may its source.
    """

    def __init__(self, moves: Any, kill: Floats, relative: float, absolute: float, threads: int = 1) -> None:
        self.chain = ReducedChain(moves.copy(), kill.copy(), careful=True, threads=threads, careful_flops=_FLOPS)
        self._moves, self._kill, self._absolute = moves, kill, absolute + UNDERFLOW
        lengths = np.diff(moves.indptr)
        self._rows = np.repeat(np.arange(len(kill)), lengths)
        self._relative = relative + EPSILON * (lengths + 8)  # with the rounding of a row's sum
        outflow = kill + np.bincount(self._rows, moves.data * (moves.indices != self._rows), len(kill))
        self._spacing = EPSILON * outflow  # rounding an entry of x moves its row of Bx by this share of the entry

    def solve(self, source: Floats) -> Enclosure:
        """Enclose the solution for a source with no negative entry."""
        x = self.chain.right(source).values
        product, doubt = self._times(x)
        residual = np.abs(source - product) + doubt + self._relative * source + self._absolute
        # With the spacing of x in it, no row asks for less than the rounding of w can give.
        error = self._above(residual + self._spacing * np.abs(x))
        return Enclosure(np.maximum(np.nextafter(x - error, -np.inf), 0.0), np.nextafter(x + error, np.inf))

    def _above(self, residual: Floats) -> Floats:
        """A vector w ≥ 0 for which the true Bw surely exceeds the residual."""
        w, lacking = np.zeros(len(residual)), residual
        for _ in range(_ATTEMPTS):
            w = w + 2 * np.maximum(self.chain.right(lacking).values, 0.0)
            product, doubt = self._times(w)
            if np.all(product - doubt > residual):
                return w
            lacking = np.maximum(residual + doubt - product, 0.0) + 4 * self._spacing * w
        raise Unverified

    def _times(self, x: Floats) -> tuple[Floats, Floats]:
        """Bx, and a bound on its distance from the true product.

        It is summed over differences of x, so the errors of the moves count only as far as x varies.
        """
        moves, size = self._moves, len(x)
        charge(_SWEEPS_PER_PRODUCT * costs.sweep(size, moves.nnz))
        terms = moves.data * (x[self._rows] - x[moves.indices])
        product = self._kill * x + np.bincount(self._rows, terms, size)
        magnitude = self._kill * np.abs(x) + np.bincount(self._rows, np.abs(terms), size)
        return product, self._relative * magnitude + 2 * self._absolute * np.abs(x).max()
