"""`derivative(… wrt p)`, written in terms of the derivatives of single measures."""

import math
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type, derive
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.graph import STATE, TRUE
from cosimla_dsl.ir.signatures import DERIVATIVES, MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import conditions, values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.measures import check_form, shared, without_queries
from cosimla_dsl.languages.checking.values import Value

_MEANS = {"variance": "mean", "variance at": "mean at"}  # a variance is differentiated as arithmetic on these
_SWEEP = "sweep the parameter instead"


def derivative(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check `derivative(… wrt p)`. Arithmetic on measures is differentiated by the chain rule."""
    check_form(node, MEASURES["derivative"])
    of, by = node.args
    quantity = model.number(of, scope)
    param = model.value(by, without_queries(scope))
    if not isinstance(param, ir.Param) or param.type is Type.BOOL:
        hint = "name one element, as in `mu[2]`" if isinstance(param, values.Array) else None
        raise CosimlaError("a derivative is taken with respect to a `param` that is a number", by.span, hint)
    if math.isinf(param.value):
        raise Fault(f"there is no derivative by `{param.name}`, which is infinite", by.span, "give it a large value")
    measures = _differentiable_measures(model, quantity, of.span)
    used_up = [
        (each, "a function of a `time_to`") for part in ir.walk(quantity) for each in model.used_up.get(part, ())
    ]
    counts = [(time, "a number of steps") for measure in measures for time in measure.times if not model.continuous]
    derive.check_smooth(param, model.rules, quantity, [*model.structural_constants.items(), *used_up, *counts], by.span)
    model.differentiated.setdefault(param, []).append(quantity)
    slopes: dict[Expr, Expr] = {measure: _slope(model, measure, param, node.span) for measure in measures}
    return _added_to_graph(model, derive.derivative(quantity, param, slopes))


def _differentiable_measures(model: ExpressionChecker, quantity: Expr, span: Span) -> list[ir.Measure]:
    """Return the measures that the quantity is made of, and refuse it if one of them has no derivative."""
    measures = [each for each in model.graph.above_measures(quantity) if isinstance(each, ir.Measure)]
    if any(isinstance(each, ir.Sojourn) for measure in measures for each in measure.args):
        raise CosimlaError("a measure of sojourns has no `derivative`", span, _SWEEP)
    if ir.nested_in(quantity):
        raise CosimlaError("a measure with a nested one has no `derivative`", span, _SWEEP)
    if any(isinstance(each, ir.Over) for each in ir.walk(quantity)):
        hint = "for the derivative from each start, write `query NAME from CONDITION = derivative(…)`"
        raise CosimlaError("a summary over several starts has no `derivative`", span, hint)
    if not measures or model.graph.needs(quantity) & STATE:
        raise CosimlaError("a derivative is taken of a measure such as `mean(f)`, or of arithmetic on measures", span)
    for measure in measures:
        if _MEANS.get(measure.kind, measure.kind) not in DERIVATIVES:
            name = measure.kind.split()[0]
            raise CosimlaError(f"this `{name}` has no `derivative`", span, _SWEEP)
        if measure.kind == "discounted" and math.isinf(model.graph.constants.value(measure.args[1])):
            raise CosimlaError("a `discounted` with the factor 0 has no `derivative`", span, "give it a small factor")
    return measures


def _slope(model: ExpressionChecker, measure: ir.Measure, param: ir.Param, span: Span) -> Expr:
    """Return the derivative of one measure."""
    if measure.kind not in _MEANS:
        return shared(model, replace(measure.derivative_by(param), span=span))

    def mean(reward: Expr) -> ir.Measure:
        return shared(model, replace(measure, kind=_MEANS[measure.kind], args=(reward, *measure.args[1:])))

    reward = conditions.centred(model, measure.args[0], TRUE)
    first, second = mean(reward), mean(model.graph.call(Op.POW, (reward, model.graph.const(2)), reward.span))
    variance = model.graph.call(Op.ADD, (second, model.graph.call(Op.NEG, [_square(model, first)], span)), span)
    return derive.derivative(variance, param, {each: _slope(model, each, param, span) for each in (first, second)})


def _square(model: ExpressionChecker, value: Expr) -> Expr:
    return model.graph.call(Op.MUL, (value, value), value.span)


def _added_to_graph(model: ExpressionChecker, node: Expr) -> Expr:
    """Add to the graph the nodes of an expression that were made outside it, and return the expression."""
    if node.operands and model.graph.facts(node)[1] == 1:
        for operand in node.operands:
            _added_to_graph(model, operand)
        model.graph.add(node)
    return node
