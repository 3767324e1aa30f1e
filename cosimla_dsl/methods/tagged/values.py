"""The values of expressions in many states at once, as arrays of reals. NaN stands for a fault."""

from collections.abc import Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import COMPARISONS
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.timeline.enclosures import ARRAY_FUNCTIONS


class Moment(NamedTuple):
    """A value of `time`, with the values that its switches have then."""

    time: float
    switches: Mapping[Expr, float]


TIMELESS = Moment(0.0, {})


class Values:
    """Evaluates expressions in each of `states`, after the draws in the same row of `drawn`."""

    def __init__(self, model: ir.Model, states: Ints, moment: Moment, drawn: Ints | None = None) -> None:
        self._model, self._moment, self.states = model, moment, states
        self.drawn = states[:, :0] if drawn is None else drawn
        self._known: dict[Expr, Any] = {node: np.float64(value) for node, value in moment.switches.items()}

    def of(self, node: Expr) -> Floats:
        value = self._value(node)
        return value if value.ndim else np.full(len(self.states), value)

    def _value(self, node: Expr) -> Any:
        if node not in self._known:
            self._known[node] = np.asarray(self._computed(node), float)
        return self._known[node]

    def _computed(self, node: Expr) -> Any:
        if isinstance(node, ir.Const | ir.Param):
            return node.value
        if isinstance(node, ir.Var):
            return self.states[:, node.index]
        if isinstance(node, ir.Drawn):
            return self.drawn[:, node.index]
        if isinstance(node, ir.Time):
            return self._moment.time
        if isinstance(node, ir.Require):
            return np.where(self._value(node.condition) == 1, self._value(node.value), np.nan)
        if isinstance(node, ir.Call) and node.op is not Op.CHOOSE:
            return _applied(node.op, [self._value(arg) for arg in node.args])
        if any(isinstance(part, ir.Flow) for part in ir.walk(node)):
            raise Unsolvable("a `flow` is read where a sojourn begins")
        return [self._interpreted(node, state, drawn) for state, drawn in zip(self.states, self.drawn, strict=True)]

    def _interpreted(self, node: Expr, state: Ints, drawn: Ints) -> float:
        try:
            return evaluate(self._model, node, state, drawn, known=self._moment.switches, time=self._moment.time)
        except Fault:
            return np.nan


def _applied(op: Op, args: list[Any]) -> Any:
    """An operator on arrays. A fault in an operand that is not needed does no harm."""
    if op is Op.IF:
        return np.where(args[0] == 1, args[1], np.where(args[0] == 0, args[2], np.nan))
    if op in (Op.AND, Op.OR):
        undecided = op is Op.AND
        return reduce(lambda so_far, term: np.where(so_far == undecided, term, so_far), args)
    if op is Op.PICK:
        return np.select([args[0] == number for number in range(1, len(args))], args[1:], np.nan)
    if op is Op.NET:
        total, noise = sum(args), len(args) * ir.ROUNDING * sum(map(np.abs, args))
        return np.where((np.abs(total) <= noise) & (noise < np.inf), 0.0, total)
    if op in (Op.ADD, Op.MIN, Op.MAX):
        return reduce(ARRAY_FUNCTIONS[op], args)
    if op in COMPARISONS or op is Op.POW:
        return np.where(np.isnan(np.maximum(*args)), np.nan, ARRAY_FUNCTIONS[op](*args))
    if op is Op.FLOORDIV:
        return np.where(args[1] == 0, np.nan, args[0] // args[1])
    return ARRAY_FUNCTIONS[op](*args)
