"""A finite set of states with its edges, and their weights at any values of the parameters.

An edge that leaves the set ends in a *sink*. The sinks are numbered after the states.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Mapping, Sequence
from enum import IntEnum
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.errors import Span
from cosimla_dsl.fitting.exact import draws
from cosimla_dsl.fitting.exact.formulas import Formulas, Table
from cosimla_dsl.fitting.exact.moves import Case, outcomes_of, within_domains
from cosimla_dsl.fitting.exact.problem import (
    TOLERANCE,
    Inadmissible,
    Instants,
    Invalid,
    Problem,
    kinds_of,
    require_room,
)
from cosimla_dsl.fitting.exact.variants import with_values
from cosimla_dsl.ir.interpret import diagnose
from cosimla_dsl.timeline.pieces import NO_RULE

State = tuple[float, ...]
_FIRST_REACH = 16  # of an endless draw; it is doubled whenever its tail matters
_BATCH = 256  # states whose moves are listed together, since listing one takes as long as listing this many
_FAR_AHEAD = 1e12  # moves
_LEAK_SHARE = 1e-5  # of the largest leak; the set grows at each edge that loses more


class Sink(IntEnum):
    OUTSIDE = 0  # a state that is not in the set
    FAULT = 1  # the model is invalid on the way there
    EXCLUDED = 2  # the data rule out every path that goes there


class Chain:
    """The edges from some states. `ceiling` has, for each variable, a value beyond which no row can be produced."""

    def __init__(
        self,
        cases: Sequence[Case],
        states: Sequence[State],
        ceiling: Floats,
        reaches: Mapping[Span, int] | None = None,
    ) -> None:
        self.cases, self.listed, self.ceiling, self.reaches = cases, states, ceiling, reaches or {}
        self.size, self.width = len(states), len(states) + len(Sink)
        self.states = np.array(states, float)
        self.outcomes = [
            outcomes_of(case, self.states, self.reaches.get(case.rule.span, _FIRST_REACH)) for case in cases
        ]
        self.bounds = np.cumsum([0, *(len(each.sources) for each in self.outcomes)])  # of each case's edges
        self.sources: Ints = np.concatenate([np.zeros(0, np.int64), *(each.sources for each in self.outcomes)])
        self.in_tail: Flags = np.concatenate([np.zeros(0, np.bool_), *(each.in_tail for each in self.outcomes)])
        self.ends: Floats = np.concatenate([self.states[:0], *(each.targets for each in self.outcomes)])

    @cached_property
    def numbers(self) -> dict[State, int]:
        return {state: number for number, state in enumerate(self.listed)}

    @cached_property
    def targets(self) -> Ints:
        """The number of the state or the sink in which each edge ends."""
        outside, kinds = self.sink(Sink.OUTSIDE), kinds_of(np.concatenate([self.states, self.ends]))
        numbers = np.full(len(kinds), outside)
        numbers[kinds[: self.size]] = np.arange(self.size)
        targets = numbers[kinds[self.size :]]
        targets[np.isnan(self.ends).any(axis=1)] = self.sink(Sink.FAULT)
        targets[self.in_tail] = outside
        targets[(self.ends > self.ceiling).any(axis=1)] = self.sink(Sink.EXCLUDED)
        return targets

    def sink(self, which: Sink) -> int:
        return self.size + which

    def with_cases(self, cases: Sequence[Case]) -> Chain:
        """A chain on this one's states, with the cases of the rules at other instants."""
        return Chain(cases, self.listed, self.ceiling, self.reaches)

    def far_ahead(self) -> Chain | None:
        """Some states that lie very far beyond the exits, in their directions; None if the domains hold none."""
        exits = np.flatnonzero((self.targets >= self.size) & (self.targets != self.sink(Sink.FAULT)) & ~self.in_tail)
        if not len(exits):
            return None
        exits = exits[
            np.unique(np.searchsorted(self.bounds, exits, "right"), return_index=True)[1]
        ]  # one for each rule
        far = self.ends[exits] + _FAR_AHEAD * (self.ends[exits] - self.states[self.sources[exits]])
        listed = list(dict.fromkeys(map(tuple, far[within_domains(self.cases[0].model, far)].tolist())))
        return Chain([case for case in self.cases if not case.rule.draws], listed, self.ceiling) if listed else None

    def grown(self, leaks: Floats, more: int, values: Mapping[str, Table]) -> Chain:
        """The chain with about `more` further states: those nearest beyond the edges that lose most."""
        chosen = np.flatnonzero(leaks > _LEAK_SHARE * leaks.max())
        chosen = chosen[np.argsort(-leaks[chosen], kind="stable")]
        owners = np.searchsorted(self.bounds, chosen[self.in_tail[chosen]], "right") - 1
        longer = {self.cases[owner].rule.span: 2 * self.outcomes[owner].reach for owner in np.unique(owners)}
        exits = chosen[~self.in_tail[chosen]]
        exits = exits[np.sort(np.unique(kinds_of(self.ends[exits]), return_index=True)[1])]
        states = self.explored(self.ends[exits], self.ends[exits] - self.states[self.sources[exits]], more, values)
        return Chain(self.cases, states, self.ceiling, {**self.reaches, **longer})

    def explored(self, seeds: Floats, steps: Floats, more: int, values: Mapping[str, Table]) -> list[State]:
        """The states, the seeds, and what these lead to, nearest first, until `more` are new.

        `steps` are the moves that have led to the seeds.
        """
        found = dict.fromkeys(self.listed)
        queue = deque(dict(zip(map(tuple, seeds.tolist()), map(tuple, (seeds - steps).tolist()), strict=True)).items())
        found.update(dict.fromkeys(state for state, _ in queue))
        successors: dict[State, list[State]] = {}
        while queue and len(found) < self.size + more:
            if queue[0][0] not in successors:
                successors |= self._successors([pair for pair in queue if pair[0] not in successors], values)
            state, _ = queue.popleft()
            for target in successors[state]:
                if target not in found:
                    found[target] = None
                    queue.append((target, state))
        return list(found)

    def _successors(self, waiting: list[tuple[State, State]], values: Mapping[str, Table]) -> dict[State, list[State]]:
        """Where some states lead, which are given with their parents. Also list those that lie straight ahead."""
        states, parents = np.array(waiting).transpose(1, 0, 2)
        has_draws = any(case.rule.draws for case in self.cases)
        distances = np.arange(1 if has_draws else max(_BATCH // len(states), 1))
        ahead = (states + distances[:, None, None] * (states - parents)).reshape(-1, states.shape[1])
        batch = Chain(self.cases, list(dict.fromkeys(map(tuple, ahead.tolist()))), self.ceiling, self.reaches)
        is_taken = ~batch.in_tail & (batch.ends <= self.ceiling).all(axis=1)
        for each, first, stop in zip(batch.outcomes, batch.bounds, batch.bounds[1:], strict=False):
            weights = each.spread(each.formulas(values).of(each.case.weight)) + np.zeros((1, stop - first))
            is_taken[first:stop] &= (weights > 0).any(axis=0)
        # A draw leads many states to the same ends, and the first edge to each is enough to find it.
        if has_draws:
            taken = np.flatnonzero(is_taken)
            taken = taken[np.argsort(batch.sources[taken], kind="stable")]
            is_taken[:] = False
            is_taken[taken[np.unique(kinds_of(batch.ends[taken]), return_index=True)[1]]] = True
        successors: dict[State, list[State]] = {state: [] for state in batch.listed}
        for source, end in zip(batch.sources[is_taken].tolist(), batch.ends[is_taken].tolist(), strict=True):
            successors[batch.listed[source]].append(tuple(end))
        return successors


class Weights:
    """The weights of a chain's edges at some values of the parameters: `table` is by instant and edge.

    A state in which the model is invalid gets one more edge, to the sink of faults, and loses its others. So a fault
    counts only under the conditions that can reach it.
    """

    def __init__(self, problem: Problem, instants: Instants, chain: Chain, values: Mapping[str, Table]) -> None:
        self._problem, self.instants, self._values, self.chain = problem, instants, values, chain
        require_room(len(instants.times) * len(chain.sources), "the rates under all conditions")
        self._formulas: list[Formulas] = [each.formulas(values) for each in chain.outcomes]
        self._edges = [slice(*ends) for ends in zip(chain.bounds, chain.bounds[1:], strict=False)]
        table = np.zeros((len(instants.times), len(chain.sources)))
        for each, formulas, edges in zip(chain.outcomes, self._formulas, self._edges, strict=True):
            table[each.case.instants, edges] = each.spread(formulas.of(each.case.weight))
        totals = sums_by(chain.sources, np.where(table >= 0, table, np.nan), chain.size)
        is_faulty = ~np.isfinite(totals)
        if problem.model.weights == "prob":
            is_faulty |= (totals != 0) & (np.abs(totals - 1) > ir.PROBABILITY_SLACK)
        self.is_faulty: Flags = is_faulty  # by instant and state
        self.sources, self.targets, self.table = chain.sources, chain.targets, table
        if len(faulty := np.flatnonzero(is_faulty.any(axis=0))):
            table[is_faulty[:, chain.sources]] = 0.0
            self.sources = np.append(chain.sources, faulty)
            self.targets = np.append(chain.targets, np.full(len(faulty), chain.sink(Sink.FAULT)))
            self.table = np.column_stack([table, is_faulty[:, faulty]])

    def gradient(self, adjoint: Floats) -> Floats:
        """The gradient by the fitted parameters, from the derivatives by the table."""
        gradient = np.zeros(len(self._problem.fitted))
        for each, formulas, edges in zip(self.chain.outcomes, self._formulas, self._edges, strict=True):
            case = each.case
            own, weights = adjoint[case.instants, edges], self.table[case.instants, edges]
            if case.rule.draws and np.sum(own * weights, where=weights < 1e10 * draws.LEAST_MASS) > TOLERANCE:
                message = f"the data need a draw of rule `{case.rule.name}` whose probability is below 1e-290"
                raise Inadmissible(message, case.rule.span, "start from values that are nearer to the data")
            # A slope may overflow where it cannot matter, as that of (K / time)^n does just after time 0.
            matters = (weights > 0) & ~(np.abs(own * weights) < TOLERANCE**2)
            for number, slope in case.slopes:
                terms = own * each.spread(formulas.of(slope))
                gradient[number] += np.sum(terms, where=(own != 0) & (matters | np.isfinite(terms)))
        return gradient

    def fault(self, instant: int, edge: int) -> Invalid:
        """The error for an edge to the sink of faults."""
        condition, time, firing = (each[instant].item() for each in self.instants)
        given = self._problem.given(condition)
        model = with_values(self._problem.variant(condition).model, {**given, **self._values})
        state = [int(value) for value in self.chain.listed[self.sources[edge]]]
        fault = diagnose(model, state, rule=None if firing == NO_RULE else firing, time=time or None)
        message = (
            fault.message if fault else f"a rule has no valid weight or update in the state {model.describe(state)}"
        )
        message += "".join(f", with {name} = {value:g}" for name, value in given.items())
        return Invalid(message, fault.span if fault else None, fault.hint if fault else None)


def sums_by(labels: Ints, table: Floats, count: int) -> Floats:
    """In each row of a table, add up the columns that have the same label."""
    places = labels + count * np.arange(len(table))[:, None]
    return np.bincount(places.ravel(), table.ravel(), count * len(table)).reshape(len(table), count).astype(float)
