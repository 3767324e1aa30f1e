"""Solves linear equations for the means of monomials where exact elimination would give fractions too long to handle.

For equations By = b, let R be a left inverse of B in floating point. If ‖I − RB‖ = α < 1, the solution is unique, and
any y is within ‖R (b − By)‖ / (1 − α) of it. The residual is computed in whole numbers, so that each step of refinement
adds digits, far beyond those of a double.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from cosimla_dsl.blas import one_thread
from cosimla_dsl.ir.polynomials import Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import DOUBLE

_MOST_UNKNOWNS = 1400  # the second moments of 50 species, whose dense matrix takes a second
_UNIT = 2**400  # a mean is kept as a whole multiple of 1 over this
_ENOUGH = 1e-45  # of the largest mean, which leaves digits for small ones and for variances
_MOST_STEPS = 12


class Refinement:
    """The means of the `monomials`, given that each of the `equations` has the mean 0. Some may follow from others."""

    def __init__(self, equations: Sequence[Polynomial], monomials: Sequence[Monomial]) -> None:
        if len(monomials) > _MOST_UNKNOWNS:
            raise NotClosed
        self._monomials, self._rows = monomials, [_whole(each) for each in equations if each]
        self._means = dict.fromkeys(monomials, 0) | {(): _UNIT}
        with one_thread(), np.errstate(all="ignore"):
            self._error = self._refine()

    def mean(self, f: Polynomial) -> Rational:
        return sum(coefficient * Fraction(self._means[each], _UNIT) for each, coefficient in f.terms.items())

    def error(self, f: Polynomial) -> float:
        return self._error * sum(abs(float(coefficient)) for each, coefficient in f.terms.items() if each)

    def _refine(self) -> float:
        """Improve the means, and return a bound on the error of each."""
        place = {monomial: k for k, monomial in enumerate(self._monomials)}
        scales = [max((abs(entry) for each, entry in row.items() if each), default=1) for row in self._rows]
        matrix = np.zeros((len(self._rows), len(place)))
        for k, row in enumerate(self._rows):
            for monomial in filter(None, row):
                matrix[k, place[monomial]] = row[monomial] / scales[k]
        try:
            q, r = np.linalg.qr(matrix)
            inverse = np.linalg.solve(r, q.T)
        except np.linalg.LinAlgError:
            raise NotClosed from None
        rounding = 2 * len(matrix) * DOUBLE.rounding * np.abs(inverse) @ np.abs(matrix).sum(axis=1)
        contraction = (np.abs(np.eye(len(place)) - inverse @ matrix).sum(axis=1) + rounding).max()
        if not contraction < 1 / 4:
            raise NotClosed
        for _ in range(_MOST_STEPS):
            sums = (sum(entry * self._means[each] for each, entry in row.items()) for row in self._rows)
            residual = np.array([total / (scale * _UNIT) for total, scale in zip(sums, scales, strict=True)])
            error = 2 * float((np.abs(inverse) @ np.abs(residual)).max())  # the step below only lessens it
            for monomial, step in zip(self._monomials, (inverse @ residual).tolist(), strict=True):
                self._means[monomial] -= int(step * _UNIT)
            if error <= _ENOUGH * max(map(abs, self._means.values())) / _UNIT:
                break
        return error + 1 / _UNIT


def _whole(equation: Polynomial) -> dict[Monomial, int]:
    """The equation's terms, scaled to whole numbers."""
    scale = math.lcm(*(coefficient.denominator for coefficient in equation.terms.values()))
    return {monomial: int(coefficient * scale) for monomial, coefficient in equation.terms.items()}
