"""The operators of the IR on NumPy arrays, for code that evaluates an expression in many states or at many times."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.ir import Op
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS
from cosimla_dsl.ir.graph import COMPARISONS

ARRAY_FUNCTIONS: dict[Op, Callable[..., Any]] = {
    **{Op.ADD: np.add, Op.NET: np.add, Op.MIN: np.minimum, Op.MAX: np.maximum, Op.AND: np.minimum, Op.OR: np.maximum},
    **{Op.NEG: np.negative, Op.ABS: np.abs, Op.MUL: np.multiply, Op.DIV: np.divide, Op.MOD: np.mod, Op.POW: np.power},
    **{Op.FLOOR: np.floor, Op.CEIL: np.ceil, Op.SQRT: np.sqrt, Op.EXP: np.exp, Op.LOG: np.log, Op.IF: np.where},
    **{Op.SIN: np.sin, Op.COS: np.cos, Op.TAN: np.tan},
    **{Op.ATAN: np.arctan, Op.TANH: np.tanh, Op.ASINH: np.arcsinh, Op.LOG10: np.log10},
    **{Op.LT: np.less, Op.LE: np.less_equal, Op.GT: np.greater, Op.GE: np.greater_equal},
    **{Op.EQ: np.equal, Op.NE: np.not_equal, Op.NOT: lambda a: 1 - a},
    Op.FLOORDIV: lambda a, b: np.where(np.isfinite(a), a // b, a / b),
}


def on_arrays(op: Op, args: list[Any]) -> Any:
    """An operator on arrays, in which NaN stands for a fault. One in an operand that is not needed does no harm."""
    if op is Op.IF:
        return np.where(args[0] == 1, args[1], np.where(args[0] == 0, args[2], np.nan))
    if op in (Op.AND, Op.OR):
        undecided = op is Op.AND
        return reduce(lambda so_far, term: np.where(so_far == undecided, term, so_far), args)
    if op is Op.PICK:
        chosen = np.full(np.shape(args[0]), np.nan)
        for index in np.intersect1d(args[0], np.arange(1, len(args))):
            chosen = np.where(args[0] == index, args[int(index)], chosen)
        return chosen
    if op is Op.CHOOSE:
        return np.vectorize(_choose, otypes=[float])(*args)
    if op is Op.NET:
        total, noise = sum(args), len(args) * ir.ROUNDING * sum(map(np.abs, args))
        return np.where((np.abs(total) <= noise) & (noise < np.inf), 0.0, total)
    if op in (Op.ADD, Op.MUL, Op.MIN, Op.MAX):
        return reduce(ARRAY_FUNCTIONS[op], args)
    if op in COMPARISONS or op is Op.POW:
        return np.where(np.isnan(np.maximum(*args)), np.nan, ARRAY_FUNCTIONS[op](*args))
    if op is Op.FLOORDIV:
        return np.where(args[1] == 0, np.nan, args[0] // args[1])
    return ARRAY_FUNCTIONS[op](*args)


def _choose(n: float, k: float) -> float:
    return float(STRICT_FUNCTIONS[Op.CHOOSE](n, k)) if n % 1 == 0 and k % 1 == 0 else np.nan
