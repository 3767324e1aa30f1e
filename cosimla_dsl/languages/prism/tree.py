"""What PRISM's syntax has beyond that of the .chain language, and short ways to build expressions."""

from collections.abc import Iterable, Sequence

from cosimla_dsl.errors import Span
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.syntax import Name, Node


class Reference(Node):
    """`"name"`: a label, or another property."""

    text: str


class Implications(syntax.Infix):
    """`a => b => c` with no parentheses, as `not a or not b or c`."""


class TimeBound(Node):
    """The times of a path formula: `<=last`, `<last`, `>=first`, `>first`, `=t` or `[first,last]`."""

    first: Node | None
    last: Node | None
    strict: bool = False


class Path(Node):
    """A path formula, such as `F right` or `left U right`. With no `op`, it is the state formula `right`."""

    left: Node | None
    op: str | None
    bound: TimeBound | None
    right: Node


class ChosenRewards(Node):
    """`R{"cost"}` or `R{2}`."""

    name: Name
    which: Node


class PropertyOperator(Node):
    """`P=? [path]`, or with a bound, `P>=1 [path]`."""

    head: Node
    path: Path
    braces: tuple[Node, ...] = ()  # the old form of a filter: `{states}{min}`
    bound: tuple[str, Node] | None = None


class Constant(Node):
    type: str
    name: Name
    value: Node | None


class Label(Node):
    name: Name
    value: Node


class Initial(Node):
    """`init condition endinit`."""

    condition: Node


class Branch(Node):
    """One `weight : updates` of a command."""

    weight: Node
    updates: tuple[syntax.Update, ...]


class Command(Node):
    """`[action] guard -> branches`."""

    action: Name  # empty for `[]`
    guard: Node
    branches: tuple[Branch, ...]


class Module(Node):
    name: Name
    variables: tuple[syntax.State, ...]
    commands: tuple[Command, ...]


class Renaming(Node):
    """`module name = base [old = new, …] endmodule`."""

    name: Name
    base: Name
    pairs: tuple[tuple[Name, Name], ...]


class RewardItem(Node):
    """One line of a reward structure: `[action] guard : value`."""

    action: Name | None  # None for a state reward
    guard: Node
    value: Node


class RewardStructure(Node):
    """`rewards "name" … endrewards`."""

    name: Name | None
    items: tuple[RewardItem, ...]


def variable_name(state: syntax.State) -> Name:
    return state.slots[0].name


def joined(span: Span, op: str, operands: Iterable[Node]) -> Node:
    """Build a sum, product, conjunction or disjunction, without the operands that make no difference."""
    neutral = {"+": 0, "*": 1, "and": True, "or": False}[op]
    kept: list[Node] = []
    for operand in operands:
        if op in ("and", "or") and isinstance(operand, syntax.Infix) and operand.ops[0] == op:
            kept += operand.operands
        elif not (isinstance(operand, syntax.Literal) and repr(operand.value) in (repr(neutral), f"{neutral}.0")):
            kept.append(operand)
    if len(kept) < 2:
        return kept[0] if kept else syntax.Literal(span, neutral)
    return syntax.Infix(span, tuple(kept), (op,) * (len(kept) - 1))


def binary(span: Span, left: Node, op: str, right: Node) -> Node:
    return syntax.Infix(span, (left, right), (op,))


def negated(node: Node) -> Node:
    if isinstance(node, syntax.Prefix) and node.op == "not":
        return node.operand
    return syntax.Prefix(node.span, "not", node)


def call(span: Span, function: str, *args: Node, word: str | None = None) -> Node:
    return syntax.Apply(span, function, args, word)


def where(span: Span, conditions: Sequence[Node], value: Node) -> Node:
    """Build the expression that is `value` where all the conditions hold, and 0 elsewhere."""
    condition = joined(span, "and", conditions)
    if isinstance(condition, syntax.Literal) and condition.value is True:
        return value
    return syntax.If(span, condition, value, syntax.Literal(span, 0))


class Namer:
    """Gives out names that are not yet taken."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self._taken = set(taken)
        self._counts: dict[str, int] = {}

    def reserve(self, names: Iterable[str]) -> None:
        self._taken.update(names)

    def fresh(self, span: Span, wanted: str) -> Name:
        name = wanted
        while name in self._taken:
            self._counts[wanted] = self._counts.get(wanted, 1) + 1
            name = f"{wanted}_{self._counts[wanted]}"
        self._taken.add(name)
        return Name(span, name)
