"""Shows that a rule's jumps have all their moments, from the form of its updates alone."""

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.proofs.reading import Terms

_ENDLESS = frozenset({"poisson", "geometric"})  # the laws that have no largest value
_POLYNOMIAL = {Op.ADD, Op.NET, Op.NEG, Op.MUL, Op.MIN, Op.MAX, Op.ABS, Op.FLOOR, Op.CEIL, Op.MOD, Op.IF, Op.PICK}
_SLOW = {Op.SQRT, Op.SIN, Op.COS, Op.ATAN, Op.TANH, Op.ASINH}


def has_moments(rule: ir.Rule, unbounded: list[int], terms: Terms) -> bool:
    """True only if, from any one state, the rule's changes to the `unbounded` variables have finite moments.

    Each law has them, and so has whatever grows no faster than a polynomial in the draws. `2^d` may have none.
    """
    endless: set[int] = set()  # ~k for each draw k that may have infinitely many values
    known: dict[Expr, bool] = {}

    def is_bounded(node: Expr) -> bool:
        return node.type is Type.BOOL or endless.isdisjoint(terms.inputs(node))

    def is_tame(node: Expr) -> bool:
        if node not in known:
            known[node] = is_bounded(node) or keeps_tame(node)
        return known[node]

    def keeps_tame(node: Expr) -> bool:
        match node:
            case ir.Call(op=Op.POW, args=(base, ir.Const(value=power) | ir.Param(value=power))):
                return power >= 0 and is_tame(base)
            case ir.Call(op=Op.DIV | Op.FLOORDIV | Op.CHOOSE, args=(first, second)):
                return is_tame(first) and is_bounded(second)
            case ir.Call():
                return node.op in _POLYNOMIAL | _SLOW and all(map(is_tame, node.args))
            case ir.Require():
                return is_tame(node.value)
        return isinstance(node, ir.Drawn | ir.Lookup)

    for k, draw in enumerate(rule.draws):
        is_allowed = is_bounded if draw.law.name == "geometric" else is_tame  # its mean is about 1 / p
        if draw.law.name not in ("bernoulli", "categorical"):
            if not all(map(is_allowed, draw.args)):
                return False
            if draw.law.name in _ENDLESS or not all(map(is_bounded, draw.args)):
                endless.add(~k)
    return all(
        is_tame(update.value)
        for update in rule.updates
        if any(update.first <= place < update.first + update.size for place in unbounded)
    )
