"""Maps between numbers that lie in ranges and coordinates that may take any real value."""

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.immutable import immutable


@immutable
class Scales:
    """One map for each number: the logit between two bounds, and the logarithm of the distance from one.

    A number with no bound has asinh(x / unit), which is linear up to its unit and logarithmic beyond.
    """

    low: Floats
    high: Floats
    unit: Floats

    @np.errstate(all="ignore")
    def coordinates(self, values: Floats) -> Floats:
        above, below = np.log(values - self.low), np.log(self.high - values)
        return self._by_kind(above - below, above, -below, np.arcsinh(values / self.unit))

    @np.errstate(all="ignore")
    def values(self, place: Floats) -> Floats:
        from_nearer_end = (self.high - self.low) / (1 + np.exp(np.abs(place)))
        between = np.where(place < 0, self.low + from_nearer_end, self.high - from_nearer_end)
        return self._by_kind(between, self.low + np.exp(place), self.high - np.exp(-place), self.unit * np.sinh(place))

    @np.errstate(all="ignore")
    def slopes(self, place: Floats) -> Floats:
        """The derivative of each value by its coordinate."""
        between = (self.high - self.low) / (2 + 2 * np.cosh(place))
        return self._by_kind(between, np.exp(place), np.exp(-place), self.unit * np.cosh(place))

    def _by_kind(self, between: Floats, above_low: Floats, below_high: Floats, free: Floats) -> Floats:
        has_low, has_high = np.isfinite(self.low), np.isfinite(self.high)
        return np.where(has_low, np.where(has_high, between, above_low), np.where(has_high, below_high, free))
