"""An operator with its states in the order of the drift.

A sweep carries a value along a run of moves only if they all go one way in the states' order. Where each repair is an
inspection, which leads to a later state, and then a return to an earlier one, a sweep makes just one repair.
With each state placed after its likely successors, it makes them all.
"""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import Graph, indices
from cosimla_dsl.algebra.iterative.triangles import Operator
from cosimla_dsl.arrays import Flags, Indices
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

_LIKELY = 0.5  # of a state's likeliest move


class Downstream(NamedTuple):
    operator: Operator
    states: Indices  # the one in each place
    places: Indices  # of each state

    @classmethod
    def of(cls, original: Operator) -> "Downstream":
        graph = original.graph
        charge(costs.SET_UP_SWEEPS * original.sweep_work)
        size, states, places = graph.size, indices(graph.size), indices(graph.size)
        _place_states(graph, states, np.zeros(size, np.bool_), indices(size), indices(size))
        places[states] = np.arange(size)
        edges = np.empty_like(graph.target), np.empty_like(graph.weight)
        renumbered = Graph(size, indices(size + 1), *edges, graph.kill[states])
        _renumber(graph, states, places, renumbered)
        return cls(Operator(renumbered, original.stopped[states], original.helper), states, places)


@inline
def _next_likely(graph: Graph, state: int, edge: int, met: Flags) -> int:
    """From this edge on, the first likely move to a state that has not been met; or the end of the row."""
    most, end = 0.0, graph.start[state + 1]
    for each in range(graph.start[state], end):
        most = max(most, graph.weight[each])
    while edge < end and (met[graph.target[edge]] or graph.weight[edge] < _LIKELY * most):
        edge += 1
    return edge


@kernel
def _place_states(graph: Graph, states: Indices, met: Flags, path: Indices, resume: Indices) -> int:
    """Search depth first along the likely moves, and place each state when the search leaves it."""
    placed = 0
    for root in range(graph.size):
        depth = -1 if met[root] else 0
        path[0], resume[0], met[root] = root, graph.start[root], True
        while depth >= 0:
            state = int(path[depth])
            edge = _next_likely(graph, state, int(resume[depth]), met)
            if edge < graph.start[state + 1]:
                resume[depth], other = edge + 1, graph.target[edge]
                depth += 1
                path[depth], resume[depth], met[other] = other, graph.start[other], True
            else:
                states[placed] = state
                placed, depth = placed + 1, depth - 1
    return 0


@kernel
def _renumber(graph: Graph, states: Indices, places: Indices, renumbered: Graph) -> int:
    end = 0
    for place in range(graph.size):
        for edge in range(graph.start[states[place]], graph.start[states[place] + 1]):
            renumbered.target[end], renumbered.weight[end] = places[graph.target[edge]], graph.weight[edge]
            end += 1
        renumbered.start[place + 1] = end
    return 0
