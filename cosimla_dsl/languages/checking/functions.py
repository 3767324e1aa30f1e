"""The built-in functions."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import ORIGIN, STATE, TIME, result_type, substituted
from cosimla_dsl.ir.nodes import ELEMENTARY
from cosimla_dsl.ir.signatures import MEASURES, Forms
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import derivatives, measures, quantiles, sojourns, times, values
from cosimla_dsl.languages.checking.expressions import SUMMARY, Builtin, ExpressionChecker, Scope
from cosimla_dsl.languages.checking.mistakes import CascadingError
from cosimla_dsl.languages.checking.values import Value

_FOLDS = {"sum": Op.ADD, "prod": Op.MUL, "min": Op.MIN, "max": Op.MAX, "all": Op.AND, "any": Op.OR}
_FORMS: dict[str, Forms] = {
    **{name: {(1, None): "x"} for name in ("abs", "floor", "ceil", *(op.value for op in ELEMENTARY), "origin")},
    "choose": {(2, None): "n, k"},
    "schedule": {(2, None): "values, width or starts"},
}


def _numeric(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    measures.check_form(node, _FORMS[node.function])
    return model.graph.call(Op(node.function), [model.number(arg, scope) for arg in node.args], node.span)


def _schedule(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    measures.check_form(node, _FORMS[node.function])
    return times.schedule(model, node, scope)


def _fold(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check `sum`, `prod`, `min`, `max`, `all` or `any`: of numbers, of lists, or over a range."""
    if node.word or not node.args:
        raise CosimlaError(f"`{node.function}` takes numbers, a list, or `… for i in 1..n`", node.span)
    op = _FOLDS[node.function]
    if len(node.args) == 1 and isinstance(each := node.args[0], syntax.Each):
        return _fold_range(model, op, each, scope, node.span)
    check = values.as_condition if op in (Op.AND, Op.OR) else values.as_number
    terms = [check(leaf, arg.span) for arg in node.args for leaf in values.leaves(model.value(arg, scope))]
    return _combine(model, op, terms, node.span)


def _combine(model: ExpressionChecker, op: Op, terms: Sequence[Expr], span: Span) -> Expr:
    if not terms and op in (Op.MIN, Op.MAX):
        raise Fault(f"`{op.value}` has nothing to choose from", span)
    return model.graph.product(terms, span) if op is Op.MUL else model.graph.call(op, terms, span)


def _fold_range(model: ExpressionChecker, op: Op, each: syntax.Each, scope: Scope, span: Span) -> Expr:
    """Check a fold over a range. A constant range is unrolled, and one that depends on the state is a `Reduce`."""
    graph, logical = model.graph, op in (Op.AND, Op.OR)
    loop, *inner = each.loops
    body = each.body
    if inner:
        name = next(name for name, fold in _FOLDS.items() if fold is op)
        body = syntax.Apply(span, name, (replace(each, loops=tuple(inner)),), builtin=True)
    elif each.condition:
        neutral = {Op.ADD: 0, Op.MUL: 1, Op.MIN: math.inf, Op.MAX: -math.inf, Op.AND: True, Op.OR: False}[op]
        body = syntax.If(each.span, each.condition, body, syntax.Literal(span, neutral))
    allowed = STATE | TIME | ORIGIN
    low, high = (model.only(model.number(end, scope), allowed, "a range", end.span) for end in (loop.low, loop.high))
    if not (graph.is_constant(low) and graph.is_constant(high)):
        counter = ir.Counter(Type.INT)
        term = (model.condition if logical else model.number)(body, {**scope, loop.index: counter})
        return graph.add(ir.Reduce(result_type(op, [term]), op, counter, low, high, term, span=span))
    scopes = model.instances([loop], scope, limits.ELEMENTS, "terms")
    if logical:
        return model.junction(op, [(body, each_scope) for each_scope in scopes], span)
    if op in (Op.MIN, Op.MAX) and not _inner_ranges_vary(model, each, scopes):
        return _combine(model, op, [model.number(each.body, s) for s in _passing_scopes(model, each, scope)], span)
    return _combine(model, op, [model.number(body, each_scope) for each_scope in scopes], span)


