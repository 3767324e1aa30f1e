"""How often a change of the state can make a `now` rule fire."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import ONE, call, substituted
from cosimla_dsl.ir.intervals import ANY, Interval, Intervals, domain
from cosimla_dsl.ir.ranges import may_hold

Changes = Mapping[int, Interval]  # bounds on what is added to each variable that may change
_NONE: Interval = (0, 0)


def changes_of(rule: ir.Rule, box: Sequence[Interval]) -> Changes:
    """Bounds on what one firing adds."""
    intervals, found = Intervals(box.__getitem__, rule.draws), dict[int, Interval]()
    for update in rule.updates:
        low, high = intervals.of(update.value) if update.adds else ANY
        if update.index:  # it may go to another element
            low, high = min(low, 0), max(high, 0)
        for variable in update.written:
            before = found.get(variable, _NONE)
            found[variable] = before[0] + low, before[1] + high
    return found


def box_within_a_step(variables: Sequence[ir.Variable]) -> list[Interval]:
    """Bounds on the states in between. Only the state after a whole step has to lie within the domains."""
    return [(0, math.inf) if each.is_place else domain(each) if each.labels else ANY for each in variables]


def change_in(expr: Expr, changes: Changes) -> Interval:
    """Bounds on what these changes add to an expression. For a condition, only their signs have a meaning."""
    if changes.keys().isdisjoint(variables_in(expr)):
        return _NONE
    match expr:
        case ir.Var():
            return changes[expr.index]
        case ir.Call(op=Op.ADD):
            lows, highs = zip(*(change_in(arg, changes) for arg in expr.args), strict=True)
            return sum(lows), sum(highs)
        case ir.Call(op=Op.NEG | Op.NOT):
            low, high = change_in(expr.args[0], changes)
            return -high, -low
        case ir.Call(op=Op.MUL, args=(ir.Const(value=factor), other) | (other, ir.Const(value=factor))) if factor:
            ends = [factor * end for end in change_in(other, changes)]
            return min(ends), max(ends)
        case ir.Call(op=Op.MIN | Op.MAX | Op.AND | Op.OR):
            lows, highs = zip(*(change_in(arg, changes) for arg in expr.args), strict=True)
            return min(*lows, 0), max(*highs, 0)
    if slack := _slack(expr):
        low, high = change_in(slack.size, changes)
        return -(low < 0), high > 0
    return ANY


def variables_in(expr: Expr) -> set[int]:
    return {node.index for node in ir.walk(expr) if isinstance(node, ir.Var)}


def is_drawn(expr: Expr) -> bool:
    return any(isinstance(node, ir.Drawn) for node in ir.walk(expr))


class _Slack(NamedTuple):
    """An inequality as `size > 0`, or if it is not strict, as `size >= 0`."""

    size: Expr
    is_strict: bool


def _slack(condition: Expr) -> _Slack | None:
    match condition:
        case ir.Call(op=Op.LT | Op.LE, args=(less, more)) | ir.Call(op=Op.GT | Op.GE, args=(more, less)):
            is_zero = isinstance(less, ir.Const) and less.value == 0
            return _Slack(more if is_zero else call(Op.ADD, more, call(Op.NEG, less)), condition.op in (Op.LT, Op.GT))
    return None


class _Limit(NamedTuple):
    """An inequality of a rule's condition, of whose slack each firing uses up the same amount."""

    slack: _Slack
    step: float

    @property
    def firings(self) -> Expr:
        """How many firings in a row it allows, if it holds."""
        size, is_strict = self.slack
        if size.type is Type.REAL:
            share = call(Op.DIV, size, ir.Const(Type.REAL, float(self.step)))
            return call(Op.CEIL, share) if is_strict else call(Op.ADD, call(Op.FLOOR, share), ONE)
        if extra := int(self.step) - is_strict:
            size = call(Op.ADD, size, ir.Const(Type.INT, extra))
        return size if self.step == 1 else call(Op.FLOORDIV, size, ir.Const(Type.INT, int(self.step)))


