"""The derivatives of an expression by many parameters in many states.

A state reads only one element of a long list. So the states are split at each index and each `if`, and the work is in
proportion to the entries that are not 0.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.formulas import Formulas
from cosimla_dsl.ir import Expr, Op, derive

_FEW_PARAMS = 4  # an expression with no more is differentiated by each in turn
_ARITHMETIC = Op.ADD, Op.NET, Op.NEG, Op.MUL, Op.DIV

_Row = tuple[ir.Param, Ints, Floats]  # a part of the derivative by a parameter: some states, and its values there


def jacobian(expr: Expr, formulas: Formulas, numbers: Mapping[ir.Param, int]) -> Any:
    """A sparse matrix by the number of the parameter, and by state of the formulas."""
    rows = [row for row in _rows(expr, formulas) if row[0] in numbers]
    params = np.repeat([numbers[param] for param, _, _ in rows], [len(states) for _, states, _ in rows]).astype(int)
    states = np.concatenate([np.zeros(0, np.int64), *(states for _, states, _ in rows)])
    values = np.concatenate([np.zeros(0), *(values for _, _, values in rows)])
    return sparse.csr_array((values, (params, states)), (len(numbers), len(formulas.states)))


def _rows(expr: Expr, formulas: Formulas) -> Iterator[_Row]:
    params = derive.params_behind(expr)
    if len(params) > _FEW_PARAMS and isinstance(expr, ir.Require):
        yield from _rows(expr.value, formulas)
    elif len(params) > _FEW_PARAMS and isinstance(expr, ir.Call) and expr.op in (Op.IF, Op.PICK):
        yield from _of_choice(expr, formulas)
    elif len(params) > _FEW_PARAMS and isinstance(expr, ir.Call) and expr.op in _ARITHMETIC:
        for operand in dict.fromkeys(expr.args):
            partial = formulas.by_state(derive.derivative(expr, operand, dict.fromkeys(expr.args, derive.ZERO)))
            yield from ((param, states, values * partial[states]) for param, states, values in _rows(operand, formulas))
    else:
        for param in params:
            slopes = replace(formulas, known=dict(formulas.known)).by_state(derive.derivative(expr, param))
            yield param, np.flatnonzero(slopes), slopes[slopes != 0]


def _of_choice(expr: ir.Call, formulas: Formulas) -> Iterator[_Row]:
    """The rows of each branch of an `if`, or each element of a list, in the states that take it."""
    choices = formulas.by_state(expr.args[0])
    choices = 2 - choices if expr.op is Op.IF else choices
    for choice in np.intersect1d(choices, np.arange(1, len(expr.args))):
        own = np.flatnonzero(choices == choice)
        drawn = formulas.drawn[own] if formulas.drawn.size else formulas.drawn
        part = replace(formulas, states=formulas.states[own], drawn=drawn, known={})
        yield from ((param, own[states], values) for param, states, values in _rows(expr.args[int(choice)], part))
