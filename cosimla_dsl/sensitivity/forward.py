"""An elasticity as an ordinary query, which is arithmetic on measures and their derivatives."""

from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, derive
from cosimla_dsl.ir.graph import call, substituted
from cosimla_dsl.ir.signatures import DERIVATIVES

_MEANS = {"variance": "mean", "variance at": "mean at"}


def in_means(value: Expr) -> Expr:
    """The query's value with each variance written as arithmetic on means."""
    written: dict[Expr, Expr] = {node: node for node in ir.measures_in(value)}
    for node in ir.measures_in(value):
        if kind := _MEANS.get(node.kind):
            f, *rest = node.args
            first, second = (replace(node, kind=kind, args=(g, *rest)) for g in (f, call(Op.MUL, f, f)))
            written[node] = call(Op.ADD, second, call(Op.NEG, call(Op.MUL, first, first)))
    return substituted(value, written)


def is_plain(value: Expr) -> bool:
    """Whether it is arithmetic on measures from the initial state, with no measure inside another."""
    return not (ir.nested_in(value) or any(isinstance(node, ir.Over) for node in ir.walk(value)))


def elasticity(value: Expr, param: ir.Param) -> Expr | None:
    """The elasticity of a value that is `in_means`; or None, if `derivative` does not serve its measures."""
    measures = ir.measures_in(value)
    times = [time for node in measures if node.is_timed for time in node.args[-2:] if time is not node.args[0]]
    if not is_plain(value) or any(node.kind not in DERIVATIVES for node in measures):
        return None
    if param in derive.params_behind(*times):
        return None
    slope = derive.derivative(value, param, {node: node.derivative_by(param) for node in measures})
    return call(Op.DIV, call(Op.MUL, param, slope), value)
