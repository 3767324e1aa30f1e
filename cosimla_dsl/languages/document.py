"""A parsed model, ready to be checked for any values of its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import collector, syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.text import QUERY_OPTION, SET_OPTION


class Document(ABC):
    """In each method, `params` replace parameters, and `queries` name or define those to answer (default: all)."""

    comment = "#"

    @classmethod
    @abstractmethod
    def parse(cls, source: Source, props: Source | None) -> Document: ...

    def check(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> ir.Model:
        with limits.guarding_stack(), collector.paused():
            try:
                return checker.check(self.program(params or {}, queries))
            except CosimlaError as error:
                raise self.explained(error) from None

    def tidy(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> str:
        """The model as a neat .chain file that has the same answers."""
        from cosimla_dsl.languages.printer import tidy

        model = self.check(params, queries)
        with limits.guarding_stack():
            return tidy(self.program(params or {}, queries), model, self.comment)

    def explained(self, error: CosimlaError) -> CosimlaError:
        """Return the error as the user should see it. A mistake in the text of an option becomes a usage error."""
        if error.span and error.span.source.name in (SET_OPTION, QUERY_OPTION) and not isinstance(error, Unsupported):
            return UsageError(error.message, error.span, error.hint)
        return error

    def mistakes_in_translation(self) -> Iterable[CosimlaError]:
        """`program` stops at its first mistake. These are the ones that can be found without it."""
        return ()

    @abstractmethod
    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram: ...


def mean_of(reward: syntax.Name) -> syntax.Query:
    return syntax.Query(reward.span, reward, syntax.Apply(reward.span, "mean", (reward,), builtin=True))


class Unsupported(CosimlaError):
    """A well-formed question of a kind that cannot be answered."""
