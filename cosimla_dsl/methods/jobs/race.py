"""Finds the next event: the first clock races the rules that have rates, and the time moves on to the winner."""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.jit.intrinsics import bits_of, call, floor, from_bits, offset, select
from cosimla_dsl.jit.native import inline
from cosimla_dsl.methods.jobs import timers
from cosimla_dsl.methods.jobs.legs import Course
from cosimla_dsl.methods.jobs.places import instance_for
from cosimla_dsl.methods.jobs.records import (
    CLOCK,
    HEAD,
    JOB,
    OBSERVABLE,
    QUEUE,
    TIMER,
    Model,
    Path,
    Work,
    between,
    record_of,
    set_later,
    set_never,
)
from cosimla_dsl.runtime import agenda
from cosimla_dsl.runtime import rules as markov
from cosimla_dsl.runtime.agenda import TIE, USAGE
from cosimla_dsl.runtime.families import FAMILY, pick_member
from cosimla_dsl.runtime.lanes import (
    CHANCE,
    DONE,
    DUE,
    ELAPSED,
    FAULT,
    LANES,
    NEXT,
    NOW,
    SIGNAL,
    STALE,
    TIMELESS,
    UNIFORM,
    WAIT,
)
from cosimla_dsl.runtime.random import next_exponential, next_uniform
from cosimla_dsl.runtime.rules import Rules, Scratch, evaluate

NO_RULE = -1


@inline
def _weigh(rules: Rules, lane: Ints, tree: Floats) -> int:
    """Bring the weights up to date, and return a signal."""
    lane[SIGNAL] = DONE
    if lane[STALE]:
        lane[STALE] = markov.weigh_all(rules, rules.table.pooled, lane, tree) != DONE
        if lane[STALE]:  # only the rules' own weights can tell a fault from a shared factor that no rule needs
            lane[SIGNAL] = markov.weigh_all(rules, rules.table.weights, lane, tree)
    markov.publish(rules, lane, tree)
    return int(lane[SIGNAL])


@inline
def _next_wait(model: Model, work: Work) -> float:
    """An exponential number with mean 1. All lanes draw one at a time, since that vectorises."""
    last = model.table.timer_count
    stock = offset(work.stocks, LANES * last)
    if not work.stocked[last]:
        for i in range(LANES):
            stock[i] = next_exponential(offset(work.lanes, i))
        work.stocked[last] = LANES
    work.stocked[last] -= 1
    return float(stock[work.stocked[last]])


@inline
def _rated_rule(rules: Rules, scratch: Scratch, lane: Ints) -> int:
    """Choose a rule in proportion to its weight."""
    lane[UNIFORM] = bits_of(next_uniform(lane))
    markov.choose(rules, scratch.trees, lane, 1, scratch)
    rule = scratch.nodes[0] - rules.leaves
    family = offset(rules.table.families, FAMILY.length * rule)
    if family[FAMILY.leaves] and not lane[STALE]:
        rule += pick_member(family, lane, scratch.targets[0] / scratch.trees[scratch.nodes[0]], scratch.values)
    return int(rule)


@inline
def _ring(model: Model, path: Path, work: Work, number: int) -> tuple[int, int]:
    """Use up a timer's first clock. Return the rule that fires, and its job, or 0 if the timer follows none."""
    timer, job = timers.timer_of(model, number), timers.members_of(path, number)[0]
    usage = timers.usage_of(model, work, number)
    usage[USAGE.firings] += timers.unset(model, path, number, job)
    usage[USAGE.longest] = max(usage[USAGE.longest], timers.clock_of(model, path, number, job)[CLOCK.span])
    if timer[TIMER.places]:
        return instance_for(model, record_of(model, path, job)[JOB.place], number), int(job)
    return int(model.clocks.clocks[agenda.CLOCK.length * timer[TIMER.first] + agenda.CLOCK.rule]), 0


@inline
def _tally(rules: Rules, lane: Ints, draw: float, gap: float, rule: int) -> int:
    """Let the program's tally run the same race, and add the state's rewards to the lane. Return a signal."""
    lane[WAIT], lane[NOW], lane[DUE], lane[NEXT] = bits_of(draw), 0, bits_of(gap), bits_of(float(rule))
    call(rules.tally.address, rules.tally.operands, lane, 1)
    return int(lane[SIGNAL])


