"""Picks a member of a family: some rules that the general step weighs as one, since their weights share a factor.

What is left of each weight is a leaf of a tree in consecutive rows of the lane. The leaves come first, then node
`leaves + k` is the sum of the FAN nodes from `FAN * k` on, and the root comes last.
"""

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.jit.intrinsics import from_bits, leading_zeros, offset
from cosimla_dsl.jit.native import fields, inline
from cosimla_dsl.runtime.lanes import STRIDE

FAN = 8  # the terms of a block: more make each block slower, and fewer make more blocks to compute
FAMILY = fields("row leaves root")  # for the family's first rule; any other rule has no leaves


@inline
def pick_member(family: Ints, lane: Ints, uniform: float, beyond: Floats) -> int:
    """Pick a member in proportion to its leaf, and return its place in the family.

    `beyond` is room for FAN numbers: how far the target lies past each child's start.
    """
    nodes = offset(lane, family[FAMILY.row])
    node = family[FAMILY.root]
    target = uniform * from_bits(nodes[node * STRIDE])
    while node >= family[FAMILY.leaves]:
        first = FAN * (node - family[FAMILY.leaves])
        reached = 0  # a bit for each enabled child that starts before the target
        for child in range(FAN):
            weight = from_bits(nodes[(first + child) * STRIDE])
            reached |= ((target >= 0) & (weight > 0)) << child
            beyond[child] = target
            target -= weight
        last = 63 - leading_zeros(reached)  # so rounding never leads to a disabled rule
        node, target = first + last, beyond[last]
    return int(node)
