"""Derivatives of expressions, and the check that a parameter has one."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from functools import partial

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type, limits
from cosimla_dsl.ir.graph import COMPARISONS, call, result_type, substituted

ZERO, ONE = ir.Const(Type.REAL, 0.0), ir.Const(Type.REAL, 1.0)
_STEPS = {Op.FLOOR: "`floor`", Op.CEIL: "`ceil`", Op.FLOORDIV: "`//`", Op.MOD: "`%`", Op.CHOOSE: "`choose`"}


def derivative(expr: Expr, param: Expr, memo: dict[Expr, Expr] | None = None) -> Expr:
    """The derivative of `expr` with respect to a parameter, or to any other node, such as a measure of a query.

    The result is the node `ZERO` itself if `expr` does not depend on it. Calls for one parameter may share one `memo`,
    and their derivatives then share nodes as the expressions do.
    """
    limits.reserve_stack()
    memo = {} if memo is None else memo
    memo[param] = ONE

    def slope_of(node: Expr) -> Expr:
        if node not in memo:
            memo[node] = ZERO if node.type is Type.BOOL else _slope(node, param, slope_of)
        return memo[node]

    return slope_of(expr)


def _sum(*terms: Expr) -> Expr:
    moving = [term for term in terms if term is not ZERO]
    # NET, so that the slopes of probabilities which add up to 1 cancel exactly.
    return call(Op.NET, *moving) if len(moving) > 1 else moving[0] if moving else ZERO


def _minus(term: Expr) -> Expr:
    return ZERO if term is ZERO else call(Op.NEG, term)


def _times(slope: Expr, factor: Expr) -> Expr:
    if slope is ZERO:
        return ZERO
    return factor if slope is ONE and factor.type is Type.REAL else call(Op.MUL, slope, factor)


def _divided(slope: Expr, divisor: Expr) -> Expr:
    return ZERO if slope is ZERO else call(Op.DIV, slope, divisor)


def _unless_zero(test: Expr, slope: Expr) -> Expr:
    """The expression `slope`, but 0 where `test` is 0: there its formula would be 0 times infinity."""
    return slope if slope is ZERO or test is ONE else call(Op.IF, call(Op.EQ, test, ZERO), ZERO, slope)


def _over_range(node: ir.Reduce, body: Expr) -> Expr:
    """The sum of `body` over the node's range, with a counter of its own."""
    counter = ir.Counter(Type.INT)
    body = substituted(body, {node.counter: counter})
    return ir.Reduce(result_type(Op.ADD, [body]), Op.ADD, counter, node.low, node.high, body)


def _slope(node: Expr, param: Expr, slope_of: Callable[[Expr], Expr]) -> Expr:
    """The derivative of one node, given a function for the derivatives of the nodes below it."""
    if isinstance(node, ir.Param) and node.definition:
        return slope_of(node.definition)
    if isinstance(node, ir.Flow) and isinstance(param, ir.Param):
        return ir.FlowSlope(Type.REAL, node.first, node.stop, param, span=node.span)
    if isinstance(node, ir.Require):
        return slope_of(node.value)
    if isinstance(node, ir.Reduce):
        return ZERO if (slope := slope_of(node.body)) is ZERO else _slope_of_reduction(node, slope)
    if isinstance(node, ir.Call) and node.op not in _STEPS:
        slopes = [slope_of(arg) for arg in node.args]
        if any(slope is not ZERO for slope in slopes):
            return _chain_rule(node, slopes)
    return ZERO


def _one_plus_square(x: Expr) -> Expr:
    return call(Op.ADD, ONE, call(Op.POW, x, ir.Const(Type.INT, 2)))


