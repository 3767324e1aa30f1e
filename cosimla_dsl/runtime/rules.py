"""A model's rules as tables of formulas, and the parts of a step that serve every model.

A formula is a place in an array of code: the number of its shape, which generated code computes,
and then its operands. After a step only the rates that read a changed variable are computed again,
and a tree of partial sums finds the next rule, so a step costs the logarithm of the number of rules.
Before those rates, the kept rows that read the variable are computed again: `codegen.kept` describes them.
"""

import math
from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import PROBABILITY_SLACK
from cosimla_dsl.jit import intrinsics
from cosimla_dsl.jit.intrinsics import bits_of, call, from_bits, offset, select, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import fields, inline, subroutine
from cosimla_dsl.runtime.draws import Laws
from cosimla_dsl.runtime.lanes import (
    DONE,
    FAULT,
    KEY,
    SCORE_ROUNDING,
    SCORES,
    SIGNAL,
    STALE,
    STRIDE,
    TOTAL,
    UNIFORM,
    VANISHES,
    Layout,
    add_to,
)

# `variable` is the first of an array of `size` variables; a size of 0 means that there is no index. The formulas of the
# value and then the index start at `argument` in `Tables.arguments`. An update with no formula has a `constant` value.
UPDATE = fields("variable size adds argument constant")
DRAW = fields("law arity argument")  # the formulas of the law's arguments are followed by those of their derivatives
VARIABLE = fields("low high multiplier formulas")  # its range, its factor in the state's hash, and how many read it
FLOW = fields("first stop channel")  # a range of rules
CHANGE = fields("variable value added")  # a variable's new value, and whether it came by adding
BLAME = fields("lane rule draws_made")  # the rule is -1 if none is at fault

# The fixed cost of weighing all rules afresh, in formulas. Each formula then costs about half as much as on its own.
RESTART_FORMULAS = 8


class Code(NamedTuple):
    """A generated kernel, and the array from which it reads constants and operands."""

    address: int
    operands: Ints


class Network(NamedTuple):
    """The tables that `runtime.network` describes. They are empty for a model that does not take its step."""

    starts: Ints  # by kind of list, and then by rule: where its list starts in `entries`
    entries: Ints
    products: Ints  # a PRODUCT for each rule


class Tables(NamedTuple):
    """A model's rules as arrays. Lists are stored end to end: rule r has those from `starts[r]` to `starts[r + 1]`.

    A *channel* is the weights, or their derivatives by one parameter.
    """

    weights: Ints  # a formula for each channel and rule; a clocked rule has the rate of its exponential twin
    # The weights of the general step. A family's first rule has them pooled; its others and clocked rules have 0.
    pooled: Ints
    families: Ints  # a FAMILY for each rule
    stores: Ints  # for each kept row, the formula that writes it
    tilts: Ints  # for each of the two tilts: a formula for each rule, and then the condition that ends it
    arguments: Ints  # the formulas that updates and draws refer to
    update_starts: Ints
    updates: Ints  # rows of UPDATE, and one more whose `argument` ends the last update's formulas
    draw_starts: Ints
    draws: Ints  # rows of DRAW
    reader_starts: Ints  # by variable
    readers: Ints  # the rules whose pooled weight reads it
    reader_weights: Ints  # their formulas: by variable, then channel, then reader
    refresher_starts: Ints  # by variable
    refreshers: Ints  # the stores that read it, in their order
    variables: Ints  # rows of VARIABLE
    flow_ranges: Ints  # rows of FLOW
    plans: Ints  # what `runtime.stepper` can do for each rule without a branch
    network: Network


class Rules(NamedTuple):
    """A compiled model as kernels see it."""

    formulas: Code
    tally: Code
    laws: Laws
    layout: Layout
    table: Tables
    size: int  # the number of rules
    leaves: int  # `size`, rounded up to a power of two
    channels: int  # a rate and each of its derivatives
    tree_size: int  # how far apart the lanes' trees lie
    flows: int  # the number of ranges of rules that the tally reads
    kept: int  # the number of kept rows
    sums_to_one: int


