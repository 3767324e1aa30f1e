"""The general step, which serves every model without clocks.

Which rule fires is random, so a branch on it is often mispredicted, and that costs as much as the rest of a step.
So most rules have a *plan*, and all plans are padded to one length. It gives the rule's updates as shifts, and lists
the formulas that read what it changes. Those are put in a queue, and computed for all lanes in one call.
Each part of the step is a short loop over the lanes, so that its variables stay in registers.
"""

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import add_to_four, call, from_bits, leading_zeros, offset, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import fields, inline, kernel, subroutine
from cosimla_dsl.runtime.families import FAMILY, pick_member
from cosimla_dsl.runtime.lanes import DONE, FAULT, KEY, LANES, SIGNAL, STALE, TILTED, TOTAL
from cosimla_dsl.runtime.rules import Rules, Scratch, choose, evaluate, fire, follow_changes, publish, weigh_all
from cosimla_dsl.runtime.tilts import check_tilt, choose_tilted

# A plan is a PLAN and three lists: shifts, stores and weights. An entry of the last two is a *task*.
# `Tables.plans` starts with the room for the first two, and for a whole plan.
ROOM = fields("shifts stores plan")
PLAN = fields("is_shifted is_queued stores weights")  # two flags, and how many tasks of each kind
SHIFT = fields("row least most mask amount multiplier")  # new = (old & mask) + amount, if least <= old <= most
MOST_TASKS = 16  # in one list. Every plan has room for the longest list, and all plans should fit in the cache
GROUP = 4  # the room for tasks is a multiple of this, which is one vector

# A task packs three numbers into a word: from the top, the rule that it weighs, the lane, and the formula.
LANE_BIT = 32
RULE_BIT = LANE_BIT + (LANES - 1).bit_length()


@inline
def _find_plans(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> int:
    """Look up the plan of each lane's chosen rule. Return how many lanes come before the first that meets a fault."""
    plans = rules.table.plans
    for i in range(count):
        lane, rule = offset(lanes, i), scratch.nodes[i] - rules.leaves
        if lane[SIGNAL] != DONE or not from_bits(lane[TOTAL]) > 0:
            rule = rules.size  # the last plan, which does nothing
        elif lane[TILTED] | rules.table.families[FAMILY.length * rule + FAMILY.leaves]:
            rule = _refined_choice(rules, scratch, lane, offset(scratch.trees, i * rules.tree_size), i)
            if rule < 0:
                lane[SIGNAL] = FAULT
                return i
        scratch.rules[i] = rule
        scratch.plans[i] = plan = ROOM.length + rule * plans[ROOM.plan]
        scratch.shifted[i] = plans[plan + PLAN.is_shifted]
    return count


@inline
def _check_shifts(shifts: Ints, scratch: Scratch, lanes: Ints, count: int) -> None:
    """Check one shift of every lane's plan. A lane whose variable would leave its range is not shifted."""
    for i in range(count):
        shift = offset(shifts, scratch.plans[i])
        old = lanes[shift[SHIFT.row] + i]
        if old < shift[SHIFT.least] or old > shift[SHIFT.most]:
            scratch.shifted[i] = False


@inline
def _make_shifts(shifts: Ints, scratch: Scratch, lanes: Ints, count: int) -> None:
    """Make one shift of every lane's plan, and update the state's hash."""
    for i in range(count):
        if scratch.shifted[i]:
            lane, shift = offset(lanes, i), offset(shifts, scratch.plans[i])
            old = lane[shift[SHIFT.row]]
            new = lane[shift[SHIFT.row]] = (old & shift[SHIFT.mask]) + shift[SHIFT.amount]
            change = wrapping_add(new, wrapping_mul(old, -1))
            lane[KEY] = wrapping_add(lane[KEY], wrapping_mul(change, shift[SHIFT.multiplier]))


@inline
def _fire_others(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> int:
    """Move the lanes that cannot be shifted. Return how many lanes come before the first that meets a fault."""
    for i in range(count):
        if not scratch.shifted[i]:
            lane, tree = offset(lanes, i), offset(scratch.trees, i * rules.tree_size)
            is_queued = rules.table.plans[scratch.plans[i] + PLAN.is_queued]
            lane[SIGNAL] = _fire_by_tables(rules, scratch, lane, tree, scratch.rules[i], is_queued)
            if lane[SIGNAL] != DONE:
                return i
    return count


@inline
def queue_tasks(queue: Ints, tasks: Ints, length: int, i: int) -> int:
    """Copy `length` tasks to the queue, for lane i, and return that length. Whole groups are read and written."""
    add_to_four(queue, tasks, i << LANE_BIT)  # even if there are none: the next lane's overwrite the padding
    for first in range(GROUP, length, GROUP):
        add_to_four(offset(queue, first), offset(tasks, first), i << LANE_BIT)
    return length


@inline
def _enqueue(scratch: Scratch, lengths: Ints, lists: Ints, count: int) -> int:
    """Queue one list of each lane's plan, and return how many tasks that makes."""
    queued = 0
    for i in range(count):
        plan = scratch.plans[i]
        queued += queue_tasks(offset(scratch.queue, queued), offset(lists, plan), lengths[plan], i)
    return queued


@inline
def _set_leaves(rules: Rules, trees: Floats, lanes: Ints, tasks: Ints, weights: Floats, count: int) -> None:
    """Set these rules' weights, and update their ancestors in the tree of sums."""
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
    """Weigh the rules afresh if the lane is STALE, and give the tally its total rate and flows."""
    lane[SIGNAL] = DONE
    if lane[STALE]:
        lane[STALE] = weigh_all(rules, rules.table.pooled, lane, tree) != DONE
        if lane[STALE]:
            # A shared factor may have no value where no member needs it. Only the rules' own weights can tell a fault.
            lane[SIGNAL] = weigh_all(rules, rules.table.weights, lane, tree)
    publish(rules, lane, tree)


@subroutine
def _refined_choice(rules: Rules, scratch: Scratch, lane: Ints, tree: Floats, i: int) -> int:
    """The rule that fires: a tilted choice, a member of the chosen family, or else the chosen rule. -1 for a fault."""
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
    """Fire a rule that has no shifts, or whose shifts would leave a range. Return the lane's signal."""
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
    count = _find_plans(rules, scratch, lanes, count)
    for k in range(plans[ROOM.shifts]):
        _check_shifts(offset(plans, PLAN.length + SHIFT.length * k), scratch, lanes, count)
    count = _fire_others(rules, scratch, lanes, count)
    for k in range(plans[ROOM.shifts]):
        _make_shifts(offset(plans, PLAN.length + SHIFT.length * k), scratch, lanes, count)

    stores = offset(plans, PLAN.length + SHIFT.length * plans[ROOM.shifts])
    if plans[ROOM.stores]:
        queued = _enqueue(scratch, offset(plans, PLAN.stores), stores, count)
        evaluate(rules.formulas, scratch.queue, queued, lanes, scratch.values)
    queued = _enqueue(scratch, offset(plans, PLAN.weights), offset(stores, plans[ROOM.stores]), count)
    if not evaluate(rules.formulas, scratch.queue, queued, lanes, scratch.values):
        # A bad rate counts only if its path goes on from here: the next step will find it again.
        for i in range(count):
            lanes[STALE + i] = 1
    _set_leaves(rules, scratch.trees, lanes, scratch.queue, scratch.values, queued)
    return DONE
