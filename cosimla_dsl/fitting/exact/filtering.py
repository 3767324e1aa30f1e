"""The probabilities of rows that have times, by a forward filter; and their gradient, by one backward pass."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import LOGS, PLAIN, Arithmetic
from cosimla_dsl.fitting.exact.chain import Chain, Sink, Weights
from cosimla_dsl.fitting.exact.forest import NONE, Forest
from cosimla_dsl.fitting.exact.formulas import Formulas, Table
from cosimla_dsl.fitting.exact.generators import Generators, Propagator
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.moves import cases_of
from cosimla_dsl.fitting.exact.problem import ROUNDING, TOLERANCE, Problem, Solved, TooLarge, require_room
from cosimla_dsl.fitting.exact.squaring import Squaring
from cosimla_dsl.fitting.exact.uniformisation import Reachability, Uniformisation

_MARGIN = 32.0  # the jumps that are left out are exp(−this) times as likely as the least likely row
_FIRST_DEPTH = _MARGIN + 16
_DEEPEST_PLAIN = 600.0  # beyond exp(−this), plain numbers come too near to underflow


class Layout:
    """A forest on one set of states: the states that each reading adds up, as *entries*."""

    def __init__(self, problem: Problem, forest: Forest, looks: Looks, chain: Chain) -> None:
        require_room(2 * len(forest.parents) * chain.width, f"the laws of {chain.size:,} states at all times")
        self.forest, self.chain = forest, chain
        masks = looks.masks(chain)
        self.readings, self.states = masks[forest.read_patterns].tocoo().coords
        self.nodes = forest.read_nodes[self.readings]
        # By level: for each entry of the nodes that are given a look, the node's place in the level, and the state.
        conditioned = np.concatenate([np.zeros(0, np.int64), *(level.conditioned for level in forest.levels)])
        places, states = masks[forest.read_patterns[forest.givens[conditioned]]].tocoo().coords
        firsts = np.cumsum([0, *(len(level.conditioned) for level in forest.levels)])
        bounds = np.searchsorted(places, firsts)
        self.looks = [
            (places[a:b] - first, states[a:b]) for a, b, first in zip(bounds, bounds[1:], firsts, strict=False)
        ]
        entry = problem.variants[0].entry
        is_inside, ends_inside = (Formulas({}, 0.0, each).by_state(entry) == 1 for each in (chain.states, chain.ends))
        is_plain = ~chain.in_tail & (chain.targets != chain.sink(Sink.FAULT))
        self.entering = np.flatnonzero(~is_inside[chain.sources] & ends_inside & is_plain)


class Pass:
    """The law at each node, and the logarithm of each reading's probability."""

    def __init__(self, layout: Layout, propagator: Propagator | Reachability, arithmetic: Arithmetic) -> None:
        self.layout, self._propagator, self.arithmetic = layout, propagator, arithmetic
        forest, chain = layout.forest, layout.chain
        self.laws = laws = np.full((len(forest.parents), chain.width), arithmetic.zero)
        laws[list(forest.roots.values()), [chain.numbers[state] for state in forest.roots]] = arithmetic.of(1.0)
        self._divisors = np.zeros(len(laws))
        for number, ((moved, given), (places, states)) in enumerate(zip(forest.levels, layout.looks, strict=True)):
            if len(moved):
                laws[moved] = propagator.forward(number, laws, forest.parents[moved], forest.legs[moved])
            if len(given):
                kept = laws[forest.parents[given][places], states]
                totals = arithmetic.sums(places, kept, len(given))
                self._divisors[given] = totals = np.where(totals > arithmetic.zero, totals, 1.0)
                laws[given[places], states] = arithmetic.over(kept, totals[places])
        allowed = laws[layout.nodes, layout.states]
        self.logs = arithmetic.log(arithmetic.sums(layout.readings, allowed, len(forest.read_nodes)))

    def in_sink(self, sink: Sink) -> Floats:
        """By reading: the logarithm of the probability that has gone to this sink since the last look."""
        return self.arithmetic.log(self.laws[self.layout.forest.read_nodes, self.layout.chain.sink(sink)])

    def back_from_readings(self, counts: Floats) -> Floats:
        """The derivatives by U of the sum, with these counts, of the log-probabilities of whole branches."""
        layout = self.layout
        return self._back(layout.nodes, layout.states, (np.log(counts) - self.logs)[layout.readings])

    def back_from_sink(self, sink: Sink, logs: Floats) -> Floats:
        """The derivatives by U of the sum over the readings of a sink's probability, times exp(logs)."""
        nodes = self.layout.forest.read_nodes
        return self._back(nodes, np.full(len(nodes), self.layout.chain.sink(sink)), logs)

    def _back(self, nodes: Ints, states: Ints, logs: Floats) -> Floats:
        forest, arithmetic, propagator = self.layout.forest, self.arithmetic, self._propagator
        assert not isinstance(propagator, Reachability)
        adjoints = np.full(self.laws.shape, arithmetic.zero)
        arithmetic.plus.at(adjoints, (nodes, states), arithmetic.of_log(logs))
        for number in reversed(range(len(forest.levels))):
            (moved, given), (places, kept) = forest.levels[number], self.layout.looks[number]
            if len(given):
                own = given[places]
                scaled = arithmetic.over(adjoints[own, kept], self._divisors[own])
                # A state that the law excludes could otherwise gather a derivative without bound.
                scaled[self.laws[own, kept] == arithmetic.zero] = arithmetic.zero
                arithmetic.plus.at(adjoints, (forest.parents[own], kept), scaled)
            if len(moved) and (later := adjoints[moved]).max() > arithmetic.zero:
                earlier = propagator.backward(number, self.laws, forest.parents[moved], forest.legs[moved], later)
                arithmetic.plus.at(adjoints, *earlier)
        return propagator.collect()


