"""Each query as a function of the solutions: its measures, and the arithmetic on them."""

import math
from collections.abc import Callable, Container, Mapping, Sequence
from contextlib import suppress
from functools import partial
from operator import mul
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.inference.tape import Value, derived
from cosimla_dsl.ir.gradient import Gradient
from cosimla_dsl.ir.interpret import Fault, evaluator
from cosimla_dsl.ir.rewriting import complemented
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method

ROUNDING = 2.0**-50  # of a number, over the last few operations that made it

_Values = Callable[[ir.Expr], ir.Number]


def query_values(model: ir.Model, methods: Sequence[Method], solutions: Sequence[Solution]) -> list[Value]:
    """The value of each query, given each method's solution."""
    solved = measure_values(methods, solutions)
    return [combine(model, query.value, solved) for query in model.queries]


def measure_values(methods: Sequence[Method], solutions: Sequence[Solution]) -> dict[ir.Measure, Value]:
    """The value of each measure, by its place in the queries."""
    pairs = zip(methods, solutions, strict=True)
    return {
        each.leaf: method.value_of(each, seen_by(each, solution))
        for method, solution in pairs
        for each in method.measures
    }


def seen_by(measure: Measure, solution: Any) -> Any:
    """The solution from the measure's own start."""
    return solution if measure.start is None else solution.from_start(measure.start)


def combine(model: ir.Model, expr: ir.Expr, solved: Mapping[ir.Measure, Value]) -> Value:
    """Evaluate arithmetic on measures, and put its gradient on the tape. That is the delta method."""
    if isinstance(expr, ir.Measure):
        return solved[expr]
    nodes = ir.measures_in(expr)
    if any(node.wrt and math.isinf(solved[node].data) for node in nodes):  # no arithmetic gives it a derivative
        return Value(math.inf)
    known: dict[ir.Expr, ir.Number] = {node: float(solved[node].data) for node in nodes}
    for node in ir.walk(expr):
        if (chance := complemented(node)) and (complement := solved[chance].complement) is not None:
            known[node] = float(complement)
        elif chance and 0 < known[chance] < ROUNDING:  # that is no certainty, as a bound such as `P>=1` would take it
            known[node] = min(1 - known[chance], math.nextafter(1, 0))
    uncertain = [node for node in nodes if solved[node].backward]
    value_of = evaluator(model, known)
    gradient = Gradient(expr, value_of)
    try:
        value = float(value_of(expr))
        if not math.isfinite(value) and not all(math.isfinite(solved[node].data) for node in nodes):
            return Value(value)
        slopes = [gradient.by(node) for node in uncertain]
    except Fault:
        if not nodes:
            raise
        return Value(math.nan)
    if not all(map(math.isfinite, (value, *slopes))):
        return Value(math.nan if nodes else value)
    inputs = [(solved[node], partial(mul, slope)) for node, slope in zip(uncertain, slopes, strict=True)]
    result = derived(value, *inputs)
    result.rounding = _rounding(expr, known, value_of, gradient)
    return result


def _rounding(expr: ir.Expr, known: Container[ir.Expr], value_of: _Values, gradient: Gradient) -> float:
    """What rounding may do to a query: each measure and each partial result is off by a few units in its last place."""
    total, pending, seen = 0.0, [expr], {expr}
    for node in pending:
        if ir.measures_in(node) and node.type is ir.Type.REAL:
            with suppress(Fault):  # the query has no slope by this part
                total += abs(gradient.by(node) * value_of(node))
        below = [] if node in known else [each for each in _operands_used(node, value_of) if each not in seen]
        pending += below
        seen.update(below)
    return ROUNDING * total if math.isfinite(total) else 0.0


def _operands_used(node: ir.Expr, value_of: _Values) -> tuple[ir.Expr, ...]:
    """The operands whose rounding reaches the node's value. Of an `if`, that is only the branch that is taken."""
    match node:
        case ir.Call(op=ir.Op.IF, args=(condition, then, otherwise)):
            return (then if value_of(condition) else otherwise,)
    return node.operands
