"""How large a reward can be where nothing has looked."""

import math
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.interpret import Fault, evaluate, values_of
from cosimla_dsl.ir.intervals import Interval, Intervals
from cosimla_dsl.ir.ranges import Box, may_hold

_MOST_SWITCHES = 64  # that are tried in one reward
_STEPS = {Op.FLOOR, Op.CEIL, Op.FLOORDIV}


class Switch(NamedTuple):
    size: float = 0.0  # by how much the reward changes
    part: Expr | None = None


def reward_range(model: ir.Model, reward: Expr, box: Box) -> Interval:
    """Proved bounds over the box. They may be infinite."""
    intervals = Intervals(box.__getitem__)
    for node in reversed(list(ir.walk(reward))):
        if isinstance(node, ir.Flow):
            rates = (max(intervals.of(rule.weight)[1], 0) for rule in model.rules[node.first : node.stop])
            intervals.known[node] = 0, sum(rates) if model.continuous else 1
    low, high = intervals.of(reward)
    return float(low), float(high)


def largest_switch(
    model: ir.Model, reward: Expr, states: Iterable[Iterable[int]], box: Box, skipped: Container[Expr] = ()
) -> Switch:
    """The most that the reward changes in these states, if one part that keeps its value in them all took another."""
    seen = [(state, values_of(model, reward, state, {})) for state in states]
    seen = [(state, values) for state, values in seen if reward in values]
    worst = Switch()
    for part in [node for node in ir.walk(reward) if _can_switch(node) and node not in skipped][:_MOST_SWITCHES]:
        usual = {values[part] for _, values in seen if part in values}
        if len(usual) != 1 or not _may_differ(part, value := usual.pop(), box):
            continue
        for state, values in seen[:: len(seen) // 4 + 1]:
            with suppress(Fault):
                other = not value if part.type is ir.Type.BOOL else value + 1
                size = abs(evaluate(model, reward, state, known={part: other}) - values[reward])
                worst = Switch(size, part) if worst.size < size < math.inf else worst
    return worst


def _can_switch(node: Expr) -> bool:
    return isinstance(node, ir.Var | ir.Flow | ir.Reduce) or (
        isinstance(node, ir.Call) and (node.type is ir.Type.BOOL or node.op in (Op.MIN, Op.MAX, Op.PICK, *_STEPS))
    )


def _may_differ(part: Expr, value: ir.Number, box: Box) -> bool:
    return may_hold(ir.Call(ir.Type.BOOL, Op.NE, (part, ir.Const(part.type, value))), box)
