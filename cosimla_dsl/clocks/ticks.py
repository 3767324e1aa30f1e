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
from cosimla_dsl.ir.clocks import constant_values, copies_wanted, is_running, mean_time, rate_of_all
from cosimla_dsl.ir.graph import ONE, ZERO, call
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.ranges import Box, box_where, may_hold
from cosimla_dsl.ir.rewriting import fitted

MOST_TICKS = 1 << 16  # the longest table: a fifth of a second's work. Its last entry stands for all further ticks
# A Poisson count with this many times MOST_TICKS as its mean is below that with a chance under 1e-300.
_MEAN_MARGIN = 1.25
# A Poisson probability is below 1e-300 beyond this many standard deviations from the mean, plus this many counts.
_TAIL_DEVIATIONS, _TAIL_COUNTS = 40, 200
_LEAST_TAIL = 1e-290  # a table ends where P(N ≥ j) falls to this; ratios of smaller numbers lose digits
_MOST_OMITTED_SHARE = 1e-7  # the share of a time's second moment that may lie beyond the table
_MOST_CLOCKS = 64  # each pair has to be shown never to run together
_MOST_VARYING_ARGUMENTS = 3  # arguments that depend on the state; each doubles the corners at which a law is checked


class Obstacle(Exception):
    """The model cannot be turned into a ctmc that counts ticks. The message says why."""


class _Clocked(NamedTuple):
    """A rule with a clock, and the condition that its clock is set."""

    number: int
    rule: ir.Rule
    clock: ir.Clock
    running: Expr
    tick_rate: float  # Λ: a bound on the sum of the other rules' rates, divided by the clock's least speed


def with_ticks(model: ir.Model, box: Box) -> ir.Model:
    """The ctmc that counts ticks in place of the model's clocks. Raises Obstacle if there is none.

    One more variable holds ticks × clocks + the number of the clock whose ticks they are. So a count that a cancelled
    clock has left behind means nothing to the next, and the step after clears it.
    """
    clocks = _clocks_of(model, box)
    rules, counting = list(model.rules), [clocked for clocked in clocks if clocked.tick_rate]
    for clocked in clocks:
        if not clocked.tick_rate:  # nothing can interrupt it, so only its mean matters
            rate = rate_of_all(clocked.clock, call(Op.DIV, ONE, mean_time(clocked.clock)))
            rules[clocked.number] = replace(clocked.rule, weight=rate, clock=None)
    if not counting:
        return replace(model, rules=tuple(rules))
    count, stride = ir.Var(Type.INT, len(model.variables)), ir.Const(Type.INT, len(counting))
    rated = [rule for rule in model.rules if not rule.clock]
    after_a_tick: Expr = ZERO
    records = []
    for place, clocked in enumerate(counting):
        odds, record = _odds(clocked)
        own, last = ir.Const(Type.INT, place), ir.Param(Type.INT, "ticks", len(odds) - 1)
        ticks: Expr = count
        if counting[1:]:
            ticks = call(Op.IF, call(Op.EQ, call(Op.MOD, count, stride), own), call(Op.FLOORDIV, count, stride), ZERO)
        more = call(Op.MIN, call(Op.ADD, ticks, call(Op.GT, clocked.clock.speed, ZERO)), last)
        more = call(Op.ADD, call(Op.MUL, more, stride), own) if counting[1:] else more
        after_a_tick = call(Op.IF, clocked.running, more, after_a_tick)
        rates = ir.Lookup(Type.REAL, clocked.rule.name, tuple((clocked.tick_rate * odds).tolist()), ticks)
        rules[clocked.number] = replace(clocked.rule, weight=rate_of_all(clocked.clock, rates), clock=None)
        rules.append(_idle_tick(clocked, rated))
        records.append(record)
    fires = {clocked.number for clocked in clocks}
    for number, rule in enumerate(rules):
        update = ir.Update(count.index, ZERO if number in fires else after_a_tick, False, rule.span)
        rules[number] = replace(rule, updates=(*rule.updates, update))
    high = (max(record.last for record in records) + 1) * len(counting) - 1
    variable = ir.Variable("ticks of the clock", 0, high, 0, {}, counting[0].rule.span, is_internal=True)
    return replace(model, variables=(*model.variables, variable), rules=tuple(rules), ticks=tuple(records))


def _idle_tick(clocked: _Clocked, rated: list[ir.Rule]) -> ir.Rule:
    """The rule for the ticks that change nothing.

    Its rate is Λ times the clock's speed, less the other rules' rates.
    """
    taken = (call(Op.NEG, call(Op.IF, rule.guard, rule.weight, ZERO)) for rule in rated)
    left = call(Op.MAX, call(Op.NET, call(Op.MUL, fitted(clocked.tick_rate), clocked.clock.speed), *taken), ZERO)
    return ir.Rule(clocked.rule.name, clocked.running, left, (), (), None, clocked.rule.span)


