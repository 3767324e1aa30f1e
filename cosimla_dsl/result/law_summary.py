"""The mean, the standard deviation and the quantiles of a distribution of one numeric expression.

All are those of the values that the distribution lists. The probability `outside` belongs to values that are not known,
so it is left out, and the rest is scaled to add up to 1. The result is NaN if no listed value has any probability.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from cosimla_dsl.result.answers import EXACT_RTOL, Distribution

if TYPE_CHECKING:
    from cosimla_dsl.arrays import Floats


def is_numeric(law: Distribution) -> bool:
    """Whether the values are single numbers, and not names, truth values or pairs."""
    return law.values.ndim == 1 and law.values.dtype.kind in "iuf"


def mean(law: Distribution) -> float:
    values, weights = _weighted(law)
    return float(weights @ values) if len(values) else math.nan


def deviation(law: Distribution) -> float:
    """The standard deviation."""
    values, weights = _weighted(law)
    centre = mean(law)
    return math.sqrt(weights @ (values - centre) ** 2) if math.isfinite(centre) else math.nan


def quantiles(law: Distribution, levels: Sequence[float]) -> list[float]:
    """For each level p in [0, 1], the least value x with P(X <= x) >= p."""
    values, weights = _weighted(law)
    if not len(values):
        return [math.nan] * len(levels)
    # A sum that rounding has left just short of a level, as 0.5 may be for a fair coin, counts as reaching it.
    places = weights.cumsum().searchsorted([level * (1 - EXACT_RTOL) for level in levels])
    return [float(values[min(place, len(values) - 1)]) for place in places]


def _weighted(law: Distribution) -> tuple[Floats, Floats]:
    """The values that have a positive probability, in rising order, and their shares of that probability."""
    possible = law.probabilities > 0
    values, masses = law.values[possible].astype(float), law.probabilities[possible]
    order = values.argsort()
    return values[order], masses[order] / masses.sum()
