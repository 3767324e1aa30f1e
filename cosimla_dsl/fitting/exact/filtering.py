"""The probabilities of rows that have times, by a forward filter; and their gradient, by one backward pass."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from itertools import compress

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import LOGS, PLAIN
from cosimla_dsl.fitting.exact.chain import Chain, Sink, Weights
from cosimla_dsl.fitting.exact.columns import Columns
from cosimla_dsl.fitting.exact.forest import NONE, Forest, Resolution
from cosimla_dsl.fitting.exact.formulas import Table
from cosimla_dsl.fitting.exact.generators import Generators
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.moves import cases_of
from cosimla_dsl.fitting.exact.passes import Engine, Layout, Pass
from cosimla_dsl.fitting.exact.problem import ROUNDING, TOLERANCE, Problem, Solved, TooLarge
from cosimla_dsl.fitting.exact.squaring import Squaring
from cosimla_dsl.fitting.exact.uniformisation import Averaging, Reachability, Uniformisation

_MARGIN = 32.0  # the jumps that are left out are exp(−this) times as likely as the least likely row
_FIRST_DEPTH = _MARGIN + 8
_DEEPEST_PLAIN = 600.0  # beyond exp(−this), plain numbers come too near to underflow
_NEEDLESS = 1e-5 * TOLERANCE  # entries into a state; the margin lets the parameters move before the set must grow
_WORTH_COMPILING = 3e7  # nanoseconds of one evaluation; a fit of a hundred such takes longer than compiling does


class Filter:
    """Solves a problem with times or with a period, at one resolution."""

    def __init__(self, problem: Problem, looks: Looks, resolution: Resolution) -> None:
        self._problem, self._looks, self.forest = problem, looks, Forest(problem, looks, resolution)
        self.instants = self.forest.itinerary.instants
        self.cases = cases_of(problem, self.instants)
        self._depth = _FIRST_DEPTH
        self._layout = lru_cache(2)(lambda chain: Layout(problem, self.forest, looks, chain))

    def solve(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> Solved:
        forest, layout = self.forest, self._layout(chain)
        weights = Weights(self._problem, self.instants, chain, values)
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

        unmatched = self._rows(is_missed)
        leaks = self._leaks(done, generators, lost > logs + np.log(TOLERANCE))
        if is_missed.any() and lost.max() <= np.log(TOLERANCE):
            return self._missed(layout, generators, is_missed, leaks)
        if leaks is not None or len(unmatched):
            return Solved.unfinished(len(values), unmatched, leaks)

        # A branch's probability is that of all its rows, divided by that of the first.
        adjoint = done.back_from_readings(forest.counts(forest.is_last & ~forest.is_first))
        if (firsts := forest.counts(forest.is_first & ~forest.is_last)).any():
            adjoint -= done.back_from_readings(firsts)
        # A hidden variable may be beyond the set at one row, and show that only at a later one.
        hidden = generators.exits_in_hindsight(adjoint) if forest.has_looks else np.zeros(1)
        if hidden.sum() > TOLERANCE * len(forest.is_first):
            return Solved.unfinished(len(values), unmatched, hidden[: len(chain.sources)])
        gradient = weights.gradient(generators.by_weights(adjoint))
        shares = np.exp(lost - logs) + ROUNDING * (1 + np.abs(logs))
        error = np.sum(forest.counts(np.ones_like(forest.is_first)) * shares) + hidden.sum()
        terms = np.where(forest.is_first, 0.0, np.append(logs, 0.0)[forest.row_readings])
        return Solved(terms, gradient, error, work, drift=done.drift())

    def laws(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> tuple[Floats, Ints]:
        """Some laws on the states, and for each row the one that it has given those before it; or NONE."""
        forest, layout = self.forest, self._layout(chain)
        weights = Weights(self._problem, self.instants, chain, values)
        done, _ = self._deep_enough(layout, Generators(forest.itinerary, weights, layout.entering), most_work)
        nodes = np.append(forest.read_nodes, NONE)[forest.row_readings]
        nodes[forest.is_first | forest.is_entry] = NONE
        return done.arithmetic.plain(done.laws[:, : chain.size]), nodes

    def pruned(self, chain: Chain, values: Mapping[str, Table], most_work: float) -> Chain:
        """The chain without the states that paths hardly ever enter. Their high rates would slow every evaluation."""
        layout, weights = self._layout(chain), Weights(self._problem, self.instants, chain, values)
        generators = Generators(self.forest.itinerary, weights, layout.entering)
        done, _ = self._deep_enough(layout, generators, most_work)
        entries = np.bincount(weights.targets, generators.flows(done.back_from_everything()).sum(axis=0), chain.width)
        is_needless = entries < _NEEDLESS
        is_needless[[chain.numbers[state] for state in self.forest.roots]] = False
        return Chain(chain.cases, list(compress(chain.listed, ~is_needless)), chain.ceiling, chain.reaches)

    def _rows(self, is_chosen: Flags) -> Ints:
        """The rows that have the chosen readings."""
        return np.flatnonzero(np.append(is_chosen, False)[self.forest.row_readings])

    def _missed(self, layout: Layout, generators: Generators, is_missed: Flags, leaks: Floats | None) -> Solved:
        """The outcome if the graph has no way to some readings. Without `leaks`, any exit may lead there."""
        forest, chain = self.forest, layout.chain
        supports: Flags = self._supports(layout, generators).laws.astype(np.bool_)
        distance = self._looks.distance(forest.read_patterns[is_missed], supports[forest.read_nodes[is_missed]], chain)
        if leaks is None and supports[:, chain.sink(Sink.OUTSIDE)].any():
            has_weight = generators.steps.entries[:, : len(chain.sources)].any(axis=0)
            leaks = 1.0 * (
                has_weight & (chain.targets == chain.sink(Sink.OUTSIDE)) & supports.max(axis=0)[chain.sources]
            )
        return Solved.unfinished(len(self._problem.fitted), self._rows(is_missed), leaks, distance)

    def _leaks(self, done: Pass, generators: Generators, is_leaky: Flags) -> Floats | None:
        """Each edge's share of what leaves the set, summed over the leaky readings; or None if none is leaky."""
        if not is_leaky.any():
            return None
        chain, floor = done.layout.chain, -_DEEPEST_PLAIN if done.arithmetic is PLAIN else -np.inf
        scales = np.where(is_leaky, -done.in_sink(Sink.OUTSIDE).clip(floor), -np.inf)
        adjoint = done.back_from_sink(Sink.OUTSIDE, scales)
        flows = generators.flows(adjoint)[:, : len(chain.sources)].sum(axis=0)
        return np.where(chain.targets == chain.sink(Sink.OUTSIDE), flows, 0.0)

    def _supports(self, layout: Layout, generators: Generators) -> Pass:
        """A pass whose laws are positive exactly where the graph allows."""
        graph = Reachability(generators.steps, self.forest.leg_generators, self.forest.leg_lengths)
        return Pass(layout, Engine(graph, graph, PLAIN))

    def _is_first_miss(self, logs: Floats) -> Flags:
        """Flag the readings whose earlier rows all have some probability."""
        return np.asarray(np.append(logs, 0.0)[self.forest.histories[self.forest.read_nodes]] > -np.inf)

    def _deep_enough(self, layout: Layout, generators: Generators, most_work: float) -> tuple[Pass, float]:
        """Run the filter with enough jumps and range for each reading that the graph allows. Also return its work."""
        forest, depth, possible = self.forest, min(self._depth, _DEEPEST_PLAIN), None
        while True:
            engine, work = self._engine(generators, depth)
            if not work <= most_work:
                jumps = (generators.steps.rates[forest.leg_generators] * forest.leg_lengths).max()
                raise TooLarge(f"{layout.chain.size:,} states would have to be followed through {jumps:.2g} jumps")
            done = Pass(layout, engine)
            if (done.in_sink(Sink.OUTSIDE) > np.maximum(done.logs, np.log(TOLERANCE))).any():
                return done, work  # more states are needed first
            is_zero = done.logs == -np.inf
            needed = _MARGIN - done.logs.min(initial=0.0, where=~is_zero)
            if forest.has_looks:  # what a row makes unlikely, a later row may make likely again
                needed = max(needed, min(2 * needed - _MARGIN, _DEEPEST_PLAIN - 1))
            if is_zero.any():
                possible = possible or self._supports(layout, generators)
                if (is_zero & (possible.logs > -np.inf)).any():
                    needed = np.inf
            if needed <= depth:
                self._depth = max(needed + _FIRST_DEPTH - _MARGIN, _FIRST_DEPTH)
                return done, work
            depth = min(needed + 1, 2 * depth) if needed > _DEEPEST_PLAIN else needed + 1

    def _engine(self, generators: Generators, depth: float) -> tuple[Engine, float]:
        """The fastest engine, and its work."""
        forest, arithmetic = self.forest, PLAIN if depth <= _DEEPEST_PLAIN else LOGS
        legs, terms = (generators.steps, forest.leg_generators, forest.leg_lengths, depth), forest.averages
        dense = Squaring(*legs)
        widest = max((len(level.moved) for level in forest.levels), default=0)
        dense_work = dense.work(len(forest.levels), len(forest.parents), widest) if arithmetic is PLAIN else np.inf

        def fastest(loops: type[Columns]) -> tuple[Engine, float]:
            vectors, averager = Uniformisation(*legs, arithmetic, loops), Averaging(*legs, arithmetic, loops)
            averaging_work, work = averager.work(terms.parents, terms.legs) if len(terms.legs) else 0.0, 0.0
            for moved, _ in forest.levels:
                work += vectors.work(forest.parents[moved], forest.legs[moved]) if len(moved) else 0.0
                if work > dense_work:
                    return Engine(dense, averager, arithmetic), dense_work + averaging_work
            return Engine(vectors, averager, arithmetic), work + averaging_work

        engine, work = fastest(Columns)
        if arithmetic is LOGS or work < _WORTH_COMPILING:
            return engine, work
        from cosimla_dsl.fitting.exact.compiled_columns import CompiledColumns

        return fastest(CompiledColumns)
