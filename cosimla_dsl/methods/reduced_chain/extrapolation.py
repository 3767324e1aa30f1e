"""The limit of three values from ever finer approximations, if their differences go on shrinking as they have."""

import math
from typing import NamedTuple

_SLOWEST = 0.95  # a ratio of differences above this cannot be told from divergence


class Limit(NamedTuple):
    remainder: float  # to be added to the finest value
    error: float  # infinite if the values do not converge


def extrapolate(fine: float, middle: float, coarse: float, noise: float) -> Limit:
    """Aitken's extrapolation. Its error is taken as the whole remainder, and at least the last difference."""
    last, before = fine - middle, middle - coarse
    if fine == middle or abs(last) <= noise:
        return Limit(0.0, 0.0 if fine == middle else abs(last))
    if not (math.isfinite(last) and abs(last) < _SLOWEST * abs(before)):
        return Limit(0.0, math.inf)
    ratio = abs(last / before)
    remainder = last * ratio / (1 - ratio)
    return Limit(remainder * (last * before > 0), max(abs(remainder), abs(last)))
