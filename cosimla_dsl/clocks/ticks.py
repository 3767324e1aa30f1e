"""Exact rows where one clock runs at a time: a ctmc that counts ticks, and spends the same mean time in each state.

While the clock runs, let the other rules fire at the ticks of a Poisson process of rate Λ, some of which change
nothing. The number N of ticks before the clock ends is Poisson with the mean ΛT, mixed over the law of T. After j
ticks the clock is next with the chance h = P(N = j) / P(N ≥ j), and the wait has the mean (1 − h) / Λ. A rule of rate
Λ h / (1 − h) gives both. So means, totals and hitting probabilities are the model's. The law at a given time is not.
"""

import math
from dataclasses import replace
from itertools import combinations, product
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.clocks.atoms import Atoms, atoms_of
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, fitted, is_running, mean_time, rate_of_all
from cosimla_dsl.ir.graph import ONE, ZERO, call
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.ranges import Box, box_where, may_hold

MOST_TICKS = 1 << 16  # in a table: a fifth of a second's work. The last stands for all further ones
_MARGIN = 1.25  # a time with so many times those ticks on average has fewer with a chance below 1e-300
_SPREAD, _SKEW = 40, 200  # a Poisson law is below 1e-300 beyond so many standard deviations, and so many more
_FAINTEST = 1e-290  # the chance of so many ticks, at which a table ends; ratios of smaller numbers lose digits
_NEGLIGIBLE = 1e-7  # of a time's second moment, that may lie beyond the table
_MOST_CLOCKS = 64  # each pair has to be shown never to run together
_MOST_CORNERS = 3  # arguments that depend on the state


class Obstacle(Exception):
    """Why a model has no such rows."""


class _Runner(NamedTuple):
    """A clocked rule, and Λ: the most that the other rules' rates add up to, at its speed 1."""

    number: int
    rule: ir.Rule
    clock: ir.Clock
    running: Expr
    pace: float


def with_ticks(model: ir.Model, box: Box) -> ir.Model:
    """One more variable holds ticks × clocks + the number of the clock whose ticks they are.

    So a count that a cancelled clock has left behind means nothing to the next, and the step after clears it.
    """
    runners = _runners(model, box)
    rules, counting = list(model.rules), [runner for runner in runners if runner.pace]
    for runner in runners:
        if not runner.pace:  # nothing can interrupt it, so only its mean matters
            rate = rate_of_all(runner.clock, call(Op.DIV, ONE, mean_time(runner.clock)))
            rules[runner.number] = replace(runner.rule, weight=rate, clock=None)
    if not counting:
        return replace(model, rules=tuple(rules))
    count, stride = ir.Var(Type.INT, len(model.variables)), ir.Const(Type.INT, len(counting))
    rated = [rule for rule in model.rules if not rule.clock]
    after_a_tick: Expr = ZERO
    records = []
    for place, runner in enumerate(counting):
        odds, record = _odds(runner)
        own, last = ir.Const(Type.INT, place), ir.Param(Type.INT, "ticks", len(odds) - 1)
        ticks: Expr = count
        if counting[1:]:
            ticks = call(Op.IF, call(Op.EQ, call(Op.MOD, count, stride), own), call(Op.FLOORDIV, count, stride), ZERO)
        more = call(Op.MIN, call(Op.ADD, ticks, call(Op.GT, runner.clock.speed, ZERO)), last)
        more = call(Op.ADD, call(Op.MUL, more, stride), own) if counting[1:] else more
        after_a_tick = call(Op.IF, runner.running, more, after_a_tick)
        rates = ir.Lookup(Type.REAL, runner.rule.name, tuple((runner.pace * odds).tolist()), ticks)
        rules[runner.number] = replace(runner.rule, weight=rate_of_all(runner.clock, rates), clock=None)
        rules.append(_idle_tick(runner, rated))
        records.append(record)
    fires = {runner.number for runner in runners}
    for number, rule in enumerate(rules):
        update = ir.Update(count.index, ZERO if number in fires else after_a_tick, False, rule.span)
        rules[number] = replace(rule, updates=(*rule.updates, update))
    high = (max(record.last for record in records) + 1) * len(counting) - 1
    variable = ir.Variable("ticks of the clock", 0, high, 0, {}, counting[0].rule.span)
    return replace(model, variables=(*model.variables, variable), rules=tuple(rules), ticks=tuple(records))


def _idle_tick(runner: _Runner, rated: list[ir.Rule]) -> ir.Rule:
    """It has what the other rules leave of Λ."""
    taken = (call(Op.NEG, call(Op.IF, rule.guard, rule.weight, ZERO)) for rule in rated)
    left = call(Op.MAX, call(Op.NET, call(Op.MUL, fitted(runner.pace), runner.clock.speed), *taken), ZERO)
    return ir.Rule(runner.rule.name, runner.running, left, (), (), None, runner.rule.span)


