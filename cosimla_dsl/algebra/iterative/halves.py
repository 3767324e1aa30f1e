"""The operator as I - lower - upper, in two halves that two cores can sweep at once.

The states are cut in the middle. Those beyond the cut that have a link across it are the *seam*, and count as the last
of all states. The halves are then independent, and a sweep is still one of Gauss-Seidel. The cut depends on the graph
alone, so the number of threads changes no digit.
"""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.algebra.graph import JumpGraph
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.jit.intrinsics import offset
from cosimla_dsl.jit.native import inline, kernel

_LEAST_MOVES = 400_000  # a smaller graph is not cut: half a sweep takes about as long as waking a thread
_WIDEST_SEAM = 0.4  # the largest share of the moves that may touch the seam, which one core sweeps alone
MOST_SUMS = 16  # the most sums that one kernel may return for each half
_ROW_LENGTH = MOST_SUMS + 8  # padded, so that no cache line holds sums of both halves
_NEAR, _FAR, _SEAM, _PARTS = range(4)


class Triangle(NamedTuple):
    """A triangular matrix as a flat list of entries: `weight` is in row `receiver` and column `giver`.

    A loop over short rows would spend most of its time on mispredicted branches.
    """

    size: int
    receiver: Indices
    giver: Indices
    weight: Floats

    def transposed(self) -> Triangle:
        return Triangle(self.size, self.giver, self.receiver, self.weight)

    def between(self, first: int, stop: int) -> Triangle:
        return Triangle(stop - first, self.receiver[first:stop], self.giver[first:stop], self.weight[first:stop])


class Subdomain(NamedTuple):
    """The states and moves that one call of a kernel works on: a half, the seam, or the whole graph.

    The entries of `lower` are in an order that completes each state's value before it is passed on. Those of `upper`
    are in the reverse of such an order.
    """

    number: int
    first: int  # a loop over a vector runs from here to `stop`; the halves do that for the seam's states too
    stop: int
    lower: Triangle
    upper: Triangle

    def transposed(self) -> Subdomain:
        return self._replace(lower=self.upper.transposed(), upper=self.lower.transposed())


@immutable
class Halves:
    """A graph cut into subdomains, and the ways to run a kernel on them.

    The kernel's first argument is the `Subdomain`.

    A graph that is not worth cutting has one half and no seam.
    """

    whole: Subdomain
    halves: tuple[Subdomain, ...]
    seam: Subdomain | None
    in_seam: Flags  # by state
    helper: Executor | None  # the second thread

    @classmethod
    def of(cls, graph: JumpGraph, stopped: Flags, helper: Executor | None) -> Halves:
        """Cut a graph, and leave out the moves from and to `stopped` states."""
        middle, in_seam = _cut(graph)
        cursors, nothing = np.zeros(2 * _PARTS, np.int64), _triangle(0)
        _sort_moves(graph, stopped, in_seam, middle, cursors, nothing)
        bounds = [0, *np.cumsum(cursors).tolist()]
        moves = _triangle(bounds[-1])
        _sort_moves(graph, stopped, in_seam, middle, np.array(bounds, np.int64), moves)
        lower, upper = moves.between(0, bounds[_PARTS]), moves.between(bounds[_PARTS], moves.size)
        whole = Subdomain(_NEAR, 0, graph.size, lower, upper)
        if middle == graph.size:
            return cls(whole, (whole,), None, in_seam, None)
        lists = [moves.between(first, stop) for first, stop in pairwise(bounds)]
        spans = (0, middle), (middle, graph.size), (0, 0)
        near, far, seam = (Subdomain(k, *spans[k], lists[k], lists[_PARTS + k]) for k in range(_PARTS))
        return cls(whole, (near, far), seam, in_seam, helper)

    def transposed(self) -> Halves:
        halves = tuple(half.transposed() for half in self.halves)
        return replace(self, whole=self.whole.transposed(), halves=halves, seam=self.seam and self.seam.transposed())

    def each(self, function: Callable[..., int], *arguments: Any) -> None:
        """Run a kernel on both halves, at the same time if there is a second thread."""
        if not self.helper:
            for half in self.halves:
                function(half, *arguments)
            return
        far = self.helper.submit(function, self.halves[_FAR], *arguments)
        function(self.halves[_NEAR], *arguments)
        far.result()

    def forwards(self, function: Callable[..., int], *arguments: Any) -> None:
        """Run a kernel on the halves, and then on the seam: the order of a forward sweep."""
        self.each(function, *arguments)
        if self.seam:
            function(self.seam, *arguments)

    def backwards(self, function: Callable[..., int], *arguments: Any) -> None:
        """Run a kernel on the seam, and then on the halves: the order of a backward sweep."""
        if self.seam:
            function(self.seam, *arguments)
        self.each(function, *arguments)

    def by_half(self, function: Callable[..., int], *arguments: Any) -> Floats:
        """Run a kernel on both halves, and return a row of results for each.

        The rows are the kernel's last argument, in which it finds its own with `row_of`.
        """
        rows = np.zeros((len(self.halves), _ROW_LENGTH))
        self.each(function, *arguments, rows)
        return rows

    def sums(self, function: Callable[..., int], *arguments: Any) -> Floats:
        """Run a kernel as `by_half` does, and add up the rows of the two halves."""
        return np.asarray(self.by_half(function, *arguments).sum(axis=0))


@inline
def row_of(part: Subdomain, rows: Floats) -> Floats:
    return offset(rows, _ROW_LENGTH * part.number)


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


def _cut(graph: JumpGraph) -> tuple[int, Flags]:
    """The first state of the far half, and flags for the states of the seam.

    That state is `graph.size` if there is no cut.
    """
    moves, shared = len(graph.target), 0
    if moves >= _LEAST_MOVES:
        for _ in range(2):  # the seam comes out of the far half, so the second cut leaves room for it
            middle, in_seam = int(np.searchsorted(graph.start, (moves - shared) // 2)), np.zeros(graph.size, np.bool_)
            shared = _mark_seam(graph, middle, in_seam)
        if shared <= _WIDEST_SEAM * moves:
            return middle, in_seam
    return graph.size, np.zeros(graph.size, np.bool_)


@kernel
def _mark_seam(graph: JumpGraph, middle: int, in_seam: Flags) -> int:
    """Flag the states of the seam for a cut at `middle`, and return how many moves start or end in it."""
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
def _sort_moves(graph: JumpGraph, stopped: Flags, in_seam: Flags, middle: int, cursors: Ints, moves: Triangle) -> int:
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
