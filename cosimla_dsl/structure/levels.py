"""Reads off a query what may be rare in it, and how near a state is to that."""

from itertools import product
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Call, Const, Expr, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS, FALSE, ONE, TRUE

# Each route to a condition costs a pilot run and its own clones. Beyond so many, neighbours share a level.
MOST_ROUTES = 8
_MOST_JOINT = 16  # conjunctions from one product; their number would double with each factor

_NEGATED = {Op.LT: Op.GE, Op.LE: Op.GT, Op.GT: Op.LE, Op.GE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}
_ZERO, _ONE = Const(Type.REAL, 0.0), Const(Type.REAL, 1.0)


class Part(NamedTuple):
    """A piece of a reward that counts only where a condition holds."""

    condition: Expr
    forced: dict[Expr, Expr]  # what the nodes that switch it on are equal to there


def parts_of(reward: Expr, model: ir.Model) -> list[Part]:
    """Each side of each condition, `min` and `max`; the guards behind each `flow`; and products of those."""
    sides = [part for node in _outside_conditions(reward) for part in _sides(node, model)]
    joint = [part for part in _switched_on(reward, model, {}) if len(part.forced) > 1]
    return [part for part in sides + joint if is_of_the_state(part.condition)]


def is_of_the_state(expr: Expr) -> bool:
    """Whether it reads the state, and no rate."""
    kinds = {type(node) for node in ir.walk(expr)}
    return ir.Var in kinds and ir.Flow not in kinds


def levels_of(condition: Expr) -> list[Expr]:
    """A level for each route to the condition: a function that is larger in the states that are nearer.

    `a >= b` gives a − b, and `and` the sum of the shortfalls. Each side of an `or` is a route of its own, since the
    side that seems further off may well be the likelier one. A plain flag gives none.
    """
    routes = _routes(condition, True)
    return [] if len(routes) == 1 and _is_flag(routes[0]) else routes


def _outside_conditions(root: Expr) -> list[Expr]:
    """The nodes of an expression, down to its outermost conditions. A range that moves is not entered."""
    nodes = {root: None}
    for node in (pending := [root]):
        below = () if node.type is Type.BOOL or isinstance(node, ir.Reduce) else node.operands
        pending += [operand for operand in dict.fromkeys(below) if operand not in nodes]
        nodes |= dict.fromkeys(below)
    return pending


def _sides(node: Expr, model: ir.Model) -> list[Part]:
    match node:
        case Expr(type=Type.BOOL):
            return [Part(node, {node: TRUE}), Part(_logical(Op.NOT, node), {node: FALSE})]
        case Call(op=Op.MAX | Op.MIN, args=(a, b)):
            beats = Op.GT if node.op is Op.MAX else Op.LT
            return [Part(_logical(beats, a, b), {node: a}), Part(_logical(beats, b, a), {node: b})]
        case ir.Flow(first=first, stop=stop) if stop > first:
            return [Part(_logical(Op.OR, *(rule.guard for rule in model.rules[first:stop])), {node: ONE})]
    return []


def _switched_on(node: Expr, model: ir.Model, known: dict[Expr, list[Part]]) -> list[Part]:
    """The conditions under which the terms of an expression are not 0, with those of their factors joined."""
    if node in known:
        return known[node]
    match node:
        case Expr(type=Type.BOOL) | ir.Flow():
            parts = _sides(node, model)[:1]
        case Call(op=Op.MAX, args=(a, b)) if isinstance(a, Const) or isinstance(b, Const):
            parts = [_sides(node, model)[isinstance(a, Const)]]
        case Call(op=Op.MUL, args=(a, b)):
            parts = _joined(_switched_on(a, model, known), _switched_on(b, model, known))
        case Call(op=Op.IF, args=(condition, yes, no)):
            holds, fails = _sides(condition, model)
            parts = _joined([holds], _switched_on(yes, model, known)) + _joined([fails], _switched_on(no, model, known))
        case Call(args=operands):
            parts = [part for operand in operands for part in _switched_on(operand, model, known)]
        case _:
            parts = []
    known[node] = parts[:_MOST_JOINT]
    return known[node]


def _joined(first: list[Part], second: list[Part]) -> list[Part]:
    both = [Part(_logical(Op.AND, a.condition, b.condition), a.forced | b.forced) for a, b in product(first, second)]
    return both or first + second


def _routes(condition: Expr, wanted: bool) -> list[Expr]:
    """Levels that reach 0 where the condition has the wanted value."""
    match condition:
        case Call(op=Op.NOT, args=(inner,)):
            return _routes(inner, not wanted)
        case Call(op=Op.AND | Op.OR, args=sides):
            choices = [_routes(side, wanted) for side in sides]
            return _any_of(choices) if (condition.op is Op.OR) == wanted else _all_of(choices)
        case Call(op=op, args=(a, b)) if op in COMPARISONS:
            return _comparison(op if wanted else _NEGATED[op], a, b)
    return [_real(Op.IF, condition if wanted else _logical(Op.NOT, condition), _ZERO, _real(Op.NEG, _ONE))]


def _comparison(op: Op, a: Expr, b: Expr) -> list[Expr]:
    if isinstance(a, Call) and a.op in (Op.MAX, Op.MIN) and op not in (Op.EQ, Op.NE):
        choices = [_comparison(op, each, b) for each in a.args]
        return _any_of(choices) if (a.op is Op.MAX) == (op in (Op.GT, Op.GE)) else _all_of(choices)
    if op is Op.NE:
        return _comparison(Op.GT, a, b) + _comparison(Op.LT, a, b)
    excess = _minus(b, a) if op in (Op.LT, Op.LE) else _minus(a, b)
    if op is Op.EQ:
        return [_real(Op.NEG, _real(Op.ABS, excess))]
    whole = Type.REAL not in (a.type, b.type)
    return [_minus(excess, _ONE) if whole and op in (Op.LT, Op.GT) else excess]


def _any_of(choices: list[list[Expr]], most: int = MOST_ROUTES) -> list[Expr]:
    routes = [route for choice in choices for route in choice]
    size = -(-len(routes) // most)
    groups = [routes[first : first + size] for first in range(0, len(routes), size)]
    return [_real(Op.MAX, *group) if group[1:] else group[0] for group in groups]


def _all_of(choices: list[list[Expr]]) -> list[Expr]:
    if len(choices) == 1:
        return choices[0]
    routes: list[list[Expr]] = [[]]
    for choice in choices:
        options = _any_of([choice], MOST_ROUTES // len(routes))
        routes = [[*route, _real(Op.MIN, option, _ZERO)] for route in routes for option in options]
    return [_real(Op.ADD, *shortfalls) for shortfalls in routes]


def _is_flag(level: Expr) -> bool:
    return isinstance(level, Call) and level.op is Op.IF


def _minus(a: Expr, b: Expr) -> Expr:
    return _real(Op.ADD, a, _real(Op.NEG, b))


def _real(op: Op, *args: Expr) -> Expr:
    return Call(Type.REAL, op, args)


def _logical(op: Op, *args: Expr) -> Expr:
    return Call(Type.BOOL, op, args)