def _inner_ranges_vary(model: ExpressionChecker, each: syntax.Each, scopes: Sequence[Scope]) -> bool:
    """Whether the inner ranges depend on the state. If not, an empty one among them is no fault."""
    ends = [end for loop in each.loops[1:] for end in (loop.low, loop.high)]
    indices = {loop.index: model.graph.const(1) for loop in each.loops[1:]}
    return any(not model.graph.is_constant(model.number(end, {**indices, **s})) for s in scopes[:1] for end in ends)


def _passing_scopes(model: ExpressionChecker, each: syntax.Each, scope: Scope) -> list[Scope]:
    """Return the scopes that pass the `when` condition, which for `min` and `max` must be constant."""
    scopes = model.instances(each.loops, scope, limits.ELEMENTS, "terms")
    if not (test := each.condition):
        return scopes
    return [s for s in scopes if model.fixed(model.condition(test, s), "the terms of `min` or `max`", test.span)]


def _named_rule(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> str:
    """Return the name of the rule, or of the instance, that `flow` or `left_by` is called with."""
    if model.flows is None:
        raise CosimlaError(f"`{node.function}` is for rewards and queries, not for rules or constants", node.span)
    target = node.args[0]
    indices = target.indices if isinstance(target, syntax.Index) else ()
    rule = cast(syntax.Name, target.base if isinstance(target, syntax.Index) else target).text
    if rule in model.names.lost_rules:
        raise CascadingError
    if indices:
        rule += str([model.whole(index, scope, "an index") for index in indices])
    if rule not in model.flows:
        raise Fault(f"there is no instance `{rule}` of this rule", node.span)
    return rule


def _left_by(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    return sojourns.left_by(model, _named_rule(model, node, scope), node.span)


def _flow(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    rule = _named_rule(model, node, scope)
    if rule.partition("[")[0] in model.now_rules:
        from cosimla_dsl.languages.checking import now  # late, since few models need it

        return now.flow(model, rule, node.span)
    first, stop = (model.flows or {})[rule]
    return ir.Flow(Type.REAL, first, stop, span=node.span) if first < stop else model.graph.const(0.0)


def _origin(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    measures.check_form(node, _FORMS[node.function])

    def at_origin(expr: Expr) -> Expr:
        done: dict[Expr, Expr] = {v: replace(v, at_origin=True) for v in ir.walk(expr) if isinstance(v, ir.Var)}
        return substituted(expr, done, model.graph.add)

    return values.mapped(model.value(node.args[0], scope), at_origin)


def usages() -> dict[str, list[str]]:
    """The ways to write each built-in function."""
    arguments = {name: list(forms.values()) for name, forms in (_FORMS | MEASURES).items()}
    arguments |= {name: ["a, b, …", "list", "x for i in 1..n when condition"] for name in _FOLDS}
    arguments["schedule"] = ["values, width", "values, starts"]
    arguments["time_to"] = list(measures.TIME_TO_FORMS.values())
    arguments["flow"] = arguments["left_by"] = ["rule", "rule[i]"]
    arguments["sojourn"] = ["place, …"]
    for name in measures.SUMMARIES:
        arguments.setdefault(name, []).append("… from condition")
    return {name: [f"{name}({form})" for form in forms] for name, forms in arguments.items()}


def builtins() -> dict[str, Builtin]:
    """Map the name of each built-in function to the function that checks a call of it."""
    return {
        **dict.fromkeys(_FORMS, _numeric),
        **dict.fromkeys(_FOLDS, _fold),
        **dict.fromkeys(MEASURES, measures.measure),
        "derivative": derivatives.derivative,
        "quantile": quantiles.quantile,
        SUMMARY: measures.summary,
        "flow": _flow,
        "left_by": _left_by,
        "sojourn": sojourns.sojourn,
        "origin": _origin,
        "time_to": measures.time_to,
        "schedule": _schedule,
    }
