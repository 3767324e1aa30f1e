"""The chain of a period's mean flows. It shows how far a law is from the periodic one, however slowly the chain mixes.

Its nodes are the states in a few *layers*, which are runs of stages. Its rates are the mean numbers of jumps between
them in one period. Under the periodic law as much enters each node as leaves it, so its stationary measure ν is
constant. Under any other law, ν is the factor by which each node has too little mass.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order, connected_components

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.arrays import Flags, Floats, Ints

# The share of the mass that starts again after each period. It weighs the closed classes by their chances, as a limit
# of discounts does, and leaves everything else as it is, unless the chain takes some 1e130 periods to mix.
RESTARTING = 1e-150
_LIFT = 1e100  # all flows are multiplied by this, or the restarts from a class with next to no mass would underflow
_LEAST_FLOW = 1e-50 * RESTARTING  # the restarts undo a smaller one, even if it leads to a closed class
_LIKELY_MOVE = 1e-4  # of a node's jumps


class Edges(NamedTuple):
    """Flows between nodes. A pair may come several times."""

    sources: Ints
    targets: Ints
    amounts: Floats


class Outlook(NamedTuple):
    """What the flows say of the way ahead."""

    periods: float  # the longest mean time until the chain stops, or is in the likeliest node of a closed class
    is_transient: Flags  # by node
    has_closed_class: bool


class Aggregated:
    """The flows of one period. The arrays are by node.

    `stops` and `leaks` are the mass that has stopped at a target and left the sets, and `times` is in periods.
    """

    def __init__(self, edges: Sequence[Edges], stops: Floats, leaks: Floats, times: Floats, trusted: Flags) -> None:
        """`trusted` is by state. A node from which the period cannot end in such a state is at the edge of the sets,
        and what flows to it counts as a leak.
        """
        size = len(stops)
        sources, targets, amounts = (np.concatenate(field) for field in zip(*edges, strict=True))
        moves = (amounts > 0) & (sources != targets)
        flows = sparse.csr_array((amounts[moves], (sources[moves], targets[moves])), shape=(size, size))
        is_goal = np.pad(trusted, (size - len(trusted), 0))
        # Nothing leaves a node whose mass has underflowed. If it passed for a place to stay, it would trap the measure.
        has_mass = np.bincount(sources, amounts, size) + leaks + stops > 0
        is_home = (is_goal & (leaks == 0)) | (stops > 0) | _in_sealed_class(flows, leaks)
        self.is_kept = _leading_to(flows, is_home & has_mass)
        self._is_dead_end = has_mass & ~self.is_kept
        self.leaks = np.where(self.is_kept, leaks + flows @ self._is_dead_end, 0.0)
        self._all_flows = flows
        kept = sparse.diags_array(self.is_kept.astype(float))
        self._flows, self.stops, self._times = sparse.csr_array(kept @ flows @ kept), stops, times * self.is_kept
        self._flows.eliminate_zeros()

    def dead_ends(self, factors: Floats) -> Flags:
        """Flag the nodes from which no way back is known, and to which mass flows if it is scaled by these factors."""
        return np.asarray((factors @ self._all_flows > _LEAST_FLOW) & self._is_dead_end)

    def put_back_leaks(self) -> None:
        """Send each leak to the busiest node that likely moves lead up to from there.

        Left where it is, it would pile up in a node whose likely moves all lead out of the sets. Sent any further, it
        could leave a region that the chain hardly ever leaves.
        """
        flows, busy = self._flows.tocoo(), self._flows.sum(axis=1)
        is_uphill = (busy[flows.col] > busy[flows.row]) & (flows.data >= _LIKELY_MOVE * busy[flows.row])
        order = np.flatnonzero(is_uphill)[np.argsort(flows.data[is_uphill], kind="stable")]
        summits = np.arange(len(busy))
        summits[flows.row[order]] = flows.col[order]  # the last to be written is the likeliest
        while not np.array_equal(summits, further := summits[summits]):
            summits = further
        nodes = np.flatnonzero((self.leaks > 0) & (summits != np.arange(len(busy))))
        self._flows += sparse.csr_array((self.leaks[nodes], (nodes, summits[nodes])), shape=self._flows.shape)

    def factors(self, kill: Floats, ends: Floats, starts: Floats, threads: int) -> tuple[Floats, float]:
        """The stationary measure, if mass starts again from the law `starts`: all of `kill`, and a share of `ends`.

        It is 0 at a node that is on no way from a restart to the next. Also return the mass that starts again under it.
        """
        leaving = (_LIFT * kill + _LIFT * RESTARTING * ends) * self.is_kept
        column = sparse.csr_array(leaving[:, None])
        row = sparse.csr_array(leaving.sum() * (starts * self.is_kept)[None])
        flows = sparse.block_array([[_LIFT * self._flows, column], [row, None]], format="csr")
        labels = connected_components(flows, connection="strong")[1]
        reached = np.flatnonzero(labels == labels[-1])  # from any other node, the flows have underflowed
        chain = ReducedChain(flows[reached][:, reached], np.zeros(len(reached)), careful=True, threads=threads)
        factors = np.zeros(len(leaving) + 1)
        factors[reached] = chain.stationary().values
        return factors[:-1], float(factors[-1] * leaving.sum() / _LIFT)

    def outlook(self, kill: Floats, among: Flags, threads: int) -> Outlook:
        """Solve for the way ahead from these nodes, if this much mass ends its way at each."""
        chain = ReducedChain(self._flows[among][:, among], kill[among], careful=True, threads=threads)
        is_transient = np.zeros(len(among), np.bool_)
        is_transient[among] = chain.classes < 0
        periods = float(chain.right(self._times[among], rough=True).values.max())
        return Outlook(max(periods, 1.0), is_transient, len(chain.anchors) > 0)


def _in_sealed_class(flows: Any, leaks: Floats) -> Flags:
    """Flag the nodes of the communicating classes that nothing leaves."""
    count, labels = connected_components(flows, connection="strong")
    entries = flows.tocoo()
    is_open = np.bincount(labels, leaks > 0, count) > 0
    is_open[labels[entries.row[labels[entries.row] != labels[entries.col]]]] = True
    return np.asarray(~is_open[labels])


def _leading_to(flows: Any, goals: Flags) -> Flags:
    """Flag the nodes from which one of the goals can be reached."""
    size = len(goals)
    to_goals = sparse.csr_array(goals[None].astype(float))
    backward = sparse.block_array([[flows.T, sparse.csr_array((size, 1))], [to_goals, None]], format="csr")
    leads = np.zeros(size + 1, np.bool_)
    leads[breadth_first_order(backward, size, return_predecessors=False)] = True
    return leads[:-1]
