"""An elimination order by nested dissection, with breadth-first levels as separators."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import Components, JumpGraph, indices
from cosimla_dsl.arrays import Flags, Indices, Ints
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.work import charge

_HALVINGS_TO_FAIL = 3  # a dissection that fails is charged this many halvings: the largest separators come first
# One in this many states is cut as a trial. With fewer, few chains would fail the trial; with more, it would save less.
_TRIAL_PARTS = 4
LEAF = 16  # a part this small is eliminated as one dense block
BAND = 8  # a long part no wider than this is eliminated from end to end, in blocks of this size
_HUB_FACTOR = 6  # a hub has this many times the mean degree, which no state of a lattice comes near
_REMOVED = 2**31 - 1  # the stamp of a state in a separator, which no later search enters
_STATES_PER_CALL = 4_000_000  # Python regains control between calls, so Ctrl-C works
# The fields of `progress`: the number of parts still to be cut, the current search's stamp, and the separators' flops.
_PENDING, _STAMP, _FLOPS = range(3)


class Ordering(NamedTuple):
    """States in the order of elimination, and for each place whether a dense block opens there."""

    states: Indices
    opens: Flags


class _Dissection(NamedTuple):
    """The state of a nested dissection that is under way."""

    start: Indices  # the undirected graph
    neighbour: Indices
    stamp: Indices  # the number of the last search that met each state
    queue: Indices
    level_start: Indices
    pending: Indices  # the bounds of the parts that are still to be cut
    progress: Ints


def dissect(graph: JumpGraph, components: Components, late: Flags, most_flops: float) -> Ordering | None:
    """Order the states, the `late` ones last; or None as soon as the separators cost too much."""
    size = graph.size
    early = np.flatnonzero(~late)
    ordering = Ordering(np.concatenate([early, np.flatnonzero(late)]).astype(np.int32), np.zeros(size, np.bool_))
    ordering.opens[0] = ordering.opens[len(early) % size] = True
    if len(early) <= 4 * LEAF:
        return ordering
    label = np.where(late, np.int32(-1), components.label)
    halving = costs.ORDERING_PER_MOVE * len(graph.target)
    if _fails_trial(graph, label, early[: len(early) // _TRIAL_PARTS], most_flops):
        charge(_HALVINGS_TO_FAIL * halving / _TRIAL_PARTS)
        return None
    search = _new_dissection(graph, label, len(early))
    while search.progress[_PENDING]:
        if _dissect(search, ordering, most_flops, _STATES_PER_CALL):
            charge(_HALVINGS_TO_FAIL * halving)
            return None
    charge(np.log2(size / LEAF) * halving)
    return ordering


def _fails_trial(graph: JumpGraph, label: Indices, states: Ints, most_flops: float) -> bool:
    """Whether the first separator of these earliest states costs too much. The whole graph needs a wider one."""
    if len(states) <= LEAF or len(states) ** 3 <= most_flops:
        return False
    size = int(states[-1]) + 1
    label = np.concatenate([label[:size], np.full(graph.size - size, -1, np.int32)])
    search = _new_dissection(graph._replace(size=size), label, len(states))
    ordering = Ordering(states.astype(np.int32), np.zeros(size, np.bool_))
    return bool(_dissect(search, ordering, most_flops, len(states)))


def _new_dissection(graph: JumpGraph, label: Indices, count: int) -> _Dissection:
    """A dissection whose one pending part is the `count` states that have a label other than -1."""
    size = graph.size
    start, neighbour = indices(size + 2), np.empty(2 * int(graph.start[size]), np.int32)
    _symmetrise(graph, label, start, neighbour, indices(size))
    progress = np.array([1, 0, 0], np.int64)
    search = _Dissection(start, neighbour, indices(size), indices(size), indices(size + 2), indices(size), progress)
    search.pending[1] = count
    return search


def hubs(graph: JumpGraph) -> Flags:
    """Flags for the few states with far more neighbours than the rest.

    Any search would take short cuts through them.
    """
    degrees = np.diff(graph.start)
    np.add.at(degrees, graph.target, np.int32(1))  # `bincount` would first copy the targets to 64 bits
    mean_degree = 2 * len(graph.target) / graph.size
    crowded: Flags = degrees > LEAF + _HUB_FACTOR * mean_degree
    root = graph.size**0.5  # hubs share one dense front, which should be no wider than a plane's separators
    return crowded if np.count_nonzero(crowded) <= 4 * root else degrees > 10 * root


@kernel
def _symmetrise(graph: JumpGraph, label: Indices, start: Indices, neighbour: Indices, seen: Indices) -> int:
    """Build the undirected graph of the links within components. States with the label -1 are left out."""
    for filling in range(2):
        for state in range(graph.size):
            for edge in range(graph.start[state], graph.start[state + 1]):
                other = graph.target[edge]
                if label[other] == label[state] >= 0:
                    if filling:
                        neighbour[start[state + 1]] = other
                        neighbour[start[other + 1]] = state
                    start[state + 2 - filling] += 1
                    start[other + 2 - filling] += 1
        for state in range(0 if filling else graph.size):
            start[state + 2] += start[state + 1]
    kept = first = 0
    for state in range(graph.size):
        for edge in range(first, start[state + 1]):
            neighbour[kept] = other = neighbour[edge]
            kept += seen[other] <= state
            seen[other] = state + 1
        first = start[state + 1]
        start[state + 1] = kept
    return 0


@subroutine
def _breadth_first(search: _Dissection, root: int, first: int) -> int:
    """Search breadth first into `queue[first:]`, and return the number of levels."""
    stamp, queue = search.progress[_STAMP], search.queue
    queue[first] = root
    search.stamp[root] = stamp
    head, tail, levels = first, first + 1, 0
    while head < tail:
        search.level_start[levels] = head
        levels += 1
        end = tail
        for place in range(head, end):
            state = queue[place]
            for edge in range(search.start[state], search.start[state + 1]):
                other = search.neighbour[edge]
                if search.stamp[other] < stamp:
                    search.stamp[other] = stamp
                    queue[tail] = other
                    tail += 1
        head = end
    search.level_start[levels] = tail
    return levels


@inline
def _postpone(search: _Dissection, ordering: Ordering, first: int, end: int) -> None:
    """Open a block at `first`, and put the part from there to `end` on the list to be cut, unless it is a leaf."""
    ordering.opens[first] = True
    if end - first > LEAF:
        count = search.progress[_PENDING]
        search.pending[2 * count], search.pending[2 * count + 1] = first, end
        search.progress[_PENDING] = count + 1


@inline
def _best_cut(level_start: Indices, levels: int) -> tuple[int, int]:
    """The level whose width is least relative to the product of its two sides' sizes; and the largest width."""
    best, least, widest = 0, np.inf, 1
    for level in range(1, levels):
        width = level_start[level + 1] - level_start[level]
        widest = max(widest, width)
        cost = width / ((level_start[level] - level_start[0]) * float(level_start[levels] - level_start[level + 1]))
        if cost < least:
            best, least = level, cost
    return best, widest


