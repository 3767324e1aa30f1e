"""Lists the states that are one step away, with their probabilities."""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import call, from_bits, offset
from cosimla_dsl.jit.native import inline, kernel, subroutine
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.draws import CURSOR
from cosimla_dsl.runtime.lanes import DONE, FAULT, FULL, STRIDE, VANISHES, WIDE, count_variables, save_state
from cosimla_dsl.runtime.rules import (
    BLAME,
    CHANGE,
    DRAW,
    Rules,
    Scratch,
    draw_arguments,
    find_changes,
    publish,
    rekey,
    rule_score,
    weigh_all,
)
from cosimla_dsl.runtime.stepper import PLAN, ROOM, SHIFT

# A draw that follows an unlikely outcome is cut sooner, but never at more than this share of its mode.
_COARSEST_CUT = 1e-6


class Successors(NamedTuple):
    """The states one step away, and the memory to list them. One state may come several times."""

    used: Ints  # one number: how many are listed
    origin: Ints  # the state that they are listed from
    states: Ints
    keys: Ints
    masses: Floats  # for each channel: the probability, then its derivatives
    unmoved: Floats  # the probability of the outcomes that change nothing
    capacity: int  # the most states; 0 only asks whether there is any other state
    cut: float  # a draw's tail ends where it falls below this share of its mode
    outcomes: Floats  # for each nested draw, `room` probabilities
    room: int
    cursors: Ints  # for each nested draw, a CURSOR
    prefixes: Floats  # for each nested draw and channel: the probability and scores of what led to it
    most_counted: int = 0  # if not 0, the outcomes of a rule's draws are only counted, and more than this are FULL


@inline
def _new_successor(rules: Rules, found: Successors) -> Ints:
    """Copy the present state to the next free place, and return that place."""
    width = count_variables(rules.layout)
    successor = offset(found.states, found.used[0] * width)
    for variable in range(width):
        successor[variable] = found.origin[variable]
    return successor


@inline
def _emit_shifted(rules: Rules, rule: int, lane: Ints, chance: float, found: Successors) -> bool:
    """List a rule's successor by its plan, the quick way. Return False if the plan cannot serve, or changes nothing."""
    plans = rules.table.plans
    plan = offset(plans, ROOM.length + rule * plans[ROOM.plan])
    if not plan[PLAN.is_shifted] or found.used[0] == found.capacity:
        return False
    successor, key, moved = _new_successor(rules, found), lane[lanes.KEY], False
    for k in range(plans[ROOM.shifts]):
        shift = offset(plan, PLAN.length + SHIFT.length * k)
        variable = (shift[SHIFT.row] - rules.layout.state) // STRIDE
        old = successor[variable]
        if old < shift[SHIFT.least] or old > shift[SHIFT.most]:
            return False
        successor[variable] = new = (old & shift[SHIFT.mask]) + shift[SHIFT.amount]
        key = rekey(rules, key, variable, old, new)
        moved |= new != old
    found.keys[found.used[0]], found.masses[found.used[0]] = key, chance  # there are no plans with a derivative
    found.used[0] += moved
    return moved


@inline
def _emit(rules: Rules, rule: int, lane: Ints, scratch: Scratch, prefix: Floats, found: Successors) -> int:
    """List the state to which the rule leads with the values drawn, unless it is the present one."""
    count = find_changes(rules, rule, lane, scratch)
    if count < 0:
        return FAULT
    state = offset(lane, rules.layout.state)
    key, moved = lane[lanes.KEY], False
    for place in range(count):
        change = offset(scratch.changes, CHANGE.length * place)
        variable, new = change[CHANGE.variable], change[CHANGE.value]
        key = rekey(rules, key, variable, state[variable * STRIDE], new)
        moved |= state[variable * STRIDE] != new
    if not moved:
        found.unmoved[0] += prefix[0]
        return DONE
    number = found.used[0]
    if number == found.capacity:
        return FULL
    successor = _new_successor(rules, found)
    for place in range(count):
        change = offset(scratch.changes, CHANGE.length * place)
        successor[change[CHANGE.variable]] = change[CHANGE.value]
    found.keys[number] = key
    for channel in range(rules.channels):
        found.masses[number * rules.channels + channel] = prefix[0] * prefix[channel] if channel else prefix[0]
    found.used[0] += 1
    return DONE


