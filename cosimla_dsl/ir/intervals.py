"""Bounds on an expression's value over a box of states. They may be wide, but are never wrong."""

import math
import operator
from collections.abc import Callable, Iterable, Sequence
from functools import reduce

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Evaluator, Fault
from cosimla_dsl.ir.graph import COMPARISONS

Interval = tuple[float, float]
ANY: Interval = (-math.inf, math.inf)


def domain(variable: ir.Variable) -> Interval:
    return (-math.inf if variable.low is None else variable.low, math.inf if variable.high is None else variable.high)


def hull(intervals: Iterable[Interval]) -> Interval:
    lows, highs = zip(*intervals, strict=True)
    return min(lows), max(highs)


def rounded(end: float, step: Callable[[float], int]) -> float:
    return step(end) if math.isfinite(end) else end


class Intervals:
    """`variable` gives the bounds of each variable, by its index; `draws` are those of the rule in hand."""

    def __init__(self, variable: Callable[[int], Interval], draws: Sequence[ir.Draw] = ()) -> None:
        self._variable = variable
        self._draws = draws
        self.known: dict[Expr, Interval] = {}

    def always(self, node: Expr, value: float) -> bool:
        """Whether the node has this value in every state, for the present values of the parameters."""
        return self.of(node) == (value, value)

    def is_defined(self, node: Expr) -> bool:
        """Whether the node's own operation surely has a value, overflow aside."""
        if not isinstance(node, ir.Call):
            return True
        first, last = self.of(node.args[0]), self.of(node.args[-1])
        match node.op:
            case Op.DIV | Op.FLOORDIV | Op.MOD | Op.LOG:
                return last[0] > 0
            case Op.SQRT:
                return first[0] >= 0
            case Op.POW:
                return first[0] > 0 or (last[0] >= 0 and (first[0] == 0 or node.args[1].type is Type.INT))
            case Op.CHOOSE:
                return all(arg.type is not Type.REAL for arg in node.args)
        return True

    def can_draw(self, draw: ir.Draw) -> bool:
        """Whether the draw's arguments are surely valid, overflow aside."""
        return draw.law.allows([self.of(arg) for arg in draw.args], draw.args[0].type is not Type.REAL)

    def of(self, node: Expr) -> Interval:
        if node not in self.known:
            found = self._bound(node)
            if not (found and found[0] <= found[1] and found[0] < math.inf and found[1] > -math.inf):
                found = (0, 1) if node.type is Type.BOOL else ANY
            self.known[node] = found
        return self.known[node]

    def _bound(self, node: Expr) -> Interval | None:
        match node:
            case ir.Const() | ir.Param():
                return node.value, node.value
            case ir.Var(at_origin=False):
                return self._variable(node.index)
            case ir.Lookup():
                return node.bounds
            case ir.Flow():
                return 0, math.inf
            case ir.Drawn() if self._draws:
                return self._drawn(self._draws[node.index])
            case ir.Require() if not self.always(node.condition, False):
                return self.of(node.value)
            case ir.Call():
                args = [self.of(arg) for arg in node.args]
                return _combined(node, args) if any(low != high for low, high in args) else _point(node, args)
        return None

    def _drawn(self, draw: ir.Draw) -> Interval:
        return draw.law.values([self.of(arg) for arg in draw.args])


def _point(node: ir.Call, args: Sequence[Interval]) -> Interval | None:
    evaluator = Evaluator()
    evaluator.known.update({arg: low for arg, (low, _) in zip(node.args, args, strict=True)})
    try:
        value = evaluator.value(node)
    except Fault:
        return None
    return value, value


def _combined(node: ir.Call, args: Sequence[Interval]) -> Interval | None:
    """Rounding keeps the order of reals, so the same arithmetic on the ends gives bounds."""
    op, (low, high), (least, most) = node.op, args[0], args[-1]
    lows, highs = zip(*args, strict=True)
    if op in COMPARISONS:
        return _compared(op, args[0], args[1])
    match op:
        case Op.ADD | Op.NET:
            return _sum(node, args)
        case Op.NEG:
            return -high, -low
        case Op.NOT:
            return 1 - high, 1 - low
        case Op.AND | Op.MIN:
            return min(lows), min(highs)
        case Op.OR | Op.MAX:
            return max(lows), max(highs)
        case Op.IF:
            return hull([args[1]] * bool(high) + [args[2]] * (not low))
        case Op.PICK:
            return hull([args[place] for place in range(1, len(args)) if low <= place <= high] or [ANY])
        case Op.ABS:
            return max(low, -high, 0), max(-low, high)
        case Op.FLOOR | Op.CEIL:
            step = math.floor if op is Op.FLOOR else math.ceil
            return rounded(low, step), rounded(high, step)
        case Op.MUL:
            return _spanning([x * y if x and y else 0 for x in args[0] for y in args[1]])
        case Op.DIV if args[0] == (0, 0):
            return 0, 0
        case Op.DIV if least > 0:
            return low / (most if low > 0 else least), high / (most if high < 0 else least)
        case Op.FLOORDIV if least == most > 0 and node.type is Type.INT:
            return (low if math.isinf(low) else low // least), (high if math.isinf(high) else high // least)
        case Op.MOD if least > 0:
            return 0, most - (node.type is Type.INT)
        case Op.SQRT | Op.EXP:
            return 0, math.inf
        case Op.POW if low >= 0:
            return 0, math.inf
    return None


def _spanning(corners: Sequence[float]) -> Interval:
    """Python's integers would outgrow any real. Beyond 64 bits one is a fault, so no bound is needed there."""
    low, high = min(corners), max(corners)
    return (-math.inf if low < ir.INT_MIN else min(low, ir.INT_MAX)), (
        math.inf if high > ir.INT_MAX else max(high, ir.INT_MIN)
    )


def _sum(node: ir.Call, args: Sequence[Interval]) -> Interval:
    zero: float = 0.0 if node.type is Type.REAL else 0
    low, high = (reduce(operator.add, ends, zero) for ends in zip(*args, strict=True))
    if node.op is Op.NET and node.type is Type.REAL:
        noise = 2 * len(args) * ir.ROUNDING * sum(max(map(abs, ends)) for ends in args)
        return (0 if 0 < low <= noise else low), (0 if 0 < -high <= noise else high)
    return (low, high) if node.type is Type.REAL else _spanning([low, high])


def _compared(op: Op, left: Interval, right: Interval) -> Interval:
    """Whether a comparison holds always, and whether ever."""
    (low, high), (least, most) = left, right
    same, meet = low == high == least == most, low <= most and least <= high
    return {
        Op.LT: (high < least, low < most),
        Op.LE: (high <= least, low <= most),
        Op.GT: (low > most, high > least),
        Op.GE: (low >= most, high >= least),
        Op.EQ: (same, meet),
        Op.NE: (not meet, not same),
    }[op]
