"""Sparse Gaussian elimination without subtraction (Grassmann, Taksar and Heyman), by the multifrontal method.

Eliminating a state sends the moves into it on to where it leads. A pivot is the sum of what is left of its row, so
every number is a sum of products of positive ones, and is right in relative terms. `fronts` explains the terms *front*
and *leftover*.
"""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.direct.fronts import EliminationPlan, Fronts
from cosimla_dsl.algebra.graph import Components, JumpGraph, indices
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import add_unordered, offset, update_strip, update_tile
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.work import charge

LEAST_PIVOT = 1e-307  # a pivot that underflows is replaced by this
LARGEST = 1e305  # the entries of a left solve are cut off here, so that an overflow does not spread
_FLOPS_FOR_THREADS = 5e8  # a smaller factorisation does not repay starting threads
_PANEL_PIVOTS = 32  # the updates of this many pivots are applied together, from the cache
_FLOPS_PER_CALL = 2_000_000_000  # Python regains control between calls, so Ctrl-C works
# The fields of `progress`: the current front, its next row, and the number and total size of the leftovers on the
# stack.
FRONT, NEXT_ROW, DEPTH, TOP = range(4)


class _Factors(NamedTuple):
    """B = (pivot - lower)(I - upper), with the columns of `lower` and the rows of `upper` packed."""

    pivot: Floats
    lower: Floats
    upper: Floats


class _Workspace(NamedTuple):
    """The memory in which one thread eliminates fronts."""

    dense: Floats  # the front, with one more column for what leaves the component
    rows: Floats  # the rows of the current panel of pivots
    columns: Floats  # the columns of that panel
    leftovers: Floats  # the stack
    owners: Indices  # the front that each leftover came from
    place: Indices  # the position of each state in the current front
    local: Indices  # the position in the current front of each member of a leftover
    progress: Ints


