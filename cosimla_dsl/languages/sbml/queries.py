"""Keep the way in which an SBML model was translated from showing in the answers to a query."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.syntax import Literal, Name, Node


def adapted(statement: Node, namespace: Namespace) -> Node:
    """Return a query with its starts, its targets and its distributions adapted, and any other statement as it is."""
    lasting = (*namespace.invariants, *namespace.at_rest)

    def adapt(node: Node) -> Node:
        match node := syntax.rewritten(node, adapt):
            case syntax.Query(starts=Node() as starts):
                return replace(node, starts=_narrowed(starts, lasting))
            case syntax.Apply(word="from", args=(*others, starts)):
                return replace(node, args=(*others, _narrowed(starts, lasting)))
            case syntax.Apply(function="reach" | "time_to" | "total") if not _is_the_models(node, namespace):
                words = ("until" if node.function != "total" else "", *(node.word or "").split())
                args = (
                    _narrowed(arg, namespace.at_rest) if word in ("until", "before") else arg
                    for word, arg in zip_longest(words, node.args)
                )
                return replace(node, args=tuple(args))
            case syntax.Apply(function="distribution"):
                count = len(node.args) - len(node.phrases.keys() - {","})
                labelled = (_labelled(arg, namespace) for arg in node.args[:count])
                return replace(node, args=(*labelled, *node.args[count:]))
        return node

    return adapt(statement) if isinstance(statement, syntax.Query) else statement


def _is_the_models(call: syntax.Apply, namespace: Namespace) -> bool:
    """Whether it calls one of the model's own functions, which hides the measure of that name."""
    return call.function in namespace.definitions and not call.word


def _narrowed(condition: Node, others: Sequence[Node]) -> Node:
    """Narrow a query's condition to the states that last, in which these others hold too."""
    return syntax.Infix(condition.span, (condition, *others), ("and",) * len(others)) if others else condition


def _labelled(arg: Node, namespace: Namespace) -> Node:
    """A distribution's column is headed by the text of its last operation, which for a `let` would be a tag."""
    is_let = isinstance(arg, Name) and namespace.opened(arg) is not arg
    return terms.infix("+", arg, Literal(arg.span, 0)) if is_let else arg
