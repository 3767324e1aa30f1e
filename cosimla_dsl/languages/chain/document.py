"""A .chain model, and which of its queries to answer."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.chain.requests import read_request
from cosimla_dsl.languages.chain.settings import read_settings, unknown_query
from cosimla_dsl.languages.document import Document, mean_of
from cosimla_dsl.languages.text import whole

NO_HEADER = "a model starts with `ctmc NAME`, `dtmc NAME` or `gsmp NAME`"
SECOND_HEADER = "a file holds one model, so it has one `ctmc`, `dtmc` or `gsmp`"


@immutable
class ChainDocument(Document):
    """A parsed .chain file: its header and its other statements."""

    header: syntax.Header
    statements: tuple[syntax.Node, ...]

    @classmethod
    def parse(cls, source: Source, props: Source | None) -> ChainDocument:
        if props:
            raise UsageError("--props is for PRISM models", hint="a .chain file holds its own queries")
        statements = CHAIN.parse(whole(source), "model")
        if not statements:
            raise CosimlaError(f"{source.name} is empty: it has no statements", hint=NO_HEADER)
        header, *rest = statements
        if not isinstance(header, syntax.Header):
            raise CosimlaError(NO_HEADER, header.span)
        if others := syntax.only(syntax.Header, rest):
            raise CosimlaError(SECOND_HEADER, others[0].span)
        return cls(header, tuple(rest))

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        """Apply the options. A model with no query is asked for the long-run mean of each reward."""
        definitions = syntax.only(syntax.Definition, self.statements)
        declared = [each for each in definitions if each.keyword == "param"]
        settings = read_settings(params, dict.fromkeys(each.name.text for each in declared))
        new_params: dict[syntax.Node, syntax.Definition] = {
            each: replace(each, value=settings.values.get(each.name.text, each.value)) for each in declared
        }
        statements = [new_params.get(each, each) for each in self.statements]
        rewards = {each.name.text: mean_of(each.name) for each in definitions if each.keyword == "reward"}
        if not any(isinstance(each, syntax.Query) for each in statements):
            statements += rewards.values()
        known = dict.fromkeys(each.name.text for each in statements if isinstance(each, syntax.Query))

        requests = [read_request(text) for text in queries]
        added = {each.name.text: each for each in requests if isinstance(each, syntax.Query)}
        asked = [each.name.text if isinstance(each, syntax.Query) else each.text for each in requests]
        for name in asked:
            if name not in known and name not in added:
                if name not in rewards:
                    raise unknown_query(name, {**known, **rewards})
                added[name] = rewards[name]
        kept = [each for each in statements if not (isinstance(each, syntax.Query) and each.name.text in added)]
        answered, warnings = tuple(dict.fromkeys(asked or known)), _decimal_commas(new_params.values())
        return syntax.ParsedProgram(self.header, (*kept, *added.values()), answered, settings.elements, warnings)


def _decimal_commas(params: Iterable[syntax.Definition]) -> tuple[str, ...]:
    """Warn of a list such as `[0,5, 0,25]`: it has four numbers, but was probably meant as two."""
    return tuple(
        f"{param.value.span.place}: each comma in `{param.name.text}` separates two numbers; write decimals as `0.5`"
        for param in params
        if re.search(r"\[\s*-?\d+,\d+(,\s+-?\d+(,\d+)?)+\s*\]", param.value.span.text)
    )
