"""How large a reward can be where nothing has looked."""

import math
from collections.abc import Container, Iterable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.sums import Firing, Hold, Sum
from cosimla_dsl.ir import Expr, Number, Op
from cosimla_dsl.ir.interpret import Fault, evaluate, values_of
from cosimla_dsl.ir.ranges import Box, may_hold, reachable_box
from cosimla_dsl.structure.pilot import spaced

_MOST_SWITCHES = 64  # that are tried in one reward
_STEPS = {Op.FLOOR, Op.CEIL, Op.FLOORDIV}


class Switch(NamedTuple):
    size: float = 0.0  # by how much the reward changes
    part: str = "a part of the reward"  # as the user wrote it
    place: str = ""  # a state in which it was seen to change, if any


def switch_among(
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
                worst = Switch(size, _text(model, [part])) if worst.size < size < math.inf else worst
    return worst


def _can_switch(node: Expr) -> bool:
    return isinstance(node, ir.Var | ir.Flow | ir.Reduce) or (
        isinstance(node, ir.Call) and (node.type is ir.Type.BOOL or node.op in (Op.MIN, Op.MAX, Op.PICK, *_STEPS))
    )


def _may_differ(part: Expr, value: ir.Number, box: Box) -> bool:
    return may_hold(ir.Call(ir.Type.BOOL, Op.NE, (part, ir.Const(part.type, value))), box)


_EFFORT = 60_000  # nodes evaluated: some hundredths of a second
_FEWEST_STATES, _MOST_TYPICAL = 16, 32
_MOST_FORCED = 8  # conditions that no scout has changed, and that range analysis is asked about
_SWITCHES = {Op.MIN, Op.MAX, Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.PICK, Op.CHOOSE}


def switch_in_the_long_run(
    model: ir.Model,
    root: Expr,
    until: Expr | None,
    typical: Ints,
    far: Ints,
    mean_hold: float,
    pursued: frozenset[Expr],
) -> Switch:
    """By how much one step's term changes, in the nearest state where a part that seemed constant is not."""
    nodes = _nodes(root)
    frozen, target = np.ptp(typical, axis=0) == 0, pursued.union(ir.walk(until) if until else ())
    if not (parts := [node for node in nodes if _may_switch(node, frozen) and node not in target]):
        return Switch()
    # Other sums count as 0, and the holding time as that of a typical state.
    given: dict[Expr, Number] = {node: 0.0 for node in nodes if isinstance(node, Sum | Hold | Firing)}
    given |= {node: mean_hold for node in nodes if isinstance(node, Hold) and not node.param}
    count = max(_EFFORT // len(nodes), _FEWEST_STATES)
    seen = [values_of(model, root, state, given) for state in spaced(typical, min(count // 2, _MOST_TYPICAL))]
    usual = {part: {values[part] for values in seen if part in values} for part in parts}
    constant = {part: values.pop() for part, values in usual.items() if len(values) == 1}

    def jump(state: Ints, changed: dict[Expr, Number], values: dict[Expr, Number], where: str) -> Switch:
        others = values_of(model, root, state, given | changed)
        size = abs(values[root] - others[root]) if root in values and root in others else 0.0
        return Switch(size, _text(model, list(changed)), where)

    jumps = [Switch()]
    for state in spaced(_nearest_first(far, typical), count) if constant else ():
        values = values_of(model, root, state, given)
        if changed := {part: value for part, value in constant.items() if values.get(part, value) != value}:
            jumps.append(jump(state, changed, values, model.describe(state)))
            if not (constant := {part: value for part, value in constant.items() if part not in changed}):
                break
    # Scouts seldom hit one exact value, or many conditions at once.
    for part in [part for part in constant if part.type is ir.Type.BOOL][:_MOST_FORCED]:
        opposite = ir.Call(ir.Type.BOOL, Op.NOT, (part,)) if constant[part] else part
        if may_hold(opposite, reachable_box(model)):
            jumps.append(jump(typical[0], {part: not constant[part]}, seen[0], ""))
    return max(jumps)


def _nodes(root: Expr) -> list[Expr]:
    """The nodes of one step's term, without the insides of other sums."""
    nodes, pending = {root: None}, [root]
    for node in pending:
        fresh = [] if isinstance(node, Sum) else [each for each in dict.fromkeys(node.operands) if each not in nodes]
        nodes |= dict.fromkeys(fresh)
        pending += fresh
    return pending


def _may_switch(node: Expr, frozen: Flags) -> bool:
    if isinstance(node, ir.Var):
        return bool(frozen[node.index])
    if isinstance(node, ir.Call | ir.Reduce):
        return node.type is ir.Type.BOOL or node.op in _SWITCHES
    return isinstance(node, ir.Flow)


def _nearest_first(states: Ints, typical: Ints) -> Ints:
    distances = np.abs((states - typical[0]) / (typical.std(axis=0) + 1)).sum(axis=1)
    return states[np.argsort(distances, kind="stable")]


def _text(model: ir.Model, parts: list[Expr]) -> str:
    for part in parts:
        if isinstance(part, ir.Var):
            return f"`{model.variables[part.index].name}`"
        if part.span:
            return f"`{' '.join(part.span.text.split())[:80]}`"
    return "a condition in the reward"
