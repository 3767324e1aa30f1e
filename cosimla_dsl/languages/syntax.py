"""The syntax tree of a .chain file. PRISM and SBML models are translated to it too."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar, dataclass_transform

from cosimla_dsl.errors import Span
from cosimla_dsl.immutable import immutable

RESERVED = frozenset(
    {
        *("dtmc", "ctmc", "param", "let", "state", "rule", "reward", "truncation", "regeneration", "tilt", "query"),
        *("for", "in", "when", "init", "if", "then", "else", "and", "or", "not", "true", "false"),
        *("stay", "rest", "bool"),
    }
)
COMPARISONS = ("==", "!=", "<", "<=", ">", ">=")
BUILT_IN_NAMES = ("time", "pi")  # a model's own names hide them
COMMENT_HINT = "a comment starts with `#`; `//` divides and rounds down"


@dataclass_transform(frozen_default=True, eq_default=False)
@immutable(eq=False)
class Node:
    """A part of the syntax tree. Every subclass is a frozen dataclass, and nodes are compared by identity."""

    span: Span

    def __init_subclass__(cls) -> None:
        immutable(eq=False)(cls)


class Literal(Node):
    value: bool | int | float


class Name(Node):
    text: str


class Prefix(Node):
    op: str
    operand: Node


class Infix(Node):
    """Operands joined by operators of one precedence: `a - b + c`, `0 < n <= c`."""

    operands: tuple[Node, ...]
    ops: tuple[str, ...]


class If(Node):
    condition: Node
    then: Node
    otherwise: Node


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


class Index(Node):
    base: Node
    indices: tuple[Node, ...]


class Listing(Node):
    """A list that is written out: `[a, b, c]`."""

    items: tuple[Node, ...]


class Loop(Node):
    """`index in low..high`, after `for`."""

    index: str
    low: Node
    high: Node


class Each(Node):
    """`body for i in 1..n when condition`: a list, or the terms of a sum."""

    body: Node
    loops: tuple[Loop, ...]
    condition: Node | None


class Ensure(Node):
    """`value`, with a check of `condition` that PRISM or SBML needs and the .chain language has no words for."""

    condition: Node
    value: Node
    message: str
    culprit: Node  # the number to show if it fails


class Header(Node):
    """The first statement: `ctmc NAME`, `dtmc NAME` or `gsmp NAME`."""

    kind: str
    name: Name
    initial: Node | None = None  # the condition on the initial states, if there are several
    period: Node | None = None


class Definition(Node):
    """A `param`, `let` or `reward`. Only a function has `formals`."""

    keyword: str
    name: Name
    value: Node
    formals: tuple[Name, ...] | None = None


class Slot(Node):
    """One variable in a `state` statement, with its sizes if it is an array."""

    name: Name
    sizes: tuple[Node, ...]


class Interval(Node):
    """The domain `low..high`. An end that is left out is None."""

    low: Node | None
    high: Node | None


class Boolean(Node):
    """The domain `bool`."""


class Choices(Node):
    """A domain of named values: `{idle, busy}`."""

    names: tuple[Name, ...]


class State(Node):
    slots: tuple[Slot, ...]
    domain: Interval | Boolean | Choices
    initial: Node | None


class Draw(Node):
    """`draw name ~ law(args)`."""

    name: Name
    law: str
    args: tuple[Node, ...]


class Update(Node):
    """`target[indices] op value`, where `op` is `=`, `+=` or `-=`."""

    target: Name
    indices: tuple[Node, ...]
    op: str
    value: Node


class Place(Node):
    """`name[indices]`, in a move or after `each`."""

    name: Name
    indices: tuple[Node, ...]


class Move(Node):
    """`job sources -> target`. A new job has no source, and one that leaves has no target."""

    job: str | None  # first, last, any or all
    sources: tuple[Place, ...]
    target: Place | None


class Clock(Node):
    """`after law copies N speed S`. A fixed time stands in place of the law."""

    law: Node
    copies: Node | None = None
    speed: Node | None = None


class Rule(Node):
    name: Name
    loops: tuple[Loop, ...]
    guard: Node | None
    keyword: Name  # rate, prob, weight, after or at
    weight: Node | None  # None for `rest`, a Clock for `after`, and the times for `at`
    draws: tuple[Draw, ...]
    updates: tuple[Update | Move, ...]
    each: tuple[Place, ...] = ()


class Region(Node):
    """A statement that gives a set of states by a condition."""

    keyword: str  # truncation, regeneration or tilt until
    condition: Node
    for_time: bool = False


class Tilt(Node):
    rule: Name
    value: Node
    for_time: bool = False


class BasisHint(Node):
    """`basis f, g for i in 1..n`: the loops cover every function."""

    functions: tuple[Node, ...]
    loops: tuple[Loop, ...]


class LevelHint(Node):
    """`level f`: a function of the state that is larger nearer to a rare event."""

    value: Node


class Query(Node):
    name: Name
    value: Node
    bound: tuple[str, Node] | None = None  # of a PRISM property such as `P>=1`
    hints: tuple[BasisHint | LevelHint, ...] = ()
    starts: Node | None = None  # the condition after `from`
    loops: tuple[Loop, ...] = ()  # with these, it is a family of queries
    may_be_skipped: bool = False  # it is one of a file's properties, and was not asked for by itself


_LEAVES = (Literal, Name)
N = TypeVar("N", bound=Node)
T = TypeVar("T")


@immutable
class ParsedProgram:
    """A model's statements, once the options have been applied to them."""

    header: Header
    statements: tuple[Node, ...]
    asked: tuple[str, ...]  # names of the queries to answer
    # For `--set mu[2]=3`: by parameter, the indices and their value.
    elements: Mapping[str, Mapping[tuple[int, ...], Node]]
    warnings: tuple[str, ...] = ()

    def all(self, kind: type[N]) -> list[N]:
        return only(kind, self.statements)


def children(node: Node) -> list[Node]:
    """Return the nodes directly below this one, in the order of its fields."""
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


def only(kind: type[N], nodes: Iterable[Node]) -> list[N]:
    """Return the nodes that are of this class."""
    return [node for node in nodes if isinstance(node, kind)]


def reachable(start: Iterable[T], successors: Callable[[T], Iterable[T]]) -> list[T]:
    """Return all that can be reached from `start` in a directed graph, `start` included, in breadth-first order."""
    found = list(dict.fromkeys(start))
    seen = set(found)
    for item in found:
        fresh = [other for other in dict.fromkeys(successors(item)) if other not in seen]
        seen.update(fresh)
        found += fresh
    return found
