"""The thresholds at which a round of the search for a quantile asks for chances."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats

_EVEN_POINTS = 32  # so many that the gaps between them add little to a simulated interval
_MARGIN = 0.25  # of a bracket's width is added on each side, since an end from a sample may be wrong
_CLOSER = 4.0 ** -np.arange(3, 16)  # the distances from the estimate that are tried as well, as shares of that width
_MOST_DIGITS, _JUST_BEFORE = 4, 1e-10  # of a round number; and a share of it that is more than a tie between two times
_MOST_VALUES = 16  # of those that a law has listed; each needs two chances


def across(low: float, high: float, estimate: float, finest: float) -> Floats:
    """Even steps over a bracket, and ever finer ones around the estimate, down to the distance `finest`."""
    width = high - low
    even = np.linspace(low - _MARGIN * width, high + _MARGIN * width, _EVEN_POINTS + 1)
    near = width * _CLOSER[width * _CLOSER >= finest / 4]
    return np.concatenate([even, estimate - near, estimate + near, [low - width, high + width]])


def gap(width: float) -> float:
    """The distance between the even steps over a bracket of this width."""
    return (1 + 2 * _MARGIN) * width / _EVEN_POINTS


def around(estimate: float) -> Floats:
    """Thresholds from a quarter of a rough estimate to four times it."""
    return estimate * np.geomspace(1 / 4, 4, _EVEN_POINTS + 1)


def at_the_roundest(low: float, high: float) -> Floats:
    """The number with the fewest digits in a bracket, and one just before it. A fixed time is likely to be there."""
    for digits in range(_MOST_DIGITS):
        if low <= (number := float(f"{(low + high) / 2:.{digits}e}")) <= high:
            return np.array([number - _JUST_BEFORE * abs(number), number])
    return np.zeros(0)


def outward(start: float, first_step: float, doublings: int) -> Floats:
    """Thresholds whose distances from the start double. The step may be negative."""
    return np.asarray(start + first_step * 2.0 ** np.arange(doublings + 1))


def at_values(values: Floats) -> Floats:
    """Some of these values, each with the number just below it. The two chances show what the value itself holds."""
    chosen = values[np.unique(np.linspace(0, len(values) - 1, _MOST_VALUES).round().astype(int))]
    return np.concatenate([chosen, np.nextafter(chosen, -math.inf)])
