"""Arrays of numbers with bounds on their errors, in double precision or in decimals of many digits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cosimla_dsl.arrays import Floats
from cosimla_dsl.blas import one_thread
from cosimla_dsl.ir.polynomials import Rational
from cosimla_dsl.work import charge

DIGITS = 60  # of a decimal: enough for a variance of 1 beside a mean of 1e18, after a million million steps
# A smaller number counts as an error. Then no product underflows, which would be slow, and would lose its bound.
TINY = 1e-150
LAST_DIGITS = 2.0**-48  # of an answer, for its own rounding and that of the parameters which were computed
_OUTWARD = 1 + 2.0**-40  # for the rounding of the bounds themselves
_BOUND_WORK = 0.15  # of one multiplication and addition, in both products that bound an error
_CALL_WORK = 30_000.0


class Precision(NamedTuple):
    """A kind of number."""

    dtype: type
    convert: Callable[[Rational], Any]
    rounding: float  # the largest relative error of one operation
    work: float  # of one multiplication and addition in a product of matrices
    terms: int  # of the exponential series, which at a norm of 1/64 leave less than the rounding


DOUBLE = Precision(float, float, 2.0**-53, 0.07, 8)
DECIMAL = Precision(
    object, lambda number: Decimal(number.numerator) / number.denominator, 10.0 ** (1 - DIGITS), 250, 22
)


@contextmanager
def ball_arithmetic() -> Iterator[None]:
    """The setting for computing with balls: the same digits on any number of threads, and overflow in the radius."""
    with one_thread(), localcontext(Context(DIGITS, traps=[])), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True)
class Ball:
    """Each true number is within `radius` of `middle`."""

    middle: NDArray[Any]
    radius: Floats
    precision: Precision

    @staticmethod
    def of(entries: Mapping[tuple[int, int], Rational], shape: tuple[int, int], precision: Precision) -> Ball:
        """A matrix that is 0 but for these entries."""
        matrix = Ball.zeros(shape, precision)
        for place, entry in entries.items():
            matrix.middle[place] = precision.convert(entry)
        return matrix._rounded(matrix.middle, 0.0)

    @staticmethod
    def zeros(shape: tuple[int, int], precision: Precision) -> Ball:
        return Ball(np.full(shape, precision.convert(0), precision.dtype), np.zeros(shape), precision)

    @property
    def size(self) -> Floats:
        return np.abs(self.middle.astype(float))

    def _rounded(self, middle: NDArray[Any], radius: Floats | float) -> Ball:
        """The result of an operation that has this error, and then one rounding."""
        size = np.abs(middle.astype(float))
        radius = (radius + self.precision.rounding * size) * _OUTWARD + 2 * TINY
        return Ball(np.where(size < TINY, self.precision.convert(0), middle), radius, self.precision)

    def __getitem__(self, key: Any) -> Ball:
        return Ball(self.middle[key], self.radius[key], self.precision)

    def __add__(self, other: Ball) -> Ball:
        return self._rounded(self.middle + other.middle, self.radius + other.radius)

    def __sub__(self, other: Ball) -> Ball:
        return self._rounded(self.middle - other.middle, self.radius + other.radius)

    def __mul__(self, other: Ball) -> Ball:
        radius = self.size * other.radius + self.radius * (other.size + other.radius)
        return self._rounded(self.middle * other.middle, radius)

    def __truediv__(self, number: int) -> Ball:
        return self._rounded(self.middle / number, self.radius / number)

    def __matmul__(self, other: Ball) -> Ball:
        charge(product_work(len(self.middle), len(other.middle), other.middle.shape[1], self.precision))
        size, others = self.size, other.size
        summing = self.summing_error(size)
        radius = size @ other.radius + (self.radius + summing) @ (others + other.radius)
        return self._rounded(self.middle @ other.middle, radius)

    def summing_error(self, size: Floats) -> Floats:
        """The change in its entries that would have the effect of the rounding in a product with it on the left."""
        return size * (np.count_nonzero(size, axis=1, keepdims=True) * self.precision.rounding)

    def widened(self, error: Floats) -> Ball:
        return Ball(self.middle, self.radius + error, self.precision)

    def in_doubles(self) -> Ball:
        return Ball(self.middle.astype(float), self.radius + DOUBLE.rounding * self.size, DOUBLE)


def product_work(rows: int, inner: int, columns: int, precision: Precision) -> float:
    return _CALL_WORK + rows * inner * columns * (precision.work + _BOUND_WORK)
