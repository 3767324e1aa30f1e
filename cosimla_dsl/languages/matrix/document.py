"""A matrix as a model, and which queries to answer."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.chain.document import ChainDocument
from cosimla_dsl.languages.document import Document
from cosimla_dsl.languages.matrix import archive, market, spreadsheet, written
from cosimla_dsl.languages.matrix.entries import Matrix
from cosimla_dsl.languages.matrix.rules import RuleTables
from cosimla_dsl.languages.matrix.states import States
from cosimla_dsl.languages.matrix.sums import chain_of
from cosimla_dsl.languages.printer import tidy
from cosimla_dsl.languages.text import QUERY_OPTION

_READERS = {".mtx": market.read, ".npz": archive.read, ".csv": spreadsheet.read}
_START = "start"


class MatrixDocument(Document):
    """A matrix whose rows add up. With no --query, it is asked for the long-run law.

    The checker sees its variable and queries, with placeholders for its rules. The rules go straight to the IR.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix, self._chain = matrix, chain_of(matrix)
        self._states = States(matrix.size, matrix.names)

    @classmethod
    def parse(cls, source: Source, props: Source | None) -> MatrixDocument:
        if props:
            raise UsageError("--props is for PRISM models", hint="ask about a matrix with --query")
        return cls(_READERS["." + source.name.lower().rpartition(".")[2]](source))

    def program(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        return self._program(written.placeholders(self._chain), params, queries)

    def as_written(self, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        program = self.program(params, queries)
        outline = self._program(written.outline(self._chain), params, queries).all(syntax.Rule)
        others = [each for each in program.statements if not isinstance(each, syntax.Rule)]
        return replace(program, statements=(*others, *outline))

    def tidy(self, params: Mapping[str, object] | None = None, queries: Sequence[str] = ()) -> str:
        model = self.check(params, queries)
        program = self._program(written.in_full(self._chain, self._states), params or {}, queries)
        if model.other_starts:
            note = "`from` lists only the states that can be reached from the start, and the matrix has others"
            program = replace(program, warnings=(*program.warnings, note))
        return tidy(program, model, "")

    def matrix_market(self, params: Mapping[str, object]) -> str:
        return market.write(self._matrix, self._chain.continuous, self._start(params))

    def explained(self, error: CosimlaError) -> CosimlaError:
        if self._states.spelled and error.span and error.span.source.name == QUERY_OPTION:
            for name, spelled in self._states.spelled.items():
                if name in error.span.source.text or f"`{name}`" in (error.hint or ""):
                    error = CosimlaError(error.message, error.span, f"in a query, the state `{name}` is `{spelled}`")
                    break
        return super().explained(error)

    def _checked(self, params: Mapping[str, object], queries: Sequence[str], with_queries: bool) -> ir.Model:
        model = super()._checked(params, queries, with_queries)
        nodes = ir.walk(*(query.value for query in model.queries))
        others = self._out_of_reach(self._start(params)) if any(isinstance(node, ir.Over) for node in nodes) else ()
        return replace(model, rules=self._tables.filled_in(model.rules), other_starts=others)

    @cached_property
    def _tables(self) -> RuleTables:
        moves, digest = self._chain.moves, hashlib.sha256()
        for part in (moves.indptr, moves.indices, moves.data, self._chain.staying, self._states.codes):
            digest.update(part.data)
        return RuleTables(self._chain, self._states.codes, digest.hexdigest()[:16])

    def _out_of_reach(self, start: int) -> tuple[ir.State, ...]:
        """The states that cannot be reached from the start. `from` may begin in them all the same."""
        from scipy.sparse.csgraph import breadth_first_order

        reached = breadth_first_order(self._chain.moves, start, return_predecessors=False)
        return tuple((code,) for code in np.delete(self._states.codes, reached).tolist())

    def _start(self, params: Mapping[str, object]) -> int:
        for name in params.keys() - {_START}:
            raise UsageError(
                f"a matrix has no parameter `{name}`", hint=f"only `{_START}`, its first state, can be set"
            )
        return self._states.row_of(params[_START]) if params else self._matrix.start

    def _program(self, rules: str, params: Mapping[str, object], queries: Sequence[str]) -> syntax.ParsedProgram:
        """The model with these rules. The file's names are never parsed: they are put into the syntax tree."""
        states, start = self._states, self._start(params)
        lines = [
            "ctmc matrix" if self._chain.continuous else "dtmc matrix",
            f"state s in {states.codes.min()}..{states.codes.max()} init {states.codes[start]}",
            rules,
            "query law = distribution(s)",
        ]
        document = ChainDocument.parse(Source(self._matrix.file, "\n".join(lines)), None)
        program = document.program({}, queries)
        header = replace(
            program.header, name=replace(program.header.name, text=Path(self._matrix.file).stem or "matrix")
        )
        statements = tuple(self._with_names(each, start) for each in program.statements)
        warnings = (*self._chain.warnings, *self._stuck(start, program))
        return replace(program, header=header, statements=statements, warnings=warnings)

    def _with_names(self, statement: syntax.Node, start: int) -> syntax.Node:
        """Give the variable its named values, and replace the spelling of each name by the name itself."""
        if not self._states.names:
            return statement
        if isinstance(statement, syntax.State):
            names = tuple(syntax.Name(statement.span, name) for name in self._states.names)
            return replace(statement, domain=syntax.Choices(statement.span, names), initial=names[start])
        originals = {spelled: name for name, spelled in self._states.spelled.items()}

        def restored(node: syntax.Node) -> syntax.Node:
            if isinstance(node, syntax.Name):
                return replace(node, text=originals.get(node.text, node.text))
            return syntax.rewritten(node, restored)

        changed = restored(statement)
        return replace(changed, name=statement.name) if isinstance(statement, syntax.Query) else changed  # type: ignore[call-arg]

    def _stuck(self, start: int, program: syntax.ParsedProgram) -> list[str]:
        """Warn of a start that is never left, unless a query has starts of its own."""
        moves = self._chain.moves
        nodes = syntax.walk(*program.all(syntax.Query))
        has_starts = any(getattr(node, "starts", None) or getattr(node, "word", None) == "from" for node in nodes)
        if has_starts or not moves.nnz or moves.indptr[start] < moves.indptr[start + 1]:
            return []
        return [
            f"the chain starts in {self._matrix.label('row', start)}, which it never leaves: "
            f"choose another start with `--set {_START}=STATE`, or with `from` in a query"
        ]
