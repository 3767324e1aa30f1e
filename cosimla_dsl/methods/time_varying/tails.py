"""Foresees what the rewards have still to earn, from how their earnings fall as time doubles."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats


class Tails:
    """Watches some sums grow. Their gains are taken to go on falling like a power of time, which is a slow way."""

    def __init__(self, count: int) -> None:
        self.sizes = np.zeros(count)  # the sums so far, with each gain counted as positive
        self._totals, self._since, self._gains = np.zeros(count), 0.0, np.zeros(count)
        # For the last two epochs, in each of which time doubled: its length in log time, and the gains for each unit.
        self._epochs = [(1.0, np.zeros(count)), (1.0, np.full(count, np.inf))]

    def add(self, time: float, totals: Floats) -> None:
        """The sums have these values at this time."""
        gains, self._totals = np.abs(totals - self._totals), totals.copy()
        self.sizes, self._gains = self.sizes + gains, self._gains + gains
        if time > 2 * self._since:
            if self._since:
                length = math.log(time / self._since)
                self._epochs = [self._epochs[-1], (length, self._gains / length)]
            self._since, self._gains = time, 0 * gains

    @property
    @np.errstate(all="ignore")
    def ahead(self) -> Floats:
        """What each sum will gain after the last whole epoch. It is infinite for one whose gains do not fall."""
        (first_length, first), (length, last) = self._epochs
        decay = np.log(first / last) / ((first_length + length) / 2)
        tails = np.where((decay > 0) & (first < np.inf), last * length / np.expm1(decay * length), np.inf)
        return np.where(last == 0, 0.0, tails)
