"""The rows as a forest of laws, in which equal histories are computed once.

A root is one state. Any other node is its parent's law after a leg, or given a look. A *reading* is the probability of
a pattern under a node's law. A row that fixes the whole state ends its branch, and the next row starts from a root.

The long run of a model with a period is a node too: the average of the laws over a late period.
"""

from __future__ import annotations

from functools import cache, reduce
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.chain import State
from cosimla_dsl.fitting.exact.itinerary import Itinerary, Leg, Mode
from cosimla_dsl.fitting.exact.looks import Looks
from cosimla_dsl.fitting.exact.problem import Problem, TooLarge, distinct_rows
from cosimla_dsl.ir import Var, walk
from cosimla_dsl.ir.graph import FALSE

NONE = -1
_MOST_NODES = 1 << 21  # more would take minutes to list


class Level(NamedTuple):
    """The nodes at one depth: those after a leg, and those given a look."""

    moved: Ints
    conditioned: Ints


class Resolution(NamedTuple):
    """How closely time is followed."""

    fineness: int = 0  # a piece with smooth rates has 2 to this power steps
    periods: int = 4  # that pass before the one which stands for the long run


class Averages(NamedTuple):
    """The terms of the nodes that are averages over a period: a parent's law over a leg, with that leg's share."""

    nodes: Ints
    parents: Ints
    legs: Ints
    shares: Floats


