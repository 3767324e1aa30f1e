"""The balances of a model with clocks, as rewards."""

import math
from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement, islice
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import plus, times, when
from cosimla_dsl.ir.clocks import constant_values, is_running
from cosimla_dsl.ir.intervals import Interval, Intervals
from cosimla_dsl.ir.laws.times import Fixed
from cosimla_dsl.ir.rewriting import fitted

_MOST_BALANCES = 24  # each slows the step, and its weight takes a degree of freedom from the pilot run

Changes = dict[int, ir.Expr]  # what a firing adds to a function of the state, by the rule's number


class Balance(NamedTuple):
    reward: ir.Expr
    clock: int | None = None  # the number, among the clocked rules, of one whose clocks must never be thrown away


def balances_of(model: ir.Model, typical: Ints) -> list[Balance]:
    """The balances of the clocks, then those of the variables, and then those of their products.

    `typical` are the states of a pilot run.
    There are none if a law has a heavy tail, or may have one, since a balance need not have a mean then.
    """
    laws = [(rule.clock.law, constant_values(rule.clock.args)) for rule in model.rules if rule.clock]
    if not all(values is not None and law.tail_index(values) == math.inf for law, values in laws):
        return []
    box = list(zip(typical.min(axis=0).tolist(), typical.max(axis=0).tolist(), strict=True))
    return list(islice(_balances(model, box), _MOST_BALANCES))


def _balances(model: ir.Model, box: Sequence[Interval]) -> Iterator[Balance]:
    clocked = [(number, rule.guard, rule.clock) for number, rule in enumerate(model.rules) if rule.clock]
    for place, (number, guard, clock) in enumerate(clocked):
        if clock.law is not Fixed:
            mean = clock.law.mean(constant_values(clock.args) or ())
            running = when(is_running(guard, clock), times(clock.copies, clock.speed))
            yield Balance(plus(running, times(fitted(-mean), _flow(number))), place)

    changes = {index: _changes(model, index) for index in range(len(model.variables))}
    changes = {index: own for index, own in changes.items() if own and not _leaps(model, index, own, box)}
    # If only clocks change a variable, its balance is just its last value less its first.
    noisy = [index for index, own in changes.items() if any(not model.rules[number].clock for number in own)]
    yield from (_conserved(model, changes[index]) for index in noisy)
    for first, second in combinations_with_replacement(changes, 2):
        if first in noisy or second in noisy:
            yield _conserved(model, _of_product(first, changes[first], second, changes[second]))


def _changes(model: ir.Model, index: int) -> Changes:
    """What each rule adds to a variable. It is empty if that is not known before the rule fires."""
    changes = Changes()
    for number, rule in enumerate(model.rules):
        updates = [update for update in rule.updates if index in update.written]
        is_drawn = any(isinstance(node, ir.Drawn) for node in ir.walk(*(update.value for update in updates)))
        if is_drawn or any(update.index for update in updates):
            return {}
        if updates:
            lost = [] if updates[0].adds else [times(fitted(-1.0), _variable(index))]
            changes[number] = plus(*(update.value for update in updates), *lost)
    return changes


def _leaps(model: ir.Model, index: int, changes: Changes, box: Sequence[Interval]) -> bool:
    """Whether a rule with a rate can move a variable further than across its typical range.

    A balance counts such a leap by its rate. A sample in which it never happens would be shifted by all of that, and
    its batches would not show it. A shorter step that is missed weighs no more than the ends of a batch do.
    """
    bounds, (low, high) = Intervals(box.__getitem__), box[index]
    steps = (bounds.of(change) for number, change in changes.items() if not model.rules[number].clock)
    return any(max(-least, most) > high - low + 1 for least, most in steps)


def _of_product(first: int, of_first: Changes, second: int, of_second: Changes) -> Changes:
    """What each rule adds to the product xy of two variables: δx y + x δy + δx δy."""
    changes = Changes()
    for number in sorted(of_first.keys() | of_second.keys()):
        dx, dy = of_first.get(number), of_second.get(number)
        pairs = (dx, _variable(second)), (_variable(first), dy), (dx, dy)
        changes[number] = plus(*(times(a, b) for a, b in pairs if a and b))
    return changes


def _conserved(model: ir.Model, changes: Changes) -> Balance:
    """The balance of a function that the rules change by these amounts."""
    terms = (when(model.rules[number].guard, times(change, _flow(number))) for number, change in changes.items())
    return Balance(plus(*terms))


def _flow(number: int) -> ir.Expr:
    return ir.Flow(ir.Type.REAL, number, number + 1)


def _variable(index: int) -> ir.Expr:
    return ir.Var(ir.Type.INT, index)
