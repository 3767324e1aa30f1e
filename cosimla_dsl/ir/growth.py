"""How fast rates and jumps can grow with the state. If their product grows at most linearly, a chain cannot explode."""

import math
from functools import cache

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.intervals import Intervals, domain


def may_explode(model: ir.Model) -> bool:
    """False only if the chain surely makes finitely many steps in a finite time."""
    return model.continuous and any(_degree_of_drift(model, rule) > 1 for rule in model.rules)


def _degree_of_drift(model: ir.Model, rule: ir.Rule) -> float:
    intervals = Intervals(lambda index: domain(model.variables[index]), rule.draws)

    @cache
    def degree(node: Expr) -> float:
        """A d for which the node's size is at most c (1 + the size of the state)^d."""
        if max(map(abs, intervals.of(node))) < math.inf:
            return 0
        match node:
            case ir.Var():
                return 1
            case ir.Drawn() if (draw := rule.draws[node.index]).law != "geometric" or not _reads_the_state(draw):
                return max(map(degree, draw.args))  # of its mean
            case ir.Require():
                return degree(node.value)
            case ir.Call(op=Op.MUL):
                return sum(map(degree, node.args))
            case ir.Call(op=Op.DIV | Op.FLOORDIV, args=(above, below)) if intervals.of(below)[0] > 0:
                return degree(above)
            case ir.Call(op=Op.ADD | Op.NET | Op.NEG | Op.MIN | Op.MAX | Op.ABS | Op.FLOOR | Op.CEIL | Op.IF | Op.PICK):
                return max(map(degree, node.args))
        return math.inf

    def jump(update: ir.Update) -> float:
        """Of how far it takes its variable outward; −∞ if it cannot."""
        low, high = domain(model.variables[update.first])
        change = update.value
        match change:
            case ir.Call(op=Op.ADD, args=(ir.Var(index=update.first), rest)) if not (update.adds or update.index):
                change = rest
            case _ if not update.adds:
                return degree(change) if high - low == math.inf and degree(change) else -math.inf
        least, most = intervals.of(change)
        return degree(change) if (most > 0 and high == math.inf) or (least < 0 and low == -math.inf) else -math.inf

    outward = max(map(jump, rule.updates), default=-math.inf)
    return outward + degree(rule.weight) if outward > -math.inf else 0


def _reads_the_state(draw: ir.Draw) -> bool:
    return any(isinstance(node, ir.Var | ir.Drawn) for node in ir.walk(*draw.args))
