"""A .chain model, and which of its queries to answer."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.reader import CHAIN
from cosimla_dsl.languages.document import Document, mean_of
from cosimla_dsl.languages.grammars import whole
from cosimla_dsl.languages.settings import read_request, read_settings, unknown_query


@dataclass(frozen=True)
class ChainDocument(Document):
    header: syntax.Header
    statements: tuple[syntax.Node, ...]

    @classmethod
    def parse(cls, source: Source, props: Source | None) -> ChainDocument:
        if props:
            raise UsageError("--props is for PRISM models", hint="a .chain file holds its own queries")
        statements = CHAIN.parse(whole(source), "model")
        start = "a model starts with `ctmc NAME`, `dtmc NAME` or `gsmp NAME`"
        if not statements:
            raise CosimlaError(f"{source.name} is empty: it has no statements", hint=start)
        header, *rest = statements
        if not isinstance(header, syntax.Header):
            raise CosimlaError(start, header.span)
        for statement in rest:
            if isinstance(statement, syntax.Header):
                raise CosimlaError("a file holds one model, so it has one `ctmc`, `dtmc` or `gsmp`", statement.span)
        return cls(header, tuple(rest))

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.Program:
        definitions = [each for each in self.statements if isinstance(each, syntax.Definition)]
        settings = read_settings(
            params, dict.fromkeys(each.name.text for each in definitions if each.keyword == "param")
        )
        statements = [
            replace(each, value=settings.values.get(each.name.text, each.value))
            if isinstance(each, syntax.Definition) and each.keyword == "param"
            else each
            for each in self.statements
        ]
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
        return syntax.Program(
            self.header,
            (*kept, *added.values()),
            tuple(dict.fromkeys(asked or known)),
            settings.elements,
            _decimal_commas(statements),
        )


def _decimal_commas(statements: Sequence[syntax.Node]) -> tuple[str, ...]:
    """Warn of a list such as `[0,5, 0,25]`: it has four numbers, but was probably meant as two."""
    params = [each for each in statements if isinstance(each, syntax.Definition) and each.keyword == "param"]
    return tuple(
        f"{param.value.span.place}: each comma in `{param.name.text}` separates two numbers; write decimals as `0.5`"
        for param in params
        if re.search(r"\[\s*-?\d+,\d+(,\s+-?\d+(,\d+)?)+\s*\]", param.value.span.text)
    )
