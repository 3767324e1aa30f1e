"""Operators of the language that take more than an expression. A real result is NaN on a fault."""

import math

from cosimla_dsl.ir import EXACT_REAL
from cosimla_dsl.jit.intrinsics import floor
from cosimla_dsl.jit.native import inline


@inline
def real_floordiv(a: float, b: float) -> float:
    return a // b if b != 0 and abs(a) <= EXACT_REAL and abs(b) <= EXACT_REAL else math.nan


@inline
def real_mod(a: float, b: float) -> float:
    return a % b if b != 0 and abs(a) <= EXACT_REAL and abs(b) <= EXACT_REAL else math.nan


@inline
def choose(n: float, k: float) -> float:
    """The binomial coefficient of whole numbers, where n may be negative."""
    if n - floor(n) != 0 or k - floor(k) != 0:
        return math.nan
    if k < 0 or 0 <= n < k:
        return 0.0
    sign = -1.0 if n < 0 and k % 2 == 1 else 1.0
    n = k - n - 1 if n < 0 else n
    k = min(k, n - k)
    result, i = 1.0, 0.0
    while i < k and result < math.inf:
        i += 1
        # Multiplying first keeps small results exact; dividing first keeps large ones finite.
        result = result * (n - k + i) / i if result < EXACT_REAL else result * ((n - k + i) / i)
    return sign * result
