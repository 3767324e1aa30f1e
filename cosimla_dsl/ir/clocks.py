"""What follows from a rule's clock: its mean time, its exponential twin, and how its firings enter a reward."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.arithmetic import Evaluator, Fault
from cosimla_dsl.ir.derive import ZERO
from cosimla_dsl.ir.graph import TRUE, call
from cosimla_dsl.ir.graph import ZERO as NO_COPIES
from cosimla_dsl.ir.intervals import ANY, Interval, Intervals, hull
from cosimla_dsl.ir.laws.times import Gompertz
from cosimla_dsl.ir.rewriting import fitted

# An exponential twin needs a rate even if the mean time is 0 or infinite, or a shape depends on the state. These stand
# in for a mean of 0, an infinite mean, an infinite coefficient of the mean, and such a shape. Any value will do, so
# they are chosen to make neither the rule nor its rivals look rare.
_BRIEF_TIME, _LONG_TIME, _LARGEST_SHARE, _ANY_SHAPE = 1e-3, 1e3, 1e3, 2.0


def constant_values(exprs: Sequence[Expr]) -> list[float] | None:
    """The values of the expressions; or None if one of them depends on the state or on time, or has no value."""
    if not any(isinstance(node, ir.Var | ir.Time | ir.Slot) for node in ir.walk(*exprs)):
        with suppress(Fault):
            return list(map(float, map(Evaluator().value, exprs)))
    return None


def copies_wanted(guard: Expr, clock: ir.Clock) -> Expr:
    """The number of copies of the clock that are set in a state: 0 where the rule's guard is false."""
    return clock.copies if guard is TRUE else call(Op.IF, guard, clock.copies, NO_COPIES)


def is_running(guard: Expr, clock: ir.Clock) -> Expr:
    """The condition that some copy of the clock is set. That copy may be paused, at a speed of 0."""
    always = isinstance(clock.copies, ir.Const) and clock.copies.value > 0
    return guard if always else call(Op.AND, guard, call(Op.GT, clock.copies, NO_COPIES))


def mean_time(clock: ir.Clock) -> Expr:
    """The mean of the clock's law.

    A finite stand-in is used if a heavy tail makes it infinite, or if it needs a shape that depends on the state.
    """
    law, first = clock.law, clock.law.shape_count(len(clock.args))
    if (values := constant_values(clock.args)) and not law.complaint(values) and law.mean(values) < math.inf:
        return fitted(law.mean(values))
    if law is Gompertz:  # the time in which its hazard adds up to 1 or changes by the factor e, roughly
        return call(Op.DIV, fitted(1), call(Op.ADD, call(Op.ABS, clock.args[0]), clock.args[1]))
    shapes, times = constant_values(clock.args[:first]), clock.args[first:]
    if shapes is None or law.complaint([*shapes, *[1.0] * len(times)]):
        shapes = [_ANY_SHAPE] * first
    shares = [share if share < math.inf else _LARGEST_SHARE for share in law.shares(shapes, len(times))]
    terms = [(share, time) for share, time in zip(shares, times, strict=True) if share]
    return call(Op.ADD, *(call(Op.MUL, fitted(share), time) for share, time in terms))


def never_ends(clock: ir.Clock) -> bool:
    """Whether the clock's time is infinite, whatever the state."""
    values = constant_values(clock.args)
    return values is not None and clock.law.never_ends(values, len(values))


def rate_of_all(clock: ir.Clock, rate: Expr) -> Expr:
    """The rate at which some copy of the clock ends, if each copy ends at `rate` when its speed is 1."""
    return call(Op.IF, is_running(TRUE, clock), call(Op.MUL, call(Op.MUL, clock.copies, clock.speed), rate), ZERO)


