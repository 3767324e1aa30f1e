"""The functions of a sojourn, as the terms that the event loop adds up.

A search for a quantile compares one number with many thresholds. Those functions make one term, a *ladder*, which
costs a binary search and counts in a histogram.
"""

import math
import sys
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.constants import Constants
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS, FALSE, ONE, TRUE, ZERO, call, substituted
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.runtime.agenda import TIE

# The rows of a lane in which a term finds the length of the sojourn, the time at which it began, and what ended it.
_LENGTH, _BEGAN, _LABEL = ir.CHANCE, ir.GIVEN_TIME, ir.GIVEN_PIECE
_FEWEST_RUNGS = 3  # with fewer, plain terms are as fast
_FAULTLESS = COMPARISONS | {Op.AND, Op.OR, Op.NOT, Op.ADD, Op.NET, Op.NEG, Op.MUL, Op.MIN, Op.MAX}


class Term(NamedTuple):
    formula: Expr
    column: int
    thresholds: Sequence[float] = ()


class _Rung(NamedTuple):
    """A function of the form `if condition then value > threshold else false`, or with `<=`."""

    condition: Expr
    value: Expr
    is_upper: bool
    threshold: float


class Terms:
    """The terms for some functions. Function k is the sum of the columns in `spans[k]`.

    After the given functions come the number 1, which counts the sojourns, and then the `switches`.
    """

    def __init__(self, model: ir.Model, functions: Sequence[Expr]) -> None:
        self._constants, self._continuous = Constants(model), model.continuous
        self.switches = list(dict.fromkeys(part for each in functions for part in self.switches_in(each)))
        functions = [*functions, ONE, *self.switches] if functions else []
        nodes = list(ir.walk(*functions))
        self.read = sorted({node.index for node in nodes if isinstance(node, ir.Var)})
        names = sorted({name for node in nodes if isinstance(node, ir.LeftBy) for name in node.rules})
        self.labels = {name: label for label, name in enumerate(names, start=1)}  # any other rule has 0
        self._done = {node: leaf for node in nodes if (leaf := self._leaf(node))}
        self.terms: list[Term] = []
        self.spans = [range(0)] * len(functions)
        self.columns = 1  # the first counts the sojourns, and needs no term

        numbering = Numbering()
        ladders: defaultdict[object, dict[int, _Rung]] = defaultdict(dict)
        for number, function in enumerate(functions):
            if rung := self._rung(function):
                ladders[numbering.of(rung.condition), numbering.of(rung.value)][number] = rung
        for rungs in ladders.values():
            if len(rungs) >= _FEWEST_RUNGS:
                self._add_ladder(rungs)
        plain = {numbering.of(ONE): range(1)}
        for number, function in enumerate(functions):
            if not self.spans[number]:
                key = numbering.of(function)
                self.spans[number] = plain[key] = plain.get(key) or self._add(self._formula(function))

    def by_function(self, sums: Floats) -> Floats:
        """Turn rows of the terms' columns into rows of the functions' sums."""
        by_function = [sums[:, span.start : span.stop].sum(axis=1) for span in self.spans]
        return np.array(by_function).reshape(len(self.spans), len(sums)).T

    def switches_in(self, function: Expr) -> Iterator[Expr]:
        """The largest conditions within a number, as far as they have a value for any sojourn."""
        for node in ir.walk(function) if function.type is not Type.BOOL else ():
            for part in node.operands if node.type is not Type.BOOL else ():
                if part.type is Type.BOOL and part not in self._constants and self._is_faultless(part):
                    yield part

    def _is_faultless(self, node: Expr) -> bool:
        if node in self._constants:
            return self._constants.value(node) is not None
        is_plain = not node.operands or (isinstance(node, ir.Call) and node.op in _FAULTLESS)
        return is_plain and all(map(self._is_faultless, node.operands))

    def _add(self, formula: Expr, thresholds: Sequence[float] = ()) -> range:
        self.terms.append(Term(formula, self.columns, thresholds))
        self.columns += len(thresholds) + 1
        return range(self.terms[-1].column, self.columns)

    def _add_ladder(self, rungs: dict[int, _Rung]) -> None:
        """Add one term for some functions, which are given by their numbers. A value of −∞ is left out of it."""
        condition, value, _, _ = next(iter(rungs.values()))
        formula = self._formula(value)
        tie = TIE if formula is not value and self._continuous else 0.0
        thresholds = sorted({rung.threshold for rung in rungs.values()})
        finite = call(Op.MAX, formula, ir.Const(Type.REAL, -sys.float_info.max))
        counted = call(Op.IF, self._formula(condition), finite, ir.Const(Type.REAL, -math.inf))
        columns = self._add(counted, [each + tie * abs(each) for each in thresholds])
        for number, rung in rungs.items():
            above = thresholds.index(rung.threshold) + 1
            self.spans[number] = columns[above:] if rung.is_upper else columns[:above]

    def _rung(self, function: Expr) -> _Rung | None:
        condition: Expr = TRUE
        if isinstance(function, ir.Call) and function.op is Op.IF and function.args[2] is FALSE:
            condition, function, _ = function.args
        if isinstance(function, ir.Call) and function.op in (Op.GT, Op.LE) and function.args[1] in self._constants:
            threshold = self._constants.value(function.args[1])
            if threshold is not None and math.isfinite(threshold):
                return _Rung(condition, function.args[0], function.op is Op.GT, float(threshold))
        return None

    def _formula(self, function: Expr) -> Expr:
        return substituted(function, self._done, _tolerant if self._continuous else lambda node: node)

    def _leaf(self, node: Expr) -> Expr | None:
        """What a kernel reads in place of a leaf that is no part of the state."""
        match node:
            case ir.Sojourn():
                return _LENGTH
            case ir.Time():
                return _BEGAN
            case ir.Slot():
                starts = (ir.Const(Type.REAL, start * (1 - TIE)) for start in node.starts[1:])
                return call(Op.ADD, ONE, *(call(Op.GE, _BEGAN, start) for start in starts))
            case ir.LeftBy():
                flags = (0.0, *(float(name in node.rules) for name in self.labels))
                return call(Op.NE, ir.Lookup(Type.REAL, "left by", flags, _LABEL), ZERO)
        return None


def _tolerant(node: Expr) -> Expr:
    """Make a comparison of times, or a rounding of one, take numbers as equal if they differ by a relative `TIE`."""
    if not (isinstance(node, ir.Call) and any(arg.type is Type.REAL for arg in node.args)):
        return node

    def margin(*args: Expr) -> Expr:
        sizes = [call(Op.ABS, arg) for arg in args]
        return call(Op.MUL, ir.Const(Type.REAL, TIE), call(Op.MIN, *sizes, ir.Const(Type.REAL, sys.float_info.max)))

    match node.op, node.args:
        case Op.LE | Op.GT, (left, right):
            return call(node.op, left, call(Op.ADD, right, margin(left, right)))
        case Op.GE | Op.LT, (left, right):
            return call(node.op, call(Op.ADD, left, margin(left, right)), right)
        case Op.EQ | Op.NE, (left, right):
            is_equal = call(Op.AND, _tolerant(call(Op.LE, left, right)), _tolerant(call(Op.GE, left, right)))
            return is_equal if node.op is Op.EQ else call(Op.NOT, is_equal)
        case Op.FLOOR | Op.FLOORDIV, (value, *divisor):
            return call(node.op, call(Op.ADD, value, margin(value)), *divisor)
        case Op.CEIL, (value,):
            return call(node.op, call(Op.ADD, value, call(Op.NEG, margin(value))))
    return node
