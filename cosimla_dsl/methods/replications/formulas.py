"""Each measure in terms of means over independent paths."""

import math
from collections.abc import Callable
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.bias import Bias
from cosimla_dsl.measures.derivative import Derivative
from cosimla_dsl.measures.discounted import Discounted
from cosimla_dsl.measures.reach import Reach
from cosimla_dsl.measures.slopes import DiscountedSlope, SlopeMeasure
from cosimla_dsl.measures.total import Total
from cosimla_dsl.methods.replications.solution import PathMeans


def _time_average(measure: Measure, paths: PathMeans) -> Value:
    return measure.solve(paths)


def _bias(measure: Bias, paths: PathMeans) -> Value:
    mean = paths.tail(measure.reward) / paths.tail(TIME)
    return paths.head(measure.reward) - mean * paths.head(TIME)


def _derivative(measure: Derivative, paths: PathMeans) -> Value:
    """The slope of the time has the mean 0. Taking it off centres the reward, which removes most of the noise."""
    time = paths.tail(TIME)
    mean = paths.tail(measure.reward) / time
    return (paths.tail(measure.reward_slope) - mean * paths.tail(measure.time_slope)) / time


def _discounted(measure: Discounted, paths: PathMeans) -> Value:
    time, so_far = paths.tail(TIME), sum(map(paths.whole, measure.sums), Value(0.0))
    if not time.data:  # the discount has left nothing of the tail
        return so_far
    mean = sum(map(paths.tail, measure.sums), Value(0.0)) / time
    return so_far + mean * (-paths.whole(TIME) + measure.all_time)


def _reach(measure: Reach, paths: PathMeans) -> Value:
    return paths.whole(measure.sums[0])


def _total(measure: Total, paths: PathMeans) -> Value:
    return Value(math.inf) if paths.may_never_end else paths.whole(measure.sums[0])


def _slope_until(measure: SlopeMeasure, paths: PathMeans) -> Value:
    """A path's score has the mean 0. Taking it off centres the sum, which removes much of the noise."""
    what = measure.plain.sums[0]
    if paths.may_never_end and isinstance(measure.plain, Total):
        return Value(math.inf)
    return paths.whole(measure.paths.totals[what]) - paths.whole(what) * paths.whole(measure.paths.score)


def _discounted_slope(measure: DiscountedSlope, paths: PathMeans) -> Value:
    """The slope of the discounted time is known. Taking off its error centres the reward."""
    reward, slopes = measure.plain.reward, measure.paths.totals
    mean = paths.whole(reward) / paths.whole(TIME)
    return paths.whole(slopes[reward]) - mean * (paths.whole(slopes[TIME]) - measure.all_time_slope)


FORMULAS: dict[str, Callable[[Any, PathMeans], Value]] = {
    "mean": _time_average,
    "variance": _time_average,
    "bias": _bias,
    "derivative": _derivative,
    "discounted": _discounted,
    "reach": _reach,
    "total": _total,
    "derivative of discounted": _discounted_slope,
    "derivative of reach": _slope_until,
    "derivative of total": _slope_until,
}


class OverPaths(Measure):
    """Stands in for a measure, and computes it by its formula here."""

    def __init__(self, measure: Measure) -> None:
        self.original, self.node, self.leaf = measure, measure.node, measure.leaf
        self.sums, self.horizon = measure.sums, measure.horizon
        if isinstance(measure, DiscountedSlope):  # only these are discounted sums, of which a remainder is left
            self.sums = (measure.paths.totals[measure.plain.reward],)
        vars(self).update(kind=measure.kind, needs=measure.needs, reward_power=measure.reward_power)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return self.original.bounds(model, box)

    def solve(self, solution: PathMeans) -> Value:
        value = FORMULAS[self.kind](self.original, solution)
        is_flat = isinstance(self.original, Derivative | SlopeMeasure) and self.original.is_flat
        return Value(0.0) if is_flat and math.isfinite(value.data) else value
