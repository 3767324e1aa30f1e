"""Solves y' = Ay, or y(t + 1) − y(t) = Ay(t), at many times at once and with a bound on the error of each entry.

It squares the matrix E of a short step again and again, and applies to each time the powers that make it up. So the
cost grows with the logarithm of the deadline, and of the stiffness.

E is kept as D + F, where D is diagonal, and is 1 for as long as that entry of E is above a half. A slow rate then keeps
its digits beside a fast one, and a moment that has decayed to 1e-30 keeps its own.
"""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir.polynomials import Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import TINY, Ball, Precision, product_work

Entries = dict[tuple[int, int], Rational]

# Over the short step the norm of A is at most 1 over this. There are also at least so many steps for each monomial
# before any deadline, so that the series may end early even for a moment at the end of a long cascade.
_FINENESS = 64


class Exponential:
    """One linear system of this size, and the times at which it is wanted. None of those is 0."""

    def __init__(self, matrix: Entries, size: int, times: Sequence[Rational], is_continuous: bool) -> None:
        self._matrix, self._size, self._is_continuous = matrix, size, is_continuous
        self._step = self._short_step(min(times)) if is_continuous else Fraction(1)
        self._steps = [divmod(time / self._step, 1) for time in times]
        self._levels = max(whole for whole, _ in self._steps).bit_length()

    def _short_step(self, first_time: Rational) -> Fraction:
        sums = np.zeros(self._size)
        for (_, column), entry in self._matrix.items():
            sums[column] += abs(entry)
        steps_per_time = _FINENESS * max(sums.max(), self._size / float(first_time))
        return Fraction(2) ** -math.ceil(math.log2(steps_per_time))

    def work(self, precision: Precision) -> float:
        products = self._levels + precision.terms * self._is_continuous
        return products * product_work(self._size, self._size, self._size + len(self._steps), precision)

    def solved(self, starts: Entries, precision: Precision) -> Ball:
        """y at each time, as a column. `starts` has a column with y(0) for each time too."""
        size, count = self._size, len(self._steps)
        y = Ball.of(starts, (size, count), precision)
        change = Ball.of({place: entry * self._step for place, entry in self._matrix.items()}, (size, size), precision)
        if self._is_continuous:
            shares = Ball.of({(0, k): share for k, (_, share) in enumerate(self._steps)}, (1, count), precision)
            tail = _tail_of_series(change)
            y = y + _series(change, y, shares, tail)
            change = _series(change, _identity(size, precision), _identity(1, precision), tail)
        for level, power in zip(range(self._levels), _powers(change), strict=False):
            if columns := [k for k, (whole, _) in enumerate(self._steps) if whole >> level & 1]:
                moved = power @ y[:, columns]
                y.middle[:, columns], y.radius[:, columns] = moved.middle, moved.radius
        return y


def _identity(size: int, precision: Precision) -> Ball:
    return Ball.of({(k, k): 1 for k in range(size)}, (size, size), precision)


def _series(x: Ball, y: Ball, shares: Ball, tail: Floats) -> Ball:
    """(exp(share X) − I) y for each column of y and its share, which is at most 1, by Horner's rule."""
    total = y
    for k in range(x.precision.terms, 1, -1):
        total = y + (x @ total) * shares / k
    return ((x @ total) * shares).widened(tail @ (y.size + y.radius))


def _tail_of_series(x: Ball) -> Floats:
    """A bound on each entry of the terms that `_series` leaves out: |X|^(m+1) (I − |X|)⁻¹ / (m + 1)!.

    I − |X| has a dominant diagonal, so its inverse is found with no cancellation. The factor 2 covers its rounding.
    """
    size, first = x.size + x.radius, x.precision.terms + 1
    tail = np.linalg.inv(np.eye(len(size)) - size)
    for k in range(1, first + 1):
        tail = size @ np.maximum(tail, TINY) / k
    return 2 * np.maximum(tail, TINY)


def _powers(f: Ball) -> Iterator[Ball]:
    """E, E², E⁴ and so on, for E = I + F."""
    precision, size = f.precision, len(f.middle)
    one, diagonal = precision.convert(1), np.diag_indices(size)
    d = np.ones(size, int)
    while True:
        fallen = np.flatnonzero(d & (f.middle[diagonal].astype(float) < -0.5))
        f.middle[fallen, fallen] += one
        f.radius[fallen, fallen] += precision.rounding * np.abs(f.middle[fallen, fallen].astype(float))
        d[fallen] = 0
        e = f + Ball(np.diag(d).astype(precision.dtype), np.zeros((size, size)), precision)
        if not np.isfinite(e.radius).all():
            raise NotClosed
        yield e
        # E² = D + (DF + FD + F²). The error of F enters through E, whose entries may be far smaller than those of F.
        exact = Ball(f.middle, np.zeros((size, size)), precision)
        sides = Ball(np.add.outer(d, d).astype(precision.dtype), exact.radius, precision)
        reach = e.size + e.radius
        f = (exact * sides + exact @ exact).widened(reach @ f.radius + f.radius @ reach)
