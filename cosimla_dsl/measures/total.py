"""`total(f until C)`: x = r + Px, on the chain that stops at C (Calvin, Glynn and Nakayama 2006, §6)."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.graph import leading_to
from cosimla_dsl.codegen.sums import ZERO, Horizon, Sum, gain_of, when
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.reduced_chain.chain import Chain


class Total(Measure):
    kind = "total"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        f, target = node.args
        self.horizon = Horizon(until=target)
        self.sums = (Sum(when(target, ZERO, gain_of(model, f))),)

    def solve(self, chain: Chain) -> Value:
        if chain.reached.any():
            return Value(math.inf)
        return chain.at_start(chain.solve(chain.total(self.sums[0])))

    def by_start(self, chain: Chain) -> Column:
        totals = chain.solved(chain.total(self.sums[0]))
        endless = leading_to(chain.moves, np.append(chain.lasting, False)[chain.classes])[chain.starts]
        return Column(np.where(endless, math.inf, totals.values), np.where(endless, 0.0, totals.errors))
