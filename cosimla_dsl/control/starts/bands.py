"""Arithmetic on answers with their intervals, as arrays with an entry for each start.

Unlike a standard error, an interval can be carried through a comparison or a `floor`. Its ends follow the rules of
`ir.interval_rules`. This module adds the central value, and keeps rounding errors from deciding such a step.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.array_operators import ARRAY_FUNCTIONS
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.ir import Op
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.interval_rules import IntervalArithmetic
from cosimla_dsl.result.answers import EXACT_RTOL


class Band(NamedTuple):
    """A value and an interval around it for each start. A single entry stands for all starts."""

    value: Floats
    low: Floats
    high: Floats
    rounding_only: bool = True  # nothing was simulated or truncated

    @classmethod
    def at(cls, value: Any) -> Band:
        """The band of a number or an array that has no error."""
        values = np.atleast_1d(np.asarray(value, float))
        return cls(values, values, values)

    @classmethod
    def of(cls, parts: Iterable[Floats], rounding_only: bool = True) -> Band:
        value, low, high = parts
        return cls(value, low, high, rounding_only)

    @property
    def is_sharp(self) -> Flags:
        """Where the value is exact but for rounding."""
        return self.rounding_only & ~(self.high - self.low > 2 * EXACT_RTOL * np.abs(self.value))


def _add(a: Floats, b: Floats) -> Floats:
    """a + b, except that 1 minus a tiny probability stays below 1, and so does not pass for a certainty."""
    return np.where((a == 1) & (b < 0), np.minimum(a + b, np.nextafter(1.0, 0.0)), a + b)


_ASSOCIATIVE: dict[Op, Callable[..., Any]] = {
    Op.ADD: _add,
    Op.NET: _add,
    Op.MIN: np.minimum,
    Op.MAX: np.maximum,
    # A condition that has no value counts only where those before it leave the result open.
    Op.AND: lambda a, b: np.where(a == 0, 0.0, np.minimum(a, b)),
    Op.OR: lambda a, b: np.where(a == 1, 1.0, np.maximum(a, b)),
}
_FUNCTIONS = ARRAY_FUNCTIONS | _ASSOCIATIVE
_RULES = IntervalArithmetic(_FUNCTIONS).rules
OPS = frozenset(_RULES)


@np.errstate(all="ignore")
def apply(op: Op, args: Sequence[Band]) -> Band:
    """The band of an operator's result. Its value is NaN for a start from which there is none."""
    function, values = _FUNCTIONS[op], [arg.value for arg in args]
    value = np.asarray(reduce(function, values) if op in _ASSOCIATIVE else function(*values), float)
    ends = _RULES[op](*(_without_nan(arg.low, arg.high) for arg in args))
    band = Band(value, *_without_nan(*ends), all(arg.rounding_only for arg in args))
    if op in COMPARISONS:
        return _with_ties(band, function(0, 0), *args)
    if op in (Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.MOD):
        # A number that differs from a whole one by rounding alone counts as whole. At 0 it then has no error anyway.
        unrounded = apply(Op.DIV, args) if len(args) == 2 else args[0]
        whole = np.rint(unrounded.value)
        is_whole = unrounded.is_sharp & (unrounded.low <= whole) & (whole <= unrounded.high)
        return _exact_where(is_whole & (whole != 0) & np.isfinite(whole), 0.0 if op is Op.MOD else whole, band)
    return band


def _without_nan(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    return np.fmax(low, -np.inf), np.fmin(high, np.inf)


def _exact_where(condition: Flags, value: Any, band: Band) -> Band:
    return Band.of((np.where(condition, value, part) for part in band[:3]), band.rounding_only)


def _with_ties(comparison: Band, if_equal: bool, a: Band, b: Band) -> Band:
    """Decide a comparison of sharp values: those whose intervals meet are equal, but only a certainty equals 1."""
    meet = (a.low <= b.high) & (b.low <= a.high) & ~np.isnan(a.value + b.value)
    near_certain = ((a.value == 1) | (b.value == 1)) & (np.maximum(a.high, b.high) <= 1)
    return _exact_where(a.is_sharp & b.is_sharp, np.where(meet & ~near_certain, if_equal, comparison.value), comparison)
