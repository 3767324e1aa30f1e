"""The numbers in a rule, from syntax to IR: its weight, its clock, and the arguments of its laws."""

from collections.abc import Sequence

from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.graph import STATE, TIME
from cosimla_dsl.ir.laws.base import NamedLaw
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.values import Array


def law_arguments(
    model: ExpressionChecker, law: type[NamedLaw], nodes: Sequence[syntax.Node], scope: Scope, span: Span
) -> tuple[Expr, ...]:
    """Check the arguments of a law, in a `draw` or after `after`. Those that are lists are concatenated."""
    usage = CosimlaError(f"wrong arguments: write `{law.usage()}`", span)
    if len(nodes) != len(law.signature):
        raise usage
    given = [model.value(node, scope) for node in nodes]
    if law.signature[0].startswith("["):
        lists = [each.items if isinstance(each, Array) else () for each in given]
        if not all(lists):
            raise usage
        if len(set(map(len, lists))) > 1:
            raise CosimlaError(f"the lists of `{law.name}` must be equally long", span)
        given = [item for items in lists for item in items]
        model.graph.spend(len(given), span)
    numbers = [model.only(values.as_number(arg, span), STATE | TIME, "a rule", span) for arg in given]
    return tuple(map(model.graph.net, numbers))


def rule_number(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    """Check a rule's rate, probability or weight."""
    return model.graph.net(model.only(model.number(node, scope), STATE | TIME, "a rule", node.span))
