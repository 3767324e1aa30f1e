"""Bounds on an expression's value over a box of states. They may be wide, but are never wrong.

The rule for each operator is in `ir.interval_rules`. Here the ends are Python numbers, so that integers stay exact and
the front end needs no NumPy. The bounds hold in each state in which the expression has a value.
"""

import math
import operator
from collections.abc import Callable, Iterable, Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS, Evaluator, Fault
from cosimla_dsl.ir.interval_rules import ANY as ANY
from cosimla_dsl.ir.interval_rules import IntervalArithmetic

Interval = tuple[float, float]

_FUNCTIONS: dict[Op, Callable[..., float]] = {
    **STRICT_FUNCTIONS,
    **{Op.ADD: operator.add, Op.NET: operator.add, Op.MIN: min, Op.MAX: max, Op.AND: min, Op.OR: max},
    Op.IF: lambda condition, yes, no: yes if condition else no,
    Op.FLOORDIV: lambda x, y: x // y if y and math.isfinite(x) else STRICT_FUNCTIONS[Op.DIV](x, y),
    Op.MOD: lambda x, y: x % y if y else math.nan,
}
_RULES = IntervalArithmetic(_FUNCTIONS).rules
# On reals, the last digit of these need not be monotone, nor the same in a kernel. Only a lower bound of 0 is kept.
_NOT_CORRECTLY_ROUNDED = frozenset({Op.EXP, Op.LOG, Op.LOG10, Op.POW, Op.FLOORDIV})
# The trigonometric and hyperbolic functions, each with a bound on its size.
_TRIGONOMETRIC = {Op.SIN: 1.0, Op.COS: 1.0, Op.TANH: 1.0, Op.TAN: math.inf, Op.ATAN: math.inf, Op.ASINH: math.inf}
_LAST_DIGITS = 16 * ir.ROUNDING  # more than the relative error of any library's trigonometric functions
_WHOLE_DIVISIONS = frozenset({Op.FLOORDIV, Op.MOD})


def domain(variable: ir.Variable) -> Interval:
    return (-math.inf if variable.low is None else variable.low, math.inf if variable.high is None else variable.high)


def hull(intervals: Iterable[Interval]) -> Interval:
    """The smallest interval that contains them all."""
    lows, highs = zip(*intervals, strict=True)
    return min(lows), max(highs)


def rounded(end: float, step: Callable[[float], int]) -> float:
    """Apply `math.floor` or `math.ceil` to an end that may be infinite."""
    return step(end) if math.isfinite(end) else end


class Intervals:
    """Bounds expressions over one box, and remembers the result for each node.

    `variable` gives the bounds of a variable from its index. `draws` are those of the rule that the expressions are in.
    """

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
            case Op.DIV | Op.FLOORDIV | Op.MOD | Op.LOG | Op.LOG10:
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
        """A lower and an upper bound on the node's value."""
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
                first, last = self.of(node.index)
                is_known = first == last and 0 <= first < len(node.values)
                return (float(node.values[int(first)]),) * 2 if is_known else node.bounds
            case ir.Flow() | ir.Time() | ir.Moment() | ir.Sojourn():
                return 0, math.inf
            case ir.Slot():
                return 1, len(node.starts)
            case ir.Drawn() if self._draws:
                draw = self._draws[node.index]
                return draw.law.values([self.of(arg) for arg in draw.args])
            case ir.Require() if not self.always(node.condition, False):
                return self.of(node.value)
            case ir.Call():
                args = [self.of(arg) for arg in node.args]
                return _over_ranges(node, args) if any(low != high for low, high in args) else _at_point(node, args)
        return None


def _at_point(node: ir.Call, args: Sequence[Interval]) -> Interval | None:
    """The interpreter's own value, for operands that have one value each."""
    evaluator = Evaluator()
    evaluator.known.update({arg: low for arg, (low, _) in zip(node.args, args, strict=True)})
    try:
        value = evaluator.value(node)
    except Fault:
        return None
    return value, value


def _over_ranges(node: ir.Call, args: Sequence[Interval]) -> Interval | None:
    """Apply the operator's interval rule, and then what follows from the node's type."""
    op, (least, most) = node.op, args[-1]
    if op in _WHOLE_DIVISIONS and least <= 0 <= most:  # a bound could make the fault look out of reach
        return None
    if op not in _RULES:
        first, last = args[0]
        options = [args[place] for place in range(1, len(args)) if first <= place <= last]
        return hull(options) if op is Op.PICK and options else None
    if node.type is Type.REAL:
        return _real_bounds(op, [(float(low), float(high)) for low, high in args])
    low, high = _RULES[op](*args)
    if node.type is Type.BOOL:
        return low, high
    if op is Op.MOD and least > 0:
        high = min(high, most - 1)
    # An integer beyond 64 bits is a fault, so it needs no bound. Python's integers would outgrow any real.
    return (
        -math.inf if low < ir.INT_MIN else int(min(low, ir.INT_MAX)),
        math.inf if high > ir.INT_MAX else int(max(high, ir.INT_MIN)),
    )


def _real_bounds(op: Op, args: Sequence[Interval]) -> Interval:
    low, high = _RULES[op](*args)
    if op in _NOT_CORRECTLY_ROUNDED:
        return 0 if low >= 0 else -math.inf, math.inf
    if op in _TRIGONOMETRIC:
        largest = _TRIGONOMETRIC[op]
        return max(low - _LAST_DIGITS * abs(low), -largest), min(high + _LAST_DIGITS * abs(high), largest)
    if op is Op.NET:  # a sum within rounding error of 0 may be set to 0
        noise = 2 * len(args) * ir.ROUNDING * sum(max(map(abs, ends)) for ends in args)
        return (0 if 0 < low <= noise else low), (0 if 0 < -high <= noise else high)
    return float(low), float(high)
