"""Sums over sojourns, under rules that change in steps.

A function is a sum of terms p(S − d) that hold where the length S is above a threshold d, with polynomials p. For jobs
that enter at the time u, such a term needs the law of the counts at u, the moments of what is left of a sojourn at
u + d, and the tagged chain's way from one to the other. Each comes from uniformisation. The integral over u is smooth
until u or u + d meets a step of the rules, and between those times it is found by Gauss's rule on panels.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from statistics import fmean
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from cosimla_dsl.arrays import Floats
from cosimla_dsl.methods.tagged.chain import Endings, Remainder, TaggedChain
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.kinds import Case, Kinds, Sums
from cosimla_dsl.methods.tagged.laws import PASSES, CountLaw, count_steppers
from cosimla_dsl.methods.tagged.polynomials import shifted
from cosimla_dsl.methods.tagged.schedule import Stretch
from cosimla_dsl.methods.tagged.stepping import Effort, Evolution, Step, Stepper
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.timeline.pieces import NO_RULE
from cosimla_dsl.timeline.steps import SAME_TIME

_NODES = 16  # of a panel
_EDGE_STEPS = 16.0  # of uniformisation, in a panel next to a step of the rules. Nothing changes faster than such a step
_GRADING = 4.0  # each panel further from the edge is so many times as long
_MOST_HALVINGS, _LEAST_TOLERANCE = 8, 1e-11
_TOLERANCE = 100.0  # of a panel, in tolerated losses. Its estimate is that of a rule of half the order, so far too high
_MOST_NUMBERS = 1 << 22  # in the arrays for one batch of nodes
_KEEPING_WORK = 200.0  # for each number that is kept. It is set high, so that the limit on work bounds the memory
_LOST, _NEVER = -2, -1  # the outcomes that follow the endings


class Varying:
    """Arrays of moments are by class or kind, by outcome, and by power."""

    def __init__(
        self, counts: CountSet, chains: Sequence[TaggedChain], endings: Endings, law: CountLaw, effort: Effort
    ) -> None:
        self._schedule, self._chains, self._law, self._effort = counts.schedule, chains, law, effort
        self._endings, self._forward = len(endings), count_steppers(counts, effort)
        self._backward = [
            Stepper(chain.moves, chain.leaks, regime.fires == NO_RULE, effort)
            for chain, regime in zip(chains, self._schedule.regimes, strict=True)
        ]
        entries = [(each.entry, chains[each.regime].entry_rates) for each in law.stretches if each.entry]
        self._kinds = Kinds(counts, endings, entries)
        self._shape = chains[0].size, len(endings) + 2, self._kinds.degree + 1
        self._rounding, self._longest = law.rounding, 0.0
        if self._schedule.period and counts.points[: counts.size, self._schedule.inside[counts.dead_ends[0]]].any():
            raise Unsolvable("a job can stay for ever, under rules that repeat")
        columns = math.prod(self._shape[1:])
        effort.require(
            PASSES * sum(self._backward[each.regime].work_for(each.length, columns) for each in law.stretches)
        )
        self._look_ahead()
        self._laws = [
            Evolution(self._forward[stretch.regime], start, stretch.length)
            for stretch, start in zip(law.stretches, law.starts, strict=True)
        ]
        self._kept_moments: dict[int, Evolution] = {}  # by the number of the stretch
        self._at_once: Any = sum(
            self._kinds.sorter(number) @ (stay[:, None] * chains[stretch.regime].at_once)
            for number, (stretch, stay) in enumerate(zip(law.stretches, law.stays, strict=True))
        )
        self._whole = self._beyond(0.0, set(range(len(self._kinds))))
        self._per = self._schedule.last_entry if self._schedule.is_long_run else 1.0

    @property
    def lost(self) -> float:
        """The expected number of sojourns that are not followed to their end. It needs no pass for a threshold."""
        outcomes = self._whole[0, :, :, 0].sum(axis=0)
        outlasting = outcomes[_NEVER] if self._schedule.period else 0.0
        return float(self._at_once[:, -1].sum() + outcomes[_LOST] + outlasting) / self._per

    def sums(self) -> Sums:
        kinds, count, per = self._kinds, len(self._schedule.functions), self._per
        beyond = self._beyond_each_threshold()
        outcomes = beyond[0.0][0, :, :, 0]

        values, magnitudes, quadrature = np.zeros((3, count))
        for case in kinds.cases:
            terms = []
            for threshold, change in _changes(case):
                moments, errors = beyond[threshold][:, case.kinds, case.ending, : len(change)].sum(axis=1)
                terms += (change * moments).tolist()
                quadrature[case.function] += np.abs(change) @ errors
            if passing := self._at_once[case.kinds, case.ending].sum():
                terms.append(passing * case.shape.at(0.0))
            if case.ending == 0 and not self._schedule.period and (staying := outcomes[case.kinds, _NEVER].sum()):
                terms.append(staying * case.shape.at(math.inf))
            values[case.function] += sum(terms)
            magnitudes[case.function] += sum(map(abs, terms))
        rounding = magnitudes * (self._rounding + len(self._stretches) * self._effort.rounding)
        return Sums(values / per, rounding / per, quadrature / per, kinds.sizes(self._longest), self.lost)

    def _beyond_each_threshold(self) -> dict[float, Floats]:
        """What `_beyond` gives for 0, and for each threshold of the functions.

        A higher threshold costs more, so the middle one is about the average. The work goes outward from there, and
        it soon shows whether all of them can be afforded. The first is no guide, since it also fills what is kept.
        """
        needed: dict[float, set[int]] = {}
        for case in self._kinds.cases:
            for threshold, _ in _changes(case):
                needed.setdefault(threshold, set()).update(case.kinds.tolist())
        thresholds, beyond = sorted(needed.keys() - {0.0}), {0.0: self._whole}
        ranks = sorted(range(len(thresholds)), key=lambda rank: abs(rank - len(thresholds) // 2))
        costs: list[float] = []
        for threshold in (thresholds[rank] for rank in ranks):
            left = self._effort.left
            beyond[threshold] = self._beyond(threshold, needed[threshold])
            costs.append(left - self._effort.left)
            if len(costs) > 1:
                self._effort.require(fmean(costs[1:]) * (len(thresholds) - len(costs)))
        return beyond

    def _look_ahead(self) -> None:
        """Find the moments at the start of each stretch.

        If the rules repeat, a sojourn that outlasts some more periods counts as one that never ends, and is lost.
        """
        more_periods = 1
        while True:
            self._stretches = self._schedule.stretches(more_periods)
            self._effort.spend(len(self._stretches) * math.prod(self._shape) * _KEEPING_WORK)
            self._moments = [self._final_moments()]
            for number in reversed(range(len(self._stretches))):
                self._moments.insert(0, self._before(number, self._moments[0]))
            if not self._schedule.period or self._outlasting() <= self._effort.tolerated / 4:
                return
            more_periods *= 2

    def _outlasting(self) -> float:
        """The largest chance that a sojourn which is under way after the last entry outlasts the stretches."""
        return float(self._moments[len(self._law.stretches)][:, _NEVER, 0].max(initial=0.0))

    def _final_moments(self) -> Floats:
        moments, last = np.zeros(self._shape), self._stretches[-1]
        if last.end < math.inf:
            moments[:, _NEVER, 0], self._longest = 1.0, last.end
            return moments
        remainder = Remainder(self._chains[last.regime], self._kinds.degree)
        moments[:, :_LOST] = remainder.moments
        moments[:, _LOST, 0], moments[:, _NEVER, 0] = remainder.lost, remainder.never
        self._rounding, self._longest = self._rounding + remainder.rounding, last.start + remainder.longest
        return moments

    def _before(self, number: int, at_end: Floats) -> Floats:
        """The moments at the start of a stretch, from those at its end."""
        stretch = self._stretches[number]
        if stretch.end == math.inf:
            return at_end
        step = self._step_back(stretch, at_end)
        stepper = self._backward[stretch.regime]
        return stepper.after(at_end, np.array([stretch.length]), step)[0] if stretch.length else step(at_end)

    def _moments_in(self, number: int, outcomes: int, to_end: Floats) -> Floats:
        """The moments of the first `outcomes`, at these times before the end of a stretch that has a length."""
        stretch, at_end = self._stretches[number], self._moments[number + 1][:, :outcomes]
        if stretch.end == math.inf:
            return np.broadcast_to(at_end, (len(to_end), *at_end.shape))
        stepper, step = self._backward[stretch.regime], self._step_back(stretch, at_end)
        if outcomes > self._endings:  # only the threshold 0 asks for these, so they are not worth keeping
            return stepper.after(at_end, to_end, step)
        if number not in self._kept_moments:
            self._kept_moments[number] = Evolution(stepper, at_end, stretch.length, step)
        return self._kept_moments[number].at(to_end)

    def _step_back(self, stretch: Stretch, at_end: Floats) -> Step:
        """The function that moves moments, of the shape of `at_end`, one step back in this stretch."""
        stepper = self._backward[stretch.regime]
        ends = self._chains[stretch.regime].ends[:, : at_end.shape[1]] / stepper.rate
        powers = np.arange(1, at_end.shape[2]) / stepper.rate * bool(stretch.length)

        def step(moments: Floats) -> Floats:
            earlier = stepper.step(moments)
            earlier[:, : ends.shape[1], 0] += ends
            earlier[:, :, 1:] += moments[:, :, :-1] * powers
            return earlier

        return step

    def _beyond(self, threshold: float, wanted: set[int]) -> Floats:
        """The sum of (S − threshold)^j over the sojourns that are longer than the threshold; and then its error."""
        outcomes = self._endings if threshold else self._shape[1]
        total = np.zeros((2, len(self._kinds), outcomes, self._shape[2]))
        for first, stretch in enumerate(self._law.stretches):
            if wanted.isdisjoint(self._kinds.sorter(first).nonzero()[0].tolist()):
                continue
            if not stretch.length:
                total[0] += self._entering_at_once(first, threshold, outcomes)
                continue
            rate = max(self._forward[stretch.regime].rate, *(stepper.rate for stepper in self._backward))
            for last, later in enumerate(self._stretches[first:], first):
                start, end = max(stretch.start, later.start - threshold), min(stretch.end, later.end - threshold)
                if start < end:
                    tolerance = max(_TOLERANCE * self._effort.tolerated, _LEAST_TOLERANCE)
                    integrand = partial(self._entering, first, last, threshold, outcomes)
                    total += _integral(integrand, _graded(start, end, _EDGE_STEPS / rate), tolerance, self._endings)
        return total

    def _entering_at_once(self, first: int, threshold: float, outcomes: int) -> Floats | float:
        """What the jobs add that a rule lets in `at` a time."""
        time, entries = self._stretches[first].start, self._chains[self._stretches[first].regime].entries
        if not (self._law.starts[first] @ entries).any():
            return 0.0
        for last, later in enumerate(self._stretches[first + 1 :], first + 1):
            is_tied = not later.length and math.isclose(later.start, time + threshold, rel_tol=SAME_TIME)
            if is_tied and self._chains[later.regime].ends[:, :-1].any():
                raise Unsolvable("a sojourn can begin and end at given times, and be just as long as a threshold")
            if later.length and time + threshold < later.end * (1 - SAME_TIME):
                return self._entering(first, last, threshold, outcomes, np.array([time]))[0]
        return 0.0

    def _entering(self, first: int, last: int, threshold: float, outcomes: int, times: Floats) -> Floats:
        """The integrand at these times in the stretch `first`. A threshold later, they are in the stretch `last`."""
        batch = max(_MOST_NUMBERS // max(math.prod(self._shape), len(self._law.starts[0]) * outcomes), 1)
        if len(times) > batch:
            parts = np.array_split(times, -(-len(times) // batch))
            return np.concatenate([self._entering(first, last, threshold, outcomes, part) for part in parts])
        stretch, ends = self._stretches[first], times + threshold
        to_end = np.maximum(self._stretches[last].end - ends, 0.0)
        moments = np.moveaxis(self._moments_in(last, outcomes, to_end), 0, 1)
        for number in range(last, first - (stretch.length > 0), -1):
            passed = self._stretches[number]
            stepper = self._backward[passed.regime]
            durations = np.maximum(np.minimum(passed.end, ends) - np.maximum(passed.start, times), 0.0)
            if not passed.length:
                moments = stepper.step(moments)
            elif threshold:
                moments = stepper.each_after(np.ascontiguousarray(moments), durations)
        laws = self._laws[first].at(times - stretch.start)
        shape = len(times), outcomes, self._shape[2]
        by_state = self._chains[stretch.regime].entries @ moments.reshape(self._shape[0], math.prod(shape))
        by_kind = self._kinds.sorter(first) @ (by_state * np.repeat(laws.T, math.prod(shape[1:]), axis=1))
        return np.moveaxis(by_kind.reshape(len(self._kinds), *shape), 1, 0)


def _changes(case: Case) -> Iterator[tuple[float, Floats]]:
    """Each threshold d at which the function changes, with the change as a polynomial in S − d.

    A value of its own at d alone, as in `S == d`, counts as a change of 0, since sojourns may be just so long.
    """
    before = np.zeros(1)
    for start, _, coefficients in case.shape.pieces:
        change = polynomial.polysub(coefficients, before)
        if change.any() or (start and not math.isclose(case.shape.at(start), polynomial.polyval(start, before))):
            yield start, shifted(np.asarray(change, float), start)
        before = coefficients


def _graded(start: float, end: float, shortest: float) -> Floats:
    """Panels between two times, as rows of their ends. They are shortest at the edges."""
    half = (end - start) / 2
    levels = max(math.ceil(math.log(half / shortest, _GRADING)), 0)
    if half < shortest / 2:
        return np.array([[start, end]])
    distances = half * _GRADING ** -np.arange(levels + 1.0)
    return np.array(list(pairwise([start, *(start + distances[::-1]), *(end - distances[1:]), end])))


def _integral(integrand: Callable[[Floats], Floats], panels: Floats, tolerance: float, endings: int) -> Floats:
    """The integral of an array of moments, and its error, which is read off Legendre's last coefficients.

    A panel is halved until that is within the relative `tolerance`, for the outcomes that are `endings`.
    """
    nodes, weights = legendre.leggauss(_NODES)
    coefficients = (legendre.legvander(nodes, _NODES - 1) * weights[:, None] * (np.arange(_NODES) + 0.5)).T
    total: Floats = np.zeros((2, 1, 1, 1))
    for halvings in range(_MOST_HALVINGS + 1):
        middles, halves = panels.mean(axis=1), np.diff(panels, axis=1) / 2
        values = integrand((middles[:, None] + halves * nodes).ravel())
        series = np.einsum("cn,pn...->cp...", coefficients[[0, -2, -1]], values.reshape(-1, _NODES, *values.shape[1:]))
        series = series * 2 * halves[:, :, None, None]
        sums, errors = series[0], np.abs(series[1:]).sum(axis=0)
        allowed = tolerance * (total[0] + sums.sum(axis=0)).sum(axis=0)
        is_rough = (errors.sum(axis=1) > allowed)[:, :endings].any(axis=(1, 2)) & (halvings < _MOST_HALVINGS)
        total = total + np.stack([sums[~is_rough].sum(axis=0), errors[~is_rough].sum(axis=0)])
        if not is_rough.any():
            break
        lefts, rights = panels[is_rough].T
        panels = np.column_stack([np.append(lefts, middles[is_rough]), np.append(middles[is_rough], rights)])
    return total
