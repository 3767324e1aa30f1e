"""Derives from a condition its levels: the importance functions that measure how near a state is to meeting it."""

from collections.abc import Callable

from cosimla_dsl.codegen.sums import ONE, ZERO
from cosimla_dsl.ir import Call, Expr, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.structure.reward_parts import logical

# Each route to a condition costs a pilot run and its own clones. Beyond this many, neighbours share a level.
MOST_ROUTES = 8

_NEGATED = {Op.LT: Op.GE, Op.LE: Op.GT, Op.GT: Op.LE, Op.GE: Op.LT, Op.EQ: Op.NE, Op.NE: Op.EQ}


def levels_of(condition: Expr, is_fixed: Callable[[Expr], bool] = lambda _: False) -> list[Expr]:
    """Return a level for each route to the condition: a function that is larger in the states that are nearer.

    `a >= b` gives a − b, and `and` the sum of the shortfalls. Each side of an `or` is a route of its own, since the
    side that seems further off may well be the likelier one. A plain flag gives none. Nor does a part that
    `is_fixed`: one that holds at the same times on every path.
    """
    routes = _routes(condition, True, is_fixed)
    return [] if len(routes) == 1 and _is_flag(routes[0]) else routes


def _routes(condition: Expr, wanted: bool, is_fixed: Callable[[Expr], bool]) -> list[Expr]:
    """Return levels that reach 0 where the condition has the wanted value."""
    if is_fixed(condition):
        return []
    match condition:
        case Call(op=Op.NOT, args=(inner,)):
            return _routes(inner, not wanted, is_fixed)
        case Call(op=Op.AND | Op.OR, args=sides):
            choices = [routes for side in sides if (routes := _routes(side, wanted, is_fixed))]
            if not choices:
                return []
            return _any_of(choices) if (condition.op is Op.OR) == wanted else _all_of(choices)
        case Call(op=op, args=(a, b)) if op in COMPARISONS:
            return _comparison(op if wanted else _NEGATED[op], a, b)
    return [_real(Op.IF, condition if wanted else logical(Op.NOT, condition), ZERO, _real(Op.NEG, ONE))]


def _comparison(op: Op, a: Expr, b: Expr) -> list[Expr]:
    """Return the levels of `a op b`. A comparison of a `max` or a `min` is split into those of its operands."""
    if isinstance(a, Call) and a.op in (Op.MAX, Op.MIN) and op not in (Op.EQ, Op.NE):
        choices = [_comparison(op, each, b) for each in a.args]
        return _any_of(choices) if (a.op is Op.MAX) == (op in (Op.GT, Op.GE)) else _all_of(choices)
    if op is Op.NE:
        return _comparison(Op.GT, a, b) + _comparison(Op.LT, a, b)
    excess = _minus(b, a) if op in (Op.LT, Op.LE) else _minus(a, b)
    if op is Op.EQ:
        return [_real(Op.NEG, _real(Op.ABS, excess))]
    whole = Type.REAL not in (a.type, b.type)
    return [_minus(excess, ONE) if whole and op in (Op.LT, Op.GT) else excess]


def _any_of(choices: list[list[Expr]], most: int = MOST_ROUTES) -> list[Expr]:
    """Return the levels of a disjunction: all the routes of its sides, merged by `max` into at most `most`."""
    routes = [route for choice in choices for route in choice]
    size = -(-len(routes) // most)
    groups = [routes[first : first + size] for first in range(0, len(routes), size)]
    return [_real(Op.MAX, *group) if group[1:] else group[0] for group in groups]


def _all_of(choices: list[list[Expr]]) -> list[Expr]:
    """Return the levels of a conjunction: for each choice of one route a side, the sum of their shortfalls."""
    if len(choices) == 1:
        return choices[0]
    routes: list[list[Expr]] = [[]]
    for choice in choices:
        options = _any_of([choice], MOST_ROUTES // len(routes))
        routes = [[*route, _real(Op.MIN, option, ZERO)] for route in routes for option in options]
    return [_real(Op.ADD, *shortfalls) for shortfalls in routes]


def _is_flag(level: Expr) -> bool:
    return isinstance(level, Call) and level.op is Op.IF


def _minus(a: Expr, b: Expr) -> Expr:
    return _real(Op.ADD, a, _real(Op.NEG, b))


def _real(op: Op, *args: Expr) -> Expr:
    return Call(Type.REAL, op, args)
