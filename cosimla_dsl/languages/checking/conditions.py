"""Measures with `given`, written in terms of those without. `ir.conditional` recognises them again."""

from collections.abc import Callable

from cosimla_dsl import ir
from cosimla_dsl.errors import Span
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.conditional import ELSEWHERE
from cosimla_dsl.ir.graph import result_type
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.ranges import box_where
from cosimla_dsl.languages.checking.expressions import ExpressionChecker

Average = Callable[[Expr], Expr]  # gives the measure that averages a reward


def mean(model: ExpressionChecker, reward: Expr, condition: Expr, average: Average, span: Span) -> Expr:
    """Return `mean(if C then f else 0) / mean(C)`, in which f is evaluated only where C holds."""
    nothing = False if reward.type is Type.BOOL else 0  # the chance of an event stays that of an event
    return model.graph.call(Op.DIV, (average(_where(model, condition, reward, nothing)), average(condition)), span)


def variance(model: ExpressionChecker, reward: Expr, condition: Expr, average: Average, span: Span) -> Expr:
    """Return E[(f − c)² | C] − E[f − c | C]², which holds for any c."""
    call, const = model.graph.call, model.graph.const
    reward = centred(model, reward, condition)
    second = mean(model, call(Op.POW, (reward, const(2)), reward.span), condition, average, span)
    square = call(Op.POW, (mean(model, reward, condition, average, span), const(2)), span)
    return call(Op.ADD, (second, call(Op.NEG, [square], span)), span)


def centred(model: ExpressionChecker, reward: Expr, condition: Expr) -> Expr:
    """Return f − c, for a variance. The nearer c is to the mean, the fewer digits cancel.

    Of the values that f can have where the condition holds, c is the one nearest to 0, so it is never worse than 0.
    """
    box = box_where(condition, list(map(domain, model.variables)))
    low, high = Intervals(box.__getitem__).of(reward) if box else (0, 0)
    centre = float(min(max(low, 0), high))
    return model.graph.call(Op.ADD, (reward, model.graph.const(-centre)), reward.span) if centre else reward


def label(model: ExpressionChecker, value: Expr, condition: Expr) -> Expr:
    """Return the label under which a conditional law counts the value."""
    return _where(model, condition, value, ELSEWHERE)


def _where(model: ExpressionChecker, condition: Expr, value: Expr, otherwise: ir.Number) -> Expr:
    """Return `if condition then value else otherwise`. It is not folded, so that it keeps that shape."""
    args = condition, value, model.graph.const(otherwise)
    return model.graph.add(ir.Call(result_type(Op.IF, args), Op.IF, args, span=value.span))
