"""The range of values that a query can have, whatever the chain does. No interval goes beyond it."""

import math
from collections import Counter
from collections.abc import Mapping

from cosimla_dsl import ir
from cosimla_dsl.ir import Call, Expr, Op
from cosimla_dsl.ir.conditional import conditional_mean, conditional_variance, is_variance_of_time
from cosimla_dsl.ir.graph import TRUE
from cosimla_dsl.ir.intervals import Interval, Intervals, domain
from cosimla_dsl.ir.ranges import box_where, reward_range
from cosimla_dsl.ir.rewriting import Numbering

# The measures that grow with their first argument.
_MONOTONE = "mean", "mean at", "next", "total", "total within", "discounted"
_FRACTION = 0.0, 1.0


class QueryBounds:
    """Interval arithmetic on the bounds of the measures, which also knows that a part is at most its whole."""

    def __init__(self, model: ir.Model, of_measures: Mapping[ir.Measure, Interval]) -> None:
        self._model = model
        self._intervals = Intervals(lambda place: domain(model.variables[place]))
        self._intervals.known.update(of_measures.items())
        self._number = Numbering().of

    def of(self, query: Expr) -> Interval:
        self._note_ranges(query)
        low, high = self._intervals.of(query)
        return float(low), float(high)

    def _note_ranges(self, query: Expr) -> None:
        """Record the ranges of averages, variances and fractions, which interval arithmetic would not find."""
        for node in _operands_first(query):
            match node:
                case _ if given := conditional_mean(node):
                    self._intervals.known[node] = self._range_of(given.value, given.condition)
                case _ if conditional_variance(node) or is_variance_of_time(node):
                    self._intervals.known[node] = 0.0, math.inf
                case Call(op=Op.DIV, args=(total, length)) if f := self._averaged(total, length):
                    self._intervals.known[node] = self._range_of(f, TRUE)
                case Call(op=Op.DIV, args=(part, whole)) if self._is_part(part, whole):
                    self._intervals.known[node] = _FRACTION
                case Call(op=Op.POW, args=(base, power)) if self._is_fraction(base) and self._least(power) >= 0:
                    self._intervals.known[node] = _FRACTION
                case Call(op=Op.EXP, args=(power,)) if self._intervals.of(power)[1] <= 0:
                    self._intervals.known[node] = _FRACTION

    def _averaged(self, total: Expr, length: Expr) -> Expr | None:
        """The reward f if these are `total(f within t)` and t, whose ratio is a time average; and else None."""
        match total:
            case ir.Measure(kind="total within", args=(f, ir.Const(value=False), t)):
                return f if self._number(t) == self._number(length) else None
        return None

    def _range_of(self, reward: Expr, condition: Expr) -> Interval:
        """Bounds on a reward in the states where the condition holds, and so on any average over them."""
        domains = list(map(domain, self._model.variables))
        return reward_range(self._model, reward, box_where(condition, domains) or domains)

    def _least(self, node: Expr) -> float:
        return self._intervals.of(node)[0]

    def _is_part(self, part: Expr, whole: Expr) -> bool:
        """Whether the way in which they are written shows that 0 ≤ part ≤ whole."""
        if min(self._least(term) for term in (*_terms(part), *_terms(whole))) < 0:
            return False
        if Counter(map(self._number, _terms(part))) <= Counter(map(self._number, _terms(whole))):
            return True
        match part, whole:
            case ir.Measure(args=(f, *rest)), ir.Measure(args=(g, *others)) if part.kind == whole.kind:
                alike = list(map(self._number, rest)) == list(map(self._number, others))
                return part.kind in _MONOTONE and alike and self._is_part(f, g)
            case ir.Flow(), ir.Flow():
                return whole.first <= part.first and part.stop <= whole.stop
            case Call(op=Op.AND | Op.MUL, args=factors), _:
                scaling = [factor for factor in factors if not self._is_part(factor, whole)]
                large = [factor for factor in factors if not self._is_fraction(factor)]
                return len(scaling) < len(factors) and len(large) <= 1 and not set(large) & set(scaling)
        return False

    def _is_fraction(self, node: Expr) -> bool:
        low, high = self._intervals.of(node)
        return low >= 0 and high <= 1


def _terms(node: Expr) -> list[Expr]:
    """The terms of a sum, or else the node itself."""
    if isinstance(node, Call) and node.op in (Op.ADD, Op.NET):
        return [term for arg in node.args for term in _terms(arg)]
    return [node]


def _operands_first(query: Expr) -> list[Expr]:
    """The nodes that do arithmetic on measures, each after its operands."""
    if isinstance(query, ir.Measure):
        return []
    sizes = {node: len(list(ir.walk(node))) for node in ir.walk(query) if ir.measures_in(node)}
    return sorted(sizes, key=sizes.__getitem__)