class NowRule:
    """A `now` rule, with what its condition says of how often it can fire in a row."""

    def __init__(self, rule: ir.Rule, box: Sequence[Interval]) -> None:
        self.rule, self._box, self.changes = rule, box, changes_of(rule, box)
        self.reads = variables_in(rule.guard)
        self._parts = [_as_inequality(part, box) for part in _conjuncts(rule.guard)]
        self._limits: dict[Expr, _Limit] = {}
        for part in self._parts:
            if slack := _slack(part):
                low, high = change_in(slack.size, self.changes)
                if low == high < 0:
                    self._limits[part] = _Limit(slack, -low)

    def gain(self, changes: Changes) -> float:
        """The most that these changes add to the number of times that it could fire in a row."""
        most = 0.0
        for part in self._parts:
            if limit := self._limits.get(part):
                rise = change_in(limit.slack.size, changes)[1]
                most = max(most, rise if math.isinf(rise) else math.ceil(rise / limit.step))
            elif change_in(part, changes)[1] > 0:
                most = math.inf
        return most

    @cached_property
    def most_in_a_row(self) -> float:
        """1 if a firing is sure to disable it, and else infinity."""
        for part in self._parts:
            if isinstance(part, ir.Call) and part.op is Op.EQ:
                low, high = change_in(call(Op.ADD, part.args[0], call(Op.NEG, part.args[1])), self.changes)
                if low == high != 0:
                    return 1
        return math.inf if self.may_precede(self) else 1

    def may_precede(self, other: "NowRule") -> bool:
        """False if the other rule is sure to be disabled after a firing of this one."""
        updates, guard = self.rule.updates, other.rule.guard
        if any(each.index for each in updates) or len(self.changes) < len(updates):
            return True
        lasting = [part for part in _conjuncts(self.rule.guard) if self.changes.keys().isdisjoint(variables_in(part))]
        if _contradict(lasting, list(_conjuncts(guard))):
            return False
        new = {
            each.first: call(Op.ADD, ir.Var(Type.INT, each.first), each.value) if each.adds else each.value
            for each in updates
        }
        # A value that is drawn may be any, like that of a variable with no bounds.
        new |= {key: ir.Var(Type.INT, len(self._box) + key) for key, value in new.items() if is_drawn(value)}
        done: dict[Expr, Expr] = {
            node: new[node.index] for node in ir.walk(guard) if isinstance(node, ir.Var) and node.index in new
        }
        box = [*self._box, *[ANY] * (len(self._box) if self.rule.draws else 0)]
        return may_hold(call(Op.AND, self.rule.guard, substituted(guard, done)), box)

    @cached_property
    def firings_in_a_row(self) -> Expr | None:
        """How often it fires until it is disabled, if it is enabled. None unless those firings can be made as one."""
        rule = self.rule
        places = [place.first for move in rule.moves for place in (move.source, move.target) if place]
        shifts = all(each.adds and not each.index and isinstance(each.value, ir.Const) for each in rule.updates)
        others_hold = all(change_in(part, self.changes)[0] >= 0 for part in self._parts if part not in self._limits)
        if rule.draws or not (shifts and self._limits and others_hold) or len(set(places)) < len(places):
            return None
        counts = [limit.firings for limit in self._limits.values()]
        return call(Op.MIN, *counts) if counts[1:] else counts[0]


def _conjuncts(condition: Expr) -> Iterator[Expr]:
    if isinstance(condition, ir.Call) and condition.op is Op.AND:
        for arg in condition.args:
            yield from _conjuncts(arg)
    else:
        yield condition


def _contradict(some: Sequence[Expr], others: Sequence[Expr]) -> bool:
    """Whether one list of conditions has `not c`, and the other has all the parts of that very c."""
    return any(
        isinstance(part, ir.Call) and part.op is Op.NOT and set(_conjuncts(part.args[0])) <= set(holding)
        for denying, holding in ((some, others), (others, some))
        for part in denying
    )


def _as_inequality(condition: Expr, box: Sequence[Interval]) -> Expr:
    """`a == 0` as `a <= 0` if a is never negative, since an arrival can then be seen not to make it true."""
    match condition:
        case ir.Call(op=Op.EQ, args=(value, ir.Const(value=0) as zero)) if Intervals(box.__getitem__).of(value)[0] >= 0:
            return call(Op.LE, value, zero)
    return condition
