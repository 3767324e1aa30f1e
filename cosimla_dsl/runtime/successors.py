"""Lists the states that are one step away, with their probabilities."""

import math
from typing import NamedTuple

from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.draws import CURSOR
from cosimla_dsl.runtime.intrinsics import call, from_bits, offset
from cosimla_dsl.runtime.lanes import DONE, FAULT, FULL, STRIDE, VANISHES, WIDE
from cosimla_dsl.runtime.native import Floats, Ints, inline, kernel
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

# A draw that follows an unlikely outcome is cut sooner, but never at more than this share of its mode.
_COARSEST_CUT = 1e-6


class Successors(NamedTuple):
    """The states one step away, and the memory to list them. One state may come several times."""

    used: Ints
    states: Ints
    keys: Ints
    masses: Floats  # for each channel: the probability, then its derivatives
    unmoved: Floats  # the probability of the outcomes that change nothing
    capacity: int  # 0 only asks whether there is any other state
    cut: float  # where a draw's tail ends
    outcomes: Floats  # for each nested draw, `room` probabilities
    room: int
    cursors: Ints  # for each nested draw, a CURSOR
    prefixes: Floats  # for each nested draw and channel: the probability and scores of what led to it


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
    width = (rules.layout.origin - rules.layout.state) // STRIDE
    if number == found.capacity:
        return FULL
    successor = offset(found.states, number * width)
    for variable in range(width):
        successor[variable] = state[variable * STRIDE]
    for place in range(count):
        change = offset(scratch.changes, CHANGE.length * place)
        successor[change[CHANGE.variable]] = change[CHANGE.value]
    found.keys[number] = key
    for channel in range(rules.channels):
        found.masses[number * rules.channels + channel] = prefix[0] * prefix[channel] if channel else prefix[0]
    found.used[0] += 1
    return DONE


@inline
def _emit_draws(rules: Rules, rule: int, lane: Ints, scratch: Scratch, found: Successors) -> int:
    """Walk the tree of the rule's draws depth first. Without draws it is one leaf."""
    channels, values = rules.channels, scratch.values
    first = rules.table.draw_starts[rule]
    depths = rules.table.draw_starts[rule + 1] - first
    depth, entering = 0, True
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
    """Needs only the lane's state. Also leaves its kept rows, tree, total rate and flows up to date."""
    found.used[0], found.unmoved[0] = 0, 0.0
    lane[lanes.STALE] = 1  # a step needs the pooled weights
    lane[lanes.SIGNAL] = weigh_all(rules, rules.table.weights, lane, tree)
    publish(rules, lane, tree)
    if lane[lanes.SIGNAL] != DONE:
        return int(lane[lanes.SIGNAL])
    for rule in range(rules.size):
        if tree[rules.leaves + rule] > 0:
            found.prefixes[0] = tree[rules.leaves + rule] / tree[1]
            for channel in range(1, rules.channels):
                found.prefixes[channel] = rule_score(rules, tree, channel, rule)
            status = _emit_draws(rules, rule, lane, scratch, found) if found.prefixes[0] > 0 else DONE
            if status != DONE:
                scratch.blame[BLAME.rule] = rule if status == FAULT else -1
                return status
    return DONE
