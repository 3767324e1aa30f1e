"""The step of a *network*: a model with many rules, each of which changes the weights of a few others.

It makes the same choices as the general step, with fewer instructions, for two reasons.

- Its tree of sums has eight children to a node, which one vector holds. It is the binary tree of `runtime.rules` with
  two levels in three left out, so the children of node n are 8n to 8n + 7. A sum is always added up afresh from its
  children, and so cannot drift.
- A weight of mass action, k x (a y + b), is computed from a table. Generated code would branch on its shape.

Each rule has a list of each kind of thing that its firing calls for. Short lists are padded to one length, since a loop
whose length depends on the rule ends in a mispredicted branch. Rule number `Rules.size` stands for staying in a state.
"""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import (
    bits_of,
    call,
    descend_wide,
    from_bits,
    leading_zeros,
    multiply_add,
    offset,
    select,
    sum_eight,
    wrapping_add,
    wrapping_mul,
)
from cosimla_dsl.jit.native import fields, inline, kernel, subroutine
from cosimla_dsl.runtime.lanes import DONE, FAULT, KEY, LANES, SIGNAL, STALE, TOTAL, UNIFORM
from cosimla_dsl.runtime.rules import Rules, Scratch, evaluate, fire, weigh_all
from cosimla_dsl.runtime.stepper import LANE_BIT, RULE_BIT, SHIFT, queue_tasks

CHILDREN, CHILD_BITS = 8, 3
TOGETHER = 4  # lanes that go down their trees at once. There must be trees for a whole number of such groups

# The kinds of list:
#   SHIFTS    rows of SHIFT, which make the rule's updates. A rule that is not so simple has one that never applies
#   STORES    the formulas of the kept rows that change
#   FORMULAS  the tasks of the weights that change and are no PRODUCT, as `runtime.stepper` packs them
#   PRODUCTS  the rules whose weights change and are one
#   SUMS      the parents of all those weights. Their ancestors follow, a kind for each level below the root
SHIFTS, STORES, FORMULAS, PRODUCTS, SUMS = range(5)
PRODUCT = fields("first second rate slope intercept")  # the rows of x and y, and the bits of k, a and b


@inline
def _starts(rules: Rules, kind: int) -> Ints:
    """Where each rule's list of this kind starts in the network's table. A list ends where the next rule's starts."""
    return offset(rules.table.network.starts, kind * (rules.size + 2))


@inline
def _inner_levels(rules: Rules) -> int:
    """The number of levels between the root and the leaves."""
    return (62 - leading_zeros(rules.leaves)) // CHILD_BITS


@inline
def _highest(rules: Rules) -> int:
    """The first child of the root, which is also the number of its children: 2, 4 or 8."""
    return rules.leaves >> CHILD_BITS * _inner_levels(rules)


@subroutine
def _weigh_afresh(rules: Rules, lane: Ints, tree: Floats) -> int:
    """Build the lane's tree, and return its signal. The nodes that share a vector with the root's children are 0."""
    signal, highest = weigh_all(rules, rules.table.weights, lane, tree), _highest(rules)
    for node in range(CHILDREN):
        if not highest <= node < 2 * highest:
            tree[node] = 0.0
    lane[STALE] = signal != DONE
    return signal


@inline
def _add_up(rules: Rules, trees: Floats, lanes: Ints, count: int) -> None:
    """Give each lane its total rate and its signal."""
    top, size = _highest(rules) & CHILDREN, rules.tree_size
    for i in range(count):
        lane, tree = offset(lanes, i), offset(trees, i * size)
        signal = _weigh_afresh(rules, lane, tree) if lane[STALE] else DONE
        total = sum_eight(offset(tree, top))
        lane[TOTAL], lane[SIGNAL] = bits_of(total), select(total < math.inf, signal, FAULT)


