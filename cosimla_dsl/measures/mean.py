"""`mean(f)`: α = ν·r / ν·t, the rate at which the reward piles up in the long run."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import SURVIVAL
from cosimla_dsl.inference.solution import Column, FiniteChain, LongRun
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.measures.base import Need
from cosimla_dsl.measures.reward import RewardMeasure


class Mean(RewardMeasure):
    kind = "mean"
    allows_clocks = True
    forgets_start = True
    needs = Need.AVERAGES

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return reward_range(model, self.f, box)

    def solve(self, solution: LongRun) -> Value:
        return solution.long_run(solution.total(self.reward))

    def by_start(self, chain: FiniteChain) -> Column:
        """Each class's mean, weighted by the chance of ending there."""
        means = self.class_means(chain)
        settled = Value(means.data).gather(chain.classes)
        transient = chain.solved(chain.across(SURVIVAL, settled) * (chain.classes < 0))
        error = Tape.of(means.scatter(np.zeros(chain.class_count, np.int32), 1).at(0)).solver_error
        return Column(settled.data[chain.starts] + transient.values, transient.errors + error)
