"""The moments of the time T until a condition first holds, on the chain that stops there.

Write m_k(x) = E[T^k; the target comes first] from the row x. A path from x lasts V and ends in Y, after which the rest
of T does not depend on V. So expanding (V + rest)^k gives one linear system for each k, all with the same matrix:

    m_1 = E[V m_0(Y)] + P m_1,        m_2 = E[V² m_0(Y)] + 2 E[V m_1(Y)] + P m_2.

At the target, m_0 is 1 and the others are 0. Every term is positive, so a rare target keeps its digits.
"""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, ONE, SURVIVAL, TIME, Horizon, Sum, either, plus, times, when
from cosimla_dsl.inference.solution import Column, FiniteChain, RowMeans
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.graph import FALSE
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, may_hold
from cosimla_dsl.measures.base import NOT_NEGATIVE, Measure, Need

_ROUNDING = 2.0**-50  # of a second moment, over the last few operations that made it


class _OfHittingTime(Measure):
    """The sums of a path that the moments up to `time_power` need, and the right sides of their systems."""

    needs = Need.DURATIONS
    allows_clocks = True
    reward_power = 0

    def __init__(self, node: ir.Measure, model: ir.Model, power: int) -> None:
        super().__init__(node, model)
        target, failure = node.args[:2]
        self.time_power = power
        self.horizon = Horizon(until=target if failure is FALSE else either(target, failure))
        self._hit = Sum(when(target, ONE))
        # Without clocks, a path adds up the means of its exponential stays. The variance of each is its mean squared.
        has_mean_stays = model.continuous and not model.has_clocks
        square = plus(times(TIME, TIME), Sum(times(HOLD, HOLD))) if has_mean_stays else times(TIME, TIME)
        powers = [TIME, square][:power]
        self._if_hit = [Sum(times(self._hit, each), adds=False) for each in powers]
        self.if_going_on = [Sum(times(SURVIVAL, each), adds=False) for each in powers]
        self.sums = (self._hit, *self._if_hit, *self.if_going_on)

    def chances(self, chain: RowMeans) -> Value:
        """The right side of the system for m_0."""
        return chain.total(self._hit)

    def gains(self, chain: RowMeans, lower: list[Value]) -> Value:
        """The right side of the system for m_k, given the k moments m_0, …, m_(k−1), each by row."""
        return chain.total(self._if_hit[len(lower) - 1]) + self.onward(chain, lower)

    def next_with_errors(self, chain: FiniteChain, lower: list[Value], errors: list[Value]) -> tuple[Value, Value]:
        """Solve for the next moment m_k, and return it with a bound on its error, both by row.

        `lower` holds m_0, …, m_(k−1), and `errors` the bounds on their errors. The new bound is what those errors do to
        m_k, plus the error of this solve.
        """
        gains = self.gains(chain, lower)
        return chain.solve(gains), chain.solve(self.onward(chain, errors)) + chain.solver_errors(gains)

    def onward(self, chain: RowMeans, lower: list[Value]) -> Value:
        """The terms of the right side for m_k that come from the paths which end short of the target."""
        k, gains = len(lower), Value(0.0)
        for power, duration in enumerate(self.if_going_on[:k], 1):
            rest = lower[k - power]
            gains += math.comb(k, power) * (chain.total(duration) * rest + chain.across(duration, rest))
        return gains


class HittingMoment(_OfHittingTime):
    """E[T^k; the target holds no later than the failure], for k = 0, 1 or 2."""

    kind = "moment of time_to"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model, int(evaluate(model, node.args[2])))

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        most = math.inf if self.time_power else 1.0
        return 0.0, most if may_hold(self.node.args[0], box) else 0.0

    def solve(self, chain: FiniteChain) -> Value:
        moments = [chain.solve(self.chances(chain))]
        for _ in range(self.time_power):
            moments.append(chain.solve(self.gains(chain, moments)))
        return chain.at_start(moments[-1])

    def by_start(self, chain: FiniteChain) -> Column:
        moments, errors = [chain.solve(self.chances(chain))], [Value(chain.solver_errors(self.chances(chain)))]
        for _ in range(self.time_power):
            moment, error = self.next_with_errors(chain, moments, errors)
            moments, errors = [*moments, moment], [*errors, error]
        return Column(moments[-1].data[chain.starts], np.abs(errors[-1].data[chain.starts]))


class HittingVariance(_OfHittingTime):
    """The variance of T, which is infinite if the target may never be reached.

    It is m_2 − m_1², with m_0 = 1. A sum of the squared changes in m_1 along the path would not cancel like that, but
    those changes have no digits left when the target is rare.
    """

    kind = "variance of time_to"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model, 2)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE

    def solve(self, chain: FiniteChain) -> Value:
        if chain.reached.any():
            return Value(math.inf)
        certain, means = Value(np.ones(len(chain.classes))), chain.solve(self._times(chain))
        first, second = map(chain.at_start, (means, chain.solve(self.gains(chain, [certain, means]))))
        variance = second - first * first
        variance.rounding = _ROUNDING * float(second.data)
        return variance

    def by_start(self, chain: FiniteChain) -> Column:
        certain = Value(np.ones(len(chain.classes)))
        means, mean_errors = chain.solve(self._times(chain)), Value(chain.solver_errors(self._times(chain)))
        squares, square_errors = self.next_with_errors(chain, [certain, means], [certain * 0.0, mean_errors])
        variances = (squares - means * means).data[chain.starts]
        errors = (square_errors + 2 * means * mean_errors + _ROUNDING * squares).data[chain.starts]
        endless = chain.may_never_end()
        return Column(np.where(endless, math.inf, np.maximum(variances, 0.0)), np.where(endless, 0.0, np.abs(errors)))

    @staticmethod
    def _times(chain: FiniteChain) -> Value:
        """The mean length of each row's path. That in a closed class, which the start does not lead to, is left out."""
        return chain.total(TIME) * (chain.classes < 0)