class Filter:
    """Solves a problem with times, at one fineness of the steps of smooth rates."""

    def __init__(self, problem: Problem, looks: Looks, fineness: int) -> None:
        self._problem, self._looks, self.forest = problem, looks, Forest(problem, looks, fineness)
        self._instants = self.forest.itinerary.instants
        self.cases = cases_of(problem, self._instants)
        self._depth = _FIRST_DEPTH
        self._layout = lru_cache(2)(lambda chain: Layout(problem, self.forest, looks, chain))

    def solve(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> Solved:
        forest, layout = self.forest, self._layout(chain)
        weights = Weights(self._problem, self._instants, chain, values)
        generators = Generators(forest.itinerary, weights, layout.entering)
        done, work = self._deep_enough(layout, generators, most_work)
        logs, lost, faults = done.logs, done.in_sink(Sink.OUTSIDE), done.in_sink(Sink.FAULT)
        is_missed = (logs == -np.inf) & self._is_first_miss(logs)
        # An impossible row comes first, since the state that it shows may be the only way to a fault.
        if (faults > -np.inf).any() and (faults[is_missed] > -np.inf).all():
            flows = generators.flows(done.back_from_sink(Sink.FAULT, np.where(faults > -np.inf, 0.0, -np.inf)))
            flows[:, weights.targets != chain.sink(Sink.FAULT)] = -1.0
            generator, edge = np.unravel_index(np.argmax(flows), flows.shape)
            raise weights.fault(generators.nearer[generator], int(edge))

        unmatched = np.flatnonzero(np.append(is_missed, False)[forest.row_readings])
        leaks = self._leaks(done, generators, lost > logs + np.log(TOLERANCE))
        if is_missed.any() and lost.max() <= np.log(TOLERANCE):
            supports = self._supports(layout, generators).laws > 0
            distance = self._looks.distance(
                forest.read_patterns[is_missed], supports[forest.read_nodes[is_missed]], chain
            )
            if leaks is None and supports[forest.read_nodes[is_missed], chain.sink(Sink.OUTSIDE)].any():
                is_exit = (chain.targets == chain.sink(Sink.OUTSIDE)) & weights.table.any(axis=0)[: len(chain.targets)]
                leaks = 1.0 * (is_exit & supports.any(axis=0)[chain.sources])
            return Solved.unfinished(len(values), unmatched, leaks, distance)
        if leaks is not None:
            return Solved.unfinished(len(values), unmatched, leaks)

        # A branch's probability is that of all its rows, divided by that of the first.
        adjoint = done.back_from_readings(forest.counts(forest.is_last & ~forest.is_first))
        if (firsts := forest.counts(forest.is_first & ~forest.is_last)).any():
            adjoint -= done.back_from_readings(firsts)
        gradient = weights.gradient(generators.by_weights(adjoint))
        shares = np.exp(lost - logs) + ROUNDING * (1 + np.abs(logs))
        error = np.sum(forest.counts(np.ones_like(forest.is_first)) * shares)
        return Solved(np.where(forest.is_first, 0.0, np.append(logs, 0.0)[forest.row_readings]), gradient, error, work)

    def laws(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> tuple[Floats, Ints]:
        """Some laws on the states, and for each row the one that it has given those before it; or NONE."""
        forest, layout = self.forest, self._layout(chain)
        weights = Weights(self._problem, self._instants, chain, values)
        done, _ = self._deep_enough(layout, Generators(forest.itinerary, weights, layout.entering), most_work)
        nodes = np.append(forest.read_nodes, NONE)[forest.row_readings]
        return done.arithmetic.plain(done.laws[:, : chain.size]), np.where(
            forest.is_first | forest.is_entry, NONE, nodes
        )

    def _leaks(self, done: Pass, generators: Generators, is_leaky: Flags) -> Floats | None:
        """By edge: its share of what these readings lose to the outside, added up over them; None if there are none."""
        if not is_leaky.any():
            return None
        chain, floor = done.layout.chain, -_DEEPEST_PLAIN if done.arithmetic is PLAIN else -np.inf
        adjoint = done.back_from_sink(
            Sink.OUTSIDE, np.where(is_leaky, -done.in_sink(Sink.OUTSIDE).clip(floor), -np.inf)
        )
        flows = generators.flows(adjoint)[:, : len(chain.sources)].sum(axis=0)
        return np.where(chain.targets == chain.sink(Sink.OUTSIDE), flows, 0.0)

    def _supports(self, layout: Layout, generators: Generators) -> Pass:
        """A pass whose laws are positive exactly where the graph allows."""
        return Pass(layout, Reachability(generators.steps, self.forest.leg_generators, self.forest.leg_lengths), PLAIN)

    def _is_first_miss(self, logs: Floats) -> Flags:
        """Flag the readings whose earlier rows all have some probability."""
        return np.asarray(np.append(logs, 0.0)[self.forest.histories[self.forest.read_nodes]] > -np.inf)

    def _deep_enough(self, layout: Layout, generators: Generators, most_work: float) -> tuple[Pass, float]:
        """Run the filter with enough jumps and range for each reading that the graph allows. Also return its work."""
        forest, depth, possible = self.forest, min(self._depth, _DEEPEST_PLAIN), None
        while True:
            propagator, arithmetic, work = self._propagator(generators, depth)
            if not work <= most_work:
                jumps = (generators.steps.rates[forest.leg_generators] * forest.leg_lengths).max()
                raise TooLarge(f"{layout.chain.size:,} states would have to be followed through {jumps:.2g} jumps")
            done = Pass(layout, propagator, arithmetic)
            if (done.in_sink(Sink.OUTSIDE) > np.maximum(done.logs, np.log(TOLERANCE))).any():
                return done, work  # more states are needed first
            is_zero = done.logs == -np.inf
            needed = _MARGIN - done.logs.min(initial=0.0, where=~is_zero)
            if is_zero.any():
                possible = possible or self._supports(layout, generators)
                if (is_zero & (possible.logs > -np.inf)).any():
                    needed = np.inf
            if needed <= depth:
                self._depth = max(needed + _FIRST_DEPTH - _MARGIN, _FIRST_DEPTH)
                return done, work
            depth = min(needed + 1, 2 * depth) if needed > _DEEPEST_PLAIN else needed + 1

    def _propagator(self, generators: Generators, depth: float) -> tuple[Propagator, Arithmetic, float]:
        """The faster propagator, with its arithmetic and its work."""
        forest, arithmetic = self.forest, PLAIN if depth <= _DEEPEST_PLAIN else LOGS
        legs = generators.steps, forest.leg_generators, forest.leg_lengths
        dense, vectors = Squaring(*legs, depth), Uniformisation(*legs, depth, arithmetic)
        dense_work = dense.work(len(forest.levels), len(forest.parents)) if arithmetic is PLAIN else np.inf
        work = 0.0
        for moved, _ in forest.levels:
            work += vectors.work(forest.parents[moved], forest.legs[moved]) if len(moved) else 0.0
            if work > dense_work:
                return dense, arithmetic, dense_work
        return vectors, arithmetic, work
