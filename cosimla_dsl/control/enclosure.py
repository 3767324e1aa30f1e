"""An interval that holds a query for certain, from those of its measures. Slopes give that only if it is linear."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control.starts import bands
from cosimla_dsl.control.starts.bands import Band
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import ANY, Interval


def enclosure(model: ir.Model, query: ir.Expr, of_measure: Callable[[ir.Measure], Interval]) -> Interval:
    """Apply interval arithmetic to the query. An operation that has no rule may have any value."""

    @cache
    def band(node: ir.Expr) -> Band:
        match node:
            case ir.Measure():
                return _band(of_measure(node))
            case _ if not ir.measures_in(node):
                try:
                    return Band.at(evaluate(model, node))
                except Fault:  # in a branch that is not taken
                    return _band(ANY)
            case ir.Require():
                return band(node.value)
            case ir.Call() if node.op in bands.OPS:
                return bands.apply(node.op, [band(arg) for arg in node.args])
        return _band(ANY)

    found = band(query)
    return float(found.low[0]), float(found.high[0])


def _band(ends: Interval) -> Band:
    """The band between these ends. It is not taken to be sharp, so a comparison inside it stays undecided."""
    return Band.of(np.array([[math.nan], [ends[0]], [ends[1]]]), rounding_only=False)
