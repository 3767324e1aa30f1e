"""The elimination of `elimination.py`, on the same plan, in numbers that neither underflow nor overflow.

It takes twice the memory and several times as long, so it is only for chains with very deep *wells*: groups of states
that are left with a probability near or below the range of floating point.
"""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.direct.elimination import DEPTH, FRONT, NEXT_ROW, TOP, component_fronts, front_members
from cosimla_dsl.algebra.direct.extended import ONE, ZERO, Extended, add, divide, read, times, write
from cosimla_dsl.algebra.direct.fronts import EliminationPlan, Fronts
from cosimla_dsl.algebra.graph import indices
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.work import charge

_UPDATES_PER_CALL = 200_000_000  # Python regains control between calls, so Ctrl-C works


class _ExtendedGraph(NamedTuple):
    start: Indices
    target: Indices
    weight: Extended
    kill: Extended
    label: Indices  # the component of each state
    stopped: Flags


class _ExtendedFactors(NamedTuple):
    pivot: Extended
    lower: Extended
    upper: Extended


class _ExtendedWorkspace(NamedTuple):
    dense: Extended  # the front, with one more column for what leaves the component
    leftovers: Extended
    owners: Indices  # the front that each leftover came from
    place: Indices  # the position of each state in the current front
    progress: Ints


class ExtendedElimination:
    """The factors of a chain's operator, in which a `stopped` state's row is that of the identity."""

    def __init__(self, structure: ChainStructure, plan: EliminationPlan, stopped: Flags) -> None:
        graph, self._fronts = structure.graph, plan.fronts
        charge(costs.EXTENDED_RANGE * costs.elimination(graph.size, plan.flops))
        self._solve_work = costs.EXTENDED_RANGE * costs.substitution(graph.size, plan.factor_size)
        weight, kill = Extended.of(graph.weight), Extended.of(graph.kill)
        self._chain = _ExtendedGraph(graph.start, graph.target, weight, kill, structure.components.label, stopped)
        self._factors = _ExtendedFactors(*map(Extended.empty, (graph.size, plan.factor_size, plan.factor_size)))
        dense, leftovers = Extended.empty(plan.widest * (plan.widest + 1)), Extended.empty(plan.stack_size)
        owners, place = indices(plan.fronts.number), indices(graph.size)
        work = _ExtendedWorkspace(dense, leftovers, owners, place, np.zeros(4, np.int64))
        while work.progress[FRONT] < plan.fronts.number:
            _factorise(self._chain, plan.fronts, self._factors, work)

    def solve(self, source: Floats, left: bool) -> Extended:
        """x with Bx = source, or if `left`, xB = source; but x is 0 at stopped states."""
        charge(self._solve_work)
        stopped = self._chain.stopped
        values = Extended.of(np.where(stopped, 0.0, source))
        _solve(self._chain, self._fronts, self._factors, left, values)
        values.mantissa[stopped] = 0.0
        return values


@subroutine
def _assemble(chain: _ExtendedGraph, fronts: Fronts, work: _ExtendedWorkspace, front: int) -> None:
    """Add up the front's own edges, what leaves the component, and the leftovers that it absorbs."""
    members, width = front_members(fronts, front)
    dense, place, progress, stride = work.dense, work.place, work.progress, width + 1
    for entry in range(width * stride):
        write(dense, entry, ZERO)
    for i in range(width):
        place[members[i]] = i
    for entry in range(fronts.edge_start[front], fronts.edge_start[front + 1]):
        source, edge = fronts.sources[entry], fronts.edges[entry]
        if not chain.stopped[source]:
            add(dense, place[source] * stride + place[chain.target[edge]], read(chain.weight, edge))
    for k in range(fronts.pivots[front]):
        state, leak = members[k], k * stride + width
        add(dense, leak, ONE if chain.stopped[state] else read(chain.kill, state))
        for edge in range(chain.start[state], chain.start[state + 1]):
            if chain.label[chain.target[edge]] != chain.label[state]:
                add(dense, leak, read(chain.weight, edge))
    for _ in range(fronts.absorbs[front]):
        progress[DEPTH] -= 1
        child = int(work.owners[progress[DEPTH]])
        theirs, end = front_members(fronts, child)
        first = fronts.pivots[child]
        progress[TOP] = entry = progress[TOP] - (end - first) * (end - first + 1)
        for i in range(first, end):
            for j in range(first, end + 1):
                column = place[theirs[j]] if j < end else width
                add(dense, place[theirs[i]] * stride + column, read(work.leftovers, entry))
                entry += 1


