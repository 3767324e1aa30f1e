"""The parts of a reward that can switch it on or off, and how to force one and read the change.

A *switch* is a node that can keep one value in all the states that a run visits, and yet have another elsewhere.
`can_switch` is the one list of such nodes.
"""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir import Call, Const, Expr, Number, Op, Type
from cosimla_dsl.ir.graph import FALSE, ONE, TRUE
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.ranges import Box, may_hold

FORCED_STATES = 4  # in which a part is forced; in a single one, a factor of that part might happen to be 0
_MOST_CONJUNCTIONS = 16  # that are kept from one product; their number would double with each factor
_PIECEWISE = {Op.MIN, Op.MAX, Op.FLOOR, Op.CEIL, Op.FLOORDIV, Op.PICK, Op.CHOOSE}  # can be flat over a range


class RewardPart(NamedTuple):
    """A piece of a reward that counts only where a condition holds."""

    condition: Expr
    forced: dict[Expr, Expr]  # each switch of the piece, with what it is equal to where the condition holds


def can_switch(node: Expr, frozen: Flags | None = None) -> bool:
    """Whether the node is a condition, a piecewise function, a `flow`, a reduction over a moving range, or a variable.

    If `frozen` says which variables were never seen to change, the other variables do not count.
    """
    if isinstance(node, ir.Var):
        return frozen is None or bool(frozen[node.index])
    if isinstance(node, Call) and node.op in _PIECEWISE:
        return True
    return isinstance(node, ir.Flow | ir.Reduce) or (node.type is Type.BOOL and bool(node.operands))


def other_values(switch: Expr, value: Number, box: Box) -> list[Number]:
    """Return the values next to `value` to force on a switch, unless range analysis shows that it has no other."""
    if isinstance(switch, ir.Var):
        low, high = box[switch.index]
        return [other for other in (value - 1, value + 1) if low <= other <= high]
    if switch.type is Type.BOOL:
        return [not value] if may_hold(logical(Op.NOT, switch) if value else switch, box) else []
    return [value + 1] if may_hold(logical(Op.NE, switch, Const(switch.type, value)), box) else []


def forced_value(model: ir.Model, expr: Expr, state: Iterable[int], forced: Mapping[Expr, Number]) -> float:
    """Return the value of an expression in a state, with these values forced on some of its nodes; NaN at a fault."""
    try:
        return float(evaluate(model, expr, state, known=forced))
    except Fault:
        return math.nan


def parts_of(reward: Expr, model: ir.Model) -> list[RewardPart]:
    """List each side of the reward's outermost switches, and the conjunctions of those that are factors of one term."""
    nodes = nodes_down_to(reward, lambda node: node.type is Type.BOOL or isinstance(node, ir.Reduce))
    sides = [part for node in nodes if can_switch(node) for part in _sides(node, model)]
    conjunctions = [part for part in _nonzero_parts(reward, model, {}) if len(part.forced) > 1]
    return [part for part in sides + conjunctions if is_of_the_state(part.condition)]


def is_of_the_state(expr: Expr) -> bool:
    """Whether the expression reads the state, and no `flow`."""
    kinds = {type(node) for node in ir.walk(expr)}
    return ir.Var in kinds and ir.Flow not in kinds


def nodes_down_to(root: Expr, is_leaf: Callable[[Expr], bool]) -> list[Expr]:
    """List the nodes of an expression breadth first, without entering those that `is_leaf` accepts."""
    nodes, listed = [root], {root}
    for node in nodes:
        if not is_leaf(node):
            nodes += [operand for operand in dict.fromkeys(node.operands) if operand not in listed]
            listed.update(node.operands)
    return nodes


def quoted(exprs: Sequence[Expr], otherwise: str, model: ir.Model | None = None) -> str:
    """Quote the first node of these expressions that the user wrote. With a model, name one that is a bare variable."""
    for node in ir.walk(*exprs):
        if model and isinstance(node, ir.Var) and node in exprs:
            return f"`{model.variables[node.index].name}`"
        if node.span:
            return f"`{' '.join(node.span.text.split())[:80]}`"
    return otherwise


def logical(op: Op, *args: Expr) -> Expr:
    """Build a condition from an operator and its operands."""
    return Call(Type.BOOL, op, args)


def _sides(switch: Expr, model: ir.Model) -> list[RewardPart]:
    """List the cases of a switch that a condition on the state can describe. A step function has none."""
    match switch:
        case Expr(type=Type.BOOL):
            return [RewardPart(switch, {switch: TRUE}), RewardPart(logical(Op.NOT, switch), {switch: FALSE})]
        case Call(op=Op.MAX | Op.MIN, args=(a, b)):
            beats = Op.GT if switch.op is Op.MAX else Op.LT
            return [RewardPart(logical(beats, a, b), {switch: a}), RewardPart(logical(beats, b, a), {switch: b})]
        case ir.Flow(first=first, stop=stop) if stop > first:
            return [RewardPart(logical(Op.OR, *(rule.guard for rule in model.rules[first:stop])), {switch: ONE})]
    return []


def _nonzero_parts(node: Expr, model: ir.Model, cache: dict[Expr, list[RewardPart]]) -> list[RewardPart]:
    """List, for the terms of an expression, the conditions under which all the factors of a term are not 0."""
    if node in cache:
        return cache[node]
    match node:
        case Expr(type=Type.BOOL) | ir.Flow():
            parts = _sides(node, model)[:1]
        case Call(op=Op.MAX, args=(a, b)) if isinstance(a, Const) or isinstance(b, Const):
            a_wins, b_wins = _sides(node, model)
            parts = [b_wins if isinstance(a, Const) else a_wins]
        case Call(op=Op.MUL, args=(a, b)):
            parts = _conjunctions(_nonzero_parts(a, model, cache), _nonzero_parts(b, model, cache))
        case Call(op=Op.IF, args=(condition, yes, no)):
            holds, fails = _sides(condition, model)
            parts = _conjunctions([holds], _nonzero_parts(yes, model, cache))
            parts += _conjunctions([fails], _nonzero_parts(no, model, cache))
        case Call(args=operands):
            parts = [part for operand in operands for part in _nonzero_parts(operand, model, cache)]
        case _:
            parts = []
    cache[node] = parts[:_MOST_CONJUNCTIONS]
    return cache[node]


def _conjunctions(first: list[RewardPart], second: list[RewardPart]) -> list[RewardPart]:
    """Join each part of one factor with each of the other. If one factor has no parts, return those of the other."""
    if not (first and second):
        return first + second
    return [RewardPart(logical(Op.AND, a.condition, b.condition), a.forced | b.forced) for a in first for b in second]
