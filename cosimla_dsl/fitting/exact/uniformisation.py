"""Carries laws along legs as vectors: the law after a time t is the sum of Poisson(k; Λt) x Uᵏ.

Legs that start from one law with one generator share a *column*, whose powers x Uᵏ are computed once.
"""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import PLAIN, Arithmetic
from cosimla_dsl.fitting.exact.columns import Columns
from cosimla_dsl.fitting.exact.generators import Steps, most_jumps
from cosimla_dsl.fitting.exact.problem import require_room

_BLOCK_NUMBERS = 1 << 20  # in a block of powers
_KEPT_NUMBERS = 1 << 23  # for the backward pass; further blocks are computed again, from their first powers


class _Block(NamedTuple):
    """Some powers in a row."""

    jumps: range
    first: Floats
    kept: tuple[Floats, Any] | None  # all the powers and their mixture, if there was room


class Uniformisation:
    """A `Propagator` for large chains. The jumps that it leaves out have a probability below exp(−depth)."""

    def __init__(
        self,
        steps: Steps,
        generators: Ints,
        lengths: Floats,
        depth: float,
        arithmetic: Arithmetic,
        loops: type[Columns],
    ) -> None:
        """`generators` and `lengths` are by leg."""
        self._loops = loops
        self._steps, self._generators, self._depth, self._arithmetic = steps, generators, depth, arithmetic
        self._means = steps.rates[generators] * lengths
        self._is_continuous = steps.is_continuous[generators]
        self._levels: dict[int, tuple[Columns, list[_Block]]] = {}
        self._room = _KEPT_NUMBERS
        self._adjoint = np.zeros(steps.entries.shape)

    def work(self, parents: Ints, legs: Ints) -> float:
        """The predicted nanoseconds for a level, forward and backward."""
        columns = len(set(zip(parents.tolist(), self._generators[legs].tolist(), strict=True)))
        stepping = self._loops.JUMP_WORK + self._loops.ENTRY_WORK * columns * len(self._steps.sources)
        mixing = len(legs) * (40 + self._steps.width)
        return 1e5 + self._arithmetic.slowness * (stepping + mixing) * self._count(legs)

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        arithmetic, width = self._arithmetic, self._steps.width
        columns = self._loops(self._steps, parents, self._generators[legs], arithmetic)
        count, per_jump = self._count(legs), len(columns.parents) * len(self._steps.sources) + len(legs) * width
        length = max(_BLOCK_NUMBERS // per_jump, 1, min(math.isqrt(count), 8 * _BLOCK_NUMBERS // per_jump))
        require_room(count / length * len(columns.parents) * width, "the laws along the way")
        results, power, blocks = np.full((len(legs), width), arithmetic.zero), laws[columns.parents].ravel(), []
        for first in range(0, count, length):
            jumps = range(first, min(first + length, count))
            powers, mixture = columns.powers(power, len(jumps) + 1), self._mixture(columns, legs, jumps)
            results = arithmetic.plus(results, mixture @ powers[:-1].reshape(-1, width))
            self._room -= powers.size + 3 * len(legs) * len(jumps)
            blocks.append(_Block(jumps, power, (powers[:-1], mixture) if self._room > 0 else None))
            power = powers[-1].copy()
        self._levels[level] = columns, blocks
        return results

    def backward(self, level: int, laws: Floats, parents: Ints, legs: Ints, adjoints: Floats) -> tuple[Ints, Floats]:
        arithmetic, steps = self._arithmetic, self._steps
        columns, blocks = self._levels[level]
        later = np.full(len(columns.parents) * steps.width, arithmetic.zero)
        for jumps, power, kept in reversed(blocks):
            powers, mixture = kept or (columns.powers(power, len(jumps)), self._mixture(columns, legs, jumps))
            later, by_entries = columns.back(powers, (mixture.transpose() @ adjoints).reshape(powers.shape), later)
            places = len(steps.sources) * columns.generators[:, None] + np.arange(len(steps.sources))
            np.add.at(self._adjoint.ravel(), places.ravel(), by_entries.ravel())
        return columns.parents, later.reshape(-1, steps.width)

    def collect(self) -> Floats:
        adjoint, self._adjoint = self._adjoint, np.zeros(self._adjoint.shape)
        # An edge with no weight may lead to a law that is beyond floating point times likelier.
        return np.where((self._steps.entries == 0) & np.isinf(adjoint), 0.0, adjoint)

    def _count(self, legs: Ints) -> int:
        """How many powers these legs need."""
        means, is_continuous = self._means[legs], self._is_continuous[legs]
        random = most_jumps(means[is_continuous].max(), self._depth) if is_continuous.any() else 0
        return max(random, int(means.max())) + 1

    def _log_chances(self, legs: Ints, jumps: range) -> Floats:
        """The logarithm of the chance that each leg has each of these numbers of jumps."""
        means, counts = self._means[legs, None], np.array(jumps)
        poisson = counts * np.log(means) - means - np.array([math.lgamma(count + 1) for count in jumps])
        return np.where(self._is_continuous[legs, None], poisson, np.where(counts == means, 0.0, -np.inf))

    def _mixture(self, columns: Columns, legs: Ints, jumps: range) -> Any:
        """The matrix that takes a block of powers, by number of jumps and column, to its part of each leg's law."""
        logs, size = self._log_chances(legs, jumps), len(columns.parents)
        if size == 1 and self._arithmetic is PLAIN:
            return np.exp(logs)
        rows, offsets = np.nonzero(logs > -np.inf)
        places = offsets * size + columns.of_legs[rows]
        chances = self._arithmetic.of_log(logs[rows, offsets])
        return self._arithmetic.matrix(chances, rows, places, (len(legs), len(jumps) * size))


class Averaging(Uniformisation):
    """Gives the time average of the law over each leg. If a leg has N jumps, U to the power k counts P(N > k) / E N."""

    def _log_chances(self, legs: Ints, jumps: range) -> Floats:
        later = super()._log_chances(legs, range(jumps.start + 1, self._count(legs) + 1))
        tails = np.logaddexp.accumulate(later[:, ::-1], axis=1)[:, ::-1]
        return tails[:, : len(jumps)] - np.log(self._means[legs, None])


class Reachability:
    """Carries the supports of laws along legs, as vectors of 0 and 1. It reads only the graph."""

    def __init__(self, steps: Steps, generators: Ints, lengths: Floats) -> None:
        self._steps, self._generators, self._lengths = steps, generators, lengths

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        steps = self._steps._replace(entries=np.sign(self._steps.entries))
        columns = Columns(steps, parents, self._generators[legs], PLAIN)
        support = np.sign(laws[columns.parents].ravel())
        _, targets, sources = columns.edges()
        is_reached = reached(sources, targets, support > 0)
        results = is_reached.reshape(-1, steps.width)[columns.of_legs].astype(float)
        jumps = np.where(steps.is_continuous[self._generators[legs]], 0, self._lengths[legs])
        for count in range(1, int(jumps.max()) + 1):
            support = np.sign(columns.step @ support)
            results[jumps == count] = support.reshape(-1, steps.width)[columns.of_legs[jumps == count]]
        return results


def reached(sources: Ints, targets: Ints, is_start: Flags) -> Flags:
    """Flag the vertices to which these edges lead from the starts, and the starts themselves."""
    from scipy.sparse.csgraph import breadth_first_order

    size, starts = len(is_start), np.flatnonzero(is_start)
    places = np.append(sources, np.full(len(starts), size)), np.append(targets, starts)
    graph = sparse.csr_array((np.ones(len(places[0])), places), shape=(size + 1, size + 1))
    flags = np.zeros(size + 1, np.bool_)
    flags[breadth_first_order(graph, size, return_predecessors=False)] = True
    return flags[:size]