def _chain_rule(node: ir.Call, slopes: list[Expr]) -> Expr:
    """The derivative of an operation, given the derivatives of its operands."""
    op, x, y, dx, dy = node.op, node.args[0], node.args[-1], slopes[0], slopes[-1]
    match op:
        case Op.ADD | Op.NET:
            return _sum(*slopes)
        case Op.NEG:
            return _minus(dx)
        case Op.MUL:
            return _sum(_times(dx, y), _times(dy, x))
        case Op.DIV:
            return _divided(_sum(dx, _minus(_times(dy, node))), y)
        case Op.POW:
            lowered = call(Op.MUL, y, call(Op.POW, x, call(Op.ADD, y, _minus(ONE))))
            by_base = _unless_zero(dx, _unless_zero(y, _times(dx, lowered)))
            return _sum(by_base, _unless_zero(node, _times(dy, call(Op.MUL, node, call(Op.LOG, x)))))
        case Op.SQRT:
            return _unless_zero(dx, _divided(dx, call(Op.ADD, node, node)))
        case Op.EXP:
            return _times(dx, node)
        case Op.LOG:
            return _divided(dx, x)
        case Op.LOG10:
            return _divided(dx, call(Op.MUL, x, ir.Const(Type.REAL, math.log(10))))
        case Op.ATAN:
            return _divided(dx, _one_plus_square(x))
        case Op.ASINH:
            return _divided(dx, call(Op.SQRT, _one_plus_square(x)))
        case Op.TANH:  # 1 − tanh² would cancel far from 0
            twice_cosh = call(Op.ADD, call(Op.EXP, x), call(Op.EXP, call(Op.NEG, x)))
            return _divided(_times(dx, ir.Const(Type.REAL, 4.0)), call(Op.MUL, twice_cosh, twice_cosh))
        case Op.SIN:
            return _times(dx, call(Op.COS, x))
        case Op.COS:
            return _minus(_times(dx, call(Op.SIN, x)))
        case Op.TAN:
            return _times(dx, call(Op.ADD, ONE, call(Op.MUL, node, node)))
        case Op.ABS:
            return call(Op.IF, call(Op.LT, x, ZERO), _minus(dx), dx)
        case Op.IF | Op.PICK:
            return call(op, x, *slopes[1:])
    # MIN and MAX. At a tie, take the mean slope of the operands that move, so that a rate which is just
    # about to vanish does not look constant.
    active = [
        (call(Op.EQ, arg, node), slope) for arg, slope in zip(node.args, slopes, strict=True) if slope is not ZERO
    ]
    total = _sum(*[call(Op.IF, test, slope, ZERO) for test, slope in active])
    if len(active) == 1:
        return total
    return _divided(total, call(Op.MAX, ONE, call(Op.ADD, *[test for test, _ in active])))


def _slope_of_reduction(node: ir.Reduce, slope: Expr) -> Expr:
    """The derivative of a sum, product, minimum or maximum over a range, given the derivative of its body."""
    if node.op is Op.ADD:
        return _over_range(node, slope)
    if node.op is Op.MUL:
        other = ir.Counter(Type.INT)
        factor = call(Op.IF, call(Op.EQ, other, node.counter), ONE, substituted(node.body, {node.counter: other}))
        return _over_range(node, _times(slope, ir.Reduce(Type.REAL, Op.MUL, other, node.low, node.high, factor)))
    active = call(Op.EQ, node.body, node)
    return _divided(_over_range(node, call(Op.IF, active, slope, ZERO)), _over_range(node, active))


def kinks(root: Expr, param: ir.Param, memo: dict[Expr, Expr]) -> Iterator[tuple[Expr, Expr]]:
    """Each `min`, `max` and `abs` that moves with the parameter, with a condition under which it puts a kink in `root`.

    That is where two of its operands tie for its value but differ in slope, and `root` is not flat in it.
    `memo` is that of `derivative`.
    """
    slope = partial(derivative, param=param, memo=memo)
    moving = [root] if slope(root) is not ZERO else []
    seen = set(moving)
    for node in moving:
        fresh = [part for part in dict.fromkeys(_parts(node)) if part not in seen and slope(part) is not ZERO]
        seen.update(fresh)
        moving += fresh
    ranges = [node for node in moving if isinstance(node, ir.Reduce)]
    innermost_first = sorted(ranges, key=lambda node: len(list(ir.walk(node))))
    for corner in moving:
        if not isinstance(corner, ir.Call | ir.Reduce) or corner.op not in (Op.MIN, Op.MAX, Op.ABS):
            continue
        matters = call(Op.NE, derivative(root, corner), ZERO)
        around = [node for node in innermost_first if corner in ir.walk(node.body)]
        for tie in _ties(corner, slope):
            for node in around:
                tie = _somewhere(node, tie)
            yield corner, call(Op.AND, matters, tie)


def _ties(corner: ir.Call | ir.Reduce, slope: Callable[[Expr], Expr]) -> Iterator[Expr]:
    """Conditions under which two operands of a `min`, `max` or `abs` tie for its value, but differ in slope."""

    def tie(one: Expr, other: Expr) -> Expr:
        crossing = call(Op.NOT, _same(slope(one), slope(other)))
        return call(Op.AND, _same(one, other), _same(one, corner), crossing)

    if isinstance(corner, ir.Reduce):
        second = ir.Reduce(Type.INT, Op.ADD, ir.Counter(Type.INT), corner.low, corner.high, ZERO)
        other = substituted(corner.body, {corner.counter: second.counter})
        yield _somewhere(corner, _somewhere(second, tie(corner.body, other)))
    elif corner.op is Op.ABS:
        yield tie(corner.args[0], ZERO)
    else:
        moving_first = sorted(corner.args, key=lambda arg: slope(arg) is ZERO)
        for one, other in itertools.combinations(moving_first, 2):
            if slope(one) is ZERO:
                break
            yield tie(one, other)


