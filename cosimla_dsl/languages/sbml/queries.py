"""Keep the way in which an SBML model was translated from showing in the answers to a query."""

from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.namespace import Namespace
from cosimla_dsl.languages.syntax import Literal, Name, Node


def adapted(statement: Node, namespace: Namespace) -> Node:
    """Return a query with its starts and its distributions adapted, and any other statement as it is."""

    def adapt(node: Node) -> Node:
        match node := syntax.rewritten(node, adapt):
            case syntax.Query(starts=Node() as starts):
                return replace(node, starts=_lasting(starts, namespace.invariants))
            case syntax.Apply(word="from", args=(*others, starts)):
                return replace(node, args=(*others, _lasting(starts, namespace.invariants)))
            case syntax.Apply(function="distribution"):
                count = len(node.args) - len(node.phrases.keys() - {","})
                labelled = (_labelled(arg, namespace) for arg in node.args[:count])
                return replace(node, args=(*labelled, *node.args[count:]))
        return node

    return adapt(statement) if isinstance(statement, syntax.Query) else statement


def _lasting(starts: Node, invariants: Sequence[Node]) -> Node:
    """Narrow the condition after `from` to the states in which the events' own variables agree with the others."""
    return syntax.Infix(starts.span, (starts, *invariants), ("and",) * len(invariants)) if invariants else starts


def _labelled(arg: Node, namespace: Namespace) -> Node:
    """A distribution's column is headed by the text of its last operation, which for a `let` would be a tag."""
    is_let = isinstance(arg, Name) and namespace.opened(arg) is not arg
    return terms.infix("+", arg, Literal(arg.span, 0)) if is_let else arg
