"""The values of expressions in many states and under many conditions at once. A fault gives NaN.

A value broadcasts to a table with a row for each condition and a column for each state.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir import Expr, Op, limits
from cosimla_dsl.ir.arithmetic import STRICT_FUNCTIONS
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.timeline.enclosures import ARRAY_FUNCTIONS

Table = Any  # an array or a NumPy scalar
_NO_COLUMNS = np.zeros((0, 0))
_NEUTRAL = {Op.ADD: 0.0, Op.MUL: 1.0, Op.AND: 1.0, Op.OR: 0.0, Op.MIN: np.inf, Op.MAX: -np.inf}


@dataclass(frozen=True, eq=False)
class Special(Expr):
    """A function of arrays that the language lacks. Its derivative is taken to be 0."""

    function: Callable[..., Table]
    args: tuple[Expr, ...]

    @property
    def operands(self) -> tuple[Expr, ...]:
        return self.args


@dataclass(frozen=True, eq=False)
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
        args = [self.of(arg) for arg in node.args]
        if node.op is Op.NET and node.type is ir.Type.REAL:
            total, noise = sum(args), len(args) * ir.ROUNDING * sum(map(np.abs, args))
            return np.where((np.abs(total) <= noise) & (noise < np.inf), 0.0, total)
        return _applied(node.op, args)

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
    first = args[0]
    match op:
        case Op.ADD | Op.NET | Op.MUL | Op.MIN | Op.MAX:
            return reduce(ARRAY_FUNCTIONS[op], args)
        case Op.IF:
            return np.where(first == 1, args[1], np.where(first == 0, args[2], np.nan))
        case Op.AND:  # fmin and fmax pass over NaN, so that one operand can decide alone
            return np.where(reduce(np.fmin, args) == 0, 0.0, reduce(np.minimum, args))
        case Op.OR:
            return np.where(reduce(np.fmax, args) == 1, 1.0, reduce(np.maximum, args))
        case Op.PICK:
            chosen: Table = np.float64(np.nan)
            for index in np.intersect1d(first, np.arange(1, len(args))):
                chosen = np.where(first == index, args[int(index)], chosen)
            return chosen
        case Op.CHOOSE:
            return np.vectorize(_choose, otypes=[float])(*args)
        case Op.FLOORDIV:
            return np.where(args[1] == 0, np.nan, first // args[1])
    if op in COMPARISONS:
        return np.where(np.isnan(first) | np.isnan(args[1]), np.nan, ARRAY_FUNCTIONS[op](*args))
    return ARRAY_FUNCTIONS[op](*args)


def _choose(n: float, k: float) -> float:
    return float(STRICT_FUNCTIONS[Op.CHOOSE](n, k)) if n % 1 == 0 and k % 1 == 0 else np.nan
