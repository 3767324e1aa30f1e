"""What the measures of a reward f share: the sum of f along a path, and Poisson's equation for it."""

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import TIME, Sum, gain_of
from cosimla_dsl.inference.solution import FiniteChain
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.base import Measure


class RewardMeasure(Measure):
    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.f = node.args[0]
        self.gain = gain_of(model, self.f)
        self.reward = Sum(self.gain)
        self.sums = (self.reward,)

    def class_means(self, chain: FiniteChain) -> Value:
        """The long-run mean of f in each closed class."""
        return chain.class_rates(chain.total(self.reward))

    def poisson(self, chain: FiniteChain) -> tuple[Value, Value]:
        """From each row: the long-run mean α, and the h that solves (I − P) h = r − αt."""
        means = chain.expected(self.class_means(chain))
        return means, chain.solve(chain.centred(self.reward, TIME, means))