class Scratch(NamedTuple):
    """One thread's working memory."""

    trees: Floats  # for each lane and channel: node i is the sum of nodes 2i and 2i + 1
    nodes: Ints  # by lane: the leaf of the chosen rule
    targets: Floats  # by lane: the random point, as a weight from the left end of that leaf
    rules: Ints  # by lane: the rule that fires, which may be another of that leaf's family
    plans: Ints  # by lane: where its plan starts
    shifted: Ints  # by lane: whether that plan's shifts make its updates
    values: Floats  # the values of the formulas last evaluated
    changes: Ints  # rows of CHANGE
    queue: Ints  # the formulas that a sweep has put off, for all its lanes
    blame: Ints  # a BLAME: where a fault was met


@inline
def evaluate(code: Code, formulas: Ints, count: int, lane: Ints, values: Floats) -> bool:
    """Put the values of `count` formulas into `values`, and return whether all have one.

    An integer comes back as the real that has its bits.
    """
    return call(code.address, code.operands, formulas, count, lane, values) == 0


@inline
def _weight_signal(rules: Rules, tree: Floats, rule: int) -> int:
    """Return FAULT for a bad weight; VANISHES if a derivative is not finite, or is not 0 where the weight is."""
    weight = tree[rules.leaves + rule]
    if not weight >= 0:
        return FAULT
    for channel in range(1, rules.channels):
        slope = tree[(2 * channel + 1) * rules.leaves + rule]
        if not abs(slope) < math.inf or (weight == 0 and slope != 0):
            return VANISHES
    return DONE


@subroutine
def weigh_all(rules: Rules, weights: Ints, lane: Ints, tree: Floats) -> int:
    """Compute the kept rows, these weights and their partial sums afresh. Return the first signal that is not DONE."""
    if rules.kept:
        evaluate(rules.formulas, rules.table.stores, rules.kept, lane, tree)
    signal = DONE
    for channel in range(rules.channels):
        nodes = offset(tree, 2 * channel * rules.leaves)
        formulas = offset(weights, channel * rules.size)
        if not evaluate(rules.formulas, formulas, rules.size, lane, offset(nodes, rules.leaves)):
            signal = signal or (VANISHES if channel else FAULT)
        for node in range(rules.leaves - 1, 0, -1):
            nodes[node] = nodes[2 * node] + nodes[2 * node + 1]
    for rule in range(rules.size):
        signal = signal or _weight_signal(rules, tree, rule)
    return signal


@inline
def _weigh_readers(rules: Rules, lane: Ints, tree: Floats, variable: int, values: Floats) -> bool:
    """Weigh again the rules that read a variable. Return whether all is well with their weights."""
    first = rules.table.reader_starts[variable]
    readers, count = offset(rules.table.readers, first), rules.table.reader_starts[variable + 1] - first
    sound = True
    for channel in range(rules.channels):
        nodes = offset(tree, 2 * channel * rules.leaves)
        formulas = offset(rules.table.reader_weights, first * rules.channels + channel * count)
        sound &= evaluate(rules.formulas, formulas, count, lane, values)
        for k in range(count):
            node = rules.leaves + readers[k]
            total = nodes[node] = values[k]
            # The readers are in order, so the ancestors that the next one shares are left to it.
            shared = node ^ (rules.leaves + readers[k + 1]) if k + 1 < count else node
            for _ in range(63 - intrinsics.leading_zeros(shared)):
                total += nodes[node ^ 1]
                node >>= 1
                nodes[node] = total
    for k in range(count):
        sound &= _weight_signal(rules, tree, readers[k]) == DONE
    return sound


@inline
def publish(rules: Rules, lane: Ints, tree: Floats) -> None:
    """Give the generated tally the total rate and the flows."""
    total = tree[1]
    lane[TOTAL] = bits_of(total)
    if not total < math.inf or (rules.sums_to_one and total > 0 and abs(total - 1) > PROBABILITY_SLACK):
        lane[SIGNAL] = FAULT
    for flow in range(rules.flows):
        span = offset(rules.table.flow_ranges, FLOW.length * flow)
        nodes = offset(tree, 2 * span[FLOW.channel] * rules.leaves)
        low, high = span[FLOW.first] + rules.leaves, span[FLOW.stop] + rules.leaves
        amount = 0.0
        while low < high:
            # Climb the tree, taking each end node whose sibling lies outside the range.
            amount += (nodes[low] if low & 1 else 0.0) + (nodes[high - 1] if high & 1 else 0.0)
            low, high = (low + 1) >> 1, high >> 1
        lane[rules.layout.flows + flow * STRIDE] = bits_of(amount)


