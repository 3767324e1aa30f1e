"""The search for one quantile: what to ask next, and what the answers say of it."""

from __future__ import annotations

import math
from collections.abc import Generator, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.control.quantiles import grids
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.ir.interpret import weights
from cosimla_dsl.ir.quantiles import Quantile
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.selection import offers
from cosimla_dsl.options import Options
from cosimla_dsl.result import Answer, Distribution, Estimate, Result
from cosimla_dsl.result.answers import EXACT_RTOL

_FIRST_ERROR = 0.1  # of the tail's probability, while the quantile is only being located
_LEAST_LAW_ERROR = 1e-7  # a law's error is a sum over all its values, so a far tail is left to single chances
_NARROWING = 12  # a round aims at a half-width that is the bracket's width over this; a sample then grows 36-fold
_NARROWING_TO_MARKS = 4  # the same where any round may be the last, so that a sample only grows 4-fold
_GOAL_SHARE = 0.6  # of the goal, at least, is for the error of the chances; the rest for the gaps between thresholds
_LEAST_GAIN = 0.7  # the factor by which a round lessens an error that has left a threshold open; it doubles a sample
_SOONEST, _DOUBLINGS = 2.0**-10, 6  # the first time tried, as a share of the first stay; and each round's reach
_FARTHEST = 1e30  # times the first step
_MOST_ROUNDS = 40
_ROUGH_WIDTH = 0.3  # of the value. A bracket this narrow is worth a budget that the user has fixed


class Request(NamedTuple):
    """The queries of one round."""

    queries: list[ir.Expr]
    error: float  # the half-width that each of them needs
    sought: float | None  # the value that a chance has at the quantile; None if the query is a distribution
    is_last: bool = False  # it is to get the paths or steps that the user has fixed


Steps = Generator[Request, Sequence[Result], None]  # it is sent a result for each query of its last request