def _clocks_of(model: ir.Model, box: Box) -> list[_Clocked]:
    """The model's clocked rules, once it is shown that no two clocks are ever set at the same time."""
    found = [(number, rule, rule.clock) for number, rule in enumerate(model.rules) if rule.clock]
    if len(found) > _MOST_CLOCKS:
        raise Obstacle(f"it has more than {_MOST_CLOCKS} clocks")
    for _, rule, clock in found:
        if Intervals(box.__getitem__).of(copies_wanted(rule.guard, clock))[1] > 1:
            raise Obstacle(f"rule `{rule.name}` can have several clocks running")
    for (_, one, its), (_, other, theirs) in combinations(found, 2):
        if may_hold(call(Op.AND, is_running(one.guard, its), is_running(other.guard, theirs)), box):
            raise Obstacle(f"the clocks of `{one.name}` and `{other.name}` may be set at the same time")
    return [_with_tick_rate(model, box, *each) for each in found]


def _with_tick_rate(model: ir.Model, box: Box, number: int, rule: ir.Rule, clock: ir.Clock) -> _Clocked:
    """Find Λ for one clock, and check that ticks can stand for that clock."""
    running, total = is_running(rule.guard, clock), 0.0
    moving = box_where(call(Op.AND, running, clock.speed), box)
    for other in model.rules:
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
    return _Clocked(number, rule, clock, running, total and total / slowest)


def _has_a_mean(clock: ir.Clock, box: Box) -> bool:
    """Whether the clock's arguments are valid throughout the box, and its mean is positive and finite."""
    ranges = list(map(Intervals(box.__getitem__).of, clock.args))
    moving = [place for place, (low, high) in enumerate(ranges) if low < high]
    if len(moving) > _MOST_VARYING_ARGUMENTS or any(place < clock.law.shape_count(len(ranges)) for place in moving):
        return False
    corners = product(*map(set, ranges))
    return all(not clock.law.complaint(corner) and 0 < clock.law.mean(corner) < math.inf for corner in corners)


def _odds(clocked: _Clocked) -> tuple[Floats, ir.Ticks]:
    """The odds P(N = j) / P(N > j) that the clock ends after j ticks, by j, and a record of this table.

    The last entry serves for all larger j, and is chosen to keep the mean of N.
    """
    law, args = clocked.clock.law, tuple(constant_values(clocked.clock.args) or ())
    if (
        law.tail_index(args) <= 2
        or atoms_of(law.name, args).share_beyond(MOST_TICKS / _MEAN_MARGIN / clocked.tick_rate, 2) > _MOST_OMITTED_SHARE
    ):
        raise Obstacle(
            f"the other rules can fire over {MOST_TICKS:,} times while the clock of `{clocked.rule.name}` runs"
        )
    atoms = atoms_of(law.name, args, clocked.tick_rate, _MEAN_MARGIN * MOST_TICKS)
    means = np.minimum(atoms.times, 1e300 / max(clocked.tick_rate, 1.0)) * clocked.tick_rate
    near = means <= _MEAN_MARGIN * MOST_TICKS
    masses = _mixed_poisson(Atoms(means[near], atoms.weights[near]))
    at_least = np.cumsum(masses[::-1])[::-1] + atoms.weights[~near].sum()
    last = min(max(int(np.count_nonzero(at_least > _LEAST_TAIL)) - 1, 1), MOST_TICKS)
    further = np.sum(masses[last:] * np.arange(len(masses) - last)) + np.sum((atoms.weights * (means - last))[~near])
    last_odds = at_least[last] / max(further, _LEAST_TAIL * at_least[last])
    odds = np.append(masses[:last] / at_least[1 : last + 1], last_odds)
    return odds, ir.Ticks(clocked.rule, args, clocked.tick_rate, last, float(at_least[last]))


def _mixed_poisson(means: Atoms) -> Floats:
    """P(N = j), by j, for a Poisson count N whose mean has the law `means`.

    Each Poisson law is built outward from its mode by ratios, which keeps every digit of its tails.
    """
    reach = (_TAIL_DEVIATIONS * np.sqrt(means.times) + _TAIL_COUNTS).astype(int)
    masses = np.zeros(int(means.times[-1]) + reach[-1] + 1)
    counts = np.arange(len(masses), dtype=float)
    for mean, weight, width in zip(means.times.tolist(), means.weights.tolist(), reach.tolist(), strict=True):
        mode, first = int(mean), max(int(mean) - width, 0)
        below = np.cumprod(counts[mode:first:-1] / (mean or 1.0))
        above = np.cumprod(mean / counts[mode + 1 : mode + width + 1])
        own = np.concatenate([below[::-1], [1.0], above])
        masses[first : first + len(own)] += own * (weight / own.sum())
    return masses