@inline
def rule_score(rules: Rules, tree: Floats, channel: int, rule: int) -> float:
    """The derivative of the log-probability that this rule fires. A rule with a clock has no weight, and no slope."""
    slopes, weight = offset(tree, 2 * channel * rules.leaves), tree[rules.leaves + rule]
    own = slopes[rules.leaves + rule] / weight if weight > 0 else 0.0
    of_all = slopes[1] / tree[1] if tree[1] > 0 else 0.0
    return float(select(abs(own - of_all) <= SCORE_ROUNDING * abs(own), 0.0, own - of_all))


@inline
def add_rule_scores(rules: Rules, lane: Ints, tree: Floats, rule: int) -> None:
    """Add the choice of this rule to the path's scores."""
    for channel in range(1, rules.channels):
        add_to(lane, SCORES + (channel - 1) * STRIDE, rule_score(rules, tree, channel, rule))


@inline
def draw_arguments(rules: Rules, draw: Ints, lane: Ints, values: Floats) -> bool:
    """Put a draw's arguments and their derivatives in `values`. Return whether its law allows them."""
    formulas = offset(rules.table.arguments, draw[DRAW.argument])
    found = evaluate(rules.formulas, formulas, draw[DRAW.arity] * rules.channels, lane, values)
    return found and not call(rules.laws.flaw, draw[DRAW.law], values, draw[DRAW.arity])


@inline
def find_changes(rules: Rules, rule: int, lane: Ints, scratch: Scratch) -> int:
    """List what the rule's updates would set, without setting it. Return how many, or -1 for a fault."""
    table, changes = rules.table, scratch.changes
    first, stop = table.update_starts[rule], table.update_starts[rule + 1]
    base = table.updates[UPDATE.length * first + UPDATE.argument]
    formulas = table.updates[UPDATE.length * stop + UPDATE.argument] - base
    if formulas and not evaluate(rules.formulas, offset(table.arguments, base), formulas, lane, scratch.values):
        return -1
    count = 0
    for number in range(first, stop):
        update = offset(table.updates, UPDATE.length * number)
        variable = update[UPDATE.variable]
        computed = offset(scratch.values, update[UPDATE.argument] - base)  # the value, and then the index
        is_constant = update[UPDATE.argument] == update[UPDATE.length + UPDATE.argument]  # the next row's is the same
        value = update[UPDATE.constant] if is_constant else bits_of(computed[0])
        place = count
        if update[UPDATE.size]:
            # Indexed updates come last, and only they can meet an earlier one.
            index = bits_of(computed[1])
            if index < 1 or index > update[UPDATE.size]:
                return -1
            variable += index - 1
            for earlier in range(count):
                if changes[CHANGE.length * earlier + CHANGE.variable] == variable:
                    place = earlier
        change = offset(changes, CHANGE.length * place)
        if place < count and not (update[UPDATE.adds] and change[CHANGE.added]):
            return -1
        if update[UPDATE.adds]:
            old = change[CHANGE.value] if place < count else lane[rules.layout.state + variable * STRIDE]
            if intrinsics.add_overflows(old, value):
                return -1
            value += old
        change[CHANGE.variable] = variable
        change[CHANGE.value] = value
        change[CHANGE.added] = update[UPDATE.adds]
        count += place == count
    for place in range(count):
        change = offset(changes, CHANGE.length * place)
        bounds = offset(table.variables, VARIABLE.length * change[CHANGE.variable])
        if change[CHANGE.value] < bounds[VARIABLE.low] or change[CHANGE.value] > bounds[VARIABLE.high]:
            return -1
    return count


@inline
def rekey(rules: Rules, key: int, variable: int, old: int, new: int) -> int:
    """The state's hash after one variable has changed."""
    multiplier = rules.table.variables[VARIABLE.length * variable + VARIABLE.multiplier]
    step = wrapping_add(new, wrapping_mul(old, -1))
    return wrapping_add(key, wrapping_mul(step, multiplier))