class Search:
    """Narrows the interval from `low` to `high` around a quantile. `grounds` are the results that it rests on.

    If it has `marks`, it only has to find on which side of each the quantile lies.
    """

    def __init__(self, quantile: Quantile, options: Options, marks: Sequence[float] = ()) -> None:
        self._marks = marks
        self._quantile, self._has_fixed_budget = quantile, bool(options.steps or options.paths)
        self._can_reach = offers(options, Need.FIRST_PASSAGE)
        self.rtol, self.atol = (options.rtol or 0.0) if options.has_tolerance else DEFAULT_RTOL, options.atol or 0.0
        self.low, self.high = self._range = quantile.range
        self.value, self.grounds = math.nan, list[Result]()
        self._lows, self._highs = [self.low], [self.high]  # the ends from all rounds
        self._tried = math.inf, -math.inf  # the least and the largest threshold so far
        self._values = np.zeros(0)  # that X is known to take
        self._mass, self._error = 1.0, math.inf  # the probability within the bracket; the error of a chance near it
        self._is_levelling_off = False  # the last doubling of the threshold has gained no more than the one before
        self._is_open = False  # the last round has left it open on which side of the quantile some threshold lies
        self._has_narrowed = False
        self._is_stuck = False  # no further round would help

    @property
    def goal(self) -> float:
        return max(self.rtol * abs(self.value), self.atol)

    @property
    def meets_goal(self) -> bool:
        """Whether the interval is narrow enough, or is open only by rounding, as for the median of a fair die."""
        if self._marks and math.isfinite(self.value) and not self._open_marks:
            return True
        is_narrow = self.low == self.high or max(self.value - self.low, self.high - self.value) <= self.goal < math.inf
        return is_narrow or (self._is_stuck and self._is_tied and self.high - self.low < math.inf)

    @property
    def _open_marks(self) -> list[float]:
        return [mark for mark in self._marks if self.low <= mark < self.high]

    @property
    def _is_tied(self) -> bool:
        """Whether a chance equals p, but for rounding."""
        return self._is_open and self._error <= EXACT_RTOL * self._quantile.tail

    def steps(self) -> Steps:
        """Yield requests until the goal is met, or cannot be."""
        if math.isnan(self.value):
            yield from self._from_law() if self._quantile.has_law else self._first_times()
        for _ in range(_MOST_ROUNDS):
            if self.meets_goal or self._is_stuck:
                return
            yield from self._narrowed() if math.isfinite(self.high - self.low) else self._widened()

    def _from_law(self) -> Steps:
        """Read the quantile off the whole distribution. Its error is a sum over all values, but mostly that will do."""
        quantile = self._quantile
        error = max(_FIRST_ERROR * quantile.tail, _LEAST_LAW_ERROR)
        (result,) = yield Request([quantile.law()], error, None, is_last=self._has_fixed_budget)
        law = _only(result)
        assert isinstance(law, Distribution)
        self._values, masses, error = np.asarray(law.values, float), law.probabilities, law.tv_error or 0.0
        if quantile.is_upper:
            excess = quantile.tail - np.append(np.cumsum(masses[:0:-1])[::-1], 0.0) - law.outside
        else:
            excess = np.cumsum(masses) - quantile.tail
        # Between two listed values, the distribution function stays as it is, but for the mass that is `outside`.
        thresholds = np.column_stack([self._before(self._values), self._values]).ravel()
        excess = np.column_stack([np.append(-quantile.p, excess[:-1]), excess]).ravel()
        self._learn(thresholds, excess, excess - error, excess + law.outside + error, [result] * len(excess))

    def _first_times(self) -> Steps:
        model = self._quantile.model
        stay = 1 / (sum(weights(model, model.initial)) or 1.0) if model.continuous else 1.0
        times = grids.outward(0.0, _SOONEST * stay, _DOUBLINGS - round(math.log2(_SOONEST)))
        yield from self._ask(np.append(0.0, times), _FIRST_ERROR * self._quantile.tail)
        asks_if_finite = self._can_reach and self._quantile.chance_in_the_end() is not None
        while self.high == math.inf and not self._is_stuck:  # a round goes 64 times as far as the last
            # Where the chance still grows in proportion to the time, it is too soon to ask whether it has a limit.
            if asks_if_finite and self._is_levelling_off:
                asks_if_finite = False
                if (yield from self._is_infinite()):
                    return
            yield from self._widened()
            if self.high == math.inf and self._tried[1] > _FARTHEST * stay:
                self.value, self._is_stuck = math.inf, True

    def _is_infinite(self) -> Generator[Request, Sequence[Result], bool]:
        limit, error = self._quantile.chance_in_the_end(), _FIRST_ERROR * self._quantile.tail
        assert limit
        (result,) = yield Request([limit], error, self._quantile.tail)
        if is_infinite := bool(self._excesses([result])[2, 0] < 0):
            self.low, self.value, self.grounds = math.inf, math.inf, [result]
        return is_infinite

    def _widened(self) -> Steps:
        """Look further out on each side on which the bracket is open."""
        thresholds = np.zeros(0)
        for sign, start, end in zip((-1, 1), self._tried, (self.low, self.high), strict=True):
            if math.isinf(end):
                step = sign * (abs(start) or 1.0)
                thresholds = np.append(thresholds, grids.outward(start - step, step, _DOUBLINGS))
        was_open = self._is_open
        if is_last := was_open and self._has_fixed_budget:  # the sample has been too small, so it looks again
            thresholds = np.append(thresholds, grids.around(self.value))
        yield from self._ask(thresholds, _FIRST_ERROR * self._quantile.tail, is_last)
        # Going further is no use if the chances do not leave p, or if the sample cannot tell them from it.
        self._is_stuck |= was_open and self._is_open and self.high - self.low == math.inf

    def _narrowed(self) -> Steps:
        width = self.high - self.low
        slope = self._mass / (width + self._quantile.is_whole)
        narrowing = _NARROWING_TO_MARKS if self._marks else _NARROWING
        error = slope * max(self.goal - grids.gap(width), _GOAL_SHARE * self.goal, width / narrowing)
        if self._is_open and not self._is_tied:
            error = min(error, _LEAST_GAIN * self._error)
        inside = self._values[(self.low <= self._values) & (self._values <= self.high)]
        if len(inside) and not self._quantile.is_whole:
            thresholds = np.append(grids.at_values(inside), [self._before(np.array([self.low]))[0], self.high])
        else:
            thresholds = grids.across(self.low, self.high, self.value, self.goal)
            thresholds = np.append(thresholds, grids.at_the_roundest(self.low, self.high))
        is_simulated = any(result.work.steps for result in self.grounds)
        is_near = width <= _ROUGH_WIDTH * abs(self.value) or len(inside) or self._has_narrowed
        self._has_narrowed = True
        yield from self._ask(thresholds, error, is_last=self._has_fixed_budget and is_simulated and bool(is_near))
        self._is_stuck |= self._is_tied and self.high - self.low > width / 2

    def _ask(self, thresholds: Floats, error: float, is_last: bool = False) -> Steps:
        """Ask for the chances at these thresholds, and learn from them."""
        quantile, thresholds = self._quantile, np.append(thresholds, self._open_marks)
        thresholds = np.unique(np.clip(np.floor(thresholds) if quantile.is_whole else thresholds, *self._range))
        queries = [quantile.chance(threshold) for threshold in thresholds.tolist()]
        results = yield Request(queries, error, quantile.tail, is_last=is_last)
        excess, least, most = self._excesses(results)
        self._learn(thresholds, excess, least, most, results)
        is_spent = is_last if self._has_fixed_budget else self._error > error
        self._is_stuck = self._is_open and (is_spent or any(each.out_of_time for each in results))

    def _excesses(self, results: Sequence[Result]) -> Floats:
        """P(X ≤ v) − p for each result, and the two ends of its interval, as three rows."""
        answers = [answer for answer in map(_only, results) if isinstance(answer, Estimate)]
        chances = np.array([(each.value, each.low, each.high) for each in answers], float).T
        chances = np.where(np.isnan(chances), chances[0], chances) - self._quantile.tail  # an approximation has no ends
        return np.asarray(-chances[[0, 2, 1]] if self._quantile.is_upper else chances)

    def _learn(
        self, thresholds: Floats, excess: Floats, least: Floats, most: Floats, results: Sequence[Result]
    ) -> None:
        """Take the bracket that these rising thresholds give. Where they give no end, an earlier one serves."""
        count = len(thresholds)
        below = int(np.argmin(np.append(most < 0, False)))  # so many are sure to lie below the quantile
        above = count - int(np.argmin(np.append(least[::-1] >= 0, False)))  # from here on, none does
        earlier_low = max((low for low in self._lows if low <= thresholds[0]), default=self._range[0])
        earlier_high = min((high for high in self._highs if high >= thresholds[-1]), default=self._range[1])
        self.low = max(self._after(thresholds[below - 1]), self._range[0]) if below else earlier_low
        self.high = float(thresholds[above]) if above < count else earlier_high
        self._is_open = below < above
        self._tried = min(self._tried[0], thresholds[0]), max(self._tried[1], thresholds[-1])
        self._lows.append(self.low)
        self._highs.append(self.high)

        deciding = slice(max(below - 1, 0), above + 1)
        errors = (most - least) / 2
        nearest = deciding.start + int(np.argmin(np.abs(excess[deciding])))
        self._error, self.grounds = float(errors[nearest]), list(results[deciding])
        ties = np.minimum(errors, EXACT_RTOL * self._quantile.tail)
        self.value = min(
            max(self._crossing(thresholds, np.where(np.abs(excess) <= ties, 0, excess)), self.low), self.high
        )
        if self.high < math.inf:
            self._mass = float(np.ptp(excess[deciding])) or self._quantile.tail
        else:
            self._is_levelling_off = np.diff(excess[-3:], 2).sum() <= 0

    def _crossing(self, thresholds: Floats, excess: Floats) -> float:
        """The least value at which the excess is 0, by interpolation."""
        place = int(np.argmax(np.append(excess >= 0, True)))
        if place in (0, len(excess)):
            return float(thresholds[min(place, len(excess) - 1)])
        (left, right), (short, over) = thresholds[place - 1 : place + 1], excess[place - 1 : place + 1]
        value = min(max(left + (right - left) * short / (short - over), self._after(left)), right)
        return float(math.ceil(value) if self._quantile.is_whole else value)

    def _after(self, threshold: float) -> float:
        """The least value above a threshold that X could take."""
        return float(threshold + 1) if self._quantile.is_whole else math.nextafter(threshold, math.inf)

    def _before(self, values: Floats) -> Floats:
        return values - 1 if self._quantile.is_whole else np.nextafter(values, -math.inf)


def _only(result: Result) -> Answer:
    (answer,) = result.results.values()
    return answer