def _runners(model: ir.Model, box: Box) -> list[_Runner]:
    clocked = [(number, rule, rule.clock) for number, rule in enumerate(model.rules) if rule.clock]
    if len(clocked) > _MOST_CLOCKS:
        raise Obstacle(f"it has more than {_MOST_CLOCKS} clocks")
    for _, rule, clock in clocked:
        if Intervals(box.__getitem__).of(copies_wanted(rule.guard, clock))[1] > 1:
            raise Obstacle(f"rule `{rule.name}` can have several clocks running")
    for (_, one, its), (_, other, theirs) in combinations(clocked, 2):
        if may_hold(call(Op.AND, is_running(one.guard, its), is_running(other.guard, theirs)), box):
            raise Obstacle(f"the clocks of `{one.name}` and `{other.name}` may be set at the same time")
    return [_runner(model, box, *each) for each in clocked]


def _runner(model: ir.Model, box: Box, number: int, rule: ir.Rule, clock: ir.Clock) -> _Runner:
    running, total = is_running(rule.guard, clock), 0.0
    moving = box_where(call(Op.AND, running, clock.speed), box)
    for other in model.rules if moving else ():
        if not other.clock and moving and (enabled := box_where(call(Op.AND, other.guard, running), moving)):
            total += max(Intervals(enabled.__getitem__).of(other.weight)[1], 0.0)
    slowest = Intervals((moving or box).__getitem__).of(clock.speed)[0]
    if total and not slowest > 0:
        raise Obstacle(f"the speed of `{rule.name}` may come ever nearer to 0")
    if total == math.inf:
        raise Obstacle(f"the other rules' rates have no bound while the clock of `{rule.name}` runs")
    pauses = Intervals(box.__getitem__).of(clock.speed)[0] <= 0
    if constant_values(clock.args) is None and (total or pauses):
        raise Obstacle(f"the law of `{rule.name}` depends on the state in which its clock was set")
    if not _has_a_mean(clock, box_where(running, box) or box):
        raise Obstacle(f"the mean time of `{rule.name}` may be 0 or infinite")
    return _Runner(number, rule, clock, running, total and total / slowest)


def _has_a_mean(clock: ir.Clock, box: Box) -> bool:
    """Whether its arguments are valid throughout the box, and its mean positive and finite."""
    ranges = list(map(Intervals(box.__getitem__).of, clock.args))
    moving = [place for place, (low, high) in enumerate(ranges) if low < high]
    if len(moving) > _MOST_CORNERS or any(place < clock.law.shape_count(len(ranges)) for place in moving):
        return False
    corners = product(*map(set, ranges))
    return all(not clock.law.complaint(corner) and 0 < clock.law.mean(corner) < math.inf for corner in corners)


def _odds(runner: _Runner) -> tuple[Floats, ir.Ticks]:
    """P(N = j) / P(N > j), by j. From the last on they stay the same, and keep the mean of N."""
    law, args = runner.clock.law, tuple(constant_values(runner.clock.args) or ())
    if (
        law.tail_index(args) <= 2
        or atoms_of(law.name, args).share_beyond(MOST_TICKS / _MARGIN / runner.pace, 2) > _NEGLIGIBLE
    ):
        raise Obstacle(
            f"the other rules can fire over {MOST_TICKS:,} times while the clock of `{runner.rule.name}` runs"
        )
    atoms = atoms_of(law.name, args, runner.pace, _MARGIN * MOST_TICKS)
    means = np.minimum(atoms.times, 1e300 / max(runner.pace, 1.0)) * runner.pace
    near = means <= _MARGIN * MOST_TICKS
    masses = _mixed_poisson(Atoms(means[near], atoms.weights[near]))
    at_least = np.cumsum(masses[::-1])[::-1] + atoms.weights[~near].sum()
    last = min(max(int(np.count_nonzero(at_least > _FAINTEST)) - 1, 1), MOST_TICKS)
    further = np.sum(masses[last:] * np.arange(len(masses) - last)) + np.sum((atoms.weights * (means - last))[~near])
    odds = np.append(masses[:last] / at_least[1 : last + 1], at_least[last] / max(further, _FAINTEST * at_least[last]))
    return odds, ir.Ticks(runner.rule, args, runner.pace, last, float(at_least[last]))


def _mixed_poisson(means: Atoms) -> Floats:
    """Each Poisson law is built outward from its mode by ratios, which keeps every digit of its tails."""
    reach = (_SPREAD * np.sqrt(means.times) + _SKEW).astype(int)
    masses = np.zeros(int(means.times[-1]) + reach[-1] + 1)
    counts = np.arange(len(masses), dtype=float)
    for mean, weight, width in zip(means.times.tolist(), means.weights.tolist(), reach.tolist(), strict=True):
        mode, first = int(mean), max(int(mean) - width, 0)
        below = np.cumprod(counts[mode:first:-1] / (mean or 1.0))
        above = np.cumprod(mean / counts[mode + 1 : mode + width + 1])
        own = np.concatenate([below[::-1], [1.0], above])
        masses[first : first + len(own)] += own * (weight / own.sum())
    return masses
