"""Which of a PRISM model's properties to answer, and their queries."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError, Span, suggestion
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.requests import read_request
from cosimla_dsl.languages.chain.settings import unknown_query
from cosimla_dsl.languages.document import Unsupported, mean_of
from cosimla_dsl.languages.prism import paths, reader, tree
from cosimla_dsl.languages.prism.properties import Vocabulary
from cosimla_dsl.languages.prism.translation import PrismTranslation
from cosimla_dsl.languages.syntax import Definition, Name, Node, Query
from cosimla_dsl.languages.text import QUERY_OPTION, option

_TIMES = "at", "within", "after"
# What a query in the .chain language cannot hold, when its model is PRISM's.
_ONLY_PRISM = re.compile(r'["[&|]|=>|\b(filter|func|pow|mod|round)\s*\(')


@immutable
class Property:
    """A property, not yet parsed. One with no name of its own is called by its text."""

    name: Name
    body: Span

    @property
    def is_named(self) -> bool:
        return self.body != self.name.span

    @classmethod
    def at(cls, span: Span, naming: str = r'\s*"([^"]+)"\s*:') -> Property:
        """Read the property in this span. `naming` is the pattern of a name before it."""
        code = reader.code_of(span)
        if match := re.match(naming, code):
            return cls(Name(span, match[match.lastindex or 1]), Span(span.source, span.start + match.end(), span.end))
        return cls(Name(span, " ".join(code.split()).rstrip("; ")), span)


class PropertyQueries:
    """Turns properties into queries, as they are asked for."""

    def __init__(self, model: PrismTranslation, properties: Sequence[Property]) -> None:
        self.queries: dict[str, Query] = {}
        self._tables: dict[str, Query] = {}  # what the filter `print` shows of each query
        self.warnings: list[str] = []
        self._model = model
        self._properties = {each.name.text: each for each in properties}
        self._numbered = {str(number): each.name.text for number, each in enumerate(properties, 1)}
        self._rewards = {name.text: name for _, name in model.rewards}
        identifiers, continuous = {*model.words.identifiers, *self._rewards}, model.header.kind == "ctmc"
        self._words = Vocabulary(identifiers, model.labels, model.rewards, self._other, model.state_rewards, continuous)
        self._lets: dict[str, Name] = {}
        self._values: dict[str, Node] = {}  # by name, the value of each `let` that stands for a property
        self._pending: list[str] = []
        for definition in model.untranslated:
            self._define_with_operators(definition)

    def _define_with_operators(self, definition: Definition) -> None:
        """Translate a label or a formula as a property, if it can be. Otherwise its users are unsupported."""
        try:
            value = self._value(definition.name, definition.value)
        except CosimlaError as error:
            self._model.unsupported[definition.name.text] = Unsupported(error.message, error.span, error.hint)
        else:
            self._model.supply(replace(definition, value=self._with_flows(value)))
            self._values[definition.name.text] = value

    def all(self) -> list[str]:
        """Add the query of every property that can be answered, and return their names.

        With no properties, the queries are the long-run means of the rewards.
        """
        if not self._properties:
            return [self._keep(mean_of(name)) for name in self._rewards.values()]
        refusals = []
        for name, each in self._properties.items():
            try:
                query = self._query(each)
                # A file holds properties for many experiments, and a run seldom sets the constants of them all.
                if any(map(_is_optional, self._parts(query.value))) or query.starts or self._is_nested(query.value):
                    self._model.require_values(query.value, *(query.bound or ())[1:], error=Unsupported)
                self._keep(replace(query, may_be_skipped=True))
            except Unsupported as error:
                refusals.append(error)
                self.warnings.append(f"{each.name.span.place}: skipped the property `{name}`: {error.message}")
        if not self.queries:
            raise refusals[0]
        return list(self.queries)

    def request(self, text: str) -> str:
        """Add the query for one `--query`, and return its name.

        The text is a property's name or number, a reward's name, a .chain query or a new property.
        """
        key = text.strip()
        if key not in self._properties or not self._properties[key].is_named:
            key = self._numbered.get(key.lstrip("0"), key)
        name = key if key in self._properties else key.strip('"')
        if name in self._properties:
            return self._keep(self._query(self._properties[name]))
        if name in self._rewards:
            return self._keep(mean_of(self._rewards[name]))
        if re.fullmatch(r'\w+|"[^"]*"', key):
            raise unknown_query(name, {**self._properties, **self._rewards})
        if not _ONLY_PRISM.search(text):
            try:
                return self._own(read_request(text))
            except CosimlaError:
                if not re.search(r"\(.*(?<![=<>!])=(?!=)|!(?!=)|\?", text[:1000]):
                    raise
        given = Property.at(option(QUERY_OPTION, text), r'\s*(?:"([^"]+)"\s*:|(\w+)\s*=(?!\s*[?=]))')
        self._properties[given.name.text] = given
        return self._keep(self._query(given))

    def printed(self, name: str) -> list[str]:
        """If this query is a `print` filter, add the query for its table and return that name."""
        return [self._keep(self._tables[name])] if name in self._tables else []

    def _own(self, query: Query | Name) -> str:
        """Add a query in the .chain language, and the properties that it uses by name. Return its name."""
        if isinstance(query, Name):
            return self.request(query.text)
        for name in syntax.mentions(*_outside_measures(query.value)):
            if name in self._properties and name not in (*self.queries, query.name.text):
                self._keep(self._query(self._properties[name]))
        return self._keep(query)

    def _keep(self, query: Query) -> str:
        self.queries[query.name.text] = replace(query, value=self._with_flows(query.value))
        return query.name.text

    def _with_flows(self, node: Node) -> Node:
        """Replace each `flow(action)` by the sum of the flows of the action's rules."""
        match node:
            case syntax.Apply(function="flow", args=(Name() as action,)) if action.text in self._model.rules.by_action:
                return self._model.rules.flow(action)
        return syntax.rewritten(node, self._with_flows)

    def _query(self, given: Property) -> Query:
        """Translate a property into a query about the initial state or states."""
        node, name, bound = reader.parse_property(given.body), given.name, None
        ambiguities = reader.ambiguities(node)
        if isinstance(node, tree.PropertyOperator) and node.bound and not node.braces:
            op, limit = node.bound[0], self._value(name, node.bound[1])
            if not (self._is_measured(limit) or self._needs_a_start(limit) or _has_summary(limit)):
                node, bound = replace(node, bound=None), (op, limit)
        value, starts = self._value(name, node), None
        if self._needs_a_start(value):
            initial = Name(node.span, self._model.labels["init"].text)
            if self._model.header.initial and not _is_truth(value):
                starts = initial
            else:
                value = paths.summary(node.span, "all" if _is_truth(value) else "only", value, initial)
        match node:
            case syntax.Apply(function="filter", args=(Name(text=op), body, *states)) if op in paths.PRINTING:
                where = self._words.expression(states[0]) if states else syntax.Literal(node.span, True)
                table = self._named(Name(name.span, f"{name.text} printed"), self._value(name, body), None, where)
                self._tables[name.text] = table
        self.warnings += ambiguities
        return self._named(name, value, bound, starts)

    def _value(self, name: Name, node: Node) -> Node:
        """Translate a property's expression into its value from one start, which is left open."""
        self._pending.append(name.text)
        try:
            value = self._words.expression(node)
        finally:
            self._pending.pop()
        self._model.needs(value)
        self._check_nesting(value)
        return value

    def _check_nesting(self, value: Node) -> None:
        """Refuse an operator inside another one, unless it is part of a condition there."""
        for outer in syntax.walk(value):
            if isinstance(outer, syntax.Apply) and _is_measure(outer) and outer.function != "derivative":
                times = [time for word, time in outer.phrases.items() if word in _TIMES]
                if inner := self._operators_in(*times):
                    raise Unsupported("a time bound that depends on another property is not supported", inner[0].span)
                if inner := [each for arg in outer.args for each in self._uncompared(arg)]:
                    raise Unsupported("a nested property must be a condition: give it a bound", inner[0].span)

    def _operators_in(self, *roots: Node) -> list[Node]:
        """The outermost measures and summaries in the nodes, also through other properties."""
        return [part for root in roots for part in self._parts(root) if _is_operator(part)]

    def _uncompared(self, root: Node) -> list[Node]:
        """The measures whose numbers an expression uses outside any comparison."""
        parts = syntax.reachable([root], lambda node: [] if _is_comparison(node) else self._below(node))
        return [part for part in parts if _is_operator(part) and not _is_summary(part)]

    def _is_nested(self, value: Node) -> bool:
        """Whether an operator stands inside another one, or in a label or a formula that the value uses."""
        if {each.name.text for each in self._model.untranslated}.intersection(self._model.needs(value)):
            return True
        outermost = self._operators_in(value)
        return bool(self._operators_in(*(child for each in outermost for child in syntax.children(each))))

    def _named(self, name: Name, value: Node, bound: tuple[str, Node] | None, starts: Node | None) -> Query:
        outer = [each.text for each in _outside_measures(value)]
        if any(text in self._properties and text != name.text for text in outer):
            value = self._hidden(name, value)
        return Query(name.span, name, value, bound, starts=starts)

    def _parts(self, node: Node) -> list[Node]:
        """Return the node and all below it, through other properties, but not inside measures or summaries."""
        return syntax.reachable([node], self._below)

    def _below(self, node: Node) -> list[Node]:
        if isinstance(node, Name) and node.text in self._values:
            return [self._values[node.text]]
        return [] if _is_measure(node) or _is_summary(node) else syntax.children(node)

    def _is_measured(self, node: Node) -> bool:
        return any(map(_is_measure, self._parts(node)))

    def _needs_a_start(self, node: Node) -> bool:
        """Whether it reads the state, or compares or rounds a measure. Only a query over starts can do those."""
        parts = self._parts(node)
        names = [part for part in parts if isinstance(part, Name) and part.text not in self._values]
        reads = not self._model.variables.isdisjoint(self._model.needs(*names))
        return reads or any(_jumps(part) and self._is_measured(part) for part in parts)

    def _hidden(self, name: Name, value: Node) -> Name:
        """Define a `let` for the value and return its name.

        There a constant cannot be taken for a query of its name.
        """
        let = self._model.namer.fresh(name.span, name.text)
        self._model.add(Definition(name.span, "let", let, self._with_flows(value)))
        self._values[let.text] = value
        return let

    def _other(self, reference: tree.Reference) -> Node:
        """Return the `let` that stands for another property, which is translated on first use."""
        name = reference.text
        if name not in self._properties:
            hint = suggestion(name, [*self._model.labels, *self._properties])
            raise CosimlaError(f'there is no label or property "{name}"', reference.span, hint)
        if name in self._pending:
            raise CosimlaError(f'the property "{name}" refers to itself', reference.span)
        if len(self._pending) > limits.NESTING // 10:
            raise limits.exceeded("properties refer to one another too deeply", limits.NESTING // 10, reference.span)
        if name not in self._lets:
            given = self._properties[name]
            self._lets[name] = self._hidden(given.name, self._value(given.name, reader.parse_property(given.body)))
        return self._lets[name]


def _outside_measures(node: Node) -> list[Name]:
    if _is_measure(node):
        return []
    if isinstance(node, Name):
        return [node]
    return [name for child in syntax.children(node) for name in _outside_measures(child)]


def _is_measure(node: Node) -> bool:
    return isinstance(node, syntax.Apply) and node.function in (*MEASURES, "flow")


def _is_summary(node: Node) -> bool:
    return isinstance(node, syntax.Apply) and node.word == "from"


def _is_operator(node: Node) -> bool:
    """Whether the node stands for one of PRISM's operators or for a filter."""
    return isinstance(node, syntax.Apply) and (node.function in MEASURES or _is_summary(node))


def _is_comparison(node: Node) -> bool:
    return isinstance(node, syntax.Infix) and node.ops[0] in syntax.COMPARISONS


def _is_optional(node: Node) -> bool:
    """Whether the call has a time bound, a filter or `X`. Such a property is skipped if a constant has no value."""
    return isinstance(node, syntax.Apply) and (node.function == "next" or bool({*_TIMES, "from"} & node.phrases.keys()))


def _has_summary(node: Node) -> bool:
    return any(map(_is_summary, syntax.walk(node)))


def _jumps(node: Node) -> bool:
    """Whether the node is a comparison or a rounding, and so is not continuous in its operands."""
    op = node.ops[0] if isinstance(node, syntax.Infix) else getattr(node, "function", "")
    return op in (*syntax.COMPARISONS, "floor", "ceil", "%")


def _is_truth(node: Node) -> bool:
    """Whether the node's outermost operator gives a truth value."""
    op = node.ops[0] if isinstance(node, syntax.Infix) else getattr(node, "op", "")
    return op in (*syntax.COMPARISONS, "and", "or", "not")
