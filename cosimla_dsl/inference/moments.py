"""Means and variances of many numbers at once, with their intervals, from the power sums of independent paths.

An interval is a score interval, like Wilson's for a proportion. A mean that lay d above the sample's would need paths
that lie up to some reach R above it, and those would add about d R to the variance s². So the upper end solves

    d² = z² (s² + d R) / n,

and the lower end likewise. R is the furthest that a path has been seen on that side, and at least one jump of the
variable. With many paths that is the usual z s / √n. For a count that has always been 0, it is z² R / n.
"""

from __future__ import annotations

from math import comb
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.inference.interval import student

_POWERS = 4  # the error of a variance needs the fourth moment
_FEW_SEEN = 20  # paths that differ from the median. With so many, the largest is about as far out as matters
_WELL_SEEN = 100  # paths that differ from the median. Among so many, one that outweighs all others shows a heavy tail
_FEW_JUMPS = 4  # a rare count that is at most this far out gets an interval that is wide enough


class PowerSums(NamedTuple):
    """Sums over some paths. Each array is by time and variable."""

    paths: int
    centre: Floats  # a median, which is a value that paths take, so that nothing cancels
    sums: Floats  # first by k − 1: Σ (x − centre)^k
    least: Floats
    most: Floats
    differing: Floats  # about how many paths are not at the centre

    @classmethod
    def empty(cls, paths: int, times: int, variables: int) -> PowerSums:
        centre, least, most, differing = np.zeros((4, times, variables))
        return cls(paths, centre, np.zeros((_POWERS, times, variables)), least, most, differing)

    def fill(self, row: int, values: Floats) -> None:
        """Enter the values at one time, which are by path and variable."""
        middle = min(len(values), _WELL_SEEN) // 2
        self.centre[row] = np.partition(values[:_WELL_SEEN], middle, axis=0)[middle]
        self.least[row], self.most[row] = values.min(axis=0), values.max(axis=0)
        power = excess = values - self.centre[row]
        self.differing[row] = np.count_nonzero(excess, axis=0)
        for sums in self.sums:
            sums[row], power = power.sum(axis=0), power * excess

    def around(self, centre: Floats) -> Floats:
        """The sums about another centre, by the binomial theorem."""
        shift, sums = self.centre - centre, [self.paths, *self.sums]
        shifts = np.cumprod([np.ones_like(shift), *[shift] * _POWERS], axis=0)
        powers = range(1, _POWERS + 1)
        return np.array([sum(comb(k, j) * sums[j] * shifts[k - j] for j in range(k + 1)) for k in powers])

    def merged(self, other: PowerSums) -> PowerSums:
        least, most = np.minimum(self.least, other.least), np.maximum(self.most, other.most)
        sums, differing = self.sums + other.around(self.centre), self.differing + other.differing
        return PowerSums(self.paths + other.paths, self.centre, sums, least, most, differing)

    @property
    def mean(self) -> Floats:
        return np.asarray(self.centre + self.sums[0] / self.paths)

    @property
    def has_heavy_tail(self) -> Flags:
        """Whether a single path makes up most of the variance, although many paths vary."""
        furthest = np.maximum(self.most - self.mean, self.mean - self.least)
        return np.asarray((self.differing >= _WELL_SEEN) & (2 * furthest**2 > self.around(self.mean)[1]))

    def rests_on_few_paths(self, jumps: Floats) -> Flags:
        """Whether a few paths lie many jumps from all others, and no other time has shown how far paths can lie."""
        spread = self.most - self.least
        is_far = (spread > _FEW_JUMPS * jumps) & (2 * spread > spread.max(axis=0))
        return np.asarray((self.differing < _FEW_SEEN) & (2 * self.differing < self.paths) & is_far)

    def estimates(self, jumps: Floats, confidence: float) -> Floats:
        """Return the mean and then the variance; of each its value, its interval's ends and its standard error.

        `jumps` is how far one firing can move each variable.
        """
        paths, mean = self.paths, self.mean
        _, second, _, fourth = np.maximum(self.around(mean) / paths, 0.0)
        variance, quantile = second * paths / (paths - 1), student(confidence, paths - 1)
        # Few paths that differ say little of how far the next may lie. It may be as far as paths are apart at any
        # time, and for a variable that has gone beyond one jump, twice that.
        doubt, widest = _FEW_SEEN / (_FEW_SEEN + self.differing), (self.most - self.least).max(axis=0)
        least_reach = np.maximum(jumps, doubt * np.where(widest > jumps, 2 * widest, 0.0))
        below, above = np.maximum(mean - self.least, least_reach), np.maximum(self.most - mean, least_reach)

        def with_interval(value: Floats, scatter: Floats, down: Floats, up: Floats) -> list[Floats]:
            stderr = np.sqrt(scatter / paths)
            pulls = (quantile**2 * reach / (2 * paths) for reach in (down, up))
            fall, rise = (pull + np.hypot(pull, quantile * stderr) for pull in pulls)
            return [value, value - fall, value + rise, stderr]

        scatter_of_squares = np.maximum(fourth - variance**2 * (paths - 3) / (paths - 1), 0.0)
        of_mean = with_interval(mean, variance, below, above)
        return np.array([of_mean, with_interval(variance, scatter_of_squares, variance, np.maximum(below, above) ** 2)])


def as_deviation(variance: Floats) -> Floats:
    """From a variance's value, interval and standard error, to those of its square root."""
    value, low, high = np.sqrt(np.maximum(variance[:3], 0.0))
    return np.array([value, low, high, np.divide(variance[3], 2 * value, out=np.zeros_like(value), where=value > 0)])
