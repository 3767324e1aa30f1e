"""Which states each row allows. Rows that allow the same states share a *pattern*."""

from __future__ import annotations

import itertools
import math
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.chain import Chain, State
from cosimla_dsl.fitting.exact.formulas import Formulas
from cosimla_dsl.fitting.exact.moves import within_domains
from cosimla_dsl.fitting.exact.problem import Problem, distinct_rows
from cosimla_dsl.fitting.exact.variants import params_in
from cosimla_dsl.ir.time_use import reads_time
from cosimla_dsl.timeline.steps import SAME_TIME

_MOST_COMPLETIONS = 4096  # of a row's hidden variables, that are tried to see whether the row fixes them
_SAME_VALUE = 1e-9  # a real that is observed matches one within this share


class Looks:
    """The patterns of a problem's rows. A *context* is what the columns depend on beside the state."""

    def __init__(self, problem: Problem) -> None:
        self._problem, data = problem, problem.observations
        columns = [column for variant in problem.variants for column in variant.columns]
        is_read = [name in params_in(*columns) for name in problem.covariates]
        self._times = np.zeros(len(problem.rows))
        if data.times is not None and reads_time(*columns):
            times, period = data.times[problem.rows], problem.model.period
            self._times = times - period * (times * (1 + SAME_TIME) // period) if period else times
        variants, settings = problem.variant_numbers[problem.conditions], problem.settings[problem.conditions]
        self._context_rows, self.contexts = distinct_rows(
            np.column_stack([variants, settings[:, is_read], self._times])
        )
        self._rows, self.patterns = distinct_rows(np.column_stack([self.contexts, data.values[problem.rows]]))
        self.values: Floats = data.values[problem.rows[self._rows]]  # by pattern and column
        self._masks: tuple[Chain, Any] | None = None

    def shown(self, context: int, states: Floats) -> Floats:
        """What the columns show, by state and column."""
        row = self._context_rows[context]
        formulas = Formulas(self._problem.given(self._problem.conditions[row]), self._times[row].clip(0), states)
        columns = self._problem.variant(self._problem.conditions[row]).columns
        return np.column_stack([formulas.by_state(column) for column in columns])

    def masks(self, chain: Chain) -> Any:
        """A sparse table by pattern and state, with an entry where the pattern allows the state."""
        if not (self._masks and self._masks[0] is chain):
            allowed: list[Ints] = [np.zeros(0, np.int64)] * len(self.values)
            contexts, is_seen = self.contexts[self._rows], ~np.isnan(self.values)
            first, kinds = distinct_rows(np.column_stack([contexts, is_seen]))
            for kind, pattern in enumerate(first):
                members, seen = np.flatnonzero(kinds == kind), is_seen[pattern]
                shown = self.shown(contexts[pattern], chain.states)[:, seen]
                for member, states in zip(members, _matches(self.values[members][:, seen], shown), strict=True):
                    allowed[member] = states
            starts = np.cumsum([0, *map(len, allowed)])
            table = np.ones(starts[-1]), np.concatenate(allowed), starts
            self._masks = chain, sparse.csr_array(table, shape=(len(allowed), chain.width))
        return self._masks[1]

    def settled(self, pattern: int) -> tuple[State | None, bool | None]:
        """The one state that a pattern allows, and whether it is in the condition of exact entry; None if left open."""
        row, seen = self._rows[pattern], self.values[pattern]
        variant = self._problem.variant(self._problem.conditions[row])
        states = _completions(variant.model, variant.columns, seen)
        differs = np.abs(self.shown(self.contexts[row], states) - seen) > _SAME_VALUE * np.abs(seen)
        states = states[~differs.any(axis=1)]
        known = {column: value for column, value in zip(variant.columns, seen, strict=True) if not np.isnan(value)}
        inside = set(Formulas({}, 0.0, states, known=known).by_state(variant.entry).tolist())
        is_fixed = len(states) == 1 and within_domains(variant.model, states)[0]
        return tuple(states[0].tolist()) if is_fixed else None, bool(inside.pop()) if inside in ({0}, {1}) else None

    def ceiling(self) -> Floats:
        """For each variable that never falls and that every row shows, its largest value in the data; else infinity."""
        ceiling = np.full(len(self._problem.model.variables), np.inf)
        rules = [rule for variant in self._problem.variants for rule in variant.model.rules]
        for k, column in enumerate(self._problem.variants[0].columns):
            shown = {getattr(variant.columns[k], "index", None) for variant in self._problem.variants}
            if not isinstance(column, ir.Var) or len(shown) > 1 or np.isnan(self.values[:, k]).any():
                continue
            updates = [update for rule in rules for update in rule.updates if column.index in update.written]
            if all(each.adds and isinstance(each.value, ir.Const) and each.value.value >= 0 for each in updates):
                ceiling[column.index] = self.values[:, k].max()
        return ceiling

    def distance(self, patterns: Ints, supports: Flags, chain: Chain) -> float:
        """How far each pattern is from the nearest state of its support, in all. `supports` is by pattern and state."""
        total = 0.0
        for pattern, support in zip(patterns, supports, strict=True):
            shown = self.shown(self.contexts[self._rows[pattern]], chain.states[support[: chain.size]])
            total += np.nansum(np.abs(shown - self.values[pattern]), axis=1).min() if len(shown) else 0.0
        return total


def _matches(wanted: Floats, shown: Floats) -> list[Ints]:
    """For each row of `wanted`, the rows of `shown` that equal it."""
    shown = shown.copy()
    for column, values in zip(shown.T, wanted.T, strict=True):
        levels = np.unique(values)
        nearest = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, column)]
        is_rounded = (np.abs(column - nearest) <= _SAME_VALUE * np.abs(nearest)) & (np.abs(column - nearest) < 0.5)
        column[is_rounded] = nearest[is_rounded]
    _, kinds = distinct_rows(np.concatenate([wanted, shown]))
    order = np.argsort(kinds[len(wanted) :], kind="stable")
    ranked = kinds[len(wanted) :][order]
    first, stop = (np.searchsorted(ranked, kinds[: len(wanted)], side) for side in ("left", "right"))
    return [order[start:end] for start, end in zip(first, stop, strict=True)]


def _completions(model: ir.Model, columns: tuple[ir.Expr, ...], seen: Floats) -> Floats:
    """The states with the variables that were seen, and each value of the others. NaN stands for too many values."""
    given = {each.index: value for each, value in zip(columns, seen, strict=True) if isinstance(each, ir.Var)}
    options: list[Any] = []
    for index, variable in enumerate(model.variables):
        room = _MOST_COMPLETIONS // math.prod(map(len, options))
        if not np.isnan(given.get(index, np.nan)):
            options.append([given[index]])
        elif variable.low is None or variable.high is None or variable.high - variable.low >= room:
            options.append([np.nan])
        else:
            options.append(variable.labels or range(variable.low, variable.high + 1))
    return np.array(list(itertools.product(*options)), float)
