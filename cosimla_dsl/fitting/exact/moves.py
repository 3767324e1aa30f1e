"""The moves of a problem's rules from any states, and their weights at each instant.

Where a move leads does not depend on the fitted parameters. It may depend on the covariates or the time, as in
`n += dose`: then the rule has a *case* for each value.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact import draws
from cosimla_dsl.fitting.exact.formulas import Formulas, Table
from cosimla_dsl.fitting.exact.problem import Instants, Problem, distinct_rows, kinds_of, require_room
from cosimla_dsl.fitting.exact.variants import params_in
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op, derive
from cosimla_dsl.ir.graph import ZERO, call
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.rewriting import written_flow
from cosimla_dsl.ir.time_use import TimeUse
from cosimla_dsl.timeline.pieces import NO_RULE


@immutable(eq=False)
class Case:
    """A rule, at the instants at which its updates are the same."""

    model: ir.Model
    rule: ir.Rule
    instants: Ints
    given: Formulas  # the covariates and the time, with a row for each of these instants
    switches: Mapping[Expr, Table]  # the values of the parts of its updates that depend on those
    weight: Expr  # of one outcome
    fitted: Sequence[str]

    @cached_property
    def slopes(self) -> list[tuple[int, Expr]]:
        """The derivatives of the weight, each with the number of its fitted parameter."""
        params = (node for node in ir.walk(self.weight) if isinstance(node, ir.Param) and node.name in self.fitted)
        return [(self.fitted.index(param.name), derive.derivative(self.weight, param)) for param in params]


@immutable(eq=False)
class Outcomes:
    """The outcomes of one case in some states. The arrays are by outcome."""

    case: Case
    reach: int
    sources: Ints
    states: Floats
    drawn: Floats
    targets: Floats  # with a NaN if the update is a fault
    in_tail: Flags  # it stands for all the values of a draw beyond the reach

    def formulas(self, values: Mapping[str, Table]) -> Formulas:
        """An evaluator by instant and kind of outcome, for these values of the fitted parameters."""
        params = {**self.case.given.params, **values, draws.REACH.name: np.float64(self.reach)}
        first = self._kinds[0]
        return Formulas(params, self.case.given.time, self.states[first], self.drawn[first])

    def spread(self, by_kind: Table) -> Table:
        """A value of those `formulas`, by instant and outcome."""
        return by_kind[..., self._kinds[1]] if np.shape(by_kind)[-1:] not in ((), (1,)) else by_kind

    @cached_property
    def _kinds(self) -> tuple[Ints | slice, Ints | slice]:
        """The first outcome of each kind, and the kind of each. A draw has many whose weights read the same values."""
        if not self.case.rule.draws:
            return slice(None), slice(None)
        read = sorted({node.index for node in ir.walk(self.case.weight) if isinstance(node, ir.Var)})
        kinds = kinds_of(np.column_stack([self.states[:, read], self.drawn]))
        return np.unique(kinds, return_index=True)[1], kinds


def cases_of(problem: Problem, instants: Instants) -> list[Case]:
    return [case for number in range(len(problem.variants)) for case in _cases_in(problem, instants, number)]


def _cases_in(problem: Problem, instants: Instants, variant: int) -> Iterator[Case]:
    def given(chosen: Ints) -> Formulas:
        settings = problem.settings[instants.conditions[chosen]]
        params = {name: settings[:, [k]] for k, name in enumerate(problem.covariates)}
        return Formulas(params, instants.times[chosen, None])

    model, use = problem.variants[variant].model, TimeUse()
    is_own = problem.variant_numbers[instants.conditions] == variant
    for number, rule in enumerate(model.rules):
        due = np.flatnonzero(is_own & (instants.firings == (number if rule.at else NO_RULE)))
        switches, formulas = _switches(rule, use, problem.covariates), given(due)
        table = np.zeros((len(due), len(switches)))
        for k, switch in enumerate(switches):
            table[:, [k]] = formulas.of(switch)
        weight = outcome_weight(model, number)
        first, kinds = distinct_rows(table)
        for kind, row in enumerate(table[first]):
            chosen = due[kinds == kind]
            fixed = dict(zip(switches, row, strict=True))
            yield Case(model, rule, chosen, given(chosen), fixed, weight, problem.fitted)


def _switches(rule: ir.Rule, use: TimeUse, covariates: Sequence[str]) -> list[Expr]:
    """The largest parts that decide where the rule leads, and depend on covariates or time but not on the state."""
    pending = [part for update in rule.updates for part in (update.value, update.index) if part]
    pending += [arg for draw in rule.draws for arg in draw.args[: draw.law.rigid]]
    found, seen = [], set[Expr]()
    while pending:
        if (node := pending.pop()) in seen:
            continue
        seen.add(node)
        if use.reads_state(node):
            pending += node.operands
        elif use.shape(node) or not params_in(node).isdisjoint(covariates):
            found.append(node)
    return found


def outcome_weight(model: ir.Model, number: int) -> Expr:
    """The rate or the probability of one outcome of a rule."""
    rule = model.rules[number]
    weight = call(Op.IF, rule.guard, rule.weight, ZERO)
    if model.weights == "weight":
        weight = written_flow(model, ir.Flow(ir.Type.REAL, number, number + 1))
    for index, draw in enumerate(rule.draws):
        mass = draws.mass(draw, ir.Drawn(ir.Type.INT, index))
        weight = call(Op.IF, call(Op.EQ, weight, ZERO), ZERO, call(Op.MUL, weight, mass))
    return weight


def outcomes_of(case: Case, states: Floats, reach: int) -> Outcomes:
    """List the outcomes in each state where the rule's condition may hold, whether or not they have any weight."""
    require_room(len(case.instants) * len(states), "the rates under all conditions")
    guard = replace(case.given, states=states, known={}).of(case.rule.guard)
    sources = np.flatnonzero(np.any(guard + np.zeros((1, len(states))) != 0, axis=0))
    formulas = Formulas({}, 0.0, states[sources], np.zeros((len(sources), 0)), dict(case.switches))
    in_tail = np.zeros(len(sources), np.bool_)
    for draw in case.rule.draws:
        low, high = draws.extent(draw, formulas, reach)
        sizes = np.nan_to_num(high - low) + 1
        require_room(sizes.sum() * (states.shape[1] + 8), f"the outcomes of rule `{case.rule.name}`")
        owners = np.repeat(np.arange(len(sources)), sizes.astype(np.int64))
        drawn = low[owners] + np.arange(len(owners)) - np.searchsorted(owners, owners)
        sources, in_tail = sources[owners], in_tail[owners] | ((drawn == reach) & draws.is_endless(draw))
        drawn = np.column_stack([formulas.drawn[owners], drawn])
        formulas = Formulas({}, 0.0, states[sources], drawn, dict(case.switches))
    return Outcomes(case, reach, sources, formulas.states, formulas.drawn, _targets(case, formulas), in_tail)


