"""A law of times as weighted points, so that any mean over it is a sum.

The points are those of Gauss–Legendre panels in z = log(p / (1 − p)), where p is the distribution function. In z, both
tails of every law are smooth, and the panels reach a probability of 1e-300.
"""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir.laws.times import TIME_LAWS, Quantile
from cosimla_dsl.order import distinct

_NODES_PER_PANEL = 12  # on panels as wide as those below, this many give every digit
# The first panels, in z.
_PANEL_EDGES = np.concatenate([np.arange(-120, -8, 4), np.arange(-8, 8, 2), np.arange(8, 696, 4)]).astype(float)
_WIDEST_RATIO = 8.0  # a panel is halved if the times at its ends differ by more than this factor
_SHORTEST_RESOLVED = 1e-15  # as a share of the median; shorter times need no panels of their own
_MOST_HALVINGS = 16
_LONGEST_TIME = 1e300  # longer times are cut off here, to stay finite


class Atoms(NamedTuple):
    """A discrete law: times in increasing order, and their probabilities."""

    times: Floats  # in order
    weights: Floats

    def beyond(self, time: float) -> float:
        """P(T > time)."""
        return float(self.weights[self.times > time].sum())

    def exceeded_with(self, chance: float) -> float:
        """The least time that is exceeded with at most this chance."""
        return float(self.times[-1 - np.searchsorted(np.cumsum(self.weights[::-1])[:-1], chance, "right")])

    def share_beyond(self, time: float, power: float) -> float:
        """The share of the moment E T^power that comes from times above `time`."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.weights) + power * np.log(np.maximum(self.times, 1 / _LONGEST_TIME))
        parts = np.exp(logs - logs.max())
        return float(parts[self.times > time].sum() / parts.sum())


@lru_cache(maxsize=64)
def atoms_of(law: str, args: Sequence[float], tick_rate: float = 0.0, most_ticks: float = 0.0) -> Atoms:
    """The quadrature rule for the law of this name.

    With a `tick_rate`, the points are also close enough to integrate the probabilities of a Poisson count of that rate
    over the time, for counts up to `most_ticks`.
    """
    times, weights = [], []
    for weight, piece in TIME_LAWS[law].pieces(args):
        own = _panels(piece, tick_rate, most_ticks) if callable(piece) else (np.array([piece]), np.ones(1))
        times.append(np.minimum(own[0], _LONGEST_TIME))
        weights.append(weight * own[1])
    points, places = np.unique(np.concatenate(times), return_inverse=True)
    masses = np.bincount(places, np.concatenate(weights))
    return Atoms(points[masses > 0], masses[masses > 0] / math.fsum(masses))


def _panels(quantile: Quantile, tick_rate: float, most_ticks: float) -> tuple[Floats, Floats]:
    """The times and the weights for one quantile function, after halving the panels that are too wide."""

    def times_at(z: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return np.minimum(quantile(1 / (1 + np.exp(-z)), 1 / (1 + np.exp(z))), _LONGEST_TIME)

    edges, shortest = _PANEL_EDGES, _SHORTEST_RESOLVED * float(times_at(np.zeros(1))[0])
    for _ in range(_MOST_HALVINGS):
        times = times_at(edges)
        # The square root of a Poisson count has a standard deviation of about 1/2.
        roots = np.sqrt(np.minimum(times, most_ticks / (tick_rate or 1.0)) * tick_rate)
        wide = (np.diff(roots) > 1) | (times[1:] / _WIDEST_RATIO > np.maximum(times[:-1], shortest))
        if not wide.any():
            break
        edges = distinct(np.append(edges, (edges[:-1] + edges[1:])[wide] / 2))
    nodes, weights = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
    halves = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + halves * (nodes + 1)
    density = np.exp(-np.abs(z)) / (1 + np.exp(-np.abs(z))) ** 2
    return times_at(z.ravel()), (halves * weights * density).ravel()
