"""Importance sampling in the general step: a rule is chosen by its tilted weight, and the path is reweighted."""

import math

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, offset
from cosimla_dsl.jit.native import inline, subroutine
from cosimla_dsl.runtime.lanes import RATIO, TILTED, UNIFORM
from cosimla_dsl.runtime.rules import Rules, evaluate


@inline
def _tilts(rules: Rules, lane: Ints) -> Ints:
    """The formulas of the lane's tilt: one for each rule, and then the condition that ends it."""
    return offset(rules.table.tilts, (lane[TILTED] - 1) * (rules.size + 1))


@inline
def check_tilt(rules: Rules, lane: Ints, values: Floats) -> bool:
    """End the lane's tilt if the condition for that holds. Return False if the condition has a fault."""
    found = evaluate(rules.formulas, offset(_tilts(rules, lane), rules.size), 1, lane, values)
    if found and values[0] != 0:
        lane[TILTED] = 0
    return found


@inline
def tilted_weights(rules: Rules, lane: Ints, tree: Floats, values: Floats) -> float:
    """Put the tilted weights of the enabled rules into `values`, and return their sum; NaN for a fault."""
    total = 0.0
    for rule in range(rules.size):
        values[rule] = 0.0
        if tree[rules.leaves + rule] > 0:
            found = evaluate(rules.formulas, offset(_tilts(rules, lane), rule), 1, lane, offset(values, rule))
            total += values[rule] if found and values[rule] > 0 else math.nan
    return total


@subroutine
def choose_tilted(rules: Rules, lane: Ints, tree: Floats, values: Floats) -> int:
    """Choose a rule by the tilted weights, update the likelihood ratio, and return the rule; -1 for a fault."""
    total = tilted_weights(rules, lane, tree, values)
    if not total < math.inf:
        return -1
    target = from_bits(lane[UNIFORM]) * total
    passed, chosen = 0.0, 0
    for rule in range(rules.size - 1):
        passed += values[rule]
        chosen += passed <= target
    factor = (tree[rules.leaves + chosen] / tree[1]) / (values[chosen] / total)
    lane[RATIO] = bits_of(from_bits(lane[RATIO]) * factor)
    return chosen