@inline
def _cut(search: _Dissection, ordering: Ordering, cut: int, first: int, end: int) -> int:
    """Arrange a part as near side, far side and separator, and return the separator's size."""
    near, far = int(search.level_start[cut]), int(search.level_start[cut + 1])
    beyond = search.progress[_STAMP] = search.progress[_STAMP] + 1
    for place in range(far, search.level_start[cut + 2]):
        search.stamp[search.queue[place]] = beyond
    separator = end
    for place in range(search.level_start[cut], far):
        state, touches = search.queue[place], False
        for edge in range(search.start[state], search.start[state + 1]):
            touches |= search.stamp[search.neighbour[edge]] == beyond
        if touches:
            separator -= 1
            ordering.states[separator] = state
            search.stamp[state] = _REMOVED
        else:
            ordering.states[near] = state
            near += 1
    for place in range(end - far):
        ordering.states[near + place] = search.queue[end - 1 - place]
    ordering.opens[separator] = True
    _postpone(search, ordering, first, near)
    _postpone(search, ordering, near, separator)
    return end - separator


@kernel
def _dissect(search: _Dissection, ordering: Ordering, most_flops: float, most_states: int) -> int:
    """Cut pending parts with about `most_states` states in all. Return 1 if the separators take over `most_flops`."""
    progress, work = search.progress, 0
    while progress[_PENDING] and work < most_states:
        progress[_PENDING] -= 1
        first, end = int(search.pending[2 * progress[_PENDING]]), int(search.pending[2 * progress[_PENDING] + 1])
        work += end - first
        # A part's last state lies at its rim, at an end of the cut that made it.
        progress[_STAMP] += 1
        levels = _breadth_first(search, int(ordering.states[end - 1]), first)
        reached = int(search.level_start[levels])
        connected = reached == end
        if not connected:
            _postpone(search, ordering, first, reached)
            for place in range(first, end):
                if search.stamp[ordering.states[place]] < progress[_STAMP]:
                    levels = _breadth_first(search, int(ordering.states[place]), reached)
                    _postpone(search, ordering, reached, int(search.level_start[levels]))
                    reached = int(search.level_start[levels])
        for place in range(first, end):
            ordering.states[place] = search.queue[place]
        if connected:
            cut, widest = _best_cut(search.level_start, levels)
            if widest <= BAND and levels > 8 * widest:
                for place in range(first, end, BAND):
                    ordering.opens[place] = True
            else:
                width = _cut(search, ordering, cut, first, end) if cut else end - first
                progress[_FLOPS] += int(min(float(width) * width * width, 1e18))
                if progress[_FLOPS] > most_flops:
                    return 1
    return 0
