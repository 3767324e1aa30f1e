"""Clocks whose laws are made of exponential phases, as variables and rules of a ctmc.

A phase is not reset by the step that throws its clock away, which would have to know the next state. It is reset by
each step that could enable the rule again, since that starts from a state in which it is disabled.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, is_running, keeps_its_copies, rate_of_all
from cosimla_dsl.ir.derive import ZERO as NO_RATE
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.graph import ONE, ZERO, call
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.laws import counts, times
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.ir.time_use import reads_time

# The most phases of an Erlang clock; and of a mixture, or of a clock with several copies, where each phase needs a
# variable. More phases make more states than can be solved.
_MOST_PHASES, _MOST_COUNTED_PHASES = 4096, 32
_NEGLIGIBLE_BRANCH = 1e-15  # a branch of an infinite mixture with this share of the weight changes no digit
_ASSUMED_COPIES = 100  # stands for a larger or unbounded number of copies, when the states are estimated


class Phase(NamedTuple):
    """The rates at which a clock in this phase ends, and goes on to the next. `NO_RATE` if it never does."""

    ends: Expr
    goes_on: Expr


def with_exponentials(model: ir.Model) -> ir.Model:
    """Replace each clock that has an exponential law by a rate. It has no memory, so its copies need no state."""

    def plain(rule: ir.Rule) -> ir.Rule:
        if not (rule.clock and len(phases := phases_of(rule.clock)) == 1):
            return rule
        return replace(rule, weight=rate_of_all(rule.clock, phases[0].ends), clock=None)

    return replace(model, rules=tuple(map(plain, model.rules)))


def with_phases(model: ir.Model, box: Box) -> tuple[ir.Model, float]:
    """Replace the clocks that phases can stand for. Also return roughly the factor by which the states multiply."""
    growth, intervals = 1.0, Intervals(box.__getitem__)
    for number, rule in enumerate(model.rules):
        if not (rule.clock and (phases := phases_of(rule.clock))):
            continue
        if reads_time(rule.guard, rule.clock.copies):  # no rule would reset a phase that time has thrown away
            continue
        most = intervals.of(copies_wanted(rule.guard, rule.clock))[1]
        if most <= 1:
            model, growth = _with_one_copy(model, number, phases), growth * len(phases)
        elif len(phases) <= _MOST_COUNTED_PHASES and keeps_its_copies(model, number, box):
            model = _with_counts(model, number, phases, None if most == math.inf else int(most))
            growth *= math.comb(int(min(most, _ASSUMED_COPIES)) + len(phases) - 1, len(phases) - 1)
    return model, growth


def phases_of(clock: ir.Clock) -> list[Phase]:
    """The clock's law as a series of phases that starts in the first (a Coxian law); empty if it is not one."""
    law, args, values = clock.law, clock.args, constant_values(clock.args)
    if values is None or law.complaint(values):  # an argument is read when the clock is set, and a rate at all times
        return []
    if law is times.Exponential:
        return [Phase(call(Op.DIV, ONE, args[0]), NO_RATE)]
    if law is times.Erlang and values[0] <= _MOST_PHASES:
        rate = call(Op.DIV, *args)
        return [Phase(NO_RATE, rate)] * (int(values[0]) - 1) + [Phase(rate, NO_RATE)]
    if law is times.Hyperexponential and (half := len(args) // 2) <= _MOST_COUNTED_PHASES:
        order = sorted(range(half), key=lambda branch: values[half + branch])
        return _in_series([(args[k], call(Op.DIV, ONE, args[half + k])) for k in order if values[k]])
    if law is times.Gompertz and values[0] < 0:
        return _falling_gompertz(args[0], args[1], values[1] / -values[0])
    return []


def _falling_gompertz(shape: Expr, rate: Expr, mean_count: float) -> list[Phase]:
    """The phases of a Gompertz law with a negative shape, or none if they would be too many.

    Its time is the least of N exponential times with the rate −shape, where N is Poisson with the mean −rate / shape.
    So it is a mixture of the rates −k × shape, and its last phase, for k = 0, never ends.
    """
    each = call(Op.NEG, shape)
    branches: list[tuple[Expr, Expr]] = [(ONE, NO_RATE)]
    weight = 1.0  # of the next branch, as a share of that for k = 1
    while weight > _NEGLIGIBLE_BRANCH:
        if (count := len(branches)) == _MOST_COUNTED_PHASES:
            return []
        own_rate = call(Op.MUL, ir.Const(Type.INT, count), each)
        branches.append((call(Op.MUL, branches[-1][0], call(Op.DIV, rate, own_rate)), own_rate))
        weight *= mean_count / (count + 1)
    return _in_series(branches[::-1])


def loses_a_branch(clock: ir.Clock, param: Expr) -> bool:
    """Whether a hyperexponential law has fewer phases at this value of the parameter than at nearby values."""
    if clock.law is not times.Hyperexponential or not (values := constant_values(clock.args)):
        return False
    half, moves = len(values) // 2, any(derivative(arg, param) is not NO_RATE for arg in clock.args)
    return moves and (0 in values[:half] or len(set(values[half:])) < half)


def _in_series(branches: list[tuple[Expr, Expr]]) -> list[Phase]:
    """Cox's form of a mixture, whose branches are weights and rates, the fastest first.

    A time of rate b is one of rate a > b, followed with the chance 1 − b / a by another of rate b.
    """
    (_, fastest), *others = branches
    slower = [(call(Op.MUL, weight, call(Op.ADD, fastest, call(Op.NEG, rate))), rate) for weight, rate in others]
    if not any(constant_values([weight for weight, _ in slower]) or ()):
        return [Phase(fastest, NO_RATE)]
    total = call(Op.ADD, *(weight for weight, _ in branches))
    ends = call(Op.ADD, *(call(Op.MUL, weight, rate) for weight, rate in branches))
    goes_on = call(Op.ADD, *(weight for weight, _ in slower))
    return [Phase(call(Op.DIV, ends, total), call(Op.DIV, goes_on, total)), *_in_series(slower)]


def _with_one_copy(model: ir.Model, number: int, phases: list[Phase]) -> ir.Model:
    """Replace the clock of rule `number`, which has at most one copy, by a variable that holds its phase, from 0."""
    rule, phase = model.rules[number], ir.Var(Type.INT, len(model.variables))
    assert rule.clock
    ends, goes_on = (
        rate_of_all(rule.clock, call(Op.PICK, call(Op.ADD, phase, ONE), *rates)) for rates in zip(*phases, strict=True)
    )
    firing = replace(rule, weight=ends, updates=(*rule.updates, ir.Update(phase.index, ZERO, False, rule.span)))
    moving = _phase_change(rule, goes_on, {phase: ONE})
    variable = ir.Variable(f"phase of {rule.name}", 0, len(phases) - 1, 0, {}, rule.span, is_internal=True)
    return _extended(model, number, firing, [moving], {phase: variable})


def _with_counts(model: ir.Model, number: int, phases: list[Phase], most: int | None) -> ir.Model:
    """Replace the clock of rule `number` by a count of its copies in each phase but the first, which has the rest."""
    rule, less = model.rules[number], call(Op.NEG, ONE)
    clock = rule.clock
    assert clock
    later = [ir.Var(Type.INT, len(model.variables) + k) for k in range(len(phases) - 1)]
    sizes = [call(Op.ADD, clock.copies, *(call(Op.NEG, count) for count in later)), *later]

    def rate(size: Expr, each: Expr) -> Expr:
        return rate_of_all(replace(clock, copies=size), each)

    moving = []
    for k, count in enumerate(later):
        changes = {count: ONE, later[k - 1]: less} if k else {count: ONE}
        moving.append(_phase_change(rule, rate(sizes[k], phases[k].goes_on), changes))
    ends = [rate(size, phase.ends) for size, phase in zip(sizes, phases, strict=True)]
    draws, leaving = rule.draws, {later[-1]: less}
    if phases[0].ends is not NO_RATE:  # a copy can end in any phase
        draws += (ir.Draw("phase", counts.Categorical, tuple(ends), rule.span),)
        chosen = ir.Drawn(Type.INT, len(rule.draws))
        leaving = {count: call(Op.NEG, call(Op.EQ, chosen, ir.Const(Type.INT, k))) for k, count in enumerate(later, 2)}
    updates = (*rule.updates, *_additions(rule, leaving))
    firing = replace(rule, weight=call(Op.ADD, *ends), draws=draws, updates=updates)
    names = (f"copies of {rule.name} in phase {k + 2}" for k in range(len(later)))
    variables = (ir.Variable(name, 0, most, 0, {}, rule.span, is_internal=True) for name in names)
    return _extended(model, number, firing, moving, dict(zip(later, variables, strict=True)))


def _additions(rule: ir.Rule, changes: Mapping[ir.Var, Expr]) -> tuple[ir.Update, ...]:
    return tuple(ir.Update(variable.index, change, True, rule.span) for variable, change in changes.items())


def _phase_change(rule: ir.Rule, weight: Expr, changes: Mapping[ir.Var, Expr]) -> ir.Rule:
    """A rule that only moves a copy of `rule`'s clock on to its next phase."""
    return ir.Rule(rule.name, rule.guard, weight, (), _additions(rule, changes), None, rule.span)


def _extended(
    model: ir.Model, number: int, firing: ir.Rule, moving: list[ir.Rule], variables: dict[ir.Var, ir.Variable]
) -> ir.Model:
    """The model with `firing` in place of rule `number`, the `moving` rules, and the variables of the phases.

    What is new comes last, so that the queries' variables and flows keep their numbers.
    """
    assert firing.clock
    running = is_running(firing.guard, firing.clock)
    read = {node.index for node in ir.walk(running) if isinstance(node, ir.Var)}
    resets = tuple(ir.Update(each.index, call(Op.IF, running, each, ZERO), False, firing.span) for each in variables)
    rules = [
        replace(rule, updates=rule.updates + resets) if any(read & set(each.written) for each in rule.updates) else rule
        for rule in model.rules
    ]
    rules[number] = replace(firing, clock=None)
    return replace(model, variables=(*model.variables, *variables.values()), rules=(*rules, *moving))
