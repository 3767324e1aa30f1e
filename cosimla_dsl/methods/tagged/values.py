"""The values of expressions in many states at once, as arrays of reals. NaN stands for a fault."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.array_operators import on_arrays
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.methods.time_varying.frozen import Unsolvable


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
            return on_arrays(node.op, [self._value(arg) for arg in node.args])
        if any(isinstance(part, ir.Flow) for part in ir.walk(node)):
            raise Unsolvable("a `flow` is read where a sojourn begins")
        return [self._interpreted(node, state, drawn) for state, drawn in zip(self.states, self.drawn, strict=True)]

    def _interpreted(self, node: Expr, state: Ints, drawn: Ints) -> float:
        try:
            return evaluate(self._model, node, state, drawn, known=self._moment.switches, time=self._moment.time)
        except Fault:
            return np.nan
