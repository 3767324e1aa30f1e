"""How far one firing can move each variable, and whether that keeps every moment of the state finite."""

import math
from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir.growth import degree_of_drift, degrees
from cosimla_dsl.ir.intervals import Interval, Intervals, hull

_BALANCING_SWEEPS = 200  # each weighs one more stage of a chain of reactions, and a cycle of them may take many


def jumps(rule: ir.Rule, box: Sequence[Interval]) -> dict[int, Interval]:
    """Bounds on the change in each variable that the rule may change, from any state of the box."""
    intervals, found = Intervals(box.__getitem__, rule.draws), dict[int, Interval]()
    for update in rule.updates:
        for variable in update.written:
            low, high = intervals.of(update.value)
            match update.value:
                case _ if update.adds:
                    pass
                case ir.Call(op=ir.Op.ADD, args=(ir.Var(index=index), rest)) if index == variable:
                    low, high = intervals.of(rest)
                case _:
                    low, high = low - box[variable][1], high - box[variable][0]
            if update.index:  # it may change another element instead
                low, high = hull([(low, high), (0, 0)])
            least, most = found.get(variable, (0, 0))
            found[variable] = least + low, most + high
    return found


def has_all_moments(model: ir.Model, box: Sequence[Interval]) -> bool:
    """True only if the chain cannot explode, and a polynomial of its state has a finite mean at any finite time.

    That holds if some sum of the variables with positive weights is raised at a rate that grows at most linearly. So a
    faster rule, such as a reaction of two molecules, must not raise that sum. Draws are taken to have light tails.
    """
    for rule in model.rules:
        parts = [rule.weight, *(update.value for update in rule.updates)]
        if max(map(degrees(model, box, rule.draws), parts)) == math.inf:
            return False
    fast = [jumps(rule, box) for rule in model.rules if model.continuous and degree_of_drift(model, rule, box) > 1]
    if any(box[variable][0] == -math.inf for each in fast for variable in each):
        return False
    rises = [{variable: high for variable, (_, high) in each.items() if box[variable][1] == math.inf} for each in fast]
    return _can_balance(rises, len(box))


def _can_balance(rises: list[dict[int, float]], width: int) -> bool:
    """Whether positive weights are found under which none of these changes, each by variable, has a positive sum."""
    weights = [1.0] * width
    for _ in range(_BALANCING_SWEEPS):
        is_balanced = True
        for rise in rises:
            if (excess := sum(weights[variable] * change for variable, change in rise.items())) > 0:
                consumed = [variable for variable, change in rise.items() if change < 0]
                if not consumed or excess == math.inf:
                    return False
                for variable in consumed:
                    weights[variable] += math.ceil(excess / len(consumed) / -rise[variable])
                is_balanced = False
        if is_balanced:
            return True
    return False
