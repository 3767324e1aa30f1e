"""`derivative(mean(f) wrt p)`: by likelihood ratios (Calvin, Glynn and Nakayama 2006, §7)."""

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, Hold, Score, Sum, plus, times
from cosimla_dsl.inference.solution import FiniteChain
from cosimla_dsl.inference.tape import Value, cancelling
from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.measures.base import Need
from cosimla_dsl.measures.reward import RewardMeasure
from cosimla_dsl.measures.slopes import is_flat


class Derivative(RewardMeasure):
    """α′ = ν·(r′ − αt′ + P′h) / ν·t. A step's reward is weighted by the score of the steps before it only."""

    kind = "derivative"
    forgets_start = True
    needs = Need.PATH_ENDS | Need.SCORES

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        param = node.args[1]
        assert isinstance(param, ir.Param)
        self.is_flat = is_flat(node, model)
        self.score = Score(None, param=param)
        hold_slope = plus(Hold(param), times(self.score, HOLD))
        self.time_slope = Sum(hold_slope)
        self.reward_slope = Sum(plus(times(derivative(self.f, param), HOLD), times(self.f, hold_slope)))
        self.sums = (self.reward, self.time_slope, self.reward_slope)

    def solve(self, chain: FiniteChain) -> Value:
        if self.is_flat:
            return Value(0.0)
        means, h = self.poisson(chain)
        direct = cancelling(chain.total(self.reward_slope), -means * chain.total(self.time_slope))
        slope = chain.outcome(chain.class_rates(direct + chain.across(self.score, h)))
        if chain.class_count == 1:
            return slope
        # The parameter also moves the chance of ending in each class.
        return slope + chain.solve(chain.across(self.score, means) * (chain.classes < 0)).at(chain.start)
