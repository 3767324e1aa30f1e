"""Lists the moves from some states by the variables that they change, so a move costs the same in any wide model.

It serves models without draws, in which a rule has one outcome.
"""

from typing import NamedTuple

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.jit.intrinsics import call, from_bits, leading_zeros, offset, shift_right, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.assembler import Conditions
from cosimla_dsl.runtime.lanes import DONE, STOPPED, STRIDE, clear_sums, count_sums, set_state
from cosimla_dsl.runtime.rules import CHANGE, Rules, Scratch, evaluate, find_changes, publish, rekey, weigh_all


class Changes(NamedTuple):
    """The moves from some states. There must be room for `most` moves, and for those of one more state."""

    listed: Flags  # by state: whether it was reached within the limit, and has no fault
    holds: Floats
    sums: Floats
    sources: Ints  # by move
    chances: Floats
    keys: Ints  # by move: what it adds to the state's hash
    starts: Ints  # by move, and one more: where its changes start
    variables: Ints  # by change
    amounts: Ints
    slots: Ints  # a hash table of one state's moves, with 2 slots for each leaf of the tree of rules; -1 at first
    most: int


@inline
def _slot_for(rules: Rules, found: Changes, key: int, first: int) -> int:
    """The slot of the move with this key among those from `first` on; or else a free slot."""
    slot = shift_right(key, leading_zeros(rules.leaves))
    while found.slots[slot] >= first and found.keys[found.slots[slot]] != key:
        slot = (slot + 1) & (2 * rules.leaves - 1)
    return slot


@inline
def _add_moves(rules: Rules, scratch: Scratch, lane: Ints, found: Changes, source: int, first: int) -> int:
    """List the lane's moves from number `first` on. Return the number after the last, or -1 for a fault.

    Rules that make the same change are one move.
    """
    tree, move = scratch.trees, first
    lane[lanes.SIGNAL] = weigh_all(rules, rules.table.weights, lane, tree)
    publish(rules, lane, tree)
    if lane[lanes.SIGNAL] != DONE:
        return -1
    for rule in range(rules.size):
        chance = tree[rules.leaves + rule] / tree[1]
        if not chance > 0:
            continue
        count = find_changes(rules, rule, lane, scratch)
        if count < 0:
            return -1
        key, stop = 0, found.starts[move]
        for place in range(count):
            change = offset(scratch.changes, CHANGE.length * place)
            variable, new = change[CHANGE.variable], change[CHANGE.value]
            old = lane[rules.layout.state + variable * STRIDE]
            key = rekey(rules, key, variable, old, new)
            found.variables[stop], found.amounts[stop] = variable, wrapping_add(new, wrapping_mul(old, -1))
            stop += new != old
        if stop == found.starts[move]:
            continue
        slot = _slot_for(rules, found, key, first)
        if found.slots[slot] >= first:
            found.chances[found.slots[slot]] += chance
        else:
            found.slots[slot] = move
            found.sources[move], found.chances[move], found.keys[move] = source, chance, key
            move += 1
            found.starts[move] = stop
    return move


@kernel
def list_changes(
    rules: Rules, scratch: Scratch, lane: Ints, conditions: Conditions, states: Ints, count: int, found: Changes
) -> int:
    """List the moves from each state in turn until there are `found.most`, and return their number."""
    layout, moves = rules.layout, 0
    for source in range(count):
        if moves >= found.most:
            break
        set_state(lane, layout, states, source)
        stop = -1
        if evaluate(conditions.code, conditions.formulas, 2, lane, scratch.values):
            if scratch.values[1] != 0:  # a target has no moves, but the tally reads its kept rows
                evaluate(rules.formulas, rules.table.stores, rules.kept, lane, scratch.values)
                stop = moves
            else:
                stop = _add_moves(rules, scratch, lane, found, source, moves)
        if stop >= 0:
            clear_sums(lane, layout)
            lane[lanes.SIGNAL] = DONE
            call(rules.tally.address, rules.tally.operands, lane, 1)
        if stop < 0 or (lane[lanes.SIGNAL] != DONE and lane[lanes.SIGNAL] != STOPPED):
            for slot in range(2 * rules.leaves):
                found.slots[slot] = -1
            continue
        for column in range(count_sums(layout)):
            found.sums[source * count_sums(layout) + column] = from_bits(lane[lanes.SURVIVAL + column * STRIDE])
        found.listed[source], found.holds[source], moves = 1, from_bits(lane[lanes.HOLD]), stop
    return moves