class Forest:
    """The nodes and the readings of a problem with times, or with a period."""

    def __init__(self, problem: Problem, looks: Looks, resolution: Resolution) -> None:
        self._problem, self._looks = problem, looks
        self.itinerary = Itinerary(problem, resolution.fineness)
        self.roots: dict[State, int] = {}
        self._legs: dict[Leg, int] = {}
        self._children: dict[tuple[int, int, int], int] = {}
        self._nodes: list[tuple[int, int, int, int, int]] = []
        self._readings: dict[tuple[int, int], int] = {}
        self._after = cache(self._moved)
        self.row_readings = np.full(len(problem.rows), NONE)
        self.is_first = np.zeros(len(problem.rows), np.bool_)  # by row: the likelihood is conditional on it
        self.is_last = np.ones(len(problem.rows), np.bool_)  # by row: it ends its branch
        self.is_entry = np.zeros(len(problem.rows), np.bool_)
        self._terms: list[tuple[int, int, int, float]] = []
        self._marks: list[tuple[int, int]] = []
        if problem.observations.times is None:
            self._add_long_run(resolution.periods)
        elif problem.observations.subjects is None:
            self._add_draws()
        else:
            self._add_subjects(problem.observations.subjects[problem.rows].tolist())

        # By node: its parent, its leg or else its reading, its depth, and the last reading on the way to it.
        self.parents, self.legs, self.givens, depths, self.histories = np.array(self._nodes, np.int64).reshape(-1, 5).T
        self.has_looks = bool((self.givens != NONE).any())
        self.read_nodes, self.read_patterns = np.array(list(self._readings), np.int64).reshape(-1, 2).T
        self.leg_generators = np.array([generator for generator, _ in self._legs], np.int64)
        self.leg_lengths = np.array([length for _, length in self._legs], float)
        terms = np.array(self._terms, float).reshape(-1, 4).T
        nodes, parents, legs = terms[:3].astype(np.int64)
        self.averages = Averages(nodes, parents, legs, terms[3])
        self.marks = np.array(self._marks, np.int64).reshape(-1, 2)  # pairs of nodes that agree in the long run
        order = np.argsort(depths, kind="stable")
        by_depth = np.split(order, np.flatnonzero(np.diff(depths[order])) + 1)[1:]
        self.levels = [Level(nodes[self.legs[nodes] != NONE], nodes[self.legs[nodes] == NONE]) for nodes in by_depth]

    def counts(self, is_chosen: Flags) -> Floats:
        """Count the chosen rows of the data that share each reading."""
        chosen = self.row_readings[is_chosen & (self.row_readings != NONE)]
        return np.bincount(chosen, minlength=len(self.read_nodes)).astype(float)

    def _add_long_run(self, periods: int) -> None:
        problem, period, averages = self._problem, self._problem.model.period, []
        assert period
        for condition in range(len(problem.settings)):
            legs = self.itinerary.legs(condition, 0.0, period, Mode.FREE)
            starts = [self._from_start(condition, 0.0)]
            for _ in range(periods):
                starts.append(reduce(self._along, legs, starts[-1]))
            self._marks += [(starts[-1], starts[-2]), (starts[-1], starts[periods // 2])]
            averages.append(self._parentless())
            generators, node = list(self.itinerary.generators), starts[-1]
            for generator, length in legs:
                if generators[generator].is_continuous == problem.model.continuous:  # an `at` rule takes no time
                    self._terms.append((averages[-1], node, self._legs[generator, length], length / period))
                node = self._along(node, (generator, length))
        pairs = zip(problem.conditions.tolist(), self._looks.patterns.tolist(), strict=True)
        self.row_readings = np.array([self._reading(averages[condition], pattern) for condition, pattern in pairs])

    def _add_draws(self) -> None:
        problem, patterns = self._problem, self._looks.patterns
        assert problem.observations.times is not None
        times = problem.observations.times[problem.rows]
        first, kinds = distinct_rows(np.column_stack([problem.conditions, times, patterns]))
        distinct = zip(problem.conditions[first].tolist(), times[first].tolist(), patterns[first].tolist(), strict=True)
        readings = [self._reading(self._from_start(condition, time), pattern) for condition, time, pattern in distinct]
        self.row_readings = np.array(readings)[kinds]

    def _add_subjects(self, subjects: list[int]) -> None:
        problem, patterns, conditions = self._problem, self._looks.patterns.tolist(), self._problem.conditions.tolist()
        assert problem.observations.times is not None
        times, settled = problem.observations.times[problem.rows].tolist(), cache(self._looks.settled)
        has_entries = _check_entry(problem)
        node, was_inside = NONE, False
        for row, pattern in enumerate(patterns):
            state, is_inside = settled(pattern)
            if row == 0 or subjects[row] != subjects[row - 1]:
                self.is_first[row], was_inside = True, False
                node = NONE if state else self._from_start(conditions[row], times[row])
            else:
                self.is_entry[row] = is_entry = bool(is_inside and not was_inside)
                mode = Mode.ENTRY if is_entry else Mode.TABOO if has_entries else Mode.FREE
                node = self._after(node, conditions[row - 1], times[row - 1], times[row], mode)
            was_inside = was_inside if is_inside is None else is_inside
            if node != NONE:
                self.row_readings[row] = reading = self._reading(node, pattern)
            if subjects[row + 1 : row + 2] == [subjects[row]]:
                self.is_last[row] = state is not None
                node = self._root(state) if state else self._child(node, NONE, reading)
        if has_entries and all(settled(pattern)[1] is None for pattern in set(patterns)):
            message = "no row of the data tells whether the condition of --exact-entry holds"
            raise CosimlaError(message, hint="give a condition on the columns that were observed")

    def _from_start(self, condition: int, time: float) -> int:
        return self._after(self._root(self._problem.start(condition)), condition, None, time, Mode.FREE)

    def _moved(self, node: int, condition: int, first: float | None, last: float, mode: Mode) -> int:
        return reduce(self._along, self.itinerary.legs(condition, first, last, mode), node)

    def _along(self, node: int, leg: Leg) -> int:
        return self._child(node, self._legs.setdefault(leg, len(self._legs)), NONE)

    def _root(self, state: State) -> int:
        if state not in self.roots:
            self.roots[state] = self._parentless()
        return self.roots[state]

    def _parentless(self) -> int:
        self._nodes.append((NONE, NONE, NONE, 0, NONE))
        return len(self._nodes) - 1

    def _child(self, parent: int, leg: int, reading: int) -> int:
        node = self._children.setdefault((parent, leg, reading), len(self._nodes))
        if node == len(self._nodes):
            *_, depth, history = self._nodes[parent]
            self._nodes.append((parent, leg, reading, depth + 1, history if reading == NONE else reading))
            if node > _MOST_NODES:
                raise TooLarge(f"the rates would have to be followed through more than {_MOST_NODES:,} steps of time")
        return node

    def _reading(self, node: int, pattern: int) -> int:
        return self._readings.setdefault((node, pattern), len(self._readings))


def _check_entry(problem: Problem) -> bool:
    """Whether some times of entry are exact. Refuse an entry that may have a probability, and not a density."""
    for variant in problem.variants:
        read = {node.index for node in walk(variant.entry) if isinstance(node, Var)}
        for rule in variant.model.rules:
            if rule.at and any(read.intersection(update.written) for update in rule.updates):
                message = f"--exact-entry needs random times of entry, but rule `{rule.name}` fires at fixed times"
                raise CosimlaError(message, rule.span)
    return problem.variants[0].entry is not FALSE