@inline
def _packed(fronts: Fronts, front: int, width: int, k: int) -> int:
    """The index i for which a factor keeps the entry between the front's pivot k and its later member j at i + j."""
    return int(fronts.factor_start[front] + k * (2 * width - k - 1) // 2 - k - 1)


@subroutine
def _reduce_row(fronts: Fronts, factors: _ExtendedFactors, dense: Extended, front: int, i: int) -> None:
    """Send row i's moves into earlier pivots on to where they lead. If it is a pivot's row, divide it by its sum."""
    members, width = front_members(fronts, front)
    row = i * (width + 1)
    for k in range(min(i, fronts.pivots[front])):
        move, onward = read(dense, row + k), k * (width + 1)
        write(factors.lower, _packed(fronts, front, width, k) + i, move)
        if dense.mantissa[row + k] != 0:
            for j in range(k + 1, width + 1):
                add(dense, row + j, times(move, read(dense, onward + j)))
    if i < fronts.pivots[front]:
        write(factors.pivot, members[i], ZERO)
        for j in range(i + 1, width + 1):
            add(factors.pivot, members[i], read(dense, row + j))
        for j in range(i + 1, width + 1):
            divide(dense, row + j, read(factors.pivot, members[i]))
        for j in range(i + 1, width):
            write(factors.upper, _packed(fronts, front, width, i) + j, read(dense, row + j))


@kernel
def _factorise(chain: _ExtendedGraph, fronts: Fronts, factors: _ExtendedFactors, work: _ExtendedWorkspace) -> int:
    """Continue the factorisation from `work.progress`, for a fraction of a second."""
    progress, updates = work.progress, 0
    while progress[FRONT] < fronts.number and updates < _UPDATES_PER_CALL:
        front, i = progress[FRONT], progress[NEXT_ROW]
        _, width = front_members(fronts, front)
        pivots = fronts.pivots[front]
        if i == 0:
            _assemble(chain, fronts, work, front)
        _reduce_row(fronts, factors, work.dense, front, i)
        updates += pivots * width
        if i >= pivots:
            for j in range(pivots, width + 1):
                write(work.leftovers, progress[TOP], read(work.dense, i * (width + 1) + j))
                progress[TOP] += 1
        progress[NEXT_ROW] += 1
        if progress[NEXT_ROW] == width:
            work.owners[progress[DEPTH]] = front
            progress[DEPTH] += width > pivots
            progress[FRONT], progress[NEXT_ROW] = front + 1, 0
    return 0


@subroutine
def _substitute(fronts: Fronts, factors: _ExtendedFactors, left: int, first: int, end: int, values: Extended) -> None:
    """Forward and back substitution within one component, whose fronts are `first` to `end`."""
    forward, backward = (factors.upper, factors.lower) if left else (factors.lower, factors.upper)
    for front in range(first, end):
        members, width = front_members(fronts, front)
        for k in range(fronts.pivots[front]):
            if not left:
                divide(values, members[k], read(factors.pivot, members[k]))
            value, packed = read(values, members[k]), _packed(fronts, front, width, k)
            for j in range(k + 1, width):
                add(values, members[j], times(read(forward, packed + j), value))
    for front in range(end - 1, first - 1, -1):
        members, width = front_members(fronts, front)
        for k in range(fronts.pivots[front] - 1, -1, -1):
            packed = _packed(fronts, front, width, k)
            for j in range(k + 1, width):
                add(values, members[k], times(read(backward, packed + j), read(values, members[j])))
            if left:
                divide(values, members[k], read(factors.pivot, members[k]))


@subroutine
def _cross(chain: _ExtendedGraph, fronts: Fronts, left: int, first: int, end: int, values: Extended) -> None:
    """Pass values along the edges that leave a component: forwards if `left`, else backwards."""
    for front in range(first, end):
        members, _ = front_members(fronts, front)
        for k in range(fronts.pivots[front]):
            for edge in range(chain.start[members[k]], chain.start[members[k] + 1]):
                state, other = members[k], chain.target[edge]
                if chain.label[other] != chain.label[state]:
                    receiver, giver = (other, state) if left else (state, other)
                    add(values, receiver, times(read(chain.weight, edge), read(values, giver)))


@kernel
def _solve(chain: _ExtendedGraph, fronts: Fronts, factors: _ExtendedFactors, left: int, values: Extended) -> int:
    """Overwrite the source in `values` with the solution, one component after another."""
    front = fronts.number - 1 if left else 0
    while 0 <= front < fronts.number:
        first, end = component_fronts(chain.label, fronts, front, -1 if left else 1)
        if not left:
            _cross(chain, fronts, left, first, end, values)
        _substitute(fronts, factors, left, first, end, values)
        if left:
            _cross(chain, fronts, left, first, end, values)
        front = first - 1 if left else end
    return 0
