"""The answer to a query over several starts: its arithmetic and its summaries, on the intervals of its measures."""

import math
from collections.abc import Callable

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.control.answers import verdict
from cosimla_dsl.control.starts import bands
from cosimla_dsl.control.starts.bands import Band
from cosimla_dsl.control.starts.columns import Columns
from cosimla_dsl.control.starts.questions import Questions
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.interval import student
from cosimla_dsl.result import ByStart, Estimate, Kind
from cosimla_dsl.runtime.hash_table import HashTable


class Tabulator:
    """Computes the answer to one query from the answers to its measures.

    Each node of the query gets a `Band`, with an entry for each start of the `Over` around it, or one for them all.
    """

    def __init__(self, questions: Questions, columns: Columns, query: ir.Query, kind: Kind, confidence: float) -> None:
        self._questions, self._columns, self._query = questions, columns, query
        self._kind, self._confidence = kind, confidence
        self._known: dict[tuple[ir.Over | None, ir.Expr], Band] = {}
        self._stderrs: dict[int, Floats] = {}  # the standard errors of the bands that are measures, by `id(band)`

    def answer(self) -> Estimate | ByStart:
        """A table if the query asks for one, and else a single estimate."""
        root, model = self._query.value, self._questions.model
        if not (isinstance(root, ir.Over) and root.is_table):
            band = self._band(root, None)
            value, low, high, stderr = (None if part is None else float(part[0]) for part in self._shown(band))
            assert value is not None
            ends = (value, value) if low is None or high is None or band.is_sharp[0] else (low, high)
            return Estimate(self._kind, value, low, high, stderr, *verdict(self._query, *ends))
        states, band = self._questions.starts[root], self._by_start(root)
        if root.summary == "range":
            states, extremes = states[[band.value.argmin(), band.value.argmax()]], [np.min, np.max]
            band = Band.of(np.hstack([self._extreme(band, pick)[:3] for pick in extremes]))
        shown = [place for place, variable in enumerate(model.variables) if not variable.is_internal]
        names = tuple(model.variables[place].name for place in shown)
        starts = states if root.summary == "every" else _spelled(model, states)
        return ByStart(self._kind, names, starts[:, shown], *self._shown(band))

    def _shown(self, band: Band) -> tuple[Floats, Floats | None, Floats | None, Floats | None]:
        """The values, lower ends, upper ends and standard errors to report. Adding 0.0 turns −0.0 into 0.0."""
        if np.isnan(band.value).any():
            message = f"the query {self._query.name} has no value from some start: it divides by 0, or the like"
            raise CosimlaError(message, self._query.span)
        if self._kind == "approximation":
            return band.value + 0.0, None, None, None
        widths = np.where((band.low < band.high) & (self._kind != "exact"), band.high - band.low, 0.0)
        stderr = self._stderrs.get(id(band), widths / (2 * student(self._confidence, math.inf)))
        return band.value + 0.0, band.low + 0.0, band.high + 0.0, stderr

    def _by_start(self, over: ir.Over) -> Band:
        """The band of a summary's body, with an entry for each of its starts."""
        band, count = self._band(over.body, over), len(self._questions.starts[over])
        if len(band.value) == count:
            return band
        return Band.of((np.broadcast_to(part, count) for part in band[:3]), band.rounding_only)

    def _band(self, node: ir.Expr, over: ir.Over | None) -> Band:
        if (over, node) not in self._known:
            self._known[over, node] = self._evaluated(node, over)
        return self._known[over, node]

    def _evaluated(self, node: ir.Expr, over: ir.Over | None) -> Band:
        if (over, node) in self._questions.sentinels:
            band, self._stderrs[id(band)] = self._columns.of(self._questions.sentinels[over, node])
            return band
        if isinstance(node, ir.Over):
            return self._summary(node)
        if not any(isinstance(part, ir.Measure | ir.Over) for part in ir.walk(node)):
            return self._plain(node, over)
        if isinstance(node, ir.Require):
            holds, band = self._band(node.condition, over).value != 0, self._band(node.value, over)
            return band._replace(value=np.where(holds, band.value, np.nan))
        if not (isinstance(node, ir.Call) and node.op in bands.OPS):
            raise CosimlaError("this cannot be done with a measure from several starts", node.span or self._query.span)
        return bands.apply(node.op, [self._band(arg, over) for arg in node.args])

    def _plain(self, node: ir.Expr, over: ir.Over | None) -> Band:
        """The band of an expression with no measure in it. Starts that agree in what it reads share one evaluation."""
        model, read = self._questions.model, sorted({part.index for part in ir.walk(node) if isinstance(part, ir.Var)})
        states = self._questions.starts[over] if over and read else np.array([model.initial], np.int64)
        groups = HashTable(len(read) or 1).add(np.ascontiguousarray(states[:, read or [0]]))
        _, firsts, places = np.unique(groups, return_index=True, return_inverse=True)
        # Where it has no value, it may lie on a branch that is not taken.
        return Band.at(self._questions.finder.values(node, states[firsts])[places])

    def _summary(self, over: ir.Over) -> Band:
        """Reduce the starts to one entry. With no start, `min` is 1 (true for all) and any other summary is 0."""
        band = self._by_start(over)
        if not len(band.value):
            return Band.at(over.summary == "min")
        if over.summary == "sum":
            return Band.of(np.sum(band[:3], axis=1, keepdims=True), band.rounding_only)
        if over.summary in ("min", "max"):
            return self._extreme(band, np.min if over.summary == "min" else np.max)
        return band

    def _extreme(self, band: Band, pick: Callable[..., Floats]) -> Band:
        """The least or the largest entry, as `pick` chooses.

        The largest of many estimates is likely to be too large, so the intervals are first widened until they all hold
        at once (Bonferroni).
        """
        jointly = 1 - (1 - self._confidence) / len(band.value)
        more = (student(jointly, math.inf) - student(self._confidence, math.inf)) * self._stderrs.get(id(band), 0.0)
        parts = band.value, band.low - more, band.high + more
        return Band.of((pick(part, keepdims=True) for part in parts), band.rounding_only)


def _spelled(model: ir.Model, states: Ints) -> np.ndarray:
    """The states with names in place of the codes of named values, and truth values in place of those of a bool."""
    if not any(variable.labels for variable in model.variables):
        return states
    spelled = states.astype(object)
    for column, variable in zip(spelled.T, model.variables, strict=True):
        is_bool = dict(variable.labels) == {0: "false", 1: "true"}
        if variable.labels:
            column[:] = [bool(code) if is_bool else variable.labels[code] for code in column]
    return spelled
