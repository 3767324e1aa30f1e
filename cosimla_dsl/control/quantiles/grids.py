"""The thresholds at which a round of the search for a quantile asks for chances."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats

EVEN_POINTS = 48  # so many that the gaps between them add little to a simulated interval
_MARGIN = 0.25  # of a bracket's width is added on each side, since an end from a sample may be wrong
_CLOSER = 4.0 ** -np.arange(3, 16)  # the distances from the estimate that are tried as well, as shares of that width
_MOST_VALUES = 16  # of those that a law has listed; each needs two chances


def across(low: float, high: float, estimate: float, finest: float) -> Floats:
    """Even steps over a bracket, and ever finer ones around the estimate, down to the distance `finest`."""
    width = high - low
    even = np.linspace(low - _MARGIN * width, high + _MARGIN * width, EVEN_POINTS + 1)
    near = width * _CLOSER[width * _CLOSER >= finest / 4]
    return np.concatenate([even, estimate - near, estimate + near])


def outward(start: float, first_step: float, doublings: int) -> Floats:
    """Thresholds whose distances from the start double. The step may be negative."""
    return np.asarray(start + first_step * 2.0 ** np.arange(doublings + 1))


def at_values(values: Floats) -> Floats:
    """Some of these values, each with the number just below it. The two chances show what the value itself holds."""
    chosen = values[np.unique(np.linspace(0, len(values) - 1, _MOST_VALUES).round().astype(int))]
    return np.concatenate([chosen, np.nextafter(chosen, -math.inf)])
