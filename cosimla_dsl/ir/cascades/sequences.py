"""The sequences in which the `now` rules can fire after a step, given that none was enabled before it.

This is symbolic execution. The state before the step is unknown, and a sequence is dropped once the conditions along it
contradict each other. So it can be seen that a job which has interrupted another leaves none behind to do the same.
"""

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.cascades.linear import (
    AllOf,
    AnyOf,
    Condition,
    OutOfEffort,
    Search,
    Sum,
    Within,
    negated,
    ranges_in,
    unknown,
)
from cosimla_dsl.ir.cascades.triggers import Changes, NowRule, box_within_a_step, changes_of, is_drawn, variables_in
from cosimla_dsl.ir.intervals import ANY, domain

_State = dict[int, Sum]  # the variables that have changed; variable k starts as unknown k

_EFFORT = 200_000  # for a whole model: about half a second, which is enough for six classes of priority
_LONGEST = 24  # firings in a sequence; the code for more would be too long
_LARGEST = 2**31  # a larger constant might be rounded
_DIFFERENCES = {
    Op.LT: (-math.inf, -1),
    Op.LE: (-math.inf, 0),
    Op.EQ: (0, 0),
    Op.GE: (0, math.inf),
    Op.GT: (1, math.inf),
}


class Sequences:
    """Finds the sequences for one model, whose other rules are `steps`."""

    def __init__(self, now: Sequence[NowRule], steps: Sequence[ir.Rule], variables: Sequence[ir.Variable]) -> None:
        self._now, self._steps, self._variables = now, steps, variables
        self._box, self._search = box_within_a_step(variables), Search(_EFFORT)
        self._unknowns: dict[Hashable, int] = {}  # those that are not variables

    def after(self, step: ir.Rule, rules: Sequence[int]) -> list[tuple[int, ...]] | None:
        """Each sequence of firings that may follow the step, or None if they are too long or too many.

        `rules` has, in their order, all the `now` rules that might take part.
        """
        try:
            self._search.spend(len(rules))
            known = [self._condition(step.guard, {}), *self._invariants]
            known += [negated(self._condition(self._now[number].rule.guard, {})) for number in rules]
            read = {variable for number in rules for variable in self._now[number].reads}
            domains = {variable: domain(self._variables[variable]) for variable in sorted(read)}
            known += [unknown(variable).within(*ends) for variable, ends in domains.items()]
            return self._followed(*self._changed({}, known, step, changes_of(step, self._box)), rules)
        except OutOfEffort:
            return None

    def _followed(self, state: _State, known: list[Condition], rules: Sequence[int]) -> list[tuple[int, ...]] | None:
        """The sequences that may start in this state, with all their beginnings."""
        found: list[tuple[int, ...]] = []
        due = [(tuple[int, ...](), state, known)]
        while due:
            fired, state, known = due.pop()
            if len(fired) > _LONGEST:
                return None
            found.append(fired)
            for number in rules:
                rule = self._now[number]
                is_enabled = self._condition(rule.rule.guard, state)
                if self._search.may_hold([*known, is_enabled]):
                    due.append(((*fired, number), *self._changed(state, [*known, is_enabled], rule.rule, rule.changes)))
                    known = [*known, negated(is_enabled)]  # or else no later rule fires
        return found

    @cached_property
    def _invariants(self) -> list[Condition]:
        """Bounds such as `busy <= doctors`, which hold at the start and which no firing of any rule can break.

        The ones tried are those at which the conditions of the `now` rules would stop a sum that moves by 1.
        """
        tried: list[Within] = []
        for terms, low, high in ranges_in(self._condition(each.rule.guard, {}) for each in self._now):
            if all(number < len(self._variables) for number, _ in terms):
                start = sum(factor * self._variables[number].initial for number, factor in terms)
                tried += [Within(terms, -math.inf, high + 1)] * (start <= high + 1 < math.inf)
                tried += [Within(terms, low - 1, math.inf)] * (start >= low - 1 > -math.inf)
        every_rule = [*self._steps, *(each.rule for each in self._now)]
        self._search.spend(len(every_rule) * len(tried))
        firings = [(rule, changes_of(rule, self._box)) for rule in every_rule]
        return [bound for bound in dict.fromkeys(tried) if all(self._keeps(bound, *each) for each in firings)]

    def _keeps(self, bound: Within, rule: ir.Rule, changes: Changes) -> bool:
        """Whether a bound that holds before a firing is sure to hold after it."""
        if all(number not in changes for number, _ in bound.terms):
            return True
        state, known = self._changed({}, [bound, self._condition(rule.guard, {})], rule, changes)
        after = reduce(Sum.plus, (state.get(number, unknown(number)).times(factor) for number, factor in bound.terms))
        return not self._search.may_hold([*known, negated(after.within(bound.low, bound.high))])

    def _changed(
        self, before: _State, known: list[Condition], rule: ir.Rule, changes: Changes
    ) -> tuple[_State, list[Condition]]:
        """The state after a rule's `changes`, and what is known then. An amount that is not fixed is a new unknown."""
        self._search.spend(len(changes))
        state, known = dict(before), list(known)
        assigned = {each.first: each.value for each in rule.updates if not (each.adds or each.index)}
        for variable, (low, high) in changes.items():
            if (value := assigned.get(variable)) and not is_drawn(value) and (new := self._sum(value, before)):
                state[variable] = new
                continue
            if low == high and _is_whole(low):
                amount = Sum((), int(low))
            else:
                amount = self._unknown(object())
                if (low, high) != ANY:
                    known.append(amount.within(low if _is_whole(low) else ANY[0], high if _is_whole(high) else ANY[1]))
            state[variable] = state.get(variable, unknown(variable)).plus(amount)
        return state, known

    def _condition(self, expr: Expr, state: _State) -> Condition:
        match expr:
            case ir.Call(op=Op.AND | Op.OR):
                parts = [self._condition(arg, state) for arg in expr.args]
                return AllOf(parts) if expr.op is Op.AND else AnyOf(parts)
            case ir.Call(op=Op.NOT):
                return negated(self._condition(expr.args[0], state))
            case ir.Call(op=op, args=(left, right)) if op in _DIFFERENCES or op is Op.NE:
                if (one := self._sum(left, state)) and (other := self._sum(right, state)):
                    difference = one.plus(other.times(-1))
                    return negated(difference.within(0, 0)) if op is Op.NE else difference.within(*_DIFFERENCES[op])
        return negated((self._sum(expr, state) or self._opaque(expr, state)).within(0, 0))

    def _sum(self, expr: Expr, state: _State) -> Sum | None:
        """The expression's value in the state, or None if that may not be whole."""
        self._search.spend(1)
        match expr:
            case ir.Const() | ir.Param() if _is_whole(expr.value):
                return Sum((), int(expr.value))
            case ir.Require():
                return self._sum(expr.value, state)
            case ir.Var():
                return state.get(expr.index, unknown(expr.index))
            case ir.Call(op=Op.ADD | Op.NEG | Op.MUL, type=Type.INT):
                parts = [part for arg in expr.args if (part := self._sum(arg, state))]
                if len(parts) == len(expr.args):
                    if expr.op is not Op.MUL:
                        return reduce(Sum.plus, parts).times(-1 if expr.op is Op.NEG else 1)
                    *factors, last = sorted(parts, key=lambda part: len(part.terms))
                    if not any(factor.terms for factor in factors):
                        return last.times(math.prod(factor.constant for factor in factors))
        return None if expr.type is Type.REAL else self._opaque(expr, state)

    def _opaque(self, expr: Expr, state: _State) -> Sum:
        """An unknown for an expression that is not a sum. It stays the same while the variables that it reads do."""
        return self._unknown((expr, *(state.get(each, unknown(each)) for each in sorted(variables_in(expr)))))

    def _unknown(self, key: Hashable) -> Sum:
        return unknown(self._unknowns.setdefault(key, len(self._variables) + len(self._unknowns)))


def _is_whole(value: float) -> bool:
    return abs(value) < _LARGEST and value == int(value)