@inline
def _choose(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> None:
    """Choose each lane's rule in proportion to its weight."""
    trees, nodes, targets, chosen = scratch.trees, scratch.nodes, scratch.targets, scratch.rules
    top, size, leaves, staying = _highest(rules) & CHILDREN, rules.tree_size, rules.leaves, rules.size
    for i in range((count + TOGETHER - 1) & -TOGETHER):
        point = from_bits(lanes[UNIFORM + i]) * from_bits(lanes[TOTAL + i])
        targets[i] = select(i < count, point, -1.0)  # an idle lane stays among the first nodes, whatever its tree holds
        nodes[i] = top // CHILDREN
    for _ in range(_inner_levels(rules) + 1):
        for i in range(0, count, TOGETHER):
            descend_wide(offset(nodes, i), offset(targets, i), offset(trees, i * size), size)
    for i in range(count):
        moves = (lanes[SIGNAL + i] == DONE) & (from_bits(lanes[TOTAL + i]) > 0)
        chosen[i] = select(moves, nodes[i] - leaves, staying)


@inline
def _shift(lane: Ints, shifts: Ints, first: int, stop: int) -> bool:
    """Make these shifts and return True, unless one of them does not apply."""
    place = first
    while place < stop:
        old = lane[shifts[place + SHIFT.row]]
        if old < shifts[place + SHIFT.least] or old > shifts[place + SHIFT.most]:
            return False
        place += SHIFT.length
    key = lane[KEY]
    while first < stop:
        shift = offset(shifts, first)
        old = lane[shift[SHIFT.row]]
        new = lane[shift[SHIFT.row]] = (old & shift[SHIFT.mask]) + shift[SHIFT.amount]
        key = wrapping_add(key, wrapping_mul(wrapping_add(new, wrapping_mul(old, -1)), shift[SHIFT.multiplier]))
        first += SHIFT.length
    lane[KEY] = key
    return True


@subroutine
def _fire_by_tables(rules: Rules, scratch: Scratch, lane: Ints, rule: int) -> int:
    """Fire a rule whose shifts do not apply, and return the lane's signal."""
    return max(-fire(rules, lane, scratch.trees, scratch, rule), DONE)  # only a derivative would read the tree


@inline
def _move(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> int:
    """Make the updates of each lane's rule. Return how many lanes come before the first that meets a fault."""
    starts, shifts, chosen = _starts(rules, SHIFTS), rules.table.network.entries, scratch.rules
    for i in range(count):
        lane, rule = offset(lanes, i), chosen[i]
        if not _shift(lane, shifts, starts[rule], starts[rule + 1]):
            lane[SIGNAL] = _fire_by_tables(rules, scratch, lane, rule)
            if lane[SIGNAL] != DONE:
                return i
    return count


@inline
def _enqueue(rules: Rules, scratch: Scratch, kind: int, count: int) -> int:
    """Queue each lane's list of formulas of this kind, and return how many that makes."""
    starts, entries, queue = _starts(rules, kind), rules.table.network.entries, scratch.queue
    queued = 0
    for i in range(count if starts[0] < starts[rules.size] else 0):
        first, stop = starts[scratch.rules[i]], starts[scratch.rules[i] + 1]
        queued += queue_tasks(offset(queue, queued), offset(entries, first), stop - first, i)
    return queued


@inline
def _weigh_formulas(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> None:
    """Compute again the kept rows that have changed, and then the weights that need generated code."""
    tasks, weights = scratch.queue, scratch.values
    queued = _enqueue(rules, scratch, STORES, count)
    if queued:
        evaluate(rules.formulas, tasks, queued, lanes, weights)
    queued = _enqueue(rules, scratch, FORMULAS, count)
    if not queued:
        return
    is_sound = evaluate(rules.formulas, tasks, queued, lanes, weights)
    for k in range(queued):
        i = (tasks[k] >> LANE_BIT) & (LANES - 1)
        scratch.trees[i * rules.tree_size + rules.leaves + (tasks[k] >> RULE_BIT)] = weights[k]
        if not (is_sound and weights[k] >= 0):
            lanes[STALE + i] = 1  # a bad rate counts only if its path goes on from here: the next step will find it


@inline
def _weigh_products(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> None:
    """Compute again the weights of mass action that have changed."""
    starts, entries, products = _starts(rules, PRODUCTS), rules.table.network.entries, rules.table.network.products
    chosen, leaves, size = scratch.rules, offset(scratch.trees, rules.leaves), rules.tree_size
    for i in range(count):
        lane, weights = offset(lanes, i), offset(leaves, i * size)
        for place in range(starts[chosen[i]], starts[chosen[i] + 1]):
            rule = entries[place]
            product = offset(products, PRODUCT.length * rule)
            first, second = float(lane[product[PRODUCT.first]]), float(lane[product[PRODUCT.second]])
            second = multiply_add(from_bits(product[PRODUCT.slope]), second, from_bits(product[PRODUCT.intercept]))
            weight = weights[rule] = from_bits(product[PRODUCT.rate]) * first * second
            if not weight >= 0:
                lane[STALE] = 1


@inline
def _update_sums(rules: Rules, scratch: Scratch, count: int) -> None:
    """Add up again the ancestors of the weights that have changed, from the lowest level up."""
    entries, chosen, trees, size = rules.table.network.entries, scratch.rules, scratch.trees, rules.tree_size
    for level in range(_inner_levels(rules)):
        starts = _starts(rules, SUMS + level)
        for i in range(count):
            tree = offset(trees, i * size)
            for place in range(starts[chosen[i]], starts[chosen[i] + 1]):
                node = entries[place]
                tree[node] = sum_eight(offset(tree, CHILDREN * node))


@kernel
def step(rules: Rules, scratch: Scratch, lanes: Ints, count: int) -> int:
    """Tally the state of each lane and move it on, as `stepper.step` does."""
    _add_up(rules, scratch.trees, lanes, count)
    call(rules.tally.address, rules.tally.operands, lanes, count)
    _choose(rules, scratch, lanes, count)
    count = _move(rules, scratch, lanes, count)
    _weigh_formulas(rules, scratch, lanes, count)
    _weigh_products(rules, scratch, lanes, count)
    _update_sums(rules, scratch, count)
    return DONE
