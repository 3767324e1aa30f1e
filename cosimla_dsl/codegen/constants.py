"""Finds the parts of expressions that do not depend on the state. They are computed once, outside the kernels."""

from cosimla_dsl import ir
from cosimla_dsl.ir.interpret import Fault, evaluate

_SMALL_STEP = 16  # steps of this size need over 10^17 moves to overflow 64 bits


class Constants:
    """Knows which of a model's expressions are constant (`expr in constants`), and their values."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self._facts: dict[ir.Expr, tuple[bool, bool]] = {}
        self._values: dict[ir.Expr, ir.Number | None] = {}
        # A model that names integers near the limit of exact reals has all whole arithmetic done in integers.
        self.wide = any(abs(value) >= 2**52 for value in _integers(model))

        updates = [update for rule in model.rules for update in rule.updates]
        self._jumping = {
            update.first + k for update in updates if not _is_small_step(update) for k in range(update.size)
        }

    def is_modest(self, expr: ir.Expr) -> bool:
        """Whether the expression is a small literal, or a variable that only such literals change.

        A sum of a few of these needs no test for overflow: a path would first have to run for years.
        """
        if isinstance(expr, ir.Var):
            return not self.wide and expr.index not in self._jumping
        if isinstance(expr, ir.Call) and expr.op is ir.Op.NEG:
            return self.is_modest(expr.args[0])
        return isinstance(expr, ir.Const) and abs(expr.value) <= _SMALL_STEP

    def is_small_literal(self, expr: ir.Expr) -> bool:
        """Whether the expression is a small whole number that no parameter changes."""
        return self.whole(expr) is not None and self.is_modest(expr)

    def __contains__(self, expr: ir.Expr) -> bool:
        return self._learn(expr)[0]

    def has_param(self, expr: ir.Expr) -> bool:
        return self._learn(expr)[1]

    def value(self, expr: ir.Expr) -> ir.Number | None:
        """The value of a constant, or None if computing it is a fault. That counts only where a state needs it."""
        if expr not in self._values:
            try:
                self._values[expr] = evaluate(self._model, expr)
            except Fault:
                self._values[expr] = None
        return self._values[expr]

    def whole(self, expr: ir.Expr) -> int | None:
        """The value of a constant that is a whole number; else None."""
        value = self.value(expr) if expr in self else None
        exact = isinstance(value, int) or (value is not None and value.is_integer() and abs(value) <= ir.EXACT_REAL)
        return int(value) if value is not None and exact else None

    def _learn(self, expr: ir.Expr) -> tuple[bool, bool]:
        """Whether the expression is constant, and whether it reads a parameter."""
        if expr not in self._facts:
            below = [self._learn(operand) for operand in expr.operands]
            closed = isinstance(expr, ir.Const | ir.Param | ir.Call | ir.Require)
            self._facts[expr] = (
                closed and all(constant for constant, _ in below),
                isinstance(expr, ir.Param) or any(param for _, param in below),
            )
        return self._facts[expr]


def _is_small_step(update: ir.Update) -> bool:
    value = update.value
    value = value.args[0] if isinstance(value, ir.Call) and value.op is ir.Op.NEG else value
    return isinstance(value, ir.Const) and abs(value.value) <= _SMALL_STEP


def _integers(model: ir.Model) -> list[ir.Number]:
    """The initial state, and the integers that the queries, guards and updates name."""
    roots = [query.value for query in model.queries]
    for rule in model.rules:
        roots += [rule.guard, *(update.value for update in rule.updates)]
    leaves = [node for node in ir.walk(*roots) if isinstance(node, ir.Const | ir.Param)]
    return [*model.initial, *(leaf.value for leaf in leaves if leaf.type is ir.Type.INT)]
