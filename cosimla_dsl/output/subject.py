"""What a report knows about the model, beyond the numbers of its results."""

import math
from collections.abc import Mapping
from dataclasses import field, replace
from functools import cached_property
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.languages import Document, syntax
from cosimla_dsl.options import Job
from cosimla_dsl.output.comments import Description, from_comments
from cosimla_dsl.output.sbml_names import from_sbml

_TIMED = ("mean at", "variance at", "distribution at", "quantile at", "total within", "reach within")


@immutable
class Subject:
    """The model that a report is about. The job of a sweep has the parameters of one point that did not fail."""

    job: Job
    document: Document
    _times: dict[str, dict[str, float]] = field(default_factory=dict)  # by the point of a sweep

    @cached_property
    def _program(self) -> syntax.ParsedProgram:
        return self.document.program(self.job.params, self.job.queries)

    @cached_property
    def _queries(self) -> dict[str, syntax.Query]:
        return {query.name.text: query for query in self._program.all(syntax.Query)}

    @cached_property
    def description(self) -> Description:
        if self.job.format != "sbml":
            return from_comments(self._program, self.document.comment)
        named = from_sbml(self.job.source.text)
        own = {name for name, query in self._queries.items() if query.span.source.name == self.job.source.name}
        return replace(named, queries={name: caption for name, caption in named.queries.items() if name in own})

    def index_meaning(self, family: str, index: str) -> str:
        """Return the name that a family's index stands for: `hour` in `given hour == k`, or else the index itself."""
        names = set()
        for call in syntax.only(syntax.Apply, syntax.walk(self._queries[family].value)):
            match call.phrases.get("given"):
                case syntax.Infix(operands=(syntax.Name(text=left), syntax.Name(text=right)), ops=("==",)):
                    names |= {left, right} - {index} if index in (left, right) else set()
        return names.pop() if len(names) == 1 else index

    def times(self, point: Mapping[str, Any]) -> dict[str, float]:
        """Return the time of each query that is about just one, such as 15 for `mean(x at 15)`, at a sweep's point."""
        if repr(point) not in self._times:
            model = self.document.check({**self.job.params, **point}, self.job.queries)
            found = {query.name: _time_of(model, query) for query in model.queries}
            self._times[repr(point)] = {name: time for name, time in found.items() if math.isfinite(time)}
        return self._times[repr(point)]


def _time_of(model: ir.Model, query: ir.Query) -> float:
    """Return the deadline that all of a query's measures with a deadline share, or NaN."""
    times = {evaluate(model, each.args[-1]) for each in ir.measures_in(query.value) if each.kind in _TIMED}
    return float(times.pop()) if len(times) == 1 else math.nan
