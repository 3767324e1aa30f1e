"""The jump chain as a graph: its strongly connected components, and where a walk on it settles."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.jit.intrinsics import shift_right, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import inline, kernel

_ROUNDED_TOTAL = 2.0**-49  # dividing a row by its total may leave its new total this far from 1
_MOVES_FOR_QUICK_TEST = 50_000  # with fewer, Tarjan's algorithm takes less time than loading another kernel


class JumpGraph(NamedTuple):
    """A chain's moves to other states, as compressed sparse rows.

    The moves of state i are at `start[i]:start[i + 1]` in `target` and `weight`. `kill[i]` is its weight of leaving the
    chain. The diagonal of the operator B is the sum of a row's weights and its `kill`.
    """

    size: int
    start: Indices
    target: Indices
    weight: Floats
    kill: Floats


class Components(NamedTuple):
    """Strongly connected components, numbered so that no move leads to a higher one."""

    label: Indices  # the component of each state
    sizes: Indices  # by component
    closed: Flags  # by component


def indices(count: int) -> Indices:
    """A vector of 32-bit zeros."""
    return np.zeros(count, np.int32)


def jump_chain(moves: Any, kill: Floats, in_place: bool) -> tuple[JumpGraph, Floats]:
    """The chain with each row divided by its total, and those totals (1 for an empty row).

    If every total is 1 but for rounding, nothing is divided, and the chain shares the memory of `moves` and `kill`.
    """
    start, target = (np.ascontiguousarray(each, np.int32) for each in (moves.indptr, moves.indices))
    weight, kill = (np.ascontiguousarray(each, np.float64) for each in (moves.data, kill))
    graph = JumpGraph(len(kill), start, target, weight, kill)
    totals = _totals(graph)
    if max(totals.max() - 1, 1 - totals.min()) <= _ROUNDED_TOTAL:
        totals.fill(1.0)
        return graph, totals
    if not in_place:
        graph = graph._replace(weight=weight.copy(), kill=kill.copy())
    _divide_rows(graph, totals)
    return graph, totals


def normalise(graph: JumpGraph) -> Floats:
    """Divide each row by its total, in place, and return the totals."""
    totals = _totals(graph)
    _divide_rows(graph, totals)
    return totals


def _totals(graph: JumpGraph) -> Floats:
    totals = np.empty(graph.size)
    if _add_up_rows(graph, totals):
        raise ValueError("the weights of a chain must be finite and not negative")
    return totals


@kernel
def _add_up_rows(graph: JumpGraph, totals: Floats) -> int:
    for state in range(graph.size):
        total = least = graph.kill[state]
        for edge in range(graph.start[state], graph.start[state + 1]):
            total += graph.weight[edge]
            least = min(least, graph.weight[edge])
        if not (least >= 0 and total < np.inf):
            return 1
        totals[state] = total if total > 0 else 1.0
    return 0


@kernel
def _divide_rows(graph: JumpGraph, totals: Floats) -> int:
    for state in range(graph.size):
        total = totals[state]
        graph.kill[state] /= total
        for edge in range(graph.start[state], graph.start[state + 1]):
            graph.weight[edge] /= total
    return 0


def strong_components(graph: JumpGraph) -> Components:
    """The graph's strongly connected components. One is closed if no move and no `kill` leaves it."""
    size = graph.size
    if len(graph.target) >= _MOVES_FOR_QUICK_TEST and is_plainly_irreducible(graph):
        return Components(indices(size), np.array([size], np.int32), np.array([not graph.kill.any()]))
    found = Components(np.full(size, -1, np.int32), indices(size), np.ones(size, np.bool_))
    count = _tarjan(graph, found, *np.zeros((5, size), np.int32))
    return Components(found.label, found.sizes[:count].copy(), found.closed[:count].copy())


def is_plainly_irreducible(graph: JumpGraph) -> bool:
    """Whether every state but the first has a move from an earlier state, and a few sweeps find it a way back to one.

    By induction, all states then communicate with the first. A chain that was enumerated breadth first mostly passes
    if it is irreducible. The test reads the rows in order, and so is far quicker than a depth-first search.
    """
    earliest = np.arange(graph.size, dtype=np.int32)
    return bool(_links_to_earlier(graph, np.zeros(graph.size, np.bool_), earliest))


