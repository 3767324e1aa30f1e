"""The definitions and variables of the chain that is being written, and what can be worked out from them."""

from collections.abc import Iterable, Mapping
from functools import cached_property

from cosimla_dsl.errors import Span
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.functions import builtins
from cosimla_dsl.languages.checking.names import Names
from cosimla_dsl.languages.sbml import terms
from cosimla_dsl.languages.sbml.terms import call, compared, infix
from cosimla_dsl.languages.syntax import Literal, Name, Node

TIME = "time"
MUST_BE_WHOLE = "must be a whole number"
# How far from whole a count may be: the rounding in 0.1 * 30, with room for the 15 digits that most tools write.
_WHOLE_NUMBER_RTOL = 1e-13


class Namespace:
    """The definitions and variables so far. `ids` are the model's own names, which no new name may take."""

    def __init__(self, ids: Iterable[str]) -> None:
        self.definitions: dict[str, syntax.Definition] = {}
        self.variables: dict[str, syntax.State] = {}
        self.invariants: list[Node] = []  # conditions that hold after every step
        self.at_rest: list[Node] = []  # conditions that fail between firings that are steps of one instant
        self.implied: set[str] = set()  # variables that follow from the others once an instant's firings are over
        self._taken = {*ids, *syntax.RESERVED, TIME}
        self._reads: dict[str, frozenset[str]] = {}
        self._work = 0

    def fresh(self, stem: str) -> str:
        """Return a name that nothing else has, and reserve it."""
        while stem in self._taken:
            stem += "_"
        self._taken.add(stem)
        return stem

    def define(self, keyword: str, name: Name, value: Node, formals: tuple[Name, ...] | None = None) -> Name:
        self.definitions[name.text] = syntax.Definition(name.span, keyword, name, value, formals)
        return name

    def declare(self, name: Name, domain: syntax.Interval | syntax.Boolean, initial: Node) -> Name:
        self.variables[name.text] = syntax.State(name.span, (syntax.Slot(name.span, name, ()),), domain, initial)
        return name

    def integer(self, stem: str, span: Span, low: int | None, high: int | None, size: int = 0) -> Name:
        """Declare a new variable that starts at 0, or with a `size`, an array of them."""
        name = Name(span, self.fresh(stem))
        domain = syntax.Interval(span, *(None if end is None else Literal(span, end) for end in (low, high)))
        slot = syntax.Slot(span, name, (Literal(span, size),) if size else ())
        self.variables[name.text] = syntax.State(span, (slot,), domain, Literal(span, 0))
        return name

    def replace_variable(self, name: Name, value: Node) -> None:
        """Turn a variable into a `let` with this value."""
        del self.variables[name.text]
        self.define("let", name, value)
        self._reads.clear()

    @cached_property
    def index(self) -> str:
        """A name for the index of a list, which hides no other."""
        return self.fresh("i")

    def named(self, stem: str, value: Node) -> Node:
        """Define a `let` for a value that is used more than once, and return its name.

        A literal or a name stays as it is.
        """
        if isinstance(value, Literal | Name):
            return value
        return self.define("let", Name(value.span, self.fresh(stem)), value)

    def refuse_cycles(self, header: syntax.Header) -> None:
        """Refuse definitions that go round in a cycle. `reads`, `opened` and `substituted` rely on this check."""
        Names(syntax.ParsedProgram(header, (*self.definitions.values(), *self.variables.values()), (), {}), builtins())

    def _let(self, node: Node) -> syntax.Definition | None:
        if isinstance(node, syntax.Apply) and not node.builtin:
            return self.definitions.get(node.function)
        definition = self.definitions.get(node.text) if isinstance(node, Name) else None
        return definition if definition and definition.keyword == "let" else None

    def reads(self, *nodes: Node) -> frozenset[str]:
        """The variables and parameters that the expressions use, also through `let`s."""
        found: set[str] = set()
        for node in syntax.walk(*nodes):
            if let := self._let(node):
                if let.name.text not in self._reads:
                    formals = {formal.text for formal in let.formals or ()}
                    self._reads[let.name.text] = self.reads(let.value) - formals
                found |= self._reads[let.name.text]
            elif isinstance(node, Name):
                found.add(node.text)
        return frozenset(found)

    def reads_time(self, *nodes: Node) -> bool:
        """Whether the expressions use the time. A model that never does may have an id `time` of its own."""
        return TIME in self.reads(*nodes) and TIME not in self.definitions and TIME not in self.variables

    def is_constant(self, *nodes: Node) -> bool:
        """Whether the expressions use neither a variable nor the time."""
        return self.reads(*nodes).isdisjoint(self.variables) and not self.reads_time(*nodes)

    def opened(self, node: Node) -> Node:
        """Return what the node stands for if it names a `let` or calls a function, and else the node itself."""
        self._spend(node.span)
        while let := self._let(node):
            args = node.args if isinstance(node, syntax.Apply) else ()
            node = self.substituted(let.value, {x.text: arg for x, arg in zip(let.formals or (), args, strict=True)})
        return node

    def substituted(self, node: Node, values: Mapping[str, Node]) -> Node:
        """The expression with these values for some of its names. A `let` that reads one is written out."""
        self._spend(node.span)
        if not values:
            return node
        if not isinstance(node, Name):
            return terms.folded(syntax.rewritten(node, lambda child: self.substituted(child, values)))
        if node.text in values:
            return values[node.text]
        return node if self.reads(node).isdisjoint(values) else self.substituted(self.opened(node), values)

    def _spend(self, span: Span) -> None:
        self._work += 1
        if self._work > limits.EXPRESSION_TERMS:
            raise limits.exceeded("written out in full, the model has too many terms", limits.EXPRESSION_TERMS, span)

    def whole(self, value: Node, what: str) -> Node:
        """Return the value as an integer, with a check that it differs from one by no more than rounding."""
        if isinstance(value, Literal) and float(value.value).is_integer() and abs(value.value) < 2**63:
            return Literal(value.span, int(value.value))
        if self._is_integer(value):
            return value
        span = value.span
        nearest = call("floor", infix("+", value, Literal(span, 0.5)))
        slack = infix("*", Literal(span, _WHOLE_NUMBER_RTOL), call("abs", value))
        is_near = compared("<=", call("abs", infix("-", value, nearest)), slack)
        return syntax.Ensure(span, is_near, nearest, f"{what} {MUST_BE_WHOLE}", value)

    def _is_integer(self, node: Node) -> bool:
        if isinstance(node, syntax.Infix):
            return set(node.ops) <= {"+", "-", "*"} and all(map(self._is_integer, node.operands))
        if isinstance(node, syntax.Apply):
            return node.builtin and node.function in ("floor", "ceil")
        return isinstance(terms.value_of(node), int) or (isinstance(node, Name) and node.text in self.variables)
