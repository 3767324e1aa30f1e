"""The value of an expression: exact integers, IEEE reals, and only the operands that are needed."""

import math
import operator
from collections.abc import Callable, Sequence

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Number, Op, Type, limits


class Fault(CosimlaError):
    """An expression has no valid value. `overflow` says that the value outgrew a 64-bit integer or a real."""

    def __init__(self, message: str, span: Span | None = None, hint: str | None = None, overflow: bool = False) -> None:
        super().__init__(message, span, hint)
        self.overflow = overflow


def show(value: Number) -> str:
    """A number as messages give it."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value)
    short = f"{value:.12g}"
    # Rounding must not make a number look whole in the message that says it is not.
    return repr(value) if is_whole(float(short)) and not is_whole(value) else short


def is_whole(value: Number) -> bool:
    return not isinstance(value, float) or value.is_integer()


def _power(base: float, exponent: float) -> float:
    """base^exponent as IEEE 754 has it: NaN or an infinity where Python would raise."""
    try:
        return math.pow(base, exponent)
    except (OverflowError, ValueError):
        if base < 0 and not is_whole(exponent):
            return math.nan
        return math.copysign(math.inf, base) if float(exponent) % 2 == 1 else math.inf


def _divide(top: float, bottom: float) -> float:
    return float(top) / float(bottom) if bottom else top * math.copysign(math.inf, bottom)


def _exp(value: float) -> float:
    try:
        return math.exp(value)
    except OverflowError:
        return math.inf


def _logarithm(function: Callable[[float], float]) -> Callable[[float], float]:
    """A logarithm that gives −∞ at 0 and NaN below, where Python's would raise."""
    return lambda value: function(value) if value > 0 else math.nan if value else -math.inf


def _periodic(function: Callable[[float], float]) -> Callable[[float], float]:
    """A trigonometric function that gives NaN at an infinity, where Python's would raise."""
    return lambda value: function(value) if math.isfinite(value) else math.nan


def _choose(n: int, k: int) -> float:
    """The binomial coefficient, extended to negative n."""
    if k < 0 or 0 <= n < k:
        return 0.0
    if n < 0:
        return (-1 if k % 2 else 1) * _choose(k - n - 1, k)
    ways = 1
    for taken in range(min(k, n - k)):
        ways = ways * (n - taken) // (taken + 1)
        if ways.bit_length() > 1023:
            return math.inf
    return float(ways)


# The operators that always evaluate all their operands, sums aside. A result is NaN where there is no value.
STRICT_FUNCTIONS: dict[Op, Callable[..., Number]] = {
    Op.NEG: operator.neg,
    Op.MUL: operator.mul,
    Op.DIV: _divide,
    Op.FLOORDIV: operator.floordiv,
    Op.MOD: operator.mod,
    Op.POW: _power,
    Op.MIN: lambda *values: min(values),
    Op.MAX: lambda *values: max(values),
    Op.ABS: abs,
    Op.FLOOR: lambda value: math.floor(value) if math.isfinite(value) else value,
    Op.CEIL: lambda value: math.ceil(value) if math.isfinite(value) else value,
    Op.SQRT: lambda value: math.sqrt(value) if value >= 0 else math.nan,
    Op.EXP: _exp,
    Op.LOG: _logarithm(math.log),
    Op.LOG10: _logarithm(math.log10),
    Op.SIN: _periodic(math.sin),
    Op.COS: _periodic(math.cos),
    Op.TAN: _periodic(math.tan),
    Op.ATAN: math.atan,
    Op.TANH: math.tanh,
    Op.ASINH: math.asinh,
    Op.CHOOSE: lambda n, k: _choose(int(n), int(k)),
    Op.LT: operator.lt,
    Op.LE: operator.le,
    Op.GT: operator.gt,
    Op.GE: operator.ge,
    Op.EQ: operator.eq,
    Op.NE: operator.ne,
    Op.NOT: operator.not_,
}
_GIVEN = (ir.Const, ir.Param)
_SIGNS = {Op.ADD: "+", Op.NET: "+", Op.MUL: "*", Op.DIV: "/", Op.FLOORDIV: "//", Op.MOD: "%", Op.POW: "^"}


def _written(op: Op, values: Sequence[Number]) -> str:
    """An operation on these values as the user would write it, for a message."""
    shown = list(map(show, values))
    return f" {_SIGNS[op]} ".join(shown) if op in _SIGNS else f"{op.value}({', '.join(shown)})"


