"""Time in a model, from syntax to IR: its period, schedules, the times at which a rule fires, and steps of time."""

import itertools
import math
from collections.abc import Sequence
from fractions import Fraction

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError, Span
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.arithmetic import Fault, is_whole, show
from cosimla_dsl.ir.graph import COMPARISONS, FLOW, TIME
from cosimla_dsl.ir.time_use import Shape
from cosimla_dsl.languages import syntax
from cosimla_dsl.languages.checking import values
from cosimla_dsl.languages.checking.expressions import ExpressionChecker, Scope
from cosimla_dsl.languages.checking.values import Array, Value

# A schedule fills the period if it misses by less than this share of it: more than rounding, and less than any step.
_FILLING_SLACK = 1e-9
_LARGEST_DENOMINATOR = 1_000_000  # of a fraction that a width is taken to stand for, such as 1/3 or 0.001
ONLY_IN_STEPS = "can depend on time only in steps"
_STEP_FUNCTIONS = "such as `time < 10`, `time % 24 < 8`, `floor(time / 30)` or `schedule(…)`"


def period(model: ExpressionChecker, node: syntax.Node) -> float:
    """Check the number after `period`, and return it."""
    length = _number(model, model.value(node, {}), "the period", node.span)
    if not 0 < length < math.inf:
        raise Fault(f"the period must be positive and finite, but it is {show(length)}", node.span)
    if not (model.continuous or is_whole(length)):
        raise Fault(f"the period of a dtmc counts steps, so it must be whole, but it is {show(length)}", node.span)
    return length


def firing_times(model: ExpressionChecker, node: syntax.Node, scope: Scope) -> tuple[float, ...]:
    """Check the time, or the list of times, after a rule's `at`, and return them in rising order."""
    written = model.value(node, scope)
    items = written.items if isinstance(written, Array) else [written]
    times = sorted(_number(model, item, "the time at which a rule fires", node.span) for item in items)
    for time in times:
        if not 0 <= time < math.inf:
            raise Fault(f"the time after `at` must be finite and not negative, but it is {show(time)}", node.span)
        if model.period and time >= model.period:
            hint = f"the rule fires in every period, and that time is {show(time % model.period)} into one"
            raise Fault(f"the time {show(time)} is not below the period, {show(model.period)}", node.span, hint)
    for earlier, later in itertools.pairwise(times):
        if earlier == later:
            hint = "a rule fires once at each time; to do more then, change its updates or add a rule"
            raise Fault(f"the time {show(later)} is in this list twice", node.span, hint)
    return tuple(times)


def schedule(model: ExpressionChecker, node: syntax.Apply, scope: Scope) -> Value:
    """Check `schedule(values, width)` or `schedule(values, starts)`, which picks a value by the slot that holds."""
    options, steps = (model.value(arg, scope) for arg in node.args)
    if not isinstance(options, Array):
        message = f"a schedule's values are a list, but this is {values.kind(options)}"
        raise CosimlaError(message, node.args[0].span, "write `schedule([a, b, …], width)`")
    if not options.items:
        raise Fault("a schedule needs at least one value", node.args[0].span)
    count, span = len(options.items), node.args[1].span
    if isinstance(steps, Array):
        width, starts = None, _written_starts(model, steps.items, count, span)
    else:
        width = _number(model, steps, "the width of a schedule's steps", span)
        starts = _even_starts(width, count, span)
    slot = model.slots.setdefault((starts, width), ir.Slot(Type.INT, starts, width))
    if model.period and (misfit := _misfit(slot, model.period)):
        model.warnings.append(f"{node.span.place}: {misfit}")
    return values.one_of(options.items, lambda each: model.graph.call(Op.PICK, (slot, *each), node.span), node.span)


def _number(model: ExpressionChecker, value: Value, role: str, span: Span) -> float:
    return float(model.structural(model.graph.net(values.as_number(value, span)), role, span))


