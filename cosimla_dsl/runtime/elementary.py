"""`log` and `exp`, spelled out. A call of the C library's would stop a loop from vectorising."""

from cosimla_dsl.runtime.intrinsics import bits_of, from_bits, select
from cosimla_dsl.runtime.native import inline

_ROOT_HALF = 0x3FE6A09E667F3BCD  # the bits of √½
_LOG_TWO = 0.6931471805599453
_WHOLE = 1.5 * 2.0**52  # a small integer added to its bits is added to its value
_FARTHEST = 700.0  # within this, a power of two has a normal exponent


@inline
def log(value: float) -> float:
    """Of a positive, normal number."""
    bits = bits_of(value)
    power = (bits - _ROOT_HALF) >> 52
    mantissa = from_bits(bits - (power << 52))  # between √½ and √2
    # log m = 2 (s + s³ / 3 + s⁵ / 5 + …), with s = (m − 1) / (m + 1). Ten terms give every digit.
    s = (mantissa - 1.0) / (mantissa + 1.0)
    series = 0.0
    for term in range(10):
        series = series * (s * s) + 2.0 / (19 - 2 * term)
    return _LOG_TWO * (from_bits(bits_of(_WHOLE) + power) - _WHOLE) + s * series


@inline
def exp(value: float) -> float:
    """As exact as the rounding of its argument allows."""
    value = select(value > _FARTHEST, _FARTHEST, select(value < -_FARTHEST, -_FARTHEST, value))
    rounded = value * (1 / _LOG_TWO) + _WHOLE
    rest = value - (rounded - _WHOLE) * _LOG_TWO  # within ±0.35, where 13 terms give every digit
    series = 1.0
    for term in range(12):
        series = 1.0 + series * (rest * (1.0 / (12 - term)))
    return series * from_bits((bits_of(rounded) - bits_of(_WHOLE) + 1023) << 52)
