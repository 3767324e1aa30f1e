"""A PRISM model with its properties."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import PurePath

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.settings import read_settings
from cosimla_dsl.languages.checking.checker import Examined
from cosimla_dsl.languages.checking.names import unique
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.prism import reader, recovery, tree
from cosimla_dsl.languages.prism.questions import Property, PropertyQueries
from cosimla_dsl.languages.prism.translation import PrismTranslation
from cosimla_dsl.languages.syntax import Name, Node, only
from cosimla_dsl.languages.text import whole


@immutable
class PrismDocument(Document):
    """A parsed PRISM model. `statements` include the declarations of its property file."""

    header: syntax.Header
    statements: tuple[Node, ...]
    properties: tuple[Property, ...]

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
                properties.append(Property.at(span))
        unique((each.name for each in properties if each.is_named), "the property")
        if props and not properties and not any(each.span.source is props for each in statements):
            raise CosimlaError(f"{props.name} is empty: it has no properties")
        name = Name(kinds[0].span, PurePath(source.name).stem or "model")
        return cls(syntax.Header(kinds[0].span, str(kinds[0].text), name), tuple(statements), tuple(properties))

    def observed(self, params: Mapping[str, object]) -> tuple[ir.Model, dict[str, ir.Expr]]:
        """The properties are left out, since they may need constants that have no value."""
        return Document.observed(replace(self, properties=()), params)

    def examined(self, params: Mapping[str, object]) -> Examined:
        """The properties are left out, as in `observed`."""
        return Document.examined(replace(self, properties=()), params)

    def mistakes_in_translation(self) -> Iterable[CosimlaError]:
        return recovery.misused_names(self.statements)

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        settings = read_settings(params, dict.fromkeys(each.name.text for each in only(tree.Constant, self.statements)))
        for name in settings.elements:
            raise UsageError(f"the constant `{name}` is not a list")
        properties = {each.name.text: each for each in self.properties}
        model = PrismTranslation(self.header, self.statements, settings.values, properties)
        questions = PropertyQueries(model, self.properties)
        asked = [questions.request(text) for text in queries] if queries else questions.all()
        asked = [each for name in asked for each in (name, *questions.printed(name))]
        answered = list(questions.queries.values())
        rules = model.rules.all
        parts = [part for query in answered for part in syntax.children(query) if part is not query.name]
        definitions = model.usable(*filter(None, [model.header.initial]), *model.states, *rules, *parts)
        constants = [each for each in definitions if each.keyword == "param"]
        rewards = [each for each in definitions if each.keyword == "reward"]
        lets = [each for each in definitions if each.keyword == "let"]
        statements = (*constants, *model.states, *lets, *rules, *rewards, *answered)
        warnings = dict.fromkeys([*reader.ambiguities(*self.statements), *questions.warnings])
        return syntax.ParsedProgram(model.header, statements, tuple(dict.fromkeys(asked)), {}, tuple(warnings))
