"""`tavc(f)`: the time-average variance constant (Calvin, Glynn and Nakayama 2006, §4)."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, TIME, Sum, times
from cosimla_dsl.inference.interval import Noise
from cosimla_dsl.inference.solution import FiniteChain
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import NOT_NEGATIVE, Need
from cosimla_dsl.measures.reward import RewardMeasure

_PAIRS = (0, 0), (0, 1), (1, 1)
# Two classes' means differ if their gap exceeds this many standard errors, and this share for rounding.
_GAP_Z_SCORE, _GAP_ROUNDING = 4, 1e-13


class Tavc(RewardMeasure):
    """σ² = ν·E[Z² + 2 Z h(end)] / ν·t, with Z = R − αV over a path.

    In a ctmc the holding times were averaged out, so their variance Σ (f − α)² / q² is added.
    """

    kind = "tavc"
    needs = Need.VARIANCE_CONSTANT
    forgets_start = True

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.parts = self.reward, TIME
        self.products = [Sum(times(self.parts[i], self.parts[j]), adds=False) for i, j in _PAIRS]
        steps = self.gain, HOLD
        self.squares = [Sum(times(steps[i], steps[j])) for i, j in _PAIRS] if model.continuous else []
        self.sums = (self.reward, *self.products, *self.squares)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE

    def solve(self, chain: FiniteChain) -> Value:
        if chain.reached.sum() > 1 and self._means_differ(chain):
            return Value(math.inf)
        means, h = self.poisson(chain)
        excess = chain.total(self.reward) - means * chain.total(TIME)

        def centred(moments: list[Value]) -> Value:
            return moments[0] - 2 * means * moments[1] + means * means * moments[2]

        pairs = zip(_PAIRS, self.products, strict=True)
        square = excess * excess + centred([chain.covariance(self.parts[i], self.parts[j], p) for (i, j), p in pairs])
        if self.squares:
            estimated = chain.estimated
            square += centred([chain.total(part) for part in self.squares]) * estimated + excess * excess * ~estimated
        onward = excess * h + chain.across(self.reward, h) - means * chain.across(TIME, h)
        constant = chain.outcome(chain.class_rates(square + 2 * onward))
        return constant + max(-constant.data, 0.0)  # rounding can take a true 0 below it

    def _means_differ(self, chain: FiniteChain) -> bool:
        """Whether two closed classes that can be reached surely have different means, so that no limit exists."""
        means, reached = self.class_means(chain), np.flatnonzero(chain.reached)
        low, high = (int(reached[pick(means.data[reached])]) for pick in (np.argmin, np.argmax))
        gap = means.at(high) - means.at(low)
        tape = Tape.of(gap)
        margin = _GAP_Z_SCORE * Noise.of([chain.spread(tape)]).stderr + tape.solver_error
        return bool(gap.data > margin + _GAP_ROUNDING * abs(means.data[high]))
