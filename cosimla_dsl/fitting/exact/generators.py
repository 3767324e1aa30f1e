"""The generators of all legs, each as the matrix U of one step.

In continuous time U = I + Q / Λ, where the uniformisation rate Λ is above every state's total rate. No entry of U is
negative, so its powers are right in relative terms.
"""

from __future__ import annotations

import math
from typing import NamedTuple, Protocol

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.chain import Sink, Weights, sums_by
from cosimla_dsl.fitting.exact.itinerary import NEARER_SHARE, Itinerary, Mode
from cosimla_dsl.fitting.exact.problem import require_room

_HEADROOM = 1.05  # Λ over the largest total rate; it keeps the diagonal of U from cancelling


class Steps(NamedTuple):
    """The matrices U, which share their places. The edges come first, and then the diagonal."""

    sources: Ints
    targets: Ints
    entries: Floats  # by generator and place
    rates: Floats  # by generator: Λ, or 1 for jumps
    is_continuous: Flags
    width: int


class Propagator(Protocol):
    """Carries laws along legs. A *level* is a number that names one call of `forward`, for `backward`."""

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        """The laws `laws[parents]` after these legs."""

    def backward(self, level: int, laws: Floats, parents: Ints, legs: Ints, adjoints: Floats) -> tuple[Ints, Floats]:
        """Given the derivatives by those results, return some parents with the derivatives by their laws."""

    def collect(self) -> Floats:
        """The derivatives by the entries of U since the last call, as plain numbers."""


class Generators:
    """Makes the `steps` from the weights at the instants. An `entering` edge has a twin to the excluded sink."""

    def __init__(self, itinerary: Itinerary, weights: Weights, entering: Ints) -> None:
        chain, self._weights, self._entering = weights.chain, weights, entering
        table = itinerary.table
        require_room(len(table) * (len(weights.sources) + chain.width), "the rates at all times")
        self.nearer, self._farther, modes, kinds, is_logarithmic = table.T
        is_continuous = kinds.astype(np.bool_)
        mixed = weights.table[self.nearer]
        self._shares = np.array([[1.0], [0.0]])  # of the nearer and the farther instant, by generator
        if itinerary.is_smooth:
            paces = np.where(is_logarithmic, weights.instants.times[table[:, :2].T], 1.0)
            self._shares = np.array([[NEARER_SHARE], [1 - NEARER_SHARE]]) * paces
            self._shares[:, ~is_continuous] = [[1.0], [0.0]]
            mixed = (self._shares[0, :, None] * mixed + self._shares[1, :, None] * weights.table[self._farther]).clip(0)

        self._count = len(weights.sources)
        self._is_open = np.ones((len(table), self._count + len(entering)), np.bool_)
        self._is_open[modes == Mode.ENTRY] = False
        self._is_open[:, entering] = (modes != Mode.TABOO)[:, None]
        self._is_open[:, self._count :] = (modes == Mode.TABOO)[:, None]
        self._sources = np.append(weights.sources, weights.sources[entering])
        targets = np.append(weights.targets, np.full(len(entering), chain.sink(Sink.EXCLUDED)))
        mixed = np.column_stack([mixed, mixed[:, entering]]) * self._is_open

        totals = sums_by(self._sources, mixed, chain.width)
        largest = totals.max(axis=1)
        rates = np.where(is_continuous & (largest > 0), _HEADROOM * largest, 1.0)
        stays = np.where(is_continuous[:, None], 1 - totals / rates[:, None], totals == 0)
        stays[modes == Mode.ENTRY, : chain.size] = 0.0
        diagonal = np.arange(chain.width)
        entries = np.ascontiguousarray(np.column_stack([mixed / rates[:, None], stays]))
        places = np.append(self._sources, diagonal), np.append(targets, diagonal)
        self.steps = Steps(*places, entries, rates, is_continuous, chain.width)

    def flows(self, adjoint: Floats) -> Floats:
        """How often each edge is expected to be taken under each generator, from the derivatives by U."""
        return np.asarray((adjoint * self.steps.entries)[:, : self._count])

    def exits_in_hindsight(self, adjoint: Floats) -> Floats:
        """How often each edge would leave the set, given all rows, if its end suited them as well as its source."""
        weights, diagonal = self._weights, adjoint[:, len(self._sources) :]
        exits = np.flatnonzero(weights.targets == weights.chain.sink(Sink.OUTSIDE))
        counts = np.zeros(self._count)
        counts[exits] = np.abs(diagonal[:, weights.sources[exits]] * self.steps.entries[:, exits]).sum(axis=0)
        return counts

    def by_weights(self, adjoint: Floats) -> Floats:
        """The derivatives by the table of weights, from those by U."""
        steps, edges = self.steps, len(self._sources)
        stays = np.where(steps.is_continuous[:, None], adjoint[:, edges + self._sources], 0.0)
        with_twins = np.where(self._is_open, adjoint[:, :edges] - stays, 0.0) / steps.rates[:, None]
        mixed = with_twins[:, : self._count]
        mixed[:, self._entering] += with_twins[:, self._count :]
        count = len(self._weights.table)
        pairs = zip((self.nearer, self._farther), self._shares, strict=True)
        nearer, farther = (sums_by(instants, mixed.T * shares, count).T for instants, shares in pairs)
        return np.asarray(nearer + farther)


def most_jumps(mean: float, depth: float) -> int:
    """A number that a Poisson count with this mean exceeds with a probability below exp(−depth) (Chernoff)."""
    mean = max(mean, 1e-300)
    count = mean + math.sqrt(2 * mean * depth) + depth
    for _ in range(4):  # Newton's method on a convex function stays above the root
        slope = math.log(count / mean)
        count -= (count * slope - count + mean - depth) / slope if slope else 0.0
    return math.ceil(count)
