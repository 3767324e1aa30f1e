"""An elasticity as an ordinary query, which is arithmetic on measures and their derivatives."""

from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, derive
from cosimla_dsl.ir.graph import call, substituted
from cosimla_dsl.ir.signatures import DERIVATIVES

_MEANS = {"variance": "mean", "variance at": "mean at"}
_LINEAR = "mean", "mean at", "total", "total within", "discounted", "sojourn sum"  # in their first argument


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


def elasticity_in_rewards(value: Expr, param: ir.Param) -> Expr | None:
    """The elasticity by a parameter that is in no rule, such as a price; or None, if it is in more than rewards.

    It takes only the measures of the rewards' derivatives, so it serves every model.
    """
    if not is_plain(value):
        return None
    slopes: dict[Expr, Expr] = {}
    for node in ir.measures_in(value):
        if param not in derive.params_behind(node):
            slopes[node] = derive.ZERO
        elif node.kind in _LINEAR and param not in derive.params_behind(*node.args[1:]):
            flows: dict[Expr, Expr] = {each: derive.ZERO for each in ir.walk(node) if isinstance(each, ir.Flow)}
            slopes[node] = replace(node, args=(derive.derivative(node.args[0], param, flows), *node.args[1:]))
        else:
            return None
    return _by_chain_rule(value, param, slopes)


def elasticity(value: Expr, param: ir.Param) -> Expr | None:
    """The elasticity of a value that is `in_means`; or None, if `derivative` does not serve its measures."""
    measures = ir.measures_in(value)
    times = [time for node in measures if node.is_timed for time in node.args[-2:] if time is not node.args[0]]
    if not is_plain(value) or any(node.kind not in DERIVATIVES for node in measures):
        return None
    if param in derive.params_behind(*times):
        return None
    return _by_chain_rule(value, param, {node: node.derivative_by(param) for node in measures})


def _by_chain_rule(value: Expr, param: ir.Param, slopes: dict[Expr, Expr]) -> Expr:
    return call(Op.DIV, call(Op.MUL, param, derive.derivative(value, param, slopes)), value)
