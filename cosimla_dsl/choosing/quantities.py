"""What a goal speaks of: its objective, and the two sides of each requirement."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages import Document
from cosimla_dsl.languages.text import QUERY_OPTION, canonical, plain
from cosimla_dsl.result import Estimate, Result
from cosimla_dsl.shell import quoted

VALUE, LOW, HIGH = range(3)  # the rows of an array of numbers with their intervals
Constants = Mapping[str, Any]  # the parameters, and the queries that need no solve, by name

_OPERATORS = re.compile(r"<=|>=|==|!=|[<>=≤≥≠]|\b(?:and|or|if)\b")
_COMPARISONS = {"<": "<", "<=": "<=", "≤": "<=", ">": ">", ">=": ">=", "≥": ">=", "==": "==", "=": "=="}


@immutable
class Quantity:
    """A number, a parameter or a query; or a list or a family, which stands for each of its elements."""

    text: str
    literal: float | None = None
    requests: tuple[str, ...] = ()  # what `--query` has to ask for it
    name: str = ""  # under which it is then found
    is_measured: bool = False  # it needs a solve

    def numbers(self, constants: Constants, result: Result | None) -> Floats:
        """The quantity's value and the ends of its interval, in a column for each element."""
        if result and self.is_measured:
            return np.array([_with_ends(result[name]) for name in self._members(result)], float).reshape(-1, 3).T
        return np.tile(np.ravel(constants[self.name] if self.literal is None else self.literal).astype(float), (3, 1))

    def labels(self, count: int, result: Result | None) -> list[str]:
        """A name for each of its elements."""
        if result and self.is_measured:
            return self._members(result)
        return [f"{self.text}[{k + 1}]" for k in range(count)] if count > 1 else [self.text]

    def _members(self, result: Result) -> list[str]:
        if self.name in result.results:
            return [self.name]
        return [name for name, member in result.members.items() if member.family == self.name]


def _with_ends(answer: Estimate) -> list[float]:
    return [answer.value if each is None else each for each in (answer.value, answer.low, answer.high)]


class Reader:
    """Reads quantities, in a model with valid `params`. They may refer to the `queries` that the user has added."""

    def __init__(self, document: Document, params: Mapping[str, Any], queries: Sequence[str]) -> None:
        self._document, self._params = document, params
        titles = ((re.match(r'\s*"?(\w+)"?\s*(?:for\b[^=]*|[=:](?![=?]))', text), text) for text in queries)
        self._added = {title[1]: text for title, text in titles if title}

    def quantity(self, text: str, option: str) -> Quantity:
        text = canonical(" ".join(plain(text).split()))
        with suppress(ValueError):
            if math.isfinite(number := float(text)):
                return Quantity(text, literal=number)
        try:
            return self._query(text, text)
        except CosimlaError as error:
            with suppress(CosimlaError):  # a name alone is asked for as a query, and may be a constant's
                if text in self._document.constants(self._params, ()):
                    return Quantity(text, name=text)
            with suppress(CosimlaError):
                if text.isidentifier():
                    return self._query(text, f"{text} + 0")
            raise _blamed_on(option, error) from None

    def _query(self, text: str, request: str) -> Quantity:
        definitions = self._definitions(request)
        requests = (*definitions.values(), request)
        queries = self._document.check(self._params, requests).queries
        own = [query for query in queries if request in (query.name, query.family)]
        own = own or [query for query in queries if (query.family or query.name) not in definitions] or [*queries[-1:]]
        for value in (query.value for query in own):
            if getattr(value, "is_law", False) or getattr(value, "is_table", False):
                raise UsageError(f"`{text}` is a distribution or a table, and a search needs a number")
        if not own or (own[1:] and request != own[0].family):
            raise UsageError(f"`{text}` is neither one number nor a whole family")
        is_measured = any(isinstance(node, ir.Measure | ir.Over) for node in ir.walk(*(each.value for each in queries)))
        name = request if request == own[0].family else own[0].name
        return Quantity(text, requests=requests, name=name, is_measured=is_measured)

    def _definitions(self, text: str) -> dict[str, str]:
        """The added queries that a text refers to, directly or through others."""
        words = re.findall(r"\w+", text)
        for word in words:
            words += [each for each in re.findall(r"\w+", self._added.get(word, "")) if each not in words]
        return {name: query for name, query in self._added.items() if name in words}


def _blamed_on(option: str, error: CosimlaError) -> CosimlaError:
    """The error with the option in whose text it lies."""
    if not error.span or error.span.source.name != QUERY_OPTION:
        return error
    return UsageError(error.message, replace(error.span, source=Source(option, error.span.source.text)), error.hint)


def comparisons(requirement: str) -> Iterator[tuple[str, str, str]]:
    """Yield each comparison of a requirement, such as `0.7 <= busy <= 0.9 and a < b`, as its sides and its operator."""
    text, depth, outside = plain(requirement), 0, ""
    for char in text:
        depth += (char in "([{") - (char in ")]}")
        outside += "_" if depth else char
    outside = re.sub(r"=\s*\?", lambda match: "_" * len(match[0]), outside)  # as in PRISM's `P=? [...]`
    operators = list(_OPERATORS.finditer(outside))
    starts, ends = [0, *(each.end() for each in operators)], [*(each.start() for each in operators), len(text)]
    sides = [text[start:end].strip() for start, end in zip(starts, ends, strict=True)]
    shape = "".join("c" if each[0] in _COMPARISONS else each[0] for each in operators)
    if not all(sides) or not re.fullmatch("c+(andc+)*", shape):
        hint = f"compare two numbers with <=, >=, < or >, as in --require {quoted('lost <= 0.01')}"
        raise UsageError(f"cannot read the requirement `{requirement}`", hint=hint)
    for left, operator, right in zip(sides, operators, sides[1:], strict=False):
        if operator[0] != "and":
            yield left, _COMPARISONS[operator[0]], right
