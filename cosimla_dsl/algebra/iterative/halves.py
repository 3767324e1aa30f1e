"""The operator as I - lower - upper, in two halves that two cores can sweep at once.

The states are cut in the middle. Those beyond the cut that have a link across it are the *seam*, and count as the last
of all states. The halves are then independent, and a sweep is still one of Gauss-Seidel. The cut depends on the graph
alone, so the number of threads changes no digit.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra.graph import Graph
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import offset
from cosimla_dsl.jit.native import inline, kernel

_LEAST_MOVES = 400_000  # half a sweep of fewer takes about as long as waking a thread
_WIDEST_SEAM = 0.4  # of the moves; one core sweeps it alone
MOST_SUMS = 16  # for each half
_SUMS = MOST_SUMS + 8  # so that no cache line holds sums of both
_NEAR, _FAR, _SEAM, _PARTS = range(4)


class Triangle(NamedTuple):
    """A flat list of entries. A loop over short rows would spend most of its time on mispredicted branches."""

    size: int
    receiver: Indices
    giver: Indices
    weight: Floats

    def transposed(self) -> Triangle:
        return Triangle(self.size, self.giver, self.receiver, self.weight)

    def between(self, first: int, stop: int) -> Triangle:
        return Triangle(stop - first, self.receiver[first:stop], self.giver[first:stop], self.weight[first:stop])


class Part(NamedTuple):
    """Some states and moves. In order, `lower` completes each state before passing it on; `upper` does in reverse."""

    number: int
    first: int  # a loop over a vector runs from here to `stop`; the halves do that for the seam's states too
    stop: int
    lower: Triangle
    upper: Triangle

    def transposed(self) -> Part:
        return self._replace(lower=self.upper.transposed(), upper=self.lower.transposed())


@dataclass(frozen=True)
class Halves:
    """Runs kernels whose first argument is a `Part`. A graph that is not worth cutting has one half and no seam."""

    whole: Part
    halves: tuple[Part, ...]
    seam: Part | None
    in_seam: Flags  # by state
    helper: Executor | None  # the second thread

    @classmethod
    def of(cls, graph: Graph, stopped: Flags, helper: Executor | None) -> Halves:
        middle, in_seam = _cut(graph)
        cursors, nothing = np.zeros(2 * _PARTS, np.int64), _triangle(0)
        _sort_moves(graph, stopped, in_seam, middle, cursors, nothing)
        bounds = [0, *np.cumsum(cursors).tolist()]
        moves = _triangle(bounds[-1])
        _sort_moves(graph, stopped, in_seam, middle, np.array(bounds, np.int64), moves)
        whole = Part(_NEAR, 0, graph.size, moves.between(0, bounds[_PARTS]), moves.between(bounds[_PARTS], moves.size))
        if middle == graph.size:
            return cls(whole, (whole,), None, in_seam, None)
        lists = [moves.between(first, stop) for first, stop in pairwise(bounds)]
        spans = (0, middle), (middle, graph.size), (0, 0)
        near, far, seam = (Part(k, *spans[k], lists[k], lists[_PARTS + k]) for k in range(_PARTS))
        return cls(whole, (near, far), seam, in_seam, helper)

    def transposed(self) -> Halves:
        halves = tuple(half.transposed() for half in self.halves)
        return replace(self, whole=self.whole.transposed(), halves=halves, seam=self.seam and self.seam.transposed())

    def each(self, function: Callable[..., int], *arguments: Any) -> None:
        """On both halves."""
        if not self.helper:
            for half in self.halves:
                function(half, *arguments)
            return
        far = self.helper.submit(function, self.halves[_FAR], *arguments)
        function(self.halves[_NEAR], *arguments)
        far.result()

    def forwards(self, function: Callable[..., int], *arguments: Any) -> None:
        """On the halves, and then the seam."""
        self.each(function, *arguments)
        if self.seam:
            function(self.seam, *arguments)

    def backwards(self, function: Callable[..., int], *arguments: Any) -> None:
        """On the seam, and then the halves."""
        if self.seam:
            function(self.seam, *arguments)
        self.each(function, *arguments)

    def by_half(self, function: Callable[..., int], *arguments: Any) -> Floats:
        """A row for each half, which the kernel finds by `row_of` in its last argument."""
        rows = np.zeros((len(self.halves), _SUMS))
        self.each(function, *arguments, rows)
        return rows

    def sums(self, function: Callable[..., int], *arguments: Any) -> Floats:
        return np.asarray(self.by_half(function, *arguments).sum(axis=0))


@inline
def row_of(part: Part, rows: Floats) -> Floats:
    return offset(rows, _SUMS * part.number)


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


def _triangle(size: int) -> Triangle:
    return Triangle(size, np.empty(size, np.int32), np.empty(size, np.int32), np.empty(size))


def _cut(graph: Graph) -> tuple[int, Flags]:
    """The first state of the far half, and the seam."""
    moves, shared = len(graph.target), 0
    if moves >= _LEAST_MOVES:
        for _ in range(2):  # the seam comes out of the far half, so the second cut leaves room for it
            middle, in_seam = int(np.searchsorted(graph.start, (moves - shared) // 2)), np.zeros(graph.size, np.bool_)
            shared = _mark_seam(graph, middle, in_seam)
        if shared <= _WIDEST_SEAM * moves:
            return middle, in_seam
    return graph.size, np.zeros(graph.size, np.bool_)


@kernel
def _mark_seam(graph: Graph, middle: int, in_seam: Flags) -> int:
    """Return how many moves start or end in it."""
    for state in range(graph.size):
        for edge in range(graph.start[state], graph.start[state + 1]):
            other = int(graph.target[edge])
            if (state < middle) != (other < middle):
                in_seam[max(state, other)] = True
    count = 0
    for state in range(graph.size):
        for edge in range(graph.start[state], graph.start[state + 1]):
            count += in_seam[state] | in_seam[graph.target[edge]]
    return count


@kernel
def _sort_moves(graph: Graph, stopped: Flags, in_seam: Flags, middle: int, cursors: Ints, moves: Triangle) -> int:
    """Deal the moves to six lists: the lower triangle by part, then the upper. If `moves` is empty, only count."""
    for late in range(2):
        for state in range(graph.size):
            if in_seam[state] != late or stopped[state]:
                continue
            half = _FAR if state >= middle else _NEAR
            for edge in range(graph.start[state], graph.start[state + 1]):
                other = graph.target[edge]
                if stopped[other]:
                    continue
                is_above = other + in_seam[other] * graph.size > state + late * graph.size
                which = _PARTS * is_above + (_SEAM if late or in_seam[other] else half)
                end = cursors[which]
                if moves.size:
                    moves.receiver[end], moves.giver[end], moves.weight[end] = state, other, graph.weight[edge]
                cursors[which] = end + 1
    return 0
