"""An operator with its states in the order of the drift.

A sweep carries a value along a run of moves only if they all go one way in the states' order. Where each repair is an
inspection, which leads to a later state, and then a return to an earlier one, a sweep makes just one repair.
With each state placed after its likely successors, it makes them all.
"""

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import JumpGraph, indices
from cosimla_dsl.algebra.iterative.triangles import Renumbered, SplitOperator
from cosimla_dsl.arrays import Flags, Indices
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

_LIKELY_SHARE = 0.5  # a move is likely if it has this share of the probability of its state's likeliest move


def in_drift_order(original: SplitOperator) -> Renumbered:
    """The operator with each state placed after its likely successors. It serves only for BiCGSTAB."""
    graph = original.graph
    charge(costs.SET_UP_SWEEPS * original.sweep_work)
    size, states, places = graph.size, indices(graph.size), indices(graph.size)
    _place_states(graph, states, np.zeros(size, np.bool_), indices(size), indices(size))
    places[states] = np.arange(size)
    edges = np.empty_like(graph.target), np.empty_like(graph.weight)
    renumbered = JumpGraph(size, indices(size + 1), *edges, graph.kill[states])
    _renumber(graph, states, places, renumbered)
    operator = SplitOperator(renumbered, original.stopped[states], original.helper)
    _ = operator.inverse_pivots
    del operator.graph  # BiCGSTAB needs only the pivots and the triangles
    return Renumbered(operator, states, places)


@inline
def _next_likely(graph: JumpGraph, state: int, edge: int, met: Flags) -> int:
    """From this edge on, the first likely move to a state that has not been met; or the end of the row."""
    most, end = 0.0, graph.start[state + 1]
    for each in range(graph.start[state], end):
        most = max(most, graph.weight[each])
    while edge < end and (met[graph.target[edge]] or graph.weight[edge] < _LIKELY_SHARE * most):
        edge += 1
    return edge


@kernel
def _place_states(graph: JumpGraph, states: Indices, met: Flags, path: Indices, resume: Indices) -> int:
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
def _renumber(graph: JumpGraph, states: Indices, places: Indices, renumbered: JumpGraph) -> int:
    end = 0
    for place in range(graph.size):
        for edge in range(graph.start[states[place]], graph.start[states[place] + 1]):
            renumbered.target[end], renumbered.weight[end] = places[graph.target[edge]], graph.weight[edge]
            end += 1
        renumbered.start[place + 1] = end
    return 0