class Evaluator:
    """Evaluates constant expressions, each node once. A subclass gives values to the state's nodes in `leaf`."""

    def __init__(self) -> None:
        self.known: dict[Expr, Number] = {}
        # How the last infinity arose, for the message if it turns out to matter.
        self.infinity = ""
        self.overflowed = False

    def leaf(self, node: Expr) -> Number:
        raise TypeError(f"{type(node).__name__} has no value here")

    def value(self, node: Expr) -> Number:
        if isinstance(node, _GIVEN):
            if isinstance(node, ir.Param) and math.isinf(node.value):
                self.infinity, self.overflowed = f"the parameter `{node.name}` is infinite", False
            return node.value
        if node in self.known:
            return self.known[node]
        if isinstance(node, ir.Call):
            value = self._call(node)
        elif isinstance(node, ir.Require):
            if not self.value(node.condition):
                raise Fault(node.message, node.span, node.hint)
            value = self.value(node.value)
        elif isinstance(node, ir.Reduce):
            value = self._reduce(node)
        elif isinstance(node, ir.Lookup):
            value = node.values[min(max(int(self.value(node.index)), 0), len(node.values) - 1)]
        else:
            value = self.leaf(node)
        value = float(value) if node.type is Type.REAL else int(value) if node.type is Type.INT else bool(value)
        self.known[node] = value
        return value

    def whole(self, node: Expr, what: str) -> int:
        """The node's value as a 64-bit integer. `what` names it in the fault if it is not one."""
        value = self.value(node)
        if not is_whole(value):
            raise self.fault(f"{what} must be a whole number, but it is {show(value)}", node.span, value)
        if not ir.INT_MIN <= value <= ir.INT_MAX:
            raise Fault(f"{what} overflows: {show(value)} is too large for 64 bits", node.span, overflow=True)
        return int(value)

    def index(self, node: Expr, size: int, span: Span | None) -> int:
        """The node's value as an index in 1..size."""
        value = self.value(node)
        if not (is_whole(value) and 1 <= value <= size):
            raise Fault(f"the index {show(value)} is not a whole number in 1..{size}", span)
        return int(value)

    def fault(self, message: str, span: Span | None, value: Number, hint: str | None = None) -> Fault:
        """A fault about a value, which says where an infinite one came from."""
        if math.isfinite(value) or not self.infinity:
            return Fault(message, span, hint)
        return Fault(f"{message} ({self.infinity})", span, hint, self.overflowed)

    def _call(self, node: ir.Call) -> Number:
        op, args = node.op, node.args
        if op in STRICT_FUNCTIONS:
            return self._apply(op, [self.value(arg) for arg in args], node)
        if op is Op.IF:
            return self.value(args[1] if self.value(args[0]) else args[2])
        if op is Op.AND or op is Op.OR:
            decisive = op is Op.OR
            for arg in args:
                if bool(self.value(arg)) is decisive:
                    return decisive
            return not decisive
        if op is Op.PICK:
            return self.value(args[self.index(args[0], len(args) - 1, node.span)])
        values = [self.value(arg) for arg in args]
        total: Number = 0.0 if node.type is Type.REAL else 0
        for value in values:
            total = self._checked(total + value, op, (total, value), node)
        if op is Op.NET and node.type is Type.REAL:
            noise = len(values) * sum(ir.ROUNDING * abs(value) for value in values)
            return 0.0 if abs(total) <= noise < math.inf else total
        return total

    def _apply(self, op: Op, values: Sequence[Number], node: Expr) -> Number:
        if op is Op.FLOORDIV or op is Op.MOD:
            if not values[1]:
                raise Fault(f"{_written(op, values)} is a division by zero", node.span)
            if node.type is Type.REAL and max(map(abs, values)) > ir.EXACT_REAL:
                message = f"{_written(op, values)} cannot be computed exactly: a real is too large beyond 2^53"
                raise Fault(message, node.span, overflow=True)
        if op is Op.CHOOSE and not all(map(is_whole, values)):
            raise Fault(f"{_written(op, values)} needs whole numbers", node.span)
        return self._checked(STRICT_FUNCTIONS[op](*values), op, values, node)

    def _checked(self, result: Number, op: Op, values: Sequence[Number], node: Expr) -> Number:
        """Return the result of an operation, unless it is NaN or an integer overflow. Note how an infinity arose."""
        if node.type is Type.INT and not ir.INT_MIN <= result <= ir.INT_MAX:
            message = f"{_written(op, values)} overflows: it is too large for a 64-bit integer"
            raise Fault(message, node.span, overflow=True)
        if math.isfinite(result):
            return result
        fresh = all(map(math.isfinite, values))
        if math.isnan(result):
            cause = ": a division by zero" if fresh and op is Op.DIV else ""
            message = f"{_written(op, values)} is not a number (NaN){cause}"
            raise self.fault(message, node.span, 0 if fresh else result)
        if fresh:
            self.overflowed = all(values)
            at_zero = "is infinite" if op in (Op.LOG, Op.LOG10) else "is a division by zero"
            cause = "overflows" if self.overflowed else at_zero
            self.infinity = f"{_written(op, values)} {cause}"
        return result

    def _reduce(self, node: ir.Reduce) -> Number:
        low, high = (self.whole(end, "the end of a range") for end in (node.low, node.high))
        if high - low >= limits.RANGE_TERMS:
            message = f"the range {low}..{high} is too long: the limit is {limits.RANGE_TERMS:,} terms"
            raise Fault(message, node.span, overflow=True)
        op, outer = node.op, self.known
        total: Number | None = {Op.ADD: 0, Op.MUL: 1, Op.AND: True, Op.OR: False}.get(op)
        try:
            for index in range(low, high + 1):
                self.known = {**outer, node.counter: index}
                term = self.value(node.body)
                if op is Op.AND or op is Op.OR:
                    if bool(term) is not total:
                        return term
                elif total is None:
                    total = term
                elif op is Op.ADD:
                    total = self._checked(total + term, op, (total, term), node)
                else:
                    total = self._apply(op, (total, term), node)
        finally:
            self.known = outer
        if total is None:
            raise Fault(f"`{op.value}` has nothing to choose from: the range {low}..{high} is empty", node.span)
        return total
