"""A parsed model, ready to be checked for any values of its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import collector, syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.settings import blaming_options


class Document(ABC):
    """In each method, `params` replace parameters, and `queries` name or define those to answer (default: all)."""

    comment = "#"

    @classmethod
    @abstractmethod
    def parse(cls, source: Source, props: Source | None) -> Document: ...

    def check(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> ir.Model:
        with blaming_options(), limits.guarding_stack(), collector.paused():
            try:
                return checker.check(self.program(params or {}, queries))
            except CosimlaError as error:
                raise self.explained(error) from None

    def tidy(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> str:
        """The model as a neat .chain file that has the same answers."""
        from cosimla_dsl.languages.chain.printer import tidy

        with blaming_options(), limits.guarding_stack():
            program = self.program(params or {}, queries)
            return tidy(program, checker.check(program), self.comment)

    def explained(self, error: CosimlaError) -> CosimlaError:
        """The error as this language would put it."""
        return error

    def mistakes_in_translation(self) -> Iterable[CosimlaError]:
        """`program` stops at its first mistake. These are the ones that can be found without it."""
        return ()

    @abstractmethod
    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.Program: ...


def mean_of(reward: syntax.Name) -> syntax.Query:
    return syntax.Query(reward.span, reward, syntax.Apply(reward.span, "mean", (reward,), builtin=True))
