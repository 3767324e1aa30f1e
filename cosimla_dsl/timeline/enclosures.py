"""Bounds on an expression over many stretches of time at once, by interval arithmetic on arrays."""

from collections.abc import Mapping
from functools import reduce

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.array_operators import ARRAY_FUNCTIONS
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import Evaluator, Fault
from cosimla_dsl.ir.interval_rules import ANY, Ends, IntervalArithmetic
from cosimla_dsl.ir.time_use import Shape, TimeUse

_RULES = IntervalArithmetic(ARRAY_FUNCTIONS).rules


class Constants:
    """The values of a model's constant expressions, each worked out once. One that is a fault has the value NaN."""

    def __init__(self) -> None:
        self.use, self._evaluator = TimeUse(), Evaluator()
        self._options: dict[Expr, Floats | None] = {}

    def __contains__(self, node: Expr) -> bool:
        return self.use.shape(node) is Shape.CONSTANT and not self.use.reads_state(node)

    def value(self, node: Expr) -> float:
        try:
            return float(self._evaluator.value(node))
        except Fault:
            return np.nan

    def options(self, pick: ir.Call) -> Floats | None:
        """The values among which a PICK chooses, or None unless all are constant."""
        if pick not in self._options:
            known = all(option in self for option in pick.args[1:])
            self._options[pick] = np.array([self.value(option) for option in pick.args[1:]]) if known else None
        return self._options[pick]


class Enclosures:
    """Bounds expressions for the times from `first` to `last`, which are arrays of one shape.

    `steps` has the values that some nodes are known to have then. A variable may have any value, unless `states` are
    given: then the bounds have one more axis, the last, which is by state. Where nothing is known, as at a fault, the
    bounds are infinite.
    """

    def __init__(
        self,
        constants: Constants,
        first: Floats,
        last: Floats,
        steps: Mapping[Expr, Floats] | None = None,
        states: Ints | None = None,
    ) -> None:
        self._constants, self._times, self._steps, self._states = constants, (first, last), steps or {}, states
        self._known: dict[Expr, Ends] = {}
        self._still: dict[Expr, Flags] = {}

    def of(self, node: Expr) -> Ends:
        """A lower and an upper bound on the node. They broadcast with the times."""
        if node not in self._known:
            with np.errstate(all="ignore"):
                low, high = self._bound(node)
            least, most = (0.0, 1.0) if node.type is ir.Type.BOOL else ANY
            self._known[node] = np.fmax(low, least), np.fmin(high, most)
        return self._known[node]

    def assume(self, bounds: Mapping[Expr, Ends]) -> None:
        """Take these bounds for some nodes, before any other is worked out."""
        self._known.update(bounds)

    def is_point(self, node: Expr) -> Flags:
        low, high = self.of(node)
        return np.asarray(low == high)

    def is_zero(self, node: Expr) -> Flags:
        return self.is_point(node) & (self.of(node)[0] == 0)

    def is_still(self, node: Expr) -> Flags:
        """Where time is sure to have no effect on the node, in any state."""
        if not self._constants.use.shape(node):
            return np.asarray(True)
        if node not in self._still:
            self._still[node] = self.is_point(node) | self._has_still_operands(node)
        return self._still[node]

    def _has_still_operands(self, node: Expr) -> Flags:
        """Where all the operands that count are still."""
        match node:
            case ir.Time() | ir.Slot():
                return np.asarray(False)
            case ir.Call(op=Op.IF, args=(condition, yes, no)):
                always, ever = self.of(condition)
                branches = (self.is_still(yes) | (ever == 0)) & (self.is_still(no) | (always == 1))
                return np.asarray(self.is_still(condition) & branches)
        varying = (operand for operand in node.operands if self._constants.use.shape(operand))
        return np.asarray(reduce(np.logical_and, map(self.is_still, varying)))

    def _bound(self, node: Expr) -> Ends:
        if node in self._steps:
            return self._steps[node], self._steps[node]
        if node in self._constants:
            return (np.float64(self._constants.value(node)),) * 2
        match node:
            case ir.Time():
                return self._times
            case ir.Slot():
                first, last = (np.searchsorted(node.starts, times, "right") for times in self._times)
                return first, last
            case ir.Var() if self._states is not None:
                return (self._states[:, node.index],) * 2
            case ir.Require():
                return self.of(node.value)
            case ir.Call(op=Op.PICK):
                return self._picked(node)
            case ir.Call() if node.op in _RULES:
                return _RULES[node.op](*map(self.of, node.args))
        return ANY

    def _picked(self, pick: ir.Call) -> Ends:
        """The bounds of the chosen option; or where the position is not known, of all the options."""
        position, last = self.of(pick.args[0])
        is_known = (position == last) & (position >= 1) & (position < len(pick.args))
        place = np.where(is_known, position - 1, 0).astype(np.int64)
        if (values := self._constants.options(pick)) is not None:
            return np.where(is_known, values[place], values.min()), np.where(is_known, values[place], values.max())
        low, high = np.asarray(np.inf), np.asarray(-np.inf)
        for number, (least, most) in enumerate(map(self.of, pick.args[1:])):
            counts = ~is_known | (place == number)
            low, high = np.where(counts, np.minimum(low, least), low), np.where(counts, np.maximum(high, most), high)
        return low, high
