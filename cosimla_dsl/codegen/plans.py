"""Lays out each rule's plan for the general step. `runtime.stepper` describes them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import field

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.formulas import Formulas
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime.lanes import STRIDE
from cosimla_dsl.runtime.rules import VARIABLE
from cosimla_dsl.runtime.stepper import GROUP, MOST_TASKS, PLAN, RULE_BIT, SHIFT

_MOST_SHIFTS = 4  # every plan is padded to the longest
_ADD, _SET = -1, 0  # the masks of a shift

Shift = tuple[int, ...]


@immutable
class _Plan:
    shifts: list[Shift] | None = None  # None if some update is not a constant
    is_queued: bool = False  # whether the two lists hold all the formulas that read what the rule changes
    stores: list[int] = field(default_factory=list)
    weights: list[int] = field(default_factory=list)


@immutable
class Planner:
    """Makes the plans of one model's rules."""

    formulas: Formulas
    variables: Sequence[Sequence[int]]  # rows of VARIABLE
    refreshers: list[list[int]]  # by variable: the kept rows that read it
    readers: list[list[int]]  # by variable: the rules whose pooled weight reads it
    stores: list[int]  # the formula of each kept row
    weights: list[int]  # the formula of each pooled weight

    @property
    def no_shift(self) -> Shift:
        """A shift that always applies, and changes nothing."""
        return self.formulas.layout.state, ir.INT_MIN, ir.INT_MAX, _ADD, 0, 0

    @property
    def barred_shift(self) -> Shift:
        """A shift that never applies."""
        return self.formulas.layout.state, ir.INT_MAX, ir.INT_MIN, _ADD, 0, 0

    def shifts(self, rule: ir.Rule, updates: list[ir.Update]) -> list[Shift] | None:
        """A rule's merged updates as shifts; or None if it draws, or if some update cannot be one."""
        shifts = [shift for shift in map(self._shift, updates) if shift]
        return shifts if len(shifts) == len(updates) and not rule.draws else None

    def table(self, rules: Sequence[ir.Rule], updates: Sequence[list[ir.Update]], has_derivatives: bool) -> Ints:
        """The array `Tables.plans`, from each rule's merged updates.

        With derivatives every plan is empty, since the queue of formulas has no place for them.
        """
        plans = [_Plan() if has_derivatives else self._plan(*pair) for pair in zip(rules, updates, strict=True)]
        plans.append(_Plan([], True))  # for a lane that stays where it is
        shift_room = max(len(plan.shifts or ()) for plan in plans)
        store_room = _room(plan.stores for plan in plans)
        weight_room = max(_room(plan.weights for plan in plans), GROUP)  # one group is always copied
        length = PLAN.length + SHIFT.length * shift_room + store_room + weight_room
        words = [shift_room, store_room, length]
        for plan in plans:
            words += plan.shifts is not None, plan.is_queued, len(plan.stores), len(plan.weights)
            shifts = plan.shifts or []
            for shift in shifts + [self.no_shift] * (shift_room - len(shifts)):
                words += shift
            words += plan.stores + [0] * (store_room - len(plan.stores))
            words += plan.weights + [0] * (weight_room - len(plan.weights))
        return np.array(words, np.int64)

    def _plan(self, rule: ir.Rule, updates: list[ir.Update]) -> _Plan:
        changed = [update.first for update in updates]
        if any(update.index for update in updates):
            return _Plan()
        rows, rules = _short_union(self.refreshers, changed), _short_union(self.readers, changed)
        if rows is None or rules is None:
            return _Plan()
        shifts = self.shifts(rule, updates)
        stores = [self.stores[row] for row in rows]
        weights = [self.weights[number] + (number << RULE_BIT) for number in rules]
        return _Plan(shifts if len(shifts or ()) <= _MOST_SHIFTS else None, True, stores, weights)

    def _shift(self, update: ir.Update) -> Shift | None:
        """The update as a row of SHIFT; or None if it is not constant, or always leaves the variable's range."""
        amount = self.formulas.constants.whole(update.value)
        if amount is None:
            return None
        variable, row = self.variables[update.first], self.formulas.layout.state + update.first * STRIDE
        low, high, multiplier = variable[VARIABLE.low], variable[VARIABLE.high], variable[VARIABLE.multiplier]
        if not update.adds:
            return (row, ir.INT_MIN, ir.INT_MAX, _SET, amount, multiplier) if low <= amount <= high else None
        least, most = max(low - amount, ir.INT_MIN), min(high - amount, ir.INT_MAX)
        return (row, least, most, _ADD, amount, multiplier) if least <= most else None


def _room(lists: Iterable[list[int]]) -> int:
    """The length of the longest list, rounded up to whole groups."""
    return GROUP * math.ceil(max(map(len, lists)) / GROUP)


def _short_union(by_variable: list[list[int]], changed: list[int]) -> list[int] | None:
    """The union of these variables' lists, in order; or None if it is too long for a plan."""
    if any(len(by_variable[variable]) > MOST_TASKS for variable in changed):
        return None
    union = sorted({entry for variable in changed for entry in by_variable[variable]})
    return union if len(union) <= MOST_TASKS else None
