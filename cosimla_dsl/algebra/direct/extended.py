"""Numbers of extended range: a floating-point mantissa times a power of 2 that has an integer of its own."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, select
from cosimla_dsl.jit.native import inline

_ZERO_EXPONENT = -(2**60)  # below that of any other number, and a few of them add up without overflow
_BIAS, _FRACTION_BITS = 1023, 52  # the layout of an IEEE double
_EXPONENT_BITS = 0x7FF << _FRACTION_BITS
_BEYOND_RANGE = 4096  # an exponent that makes any mantissa overflow

Number = tuple[float, int]  # a mantissa and an exponent
ZERO, ONE = (0.0, _ZERO_EXPONENT), (1.0, 0)


class Extended(NamedTuple):
    """The vector mantissa · 2^exponent. A sum's mantissa is only normalised when it is read."""

    mantissa: Floats
    exponent: Ints

    @staticmethod
    def of(values: Floats) -> Extended:
        mantissa, exponent = np.frexp(values)
        return Extended(mantissa, np.where(values == 0, _ZERO_EXPONENT, exponent.astype(np.int64)))

    @staticmethod
    def empty(size: int) -> Extended:
        return Extended(np.empty(size), np.empty(size, np.int64))

    def log2(self) -> Floats:
        """The base-2 logarithms of the absolute values."""
        with np.errstate(divide="ignore"):
            return np.asarray(np.log2(np.abs(self.mantissa)) + self.exponent)

    def floats(self, shift: Ints | int = 0) -> Floats:
        """The values times 2^shift. Those out of range become 0 or infinite."""
        exponent = np.clip(self.exponent + shift, -_BEYOND_RANGE, _BEYOND_RANGE).astype(np.int32)
        with np.errstate(over="ignore"):
            return np.asarray(np.ldexp(self.mantissa, exponent))


@inline
def read(vector: Extended, i: int) -> Number:
    """Entry i of the vector, normalised so that its mantissa is 0 or has an absolute value in [1, 2)."""
    bits = bits_of(vector.mantissa[i])
    biased = (bits & _EXPONENT_BITS) >> _FRACTION_BITS
    mantissa = from_bits(bits & ~_EXPONENT_BITS | _BIAS << _FRACTION_BITS)
    return select(biased, mantissa, 0.0), select(biased, vector.exponent[i] + biased - _BIAS, _ZERO_EXPONENT)


@inline
def write(vector: Extended, i: int, number: Number) -> None:
    vector.mantissa[i], vector.exponent[i] = number


@inline
def add(vector: Extended, i: int, term: Number) -> None:
    """Add a term to entry i of the vector."""
    mantissa, exponent = term
    own = vector.exponent[i]
    larger = max(own, exponent)
    vector.mantissa[i] = vector.mantissa[i] * _power_of_2(own - larger) + mantissa * _power_of_2(exponent - larger)
    vector.exponent[i] = larger


@inline
def times(first: Number, second: Number) -> Number:
    return first[0] * second[0], first[1] + second[1]


@inline
def divide(vector: Extended, i: int, divisor: Number) -> None:
    """Divide entry i of the vector by a number."""
    mantissa, exponent = read(vector, i)
    write(vector, i, (mantissa / divisor[0], exponent - divisor[1]))


@inline
def _power_of_2(exponent: int) -> float:
    """2^exponent for an exponent that is not positive, or 0 if that would underflow."""
    return from_bits(max(exponent + _BIAS, 0) << _FRACTION_BITS)
