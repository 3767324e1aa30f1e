"""Carries laws along legs as vectors: the law after a time t is the sum of Poisson(k; Λt) x Uᵏ.

Legs that start from one law with one generator share a *column*, whose powers x Uᵏ are computed once. All the columns
of a level advance together, by one block-diagonal matrix.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import PLAIN, Arithmetic
from cosimla_dsl.fitting.exact.generators import Steps, most_jumps
from cosimla_dsl.fitting.exact.problem import require_room

_BLOCK_NUMBERS = 1 << 20  # in a block of powers; only the first power of each block is kept for the backward pass


class Columns:
    """The columns of one level."""

    def __init__(self, steps: Steps, parents: Ints, generators: Ints, arithmetic: Arithmetic) -> None:
        keys, self.of_legs = np.unique(parents * len(steps.rates) + generators, return_inverse=True)
        self.parents, self.generators = np.divmod(keys, len(steps.rates))
        require_room(2 * len(keys) * len(steps.sources), "the laws of all subjects")
        offsets, size = steps.width * np.arange(len(keys))[:, None], steps.width * len(keys)
        entries = steps.entries[self.generators]
        is_used = entries > 0
        places = (steps.targets + offsets)[is_used], (steps.sources + offsets)[is_used]
        self.step = arithmetic.matrix(arithmetic.of(entries[is_used]), *places, (size, size))  # the transpose of U


class Uniformisation:
    """A `Propagator` for large chains. The jumps that it leaves out have a probability below exp(−depth)."""

    def __init__(self, steps: Steps, generators: Ints, lengths: Floats, depth: float, arithmetic: Arithmetic) -> None:
        """`generators` and `lengths` are by leg."""
        self._steps, self._generators, self._depth, self._arithmetic = steps, generators, depth, arithmetic
        self._means = steps.rates[generators] * lengths
        self._is_continuous = steps.is_continuous[generators]
        self._levels: dict[int, tuple[Columns, list[tuple[range, Floats]]]] = {}
        self._adjoint = np.zeros(steps.entries.shape)

    def work(self, parents: Ints, legs: Ints) -> float:
        """The predicted nanoseconds for a level, forward and backward."""
        columns = len(set(zip(parents.tolist(), self._generators[legs].tolist(), strict=True)))
        per_jump = 2e4 + 12 * columns * len(self._steps.sources) + len(legs) * (40 + 2 * self._steps.width)
        return 3e5 + self._arithmetic.slowness * per_jump * self._count(legs)

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        arithmetic, width = self._arithmetic, self._steps.width
        columns = Columns(self._steps, parents, self._generators[legs], arithmetic)
        count, per_jump = self._count(legs), len(columns.parents) * len(self._steps.sources) + len(legs) * width
        length = max(_BLOCK_NUMBERS // per_jump, 1, min(math.isqrt(count), 8 * _BLOCK_NUMBERS // per_jump))
        require_room(count / length * len(columns.parents) * width, "the laws along the way")
        results, power, blocks = np.full((len(legs), width), arithmetic.zero), laws[columns.parents].ravel(), []
        for first in range(0, count, length):
            jumps = range(first, min(first + length, count))
            blocks.append((jumps, power))
            powers = _powers(columns.step, power, len(jumps))
            results = arithmetic.plus(results, self._mixture(columns, legs, jumps) @ powers.reshape(-1, width))
            power = columns.step @ powers[-1]
        self._levels[level] = columns, blocks
        return results

    def backward(self, level: int, laws: Floats, parents: Ints, legs: Ints, adjoints: Floats) -> tuple[Ints, Floats]:
        arithmetic, steps = self._arithmetic, self._steps
        columns, blocks = self._levels[level]
        step_back, shape = columns.step.transpose(), (-1, len(columns.parents), steps.width)
        later = np.full(len(columns.parents) * steps.width, arithmetic.zero)
        by_entries = np.zeros((len(columns.parents), len(steps.sources)))
        for jumps, power in reversed(blocks):
            powers = _powers(columns.step, power, len(jumps))
            direct = (self._mixture(columns, legs, jumps).transpose() @ adjoints).reshape(powers.shape)
            laters = np.empty(powers.shape)  # by k: the derivatives by the power k + 1
            for k in reversed(range(len(jumps))):
                laters[k] = later
                later = arithmetic.plus(direct[k], step_back @ later)
            before, after = powers.reshape(shape).take(steps.sources, 2), laters.reshape(shape).take(steps.targets, 2)
            by_entries += arithmetic.plain(arithmetic.times(before, after, out=before)).sum(axis=0)
        np.add.at(self._adjoint, columns.generators, by_entries)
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

    def _mixture(self, columns: Columns, legs: Ints, jumps: range) -> Any:
        """The matrix that takes a block of powers, by number of jumps and column, to its part of each leg's law."""
        means, counts, size = self._means[legs, None], np.array(jumps), len(columns.parents)
        poisson = counts * np.log(means) - means - np.array([math.lgamma(count + 1) for count in jumps])
        logs = np.where(self._is_continuous[legs, None], poisson, np.where(counts == means, 0.0, -np.inf))
        rows, offsets = np.nonzero(logs > -np.inf)
        places = offsets * size + columns.of_legs[rows]
        chances = self._arithmetic.of_log(logs[rows, offsets])
        return self._arithmetic.matrix(chances, rows, places, (len(legs), len(jumps) * size))


def _powers(step: Any, first: Floats, count: int) -> Floats:
    powers = np.empty((count, len(first)))
    powers[0] = first
    for k in range(1, count):
        powers[k] = step @ powers[k - 1]
    return powers


class Reachability:
    """Carries the supports of laws along legs, as vectors of 0 and 1. It reads only the graph."""

    def __init__(self, steps: Steps, generators: Ints, lengths: Floats) -> None:
        self._steps, self._generators, self._lengths = steps, generators, lengths

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        steps = self._steps._replace(entries=np.sign(self._steps.entries))
        columns = Columns(steps, parents, self._generators[legs], PLAIN)
        support = np.sign(laws[columns.parents].ravel())
        results = (
            reached(columns.step.col, columns.step.row, support > 0).reshape(-1, steps.width)[columns.of_legs] * 1.0
        )
        jumps = np.where(steps.is_continuous[self._generators[legs]], 0, self._lengths[legs])
        for count in range(1, int(jumps.max()) + 1):
            support = np.sign(columns.step @ support)
            results[jumps == count] = support.reshape(-1, steps.width)[columns.of_legs[jumps == count]]
        return results


def reached(sources: Ints, targets: Ints, is_start: np.ndarray) -> np.ndarray:
    """Flag the vertices to which these edges lead from the starts, and the starts themselves."""
    from scipy.sparse.csgraph import breadth_first_order

    size, starts = len(is_start), np.flatnonzero(is_start)
    places = np.append(sources, np.full(len(starts), size)), np.append(targets, starts)
    graph = sparse.csr_array((np.ones(len(places[0])), places), shape=(size + 1, size + 1))
    flags = np.zeros(size + 1, np.bool_)
    flags[breadth_first_order(graph, size, return_predecessors=False)] = True
    return flags[:size]