def twin_rate(clock: ir.Clock) -> Expr:
    """The rule's rate if its times were exponential, with the same mean. It is positive where the clock can end.

    That includes a state in which the time would be infinite, since the clock may have been set in another.
    """
    mean = mean_time(clock)
    if (known := constant_values([mean])) is not None:
        mean = fitted(known[0] if known[0] < math.inf else _LONG_TIME)
    else:
        mean = call(Op.IF, call(Op.LT, mean, ir.Const(ir.Type.REAL, math.inf)), mean, fitted(_LONG_TIME))
    return rate_of_all(clock, call(Op.DIV, fitted(1), call(Op.IF, call(Op.GT, mean, ZERO), mean, fitted(_BRIEF_TIME))))


def keeps_its_copies(model: ir.Model, number: int, box: Sequence[Interval]) -> bool:
    """Whether no step can cancel only some of the copies of this rule's clock.

    If so, it does not matter which copies are the newest.
    """
    clock = model.rules[number].clock
    assert clock
    return all(_change(clock.copies, rule, box)[0] >= -(k == number) for k, rule in enumerate(model.rules))


def _change(expr: Expr, rule: ir.Rule, box: Sequence[Interval]) -> Interval:
    """Bounds on what one firing adds to an expression."""
    read = {node.index for node in ir.walk(expr) if isinstance(node, ir.Var)}
    updates = [update for update in rule.updates if read & set(update.written)]
    if not updates:
        return 0, 0
    match expr:
        case ir.Var() if all(update.adds and not update.index for update in updates):
            return Intervals(box.__getitem__, rule.draws).of(call(Op.ADD, *(update.value for update in updates)))
        case ir.Require():
            return _change(expr.value, rule, box)
        case ir.Call(op=Op.ADD | Op.NET | Op.NEG | Op.MIN | Op.MAX):
            changes = [_change(arg, rule, box) for arg in expr.args]
            low, high = hull(changes) if expr.op in (Op.MIN, Op.MAX) else map(sum, zip(*changes, strict=True))
            return (-high, -low) if expr.op is Op.NEG else (low, high)
    return ANY


def counted_flows(rules: Sequence[ir.Rule], expr: Expr) -> list[ir.Flow]:
    """The flows in an expression that count firings: those of a clock, or of a rule that fires at given times."""
    return [node for node in ir.walk(expr) if isinstance(node, ir.Flow) and rules[node.first].is_counted]


def impulse_of(rules: Sequence[ir.Rule], reward: Expr, firing: Callable[[ir.Flow], Expr]) -> Expr | None:
    """The part of a reward that is paid when a clock fires, with `firing` in place of each such flow.

    It is None if there is no such part. A firing takes no time, so the reward must be linear in these flows.
    """
    flows = set(counted_flows(rules, reward))

    @cache
    def part(node: Expr) -> Expr | None:
        if isinstance(node, ir.Flow) and node in flows:
            return firing(node)
        parts = [part(operand) for operand in node.operands]
        if not any(parts):
            return None
        match node, parts:
            case ir.Call(op=Op.ADD | Op.NET | Op.NEG), _:
                return call(node.op, *filter(None, parts))
            case (ir.Call(op=Op.MUL | Op.DIV), [Expr(), None]) | (ir.Call(op=Op.MUL), [None, Expr()]):
                return call(node.op, *(each or arg for each, arg in zip(parts, node.args, strict=True)))
            case ir.Call(op=Op.IF | Op.PICK), [None, *options]:
                return call(node.op, node.args[0], *(option or ZERO for option in options))
        raise no_instant(rules, node)

    return part(reward) if flows else None


def no_instant(rules: Sequence[ir.Rule], expr: Expr) -> Fault:
    """The fault for an expression that uses a count of firings as if it had a value at an instant."""
    flow = counted_flows(rules, expr)[0]
    rule = rules[flow.first]
    timing = "has a clock" if rule.clock else "fires at given times"
    return Fault(
        f"rule `{rule.name}` {timing}, so it has no `flow` at an instant: that counts its firings",
        flow.span,
        "in `mean` and `total`, a count can be scaled and added, as in `mean(cost * flow(RULE) + n)`",
    )