def _written_starts(model: ExpressionChecker, items: Sequence[Value], count: int, span: Span) -> tuple[float, ...]:
    if len(items) != count:
        raise Fault(f"a schedule needs a start for each value: it has {len(items):,} for {count:,}", span)
    starts = tuple(_number(model, item, "the start of a schedule's step", span) for item in items)
    if starts[0] != 0:
        raise Fault(f"a schedule must start at 0, but its first start is {show(starts[0])}", span)
    for earlier, later in itertools.pairwise(starts):
        if not earlier < later < math.inf:
            raise Fault(f"a schedule's starts must rise and be finite, but {show(later)} follows {show(earlier)}", span)
    return starts


def _even_starts(width: float, count: int, span: Span) -> tuple[float, ...]:
    """Return the multiples of the width.

    With a width of 0.1, the times `0.3` and `3 * 0.1` differ by rounding. Both are to lie in the step that starts
    there, so it starts at the earlier.
    """
    if not 0 < width * count < math.inf:
        raise Fault(f"the width of a schedule's steps must be positive and finite, but it is {show(width)}", span)
    meant = Fraction(width).limit_denominator(_LARGEST_DENOMINATOR)
    top, bottom = (meant if float(meant) == width else width).as_integer_ratio()
    return tuple(min(k * width, k * top / bottom) for k in range(count))


def _misfit(slot: ir.Slot, period: float) -> str | None:
    """Say how a schedule fails to fit the period, or return None if it fits."""
    if slot.width is None:
        unused = f"the period is {show(period)}, so this schedule's values that start then or later are never used"
        return unused if slot.starts[-1] >= period else None
    length = len(slot.starts) * slot.width
    if math.isclose(length, period, rel_tol=_FILLING_SLACK):
        return None
    outcome = "its last value holds for the rest" if length < period else "its end is never used"
    steps = f"{len(slot.starts):,} × {show(slot.width)} = {show(length)}"
    return f"this schedule's steps take {steps}, but the period is {show(period)}, so {outcome}"


def in_steps(model: ExpressionChecker, expr: Expr, role: str, span: Span) -> Expr:
    """Return the expression, or raise if in continuous time it changes other than in steps that the text shows.

    `role` names the expression in the message.
    """
    needs = model.graph.needs(expr) if model.continuous else 0
    if needs & TIME and model.time_use.is_smooth(expr):
        culprit = model.time_use.culprit(expr)
        message = f"{role} {ONLY_IN_STEPS} that can be read off the text"
        raise CosimlaError(message, culprit.span or span, _advice(model, culprit))
    flows = [node for node in ir.walk(expr) if isinstance(node, ir.Flow)] if needs & FLOW else []
    for flow in flows:
        if any(
            not rule.clock and model.time_use.is_smooth(rule.weight) for rule in model.rules[flow.first : flow.stop]
        ):
            message = f"{role} {ONLY_IN_STEPS}, but this rate changes smoothly"
            raise CosimlaError(message, flow.span, f"use a step function, {_STEP_FUNCTIONS}")
    return expr


def _advice(model: ExpressionChecker, culprit: Expr) -> str:
    """Return the hint for the part of an expression that keeps it from being a step function of time."""
    use, op = model.time_use, getattr(culprit, "op", None)
    if op in (Op.EQ, Op.NE):
        when = next((side for side in culprit.operands if model.graph.is_constant(side)), None)
        shown = show(model.graph.constants.value(when)) if when else "T"
        return f"an instant takes no time: let a rule fire `at {shown}`, or compare with `<` or `>=`"
    if use.shape(culprit) is Shape.LINEAR:
        return f"this changes all the time: use a step function, {_STEP_FUNCTIONS}"
    if use.reads_state(culprit):
        alone = "compare `time` with constants alone" if op in COMPARISONS else "keep `time` apart from the variables"
        return f"the times of the steps cannot depend on the state: {alone}, as in `n > 0 and time < 10`"
    return f"only a rate or a reward can follow a curve: use a step function, {_STEP_FUNCTIONS}"
