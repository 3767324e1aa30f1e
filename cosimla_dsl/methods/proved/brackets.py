"""From the bounds on sums along paths to an interval for each measure."""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.proved.sums import PathSum, PathSums

_OUTWARD = 2.0**-48  # of the largest term: more than the few operations from the solutions to an end can lose


class Bracket(NamedTuple):
    """A measure lies within `rounding + left_out` of `value`."""

    value: float
    rounding: float
    left_out: float  # what a larger A would remove
    size: float  # the measure of |f| within A, which cannot cancel

    @property
    def error(self) -> float:
        return self.rounding + self.left_out


def bracket(measure: Measure, sums: PathSums, reward: Floats, span: Interval) -> Bracket:
    """Bound a measure whose reward has these values in A, and stays within `span` everywhere."""
    found = _bracket(measure, sums, reward, span)
    is_sharp = found.left_out <= found.rounding  # a larger A would at most halve the error
    return found._replace(rounding=found.error, left_out=0.0) if is_sharp else found


def _bracket(measure: Measure, sums: PathSums, reward: Floats, span: Interval) -> Bracket:
    time = sums.time if measure.horizon.is_endless else None
    gains = sums.of(np.maximum(reward, 0.0), float(span[1] > 0))
    losses = sums.of(np.maximum(-reward, 0.0), float(span[0] < 0))
    first = _difference(gains, losses, time)
    if measure.kind != "variance":
        return first
    # The variance is E(f − m)² − (Ef − m)² for any m, and (f − m)² ≤ (1 + m²)(1 + f²).
    centre = float(reward[0]) if span[0] == span[1] else first.value
    squares = sums.of((reward - centre) ** 2, (1 + centre**2) * (span[0] < span[1]))
    second = _difference(squares, PathSum(0.0, 0.0, 0.0), time)
    if span[0] == span[1]:
        return second
    from_rounding, in_all = first.rounding * first.rounding, first.error * first.error
    return second._replace(rounding=second.rounding + from_rounding, left_out=second.left_out + in_all - from_rounding)


def _difference(gains: PathSum, losses: PathSum, time: PathSum | None) -> Bracket:
    """The difference of two sums; for each unit of `time`, if that is given."""
    time = time or PathSum(1.0, 1.0, 0.0)
    low, high = _ends(gains, losses, time)
    near_low, near_high = _ends(gains.within_set(), losses.within_set(), time.within_set())
    value, size = (near_low + near_high) / 2, (gains.low + losses.low) / time.high
    rounding = (near_high - near_low) / 2 + _OUTWARD * size
    left_out = max(high - near_high, near_low - low) * (1 + _OUTWARD)
    return Bracket(value, rounding, left_out if math.isfinite(high - low) else math.inf, size)


def _ends(gains: PathSum, losses: PathSum, time: PathSum) -> Interval:
    if not time.low:
        return -math.inf, math.inf
    longest = time.high + time.beyond
    low = gains.low / longest - (losses.high + losses.beyond) / time.low
    return low, (gains.high + gains.beyond) / time.low - losses.low / longest
