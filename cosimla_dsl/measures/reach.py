"""`reach(C before D)`: the chance that the chain which stops at C or D stops at C."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ONE, SURVIVAL, ZERO, Horizon, Sum, either, when
from cosimla_dsl.inference.solution import Column, FiniteChain
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.measures.base import Measure, Need


class Reach(Measure):
    kind = "reach"
    needs = Need.FIRST_PASSAGE
    allows_clocks = True
    reward_power = None

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        target, failure = node.args
        never = isinstance(failure, ir.Const) and not failure.value
        self.horizon = Horizon(until=target if never else either(target, failure))
        self.sums = Sum(when(target, ONE)), Sum(when(target, ZERO, when(failure, ONE)))

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return 0.0, float(may_hold(self.node.args[0], box))

    def at_end(self, box: Box) -> Interval:
        target = self.node.args[0]
        return float(not may_hold(call(ir.Op.NOT, target), box)), float(may_hold(target, box))

    def solve(self, chain: FiniteChain) -> Value:
        hit = chain.at_start(chain.solve(chain.total(self.sums[0])))
        return Value.probability(hit, lambda: chain.at_start(chain.solve(self.misses(chain))))

    def by_start(self, chain: FiniteChain) -> Column:
        hit = chain.solved(chain.total(self.sums[0]))
        miss = chain.solved(self.misses(chain))
        stuck = chain.classes[chain.starts] >= 0
        miss = Column(np.where(stuck, 1.0, miss.values), np.where(stuck, 0.0, miss.errors))
        chance = Value.probability(Value(hit.values), lambda: Value(miss.values))
        return Column(chance.data, np.where(chance.data == hit.values, hit.errors, miss.errors), chance.complement)

    def misses(self, chain: FiniteChain) -> Value:
        """The chance that a row's path ends in a failure, or in a closed class."""
        stuck = Value((chain.classes >= 0).astype(float))
        return chain.total(self.sums[1]) + chain.across(SURVIVAL, stuck) * (chain.classes < 0)
