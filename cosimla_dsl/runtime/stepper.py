"""The general step, which serves every model without clocks.

Which rule fires is random, so a branch on it is often mispredicted, and that costs as much as the rest of a step.
So most rules have a *plan*, and all plans are padded to one length. It gives the rule's updates as shifts, and lists
the formulas that read what it changes. Those are put in a queue, and computed for all lanes in one call.
"""

from cosimla_dsl.runtime.families import FAMILY, pick_member
from cosimla_dsl.runtime.intrinsics import call, leading_zeros, offset, wrapping_add, wrapping_mul
from cosimla_dsl.runtime.lanes import DONE, FAULT, KEY, LANES, SIGNAL, STALE, TILTED
from cosimla_dsl.runtime.native import Floats, Ints, fields, inline, kernel, subroutine
from cosimla_dsl.runtime.rules import (
    Rules,
    Scratch,
    choose,
    evaluate,
    fire,
    follow_changes,
    publish,
    weigh_all,
)
from cosimla_dsl.runtime.tilts import check_tilt, choose_tilted

# `Tables.plans` starts with the room that each plan has for each of its lists. A plan is a PLAN and those lists.
ROOM = fields("shifts stores weights")
PLAN = fields("is_shifted is_queued stores weights")  # two flags, and how many tasks of each kind
SHIFT = fields("row least most mask amount multiplier")  # new = (old & mask) + amount, if least <= old <= most
MOST_TASKS = 16  # of each kind. Every step copies the room for them, so one long list must not slow all the others
GROUP = 4  # the room for tasks is a multiple of this, which is one vector

# A task packs three numbers into a word: from the top, the rule that it weighs, the lane, and the formula.
LANE_BIT = 32
RULE_BIT = LANE_BIT + (LANES - 1).bit_length()


@inline
def _shift(lane: Ints, shifts: Ints, count: int) -> bool:
    """Make the updates and return True, unless one would leave its variable's range."""
    allowed = True
    for k in range(count):
        shift = offset(shifts, SHIFT.length * k)
        old = lane[shift[SHIFT.row]]
        allowed &= (shift[SHIFT.least] <= old) & (old <= shift[SHIFT.most])
    if allowed:
        key = lane[KEY]
        for k in range(count):
            shift = offset(shifts, SHIFT.length * k)
            old = lane[shift[SHIFT.row]]
            new = lane[shift[SHIFT.row]] = (old & shift[SHIFT.mask]) + shift[SHIFT.amount]
            change = wrapping_add(new, wrapping_mul(old, -1))
            key = wrapping_add(key, wrapping_mul(change, shift[SHIFT.multiplier]))
        lane[KEY] = key
    return allowed


@inline
def _enqueue(queue: Ints, tasks: Ints, room: int, lane_number: int) -> None:
    """The padding is copied too. The next lane's tasks overwrite it."""
    for first in range(0, room, GROUP):
        for k in range(first, first + GROUP):
            queue[k] = tasks[k] + (lane_number << LANE_BIT)


@inline
def _set_leaves(rules: Rules, trees: Floats, lanes: Ints, tasks: Ints, weights: Floats, count: int) -> None:
    """And the sums above them."""
    depth = 63 - leading_zeros(rules.leaves)
    for k in range(count):
        i, node = (tasks[k] >> LANE_BIT) & (LANES - 1), rules.leaves + (tasks[k] >> RULE_BIT)
        tree = offset(trees, i * rules.tree_size)
        total = tree[node] = weights[k]
        if not total >= 0:
            lanes[STALE + i] = 1
        for _ in range(depth):
            total += tree[node ^ 1]
            node >>= 1
            tree[node] = total


@inline
def _prepare(rules: Rules, lane: Ints, tree: Floats) -> None:
    lane[SIGNAL] = DONE
    if lane[STALE]:
        lane[STALE] = weigh_all(rules, rules.table.pooled, lane, tree) != DONE
        if lane[STALE]:
            # A shared factor may have no value where no member needs it. Only the rules' own weights can tell a fault.
            lane[SIGNAL] = weigh_all(rules, rules.table.weights, lane, tree)
    publish(rules, lane, tree)


@subroutine
def _refined_choice(rules: Rules, scratch: Scratch, lane: Ints, tree: Floats, i: int) -> int:
    """A tilted choice, a member of the chosen family, or else the chosen rule. It is -1 for a fault."""
    if lane[TILTED] and not check_tilt(rules, lane, scratch.values):
        return -1
    if lane[TILTED]:
        return choose_tilted(rules, lane, tree, scratch.values)
    rule = scratch.nodes[i] - rules.leaves
    family = offset(rules.table.families, FAMILY.length * rule)
    if family[FAMILY.leaves] and not lane[STALE]:
        rule += pick_member(family, lane, scratch.targets[i] / tree[scratch.nodes[i]], scratch.values)
    return int(rule)


@subroutine
def _fire_by_tables(rules: Rules, scratch: Scratch, lane: Ints, tree: Floats, rule: int, is_queued: int) -> int:
    """For a rule with no shifts, or one that would leave a range. Return the lane's signal."""
    changes = fire(rules, lane, tree, scratch, rule)
    if changes >= 0 and not is_queued:
        follow_changes(rules, lane, tree, scratch, changes)
    return max(-changes, DONE)


@kernel
def step(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> int:
    """Tally the state of each lane and move it on, as a generated `step` does for a small model."""
    size = rules.tree_size
    for i in range(count):
        _prepare(rules, offset(lanes, i), offset(scratch.trees, i * size))
    call(rules.tally.address, rules.tally.operands, lanes, count)
    choose(rules, scratch.trees, lanes, count, scratch)

    plans = rules.table.plans
    shift_room, store_room, weight_room = plans[ROOM.shifts], plans[ROOM.stores], plans[ROOM.weights]
    first_store = PLAN.length + SHIFT.length * shift_room
    first_weight = first_store + store_room
    stores, weights = scratch.queue, offset(scratch.queue, LANES * MOST_TASKS)
    store_count = weight_count = 0
    for i in range(count):
        lane, tree = offset(lanes, i), offset(scratch.trees, i * size)
        if lane[SIGNAL] != DONE or not tree[1] > 0:
            continue
        rule = scratch.nodes[i] - rules.leaves
        if lane[TILTED] | rules.table.families[FAMILY.length * rule + FAMILY.leaves]:
            rule = _refined_choice(rules, scratch, lane, tree, i)
            if rule < 0:
                lane[SIGNAL] = FAULT
                break
        plan = offset(plans, ROOM.length + rule * (first_weight + weight_room))
        if not (plan[PLAN.is_shifted] and _shift(lane, offset(plan, PLAN.length), shift_room)):
            lane[SIGNAL] = _fire_by_tables(rules, scratch, lane, tree, rule, plan[PLAN.is_queued])
            if lane[SIGNAL] != DONE:
                break
        _enqueue(offset(stores, store_count), offset(plan, first_store), store_room, i)
        _enqueue(offset(weights, weight_count), offset(plan, first_weight), weight_room, i)
        store_count += plan[PLAN.stores]
        weight_count += plan[PLAN.weights]

    evaluate(rules.formulas, stores, store_count, lanes, scratch.values)
    if not evaluate(rules.formulas, weights, weight_count, lanes, scratch.values):
        # A bad rate counts only if its path goes on from here: the next step will find it again.
        for i in range(count):
            lanes[STALE + i] = 1
    _set_leaves(rules, scratch.trees, lanes, weights, scratch.values, weight_count)
    return DONE
