"""Conditions on measures inside another measure, such as `reach(next(up) > 0.9)`. Each is a function of the state."""

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Type
from cosimla_dsl.ir.graph import COMPARISONS, MEASURE, STATE, with_operands
from cosimla_dsl.ir.quantiles import quantiles_in
from cosimla_dsl.languages.checking.expressions import ExpressionChecker


def with_nested(model: ExpressionChecker, root: Expr) -> Expr:
    """Return the expression with each innermost condition on measures as an `ir.Nested`. Other measures stay."""
    if not model.graph.needs(root) & MEASURE or isinstance(root, ir.Measure | ir.Reduce):
        return root
    if root not in model.nested:
        node = root
        if not isinstance(root, ir.Over):
            node = model.graph.add(with_operands(root, tuple(with_nested(model, x) for x in root.operands), {}))
        is_condition = node.type is Type.BOOL if isinstance(node, ir.Over) else getattr(node, "op", None) in COMPARISONS
        model.nested[root] = _nested(model, node) if is_condition and model.graph.needs(node) & MEASURE else node
    return model.nested[root]


def _nested(model: ExpressionChecker, condition: Expr) -> Expr:
    assert condition.span
    model.only(condition, STATE | MEASURE, "outside its measures, a nested condition", condition.span)
    parts = model.graph.above_measures(condition)
    has_table = any(isinstance(each, ir.Over) and each.is_table for each in parts)
    if has_table or quantiles_in(condition) or any(isinstance(each, ir.Measure) and each.is_law for each in parts):
        raise CosimlaError("a distribution, a quantile or a table cannot stand inside another measure", condition.span)
    return ir.Nested(Type.BOOL, condition, span=condition.span)