def _targets(case: Case, formulas: Formulas) -> Floats:
    targets, rows = formulas.states.copy(), np.arange(len(formulas.states))
    is_faulty = np.isnan(formulas.drawn).any(axis=1)
    touches = np.zeros(targets.shape, np.int8)  # 1 after an addition, and 2 after an assignment
    for update in case.rule.updates:
        value, places = formulas.by_state(update.value), np.full(len(rows), update.first)
        if update.index:
            index = formulas.by_state(update.index)
            is_valid = (index % 1 == 0) & (index >= 1) & (index <= update.size)
            places += np.where(is_valid, index - 1, 0).astype(np.int64)
            is_faulty |= ~is_valid
        is_faulty |= (value % 1 != 0) | (touches[rows, places] > update.adds)
        touches[rows, places] = 1 if update.adds else 2
        targets[rows, places] = value + targets[rows, places] if update.adds else value
    targets[is_faulty | ~within_domains(case.model, targets)] = np.nan
    return targets


def within_domains(model: ir.Model, states: Floats) -> Flags:
    """Flag the states whose variables are all whole, within their domains, and small enough to be exact."""
    low, high = np.array([domain(variable) for variable in model.variables], float).T
    is_valid = (low <= states) & (states <= high) & (states % 1 == 0) & (np.abs(states) < ir.EXACT_REAL)
    return np.asarray(is_valid.all(axis=1))
