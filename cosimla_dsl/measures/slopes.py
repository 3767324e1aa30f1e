"""The derivatives of the measures with a target or a discount.

Each of those solves k(i) x(i) + Σ P(i, j) (x(i) − x(j)) = r(i), where k is the chance that a row's path is killed.
So its derivative x′ solves the same system, with the right side

    r′(i) − k′(i) x(i) + Σ P′(i, j) (x(j) − x(i)).

The derivative of a mean over paths is the mean of the sum's own derivative, plus that of the sum times the score.
"""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import HOLD, KILLED, ONE, SURVIVAL, TIME, AtEnd, Fading, Hold, Score, Sum, plus, times
from cosimla_dsl.inference.solution import FiniteChain
from cosimla_dsl.inference.tape import Value, cancelling
from cosimla_dsl.ir import derive
from cosimla_dsl.ir.graph import call
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import ANY, Interval
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.ir.time_use import rule_expressions
from cosimla_dsl.measures.base import KINDS, Measure, Need
from cosimla_dsl.measures.discounted import Discounted
from cosimla_dsl.measures.hitting import HittingMoment, HittingVariance
from cosimla_dsl.measures.reach import Reach

_NOTHING = 0.0, 0.0


def is_flat(node: ir.Measure, model: ir.Model) -> bool:
    """Whether a derivative's parameter is neither in its measure nor in the rules of its slice, so that it is 0."""
    parts = (part for rule in model.rules for part in rule_expressions(rule))
    return node.wrt not in derive.params_behind(*node.plain.args, *parts)


class PathSlopes:
    """The sums of a path whose means are the derivatives of the means of other sums."""

    def __init__(self, param: ir.Param, discount_slope: float | None = None) -> None:
        """`discount_slope` is the derivative of the discount rate, if there is a discount."""
        self.score = Score(None, param=param)
        self.fading: Sum | None = None  # the derivative of the logarithm of the path's survival
        self._param, self._hold = param, Hold(param, discount_slope or 0.0)
        self._so_far: ir.Expr = self.score  # that of the logarithm of the weight with which the path gets here
        if discount_slope is not None:
            self.fading = Sum(step := Fading(param, discount_slope))
            self._so_far = plus(self.score, call(ir.Op.ADD, self.fading, call(ir.Op.NEG, step)))
        self._along: dict[ir.Expr, ir.Expr] = {HOLD: self._hold}
        self.totals: dict[Sum, Sum] = {}
        self.ends: dict[Sum, list[Sum]] = {}

    @property
    def sums(self) -> tuple[Sum, ...]:
        return self.score, *self.totals.values(), *(each for parts in self.ends.values() for each in parts)

    def follow(self, *sums: Sum) -> None:
        """Have paths report the derivative of each of these sums' means."""
        for what in sums:
            term = HOLD if what is TIME else what.term or what
            slope = plus(self._along_path(term), times(term, self._so_far))
            self.totals[what] = Sum(slope, adds=what.adds and what is not KILLED)

    def follow_to_ends(self, *sums: Sum) -> None:
        """Have paths report the same by the row in which they end. Each sum must have the survival as a factor."""
        for what in sums:
            if what is not SURVIVAL:
                self.ends[what] = [AtEnd(what, score=self.score), AtEnd(self._along_path(what))]
            else:
                self.ends[what] = [AtEnd(ONE, score=self.score), AtEnd(self.fading)] if self.fading else [self.score]

    def _along_path(self, expr: ir.Expr) -> ir.Expr:
        """The derivative of an expression in sums, for a path whose states stay as they are."""
        for node in reversed(list(ir.walk(expr))):
            if isinstance(node, Sum) and node not in self._along and (node.term or node is TIME):
                slope = self._along_path(node.term) if node.term else self._hold
                self._along[node] = slope if slope is derive.ZERO else Sum(slope, node.adds)
        return derive.derivative(expr, self._param, self._along)


class RowSlopes:
    """The derivatives of a chain's rows. They are read as the rows themselves are."""

    def __init__(self, paths: PathSlopes, chain: FiniteChain) -> None:
        self._paths, self._chain = paths, chain

    def total(self, what: Sum) -> Value:
        """A sum that is reported at a path's end needs the score of the last jump too, which decides that it ends."""
        parts = self._paths.ends.get(what) or [self._paths.totals[what]]
        return sum(map(self._chain.total, parts), Value(0.0))

    def across(self, what: Sum, values: Value) -> Value:
        return sum((self._chain.across(part, values) for part in self._paths.ends[what]), Value(0.0))


