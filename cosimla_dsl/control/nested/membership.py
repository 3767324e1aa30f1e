"""A set of reachable states as a short expression, which searches tables.

Each state is packed into one number, its key. In the order of the keys, membership changes at some boundaries, and so
a state is a member if an odd number of them are at or below its key. A binary search counts those. The expression grows
with the logarithm of their number, and says nothing of a state that cannot be reached.
"""

import hashlib

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import FALSE, TRUE, ZERO, call
from cosimla_dsl.ir.rewriting import fitted

_TWO = ir.Const(Type.INT, 2)


def membership(model: ir.Model, states: Ints, members: Flags) -> Expr:
    """A condition that holds in the `members` among these states, and in none of the others."""
    if members.all() or not members.any():
        return TRUE if members[0] else FALSE
    key, keys = _packed(model, states)
    order = np.argsort(keys)
    changes = np.diff(members[order], prepend=False)
    return call(Op.NE, call(Op.MOD, _rank(key, keys[order][changes]), _TWO), ZERO)


def _packed(model: ir.Model, states: Ints) -> tuple[Expr, Floats]:
    """An expression whose value is a different whole number in each of the states, and those numbers.

    The variables are its digits. Where it would outgrow the reals' exact range, a part is replaced by its rank.
    """
    key: Expr = ZERO
    keys = np.zeros(len(states))
    for number, column in enumerate(states.T):
        low, high = int(column.min()), int(column.max())
        if low == high:
            continue
        if max(-low, high, high - low) >= ir.EXACT_REAL:
            name = model.variables[number].name
            raise CosimlaError(f"a nested property cannot tell the states apart, because {name} goes beyond 2^53")
        digit, digits = call(Op.ADD, ir.Var(Type.INT, number), fitted(-low)), (column - low).astype(float)
        if _overflows(keys, digits):
            key, keys = _ranked(key, keys)
        if _overflows(keys, digits):
            digit, digits = _ranked(digit, digits)
        base = digits.max() + 1
        key, keys = call(Op.ADD, call(Op.MUL, key, fitted(base)), digit), keys * base + digits
    return key, keys


def _overflows(keys: Floats, digits: Floats) -> bool:
    return bool((keys.max() + 1) * (digits.max() + 1) >= ir.EXACT_REAL)


def _ranked(expr: Expr, values: Floats) -> tuple[Expr, Floats]:
    """Number the distinct values of an expression from 0. Return the expression for that number, and its values."""
    distinct, ranks = np.unique(values, return_inverse=True)
    return _rank(expr, distinct[1:]), ranks.astype(float)


def _rank(key: Expr, boundaries: Floats) -> Expr:
    """An expression for how many of the rising boundaries are at or below the key. Each table gives one bit of that."""
    depth = len(boundaries).bit_length()
    padded = np.pad(boundaries, (0, 2**depth - 1 - len(boundaries)), constant_values=ir.EXACT_REAL)
    rank: Expr = ZERO
    for bit in reversed(range(depth)):
        middles = padded[2**bit - 1 :: 2 ** (bit + 1)]
        name = hashlib.sha256(middles.tobytes()).hexdigest()  # tables of one name count as the same
        is_above = call(Op.GE, key, ir.Lookup(Type.REAL, name, tuple(middles.tolist()), rank))
        rank = call(Op.ADD, call(Op.MUL, _TWO, rank), is_above)
    return rank
