"""`variance(f)`: the long-run variance of f, summed around its mean so that nothing cancels."""

import math

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, TIME, Sum, plus, times
from cosimla_dsl.inference.solution import LongRun
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.ir.rewriting import fitted
from cosimla_dsl.measures.base import NOT_NEGATIVE, Need
from cosimla_dsl.measures.reward import RewardMeasure


class Variance(RewardMeasure):
    """E(f − m)² − (E(f − m))², which holds for any m, and loses no digits if m is near the mean.

    An exact row has f itself, so m is taken off before squaring. A path has to add up its squares before m is
    known. It does so around 0 and around the initial value of f, and the nearer of these to m is used.
    """

    kind = "variance"
    allows_clocks = True
    reward_power = 2
    needs = Need.SPREAD
    forgets_start = True

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.level = Sum(self.f, adds=False)
        self.centres = 0.0, _initial_value(self.f, model)
        shifted = plus(self.f, fitted(-self.centres[1]))
        self.moments = [(Sum(times(g, HOLD)), Sum(times(times(g, g), HOLD))) for g in (self.f, shifted)]
        self.sums = (self.level, *self.moments[0], *self.moments[1])

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE

    def solve(self, solution: LongRun) -> Value:
        time, estimated = solution.total(TIME), solution.estimated
        mean = float(solution.long_run(solution.total(self.moments[0][0])).data)
        nearer = int(abs(mean - self.centres[1]) < abs(mean))
        first, second = map(solution.total, self.moments[nearer])
        gap = mean - self.centres[nearer]
        excess = (solution.total(self.level).data - mean) * ~estimated
        linear = (first - gap * time) * estimated + time * excess
        square = (second - 2 * gap * first + gap * gap * time) * estimated + time * excess**2
        drift = solution.long_run(linear)
        return solution.long_run(square) - drift * drift


def _initial_value(f: ir.Expr, model: ir.Model) -> float:
    try:
        value = float(evaluate(model, f, model.initial))
    except Fault:  # the kernels will meet it too, and name it
        return 0.0
    return value if math.isfinite(value) else 0.0
