"""What the outcomes of draws that a row leaves out can add to the mean of V after one step.

They have a probability of at most τ. By Hölder's inequality they add at most τ^(3/4) ‖V(next state)‖₄, and that norm
is bounded term by term from the norms of the draws. The bound is crude, but τ is tiny.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import islice

from cosimla_dsl import ir
from cosimla_dsl.ir import Op
from cosimla_dsl.ir.interpret import each_transition, weights
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.ir.laws.counts import Binomial, Geometric, Poisson
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.methods.proved import NoBounds
from cosimla_dsl.simulation.space import DEEP_CUT

USUAL_MASS = 1e-52  # τ: it leaves answers down to about 1e-20 all their digits, and a Poisson draw some 50 outcomes
LEAST_MASS = 1e-260  # for smaller answers; its cut is within floating point for up to six draws in a rule
# A draw lists at most 2²² outcomes. Its law is log-concave, so each tail weighs less than that many of its first term.
_MASS_PER_CUT = 2.0**23
_NORM = 4
_AT_MOST_THEIR_SUM = {Op.ADD, Op.NET, Op.NEG, Op.ABS, Op.MIN, Op.MAX, Op.IF, Op.PICK}

_Norm = Callable[[ir.Expr, float], float]


def most_draws(model: ir.Model) -> int:
    """The largest number of draws in one rule."""
    return max((len(rule.draws) for rule in model.rules), default=0)


def cut_for(model: ir.Model, mass: float) -> float:
    """The cut of a `Space` whose rows each leave out a probability of at most `mass`."""
    return float(mass / _MASS_PER_CUT ** most_draws(model))


def draws_nothing(model: ir.Model, state: ir.State) -> bool:
    """Whether each rule that can fire in this state has one outcome, as a Poisson draw with a mean of 0 has."""
    rules = sum(weight > 0 for weight in weights(model, state))
    return len(list(islice(each_transition(model, state, DEEP_CUT), rules + 1))) == rules


def cut_share(model: ir.Model, function: ir.Expr, box: Box, mass: float) -> float:
    """A bound on what the outcomes that are left out add to the function's mean, after a step from a finite box."""
    rules = [rule for rule in model.rules if any(draw.law.has_tail for draw in rule.draws)]
    norm = sum(_Norms(rule, box).after(function, _NORM) for rule in rules)
    if not norm < math.inf:
        raise NoBounds("the rarest outcomes of a draw could not be bounded")
    return float(2 * norm * mass ** (1 - 1 / _NORM))  # the factor covers the rounding


class _Norms:
    """Bounds on ‖x‖_q = (E|x|^q)^(1/q) over the draws of one rule, which fires in any state of a box."""

    def __init__(self, rule: ir.Rule, box: Box) -> None:
        self._rule, self._intervals = rule, Intervals(box.__getitem__, rule.draws)
        self._anywhere = Intervals(lambda _: (-math.inf, math.inf))
        self.before: _Norm = cache(self._before)  # expressions share their nodes

    def after(self, node: ir.Expr, q: float) -> float:
        """The norm of an expression in the state to which the rule leads."""
        if isinstance(node, ir.Var):
            updates = (update for update in self._rule.updates if node.index in update.written)
            return self.before(node, q) + sum(self.before(update.value, q) for update in updates)
        return _from_operands(node, q, self.after, self._anywhere)

    def _before(self, node: ir.Expr, q: float) -> float:
        """The norm of an expression of the present state and the draws."""
        if isinstance(node, ir.Drawn):
            draw = self._rule.draws[node.index]
            if draw.law is Poisson:
                return self.before(draw.args[0], q) + q
            if draw.law is Binomial:
                return self.before(draw.args[0], q)
            if draw.law is Geometric and (chance := self._intervals.of(draw.args[0])[0]) > 0:
                return q / chance
        return _from_operands(node, q, self.before, self._intervals)


def _from_operands(node: ir.Expr, q: float, norm: _Norm, intervals: Intervals) -> float:
    """A node's norm by its range, or else by the inequalities of Minkowski and Hölder. It may be infinite."""
    if (largest := max(map(abs, intervals.of(node)))) < math.inf:
        return float(largest)
    match node:
        case ir.Require():
            return norm(node.value, q)
        case ir.Call() if node.op in _AT_MOST_THEIR_SUM:
            return sum(norm(arg, q) for arg in node.args)
        case ir.Call(op=Op.FLOOR | Op.CEIL | Op.SQRT, args=(arg,)):
            return norm(arg, q) + 1
        case ir.Call(op=Op.MUL, args=(first, second)):
            return norm(first, 2 * q) * norm(second, 2 * q)
        case ir.Call(op=Op.DIV | Op.FLOORDIV, args=(above, below)) if (least := intervals.of(below)[0]) > 0:
            return norm(above, q) / least + 1
        case ir.Call(op=Op.MOD, args=(_, divisor)):
            return norm(divisor, q)
        case ir.Call(op=Op.POW, args=(base, ir.Const(value=power) | ir.Param(value=power))) if power >= 1:
            return float(norm(base, power * q) ** power)
    return math.inf
