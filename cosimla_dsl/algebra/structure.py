"""What every solver needs to know of a chain: its jump chain, components and closed classes."""

from typing import Any

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.graph import jump_chain, settle, strong_components
from cosimla_dsl.algebra.shared import SharedMatrix
from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.work import charge

_LONGEST_WALK = 50_000  # steps to propose an anchor; a poor proposal only costs another solve


class ChainStructure:
    """A chain's jump chain `graph`, the `totals` that its rows were divided by, and its closed classes.

    `classes` has the number of each state's closed class, or -1 for a transient state.
    """

    def __init__(self, moves: Any, kill: Floats, in_place: bool = False) -> None:
        charge(costs.CHAIN_PER_STATE * len(kill) + costs.CHAIN_PER_MOVE * moves.nnz)
        self.graph, self.totals = jump_chain(moves, kill, in_place)
        self.components = components = strong_components(self.graph)
        numbers = np.where(components.closed, np.cumsum(components.closed) - 1, -1).astype(np.int32)
        self.classes: Indices = numbers[components.label]
        self.class_sizes: Indices = components.sizes[components.closed]
        self.reducible = len(components.sizes) > 1
        self.recurrent: Flags = self.classes >= 0

    def moves(self) -> Any:
        """The jump chain as a sparse matrix, which shares its memory."""
        graph = self.graph
        return SharedMatrix((graph.weight, graph.target, graph.start), shape=(graph.size, graph.size))

    def class_sums(self, values: Floats) -> Floats:
        """For each state, the sum of the values in its class. Transient states count as one class."""
        if not self.reducible:
            return np.full(len(values), values.sum())
        return np.asarray(np.bincount(self.classes + 1, values)[self.classes + 1], np.float64)

    def peaks(self, values: Floats) -> Indices:
        """The first state of each closed class at which the values are largest."""
        if len(self.class_sizes) == 1:
            return np.array([np.argmax(np.where(self.recurrent, values, -np.inf))], np.int32)
        largest = np.full(len(self.class_sizes) + 1, -np.inf)
        np.maximum.at(largest, self.classes, values)
        states = np.flatnonzero(values == largest[self.classes])
        first = np.full(len(largest), len(values))
        np.minimum.at(first, self.classes[states], states)
        return first[:-1].astype(np.int32)

    def likely_states(self, earlier: Indices | None) -> Indices:
        """A guess at each class's mode: its state among the `earlier` ones, or else the one that a walk visits most."""
        known = self.mask(earlier) if earlier is not None else np.zeros(self.graph.size, np.bool_)
        starts = self.peaks(known.astype(float))
        return self.walk(starts, ~known[starts])

    def walk(self, starts: Indices, chosen: Flags) -> Indices:
        """Given a state of each class, replace each `chosen` one by the state that a walk from it visits most."""
        steps = np.minimum(4 * (self.class_sizes - 1), _LONGEST_WALK) * chosen
        return settle(self.graph, starts, steps, ~self.recurrent)

    def mask(self, states: Indices) -> Flags:
        """A flag for each state that says whether it is one of these."""
        chosen = np.zeros(self.graph.size, np.bool_)
        chosen[states] = True
        return chosen

    def outflow(self, states: Indices) -> Floats:
        """The sum of these states' rows of the jump chain.

        For the anchors, it is the source whose left solution counts the visits to each state in a regenerative cycle.
        """
        graph = self.graph
        lengths = graph.start[states + 1] - graph.start[states]
        earlier = np.cumsum(lengths) - lengths  # edges in the rows before each
        edges = np.repeat(graph.start[states] - earlier, lengths) + np.arange(lengths.sum())
        return np.asarray(np.bincount(graph.target[edges], graph.weight[edges], graph.size), np.float64)
