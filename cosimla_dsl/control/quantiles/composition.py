"""Arithmetic on quantiles and other measures. They come from different runs, so it is done on their intervals."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control.starts import bands
from cosimla_dsl.control.starts.bands import Band
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.interval import student
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.quantiles import quantiles_in
from cosimla_dsl.result import Estimate, Kind, Result
from cosimla_dsl.result.answers import ErrorPart

_KINDS: tuple[Kind, ...] = "exact", "estimate", "approximation"  # from the surest on
_BASES = "proved", "statistical", "heuristic"


class Part(NamedTuple):
    """A number in a query, with its interval and the results that it rests on."""

    value: float
    low: float
    high: float
    grounds: Sequence[Result]

    @classmethod
    def of(cls, result: Result) -> Part:
        (answer,) = result.results.values()
        assert isinstance(answer, Estimate)
        low, high = (answer.value if end is None else end for end in (answer.low, answer.high))
        return cls(answer.value, low, high, [result])


def parts_of(node: ir.Expr) -> list[ir.Expr]:
    """The largest parts of a query that hold a measure but no quantile."""
    if not quantiles_in(node):
        return [node] if ir.measures_in(node) else []
    return [] if isinstance(node, ir.Measure) else [part for each in node.operands for part in parts_of(each)]


def composed(model: ir.Model, query: ir.Query, known: Mapping[ir.Expr, Part], confidence: float) -> Estimate:
    """The answer to a query, given its quantiles and its other parts."""
    value, low, high = (float(each[0]) + 0.0 for each in _band(model, query.value, known)[:3])
    if math.isnan(value):
        raise CosimlaError(f"the query {query.name} has no value: it divides by 0, or the like", query.span)
    parts = [*quantiles_in(query.value), *parts_of(query.value)]
    answers = [answer for part in parts for result in known[part].grounds for answer in result.results.values()]
    kind = max((answer.kind for answer in answers), key=_KINDS.index)
    if kind == "approximation":
        return Estimate(kind, value, None, None, None)
    reach = max(value - low, high - value) if low < high else 0.0
    stderr = 0.0 if kind == "exact" or low == high else (high - low) / (2 * student(confidence, math.inf))
    bases = [answer.errors[0].basis for answer in answers if answer.errors]
    basis = max(bases, key=_BASES.index, default="proved" if kind == "exact" else "heuristic")
    return Estimate(kind, value, low, high, stderr, errors=(ErrorPart("quantile", reach, basis),) if reach else ())


def _band(model: ir.Model, node: ir.Expr, known: Mapping[ir.Expr, Part]) -> Band:
    if node in known:
        return Band.of(np.array(known[node][:3])[:, None], rounding_only=False)
    if not ir.measures_in(node):
        try:
            return Band.at(evaluate(model, node))
        except Fault:  # it may lie on a branch that is not taken
            return Band.at(math.nan)
    if not (isinstance(node, ir.Call) and node.op in bands.OPS):
        raise CosimlaError("this cannot be done with a quantile", node.span)
    return bands.apply(node.op, [_band(model, arg, known) for arg in node.args])
