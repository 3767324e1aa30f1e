"""Bounds on a rate over a piece of time, as expressions in the state. Thinning proposes events at the upper one.

It is the interval arithmetic of `ir.interval_rules`, with expressions for the ends.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import call, substituted
from cosimla_dsl.ir.interval_rules import IntervalArithmetic
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.nodes import SIGMOIDS
from cosimla_dsl.ir.time_use import TimeUse

Ends = tuple[Expr, Expr]
_INFINITY = ir.Const(Type.REAL, math.inf)
_UNBOUNDED = call(Op.NEG, _INFINITY), _INFINITY
_INCREASING = frozenset({Op.ADD, Op.NET, Op.MIN, Op.MAX, Op.AND, Op.OR, Op.EXP, Op.FLOOR, Op.CEIL, *SIGMOIDS})


class Ceilings:
    """Bounds the expressions of one model.

    `plain` rewrites an expression that is constant within a piece, and `tabled` gives the bounds of one that reads only
    time. `intervals` knows the ranges of the rewritten model's variables.
    """

    def __init__(
        self, use: TimeUse, plain: Callable[[Expr], Expr], tabled: Callable[[Expr], Ends], intervals: Intervals
    ) -> None:
        self._use, self._plain, self._tabled, self._intervals = use, plain, tabled, intervals
        self._known: dict[Expr, Ends] = {}

    def of(self, node: Expr) -> Ends:
        """A lower and an upper bound on the node within the present piece."""
        if node not in self._known:
            self._known[node] = self._bound(node)
        return self._known[node]

    def _bound(self, node: Expr) -> Ends:
        if not self._use.is_smooth(node):
            return (self._plain(node),) * 2
        if not self._use.reads_state(node):
            return self._tabled(node)
        match node:
            case ir.Require():
                return self.of(node.value)
            case ir.Reduce() if not any(map(self._use.is_smooth, (node.low, node.high))):
                return self._reduced(node)
            case ir.Call():
                return self._applied(node.op, list(map(self.of, node.args)))
        return _UNBOUNDED

    def _reduced(self, node: ir.Reduce) -> Ends:
        """A sum or an extreme over a range increases with its terms, and so does a product of positive ones."""
        reduced = self._plain(node)
        assert isinstance(reduced, ir.Reduce)
        low, high = (substituted(end, {node.counter: reduced.counter}) for end in self.of(node.body))
        if node.op is Op.MUL and self._intervals.of(low)[0] < 0:
            return _UNBOUNDED
        return replace(reduced, body=low), replace(reduced, body=high)

    def _applied(self, op: Op, args: list[Ends]) -> Ends:
        """Apply an operator to bounds. The common cases get short expressions, since each event computes them."""
        lows, highs = zip(*args, strict=True)
        is_positive = all(self._intervals.of(low)[0] >= 0 for low in lows)
        if op in _INCREASING or (is_positive and op in (Op.MUL, Op.SQRT, Op.LOG, Op.LOG10)):
            return call(op, *lows), call(op, *highs)
        if op is Op.DIV and is_positive:
            return call(op, lows[0], highs[1]), call(op, highs[0], lows[1])
        if op in (Op.IF, Op.PICK) and lows[0] is highs[0]:
            return call(op, *lows), call(op, *highs)
        if op is Op.PICK:
            return call(Op.MIN, *lows[1:]), call(Op.MAX, *highs[1:])
        if op in (Op.SIN, Op.COS):
            return ir.Const(Type.REAL, -1.0), ir.Const(Type.REAL, 1.0)
        if op not in _RULES or op is Op.TAN:
            return _UNBOUNDED
        low, high = _RULES[op](*((_Symbol(low), _Symbol(high)) for low, high in args))
        return _node(low), _node(high)


def _node(value: Any) -> Expr:
    return value.node if isinstance(value, _Symbol) else ir.Const(Type.REAL, float(value))


def _apply(op: Op, *values: Any) -> _Symbol:
    return _Symbol(call(op, *map(_node, values)))


def _operator(op: Op) -> Callable[..., Any]:
    return lambda *values: _apply(op, *values)


class _Symbol:
    """An expression with the operators that the interval rules apply to an end."""

    def __init__(self, node: Expr) -> None:
        self.node = node

    __lt__, __le__, __gt__, __ge__ = map(_operator, (Op.LT, Op.LE, Op.GT, Op.GE))
    __and__, __or__, __add__, __neg__, __abs__ = map(_operator, (Op.AND, Op.OR, Op.ADD, Op.NEG, Op.ABS))

    def __eq__(self, other: object) -> Any:
        return _apply(Op.EQ, self, other)

    def __rsub__(self, other: float) -> _Symbol:
        return _apply(Op.ADD, other, _apply(Op.NEG, self))

    __hash__ = None  # type: ignore[assignment]


_RULES = IntervalArithmetic({op: partial(_apply, op) for op in Op}).rules
