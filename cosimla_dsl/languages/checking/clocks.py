"""A rule's `after`, `copies` and `speed`, from syntax to IR."""

import math

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Fault, show
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.ir.graph import ONE, STATE, TIME, ZERO
from cosimla_dsl.ir.interpret import cannot_set
from cosimla_dsl.ir.laws import TIME_LAWS
from cosimla_dsl.ir.laws.times import Fixed, TimeLaw
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking.arguments import law_arguments
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.times import in_steps


def clock_of(model: ExpressionChecker, node: syntax.Clock, scope: Scope) -> ir.Clock:
    model.names.require(node)
    law: type[TimeLaw] = Fixed
    written: tuple[syntax.Node, ...] = (node.law,)
    if isinstance(node.law, syntax.Apply) and node.law.function in TIME_LAWS:
        law, written = TIME_LAWS[node.law.function], node.law.args
    args = law_arguments(model, law, written, scope, node.law.span)
    if (values := constant_values(args)) is not None and (message := cannot_set(law, values)):
        raise Fault(message, node.law.span)
    copies = _copies(model, node.copies, scope) if node.copies else ONE
    speed = _speed(model, node.speed, scope) if node.speed else ONE
    return ir.Clock(law, args, copies, speed, node.law.span)


def _step_function(model: ExpressionChecker, node: syntax.Node, scope: Scope, role: str) -> Expr:
    """Check a clock's copies or speed, which may change with time only in steps."""
    written = in_steps(model, model.only(model.number(node, scope), STATE | TIME, "a rule", node.span), role, node.span)
    netted = model.graph.net(written)
    # The test for terms that cancel must not hide the steps.
    return written if model.graph.needs(written) & TIME and model.time_use.is_smooth(netted) else netted


def _copies(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    call, copies = model.graph.call, _step_function(model, node, scope, "`copies`")
    low, high = model.intervals.of(copies)
    tests = [call(Op.GE, (copies, ZERO), None)] if low < 0 else []
    if copies.type is Type.REAL and not (low == high and float(low).is_integer()):
        tests.append(call(Op.EQ, (call(Op.FLOOR, [copies], None), copies), None))
    return _required(model, tests, copies, "the number of copies must be whole and not negative", node)


def _speed(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> Expr:
    call, speed = model.graph.call, _step_function(model, node, scope, "`speed`")
    low, high = model.intervals.of(speed)
    tests = [call(Op.GE, (speed, ZERO), None)] if low < 0 else []
    if speed.type is Type.REAL and high == math.inf:
        tests.append(call(Op.LT, (speed, model.graph.const(math.inf)), None))
    return _required(model, tests, speed, "the speed must be finite and not negative", node)


def _required(model: ExpressionChecker, tests: list[Expr], value: Expr, message: str, node: syntax.Node) -> Expr:
    """Return the value, guarded by the tests that the variables' domains could not settle.

    If the tests fail whatever the state, the fault is raised here. Otherwise it is raised when a run meets it.
    """
    condition = model.graph.call(Op.AND, tests, None)
    if model.graph.is_constant(condition) and not model.graph.constants.value(condition):
        raise Fault(f"{message}, but it is {show(model.graph.constants.value(value))}", node.span)
    return model.graph.require(condition, value, message, node.span)
