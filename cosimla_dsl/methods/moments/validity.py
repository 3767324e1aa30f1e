"""Proves from the rules that the formal moment equations are true ones.

First, by induction over the steps, the chain stays in a box. There no weight is negative, each draw's arguments are
valid, no update leaves a variable's range, and each guard on counts holds wherever its rule's weight is not 0.

Second, each rule's weight and its jump have together a degree of at most 1 in the unbounded variables, and the draws
have all their moments. So Q(1 + |x|)^k ≤ C (1 + |x|)^k for every k. The chain then does not explode, its moments are
finite at all times, and Dynkin's formula holds for polynomials. A walk of ±1 at the rate n³ shows what goes wrong
otherwise: Qn = 0, and yet its mean falls.
"""

import math
from collections.abc import Mapping, Sequence
from fractions import Fraction

from cosimla_dsl.ir.polynomials import Range, Ranges
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.caps import conserved_caps
from cosimla_dsl.methods.moments.draws import CountDraw
from cosimla_dsl.methods.moments.expansion import Expander
from cosimla_dsl.methods.moments.jumps import Jump
from cosimla_dsl.methods.moments.polynomials import mapped
from cosimla_dsl.methods.moments.signs import is_nonnegative, overlaid, where_not_zero


def proved_box(jumps: Sequence[Jump], expand: Expander, start: Mapping[int, int]) -> Ranges:
    """A box that the chain never leaves, and in which its moment equations hold."""
    box = _with_ceilings(jumps, expand.ranges, start)
    caps = {key: cap for key, cap in conserved_caps(jumps, box, start).items() if cap <= box[key].high}
    box |= {variable: Range(box[variable].low, cap) for variable, cap in caps.items()}
    unbounded = unbounded_in(box)
    for jump in jumps:
        large = growing(jump, unbounded)
        if jump.weight.degree(unbounded) + max((each.degree(large) for each in jump.changes.values()), default=0) > 1:
            raise NotClosed
    if not all(_is_valid(jump, box, caps, expand) for jump in jumps if jump.weight):
        raise NotClosed
    return box


def unbounded_in(box: Ranges) -> set[int]:
    return {variable for variable, own in box.items() if own.high - own.low == math.inf}


def growing(jump: Jump, unbounded: set[int]) -> set[int]:
    """The unbounded variables, and those of a jump's draws that grow in proportion to them."""
    large = unbounded
    for draw in jump.draws:
        if isinstance(draw, CountDraw) and (
            degree := max(each.degree(large) for each in (draw.mean, *draw.conditions))
        ):
            if degree > 1:
                raise NotClosed
            large = large | {draw.symbol}
    return large


def _is_valid(jump: Jump, box: Ranges, caps: Mapping[int, int], expand: Expander) -> bool:
    """Whether a jump has no fault in the box, stays inside it, and is not held back by its conditions on counts."""
    enabled = where_not_zero(jump.weight, box)
    if not is_nonnegative(jump.weight, enabled):
        return False
    if not all(jump.keeps_nonnegative(each, enabled) for draw in jump.draws for each in draw.conditions):
        return False
    if not all(_stays_in_range(jump, each, box[each], enabled, each in caps) for each in jump.changes):
        return False
    # A count that is within its cap after it has risen was that much below the cap before.
    below_caps = {
        variable: Range(enabled[variable].low, min(enabled[variable].high, caps[variable] - int(change.constant)))
        for variable, change in jump.changes.items()
        if variable in caps and change.is_constant and change.constant > 0
    }
    return all(expand.holds(condition, overlaid(below_caps, enabled)) for condition in jump.conditions)


def _stays_in_range(jump: Jump, variable: int, own: Range, enabled: Ranges, is_capped: bool) -> bool:
    change = jump.changes[variable]
    if own.is_phase:
        outside = mapped(lambda value: int(not own.low <= value <= own.high), jump.new_value(variable), jump.ranges)
        return not outside * jump.weight
    low, high = own.low, math.inf if is_capped else own.high
    before, step = enabled[variable], int(change.constant)
    if change.is_constant and low <= before.low + step and before.high + step <= high:
        return True
    new = jump.new_value(variable)
    stays_above = low == -math.inf or jump.keeps_nonnegative(new - int(low), enabled)
    return stays_above and (high == math.inf or jump.keeps_nonnegative(-new + int(high), enabled))


def _with_ceilings(jumps: Sequence[Jump], declared: Ranges, start: Mapping[int, int]) -> dict[int, Range]:
    """The declared box, in which a count ends at N if it rises at a rate such as k (N − x). This is only a guess."""
    box = dict(declared)
    for jump in jumps:
        for variable in jump.weight.symbols.intersection(jump.changes):
            if box[variable].is_phase or jump.changes[variable].constant <= 0:
                continue
            constant, slope, *higher = jump.weight.by_power(variable)
            if higher or not constant:
                continue
            monomial, coefficient = next(iter(slope.terms.items()))
            root = -constant.terms.get(monomial, 0) / Fraction(coefficient)
            if root.denominator == 1 and start[variable] <= root < box[variable].high and not constant + slope * root:
                box[variable] = Range(box[variable].low, int(root))
    return box
