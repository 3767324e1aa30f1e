"""One pass of a forward filter over a forest, and the backward passes that differentiate it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import Arithmetic, log_sums
from cosimla_dsl.fitting.exact.chain import Chain, Sink
from cosimla_dsl.fitting.exact.forest import Forest
from cosimla_dsl.fitting.exact.formulas import Formulas
from cosimla_dsl.fitting.exact.generators import Propagator
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.problem import Problem, require_room
from cosimla_dsl.fitting.exact.uniformisation import Reachability


class Engine(NamedTuple):
    """What carries the laws along legs, and what averages them over legs; and how both hold numbers."""

    propagator: Propagator | Reachability
    averager: Propagator | Reachability
    arithmetic: Arithmetic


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

    def __init__(self, layout: Layout, engine: Engine) -> None:
        self.layout, self._engine, self.arithmetic = layout, engine, engine.arithmetic
        propagator, averager, arithmetic = engine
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
        if len((terms := forest.averages).nodes):
            means = averager.forward(0, laws, terms.parents, terms.legs)
            arithmetic.plus.at(laws, terms.nodes, arithmetic.times(means, arithmetic.of(terms.shares[:, None])))
        allowed = laws[layout.nodes, layout.states]
        self.logs = arithmetic.log(arithmetic.sums(layout.readings, allowed, len(forest.read_nodes)))

    def in_sink(self, sink: Sink) -> Floats:
        """The logarithm of the probability that has gone to this sink between the last look and each reading."""
        return self.arithmetic.log(self.laws[self.layout.forest.read_nodes, self.layout.chain.sink(sink)])

    def drift(self) -> float:
        """How far the laws at the starts of late periods differ, in shares of each state or of the least likely row."""
        latest, earlier = self.arithmetic.log(self.laws[self.layout.forest.marks.T, : self.layout.chain.size])
        scale = np.logaddexp(latest, self.logs.min())
        return float(np.abs(np.exp(latest - scale) - np.exp(earlier - scale)).max(initial=0.0))

    def back_from_readings(self, counts: Floats) -> Floats:
        """The derivatives by U of the sum, with these counts, of the log-probabilities of whole branches."""
        layout = self.layout
        return self._back(layout.nodes, layout.states, (np.log(counts) - self.logs)[layout.readings])

    def back_from_sink(self, sink: Sink, logs: Floats) -> Floats:
        """The derivatives by U of the sum over the readings of a sink's probability, times exp(logs)."""
        nodes = self.layout.forest.read_nodes
        return self._back(nodes, np.full(len(nodes), self.layout.chain.sink(sink)), logs)

    def back_from_everything(self) -> Floats:
        """The derivatives by U of the sum over the readings of the whole mass, divided by the reading's probability."""
        (nodes, kinds), width = np.unique_inverse(self.layout.forest.read_nodes), self.laws.shape[1]
        logs = log_sums(kinds, -self.logs, len(nodes))
        return self._back(nodes.repeat(width), np.tile(np.arange(width), len(nodes)), logs.repeat(width))

    def _back(self, nodes: Ints, states: Ints, logs: Floats) -> Floats:
        forest, (propagator, averager, arithmetic) = self.layout.forest, self._engine
        assert not isinstance(propagator, Reachability)
        assert not isinstance(averager, Reachability)
        adjoints = np.full(self.laws.shape, arithmetic.zero)
        arithmetic.plus.at(adjoints, (nodes, states), arithmetic.of_log(logs))
        if len((terms := forest.averages).nodes):
            later = arithmetic.times(adjoints[terms.nodes], arithmetic.of(terms.shares[:, None]))
            arithmetic.plus.at(adjoints, *averager.backward(0, self.laws, terms.parents, terms.legs, later))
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
        return propagator.collect() + averager.collect()
