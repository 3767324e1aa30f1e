"""Replaces each nested condition of a model's queries by the set of states in which it holds."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.cautions import Doubt
from cosimla_dsl.control.nested.membership import membership
from cosimla_dsl.control.nested.qualitative import ChainGraph, qualitative_comparisons
from cosimla_dsl.control.starts.questions import is_over_starts
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.graph import TRUE, substituted
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.ir.time_use import varies
from cosimla_dsl.methods.context import Context
from cosimla_dsl.options import Options
from cosimla_dsl.result import ByStart, Result
from cosimla_dsl.result.table import counted


def needs_sets(model: ir.Model, options: Options) -> bool:
    """Whether a query has a nested condition; or a filter that the graph can decide, on a chain that surely fits."""
    if ir.nested_in(*(query.value for query in model.queries)):
        return True
    filters = [query.value for query in model.queries if is_over_starts(query)]
    if options.estimator not in ("auto", "exact") or options.seconds:
        return False
    is_qualitative = any(qualitative_comparisons(model, each) for each in filters)
    return is_qualitative and volume(reachable_box(model)) <= options.max_states


class NestedSets:
    """The nested conditions on one chain, each solved once.

    `bare` compiles the chain with no measure, and `solve` answers a model by solving its whole chain.
    """

    def __init__(
        self, model: ir.Model, bare: Callable[[ir.Model], Context], solve: Callable[[ir.Model], Result]
    ) -> None:
        self._model = replace(model, queries=(), warnings=(), truncation=None, regeneration=None)
        self._bare, self._solve = bare, solve
        self._number = Numbering().of
        self._sets: dict[int, tuple[Expr, list[str]]] = {}  # by a condition's number: its set, and the doubts about it
        self._replaced: dict[Expr, Expr] = {}

    def resolved(self, model: ir.Model) -> ir.Model:
        """The model with no nested condition left. A query that may be skipped is, if one of its own has no answer."""
        queries, warnings, refusals = [], list(model.warnings), []
        for query in model.queries:
            doubts: list[str] = []
            try:
                value = self._with_sets(query.value, doubts)
                queries.append(replace(query, value=self._filter_with_graph(value) if is_over_starts(query) else value))
            except CosimlaError as error:
                if not query.may_be_skipped:
                    raise
                refusals.append(error)
                warnings.append(f"{query.span.place}: skipped the property `{query.name}`: {error.message}")
            else:
                warnings += (_passed_on(doubt, query.name) for doubt in dict.fromkeys(doubts))
        if not queries:
            raise refusals[0]
        return replace(model, queries=tuple(queries), warnings=tuple(warnings))

    def _with_sets(self, root: Expr, doubts: list[str]) -> Expr:
        """The expression with a set in place of each nested condition. Warnings about those are added to `doubts`."""
        for node in ir.nested_in(root):
            if (number := self._number(node)) not in self._sets:
                own: list[str] = []
                self._sets[number] = self._set_of(node, own), own
            self._replaced[node], own = self._sets[number]
            doubts += own
        return substituted(root, self._replaced)

    def _set_of(self, node: ir.Nested, doubts: list[str]) -> Expr:
        assert node.span
        if self._model.has_clocks or varies(self._model, node.condition):
            raise CosimlaError("a nested property must depend on the state alone, not on clocks or `time`", node.span)
        if isinstance(graph := self._graph, CosimlaError):
            raise CosimlaError(graph.message, graph.span or node.span, graph.hint)
        condition = self._with_graph(self._with_sets(node.condition, doubts))
        if not any(isinstance(each, ir.Measure | ir.Over) for each in ir.walk(condition)):
            return condition
        text = f"`{' '.join(node.span.text.split())}`"
        result = self._solved(text, node, condition)
        table = result.results[text]
        assert isinstance(table, ByStart)
        doubts += result.warnings
        if len(undecided := np.flatnonzero(table.low != table.high)):
            doubts.append(
                f"{text} is too close to call in {counted(len(undecided), 'state')}, such as "
                f"{self._model.describe(table.starts[undecided[0]])}, where it was taken to be "
                f"{'true' if table.value[undecided[0]] else 'false'}; the interval does not cover the other reading, "
                "so move the bound a little each way to see whether that matters"
            )
        return membership(self._model, table.starts, table.value != 0)

    def _filter_with_graph(self, root: Expr) -> Expr:
        """Let the graph decide what it can of a filter. If that fails, the run tries with only the states it needs."""
        try:
            return self._with_graph(root)
        except CosimlaError:
            return root

    def _with_graph(self, root: Expr) -> Expr:
        """The expression with a set in place of each comparison that the graph decides, if there is a graph."""
        comparisons = qualitative_comparisons(self._model, root)
        if not comparisons or isinstance(graph := self._graph, CosimlaError):
            return root
        sets = {each.node: membership(self._model, graph.states, graph.decided(each)) for each in comparisons}
        return substituted(root, sets | {measure: measure for measure in ir.measures_in(root)})

    def _solved(self, text: str, node: ir.Nested, condition: Expr) -> Result:
        """The result of asking for the condition from every state, under the name `text`."""
        assert node.span
        query = ir.Query(text, ir.Over(ir.Type.BOOL, "every", condition, TRUE, span=node.span), node.span)
        try:
            return self._solve(replace(self._model, queries=(query,)))
        except CosimlaError as error:
            hint = None if "--estimator" in (error.hint or "") else error.hint  # the user has no choice of that
            message = f"the nested property {text} cannot be solved: {error.message}"
            raise CosimlaError(message, error.span or node.span, hint) from None

    @cached_property
    def _graph(self) -> ChainGraph | CosimlaError:
        """The whole chain; or why it cannot be had, so that it is looked for only once."""
        try:
            return ChainGraph.of(self._bare(self._model))
        except CosimlaError as error:
            return error


def _passed_on(warning: str, name: str) -> Doubt:
    """The warning of an inner run, as a doubt about the query that rests on it."""
    return (warning if isinstance(warning, Doubt) else Doubt(warning)).about([name], f"{name}: {warning}")
