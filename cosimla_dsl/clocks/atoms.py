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

_NODES = 12  # of a panel. On panels as wide as those below, they give every digit
_EDGES = np.concatenate([np.arange(-120, -8, 4), np.arange(-8, 8, 2), np.arange(8, 696, 4)]).astype(float)
_WIDEST_RATIO = 8.0  # of the times at a panel's ends
_NEGLIGIBLE = 1e-15  # of the median: so short a time needs no panels of its own
_MOST_HALVINGS = 16
_LONGEST = 1e300


class Atoms(NamedTuple):
    times: Floats  # in order
    weights: Floats

    def beyond(self, time: float) -> float:
        """P(T > time)."""
        return float(self.weights[self.times > time].sum())

    def exceeded_with(self, chance: float) -> float:
        """The least time that is exceeded with at most this chance."""
        return float(self.times[-1 - np.searchsorted(np.cumsum(self.weights[::-1])[:-1], chance, "right")])

    def share_beyond(self, time: float, power: float) -> float:
        """Of the moment E T^power."""
        with np.errstate(divide="ignore"):
            logs = np.log(self.weights) + power * np.log(np.maximum(self.times, 1 / _LONGEST))
        parts = np.exp(logs - logs.max())
        return float(parts[self.times > time].sum() / parts.sum())


@lru_cache(maxsize=64)
def atoms_of(law: str, args: Sequence[float], pace: float = 0.0, most_ticks: float = 0.0) -> Atoms:
    """With a `pace`, the points are close enough for the law of a Poisson count in that time, up to `most_ticks`."""
    times, weights = [], []
    for weight, piece in TIME_LAWS[law].pieces(args):
        own = _panels(piece, pace, most_ticks) if callable(piece) else (np.array([piece]), np.ones(1))
        times.append(own[0])
        weights.append(weight * own[1])
    distinct, places = np.unique(np.concatenate(times), return_inverse=True)
    masses = np.bincount(places, np.concatenate(weights))
    return Atoms(distinct[masses > 0], masses[masses > 0] / math.fsum(masses))


def _panels(quantile: Quantile, pace: float, most_ticks: float) -> tuple[Floats, Floats]:
    def times_at(z: Floats) -> Floats:
        with np.errstate(over="ignore", divide="ignore"):
            return np.minimum(quantile(1 / (1 + np.exp(-z)), 1 / (1 + np.exp(z))), _LONGEST)

    edges, shortest = _EDGES, _NEGLIGIBLE * float(times_at(np.zeros(1))[0])
    for _ in range(_MOST_HALVINGS):
        times = times_at(edges)
        roots = np.sqrt(np.minimum(times, most_ticks / (pace or 1.0)) * pace)  # a Poisson count's root has sd 1/2
        wide = (np.diff(roots) > 1) | (times[1:] / _WIDEST_RATIO > np.maximum(times[:-1], shortest))
        if not wide.any():
            break
        edges = np.union1d(edges, (edges[:-1] + edges[1:])[wide] / 2)
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    halves = np.diff(edges)[:, None] / 2
    z = edges[:-1, None] + halves * (nodes + 1)
    density = np.exp(-np.abs(z)) / (1 + np.exp(-np.abs(z))) ** 2
    return times_at(z.ravel()), (halves * weights * density).ravel()
