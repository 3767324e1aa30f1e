"""The stationary law of the cut chain, by elimination in a band, and bounds on the errors of its means.

One likely state is the *anchor*. The solution h of Poisson's equation is 0 there, and so |h| is at most the expected
sum of |f| + |α| until the anchor. The computed law p misses α by (pQ̃)·h. So every error is bounded from residuals, and
none from a theory of the solver.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dgbtrf, dgbtrs

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.levels import Unproved
from cosimla_dsl.levels.beyond import Growth
from cosimla_dsl.levels.cut import Cut
from cosimla_dsl.work import charge

_WIDEST_BAND = 64  # up to this, LAPACK eliminates column by column, and so its digits do not depend on any threads
# The most steps in which any state leads to the anchor. A slower chain may have a valley or a distant trap, of which
# the general checks have more to say.
_MOST_STEPS = 1e9
_SUM_ROUNDING = 64 * ir.ROUNDING  # of a pairwise sum of products, and of the sum that scales the law to 1
_SHRINKAGE = 1 - 2.0**-20  # from each state to the next; it outweighs a pivot's rounding, even after `_MOST_STEPS`
_ENTRY_WORK, _FLOP_WORK = 60.0, 1.0  # nanoseconds


class Enclosure(NamedTuple):
    """A number, with bounds on the two parts of its error."""

    value: float
    rounding: float
    left_out: float  # the effect of the states above the top


class Stationary:
    """The cut chain's law. `mass` and `rate` are those of `Beyond`."""

    def __init__(self, cut: Cut, mass: float, rate: Growth) -> None:
        self._cut, self._mass, self._rate = cut, mass, rate
        self._width = int(np.abs(cut.targets - cut.sources).max())
        if self._width > _WIDEST_BAND:
            raise Unproved
        charge(_ENTRY_WORK * cut.rates.size + _FLOP_WORK * cut.size * self._width**2)
        self._leaving = cut.rates.sum(axis=0)
        self._slack = (cut.rates.shape[0] + 2) * 2 * ir.ROUNDING  # of a sum over the moves from a state
        band = self._band()
        self._anchor = self._likeliest(band)
        if not self._leaving[self._anchor]:
            raise Unproved
        band[self._anchor] = 0.0
        band[self._anchor, 2 * self._width] = 1.0
        self._factors = _Factors(band)
        self._times = self._times_to_anchor()
        self.law = self._law()
        self._imbalance = self._residuals()

    def mean(self, values: Floats, growth: Growth) -> Enclosure:
        """The long-run mean of a function with these values up to the top, and this growth above."""
        sizes = np.abs(values)
        mean, mean_size = float((self.law * values).sum()), float((self.law * sizes).sum())
        most_alpha = mean_size + float(sizes.max()) * self.total.rounding
        potential = self._sums_to_anchor(sizes) + most_alpha * self._times  # at least |h|
        rounding = float((self._imbalance * potential).sum()) + _SUM_ROUNDING * mean_size
        above = growth.factor + float(sizes.max()) + 2 * self._rate.factor * float(potential.max())
        return Enclosure(mean, rounding, self._mass * above)

    @cached_property
    def total(self) -> Enclosure:
        """The law's sum of 1, with a bound on the sum of its errors: twice the largest error of any probability."""
        rounding = float((self._imbalance * self._times).sum()) + _SUM_ROUNDING
        return Enclosure(1.0, 2 * rounding, 2 * self._mass * (1 + 2 * self._rate.factor * float(self._times.max())))

    def _band(self) -> Floats:
        """The rows of −Q̃, each with its diagonal entry at twice the width. That is LAPACK's form of the transpose."""
        cut, length = self._cut, 3 * self._width + 1
        places = cut.sources * (length - 1) + cut.targets + 2 * self._width
        band = np.bincount(places.ravel(), -cut.rates.ravel(), cut.size * length).reshape(cut.size, length)
        band[:, 2 * self._width] = self._leaving
        return np.asarray(band, float)

    def _likeliest(self, band: Floats) -> int:
        """The state in which the chain spends the most time, under a very slow discount."""
        levels, discounted, start = self._cut.levels, band.copy(), np.zeros(self._cut.size)
        discounted[:, 2 * self._width] += self._leaving.max() / _MOST_STEPS
        start[levels.number_of(levels.model.initial)] = 1.0
        return int(np.argmax(_Factors(discounted).left(start)))

    def _law(self) -> Floats:
        cut, anchor = self._cut, self._anchor
        law = self._factors.left(np.bincount(cut.targets[:, anchor], cut.rates[:, anchor], cut.size).astype(float))
        law[anchor] = 1.0
        law = np.maximum(law, 0.0)
        return np.asarray(law / law.sum())

    def _residuals(self) -> Floats:
        """An upper bound on |pQ̃|, for each state."""
        cut = self._cut
        targets, moves = cut.targets.ravel(), (cut.rates * self.law).ravel()
        inflow, outflow = np.bincount(targets, moves, cut.size), self.law * self._leaving
        inflow_slack = (np.bincount(targets, minlength=cut.size) + 2) * ir.ROUNDING
        return np.asarray(np.abs(inflow - outflow) + inflow_slack * inflow + self._slack * outflow)

    def _times_to_anchor(self) -> Floats:
        """An upper bound on the mean time from each state to the anchor. It shows that there is one closed class."""
        times, shortfall = self._solved(np.ones(self._cut.size))
        if not (shortfall < 1 / 2 and times.min() >= 0 and times.max() * self._leaving.max() < _MOST_STEPS):
            raise Unproved
        return times / (1 - shortfall)

    def _sums_to_anchor(self, rewards: Floats) -> Floats:
        """An upper bound on the expected sum of the rewards from each state until the anchor."""
        sums, shortfall = self._solved(rewards)
        return np.asarray(sums + shortfall * self._times)

    def _solved(self, rewards: Floats) -> tuple[Floats, float]:
        """Solve −Q̃u = rewards, with u = 0 at the anchor. Also return the most by which any left side falls short."""
        cut, rewards = self._cut, rewards.copy()
        rewards[self._anchor] = 0.0
        sums = np.maximum(self._factors.right(rewards), 0.0)
        sums[self._anchor] = 0.0
        onward, own = (cut.rates * sums[cut.targets]).sum(axis=0), self._leaving * sums
        shortfalls = rewards + onward - own + self._slack * (rewards + onward + own)
        shortfalls[self._anchor] = 0.0
        return sums, float(shortfalls.max())


class _Factors:
    """The LU factors of a matrix M that is given as `Stationary._band` gives it.

    Small probabilities keep their digits only if no rows are exchanged, since substitution then never subtracts. But a
    diagonal entry may tie with another, and lose by rounding. So D⁻¹MD is factored, where D's diagonal slowly shrinks.
    """

    def __init__(self, band: Floats) -> None:
        size, length = band.shape
        self._width, self._scales = length // 3, _SHRINKAGE ** np.arange(size)
        scaled = band * _SHRINKAGE ** (np.arange(length) - 2 * self._width)
        self._factors, self._pivots, is_singular = dgbtrf(scaled.T, self._width, self._width, overwrite_ab=True)
        if is_singular or (self._pivots != np.arange(size)).any():
            raise Unproved

    def left(self, source: Floats) -> Floats:
        """Solve xM = source."""
        scaled, _ = dgbtrs(self._factors, self._width, self._width, source * self._scales, self._pivots)
        return np.asarray(scaled / self._scales)

    def right(self, source: Floats) -> Floats:
        """Solve Mx = source."""
        scaled, _ = dgbtrs(self._factors, self._width, self._width, source / self._scales, self._pivots, trans=1)
        return np.asarray(scaled * self._scales)
