"""Enumerates states breadth first, and writes their rows of a sparse matrix as it goes."""

import math
from typing import NamedTuple

from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.draws import CURSOR
from cosimla_dsl.runtime.hash_table import Slots, first_slot, intern, key_of
from cosimla_dsl.runtime.intrinsics import call, from_bits, offset, prefetch, wrapping_add, wrapping_mul
from cosimla_dsl.runtime.lanes import DONE, FAULT, FULL, PAUSED, STOPPED, STRIDE, VANISHES, WIDE, Layout, clear_sums
from cosimla_dsl.runtime.native import Flags, Floats, Indices, Ints, fields, inline, kernel
from cosimla_dsl.runtime.rules import (
    BLAME,
    CHANGE,
    DRAW,
    Code,
    Rules,
    Scratch,
    draw_arguments,
    evaluate,
    find_changes,
    publish,
    rekey,
    rule_score,
    weigh_all,
)

PROGRESS = fields("taken queued rows entries")  # states taken from the queue and put in it; rows and entries written

# A draw that follows an unlikely outcome is cut sooner, but never at more than this share of its mode.
_COARSEST_CUT = 1e-6
_LOOKAHEAD = 2  # states in the queue: time for memory to answer, and near enough to move alike


# A search that followed such jumps would spend its states on islands, ever further out and ever less likely.
_RARE, LONG_JUMP = 1e-3, 64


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


class Matrix(NamedTuple):
    """The rows so far, in the order of `queue`. The arrays by state are as long as the state table."""

    progress: Ints  # a PROGRESS
    queue: Indices
    queued: Flags  # by state
    marks: Indices  # by state: its last place in `targets`, plus 1
    rows: Indices  # the state of each row
    ends: Indices  # where each row's entries end
    sums: Floats  # for each row: what one step from it adds up, its labels, and its holding time
    stays: Floats  # for each row: the probability of a step that changes nothing; 1 less the others would cancel
    targets: Indices
    masses: Floats  # for each entry and channel
    capacity: int  # of entries
    compact: int  # if 1, the search does not go on from where a rare and long jump leads


class Conditions(NamedTuple):
    """Two formulas of the state, and the kernel that computes them."""

    code: Code
    formulas: Ints  # which states get a row; which of those are a target, where the chain stops


@inline
def _is_rare_jump(found: Successors, number: int, lane: Ints, layout: Layout, channels: int) -> bool:
    if found.masses[number * channels] >= _RARE:
        return False
    width, far = (layout.origin - layout.state) // STRIDE, False
    for variable in range(width):
        far |= abs(float(found.states[number * width + variable]) - lane[layout.state + variable * STRIDE]) > LONG_JUMP
    return far


@kernel
def assemble(
    rules: Rules,
    scratch: Scratch,
    lane: Ints,
    lister: int,
    found: Successors,
    conditions: Conditions,
    table: Slots,
    matrix: Matrix,
    row_limit: int,
    effort: int,
) -> int:
    """Write rows until the queue is empty or there are `row_limit`. FULL asks for more memory.

    It returns PAUSED once `effort` is spent: a row costs its successors, the rules and the variables.
    """
    progress, layout, channels = matrix.progress, rules.layout, rules.channels
    columns = (layout.flows - lanes.SURVIVAL) // STRIDE + 1
    while progress[PROGRESS.taken] < progress[PROGRESS.queued] and progress[PROGRESS.rows] < row_limit:
        if effort < 0:
            return PAUSED
        number = matrix.queue[progress[PROGRESS.taken]]
        state = offset(table.vectors, number * table.width)
        for variable in range(table.width):
            lane[layout.state + variable * STRIDE] = state[variable]
        lane[lanes.KEY] = key_of(table, state)
        if not evaluate(conditions.code, conditions.formulas, 2, lane, scratch.values):
            return FAULT
        is_member, is_target = scratch.values[0] != 0, scratch.values[1] != 0
        if not is_member:
            progress[PROGRESS.taken] += 1
            continue
        found.used[0] = 0
        if not is_target:
            status = call(lister, rules, scratch, lane, scratch.trees, found)
            if status != DONE:
                return status
        else:
            evaluate(rules.formulas, rules.table.stores, rules.kept, lane, scratch.values)  # the tally reads them
        count = found.used[0]
        if table.used[0] + count > table.capacity or progress[PROGRESS.entries] + count > matrix.capacity:
            return FULL
        # The hash is linear, and the next state most likely moves as this one does: fetch its slots ahead of time.
        soon = min(progress[PROGRESS.taken] + _LOOKAHEAD, progress[PROGRESS.queued] - 1)
        ahead = offset(table.vectors, matrix.queue[soon] * table.width)
        shift = wrapping_add(key_of(table, ahead), wrapping_mul(lane[lanes.KEY], -1))
        for k in range(count):
            prefetch(table.slots, first_slot(table, found.keys[k]))
            prefetch(table.slots, first_slot(table, wrapping_add(found.keys[k], shift)))
        clear_sums(lane, layout)
        lane[lanes.SIGNAL] = DONE
        call(rules.tally.address, rules.tally.operands, lane, 1)
        if lane[lanes.SIGNAL] != DONE and lane[lanes.SIGNAL] != STOPPED:
            return FAULT
        sums = offset(matrix.sums, progress[PROGRESS.rows] * columns)
        for column in range(columns - 1):
            sums[column] = from_bits(lane[lanes.SURVIVAL + column * STRIDE])
        sums[columns - 1] = from_bits(lane[lanes.HOLD])
        matrix.stays[progress[PROGRESS.rows]] = found.unmoved[0] if count else 1.0
        start = stop = progress[PROGRESS.entries]
        for k in range(count):
            target = intern(table, found.keys[k], offset(found.states, k * table.width), 1)
            if not (matrix.queued[target] or (matrix.compact and _is_rare_jump(found, k, lane, layout, channels))):
                matrix.queued[target] = 1
                matrix.queue[progress[PROGRESS.queued]] = target
                progress[PROGRESS.queued] += 1
            if matrix.marks[target] <= start:
                matrix.targets[stop] = target
                stop += 1
                matrix.marks[target] = stop
            for channel in range(channels):
                matrix.masses[(matrix.marks[target] - 1) * channels + channel] += found.masses[k * channels + channel]
        matrix.rows[progress[PROGRESS.rows]] = number
        matrix.ends[progress[PROGRESS.rows]] = progress[PROGRESS.entries] = stop
        progress[PROGRESS.taken] += 1
        progress[PROGRESS.rows] += 1
        effort -= count + rules.size + table.width
    return DONE


@kernel
def test_states(rules: Rules, lane: Ints, condition: Conditions, states: Ints, count: int, holds: Floats) -> int:
    """Evaluate the first formula in each state. On a fault that state is left in the lane."""
    width = (rules.layout.origin - rules.layout.state) // STRIDE
    for i in range(count):
        for variable in range(width):
            lane[rules.layout.state + variable * STRIDE] = states[i * width + variable]
        if not evaluate(condition.code, condition.formulas, 1, lane, offset(holds, i)):
            return FAULT
    return DONE
