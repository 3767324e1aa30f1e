"""Turns a rule off in the states in which its clock would never end, where that is the same process.

The state then shows whether the chain can still move, which the methods and the checks take for granted.
"""

import math
from dataclasses import replace

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.clocks import copies_wanted, is_running
from cosimla_dsl.ir.graph import ZERO, call
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.laws import times
from cosimla_dsl.ir.ranges import may_hold
from cosimla_dsl.ir.time_use import reads_time


def without_endless_clocks(model: ir.Model) -> ir.Model:
    """Add to a rule's guard that its time is finite, if no step can change that while its clock runs."""
    box = list(map(domain, model.variables))
    intervals = Intervals(box.__getitem__)

    def guarded(rule: ir.Rule) -> ir.Rule:
        if not (rule.clock and (ends := _ends(rule.clock, intervals))) or reads_time(ends):
            return rule
        read = {node.index for node in ir.walk(ends) if isinstance(node, ir.Var)}
        is_single = intervals.of(copies_wanted(rule.guard, rule.clock))[1] <= 1  # so its own firing leaves no old clock
        for other in (other for other in model.rules if not (other is rule and is_single)):
            writes = any(read.intersection(update.written) for update in other.updates)
            if writes and may_hold(call(Op.AND, other.guard, is_running(rule.guard, rule.clock)), box):
                return rule
        return replace(rule, guard=call(Op.AND, rule.guard, call(Op.OR, call(Op.LE, rule.clock.copies, ZERO), ends)))

    return replace(model, rules=tuple(map(guarded, model.rules)))


def _ends(clock: ir.Clock, intervals: Intervals) -> Expr | None:
    """The condition that a clock which is set now can end. It is None if that always holds, or for a law of lists."""
    if clock.law is times.Gompertz:
        rate = clock.args[1]
        return call(Op.NE, rate, ZERO) if intervals.of(rate)[0] <= 0 else None
    time = clock.args[0 if clock.law is times.Lognormal else -1]
    if clock.law.signature[0].startswith("[") or not any(_may_be_infinite(node, intervals) for node in ir.walk(time)):
        return None
    return call(Op.NE, time, ir.Const(Type.REAL, math.inf))


def _may_be_infinite(node: Expr, intervals: Intervals) -> bool:
    """Whether an infinity can arise at this node, other than by overflow."""
    if isinstance(node, ir.Call) and node.op is Op.DIV:
        low, high = intervals.of(node.args[1])
        return low <= 0 <= high
    return isinstance(node, ir.Const | ir.Param) and math.isinf(node.value)