@inline
def _observe(model: Model, lane: Ints, time: float, hold: float, sums: Floats) -> None:
    """Add to each observable what a stay from this time on gives it. The events at its deadline count."""
    table = model.table
    observed = offset(sums, table.columns - table.observable_count)
    # A time course has thousands of instants, so the first that is still to come is found by bisection.
    first, stop = 0, table.instant_count
    while first < stop:
        middle = (first + stop) >> 1
        if table.deadlines[middle] * (1 + TIE) < time:
            first = middle + 1
        else:
            stop = middle
    while first < table.instant_count and table.deadlines[first] * (1 + TIE) < time + hold:
        observed[first] += from_bits(lane[table.observables[OBSERVABLE.length * first + OBSERVABLE.level]])
        first += 1
    for k in range(table.instant_count, table.observable_count):
        observable, deadline = offset(table.observables, OBSERVABLE.length * k), table.deadlines[k]
        gain = from_bits(lane[observable[OBSERVABLE.level]]) * max(min(hold, deadline - time), 0.0)
        if observable[OBSERVABLE.impulse] and time + hold <= deadline * (1 + TIE):
            gain += from_bits(lane[observable[OBSERVABLE.impulse]])
        observed[k] += gain


@inline
def _pass_time(model: Model, path: Path, work: Work, course: Course, hold: float, rule: int) -> None:
    """Move the time on to a firing, and note what holds for the sojourns that begin in it."""
    table, head = model.table, path.head
    before, elapsed = from_bits(head[HEAD.now]), from_bits(head[HEAD.elapsed]) + hold
    set_later(head, head, hold)
    time = began = from_bits(head[HEAD.now])
    if not table.is_continuous:  # the step belongs to the time at which it starts
        time = before
        began = before - table.period * floor(before / table.period) if table.period < math.inf else before
    elif table.piece_row:
        piece = work.lanes[table.piece_row]
        began = table.piece_starts[piece] + min(elapsed, table.piece_lengths[piece])
        work.lanes[ELAPSED] = bits_of(elapsed)
        head[HEAD.elapsed] = bits_of(select(rule == 0, 0.0, elapsed))  # the first rule ends a piece
    head[HEAD.began], head[HEAD.counts] = bits_of(began), time < course.deadline * (1 - TIE)
    head[HEAD.stalled] = select(hold > 0, 0, head[HEAD.stalled] + 1)


@inline
def next_event(
    rules: Rules, scratch: Scratch, model: Model, path: Path, work: Work, course: Course, sums: Floats
) -> tuple[int, int, int]:
    """Run the race, and move the time on. Return a signal, the rule that fires, if any, and the job of its clock.

    With a deadline, the rule is the one for the jobs that never leave, if nothing that counts can happen any more.
    """
    lane, table = work.lanes, model.table
    if _weigh(rules, lane, scratch.trees) != DONE:
        return FAULT, NO_RULE, 0
    total, queue = scratch.trees[1], timers.queue_of(path, path.winners[1])
    draw = _next_wait(model, work) if total > 0 and table.is_continuous else 1.0
    wait = (draw / total if table.is_continuous else 1.0) if total > 0 else math.inf
    gap = between(path.head, offset(queue, QUEUE.due))
    gap = select(gap > from_bits(queue[QUEUE.slack]), gap, 0.0)
    hold, rule, own = min(gap, wait), NO_RULE, 0
    if gap < wait:
        rule, own = _ring(model, path, work, path.winners[1])
    elif hold < math.inf:
        rule = table.only_rated if table.only_rated >= 0 else _rated_rule(rules, scratch, lane)
    elif course.deadline == math.inf:  # a state with no way out is a self-loop
        hold = 1.0
    if model.clocks.is_smooth:
        lane[CHANCE] = bits_of(next_uniform(lane))
    if not table.is_tallied:
        sums[TIME_COLUMN] += select(hold < math.inf, hold, 0.0)
    elif _tally(rules, lane, draw, gap, rule) != DONE:
        return FAULT, NO_RULE, 0
    if course.deadline < math.inf:
        _observe(model, lane, from_bits(path.head[HEAD.now]), hold, sums)
        time = from_bits(path.head[HEAD.now]) + (hold if table.is_continuous else 0.0)
        if hold == math.inf or (time >= course.deadline * (1 - TIE) and not path.head[HEAD.open]):
            set_never(path.head)
            return DONE, rules.size + 1, 0
    _pass_time(model, path, work, course, hold, rule)
    if path.head[HEAD.stalled] > model.clocks.most_stalled + path.head[HEAD.used]:
        return TIMELESS, rule, 0
    if rule != NO_RULE and model.clocks.acceptances[rule] >= 0:
        if not evaluate(rules.formulas, offset(model.clocks.acceptances, rule), 1, lane, scratch.values):
            return FAULT, NO_RULE, 0
        rule = select(scratch.values[0] == 0, NO_RULE, rule)
    return DONE, rule, own
