"""Find the state that PRISM's `init … endinit` allows, if it allows only one."""

from collections.abc import Sequence
from itertools import islice

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.solutions import boxes_where, corner, volume
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.prism import tree
from cosimla_dsl.languages.syntax import Literal, Name, Node


def initial_values(
    block: tree.Initial, header: syntax.Header, states: Sequence[syntax.State], definitions: Sequence[syntax.Definition]
) -> list[Node] | None:
    """Return the initial value of each variable, or None if there are several initial states."""
    for state in states:
        if state.initial:
            raise CosimlaError("a model with `init … endinit` gives no variable an `init` of its own", state.span)
    names = [tree.variable_name(state).text for state in states]
    constants = {each.name.text for each in definitions if each.keyword == "param"}
    stated = [_equation(part, constants) for part in _conjuncts(block.condition)]
    values = dict(filter(None, stated))
    if len(stated) == len(values) and values.keys() == set(names):
        return [values[name] for name in names]

    region = syntax.Region(block.span, "truncation", block.condition)
    model = checker.check(syntax.ParsedProgram(header, (*definitions, *states, region), (), {}))
    assert model.truncation
    boxes = list(islice(boxes_where(model, model.truncation, block.span), 2))
    if not boxes:
        raise CosimlaError("no state satisfies `init … endinit`", block.span)
    if sum(map(volume, boxes)) > 1:
        return None
    pairs = zip(model.variables, corner(boxes[0]), strict=True)
    return [Literal(block.span, bool(code) if variable.labels else code) for variable, code in pairs]


def _conjuncts(node: Node) -> list[Node]:
    if isinstance(node, syntax.Infix) and node.ops[0] == "and":
        return [part for operand in node.operands for part in _conjuncts(operand)]
    return [node]


def _equation(node: Node, constants: set[str]) -> tuple[str, Node] | None:
    """Read `x = constant`, `b` or `!b` as a variable and its value. Return None for any other condition.

    The value stays an expression, so it still depends on the constants that it names.
    """
    match node:
        case Name():
            return node.text, Literal(node.span, True)
        case syntax.Prefix(op="not", operand=Name() as name):
            return name.text, Literal(node.span, False)
        case syntax.Infix(operands=(Name() as name, value), ops=("==",)) if constants >= {*syntax.mentions(value)}:
            return name.text, value
    return None
