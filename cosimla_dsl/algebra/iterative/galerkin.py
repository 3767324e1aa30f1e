"""The best combination of a few preconditioned steps.

On a large chain the time goes on reading vectors and on the first touch of fresh memory. So the vectors are never
made orthogonal, and their memory serves run after run. A small matrix of their inner products does that work.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.iterative.halves import MOST_SUMS, Halves, Subdomain, row_of
from cosimla_dsl.arrays import Floats
from cosimla_dsl.jit.intrinsics import add_unordered, offset
from cosimla_dsl.jit.native import inline, kernel

# From a residual, it fills in a direction z and its image Bz.
Preconditioner = Callable[[Floats, Floats, Floats], None]

_CACHED_ENTRIES = 1024  # this many of each vector stay in the cache while they meet all the others
_OVERLAP, _ROW, _COLUMN = range(3)  # the sums of `_project`; the last two repeat for each direction


class _Directions(NamedTuple):
    """The directions z that the steps have made, and their images Bz. `size` is the length of each."""

    size: int
    directions: Floats  # a row for each step
    images: Floats


class GalerkinProjection:
    """Finds the combination of steps whose residual is orthogonal to them all.

    B is positive in the inner product that weights squares by `metric`. The least residual would do less
    well, as it hardly sees the slowest error, in the scale of the whole solution.
    """

    def __init__(self, halves: Halves, metric: Floats, steps: int) -> None:
        assert _ROW + 2 * steps <= MOST_SUMS
        self._halves, self._metric, self._steps = halves, metric, steps
        self._basis = _Directions(len(metric), np.empty((steps, len(metric))), np.empty((steps, len(metric))))

    def correction(self, precondition: Preconditioner, residual: Floats) -> Floats:
        """Take the steps, and return their best combination. The result overwrites `residual`."""
        halves, basis, size = self._halves, self._basis, len(residual)
        products = np.zeros((self._steps, self._steps))  # of each direction with each image
        shares = np.zeros(0)  # of each direction in the correction
        for count in range(1, self._steps + 1):
            last = count - 1
            precondition(residual, basis.directions[last], basis.images[last])
            sums = halves.sums(_project, basis, count, residual, self._metric)
            products[last, :count], products[:count, last] = sums[_ROW::2][:count], sums[_COLUMN::2][:count]
            change = _change(products[:count, :count], sums[_OVERLAP])
            if not np.isfinite(change).all():
                break
            shares = np.append(shares, 0.0) + change
            if count < self._steps:
                halves.each(_combine, residual, True, basis.images, -change, count, size)
        halves.each(_combine, residual, False, basis.directions, shares, len(shares), size)
        return residual


def _change(products: Floats, overlap: float) -> Floats:
    """The change in the directions' coefficients that makes the residual orthogonal to the last direction too.

    It is orthogonal to the earlier ones already. The result is NaN if the last direction adds nothing.
    """
    try:
        return np.asarray(np.linalg.solve(products, np.append(np.zeros(len(products) - 1), overlap)), np.float64)
    except np.linalg.LinAlgError:  # the last direction adds nothing
        return np.full(1, np.nan)


@inline
def _inner(first: Floats, second: Floats, metric: Floats, entries: range) -> float:
    total = 0.0
    for i in entries:
        total = add_unordered(total, first[i] * metric[i] * second[i])
    return total


@kernel
def _project(part: Subdomain, basis: _Directions, count: int, residual: Floats, metric: Floats, rows: Floats) -> int:
    """Compute the inner products that involve the last of the `count` directions, or its image."""
    sums, last = row_of(part, rows), (count - 1) * basis.size
    direction, image = offset(basis.directions, last), offset(basis.images, last)
    for first in range(part.first, part.stop, _CACHED_ENTRIES):
        block = range(first, min(first + _CACHED_ENTRIES, part.stop))
        sums[_OVERLAP] += _inner(direction, residual, metric, block)
        for k in range(count):
            sums[_ROW + 2 * k] += _inner(direction, offset(basis.images, k * basis.size), metric, block)
            sums[_COLUMN + 2 * k] += _inner(offset(basis.directions, k * basis.size), image, metric, block)
    return 0


@kernel
def _combine(part: Subdomain, total: Floats, keep: int, vectors: Floats, factors: Floats, count: int, size: int) -> int:
    """Add a combination of the first `count` vectors to `total`; or to 0, unless `keep`."""
    for first in range(part.first, part.stop, _CACHED_ENTRIES):
        stop = min(first + _CACHED_ENTRIES, part.stop)
        for i in range(stop if keep else first, stop):
            total[i] = 0.0
        for k in range(count):
            factor, vector = factors[k], offset(vectors, k * size)
            for i in range(first, stop):
                total[i] += factor * vector[i]
    return 0
