"""`derivative(M wrt p)` for a measure M with a deadline."""

from dataclasses import replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ONE, ZERO, Horizon, Impulse, Keyed, Score, SinceOpening, Sum, times, when
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import AtDeadlines
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir import Op, Type, derive
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.measures.base import KINDS, Measure, Need


class PathScore(NamedTuple):
    """The sums that give the derivative of the logarithm of a path's likelihood.

    That is the integral of `level`, into which the jumps pay, less the integral of `overrun`. A path that stops at a
    target which has opened keeps its levels, and `overrun` is what they add from then on.
    """

    level: Sum
    overrun: Sum | None


@immutable(eq=False, kw_only=True)
class Slope(Observable):
    """An observable of which the derivative of the mean is wanted, and not the mean itself."""

    node: ir.Measure
    param: ir.Param
    direct: Sum  # the derivative of f
    by_param: PathScore
    by_pace: PathScore | None  # for a factor on all the rates, if the deadline moves with the parameter
    time_slope: float  # the derivative of the deadline
    opening_slope: float  # the derivative of the time at which the target opens
    moves_chain: bool  # the parameter is in a rule

    @property
    def least_score(self) -> float:
        """The score of one jump whose rate is proportional to the parameter."""
        return 1 / (abs(self.param.value) or 1.0)

    @property
    def has_direct_part(self) -> bool:
        """Whether the parameter is in f."""
        return self.direct.term is not derive.ZERO

    @property
    def is_flat(self) -> bool:
        """Whether the parameter has no part in it, so that the derivative is 0."""
        return not (self.moves_chain or self.has_direct_part or self.time_slope or self.opening_slope)


class TimedDerivative(Measure):
    """It reads the first observable of the measure that is differentiated, as a `Slope`."""

    needs = Need.DEADLINE

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        plain, param = KINDS[node.plain.kind](node.plain, model), node.wrt
        assert param
        if plain.horizon.for_ever:
            hint = "give a finite time after `within`; or leave out both `within` and `after`"
            raise CosimlaError("this derivative needs a last time", node.span, hint)
        self.horizon = replace(plain.horizon, with_slopes=True)
        observable = plain.observables[0]
        *_, opening_slope, time_slope = 0.0, 0.0, *(float(evaluate(model, derivative(t, param))) for t in node.times)
        if opening_slope and not self.horizon.opens:
            message = f"there is no derivative by `{param.name}` where the time that follows `after` is 0"
            raise CosimlaError(message, node.span, "take the derivative at a value a little way off")
        direct = Sum(derivative(observable.reward, param), adds=False)
        paid = [each for each in plain.sums if isinstance(each, Impulse)]
        slopes_paid = [Impulse(derivative(each.operands[0], param), adds=False, payee=direct) for each in paid]
        by_param, scoring = _param_score(model, self.horizon, param)
        by_pace, pacing = _pace_score(model, self.horizon) if time_slope else (None, [])
        parts, memo = (part for rule in model.rules for part in rule_expressions(rule)), dict[ir.Expr, ir.Expr]()
        self.slope = Slope(
            **vars(observable),
            node=node,
            param=param,
            direct=direct,
            by_param=by_param,
            by_pace=by_pace,
            time_slope=time_slope,
            opening_slope=opening_slope,
            moves_chain=any(derivative(part, param, memo) is not derive.ZERO for part in parts),
        )
        self.observables = (self.slope,)
        self.sums = (observable.level, *paid, direct, *slopes_paid, *scoring, *pacing)

    def solve(self, solution: AtDeadlines) -> Value:
        return solution.moment(self.slope)


class MeanAtDerivative(TimedDerivative):
    kind = "derivative of mean at"


class NextDerivative(TimedDerivative):
    kind = "derivative of next"


class ReachWithinDerivative(TimedDerivative):
    kind = "derivative of reach within"
    reward_power = None


class TotalWithinDerivative(TimedDerivative):
    kind = "derivative of total within"


def total_slope(model: ir.Model, param: ir.Param) -> Sum:
    """The level that holds the derivative of a state's total rate."""
    return Keyed(ir.FlowSlope(Type.REAL, 0, len(model.rules), param), adds=False, key=("total slope", param))


def _param_score(model: ir.Model, horizon: Horizon, param: ir.Param) -> tuple[PathScore, list[Sum]]:
    """The score by a parameter, and the sums that it needs. The kernels add that of each jump and its draws."""
    rate_slope = total_slope(model, param)
    score, sums = _holding_score(model, horizon, rate_slope.operands[0], param)
    return score, [*sums, rate_slope, Score(None, param=param, payee=score.level)]


def _pace_score(model: ir.Model, horizon: Horizon) -> tuple[PathScore, list[Sum]]:
    """The score by a factor on all the rates. To move the deadline is to change the pace of the chain."""
    return _holding_score(model, horizon, ir.Flow(Type.REAL, 0, len(model.rules)), "pace")


def _holding_score(
    model: ir.Model, horizon: Horizon, rate_slope: ir.Expr, name: ir.Param | str
) -> tuple[PathScore, list[Sum]]:
    """The score of the holding times. A stay at the total rate q adds −q′ for each unit of time, and then q′ / q."""
    if horizon.by_jumps or not model.continuous:
        level = Keyed(ZERO, adds=False, key=("score", name))
        return PathScore(level, None), [level]
    total, waiting = ir.Flow(Type.REAL, 0, len(model.rules)), call(Op.NEG, rate_slope)
    level = Keyed(when(horizon.until, ZERO, waiting) if horizon.until else waiting, adds=False, key=("score", name))
    leaving = Impulse(when(call(Op.GT, total, ZERO), call(Op.DIV, rate_slope, total)), adds=False, payee=level)
    if not horizon.stop:
        return PathScore(level, None), [level, leaving]
    at_target = times(when(horizon.stop.operands[0], ONE), level.operands[0])
    overrun = SinceOpening(at_target, adds=False, key=("overrun", name))
    return PathScore(level, overrun), [level, leaving, overrun]
