"""The values of expressions in many states and under many conditions at once. A fault gives NaN.

A value broadcasts to a table with a row for each condition and a column for each state.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import field, replace
from functools import reduce
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.array_operators import on_arrays
from cosimla_dsl.arrays import Floats
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op, limits

Table = Any  # an array or a NumPy scalar
_NO_COLUMNS = np.zeros((0, 0))
_NEUTRAL = {Op.ADD: 0.0, Op.MUL: 1.0, Op.AND: 1.0, Op.OR: 0.0, Op.MIN: np.inf, Op.MAX: -np.inf}


@immutable(eq=False)
class Special(Expr):
    """A function of arrays that the language lacks. Its derivative is taken to be 0."""

    function: Callable[..., Table]
    args: tuple[Expr, ...]

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args


@immutable(eq=False)
class Formulas:
    """Evaluates each node once. A parameter that is not among `params` has its value in the model."""

    params: Mapping[str, Table]
    time: Table
    states: Floats = field(default_factory=lambda: _NO_COLUMNS)  # by state and variable
    drawn: Floats = field(default_factory=lambda: _NO_COLUMNS)  # by state and draw
    known: dict[Expr, Table] = field(default_factory=dict)

    def of(self, node: Expr) -> Table:
        """The node's value. The caller silences NumPy's warnings."""
        if node not in self.known:
            self.known[node] = self._call(node) if isinstance(node, ir.Call) else self._other(node)
        return self.known[node]

    def by_state(self, node: Expr) -> Floats:
        """The value in each state, of a node that is the same under all conditions."""
        return np.asarray(self.of(node) + np.zeros(len(self.states)))

    def _other(self, node: Expr) -> Table:
        match node:
            case ir.Const():
                return np.float64(node.value)
            case ir.Param():
                return self.params.get(node.name, np.float64(node.value))
            case ir.Var():
                return self.states[:, node.index]
            case ir.Drawn():
                return self.drawn[:, node.index]
            case ir.Time():
                return self.time
            case ir.Slot():
                return np.searchsorted(node.starts, self.time, "right").astype(float)
            case ir.Require():
                return np.where(self.of(node.condition) == 1, self.of(node.value), np.nan)
            case ir.Lookup():
                index = self.of(node.index)
                return np.take(node.values, np.nan_to_num(index).astype(np.int64), mode="clip") + 0 * index
            case Special():
                return node.function(*map(self.of, node.args))
        assert isinstance(node, ir.Reduce)
        return self._reduce(node)

    def _call(self, node: ir.Call) -> Table:
        return _applied(node.op, [self.of(arg) for arg in node.args])

    def _reduce(self, node: ir.Reduce) -> Table:
        low, high = self.of(node.low), self.of(node.high)
        is_valid = (low % 1 == 0) & (high % 1 == 0) & (high - low < limits.RANGE_TERMS)
        lengths = np.where(is_valid, high - low + 1, 0)
        total = neutral = np.float64(_NEUTRAL[node.op])
        for offset in range(int(lengths.max(initial=0))):
            term = replace(self, known={**self.known, node.counter: low + offset}).of(node.body)
            total = _applied(node.op, [total, np.where(offset < lengths, term, neutral)])
        return np.where(is_valid & ((lengths > 0) | np.isfinite(neutral)), total, np.nan)


def _applied(op: Op, args: list[Table]) -> Table:
    """An operator's value. Here NaN may also stand for what is not known yet, so any operand can decide a condition."""
    if op is Op.AND:
        return np.where(reduce(np.fmin, args) == 0, 0.0, reduce(np.minimum, args))
    if op is Op.OR:
        return np.where(reduce(np.fmax, args) == 1, 1.0, reduce(np.maximum, args))
    return on_arrays(op, args)