def _same(one: Expr, other: Expr) -> Expr:
    """The condition that two expressions are equal to within rounding."""
    return call(Op.EQ, _sum(one, _minus(other)), ZERO)


def _somewhere(node: ir.Reduce, condition: Expr) -> Expr:
    """The condition that `condition` holds for some index in the node's range."""
    return call(Op.GT, _over_range(node, condition), ZERO)


def check_smooth(
    param: ir.Param, rules: Iterable[ir.Rule], reward: Expr, shaping: Iterable[tuple[Expr, str]], span: Span
) -> None:
    """Refuse a parameter that decides which transitions exist, or that the reward jumps in.

    `shaping` has the constants that were used up in building the model, each with what it was used as.
    """
    moves = partial(_depends_on_param, known={param: True}, span=span, depth=0)
    smooth, rigid = [reward], list(shaping)
    for rule in rules:
        if clock := rule.clock:
            phases = clock.args[:1] if clock.law.name == "erlang" else ()
            rigid += [(part, f"the phases or copies of rule `{rule.name}`") for part in (*phases, clock.copies)]
        smooth += clock.parts if clock else [rule.weight]
        rigid.append((rule.guard, f"the condition of rule `{rule.name}`"))
        for update in rule.updates:
            rigid += [(part, f"an update of rule `{rule.name}`") for part in (update.value, update.index) if part]
        for draw in rule.draws:
            fixed = draw.law.rigid
            rigid += [(arg, f"the range of a {draw.law.name} draw in rule `{rule.name}`") for arg in draw.args[:fixed]]
            smooth += draw.args[fixed:]
    for node, role in (*rigid, *_jumps(smooth, moves)):
        if moves(node):
            message = f"there is no derivative with respect to `{param.name}`: it is in {role}"
            where = f" (line {node.span.line})" if node.span and node is not param else ""
            hint = "a parameter that decides which transitions exist has none: compare two runs with --set"
            raise CosimlaError(message + where, span, hint)


def _depends_on_param(node: Expr, known: dict[Expr, bool], span: Span, depth: int) -> bool:
    """Whether the node depends on the parameter that `known` marks. Any flow is taken to depend on it."""
    if node not in known:
        if depth > 2 * limits.NESTING:
            raise limits.too_deep(span)
        parts = [_depends_on_param(part, known, span, depth + 1) for part in _parts(node)]
        known[node] = isinstance(node, ir.Flow) or any(parts)
    return known[node]


def params_behind(*roots: Expr) -> list[ir.Param]:
    """The parameters in these expressions, and those that they are defined from."""
    found: dict[ir.Param, None] = {}
    while roots:
        fresh = [node for node in ir.walk(*roots) if isinstance(node, ir.Param) and node not in found]
        found.update(dict.fromkeys(fresh))
        roots = tuple(param.definition for param in fresh if param.definition)
    return list(found)


def _parts(node: Expr) -> tuple[Expr, ...]:
    """The nodes through which a parameter can change this node's value."""
    if isinstance(node, ir.Param) and node.definition:
        return (node.definition,)
    # A check that fails is a fault, not a jump.
    return (node.value,) if isinstance(node, ir.Require) else node.operands


def _jumps(roots: list[Expr], moves: Callable[[Expr], bool]) -> Iterator[tuple[Expr, str]]:
    """The nodes below the roots that change in steps if they depend on the parameter, each with words for its role."""
    stack, seen = list(roots), set(roots)
    while stack:
        node = stack.pop()
        if not moves(node):
            continue
        if isinstance(node, ir.Reduce):
            yield from ((end, "the end of a range") for end in (node.low, node.high))
        elif isinstance(node, ir.Call) and node.op in _STEPS:
            yield node, _STEPS[node.op]
        elif isinstance(node, ir.Call) and node.op is Op.PICK:
            yield node.args[0], "an index"
        elif isinstance(node, ir.Call) and node.op in COMPARISONS and node.span:
            yield node, "a comparison"
        fresh = [part for part in _parts(node) if part not in seen]
        seen.update(fresh)
        stack += fresh
