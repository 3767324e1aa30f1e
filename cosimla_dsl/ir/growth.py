"""How fast rates and jumps can grow with the state. If their product grows at most linearly, a chain cannot explode."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import cache

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.intervals import Interval, Intervals, domain
from cosimla_dsl.ir.rewriting import Numbering


def may_explode(model: ir.Model) -> bool:
    """False only if the chain surely makes finitely many steps in a finite time."""
    domains = list(map(domain, model.variables))
    return model.continuous and any(degree_of_drift(model, rule, domains) > 1 for rule in model.rules)


def degrees(model: ir.Model, box: Sequence[Interval], draws: Sequence[ir.Draw] = ()) -> Callable[[Expr], float]:
    """A function that gives a node's polynomial degree of growth: a d with |node| ≤ c (1 + |state|)^d in the box.

    The degree is infinite if no such bound is found.
    """
    intervals = Intervals(box.__getitem__, draws)

    @cache
    def degree(node: Expr) -> float:
        if max(map(abs, intervals.of(node))) < math.inf:
            return 0
        match node:
            case ir.Var():
                return 1
            case ir.Time():  # an explosion takes a finite time, in which this is bounded
                return 0
            case ir.Call(op=Op.EXP | Op.POW | Op.SQRT) if _is_bounded_in_time(node, intervals):
                return 0
            case ir.Drawn() if (draw := draws[node.index]).law.is_proportionate or not _reads_the_state(draw):
                return max(map(degree, draw.args))  # the degree of the draw's mean
            case ir.Flow():  # a flow that counts firings takes no part in an explosion
                return max(
                    0 if rule.is_counted else degree(rule.weight) for rule in model.rules[node.first : node.stop]
                )
            case ir.Require():
                return degree(node.value)
            case ir.Call(op=Op.MUL):
                return sum(map(degree, node.args))
            case ir.Call(op=Op.POW, args=(base, ir.Const(value=power))) if power > 0:
                return power * degree(base)
            case ir.Call(op=Op.DIV | Op.FLOORDIV, args=(above, below)) if intervals.of(below)[0] > 0:
                return sum(map(degree, _uncancelled(above, below, intervals)))
            case ir.Call(op=Op.ADD | Op.NET | Op.NEG | Op.MIN | Op.MAX | Op.ABS | Op.FLOOR | Op.CEIL | Op.IF | Op.PICK):
                return max(map(degree, node.args))
        return math.inf

    return degree


def degree_of_drift(model: ir.Model, rule: ir.Rule, domains: Sequence[Interval]) -> float:
    """The degree of growth of the rule's rate times its jump towards an unbounded end of a domain."""
    intervals, degree = Intervals(domains.__getitem__, rule.draws), degrees(model, domains, rule.draws)

    def jump(update: ir.Update) -> float:
        """The degree of the update's jump towards an unbounded end; −∞ if it cannot jump that way."""
        low, high = domains[update.first]
        change = update.value
        match change:
            case ir.Call(op=Op.ADD, args=(ir.Var(index=update.first), rest)) if not (update.adds or update.index):
                change = rest
            case _ if not update.adds:
                return degree(change) if high - low == math.inf and degree(change) else -math.inf
        least, most = intervals.of(change)
        return degree(change) if (most > 0 and high == math.inf) or (least < 0 and low == -math.inf) else -math.inf

    outward = max(map(jump, rule.updates), default=-math.inf)
    return outward + degree(rule.weight) if outward > -math.inf and not rule.at else 0


def _uncancelled(above: Expr, below: Expr, intervals: Intervals) -> list[Expr]:
    """The factors of a quotient's numerator, less those that a term of its denominator cancels, as in x² / (9 + x²)."""
    factors, terms, number = _operands(above, Op.MUL), _operands(below, Op.ADD), Numbering().of
    if any(intervals.of(term)[0] < 0 for term in terms):
        return factors
    for term in terms:
        shared = Counter(number(each) for each in _operands(term, Op.MUL) if not intervals.of(each)[0] > 0)
        if shared and shared <= (counts := Counter(map(number, factors))):
            by_number = {number(each): each for each in factors}
            return [by_number[each] for each in (counts - shared).elements()]
    return factors


def _operands(node: Expr, op: Op) -> list[Expr]:
    """The terms of a sum, or the factors of a product, however they are nested."""
    is_such = isinstance(node, ir.Call) and node.op is op
    return [part for operand in node.operands for part in _operands(operand, op)] if is_such else [node]


def _is_bounded_in_time(node: Expr, intervals: Intervals) -> bool:
    """Whether the node reads nothing but time, and has no pole: then it is bounded over any finite time."""
    parts = list(ir.walk(node))
    if any(isinstance(part, ir.Var | ir.Drawn | ir.Flow) or getattr(part, "op", None) is Op.TAN for part in parts):
        return False
    return all(map(intervals.is_defined, parts))


def _reads_the_state(draw: ir.Draw) -> bool:
    return any(isinstance(node, ir.Var | ir.Drawn) for node in ir.walk(*draw.args))