@kernel
def _links_to_earlier(graph: JumpGraph, entered: Flags, earliest: Indices) -> int:
    """Sweep up and down for as long as that halves the stranded states, which have no way back yet."""
    before, stranded = 2 * graph.size, graph.size
    for state in range(graph.size):
        if state > 0 and not entered[state]:
            return 0
        for edge in range(graph.start[state], graph.start[state + 1]):
            entered[graph.target[edge]] = True
    while 1 < stranded <= before // 2:
        for state in range(graph.size):
            _look_back(graph, state, earliest)
        before, stranded = stranded, 0
        for state in range(graph.size - 1, -1, -1):
            _look_back(graph, state, earliest)
            stranded += earliest[state] == state
    return int(stranded == 1)


@inline
def _look_back(graph: JumpGraph, state: int, earliest: Indices) -> None:
    """Update the `earliest` state that this one is known to reach, from those of its successors."""
    least = earliest[state]
    if least > 0:
        for edge in range(graph.start[state], graph.start[state + 1]):
            least = min(least, earliest[graph.target[edge]])
        earliest[state] = earliest[least]


@kernel
def _tarjan(
    graph: JumpGraph, found: Components, number: Indices, low: Indices, resume: Indices, path: Indices, waiting: Indices
) -> int:
    """Tarjan's algorithm, with the recursion held in `path` and `resume`. Return the number of components."""
    count = seen = waits = 0
    for root in range(graph.size):
        path[0] = root
        depth = 0 if number[root] == 0 else -1
        while depth >= 0:
            state = path[depth]
            if number[state] == 0:
                seen += 1
                number[state] = low[depth] = seen
                resume[depth] = graph.start[state]
                waiting[waits] = state
                waits += 1
            edge, end = int(resume[depth]), graph.start[state + 1]
            while edge < end and number[graph.target[edge]] != 0:
                low[depth] = min(low[depth], number[graph.target[edge]])
                edge += 1
            if edge < end:
                resume[depth] = edge + 1
                depth += 1
                path[depth] = graph.target[edge]
                continue
            if low[depth] < number[state]:
                low[depth - 1] = min(low[depth - 1], low[depth])
            else:
                while found.label[state] < 0:
                    waits -= 1
                    found.label[waiting[waits]] = count
                    number[waiting[waits]] = graph.size + 1
                    found.sizes[count] += 1
                count += 1
            depth -= 1
    for state in range(graph.size):
        leaves = graph.kill[state] > 0
        if count > 1:
            for edge in range(graph.start[state], graph.start[state + 1]):
                leaves |= found.label[graph.target[edge]] != found.label[state]
        if leaves:
            found.closed[found.label[state]] = False
    return count


def settle(graph: JumpGraph, starts: Indices, steps: Indices, stopped: Flags) -> Indices:
    """From each start, the state that a random walk of `steps` steps visits most, not counting its first quarter.

    The result is -1 for a walk that is killed, or meets a `stopped` state. The random numbers are always the same.
    """
    favourites = starts.copy()
    _walk(graph, len(starts), favourites, steps, stopped, indices(graph.size))
    return favourites


@kernel
def _walk(graph: JumpGraph, count: int, favourites: Indices, steps: Indices, stopped: Flags, visits: Indices) -> int:
    word = 1
    for walker in range(count):
        state = favourites[walker]
        for step in range(steps[walker]):
            word = wrapping_add(wrapping_mul(word, 6364136223846793005), 1442695040888963407)
            left = shift_right(word, 11) * 2.0**-53 - graph.kill[state]
            if left < 0 or stopped[state]:
                favourites[walker] = -1
                break
            chosen = edge = int(graph.start[state])
            while edge < graph.start[state + 1] - 1:
                left -= graph.weight[edge]
                chosen += left > 0
                edge += 1
            state = graph.target[chosen]
            if 4 * step >= steps[walker]:
                visits[state] += 1
                if visits[state] > visits[favourites[walker]]:
                    favourites[walker] = state
    return 0


def leading_to(moves: Any, targets: Flags) -> Flags:
    """The states from which some of the targets can be reached."""
    from scipy.sparse.csgraph import breadth_first_order

    size = len(targets)
    backwards = sparse.vstack([moves.T, sparse.csr_array(targets[None].astype(float))], format="csr")
    backwards.resize(size + 1, size + 1)
    found = np.zeros(size + 1, np.bool_)
    found[breadth_first_order(backwards, size, return_predecessors=False)] = True
    return found[:size]
