"""Says how often to split the excursions that come nearer to a rare event.

An excursion has no stationary law from which thresholds could be placed beforehand. So they are placed as it goes:
threshold k is the highest value that a level has so far had, at any one time, with a weight of 2^-k. The thresholds
only rise, so the number of paths is bounded, and falls once the excursions have passed their peak.
"""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints


class Frontier:
    """The thresholds of some levels. Weights are shares of all that was forced, and levels are by path and level."""

    def __init__(self, depths: Ints) -> None:
        """Each level has thresholds down to the weight 2^-depth."""
        self._thresholds = [np.full(depth, -np.inf) for depth in depths]

    def advance(self, levels: Floats, weights: Floats) -> None:
        """Raise the thresholds to where these paths are."""
        for thresholds, values in zip(self._thresholds, levels.T, strict=True):
            order = np.argsort(-values, kind="stable")
            tails = np.cumsum(weights[order])
            first = np.searchsorted(tails, 0.5 ** np.arange(1, len(thresholds) + 1))
            np.maximum(thresholds, np.append(values[order], -np.inf)[first], out=thresholds)

    def passed(self, levels: Floats) -> Ints:
        """Return for each path the most thresholds that it is above, on any level."""
        passed = np.zeros(len(levels), np.int64)
        for thresholds, values in zip(self._thresholds, levels.T, strict=True):
            passed = np.maximum(passed, np.searchsorted(thresholds, values))
        return passed
