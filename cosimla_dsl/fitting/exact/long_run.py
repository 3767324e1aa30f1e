"""The probabilities of rows under the long-run law from the model's start, and their gradient.

The conditions make one graph, with a copy of the states for each. An edge that leaves the set is dropped. The law is
that of each closed class, times the probability of ending in the class.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import PLAIN, log_sums
from cosimla_dsl.fitting.exact.chain import Chain, Sink, Weights
from cosimla_dsl.fitting.exact.formulas import Table
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.moves import cases_of
from cosimla_dsl.fitting.exact.problem import ROUNDING, TOLERANCE, Instants, Problem, Solved, distinct_rows
from cosimla_dsl.fitting.exact.stationary import Stationary
from cosimla_dsl.fitting.exact.uniformisation import reached
from cosimla_dsl.timeline.pieces import NO_RULE

_EXCURSION = 1e3  # the states beyond an exit are taken to hold this many times the mass of its source
_UNDERFLOW = -690.0  # the logarithm of a probability that may have been rounded to 0


class Limit:
    """The long-run law of each condition. A *vertex* is a state or a sink under one condition."""

    def __init__(self, weights: Weights, starts: Ints) -> None:
        """`starts` has the initial state of each condition."""
        chain, self._weights = weights.chain, weights
        self._size, self._starts = len(starts) * chain.width, starts + chain.width * np.arange(len(starts))
        self._owners = np.arange(self._size) // chain.width
        self._has_weight = weights.table > 0
        self._conditions, self._edges = np.nonzero(self._has_weight & (weights.sources != weights.targets))
        offsets = chain.width * self._conditions
        self._sources, self._targets = weights.sources[self._edges] + offsets, weights.targets[self._edges] + offsets
        is_reached = self._reached(np.ones(len(self._edges), np.bool_))
        for k in np.flatnonzero(is_reached[self._sources] & (self._targets - offsets == chain.sink(Sink.FAULT))):
            raise weights.fault(self._conditions[k], self._edges[k])
        self._is_exit = is_reached[self._sources] & (self._targets - offsets >= chain.size)
        self._is_kept, self._labels, self._is_recurrent, self.is_live = self._classes(is_reached[self._sources])

        self._members = np.flatnonzero(self._is_recurrent)
        self._is_inner = self._is_kept & self._is_recurrent[self._sources]
        # A rule that is slow beside the others may lead to much mass, so an edge is compared only with its own rule.
        # The edges of one rule from one vertex are listed together, and are of one kind.
        rules = np.searchsorted(chain.bounds, self._edges, "right")
        self._kinds = np.cumsum((np.diff(self._sources, prepend=-1) != 0) | (np.diff(rules, prepend=-1) != 0))
        self._solve()

    def renewed(self, weights: Weights) -> Limit | None:
        """The limit for other weights, if they have the same graph."""
        is_same = weights.chain is self._weights.chain and np.array_equal(weights.sources, self._weights.sources)
        if not (is_same and np.array_equal(weights.table > 0, self._has_weight)):
            return None
        other = copy(self)
        other._weights = weights
        other._solve()
        return other

    def _solve(self) -> None:
        self._rates = self._weights.table[self._conditions, self._edges]
        self._within = self._within_classes()
        self._between = self._between_classes() if (self.is_live & ~self._is_recurrent).any() else None
        self._combine()

    def deepen(self) -> None:
        """Make the law right where it has underflowed. That takes long if it is piled up at the rim of a large set."""
        for law in filter(None, [self._within, self._between]):
            law.deepen()
        self._combine()

    def _combine(self) -> None:
        self.logs = np.full(self._size, -np.inf)
        self.logs[self._members] = self._within.logs
        self._visits = np.full(self._size, -np.inf)  # the logarithm of the time in each transient vertex
        if self._between:
            cycles = log_sums(self._end_owners[self._is_end], self._between.logs[self._is_end], len(self._starts))
            self._shares = self._between.logs - cycles[self._end_owners]
            self.logs[self._members] += self._shares[self._numbers[self._members]]
            self._visits[self.is_live] = self._shares[self._numbers[self.is_live]]

    def _reached(self, is_used: Flags) -> Flags:
        is_start = np.zeros(self._size, np.bool_)
        is_start[self._starts] = True
        return reached(self._sources[is_used], self._targets[is_used], is_start)

    def _classes(self, is_used: Flags) -> tuple[Flags, Ints, Flags, Flags]:
        """The edges that are kept, each vertex's component, and flags for the recurrent and the reached vertices.

        At the rim of the set, a few states may be closed only because their exits are dropped. They would take all the
        mass of the larger component that feeds them, so the edges into them are dropped as well.
        """
        is_kept = is_used & ~self._is_exit
        while True:
            sources, targets = self._sources[is_kept], self._targets[is_kept]
            graph = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(self._size, self._size))
            count, labels = connected_components(graph, connection="strong")
            is_left, has_exit = np.zeros((2, count), np.bool_)
            is_left[labels[sources[labels[sources] != labels[targets]]]] = True
            has_exit[labels[self._sources[is_used & ~is_kept]]] = True
            is_live, sizes = self._reached(is_kept), np.bincount(labels)[labels]
            feeders = (sizes * (is_live & is_left[labels])).reshape(len(self._starts), -1).max(axis=1)
            is_rim = is_live & (has_exit & ~is_left)[labels] & (sizes < feeders[self._owners])
            if not is_rim.any():
                return is_kept & is_live[self._sources], labels, is_live & ~is_left[labels], is_live
            is_rim &= sizes <= 2 * sizes[is_rim].min()
            is_kept &= ~is_rim[self._targets]

    def _within_classes(self) -> Stationary:
        numbers, classes = np.cumsum(self._is_recurrent) - 1, np.unique_inverse(self._labels[self._members])[1]
        sources, targets = numbers[self._sources[self._is_inner]], numbers[self._targets[self._is_inner]]
        return Stationary(sources, targets, self._rates[self._is_inner], classes)

    def _between_classes(self) -> Stationary:
        """The law of the chain in which each class is one vertex, an *end*, that leads back to the start."""
        keys = np.where(self._is_recurrent, self._size + self._labels, np.arange(self._size))
        live = np.flatnonzero(self.is_live)
        _, first, numbers = np.unique(keys[live], return_index=True, return_inverse=True)
        self._numbers = np.zeros(self._size, np.int64)
        self._numbers[live] = numbers
        self._is_end, self._end_owners = self._is_recurrent[live[first]], self._owners[live[first]]
        self._is_outer = self._is_kept & ~self._is_inner
        ends = np.flatnonzero(self._is_end & ~self._is_recurrent[self._starts][self._end_owners])
        sources = np.append(self._numbers[self._sources[self._is_outer]], ends)
        targets = np.append(
            self._numbers[self._targets[self._is_outer]], self._numbers[self._starts][self._end_owners[ends]]
        )
        rates = np.append(self._rates[self._is_outer], np.ones(len(ends)))
        return Stationary(sources, targets, rates, self._end_owners)

    def losses(self) -> tuple[Ints, Ints, Floats]:
        """For each dropped edge: its condition, its number, and the logarithm of the probability that it may move."""
        dropped = np.flatnonzero(~self._is_kept)
        sources, kinds = self._sources[dropped], self._kinds
        excursions = self.logs[sources] + np.log(_EXCURSION) - np.log(np.bincount(kinds, self._rates)[kinds[dropped]])
        stays = np.where(self._is_recurrent[sources], excursions, self._visits[sources])
        return self._conditions[dropped], self._edges[dropped], stays + np.log(self._rates[dropped])

    def exits_beyond(self, edges: Floats) -> Floats:
        """Pass the leaks of the edges into the rim on to the exits of the rim, which are where the set can grow."""
        weights, is_exit = self._weights, np.zeros(len(edges), np.bool_)
        is_exit[self._edges[self._is_exit]] = True
        is_rim = self._is_exit & ~self.is_live[self._sources]
        leaks = np.where(is_exit, edges, 0.0)
        rim = self._edges[is_rim]
        leaks[rim] = np.maximum(leaks[rim], edges.max(initial=0.0, where=~is_exit))
        return leaks[: len(weights.chain.sources)]

    def adjoint(self, by_logs: Floats) -> Floats:
        """The derivatives by the table of weights, from those by the logarithms of the law."""
        by_rates = np.zeros(len(self._rates))
        by_rates[self._is_inner] = self._within.adjoint(by_logs[self._members])
        if self._between:
            by_shares = PLAIN.sums(self._numbers[self._members], by_logs[self._members], len(self._shares))
            totals = np.bincount(self._end_owners, by_shares)[self._end_owners]
            by_shares -= np.where(self._is_end, np.exp(self._shares) * totals, 0.0)
            by_rates[self._is_outer] = self._between.adjoint(by_shares)[: np.count_nonzero(self._is_outer)]
        table = np.zeros(self._weights.table.shape)
        table[self._conditions, self._edges] = by_rates
        return table


class LongRun:
    """Solves a problem without times, whose model does not depend on time."""

    def __init__(self, problem: Problem, looks: Looks) -> None:
        self._problem, self._looks, count = problem, looks, len(problem.settings)
        self.instants = Instants(np.arange(count), np.zeros(count), np.full(count, NO_RULE))
        self.cases = cases_of(problem, self.instants)
        self.starts = [problem.start(condition) for condition in range(count)]
        first, self._readings = distinct_rows(np.column_stack([problem.conditions, looks.patterns]))
        self._conditions, self._patterns = problem.conditions[first], looks.patterns[first]
        self._counts = np.bincount(self._readings)
        self._last: Limit | None = None

    def solve(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> Solved:
        weights, limit = self._limit(chain, values)
        readings, states = self._looks.masks(chain)[self._patterns].tocoo().coords
        vertices = self._conditions[readings] * chain.width + states
        logs = log_sums(readings, limit.logs[vertices], len(self._counts))
        unmatched = np.flatnonzero(logs[self._readings] == -np.inf)

        conditions, edges, losses = limit.losses()
        lost = log_sums(conditions, losses, len(self.starts))
        shares = lost[self._conditions] - logs
        is_leaky = np.isin(conditions, self._conditions[shares > np.log(TOLERANCE)])
        if is_leaky.any():
            leaks = PLAIN.sums(edges[is_leaky], np.exp(losses - lost[conditions])[is_leaky], len(weights.sources))
            distance = np.inf
            if len(missed := np.flatnonzero(logs == -np.inf)) and lost.max() < np.log(TOLERANCE):
                supports = limit.is_live.reshape(-1, chain.width)[self._conditions[missed]]
                distance = self._looks.distance(self._patterns[missed], supports, chain)
            # The law within the set has the mass of the outside too, so a larger set makes the rows less likely.
            at_best = float(self._counts @ logs.clip(_UNDERFLOW))
            return Solved.unfinished(len(values), unmatched, limit.exits_beyond(leaks), distance)._replace(
                at_best=at_best
            )
        if len(unmatched):
            return Solved.unfinished(len(values), unmatched, None)
        posterior = self._counts[readings] * np.exp(limit.logs[vertices] - logs[readings])
        gradient = weights.gradient(limit.adjoint(PLAIN.sums(vertices, posterior, len(limit.logs))))
        error = np.sum(self._counts * (np.exp(shares) + ROUNDING * (1 + np.abs(logs))))
        return Solved(logs[self._readings], gradient, error)

    def laws(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> tuple[Floats, Ints]:
        """Some laws on the states, and for each row the one that it has."""
        logs = self._limit(chain, values)[1].logs
        return np.exp(logs.reshape(-1, chain.width)[:, : chain.size]), self._problem.conditions

    def _limit(self, chain: Chain, values: Mapping[str, Table]) -> tuple[Weights, Limit]:
        weights = Weights(self._problem, self.instants, chain, values)
        starts = np.array([chain.numbers[start] for start in self.starts])
        self._last = limit = (self._last and self._last.renewed(weights)) or Limit(weights, starts)
        if limit.losses()[2].max(initial=-np.inf) <= np.log(TOLERANCE):  # or else the set must grow in any case
            limit.deepen()
        return weights, limit
