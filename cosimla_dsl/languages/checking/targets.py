"""The variable that an update or a move changes. An index that depends on the state or a draw may choose it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import STATE, TIME, ExpressionGraph
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.times import in_steps
from cosimla_dsl.languages.checking.values import Named, Value


@immutable
class Target:
    """One variable, or one of several."""

    value: Expr  # before the step
    variables: tuple[int, ...]  # those that it may be, in rising order
    index: Expr | None = None  # if it is chosen: its position, counted from 1 at the first of them

    @property
    def first(self) -> int:
        return self.variables[0]

    @property
    def place(self) -> ir.Place:
        return ir.Place(self.first, self.index, self.variables[-1] - self.first + 1)

    def may_be(self, other: Target) -> bool:
        return not set(self.variables).isdisjoint(other.variables)

    def position(self, graph: ExpressionGraph) -> Expr:
        """The variable's position in the state."""
        if not self.index:
            return graph.const(self.first)
        return graph.call(Op.ADD, (self.index, graph.const(self.first - 1)), None)

    def update(self, value: Expr, adds: bool, span: Span) -> ir.Update:
        return ir.Update(self.first, value, adds, span, self.index, self.variables[-1] - self.first + 1)


def selected(
    model: ExpressionChecker, name: syntax.Name, indices: Sequence[syntax.Node], scope: Scope, span: Span
) -> Value:
    """Return `name[indices]`, which must be a state variable or a part of one."""
    model.names.require(name)
    if name.text not in model.names.variables or name.text in scope:
        raise CosimlaError(f"`{name.text}` is not a state variable, so a rule cannot change it", name.span)
    return model.select(model.lookup(name), indices, scope, span)


def target_of(model: ExpressionChecker, element: Expr | Named, span: Span) -> Target:
    """Return the target for one element of what `selected` has returned."""
    chosen = model.only(values.raw(element), STATE | TIME, "a rule", span)
    in_steps(model, chosen, "the index of an update", span)
    if isinstance(chosen, ir.Var):
        return Target(chosen, (chosen.index,))
    index, *options = chosen.operands
    variables = tuple(cast(ir.Var, option).index for option in options)
    if variables[-1] - variables[0] >= len(variables):  # a column of a matrix
        offsets = [model.graph.const(each - variables[0] + 1) for each in variables]
        index = model.graph.call(Op.PICK, (index, *offsets), span)
    return Target(chosen, variables, index)


def variables_of(update: ir.Update) -> Sequence[int]:
    """The variables that an update may change. Unlike `update.written`, a column leaves out what lies between."""
    if isinstance(update.index, ir.Call) and update.index.op is Op.PICK:
        offsets = update.index.args[1:]
        if all(isinstance(offset, ir.Const) for offset in offsets):
            return [update.first + int(cast(ir.Const, offset).value) - 1 for offset in offsets]
    return update.written