@inline
def choose(rules: Rules, trees: Floats, lanes: Ints, count: int, scratch: Scratch) -> None:
    """Choose each lane's rule in proportion to its weight, and leave its leaf in `scratch.nodes`.

    All lanes' trees are descended together, a level at a time, so that the processor can overlap them.
    """
    size, nodes, targets = rules.tree_size, scratch.nodes, scratch.targets
    depth = 63 - intrinsics.leading_zeros(rules.leaves)
    for i in range(count):
        nodes[i] = 1
        targets[i] = from_bits(lanes[UNIFORM + i]) * trees[i * size + 1]
    together = count - count % 4  # the others go one by one
    for _ in range(depth):
        for i in range(0, together, 4):
            intrinsics.descend_four(offset(nodes, i), offset(targets, i), offset(trees, i * size), size)
    for i in range(together, count):
        node, target = 1, targets[i]
        for _ in range(depth):
            rest = target - trees[i * size + 2 * node]
            node = 2 * node + 1 + (bits_of(rest) >> 63)  # by the sign bit: LLVM would branch on a shared comparison
            target = select(rest < 0, target, rest)
        nodes[i], targets[i] = node, target
    for i in range(count):
        tree = offset(trees, i * size)
        if not tree[nodes[i]] > 0:
            nodes[i], targets[i] = _choose_with_care(tree, rules.leaves, from_bits(lanes[UNIFORM + i]) * tree[1])


@subroutine
def _choose_with_care(tree: Floats, leaves: int, target: float) -> tuple[int, float]:
    """Descend one tree without entering a node of weight 0, and return the leaf and what is left of the target.

    It serves the rare target that rounding has carried past the last enabled rule below some node.
    """
    node = 1
    while node < leaves:
        node *= 2
        if target >= tree[node] and tree[node + 1] > 0:
            node, target = node + 1, target - tree[node]
    return node, target


@inline
def follow_changes(rules: Rules, lane: Ints, tree: Floats, scratch: Scratch, count: int) -> None:
    """Compute again what reads the changed variables; or mark the lane STALE, if starting afresh is faster."""
    table, changes, formulas = rules.table, scratch.changes, 0
    for place in range(count):
        variable = changes[CHANGE.length * place + CHANGE.variable]
        formulas += table.variables[VARIABLE.length * variable + VARIABLE.formulas]
    if formulas > RESTART_FORMULAS + (rules.size + rules.kept) // 2:
        lane[STALE] = 1
        return
    for place in range(count if rules.kept else 0):
        variable = changes[CHANGE.length * place + CHANGE.variable]
        first, stop = table.refresher_starts[variable], table.refresher_starts[variable + 1]
        evaluate(rules.formulas, offset(table.refreshers, first), stop - first, lane, tree)
    for place in range(count):
        variable = changes[CHANGE.length * place + CHANGE.variable]
        # A bad rate counts only if the path goes on from here: the next step will find it again.
        lane[STALE] |= not _weigh_readers(rules, lane, tree, variable, scratch.values)


@inline
def fire(rules: Rules, lane: Ints, tree: Floats, scratch: Scratch, rule: int) -> int:
    """Make a rule's draws and updates, and add to the path's scores. The weights are not yet computed again.

    Return how many changes it made; or minus the signal of a fault, after which the state is as it was.
    """
    table, values = rules.table, scratch.values
    add_rule_scores(rules, lane, tree, rule)
    made = table.draw_starts[rule + 1] - table.draw_starts[rule]
    for depth in range(made):
        draw = offset(table.draws, DRAW.length * (table.draw_starts[rule] + depth))
        law, arity = draw[DRAW.law], draw[DRAW.arity]
        if not draw_arguments(rules, draw, lane, values):
            scratch.blame[BLAME.rule], scratch.blame[BLAME.draws_made] = rule, depth
            return -FAULT
        value = lane[rules.layout.drawn + depth * STRIDE] = call(rules.laws.sample, law, values, arity, lane)
        for channel in range(1, rules.channels):
            score = from_bits(call(rules.laws.score, law, values, arity, channel, value))
            if not abs(score) < math.inf:
                return -VANISHES
            add_to(lane, SCORES + (channel - 1) * STRIDE, score)
    count = find_changes(rules, rule, lane, scratch)
    if count < 0:
        scratch.blame[BLAME.rule], scratch.blame[BLAME.draws_made] = rule, made
        return -FAULT
    for place in range(count):
        change = offset(scratch.changes, CHANGE.length * place)
        variable, new = change[CHANGE.variable], change[CHANGE.value]
        row = rules.layout.state + variable * STRIDE
        lane[KEY] = rekey(rules, lane[KEY], variable, lane[row], new)
        lane[row] = new
    return count
