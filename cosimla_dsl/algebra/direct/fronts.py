"""The plan of a multifrontal elimination: which states meet in each dense front, and what it costs."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.direct.dissection import Ordering
from cosimla_dsl.algebra.graph import Components, JumpGraph, indices
from cosimla_dsl.arrays import Floats, Indices, Ints
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.work import charge

_FLOPS_PER_COPY = 50.0  # moving an entry between fronts takes about as long as this many flops
_FLOPS, _WIDEST, _STACK_SIZE = range(3)  # the fields of `cost`


class Fronts(NamedTuple):
    """The fronts of an elimination, in order.

    A *front* is a dense matrix over some pivots and the later states they touch.

    What remains of it once its pivots are eliminated is its *leftover* (the Schur complement). That waits on a stack
    until a later front absorbs it. Each `…_start` array has the offset of each front's data.
    """

    number: int  # how many fronts there are
    pivots: Indices  # how many each front has
    member_start: Ints
    members: Indices
    factor_start: Ints
    absorbs: Indices  # how many leftovers each takes from the stack
    subtree_start: Indices  # the first front that each depends on
    edge_start: Indices  # each edge within a component enters the front of whichever end goes first
    edges: Indices
    sources: Indices  # the state that each of `edges` starts from


class EliminationPlan(NamedTuple):
    """The fronts, with the flops that they take, the states in the widest, and the most entries on the stack."""

    fronts: Fronts
    flops: float
    widest: int
    stack_size: int

    @property
    def factor_size(self) -> int:
        """The number of entries in each of the two triangular factors."""
        return int(self.fronts.factor_start[-1])

    @property
    def bytes(self) -> int:
        return 8 * (2 * self.factor_size + self.stack_size + self.widest**2)

    def subtrees(self, threads: int) -> list[tuple[int, int]]:
        """Independent ranges of fronts that are worth a thread each, in order."""
        fronts = self.fronts
        work = np.append(0, np.cumsum(np.diff(fronts.member_start) ** 2 * (fronts.pivots + _FLOPS_PER_COPY / 2)))
        shares = (work[1:] - work[fronts.subtree_start]) * threads / work[-1]
        roots = np.flatnonzero((shares > 1 / 256) & (shares < 1 / 3))
        starts = fronts.subtree_start[roots]
        earliest_start = np.minimum.accumulate(starts[::-1])[::-1]  # of each subtree and those after it
        outermost = roots < np.append(earliest_start[1:], fronts.number)
        return list(zip(starts[outermost].tolist(), (roots[outermost] + 1).tolist(), strict=True))


def plan_fronts(
    graph: JumpGraph, components: Components, ordering: Ordering, most_flops: float
) -> EliminationPlan | None:
    """The plan for an ordering, with components one after another; or None if it takes too many flops."""
    charge(costs.PLAN_PER_MOVE * len(graph.target))
    size, (states, opens) = graph.size, ordering
    block = np.cumsum(opens, dtype=np.int32) - np.int32(1)
    if len(components.sizes) > 1:
        by_component = np.argsort(components.label[states], kind="stable")
        states, block = states[by_component], block[by_component]
        label = components.label[states]
        block[1:] = np.cumsum((block[1:] != block[:-1]) | (label[1:] != label[:-1]))
        block[0] = 0
    front_of = indices(size)
    front_of[states] = block
    pivots = np.bincount(block).astype(np.int32)
    number, room = len(pivots), 8 * size
    member_start, factor_start = np.zeros((2, number + 1), np.int64)
    edges, sources = np.empty((2, len(graph.target)), np.int32)
    while True:
        members, cost = np.empty(room + size + 1, np.int32), np.zeros(3)
        links = indices(number), indices(number), indices(number + 2)
        fronts = Fronts(number, pivots, member_start, members, factor_start, *links, edges, sources)
        _sort_edges(graph, components.label, front_of, fronts)
        scratch = indices(size), indices(number), np.full(number, number, np.int32)
        complete = _gather_members(graph, states, front_of, fronts, *scratch, room, most_flops, cost)
        if cost[_FLOPS] > most_flops:
            return None
        if complete:
            return EliminationPlan(fronts, float(cost[_FLOPS]), int(cost[_WIDEST]), int(cost[_STACK_SIZE]))
        room *= 4


@kernel
def _sort_edges(graph: JumpGraph, label: Indices, front_of: Indices, fronts: Fronts) -> int:
    """Group the edges within components by the front that they enter, by a counting sort."""
    start = fronts.edge_start
    for filling in range(2):
        for state in range(graph.size):
            for edge in range(graph.start[state], graph.start[state + 1]):
                other = graph.target[edge]
                if label[other] == label[state]:
                    front = min(front_of[state], front_of[other])
                    if filling:
                        fronts.edges[start[front + 1]] = edge
                        fronts.sources[start[front + 1]] = state
                    start[front + 2 - filling] += 1
        for front in range(0 if filling else fronts.number):
            start[front + 2] += start[front + 1]
    return 0


@kernel
def _gather_members(
    graph: JumpGraph,
    states: Indices,
    front_of: Indices,
    fronts: Fronts,
    seen: Indices,
    stack: Indices,
    deepest: Indices,
    room: int,
    most_flops: float,
    cost: Floats,
) -> int:
    """The symbolic factorisation: fill in the fronts and their cost. Return 0 if `room` or `most_flops` ran out."""
    members, member_start = fronts.members, fronts.member_start
    end = placed = depth = stacked = 0
    for front in range(fronts.number):
        if end > room or cost[_FLOPS] > most_flops:
            return 0
        pivots = fronts.pivots[front]
        for _ in range(pivots):
            members[end] = states[placed]
            seen[states[placed]] = front + 1
            end, placed = end + 1, placed + 1
        # Leftovers that lie above one that this front needs are carried along, which suits any ordering.
        fronts.subtree_start[front] = front
        while depth > deepest[front]:
            depth -= 1
            child = stack[depth]
            fronts.absorbs[front] += 1
            fronts.subtree_start[front] = fronts.subtree_start[child]
            first = member_start[child] + fronts.pivots[child]
            stacked -= (member_start[child + 1] - first) * (member_start[child + 1] - first + 1)
            for place in range(first, member_start[child + 1]):
                members[end] = state = members[place]
                end += seen[state] <= front
                seen[state] = front + 1
        for place in range(fronts.edge_start[front], fronts.edge_start[front + 1]):
            state = fronts.sources[place]
            if front_of[state] == front:
                state = graph.target[fronts.edges[place]]
            if seen[state] <= front:
                members[end] = state
                seen[state] = front + 1
                end += 1
        member_start[front + 1] = end
        width = end - member_start[front]
        rest = width - pivots
        fronts.factor_start[front + 1] = fronts.factor_start[front] + pivots * rest + pivots * (pivots - 1) // 2
        if rest:
            parent = fronts.number
            for place in range(end - rest, end):
                parent = min(parent, front_of[members[place]])
            deepest[parent] = min(deepest[parent], depth)
            stack[depth] = front
            depth += 1
            stacked += rest * (rest + 1)
        cost[_FLOPS] += (
            2 * pivots * (float(width) * rest + float(pivots) * pivots / 3) + _FLOPS_PER_COPY * width * width
        )
        cost[_WIDEST] = max(cost[_WIDEST], width)
        cost[_STACK_SIZE] = max(cost[_STACK_SIZE], stacked)
    return 1