class Elimination:
    """The factors of a graph's operator, in which a `stopped` state's row is that of the identity."""

    def __init__(
        self,
        graph: JumpGraph,
        components: Components,
        plan: EliminationPlan,
        stopped: Flags,
        threads: int = 1,
        room: Floats | None = None,
    ) -> None:
        """Factorise. `room` is the memory of factors that are no longer needed, since fresh memory is slow to touch."""
        charge(costs.elimination(graph.size, plan.flops))
        self._graph, self._plan, self._stopped = graph, plan, stopped
        self._label, self._reducible = components.label, len(components.sizes) > 1
        size = plan.factor_size
        self.room: Floats = room if room is not None and len(room) >= 2 * size else np.empty(2 * size + size // 8)
        self.pivots: Floats = np.empty(graph.size)
        self._factors = _Factors(self.pivots, self.room[:size], self.room[size : 2 * size])
        self._halted = False
        work = self._workspace()
        if threads > 1 and plan.flops > _FLOPS_FOR_THREADS:
            subtrees = plan.subtrees(threads)
            for (first, end), leftover in zip(subtrees, self._in_parallel(subtrees, threads), strict=True):
                self._advance(work, first)
                _, _, depth, top = work.progress
                work.leftovers[top : top + len(leftover)], work.owners[depth] = leftover, end - 1
                work.progress[:] = end, 0, depth + (len(leftover) > 0), top + len(leftover)
        self._advance(work, plan.fronts.number)

    def _workspace(self) -> _Workspace:
        plan = self._plan
        stride = plan.widest + 32
        dense, rows, columns = (_aligned(size * stride) for size in (plan.widest + 4, _PANEL_PIVOTS, _PANEL_PIVOTS))
        places = indices(plan.fronts.number), indices(self._graph.size), indices(stride)
        return _Workspace(dense, rows, columns, np.empty(plan.stack_size), *places, np.zeros(4, np.int64))

    def _advance(self, work: _Workspace, end: int) -> None:
        """Eliminate the fronts before `end`, from where `work` has got to."""
        fronts = self._plan.fronts._replace(number=end)
        while work.progress[FRONT] < end and not self._halted:
            _factorise(self._graph, self._label, self._reducible, self._stopped, fronts, self._factors, work)

    def _in_parallel(self, subtrees: list[tuple[int, int]], threads: int) -> list[Floats]:
        """Eliminate each subtree, and return its leftover. No digit depends on which thread takes which subtree."""
        from concurrent.futures import ThreadPoolExecutor

        idle: list[_Workspace] = [self._workspace() for _ in range(threads)]

        def eliminate(subtree: tuple[int, int]) -> Floats:
            work = idle.pop()
            work.progress[:] = subtree[0], 0, 0, 0
            self._advance(work, subtree[1])
            leftover = work.leftovers[: work.progress[TOP]].copy()
            idle.append(work)
            return leftover

        with ThreadPoolExecutor(threads) as pool:
            try:
                return list(pool.map(eliminate, subtrees))
            except BaseException:  # such as Ctrl-C
                self._halted = True
                raise

    @property
    def underflows(self) -> Flags:
        """Flags for the states whose probability of leaving for a later state is too small for floating point."""
        return self.pivots <= LEAST_PIVOT

    def solve(self, source: Floats, left: bool) -> Floats:
        """x with Bx = source, or if `left`, xB = source. The source must be 0 at stopped states."""
        values = np.array(source, np.float64)
        plan = self._plan
        charge(costs.substitution(len(values), plan.factor_size))
        _solve(
            self._graph, self._label, self._reducible, plan.fronts, self._factors, left, values, np.empty(plan.widest)
        )
        return values


def _aligned(size: int) -> Floats:
    """At least `size` zeros that start on a cache line."""
    room = np.zeros(size + 8)
    return room[-room.ctypes.data % 64 // 8 :]


@inline
def front_members(fronts: Fronts, front: int) -> tuple[Indices, int]:
    """The states of a front, pivots first, and their number."""
    first = fronts.member_start[front]
    return offset(fronts.members, first), fronts.member_start[front + 1] - first


@inline
def component_fronts(label: Indices, fronts: Fronts, front: int, step: int) -> tuple[int, int]:
    """The range of a component's fronts, from its first one with a step of 1, or from its last with -1."""
    last, component = front, label[fronts.members[fronts.member_start[front]]]
    while 0 <= last + step < fronts.number and label[fronts.members[fronts.member_start[last + step]]] == component:
        last += step
    return min(front, last), max(front, last) + 1


@inline
def _assemble(graph: JumpGraph, stopped: Flags, fronts: Fronts, work: _Workspace, front: int, stride: int) -> None:
    """Add up the front's own edges and the leftovers that it absorbs."""
    members, width = front_members(fronts, front)
    dense, local, progress = work.dense, work.local, work.progress
    for entry in range(width * stride):
        dense[entry] = 0.0
    for i in range(width):
        work.place[members[i]] = i
    for entry in range(fronts.edge_start[front], fronts.edge_start[front + 1]):
        source, edge = fronts.sources[entry], fronts.edges[entry]
        if not stopped[source]:
            dense[work.place[source] * stride + work.place[graph.target[edge]]] += graph.weight[edge]
    for _ in range(fronts.absorbs[front]):
        progress[DEPTH] -= 1
        child = int(work.owners[progress[DEPTH]])
        theirs, rest = front_members(fronts, child)
        rest -= fronts.pivots[child]
        for i in range(rest):
            local[i] = work.place[theirs[fronts.pivots[child] + i]]
        local[rest] = width
        progress[TOP] -= rest * (rest + 1)
        for i in range(rest):
            row, leftover = offset(dense, local[i] * stride), offset(work.leftovers, progress[TOP] + i * (rest + 1))
            for j in range(rest + 1):
                row[local[j]] += leftover[j]


@inline
def _leak(graph: JumpGraph, label: Indices, reducible: int, state: int) -> float:
    """The probability that a state's next move leaves its component, or is killed."""
    leak: float = graph.kill[state]
    if reducible:
        for edge in range(graph.start[state], graph.start[state + 1]):
            if label[graph.target[edge]] != label[state]:
                leak += graph.weight[edge]
    return leak


@inline
def _eliminate_panel(
    fronts: Fronts, factors: _Factors, work: _Workspace, front: int, first: int, end: int, stride: int
) -> None:
    """Eliminate the front's pivots `first` to `end`.

    Vector operations run over into entries that are not read again.
    """
    members, width = front_members(fronts, front)
    dense, rows, columns = work.dense, work.rows, work.columns
    for k in range(first, end):
        done, later = k - first, width - k - 1
        row, column = offset(dense, k * stride), offset(columns, done * stride)
        for i in range(k + 1, width):
            column[i] = dense[i * stride + k]
        for j in range((k + 1) & -16, width + 1, 16):
            update_strip(offset(row, j), offset(columns, k), offset(rows, j), stride, done)
            update_strip(offset(column, j), offset(rows, k), offset(columns, j), stride, done)
        pivot = 0.0
        for j in range(k + 1, width + 1):
            pivot = add_unordered(pivot, row[j])
        factors.pivot[members[k]] = pivot = max(pivot, LEAST_PIVOT)
        packed = fronts.factor_start[front] + k * (2 * width - k - 1) // 2
        scaled, scale = offset(rows, done * stride + k + 1), 1 / pivot
        for j in range(later):
            scaled[j] = factors.upper[packed + j] = row[k + 1 + j] * scale
        scaled[later] = row[width] * scale
        for j in range(later):
            factors.lower[packed + j] = column[k + 1 + j]
    for i in range(end, width, 4):
        for j in range(end & -16, width + 1, 16):
            update_tile(offset(dense, i * stride + j), offset(columns, i), offset(rows, j), stride, end - first)


@kernel
def _factorise(
    graph: JumpGraph,
    label: Indices,
    reducible: int,
    stopped: Flags,
    fronts: Fronts,
    factors: _Factors,
    work: _Workspace,
) -> int:
    """Continue the factorisation from `work.progress`, for a fraction of a second."""
    progress, flops = work.progress, 0
    while progress[FRONT] < fronts.number and flops < _FLOPS_PER_CALL:
        front, first = progress[FRONT], progress[NEXT_ROW]
        members, width = front_members(fronts, front)
        pivots = fronts.pivots[front]
        stride = (width + 16) & -16  # width + 1, rounded up to whole strips
        if stride % 128 == 0:  # else a column's entries would compete for a few lines of the cache
            stride += 8
        if first == 0:
            _assemble(graph, stopped, fronts, work, front, stride)
            for k in range(pivots):
                leak = 1.0 if stopped[members[k]] else _leak(graph, label, reducible, members[k])
                work.dense[k * stride + width] += leak
        progress[NEXT_ROW] = end = min(first + _PANEL_PIVOTS, pivots)
        _eliminate_panel(fronts, factors, work, front, first, end, stride)
        flops += 2 * _PANEL_PIVOTS * (width - first + 8) * (width - first + 8)
        if end == pivots:
            rest = width - pivots
            for i in range(rest):
                row = offset(work.dense, (pivots + i) * stride + pivots)
                leftover = offset(work.leftovers, progress[TOP])
                for j in range(rest + 1):
                    leftover[j] = row[j]
                progress[TOP] += rest + 1
            work.owners[progress[DEPTH]] = front
            progress[DEPTH] += rest > 0
            progress[FRONT], progress[NEXT_ROW] = front + 1, 0
    return 0


@subroutine
def _substitute(fronts: Fronts, factors: _Factors, left: int, first: int, end: int, values: Floats, x: Floats) -> None:
    """Forward and back substitution within one component, whose fronts are `first` to `end`."""
    forward, backward = (factors.upper, factors.lower) if left else (factors.lower, factors.upper)
    for front in range(first, end):
        members, width = front_members(fronts, front)
        for i in range(width):
            x[i] = values[members[i]]
        packed = offset(forward, fronts.factor_start[front])
        for k in range(fronts.pivots[front]):
            x[k] = value = x[k] if left else x[k] / factors.pivot[members[k]]
            if value != 0:
                for j in range(width - k - 1):
                    x[k + 1 + j] += packed[j] * value
            packed = offset(packed, width - k - 1)
        for i in range(width):
            values[members[i]] = x[i]
    for front in range(end - 1, first - 1, -1):
        members, width = front_members(fronts, front)
        for i in range(width):
            x[i] = values[members[i]]
        packed = offset(backward, fronts.factor_start[front + 1])
        for k in range(fronts.pivots[front] - 1, -1, -1):
            packed = offset(packed, k + 1 - width)
            value = x[k]
            for j in range(width - k - 1):
                value = add_unordered(value, packed[j] * x[k + 1 + j])
            values[members[k]] = x[k] = min(value / factors.pivot[members[k]], LARGEST) if left else value


@inline
def _cross(graph: JumpGraph, label: Indices, fronts: Fronts, left: int, first: int, end: int, values: Floats) -> None:
    """Pass values along the edges that leave a component: forwards if `left`, else backwards."""
    for front in range(first, end):
        for k in range(fronts.pivots[front]):
            state = fronts.members[fronts.member_start[front] + k]
            for edge in range(graph.start[state], graph.start[state + 1]):
                other = graph.target[edge]
                if label[other] != label[state]:
                    receiver, giver = (other, state) if left else (state, other)
                    values[receiver] += graph.weight[edge] * values[giver]


@kernel
def _solve(
    graph: JumpGraph,
    label: Indices,
    reducible: int,
    fronts: Fronts,
    factors: _Factors,
    left: int,
    values: Floats,
    x: Floats,
) -> int:
    """Overwrite the source in `values` with the solution, one component after another. `x` is scratch for one front."""
    front = fronts.number - 1 if left else 0
    while 0 <= front < fronts.number:
        first, end = component_fronts(label, fronts, front, -1 if left else 1)
        if reducible and not left:
            _cross(graph, label, fronts, left, first, end, values)
        _substitute(fronts, factors, left, first, end, values, x)
        if reducible and left:
            _cross(graph, label, fronts, left, first, end, values)
        front = first - 1 if left else end
    return 0
