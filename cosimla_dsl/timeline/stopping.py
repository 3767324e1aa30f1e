"""Where time may be stopped, because nothing can happen any more and no measure can tell.

If time never repeats and never stops having an effect, a state that the chain cannot leave would otherwise not be
absorbing: the variable that tells the time would go on for ever, and so would a path.
"""

from collections.abc import Sequence

from cosimla_dsl import ir
from cosimla_dsl.ir import Expr, Op, Type
from cosimla_dsl.ir.graph import COMPARISONS, FALSE, TRUE, ZERO, call
from cosimla_dsl.ir.time_use import reads_time

_FAULTLESS = COMPARISONS | {Op.AND, Op.OR, Op.NOT, Op.ADD, Op.NET, Op.NEG, Op.MIN, Op.MAX}


def time_matters(model: ir.Model, nodes: Sequence[ir.Measure]) -> Expr:
    """A condition on the state alone, which holds wherever a rule may change it or a measure may change with time."""
    known: dict[Expr, Expr] = {}

    def may_fire(rule: ir.Rule) -> Expr:
        return _all([possible(rule.guard), TRUE if rule.clock or rule.at else possible(rule.weight)])

    def possible(expr: Expr) -> Expr:
        """A condition that holds wherever the expression may be true, or other than 0, at some time."""
        if expr not in known:
            known[expr] = worked_out(expr)
        return known[expr]

    def worked_out(expr: Expr) -> Expr:
        match expr:
            case ir.Const() | ir.Param():
                return TRUE if expr.value else FALSE
            case ir.Flow():
                return _any([may_fire(rule) for rule in model.rules[expr.first : expr.stop]])
            case _ if _is_plain(expr):
                return expr if expr.type is Type.BOOL else call(Op.NE, expr, ZERO)
            case ir.Call(op=Op.AND | Op.MUL):
                return _all([possible(arg) for arg in expr.args])
            case ir.Call(op=Op.OR | Op.ADD | Op.NET | Op.NEG | Op.MIN | Op.MAX):
                return _any([possible(arg) for arg in expr.args])
            case ir.Call(op=Op.DIV):
                return possible(expr.args[0])
            case ir.Call(op=Op.IF, args=(condition, then, otherwise)):
                fails = call(Op.NOT, condition) if _is_plain(condition) else TRUE
                return _any([_all([possible(condition), possible(then)]), _all([fails, possible(otherwise)])])
        return TRUE

    args = [arg for node in nodes for arg in node.args]
    changing = [arg for arg in args if reads_time(arg) or any(isinstance(each, ir.Flow) for each in ir.walk(arg))]
    return _any([*(may_fire(rule) for rule in model.rules if rule.updates), *map(possible, changing)])


def _is_plain(expr: Expr) -> bool:
    """Whether it reads only the state, and has a value in every state, whatever guards it had in the model."""
    leaves, nodes = ir.Const | ir.Param | ir.Var, ir.walk(expr)
    return all(node.op in _FAULTLESS if isinstance(node, ir.Call) else isinstance(node, leaves) for node in nodes)


def _all(conditions: list[Expr]) -> Expr:
    return _joined(Op.AND, conditions, TRUE, FALSE)


def _any(conditions: list[Expr]) -> Expr:
    return _joined(Op.OR, conditions, FALSE, TRUE)


def _joined(op: Op, conditions: list[Expr], neutral: Expr, decisive: Expr) -> Expr:
    left = [each for each in conditions if each is not neutral]
    if decisive in left:
        return decisive
    return call(op, *left) if left[1:] else left[0] if left else neutral
