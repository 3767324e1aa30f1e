"""Arithmetic on intervals, by start. Unlike a standard error, an interval can be compared and rounded."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.ir import Op
from cosimla_dsl.result.answers import EXACT_RTOL

_BELOW_ONE = np.nextafter(1.0, 0.0)


class Band(NamedTuple):
    value: Floats
    low: Floats
    high: Floats
    rounding_only: bool = True  # nothing was simulated or cut off

    @classmethod
    def at(cls, value: Any) -> Band:
        values = np.atleast_1d(np.asarray(value, float))
        return cls(values, values, values)

    @classmethod
    def of(cls, parts: Iterable[Floats], rounding_only: bool = True) -> Band:
        value, low, high = parts
        return cls(value, low, high, rounding_only)

    @property
    def is_sharp(self) -> Flags:
        return self.rounding_only & ~(self.high - self.low > 2 * EXACT_RTOL * np.abs(self.value))


def apply(op: Op, args: Sequence[Band]) -> Band:
    """NaN where there is no value."""
    value, low, high = _RULES[op](*args)[:3]
    low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
    return Band(value, low, high, all(arg.rounding_only for arg in args))


def _monotone(function: Callable[..., Floats], *args: Band) -> Band:
    """Of a function that is monotone in each argument."""
    corners = [function(*ends) for ends in product(*((arg.low, arg.high) for arg in args))]
    return Band(function(*(arg.value for arg in args)), reduce(np.minimum, corners), reduce(np.maximum, corners))


def _folded(function: Callable[..., Floats]) -> Callable[..., Band]:
    return lambda *args: reduce(partial(_monotone, function), args)


def _add(a: Floats, b: Floats) -> Floats:
    """1 less a tiny chance is not a certainty."""
    return np.where((a == 1) & (b < 0), np.minimum(a + b, _BELOW_ONE), a + b)


def _unless(unknown: Flags, band: Band, low: Any = -np.inf, high: Any = np.inf) -> Band:
    return Band(band.value, np.where(unknown, low, band.low), np.where(unknown, high, band.high))


def _spans_zero(band: Band) -> Flags:
    return (band.low <= 0) & (band.high >= 0) & (band.low < band.high)


def _divide(a: Band, b: Band) -> Band:
    return _unless(_spans_zero(b), _monotone(np.divide, a, b))


def _power(base: Band, exponent: Band) -> Band:
    ends, at_zero = _monotone(np.power, base, exponent), np.power(0.0, exponent.low)
    return _unless(_spans_zero(base), ends, np.minimum(ends.low, at_zero), np.maximum(ends.high, at_zero))


def _absolute(a: Band) -> Band:
    ends = _monotone(np.abs, a)
    return _unless(_spans_zero(a), ends, 0.0, ends.high)


def _rounded(step: Callable[[Floats], Floats], a: Band) -> Band:
    """What differs from a whole number by rounding alone is that number."""
    whole = np.rint(a.value)
    snaps = a.is_sharp & (a.low <= whole) & (whole <= a.high)
    return _monotone(step, Band.of(np.where(snaps, whole, part) for part in a[:3]))


def _remainder(a: Band, b: Band) -> Band:
    quotient = _rounded(np.floor, apply(Op.DIV, [a, b]))
    return _monotone(lambda x, y, whole: x - y * whole, a, b, quotient)


def _compared(function: Callable[..., Any], a: Band, b: Band) -> Band:
    """Two values that differ by rounding alone are equal; but a probability is 1 only if it is certain."""
    sharp, meet = a.is_sharp & b.is_sharp, (a.low <= b.high) & (b.low <= a.high)
    near_certain = ((b.value == 1) | (a.value == 1)) & (np.maximum(a.high, b.high) <= 1)
    value = np.where(sharp & meet & ~near_certain, function(0, 0), function(a.value, b.value)).astype(float)
    cases = [function(a.low, b.high), function(a.high, b.low), np.where(meet, function(0, 0), value)]
    return _unless(~sharp, Band.at(value), reduce(np.minimum, cases), reduce(np.maximum, cases))


def _chosen(condition: Band, yes: Band, no: Band) -> Band:
    sure = Band.of((np.where(condition.value != 0, a, b) for a, b in zip(yes[:3], no[:3], strict=True)))
    return _unless(condition.low < condition.high, sure, np.minimum(yes.low, no.low), np.maximum(yes.high, no.high))


_COMPARING = {
    **{Op.LT: np.less, Op.LE: np.less_equal, Op.GT: np.greater, Op.GE: np.greater_equal},
    **{Op.EQ: np.equal, Op.NE: np.not_equal},
}
_RULES: dict[Op, Callable[..., Band]] = {
    **dict.fromkeys((Op.ADD, Op.NET), _folded(_add)),
    # A condition that has no value counts only where the others leave the matter open.
    Op.AND: _folded(lambda a, b: np.where(a == 0, 0.0, np.minimum(a, b))),
    Op.OR: _folded(lambda a, b: np.where(a == 1, 1.0, np.maximum(a, b))),
    Op.MIN: _folded(np.minimum),
    Op.MAX: _folded(np.maximum),
    Op.MUL: _folded(np.multiply),
    Op.NEG: partial(_monotone, np.negative),
    Op.NOT: partial(_monotone, lambda a: 1 - a),
    Op.SQRT: partial(_monotone, np.sqrt),
    Op.EXP: partial(_monotone, np.exp),
    Op.LOG: partial(_monotone, np.log),
    Op.FLOOR: partial(_rounded, np.floor),
    Op.CEIL: partial(_rounded, np.ceil),
    Op.FLOORDIV: lambda a, b: _rounded(np.floor, apply(Op.DIV, [a, b])),
    Op.MOD: _remainder,
    Op.DIV: _divide,
    Op.POW: _power,
    Op.ABS: _absolute,
    Op.IF: _chosen,
    **{op: partial(_compared, function) for op, function in _COMPARING.items()},
}
OPS = frozenset(_RULES)
