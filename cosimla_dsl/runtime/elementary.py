"""Logarithms, `exp` and `sin`, spelled out. A call of the C library's would stop a loop from vectorising.

Each series is summed as two, of every other term, so that the processor can work on both at once.
"""

import math

from cosimla_dsl.jit.intrinsics import bits_of, from_bits, multiply_add, select
from cosimla_dsl.jit.native import inline

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_LOG_TWO = 0.6931471805599453
_ROUNDER = 1.5 * 2.0**52  # adding it rounds a real to a whole number, which can then be read from the low bits
_INVERSE_FACTORIALS = tuple(1 / math.factorial(k) for k in range(20))
_LARGEST_EXPONENT = 700.0  # within this, a power of two has a normal exponent


@inline
def log(value: float) -> float:
    """The natural logarithm of a positive number that is not subnormal."""
    bits = bits_of(value)
    power = (bits - _ROOT_HALF) >> 52
    mantissa = from_bits(bits - (power << 52))  # between √½ and √2
    # log m = 2 (s + s³ / 3 + s⁵ / 5 + …), with s = (m − 1) / (m + 1). Ten terms give every digit.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    square, even, odd = s * s, 2.0 / 17, 2.0 / 19
    for term in range(4):
        even = multiply_add(even, square * square, 2.0 / (13 - 4 * term))
        odd = multiply_add(odd, square * square, 2.0 / (15 - 4 * term))
    return _LOG_TWO * (from_bits(bits_of(_ROUNDER) + power) - _ROUNDER) + s * multiply_add(square, odd, even)


@inline
def log1p(value: float) -> float:
    """log(1 + value), for a value above -1. The second term makes up for the rounding of the sum."""
    total = 1.0 + value
    return log(total) + (value - (total - 1.0)) / total


@inline
def log_ratio(above: float, below: float) -> float:
    """log(above / below), for positive numbers that are not subnormal. It keeps its digits when they are close."""
    power = (bits_of(above) - bits_of(below) + (1 << 51)) >> 52
    scaled = from_bits(
        bits_of(below) + (power << 52)
    )  # within a factor of 1.5 of `above`, so their difference is exact
    s = (above - scaled) / (above + scaled)
    square, even, odd = s * s, 2.0 / 21, 2.0 / 23
    for term in range(5):
        even = multiply_add(even, square * square, 2.0 / (17 - 4 * term))
        odd = multiply_add(odd, square * square, 2.0 / (19 - 4 * term))
    return _LOG_TWO * (from_bits(bits_of(_ROUNDER) + power) - _ROUNDER) + s * multiply_add(square, odd, even)


@inline
def exp(value: float) -> float:
    """The exponential function, as exact as the rounding of its argument allows. It saturates at about 1e±304."""
    value = select(
        value > _LARGEST_EXPONENT, _LARGEST_EXPONENT, select(value < -_LARGEST_EXPONENT, -_LARGEST_EXPONENT, value)
    )
    rounded = multiply_add(value, 1 / _LOG_TWO, _ROUNDER)
    rest = multiply_add(_ROUNDER - rounded, _LOG_TWO, value)  # within ±0.35, where 14 terms give every digit
    even, odd = _INVERSE_FACTORIALS[12], _INVERSE_FACTORIALS[13]
    for power in range(10, -1, -2):
        even = multiply_add(even, rest * rest, _INVERSE_FACTORIALS[power])
        odd = multiply_add(odd, rest * rest, _INVERSE_FACTORIALS[power + 1])
    return multiply_add(rest, odd, even) * from_bits((bits_of(rounded) - bits_of(_ROUNDER) + 1023) << 52)


@inline
def sin(angle: float) -> float:
    """The sine of an angle between -π/2 and π/2, where 10 terms of its series are off by less than 3e-16."""
    square, plus, minus = angle * angle, _INVERSE_FACTORIALS[17], _INVERSE_FACTORIALS[19]
    for power in range(13, 0, -4):
        plus = multiply_add(plus, square * square, _INVERSE_FACTORIALS[power])
        minus = multiply_add(minus, square * square, _INVERSE_FACTORIALS[power + 2])
    return angle * multiply_add(-square, minus, plus)
