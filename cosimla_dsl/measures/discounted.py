"""`discounted(f rate r)`: x = r + Px, on rows that carry the discount (Glynn 2006, §11)."""

import math

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, Horizon, Sum, impulse, times
from cosimla_dsl.inference.solution import Column, FiniteChain
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.measures.base import scaled
from cosimla_dsl.measures.reward import RewardMeasure


class Discounted(RewardMeasure):
    kind = "discounted"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        rate = float(evaluate(model, node.args[1]))
        self.horizon = Horizon(discount=rate)
        self.all_time = 1 / rate if model.continuous else -1 / math.expm1(-rate)  # discounted
        if paid := impulse(model, self.f):  # what a clock pays is discounted to the end of the stay, so it is apart
            self.reward = Sum(times(self.f, HOLD))
            self.sums = (self.reward, Sum(paid))

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return scaled(reward_range(model, self.f, box), self.all_time)

    def solve(self, chain: FiniteChain) -> Value:
        return chain.solve(chain.total(self.reward)).at(chain.start)

    def by_start(self, chain: FiniteChain) -> Column:
        return chain.solved(chain.total(self.reward))