@subroutine
def emit_draws(rules: Rules, rule: int, lane: Ints, scratch: Scratch, found: Successors) -> int:
    """List a rule's successors, walking the tree of its draws depth first. Without draws that is one leaf."""
    channels, values = rules.channels, scratch.values
    first = rules.table.draw_starts[rule]
    depths = rules.table.draw_starts[rule + 1] - first
    depth, entering, counted = 0, True, 0
    while depth >= 0:
        prefix = offset(found.prefixes, depth * channels)
        cursor = offset(found.cursors, CURSOR.length * depth)
        scratch.blame[BLAME.draws_made] = depth
        if depth == depths:
            status = _emit(rules, rule, lane, scratch, prefix, found)
            if status != DONE:
                return status
            depth, entering = depth - 1, False
            continue
        draw = offset(rules.table.draws, DRAW.length * (first + depth))
        law, arity = draw[DRAW.law], draw[DRAW.arity]
        masses = offset(found.outcomes, depth * found.room)
        if (entering or channels > 1) and not draw_arguments(rules, draw, lane, values):
            return FAULT
        if entering:
            cut = min(_COARSEST_CUT, found.cut * (found.prefixes[0] / prefix[0]))
            if call(rules.laws.list_outcomes, law, values, arity, cut, masses, found.room, cursor) < 0:
                return WIDE
            if found.most_counted and depth == depths - 1:
                counted += cursor[CURSOR.outcomes]
                cursor[CURSOR.next] = cursor[CURSOR.outcomes]
                if counted > found.most_counted:
                    return FULL
        while cursor[CURSOR.next] < cursor[CURSOR.outcomes] and prefix[0] * masses[cursor[CURSOR.next]] == 0:
            cursor[CURSOR.next] += 1
        if cursor[CURSOR.next] == cursor[CURSOR.outcomes]:
            depth, entering = depth - 1, False
            continue
        value = lane[rules.layout.drawn + depth * STRIDE] = cursor[CURSOR.first] + cursor[CURSOR.next]
        prefix[channels] = prefix[0] * masses[cursor[CURSOR.next]]
        for channel in range(1, channels):
            score = from_bits(call(rules.laws.score, law, values, arity, channel, value))
            if not abs(score) < math.inf:
                return VANISHES
            prefix[channels + channel] = prefix[channel] + score
        cursor[CURSOR.next] += 1
        depth, entering = depth + 1, True
    return DONE


@kernel
def list_successors(rules: Rules, scratch: Scratch, lane: Ints, tree: Floats, found: Successors) -> int:
    """List in `found` the successors of the lane's state, and return a status.

    It needs only that state, and leaves the lane's kept rows, tree, total rate and flows up to date.
    """
    found.used[0], found.unmoved[0] = 0, 0.0
    lane[lanes.STALE] = 1  # a step needs the pooled weights
    lane[lanes.SIGNAL] = weigh_all(rules, rules.table.weights, lane, tree)
    publish(rules, lane, tree)
    if lane[lanes.SIGNAL] != DONE:
        return int(lane[lanes.SIGNAL])
    save_state(lane, rules.layout, found.origin, 0)
    for rule in range(rules.size):
        if not tree[rules.leaves + rule] > 0:
            continue
        found.prefixes[0] = chance = tree[rules.leaves + rule] / tree[1]
        if chance > 0 and not _emit_shifted(rules, rule, lane, chance, found):
            for channel in range(1, rules.channels):
                found.prefixes[channel] = rule_score(rules, tree, channel, rule)
            status = emit_draws(rules, rule, lane, scratch, found)
            if status != DONE:
                scratch.blame[BLAME.rule] = rule if status == FAULT else -1
                return status
    return DONE
