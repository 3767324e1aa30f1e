"""The operator as I - lower - upper, for sweeps; and its residuals, without the usual loss to rounding."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import Graph, indices
from cosimla_dsl.runtime.native import Flags, Floats, Indices, Ints, inline, kernel
from cosimla_dsl.work import charge

_RESIDUAL_SWEEPS = 3  # the work of a compensated sum, and of the norms that are taken of it


class Triangle(NamedTuple):
    """A flat list of entries. A loop over short rows would spend most of its time on mispredicted branches."""

    size: int
    receiver: Indices
    giver: Indices
    weight: Floats

    def transposed(self) -> Triangle:
        return Triangle(self.size, self.giver, self.receiver, self.weight)


class Split(NamedTuple):
    """In order, `lower` completes each state before passing it on; so does `upper` in reverse order."""

    size: int
    lower: Triangle
    upper: Triangle


class _Lists(NamedTuple):
    """Linked lists of a triangle's entries, one for each state. They end in -1."""

    head: Indices
    following: Indices


class Operator:
    """A graph's operator B among the states that are not `stopped`. Vectors are 0 at those that are."""

    def __init__(self, graph: Graph, stopped: Flags) -> None:
        self.graph, self.stopped = graph, stopped
        room = len(graph.target)
        self.sweep_work = costs.sweep(graph.size, room)
        charge(costs.SET_UP_SWEEPS * self.sweep_work)
        both = Triangle(room, np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        counts = np.zeros(2, np.int64)
        _split(graph, stopped, both, counts)
        lower, upper = (
            Triangle(end - first, both.receiver[first:end], both.giver[first:end], both.weight[first:end])
            for first, end in ((0, int(counts[0])), (int(counts[0]), int(counts[1])))
        )
        self._splits = Split(graph.size, lower, upper), Split(graph.size, upper.transposed(), lower.transposed())

    def split(self, left: bool) -> Split:
        """The triangles of B, or if `left`, of its transpose."""
        return self._splits[bool(left)]

    @cached_property
    def inverse_pivots(self) -> Floats:
        """Of the incomplete factorisation (pivot - lower) pivot⁻¹ (pivot - upper), on either side."""
        inverse, upper = np.empty(self.graph.size), self.split(False).upper
        _incomplete_pivots(self.graph, upper, self._by_giver(upper), inverse, np.zeros(self.graph.size))
        return inverse

    def _by_giver(self, triangle: Triangle) -> _Lists:
        lists = _Lists(np.full(self.graph.size, -1, np.int32), np.empty(triangle.size, np.int32))
        _link(triangle, lists)
        return lists

    def residual(self, values: Floats, source: Floats, left: bool) -> Floats:
        """source - B values, exact for weights that are off by one rounding each."""
        charge(_RESIDUAL_SWEEPS * self.sweep_work)
        residual, carry = source.copy(), np.zeros(len(source))
        _residual(self.graph, left, values, residual, carry)
        residual += carry
        residual[self.stopped] = 0.0
        return residual

    def smooth(self, values: Floats, source: Floats, left: bool, sweeps: int) -> None:
        """Symmetric Gauss-Seidel, in place. It keeps positive values positive."""
        charge(2 * sweeps * self.sweep_work)
        between = np.empty(len(values))
        for _ in range(sweeps):
            _gauss_seidel(self.split(left), source, values, between)

    def support(self, source: Floats, left: bool) -> Flags:
        """The states whose values the source bears on. All others are exactly 0."""
        reached: Flags = source != 0
        _, lower, upper = split = self.split(left)
        _reach(split, self._by_giver(lower), self._by_giver(upper), reached, indices(len(source) + 1))
        return reached


@inline
def forwards(triangle: Triangle, values: Floats, totals: Floats) -> None:
    """Add the triangle times `values` to `totals`. If they are one vector, this solves with I - lower."""
    for entry in range(triangle.size):
        totals[triangle.receiver[entry]] += triangle.weight[entry] * values[triangle.giver[entry]]


@inline
def backwards(triangle: Triangle, values: Floats) -> None:
    """Solve with I - upper, in place."""
    for entry in range(triangle.size - 1, -1, -1):
        values[triangle.receiver[entry]] += triangle.weight[entry] * values[triangle.giver[entry]]


@kernel
def _split(graph: Graph, stopped: Flags, both: Triangle, counts: Ints) -> int:
    """List the entries below the diagonal, then those above it, and note where each list ends."""
    end = 0
    for above in range(2):
        for state in range(graph.size):
            for edge in range(graph.start[state], graph.start[state if stopped[state] else state + 1]):
                other = graph.target[edge]
                if end < both.size:
                    both.receiver[end], both.giver[end], both.weight[end] = state, other, graph.weight[edge]
                end += ((other > state) == above) & (stopped[other] == 0)
        counts[above] = end
    return 0


@kernel
def _link(triangle: Triangle, lists: _Lists) -> int:
    for entry in range(triangle.size):
        lists.following[entry] = lists.head[triangle.giver[entry]]
        lists.head[triangle.giver[entry]] = entry
    return 0


@kernel
def _incomplete_pivots(graph: Graph, upper: Triangle, inward: _Lists, inverse: Floats, back: Floats) -> int:
    """A pivot is the chance not to bounce straight back from an earlier state, summed move by move."""
    for state in range(graph.size):
        entry = inward.head[state]
        while entry >= 0:
            back[upper.receiver[entry]] = upper.weight[entry] * inverse[upper.receiver[entry]]
            entry = inward.following[entry]
        pivot = graph.kill[state]
        for edge in range(graph.start[state], graph.start[state + 1]):
            pivot += graph.weight[edge] * max(1 - back[graph.target[edge]], 0.0)
        inverse[state] = 1 / max(pivot, 1e-14)
        entry = inward.head[state]
        while entry >= 0:
            back[upper.receiver[entry]] = 0.0
            entry = inward.following[entry]
    return 0


@inline
def _add(total: float, carry: float, term: float) -> tuple[float, float]:
    """Knuth's two-sum: the carry collects what rounding takes from the total."""
    rounded = total + term
    taken = rounded - total
    return rounded, carry + ((total - (rounded - taken)) + (term - taken))


@kernel
def _residual(graph: Graph, left: int, values: Floats, totals: Floats, carries: Floats) -> int:
    for state in range(graph.size):
        value = values[state]
        total, carry = _add(totals[state], carries[state], -value * graph.kill[state])
        for edge in range(graph.start[state], graph.start[state + 1]):
            other = graph.target[edge]
            if left:
                flow = graph.weight[edge] * value
                totals[other], carries[other] = _add(totals[other], carries[other], flow)
            else:
                flow = graph.weight[edge] * (value - values[other])
            total, carry = _add(total, carry, -flow)
        totals[state], carries[state] = total, carry
    return 0


@kernel
def _gauss_seidel(split: Split, source: Floats, values: Floats, between: Floats) -> int:
    for state in range(split.size):
        between[state] = source[state]
    forwards(split.upper, values, between)
    forwards(split.lower, between, between)
    for state in range(split.size):
        values[state] = source[state]
    forwards(split.lower, between, values)
    backwards(split.upper, values)
    return 0


@kernel
def _reach(split: Split, below: _Lists, above: _Lists, reached: Flags, stack: Indices) -> int:
    depth = 0
    for state in range(split.size):
        stack[depth] = state
        depth += reached[state]
    while depth:
        depth -= 1
        state = stack[depth]
        for triangle, lists in ((split.lower, below), (split.upper, above)):
            entry = lists.head[state]
            while entry >= 0:
                other = triangle.receiver[entry]
                if not reached[other]:
                    reached[other] = True
                    stack[depth] = other
                    depth += 1
                entry = lists.following[entry]
    return 0
