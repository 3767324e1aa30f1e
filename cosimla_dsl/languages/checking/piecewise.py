"""A function of one random time, as a polynomial on each of some ranges of that time.

Coefficients are exact fractions, so that terms which cancel do, and `T / 10 <= 0.3` changes at 3 and nowhere near it.
"""

import math
from collections.abc import Callable
from fractions import Fraction
from functools import reduce
from itertools import pairwise, zip_longest
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import ExpressionGraph

Exact = Fraction | float  # a float only if it is infinite
Polynomial = tuple[Exact, ...]  # the coefficients from the constant up, with no zeros at the end
ONE: Polynomial = (Fraction(1),)
_MOST_DEGREE = 2
# The signs of the left side less the right, for which each comparison holds.
_SIGNS = {Op.LT: (-1,), Op.LE: (-1, 0), Op.GT: (1,), Op.GE: (0, 1), Op.EQ: (0,), Op.NE: (-1, 1)}


class NotPolynomial(Exception):
    """The expression is not made of polynomials of degree up to 2, with linear conditions between them."""


class Cell(NamedTuple):
    """A single time, if its ends are equal; and else the times strictly between them."""

    low: Exact
    high: Exact
    polynomial: Polynomial


def cells_of(expr: Expr, graph: ExpressionGraph) -> list[Cell]:
    """Split the times from 0 to infinity, both included, so that the expression is one polynomial in each cell."""
    cuts: set[Exact] = {Fraction(0), math.inf}
    while True:
        known, cells = sorted(cuts), []
        for low, high in pairwise(known):
            inside = low + 1 if high == math.inf else (low + high) / 2
            cells.append(Cell(low, low, _Near(low, graph, cuts.add).of(expr)))
            cells.append(Cell(low, high, _Near(inside, graph, cuts.add).of(expr)))
        cells.append(Cell(math.inf, math.inf, _Near(math.inf, graph, cuts.add).of(expr)))
        if len(cuts) == len(known):
            break
    if any(abs(coefficient) == math.inf for cell in cells[:-1] for coefficient in cell.polynomial):
        raise NotPolynomial
    return cells


def plus(one: Polynomial, other: Polynomial, factor: int = 1) -> Polynomial:
    """The first polynomial plus a multiple of the other."""
    return _trimmed([a + factor * b for a, b in zip_longest(one, other, fillvalue=Fraction(0))])


def value_at(polynomial: Polynomial, time: Exact) -> Exact:
    return sum((coefficient * time**power for power, coefficient in enumerate(polynomial)), Fraction(0))


def _times(one: Polynomial, other: Polynomial) -> Polynomial:
    product: Polynomial = ()
    for power, coefficient in enumerate(one):
        product = plus(product, (*[Fraction(0)] * power, *(coefficient * each for each in other)))
    return product


def _trimmed(coefficients: list[Exact]) -> Polynomial:
    while coefficients and not coefficients[-1]:
        coefficients.pop()
    if len(coefficients) > _MOST_DEGREE + 1 or any(each != each for each in coefficients):  # NaN differs from itself
        raise NotPolynomial
    return tuple(coefficients)


class _Near:
    """Finds the polynomial that an expression is at one time. It tells `cut` each time at which that may change."""

    def __init__(self, time: Exact, graph: ExpressionGraph, cut: Callable[[Exact], None]) -> None:
        self._time, self._graph, self._cut = time, graph, cut
        self._known: dict[Expr, Polynomial] = {}

    def of(self, expr: Expr) -> Polynomial:
        if expr not in self._known:
            self._known[expr] = self._worked_out(expr)
        return self._known[expr]

    def _worked_out(self, expr: Expr) -> Polynomial:
        if self._graph.is_constant(expr):
            value = float(self._graph.constants.value(expr))
            return _trimmed([Fraction(repr(value)) if math.isfinite(value) else value])
        match expr:
            case ir.TimeTo():
                return Fraction(0), Fraction(1)
            case ir.Call(op=Op.ADD | Op.NET):
                return reduce(plus, map(self.of, expr.args))
            case ir.Call(op=Op.NEG, args=(operand,)):
                return plus((), self.of(operand), -1)
            case ir.Call(op=Op.MUL, args=(left, right)):
                return _times(self.of(left), self.of(right))
            case ir.Call(op=Op.DIV, args=(left, right)) if len(divisor := self.of(right)) == 1:
                return _times(self.of(left), (1 / divisor[0],))
            case ir.Call(op=Op.POW, args=(base, power)) if self.of(power) in ((), (1,), (2,)):
                return reduce(_times, [self.of(base)] * int(sum(self.of(power))), ONE)
            case ir.Call(op=Op.ABS, args=(operand,)):
                return plus((), self.of(operand), self._sign(self.of(operand), ()))
            case ir.Call(op=Op.MIN | Op.MAX):
                better = 1 if expr.op is Op.MAX else -1
                return reduce(lambda a, b: b if self._sign(b, a) == better else a, map(self.of, expr.args))
            case ir.Call(op=Op.IF, args=(condition, then, otherwise)):
                return self.of(then if self.of(condition) else otherwise)
            case ir.Call(op=Op.NOT, args=(operand,)):
                return () if self.of(operand) else ONE
            case ir.Call(op=Op.AND | Op.OR):
                return ONE if (all if expr.op is Op.AND else any)(map(self.of, expr.args)) else ()
            case ir.Call(op=op, args=(left, right)) if op in _SIGNS:
                return ONE if self._sign(self.of(left), self.of(right)) in _SIGNS[op] else ()
        raise NotPolynomial

    def _sign(self, left: Polynomial, right: Polynomial) -> int:
        """The sign of the left side less the right."""
        constant, slope, curvature = [*plus(left, right, -1), *[Fraction(0)] * 3][:3]
        if curvature:
            raise NotPolynomial
        if not slope:
            return _compared(constant, Fraction(0))
        if (root := -constant / slope) > 0:
            self._cut(root)
        return _compared(slope, Fraction(0)) * _compared(self._time, root)


def _compared(one: Exact, other: Exact) -> int:
    return (one > other) - (one < other)