class SlopeMeasure(Measure):
    """The derivative of the measure `plain`, which has a target or a discount."""

    needs = Need.PATH_ENDS | Need.SCORES
    plain: Measure

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        assert node.wrt
        self.plain = KINDS[node.plain.kind](node.plain, model)
        self.horizon, self.time_power = self.plain.horizon, self.plain.time_power
        vars(self)["reward_power"] = self.plain.reward_power
        self.is_flat = is_flat(node, model)
        self.paths = self._path_slopes(node.wrt, model)
        self.paths.follow_to_ends(SURVIVAL)
        self.sums = (*self.plain.sums, *self.paths.sums)

    def _path_slopes(self, param: ir.Param, model: ir.Model) -> PathSlopes:
        """The derivatives of the sums that `solve` reads."""
        paths = PathSlopes(param)
        paths.follow(*self.plain.sums, KILLED)
        return paths

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return _NOTHING if self.plain.bounds(model, box) == _NOTHING else ANY

    def at_end(self, box: Box) -> Interval | None:
        return _NOTHING if self.plain.at_end(box) == _NOTHING else None

    def _killed_slope(self, chain: FiniteChain) -> Value:
        return chain.total(self.paths.totals[KILLED])

    def _solve_slope(self, chain: FiniteChain, gains: Value, gains_slope: Value, stuck: float = 0.0) -> Value:
        """The derivative, by row, of the solution for these gains. It has the value `stuck` in closed classes."""
        if self.is_flat:
            return Value(np.zeros(len(chain.classes)))
        rows, transient = RowSlopes(self.paths, chain), chain.classes < 0
        gains, settled = gains * transient, stuck * ~transient
        moved = rows.across(SURVIVAL, chain.solve_shifted(gains) + settled)
        return chain.solve(cancelling(gains_slope, moved, -self._killed_slope(chain) * chain.solve(gains)) * transient)

    def _of_sum(self, chain: FiniteChain, what: Sum) -> Value:
        """The derivative of the expected sum from the start."""
        return chain.at_start(self._solve_slope(chain, chain.total(what), chain.total(self.paths.totals[what])))


class TotalSlope(SlopeMeasure):
    """It is infinite where the total is, which the controller turns into an error."""

    kind = "derivative of total"

    def solve(self, chain: FiniteChain) -> Value:
        return Value(math.inf) if chain.reached.any() else self._of_sum(chain, self.plain.sums[0])


class ReachSlope(SlopeMeasure):
    """Of the chances of a hit and of a miss it differentiates the smaller, which has more digits."""

    kind = "derivative of reach"
    plain: Reach

    def solve(self, chain: FiniteChain) -> Value:
        hit, failure = self.plain.sums
        if chain.solve(chain.total(hit)).data[chain.start] <= 0.5:
            return self._of_sum(chain, hit)
        slope = self._solve_slope(chain, self.plain.misses(chain), chain.total(self.paths.totals[failure]), stuck=1.0)
        return -chain.at_start(slope)


class DiscountedSlope(SlopeMeasure):
    """The discount kills a path at a fixed rate, so k is its discounted time over all the discounted time there is."""

    kind = "derivative of discounted"
    plain: Discounted

    def _path_slopes(self, param: ir.Param, model: ir.Model) -> PathSlopes:
        slope = float(evaluate(model, derive.derivative(self.plain.node.args[1], param)))
        kept = 1.0 if model.continuous else math.exp(-self.horizon.discount)
        self.all_time_slope = -slope * kept * self.plain.all_time**2
        paths = PathSlopes(param, slope)
        paths.follow(self.plain.reward, TIME)
        return paths

    def solve(self, chain: FiniteChain) -> Value:
        return self._of_sum(chain, self.plain.reward)

    def _killed_slope(self, chain: FiniteChain) -> Value:
        all_time, time_slope = self.plain.all_time, chain.total(self.paths.totals[TIME])
        return cancelling(time_slope, chain.total(TIME) * (-self.all_time_slope / all_time)) / all_time


class HittingMomentSlope(SlopeMeasure):
    """The right side for each moment is linear in the rows, and in the lower moments."""

    kind = "derivative of moment of time_to"
    needs = SlopeMeasure.needs | Need.DURATIONS
    plain: HittingMoment | HittingVariance

    def _path_slopes(self, param: ir.Param, model: ir.Model) -> PathSlopes:
        paths = PathSlopes(param)
        paths.follow(*(each for each in self.plain.sums if each not in self.plain.if_going_on), TIME, KILLED)
        paths.follow_to_ends(*self.plain.if_going_on)
        return paths

    def solve(self, chain: FiniteChain) -> Value:
        chances = self.plain.chances(chain)
        moments = [chain.solve(chances)]
        slopes = [self._solve_slope(chain, chances, self.plain.chances(RowSlopes(self.paths, chain)))]
        for _ in range(self.time_power):
            self._add_next(chain, moments, slopes)
        return chain.at_start(slopes[-1])

    def _add_next(self, chain: FiniteChain, moments: list[Value], slopes: list[Value]) -> None:
        """Append the next moment to `moments`, and its derivative to `slopes`. All are by row."""
        gains = self.plain.gains(chain, moments)
        gains_slope = self.plain.gains(RowSlopes(self.paths, chain), moments) + self.plain.onward(chain, slopes)
        moments.append(chain.solve(gains))
        slopes.append(self._solve_slope(chain, gains, gains_slope))


class HittingVarianceSlope(HittingMomentSlope):
    kind = "derivative of variance of time_to"

    def solve(self, chain: FiniteChain) -> Value:
        if chain.reached.any():
            return Value(math.inf)
        certain, lengths = Value(np.ones(len(chain.classes))), chain.total(TIME) * (chain.classes < 0)
        moments = [certain, chain.solve(lengths)]
        slopes = [certain * 0.0, self._solve_slope(chain, lengths, chain.total(self.paths.totals[TIME]))]
        self._add_next(chain, moments, slopes)
        return chain.at_start(slopes[2]) - 2 * chain.at_start(moments[1]) * chain.at_start(slopes[1])
