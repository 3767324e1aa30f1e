"""A parsed model, ready to be checked for any values of its parameters."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace

from cosimla_dsl import collector, ir
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.ir import limits
from cosimla_dsl.ir.graph import call
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import checker
from cosimla_dsl.languages.checking.mistakes import Mistakes
from cosimla_dsl.languages.text import QUERY_OPTION, SET_OPTION


class Document(ABC):
    """A parsed model in one of the languages.

    In each method, `params` replace parameters, and `queries` name or define those to answer (default: all).
    """

    comment = "#"

    @classmethod
    @abstractmethod
    def parse(cls, source: Source, props: Source | None) -> Document:
        """Parse a model, and its file of properties if the language has them."""

    def check(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> ir.Model:
        """Return the model's IR, or raise its first mistake."""
        return self._checked(params or {}, queries, with_queries=True)

    def constants(self, params: Mapping[str, object], queries: Sequence[str]) -> dict[str, object]:
        """Return by name the values of the parameters, and of these queries, which must hold no measure."""
        with limits.guarding_stack():
            try:
                program = self.program(params, queries)
                return checker.constants(program if queries else replace(program, asked=()))
            except CosimlaError as error:
                raise self.explained(error) from None

    def observed(self, params: Mapping[str, object]) -> tuple[ir.Model, dict[str, ir.Expr]]:
        """Return the model with no queries, and by name what its time course follows.

        That is each variable, or if it has named values, whether it has each of them.
        """
        model, subjects = self._checked(params, (), with_queries=False), dict[str, ir.Expr]()
        for index, variable in enumerate(model.variables):
            if variable.is_internal:
                continue
            is_bool = list(variable.labels.values()) == ["false", "true"]
            read = ir.Var(ir.Type.BOOL if is_bool else ir.Type.INT, index, span=variable.span)
            if is_bool or not variable.labels:
                subjects[variable.name] = read
                continue
            for code, label in variable.labels.items():
                subjects[f"{variable.name} == {label}"] = call(ir.Op.EQ, read, ir.Const(ir.Type.INT, code))
        return model, subjects

    def examined(self, params: Mapping[str, object]) -> checker.Examined:
        """Check the model with no queries, and keep the checker, which can then read further expressions."""
        with limits.guarding_stack(), collector.paused():
            try:
                return checker.examine(replace(self.program(params, ()), asked=()), Mistakes())
            except CosimlaError as error:
                raise self.explained(error) from None

    def _checked(self, params: Mapping[str, object], queries: Sequence[str], with_queries: bool) -> ir.Model:
        with limits.guarding_stack(), collector.paused():
            try:
                program = self.program(params, queries)
                return checker.check(program if with_queries else replace(program, asked=()))
            except CosimlaError as error:
                raise self.explained(error) from None

    def tidy(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> str:
        """Return the model as the text of a neat .chain file that has the same answers."""
        from cosimla_dsl.languages.printer import tidy

        model = self.check(params, queries)
        with limits.guarding_stack():
            return tidy(self.program(params or {}, queries), model, self.comment)

    def matrix_market(self, params: Mapping[str, object]) -> str | None:
        """Return the model in the Matrix Market format, if it is a matrix whose states have an order of their own."""
        return None

    def as_written(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        """Return `program` with the rules as a reader knows them. It is for showing, and may not pass the checker."""
        return self.program(params, queries)

    def explained(self, error: CosimlaError) -> CosimlaError:
        """Return the error as the user should see it. A mistake in the text of an option becomes a usage error."""
        if error.span and error.span.source.name in (SET_OPTION, QUERY_OPTION) and not isinstance(error, Unsupported):
            return UsageError(error.message, error.span, error.hint)
        return error

    def mistakes_in_translation(self) -> Iterable[CosimlaError]:
        """Return the mistakes that can be found without `program`, which stops at its first."""
        return ()

    @abstractmethod
    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        """Return the model as a .chain syntax tree, with the options applied."""


def mean_of(reward: syntax.Name) -> syntax.Query:
    """Return the query for the long-run mean of a reward, under the reward's own name."""
    return syntax.Query(reward.span, reward, syntax.Apply(reward.span, "mean", (reward,), builtin=True))


class Unsupported(CosimlaError):
    """A well-formed question of a kind that cannot be answered."""
