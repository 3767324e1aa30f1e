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
from typing import Any

import numpy as np
from numpy.polynomial import legendre, polynomial

from cosimla_dsl.arrays import Floats
from cosimla_dsl.methods.tagged.chain import Endings, Remainder, TaggedChain
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.kinds import Case, Kinds, Sums
from cosimla_dsl.methods.tagged.laws import CountLaw, count_steppers
from cosimla_dsl.methods.tagged.polynomials import shifted
from cosimla_dsl.methods.tagged.stepping import Effort, Stepper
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
        self._look_ahead()

    def sums(self) -> Sums:
        kinds, count = self._kinds, len(self._schedule.functions)
        at_once: Any = sum(
            kinds.sorter(number) @ (stay[:, None] * self._chains[stretch.regime].at_once)
            for number, (stretch, stay) in enumerate(zip(self._law.stretches, self._law.stays, strict=True))
        )
        needed = {0.0: set(range(len(kinds)))}
        for case in kinds.cases:
            for threshold, _ in _changes(case):
                needed.setdefault(threshold, set()).update(case.kinds.tolist())
        beyond: dict[float, Floats] = {}
        for threshold in sorted(needed):
            left = self._effort.left
            beyond[threshold] = self._beyond(threshold, needed[threshold])
            # The higher thresholds cost about as much or more, so it soon shows if they are too many.
            self._effort.require((left - self._effort.left) * (len(needed) - len(beyond)))
        outcomes = beyond[0.0][0, :, :, 0]

        values, magnitudes, quadrature = np.zeros((3, count))
        for case in kinds.cases:
            terms = []
            for threshold, change in _changes(case):
                moments, errors = beyond[threshold][:, case.kinds, case.ending, : len(change)].sum(axis=1)
                terms += (change * moments).tolist()
                quadrature[case.function] += np.abs(change) @ errors
            if passing := at_once[case.kinds, case.ending].sum():
                terms.append(passing * case.shape.at(0.0))
            if case.ending == 0 and not self._schedule.period and (staying := outcomes[case.kinds, _NEVER].sum()):
                terms.append(staying * case.shape.at(math.inf))
            values[case.function] += sum(terms)
            magnitudes[case.function] += sum(map(abs, terms))
        lost = at_once[:, -1].sum() + outcomes[:, _LOST].sum() + bool(self._schedule.period) * outcomes[:, _NEVER].sum()
        rounding = magnitudes * (self._rounding + len(self._stretches) * self._effort.rounding)
        per = self._schedule.last_entry if self._schedule.is_long_run else 1.0
        return Sums(values / per, rounding / per, quadrature / per, kinds.sizes(self._longest), float(lost) / per)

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
                length = self._stretches[number].length
                self._moments.insert(0, self._before(number, self._moments[0], np.array([length]))[0])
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

    def _before(self, number: int, at_end: Floats, durations: Floats) -> Floats:
        """The moments at these times before the end of a stretch, for the first outcomes or for all."""
        stretch = self._stretches[number]
        if stretch.end == math.inf:
            return np.broadcast_to(at_end, (len(durations), *at_end.shape))
        stepper = self._backward[stretch.regime]
        ends = self._chains[stretch.regime].ends[:, : at_end.shape[1]] / stepper.rate
        powers = np.arange(1, at_end.shape[2]) / stepper.rate * bool(stretch.length)

        def step(moments: Floats) -> Floats:
            earlier = stepper.step(moments)
            earlier[:, : ends.shape[1], 0] += ends
            earlier[:, :, 1:] += moments[:, :, :-1] * powers
            return earlier

        return stepper.after(at_end, durations, step) if stretch.length else step(at_end)[None]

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
        moments = np.moveaxis(self._before(last, self._moments[last + 1][:, :outcomes], to_end), 0, 1)
        for number in range(last, first - (stretch.length > 0), -1):
            passed = self._stretches[number]
            stepper = self._backward[passed.regime]
            durations = np.maximum(np.minimum(passed.end, ends) - np.maximum(passed.start, times), 0.0)
            if not passed.length:
                moments = stepper.step(moments)
            elif threshold:
                moments = stepper.each_after(np.ascontiguousarray(moments), durations)
        laws = self._forward[stretch.regime].after(self._law.starts[first], times - stretch.start)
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
