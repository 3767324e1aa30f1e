"""`total(f until C)`: x = r + Px, on the chain that stops at C (Calvin, Glynn and Nakayama 2006, §6)."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ZERO, Horizon, Sum, gain_of, when
from cosimla_dsl.inference.solution import Column, FiniteChain
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.intervals import ANY, Interval
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.measures.base import NOT_NEGATIVE, Measure, Need


class Total(Measure):
    kind = "total"
    needs = Need.FIRST_PASSAGE
    allows_clocks = True

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        f, target = node.args
        self.horizon = Horizon(until=target)
        self.sums = (Sum(when(target, ZERO, gain_of(model, f))),)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        """The total is infinite, whatever the reward, if the target may never be reached."""
        return NOT_NEGATIVE if reward_range(model, self.node.args[0], box)[0] >= 0 else ANY

    def solve(self, chain: FiniteChain) -> Value:
        if chain.reached.any():
            return Value(math.inf)
        return chain.at_start(chain.solve(chain.total(self.sums[0])))

    def by_start(self, chain: FiniteChain) -> Column:
        totals = chain.solved(chain.total(self.sums[0]))
        endless = chain.may_never_end()
        return Column(np.where(endless, math.inf, totals.values), np.where(endless, 0.0, totals.errors))
