"""`bias(f)`: the initial bias constant (Calvin, Glynn and Nakayama 2006, §8)."""

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, TIME, Sum, plus, times
from cosimla_dsl.inference.solution import FiniteChain
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.reward import RewardMeasure


class Bias(RewardMeasure):
    """h(start) less the stationary mean of h. Between a path's ends, h is the rest of its excess plus h(end).

    Summed over the path's time, that counts each step's excess once for all the time elapsed. With
    `at_jump` the sum runs to a jump rather than to a fixed time, so a step's own time is left out.
    """

    kind = "bias"

    def __init__(self, node: ir.Measure, model: ir.Model, at_jump: bool = False) -> None:
        super().__init__(node, model)
        elapsed = plus(TIME, ir.Call(ir.Type.REAL, ir.Op.NEG, (HOLD,))) if at_jump else TIME
        self.late_reward, self.late_time = Sum(times(self.gain, elapsed)), Sum(times(HOLD, elapsed))
        self.sums = (self.reward, self.late_reward, self.late_time)

    def solve(self, chain: FiniteChain) -> Value:
        return self.from_row(chain, chain.start)

    def from_row(self, chain: FiniteChain, row: int) -> Value:
        """The bias of a path that starts in this row."""
        means, h = self.poisson(chain)
        within = chain.total(self.late_reward) - means * chain.total(self.late_time)
        levels = chain.class_rates(within + chain.total(TIME) * h + chain.across(TIME, h))
        return (h - chain.expected(levels)).at(row)
