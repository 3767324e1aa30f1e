"""A PRISM model with its properties, and which of them to answer."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

from cosimla_dsl.errors import CosimlaError, Source, Span, UsageError, suggestion
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.signatures import MEASURES
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.names import unique
from cosimla_dsl.languages.document import Document, mean_of
from cosimla_dsl.languages.grammars import whole
from cosimla_dsl.languages.prism import reader, tree
from cosimla_dsl.languages.prism.properties import Vocabulary
from cosimla_dsl.languages.prism.translation import Translation, only
from cosimla_dsl.languages.settings import QUERY, Unsupported, read_request, read_settings, unknown_query
from cosimla_dsl.languages.syntax import Definition, Name, Node, Query
from cosimla_dsl.languages.text import option


@dataclass(frozen=True)
class _Property:
    """A property, not yet parsed. One with no name of its own is called by its text."""

    name: Name
    body: Span

    @property
    def is_named(self) -> bool:
        return self.body != self.name.span

    @classmethod
    def at(cls, span: Span, naming: str = r'\s*"([^"]+)"\s*:') -> _Property:
        code = reader.code_of(span)
        if match := re.match(naming, code):
            return cls(Name(span, match[match.lastindex or 1]), Span(span.source, span.start + match.end(), span.end))
        return cls(Name(span, " ".join(code.split()).rstrip("; ")), span)


@dataclass(frozen=True)
class PrismDocument(Document):
    header: syntax.Header
    statements: tuple[Node, ...]
    properties: tuple[_Property, ...]

    comment = "//"

    @classmethod
    def parse(cls, source: Source, props: Source | None) -> PrismDocument:
        statements = list(reader.PRISM.parse(whole(source), "model"))
        if not statements:
            raise CosimlaError(f"{source.name} is empty: it has no statements")
        kinds = only(Name, statements)
        if not kinds:
            message = "a model that states no type is an `mdp`, which is not supported"
            raise CosimlaError(message, statements[0].span, "start the file with `dtmc` or `ctmc`")
        if kinds[1:]:
            raise CosimlaError("a model has only one type", kinds[1].span)
        properties = []
        for span in reader.entries(props) if props else ():
            if reader.DECLARATION.match(span.text):
                statements.append(reader.PRISM.parse(span, "entry"))
            else:
                properties.append(_Property.at(span))
        unique((each.name for each in properties if each.is_named), "the property")
        if props and not properties and not any(each.span.source is props for each in statements):
            raise CosimlaError(f"{props.name} is empty: it has no properties")
        name = Name(kinds[0].span, PurePath(source.name).stem or "model")
        return cls(syntax.Header(kinds[0].span, str(kinds[0].text), name), tuple(statements), tuple(properties))

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.Program:
        settings = read_settings(params, dict.fromkeys(each.name.text for each in only(tree.Constant, self.statements)))
        for name in settings.elements:
            raise UsageError(f"the constant `{name}` is not a list")
        properties = {each.name.text: each for each in self.properties}
        model = Translation(self.header, self.statements, settings.values, properties)
        questions = _Questions(model, self.properties)
        asked = [questions.request(text) for text in queries] if queries else questions.all()
        answered = list(questions.queries.values())
        rules = model.rules.all
        parts = [part for query in answered for part in (query.value, *(query.bound or ())) if isinstance(part, Node)]
        hints = [hint for query in answered for hint in query.hints]
        definitions = model.usable(*model.states, *rules, *parts, *hints)
        first = [each for each in definitions if each.keyword == "param"]
        last = [each for each in definitions if each.keyword == "reward"]
        lets = [each for each in definitions if each.keyword == "let"]
        statements = (*first, *model.states, *lets, *rules, *last, *answered)
        warnings = dict.fromkeys([*reader.ambiguities(*self.statements), *questions.warnings])
        return syntax.Program(self.header, statements, tuple(dict.fromkeys(asked)), {}, tuple(warnings))


class _Questions:
    """Turns properties into queries, as they are asked for."""

    def __init__(self, model: Translation, properties: Sequence[_Property]) -> None:
        self.queries: dict[str, Query] = {}
        self.warnings: list[str] = []
        self._model = model
        self._properties = {each.name.text: each for each in properties}
        self._numbered = {str(number): each.name.text for number, each in enumerate(properties, 1)}
        self._rewards = {name.text: name for _, name in model.rewards}
        self._words = Vocabulary({*model.words.identifiers, *self._rewards}, model.labels, model.rewards, self._other)
        self._lets: dict[str, Name] = {}
        self._measured_lets: set[str] = set()
        self._pending: list[str] = []

    def all(self) -> list[str]:
        """Every property that can be answered; with no properties, the long-run mean of each reward."""
        if not self._properties:
            return [self._keep(mean_of(name)) for name in self._rewards.values()]
        refusals = []
        for name, each in self._properties.items():
            try:
                self._keep(self._query(each))
            except Unsupported as error:
                refusals.append(error)
                self.warnings.append(f"{each.name.span.place}: skipped the property `{name}`: {error.message}")
        if not self.queries:
            raise refusals[0]
        return list(self.queries)

    def request(self, text: str) -> str:
        """Take in one `--query`, and return its name."""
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
        if not re.search(r'["[&|]', text):
            try:
                return self._own(read_request(text))
            except CosimlaError:
                if not re.search(r"\(.*(?<![=<>!])=(?!=)|!(?!=)|\?", text[:1000]):
                    raise
        given = _Property.at(option(QUERY, text), r'\s*(?:"([^"]+)"\s*:|(\w+)\s*=(?!\s*[?=]))')
        self._properties[given.name.text] = given
        return self._keep(self._query(given))

    def _own(self, query: Query | Name) -> str:
        """A query in the .chain language. It may use properties by their names."""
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
        """`flow(action)` is that of all the action's rules."""
        match node:
            case syntax.Apply(function="flow", args=(Name() as action,)) if action.text in self._model.rules.by_action:
                return self._model.rules.flow(action)
        return syntax.rewritten(node, self._with_flows)

    def _query(self, given: _Property) -> Query:
        node = reader.parse_property(given.body)
        doubts = reader.ambiguities(node)
        bound = None
        if isinstance(node, tree.Operator) and node.bound:
            bound = (node.bound[0], self._words.expression(node.bound[1]))
            node = replace(node, bound=None)
        self._pending.append(given.name.text)
        try:
            value = self._words.expression(node, measured=False)
        finally:
            self._pending.pop()
        self._model.needs(value)
        properties = {let.text for let in self._lets.values()}
        outer = [name for name in _outside_measures(value) if name.text not in properties]
        if not self._model.variables.isdisjoint(self._model.needs(*outer)):
            raise Unsupported("a property of single states is not supported: put it inside `P`, `S` or `R`", node.span)
        self._refuse_jumps(value)
        self.warnings += doubts
        if any(name.text in self._properties and name.text != given.name.text for name in outer):
            value = self._hidden(given.name, value)
        return Query(given.name.span, given.name, value, bound)

    def _is_measured(self, node: Node) -> bool:
        return any(map(_is_measure, syntax.walk(node))) or not self._measured_lets.isdisjoint(syntax.mentions(node))

    def _refuse_jumps(self, node: Node) -> None:
        """An estimate that is compared or rounded has no interval."""
        ops = node.ops if isinstance(node, syntax.Infix) else (getattr(node, "function", ""),)
        if ops[0] in syntax.COMPARISONS and self._is_measured(node):
            message = "comparing the values of properties is not supported: write a bound, `P>=0.5 […]`"
            raise Unsupported(message, node.span)
        if ops[0] in ("floor", "ceil", "%") and self._is_measured(node):
            raise Unsupported("rounding the value of a property is not supported", node.span)
        for child in () if _is_measure(node) else syntax.children(node):
            self._refuse_jumps(child)

    def _hidden(self, name: Name, value: Node) -> Name:
        """The value under a `let`, where a constant cannot be taken for the query of the same name."""
        let = self._model.namer.fresh(name.span, name.text)
        self._model.add(Definition(name.span, "let", let, self._with_flows(value)))
        if self._is_measured(value):
            self._measured_lets.add(let.text)
        return let

    def _other(self, reference: tree.Reference) -> Node:
        name = reference.text
        if name not in self._properties:
            hint = suggestion(name, [*self._model.labels, *self._properties])
            raise CosimlaError(f'there is no label or property "{name}"', reference.span, hint)
        if name in self._pending:
            raise CosimlaError(f'the property "{name}" refers to itself', reference.span)
        if len(self._pending) > limits.NESTING // 10:
            raise limits.exceeded("properties refer to one another too deeply", limits.NESTING // 10, reference.span)
        if name not in self._lets:
            query = self._query(self._properties[name])
            if query.bound:
                raise Unsupported(reader.NESTED, reference.span)
            self._lets[name] = self._hidden(query.name, query.value)
        return self._lets[name]


def _outside_measures(node: Node) -> list[Name]:
    if _is_measure(node):
        return []
    if isinstance(node, Name):
        return [node]
    return [name for child in syntax.children(node) for name in _outside_measures(child)]


def _is_measure(node: Node) -> bool:
    return isinstance(node, syntax.Apply) and node.function in (*MEASURES, "flow")
