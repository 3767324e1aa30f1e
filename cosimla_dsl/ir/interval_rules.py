"""Interval arithmetic: for each operator, bounds on its result from bounds on its operands.

The rules are written over elementwise functions, so an end of an interval may be a Python number (`ir.intervals`) or a
NumPy array (`control.starts.bands`). That is why they use `where`, `&` and `|` in place of `if`, `and` and `or`.

Ends are not rounded outwards. Rounding keeps the order of reals, so the same arithmetic on the ends bounds the
computed result. An end that comes out as NaN is no bound.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import reduce
from typing import Any

from cosimla_dsl.ir.nodes import EXACT_REAL, ROUNDING, SIGMOIDS, Op

Ends = tuple[Any, Any]  # the lower and the upper end: two numbers, or two arrays that broadcast together
ANY = (-math.inf, math.inf)


class IntervalArithmetic:
    """The rules for one type of number.

    `functions` has the elementwise function of each operator. Those of ADD, NET, MIN, MAX, AND and OR take two
    operands. None may raise: it gives NaN where it has no value.
    """

    def __init__(self, functions: Mapping[Op, Callable[..., Any]]) -> None:
        self._functions = functions
        self._min, self._max, self._where = functions[Op.MIN], functions[Op.MAX], functions[Op.IF]
        self.rules: dict[Op, Callable[..., Ends]] = {
            **{op: _associative(functions[op]) for op in (Op.ADD, Op.NET, Op.MIN, Op.MAX, Op.AND, Op.OR)},
            **{op: self._increasing(functions[op], -math.inf) for op in (Op.FLOOR, Op.CEIL, Op.EXP, *SIGMOIDS)},
            **{op: self._increasing(functions[op], 0) for op in (Op.SQRT, Op.LOG, Op.LOG10)},
            Op.SIN: lambda a: self._wave(Op.SIN, a, crest=math.pi / 2),
            Op.COS: lambda a: self._wave(Op.COS, a, crest=0.0),
            Op.TAN: self._tangent,
            Op.NEG: lambda a: (-a[1], -a[0]),
            Op.NOT: _negation,
            Op.ABS: lambda a: (self._max(self._max(a[0], -a[1]), 0), self._max(-a[0], a[1])),
            Op.MUL: lambda a, b: self._at_corners(Op.MUL, a, b),
            Op.DIV: lambda a, b: self._quotient(Op.DIV, a, b),
            Op.FLOORDIV: lambda a, b: self._quotient(Op.FLOORDIV, a, b),
            Op.MOD: self._remainder,
            Op.POW: self._power,
            Op.IF: self._conditional,
            # The lower end of a comparison says whether it always holds, and the upper end whether it ever does.
            Op.LT: lambda a, b: (a[1] < b[0], a[0] < b[1]),
            Op.LE: lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
            Op.GT: lambda a, b: (a[0] > b[1], a[1] > b[0]),
            Op.GE: lambda a, b: (a[0] >= b[1], a[1] >= b[0]),
            Op.EQ: _equality,
            Op.NE: lambda a, b: _negation(_equality(a, b)),
        }

    def _select(self, condition: Any, yes: Ends, no: Ends) -> Ends:
        return self._where(condition, yes[0], no[0]), self._where(condition, yes[1], no[1])

    def _increasing(self, function: Callable[[Any], Any], least_argument: float) -> Callable[[Ends], Ends]:
        """The rule for an increasing function that has no value below `least_argument`."""
        return lambda a: (function(self._max(a[0], least_argument)), function(a[1]))

    def _wave(self, op: Op, a: Ends, crest: float) -> Ends:
        """The sine or cosine is monotone between its extrema. `crest` is one point at which it is 1."""
        first, last = map(self._functions[op], a)
        has_trough, has_crest = (self._may_contain(a, point, math.tau) for point in (crest + math.pi, crest))
        low, high = self._min(first, last), self._max(first, last)
        return self._where(has_trough, -1.0, low), self._where(has_crest, 1.0, high)

    def _tangent(self, a: Ends) -> Ends:
        """The tangent increases between its poles."""
        first, last = map(self._functions[Op.TAN], a)
        return self._select(self._may_contain(a, math.pi / 2, math.pi), ANY, (first, last))

    def _may_contain(self, a: Ends, point: float, spacing: float) -> Any:
        """Whether point + k × spacing may lie strictly inside the interval for a whole k, allowing for rounding."""
        first, last = ((end - point) / spacing for end in a)
        slack = 8 * ROUNDING * (1 + abs(first) + abs(last))
        return (a[0] < a[1]) & (self._functions[Op.CEIL](first - slack) <= last + slack)

    def _at_corners(self, op: Op, xs: Iterable[Any], ys: Sequence[Any]) -> Ends:
        """The least and the largest result over all pairs: bounds, if `op` is monotone in each operand between them.

        A pair with no result, such as 0 × ∞ or ∞ / ∞, counts as 0. The pairs beside it supply any infinite end.
        """
        function = self._functions[op]
        corners = [self._where((z := function(x, y)) == z, z, 0) for x in xs for y in ys]  # NaN differs from itself
        return reduce(self._min, corners), reduce(self._max, corners)

    def _quotient(self, op: Op, a: Ends, b: Ends) -> Ends:
        """A divisor that may be 0 leaves no bound, unless the quotient is surely 0 or surely infinite."""
        surely_zero = (a[0] == 0) & (a[1] == 0)
        unbounded = _contains_zero(b) & ((b[0] < b[1]) | _contains_zero(a))
        return self._select(surely_zero, (0, 0), self._select(unbounded, ANY, self._at_corners(op, a, b)))

    def _remainder(self, a: Ends, b: Ends) -> Ends:
        """x % y lies between 0 and y. As long as x // y stays the same, it is linear in both."""
        low, high = self._quotient(Op.FLOORDIV, a, b)
        is_linear = (low == high) & (abs(low) < EXACT_REAL)
        return self._select(is_linear, self._at_corners(Op.MOD, a, b), (self._min(b[0], 0), self._max(b[1], 0)))

    def _power(self, base: Ends, exponent: Ends) -> Ends:
        """x^y is monotone in x on each side of 0. If x may be negative, y must be fixed, and x must avoid a pole."""
        (low, high), (least, most) = base, exponent
        nearest_to_zero = self._min(self._max(low, 0), high)
        unbounded = (low < 0) & ((least < most) | ((high >= 0) & (least < 0)))
        bases = [x + 0.0 for x in (low, nearest_to_zero, high)]  # the sum turns −0.0 into 0.0
        return self._select(unbounded, ANY, self._at_corners(Op.POW, bases, exponent))

    def _conditional(self, condition: Ends, yes: Ends, no: Ends) -> Ends:
        either = self._min(yes[0], no[0]), self._max(yes[1], no[1])
        return self._select(condition[0] > 0, yes, self._select(condition[1] == 0, no, either))


def _associative(function: Callable[[Any, Any], Any]) -> Callable[..., Ends]:
    """The rule for an operator that takes any number of operands, and increases with each."""

    def rule(*operands: Ends) -> Ends:
        lows, highs = zip(*operands, strict=True)
        return reduce(function, lows), reduce(function, highs)

    return rule


def _negation(a: Ends) -> Ends:
    return 1 - a[1], 1 - a[0]


def _equality(a: Ends, b: Ends) -> Ends:
    return (a[0] >= b[1]) & (a[1] <= b[0]), (a[0] <= b[1]) & (a[1] >= b[0])


def _contains_zero(a: Ends) -> Any:
    return (a[0] <= 0) & (a[1] >= 0)
