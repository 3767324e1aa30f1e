"""The endings of a query, `basis` and `level`: functions of the state that help an estimator."""

from collections.abc import Iterator
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, limits
from cosimla_dsl.ir.graph import FLOW, MEASURE, ORIGIN, SOJOURN, TIME, TIME_TO, substituted
from cosimla_dsl.ir.rewriting import distinct
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope

_NOT_OF_THE_STATE = {
    MEASURE: ("a measure", "write it in terms of the variables and parameters"),
    SOJOURN: ("a sojourn", "write it in terms of the variables and parameters"),
    TIME_TO: ("`time_to`", "write it in terms of the variables and parameters"),
    FLOW: ("`flow`", "write out the rule's rate instead"),
    ORIGIN: ("`origin`", "`origin` is for tilts"),
    TIME: ("time", "write it in terms of the variables and parameters"),
}


def with_hints(model: ExpressionChecker, query: syntax.Query, value: Expr, scope: Scope) -> Expr:
    """Return the query's value, with its hints on a copy of each measure, since other queries may share the measures.

    A measure that comes from another query keeps that query's basis too, and its level unless this one has its own.
    """
    if not query.hints:
        return value
    bases = [hint for hint in query.hints if isinstance(hint, syntax.BasisHint)]
    levels = [hint for hint in query.hints if isinstance(hint, syntax.LevelHint)]
    if len(levels) > 1:
        raise CosimlaError("a query has only one `level`", levels[1].span)
    basis = [function for each in bases for function in _functions(model, each, scope)]
    level = _level(model, levels[0], scope) if levels else None
    hinted: dict[Expr, Expr] = {
        node: model.graph.add(replace(node, basis=distinct([*node.basis, *basis]), level=level or node.level))
        for node in model.graph.above_measures(value)
        if isinstance(node, ir.Measure)
    }
    return substituted(value, hinted, model.graph.add)


def _functions(model: ExpressionChecker, basis: syntax.BasisHint, outer: Scope) -> Iterator[Expr]:
    """Yield the functions of a `basis`. An array stands for its elements, and constants are left out."""
    for scope in model.instances(basis.loops, outer, limits.ELEMENTS, "functions"):
        for node in basis.functions:
            for leaf in values.leaves(model.value(node, scope)):
                function = _of_the_state(model, values.as_number(leaf, node.span), "basis", node.span)
                if not model.graph.is_constant(function):
                    yield function


def _level(model: ExpressionChecker, node: syntax.LevelHint, scope: Scope) -> Expr:
    level = _of_the_state(model, model.number(node.value, scope), "level", node.value.span)
    if model.graph.is_constant(level):
        hint = "give a function of the variables that is larger nearer to the event"
        raise CosimlaError("a `level` must depend on the state, but this is a constant", node.value.span, hint)
    return level


def _of_the_state(model: ExpressionChecker, expr: Expr, word: str, span: Span) -> Expr:
    for bit, (what, hint) in _NOT_OF_THE_STATE.items():
        if model.graph.needs(expr) & bit:
            raise CosimlaError(f"a `{word}` is a function of the state, so it cannot depend on {what}", span, hint)
    return expr
