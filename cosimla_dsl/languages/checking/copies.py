"""Warns where `copies` throws away clocks that have not fired, and the choice among them matters."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.graph import ZERO, call, substituted
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.ranges import may_hold
from cosimla_dsl.languages.checking.expressions import ExpressionChecker


def thrown_away(model: ExpressionChecker, timed: Sequence[ir.Rule]) -> Iterator[str]:
    """Yield a warning for each of these rules of whose clocks another rule can end some, but not all."""
    box, warned = [domain(variable) for variable in model.variables], set()
    writers: dict[int, list[ir.Rule]] = defaultdict(list)
    for rule in model.rules if timed else ():
        for update in (update for update in rule.updates if not update.index):
            writers[update.first].append(rule)
    for rule in timed:
        assert rule.clock
        copies = rule.clock.copies
        read = [node for node in ir.walk(copies) if isinstance(node, ir.Var)]
        for other in (other for node in read for other in writers[node.index] if other.name != rule.name):
            if rule.span in warned or not (after := _after_losses(copies, read, other, model)):
                continue
            some_go = call(Op.AND, rule.guard, other.guard, call(Op.LT, after, copies), call(Op.GT, after, ZERO))
            if may_hold(some_go, box):
                warned.add(rule.span)
                yield (
                    f"{rule.span.place}: when rule `{other.name}` leaves fewer `copies` of the clock of rule "
                    f"`{rule.name}`, the newest is thrown away, as if the last to come had left: to say which job "
                    "leaves, write moves, and `each` in place of `copies`"
                )


def _after_losses(copies: Expr, read: Sequence[ir.Var], rule: ir.Rule, model: ExpressionChecker) -> Expr | None:
    """The number of copies after a firing, if that is sure to take a bounded number from a variable that it reads."""
    done: dict[Expr, Expr] = {}
    loses = False
    for node in read:
        updates = [update for update in rule.updates if node.index in update.written]
        if any(update.index or not update.adds or not model.graph.is_constant(update.value) for update in updates):
            return None
        if updates:
            done[node] = call(Op.ADD, node, *(update.value for update in updates))
            loses |= sum(model.graph.constants.value(update.value) for update in updates) < 0
    return substituted(copies, done) if loses else None
