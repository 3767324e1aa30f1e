"""The syntax tree of a .chain file. PRISM models are translated to it too."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, TypeVar

from cosimla_dsl.errors import Span

RESERVED = frozenset(
    {
        *("dtmc", "ctmc", "param", "let", "state", "rule", "reward", "truncation", "regeneration", "tilt", "query"),
        *("for", "in", "when", "init", "if", "then", "else", "and", "or", "not", "true", "false"),
        *("stay", "rest", "bool"),
    }
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")


@dataclass(frozen=True, eq=False)
class Node:
    span: Span


@dataclass(frozen=True, eq=False)
class Literal(Node):
    value: bool | int | float


@dataclass(frozen=True, eq=False)
class Name(Node):
    text: str


@dataclass(frozen=True, eq=False)
class Prefix(Node):
    op: str
    operand: Node


@dataclass(frozen=True, eq=False)
class Infix(Node):
    """Operands joined by operators of one precedence: `a - b + c`, `0 < n <= c`."""

    operands: tuple[Node, ...]
    ops: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class If(Node):
    condition: Node
    then: Node
    otherwise: Node


@dataclass(frozen=True, eq=False)
class Apply(Node):
    """`f(a, b)`, or with words between the arguments: `total(f until c within t)` has the `word` "until within"."""

    function: str
    args: tuple[Node, ...]
    word: str | None = None
    builtin: bool = False  # not written by the user, so that no function of theirs hides it

    @property
    def phrases(self) -> dict[str, Node]:
        """The argument after each word."""
        return dict(zip(self.word.split(), self.args[1:], strict=True)) if self.word else {}


@dataclass(frozen=True, eq=False)
class Index(Node):
    base: Node
    indices: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Listing(Node):
    items: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Loop(Node):
    index: str
    low: Node
    high: Node


@dataclass(frozen=True, eq=False)
class Each(Node):
    """`body for i in 1..n when condition`: a list, or the terms of a sum."""

    body: Node
    loops: tuple[Loop, ...]
    condition: Node | None


@dataclass(frozen=True, eq=False)
class Ensure(Node):
    """`value`, with a check that PRISM makes and the .chain language has no words for."""

    condition: Node
    value: Node
    message: str
    culprit: Node  # the number to show if it fails


@dataclass(frozen=True, eq=False)
class Header(Node):
    kind: str
    name: Name
    initial: Node | None = None  # the condition on the initial states, if there are several


@dataclass(frozen=True, eq=False)
class Definition(Node):
    """A `param`, `let` or `reward`. Only a function has `formals`."""

    keyword: str
    name: Name
    value: Node
    formals: tuple[Name, ...] | None = None


@dataclass(frozen=True, eq=False)
class Slot(Node):
    name: Name
    sizes: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Interval(Node):
    low: Node | None
    high: Node | None


@dataclass(frozen=True, eq=False)
class Boolean(Node):
    pass


@dataclass(frozen=True, eq=False)
class Choices(Node):
    names: tuple[Name, ...]


@dataclass(frozen=True, eq=False)
class State(Node):
    slots: tuple[Slot, ...]
    domain: Interval | Boolean | Choices
    initial: Node | None


@dataclass(frozen=True, eq=False)
class Draw(Node):
    name: Name
    law: str
    args: tuple[Node, ...]


@dataclass(frozen=True, eq=False)
class Update(Node):
    target: Name
    indices: tuple[Node, ...]
    op: str
    value: Node


@dataclass(frozen=True, eq=False)
class Clock(Node):
    law: Node
    copies: Node | None = None
    speed: Node | None = None


@dataclass(frozen=True, eq=False)
class Rule(Node):
    name: Name
    loops: tuple[Loop, ...]
    guard: Node | None
    keyword: Name  # rate, prob, weight or after
    weight: Node | None  # None for `rest`, and a Clock for `after`
    draws: tuple[Draw, ...]
    updates: tuple[Update, ...]


@dataclass(frozen=True, eq=False)
class Region(Node):
    keyword: str  # truncation, regeneration or tilt until
    condition: Node
    for_time: bool = False


@dataclass(frozen=True, eq=False)
class Tilt(Node):
    rule: Name
    value: Node
    for_time: bool = False


@dataclass(frozen=True, eq=False)
class Basis(Node):
    """`basis f, g for i in 1..n`: the loops cover every function."""

    functions: tuple[Node, ...]
    loops: tuple[Loop, ...]


@dataclass(frozen=True, eq=False)
class Level(Node):
    value: Node


@dataclass(frozen=True, eq=False)
class Query(Node):
    name: Name
    value: Node
    bound: tuple[str, Node] | None = None  # of a PRISM property such as `P>=1`
    hints: tuple[Basis | Level, ...] = ()
    starts: Node | None = None  # the condition after `from`


_LEAVES = (Literal, Name)
N = TypeVar("N", bound=Node)


@dataclass(frozen=True)
class Program:
    """A model's statements, once the options have been applied to them."""

    header: Header
    statements: tuple[Node, ...]
    asked: tuple[str, ...]  # names of the queries to answer
    # For `--set mu[2]=3`: by parameter, the indices and their value.
    elements: Mapping[str, Mapping[tuple[int, ...], Node]]
    warnings: tuple[str, ...] = ()

    def all(self, kind: type[N]) -> list[N]:
        return [statement for statement in self.statements if isinstance(statement, kind)]


def children(node: Node) -> list[Node]:
    found: list[Node] = []
    if isinstance(node, _LEAVES):
        return found
    for part in vars(node).values():
        if isinstance(part, Node):
            found.append(part)
        elif isinstance(part, tuple):
            found += [item for item in part if isinstance(item, Node)]
    return found


def walk(*roots: Node) -> Iterator[Node]:
    """Yield each node at or below the roots once, in the order of the text."""
    seen: set[Node] = set()
    stack = list(reversed(roots))
    while stack:
        node = stack.pop()
        if node not in seen:
            seen.add(node)
            yield node
            stack.extend(reversed(children(node)))


def mentions(*roots: Node) -> list[str]:
    """Every name at or below the roots, bound or free."""
    return list(dict.fromkeys(node.text for node in walk(*roots) if isinstance(node, Name)))


def rewritten(node: N, change: Callable[[Node], Node]) -> N:
    """A copy of the node with `change` applied to each of its children."""
    parts: dict[str, Any] = {}
    for name, part in vars(node).items():
        if isinstance(part, Node):
            part = change(part)
        elif isinstance(part, tuple):
            part = tuple([change(item) if isinstance(item, Node) else item for item in part])
        parts[name] = part
    return type(node)(**parts)
