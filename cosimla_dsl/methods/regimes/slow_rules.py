"""Splits a chain's moves in two: those of the calm chain, and the slow firings that are forced instead."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import ZERO, Sum, plus, times, when
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Call, Const, Expr, Op, Type
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.rewriting import fitted
from cosimla_dsl.methods.context import Context
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import SLOW
from cosimla_dsl.structure.reward_parts import logical

_TRIED_STATES = 32  # typical ones, and as many of scouts, in which the slow interpreter reads each rule's weight
_MOST_SLOW_RULES = 256  # each has excursions of its own in every sample


@immutable
class SlowRules:
    """The rules that are slow in some states. A rule is slow where its chance is tiny, and its weight is too.

    The second condition spares the ordinary rules in a state whose total weight is huge, as during a flood.
    """

    numbers: list[int]  # in the model
    limit: float  # of the weight
    chances: list[Expr]  # of each rule where it is slow; elsewhere 0
    calm: Context  # of the calm chain. Its last sum is the hazard, and its `structure` is still the whole chain's

    @classmethod
    def of(cls, context: Context) -> SlowRules | None:
        """Find the slow rules, and compile the calm chain. Return None if there are none, or too many."""
        model, until = context.model, context.horizon.until
        numbers, limit = _slow_somewhere(context)
        if not 0 < len(numbers) <= _MOST_SLOW_RULES:
            return None
        total = plus(*(when(rule.guard, rule.weight) for rule in model.rules))
        bound = Call(Type.REAL, Op.MIN, (fitted(limit), times(fitted(SLOW), total)))
        rules, chances = list(model.rules), []
        for number in numbers:
            rule = rules[number]
            weight = when(rule.guard, rule.weight)
            is_slow = logical(Op.LT, weight, bound)
            chance = when(is_slow, Call(Type.REAL, Op.DIV, (weight, total)))
            chances.append(when(until, ZERO, chance) if until else chance)
            rules[number] = replace(rule, updates=tuple(_unless(is_slow, update) for update in rule.updates))
        calm, request = replace(model, rules=tuple(rules)), context.compiled.request
        request = replace(request, sums=(*request.sums, Sum(plus(*chances))))
        compiled = replace(context.compiled, model=calm, request=request, program=compile_model(calm, request))
        return cls(numbers, limit, chances, replace(context, compiled=compiled))


def _slow_somewhere(context: Context) -> tuple[list[int], float]:
    """Return the rules that have a tiny weight in some likely state, whatever their guards; and what tiny means."""
    model, structure = context.model, context.structure
    typical = spaced(structure.typical, _TRIED_STATES)
    # Scouts show the other settings of the switches. Their far values of the other variables would mislead.
    low, high = structure.typical.min(axis=0), structure.typical.max(axis=0)
    scouts = spaced(structure.scouts.states, _TRIED_STATES)
    scouts = np.where(low == high, scouts, np.clip(scouts, low, high))
    totals = _values(model, [when(rule.guard, rule.weight) for rule in model.rules], typical).sum(axis=1)
    limit = SLOW * float(totals.mean())
    weights = _values(model, [rule.weight for rule in model.rules], np.concatenate([typical, scouts]))
    is_slow = np.any((weights > 0) & (weights < limit), axis=0)
    return [int(number) for number in np.flatnonzero(is_slow) if model.rules[number].updates], limit


def _values(model: ir.Model, functions: Sequence[Expr], states: Ints) -> Floats:
    """Evaluate the functions, by state and function. One that has no value in a state counts as 0 there."""
    values = np.zeros((len(states), len(functions)))
    for row, state in zip(values, states.tolist(), strict=True):
        for column, function in enumerate(functions):
            with suppress(Fault):
                row[column] = evaluate(model, function, state)
    return values


def _unless(condition: Expr, update: ir.Update) -> ir.Update:
    """Return the update that changes nothing where the condition holds."""
    unchanged: Expr = Const(Type.INT, 0) if update.adds else ir.Var(Type.INT, update.first)
    if update.index and not update.adds:
        for k in range(1, update.size):
            is_written = logical(Op.EQ, update.index, Const(Type.INT, k + 1))
            unchanged = Call(Type.INT, Op.IF, (is_written, ir.Var(Type.INT, update.first + k), unchanged))
    return replace(update, value=Call(update.value.type, Op.IF, (condition, unchanged, update.value)))
