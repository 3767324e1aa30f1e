"""Stages in which rates or rewards change smoothly. Each is interpolated from its values at a few instants.

Values alone would miss a narrow pulse between two instants. So a stretch is interpolated only if interval arithmetic
shows that no part of a formula goes far beyond its values there, or takes a branch that they do not.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.chebyshev import MOST_DEGREE
from cosimla_dsl.algebra.transient.stiff import by_collocation, implicit_work
from cosimla_dsl.algebra.transient.varying import VaryingRates, by_series, series_work
from cosimla_dsl.arrays import Floats, Indices, Ints
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.time_use import Shape, rule_expressions
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Instant
from cosimla_dsl.methods.time_varying.stages import Accuracy, Flows, Leak, Moved, Stage, Travels
from cosimla_dsl.methods.transient.projection import Projection
from cosimla_dsl.timeline.bisection import branchings
from cosimla_dsl.timeline.enclosures import Enclosures
from cosimla_dsl.work import OverAllowanceError, at_most, charge

_DEGREES = 4, 8, MOST_DEGREE  # each has the instants of the one before
_FIT_SHARE = 1e-3  # of the relative error that a stage aims at is that of a fit, since it may add up over many jumps
_LEAST_FIT_ERROR = 1e-13  # a few hundred roundings
_MARGIN = 16  # units in the last place of the time, by which the instants keep away from a step at either end
_MOST_OVERSHOOT = 0.5  # of its largest value, by which the bounds on a node may lie beyond its values
_PEAKING = frozenset({Op.EXP, Op.POW, Op.DIV, Op.LOG, Op.SQRT, Op.SIN, Op.COS, Op.TAN})
_LOOK_WORK, _LOOK_VALUE_WORK = 1e5, 20.0  # to bound one node: once, and for each instant and state
_SEARCHED_TIMES, _LEAST_PROGRESS = 17, 1e-4  # in one round of the search for a branching; and as a share of the stretch
_STIFF_WORK = 3e7  # a series that takes less work is never replaced by implicit steps
_MOST_OVERRUN = 16  # times their usual work, after which implicit steps are given up
_TAIL_SHARE = 1e-3  # of the allowed leak may be lost by cutting off the series


class Stretch:
    """The times from `first` to `last` in one piece, as a stage would interpolate over them."""

    def __init__(self, chain: FrozenChain, piece: int, first: float, last: float, numbers: Sequence[int]) -> None:
        """`numbers` are those of the chain's functions that are integrated over it."""
        self.chain, self.piece, self.first, self.last, self.duration = chain, piece, first, last, last - first
        self._use = use = chain.timeline.constants.use
        self.numbers = [number for number in numbers if use.is_smooth(chain.functions[number])]
        rules = (rule for rule in chain.timeline.source.rules if not rule.at)
        parts = [part for rule in rules for part in rule_expressions(rule) if use.is_smooth(part)]
        self._roots = [*parts, *(chain.functions[number] for number in self.numbers)]
        self._margin = min(_MARGIN * float(np.spacing(last)), self.duration / 4)

    def instants(self, degree: int) -> Floats:
        # At the time 0 there is no rounding to keep away from, and a rate must have a value.
        first, last = self.first + self._margin * bool(self.first), self.last - self._margin
        return first + (last - first) * chebyshev.nodes(degree)

    def tolerance(self, accuracy: Accuracy) -> float:
        """The relative error of a fit. It cannot be below that from rounding the times."""
        return max(_FIT_SHARE * accuracy.share, _LEAST_FIT_ERROR, 8 * self._margin / self.duration)

    @property
    def is_steady(self) -> bool:
        """Whether time is sure to have no effect within it."""
        return not self._roots or all(map(self._over_all().is_still, self._roots))

    def least_degree(self, accuracy: Accuracy, states: Ints) -> int | None:
        """The degree that the functions of time need here, or None if the stretch is too long for them."""
        times, parts = self.instants(MOST_DEGREE), self._use.time_only_parts(*self._roots)
        at_instants = self.chain.timeline.enclosures(self.piece, times, times)
        if self._hides(parts, None, at_instants) or self.hides_in(states, MOST_DEGREE):
            return None
        values = np.column_stack([np.broadcast_to(at_instants.of(part)[0], times.shape) for part in parts])
        values = values[:, np.isfinite(values).all(axis=0)]  # a guard may keep a rate from reading the others
        series = np.abs(chebyshev.fit(values))
        for degree in _DEGREES:
            excess = self.excess(series[degree - 1 :].sum(axis=0), values, accuracy)
            if excess.max(initial=0.0) * self.duration <= accuracy.leak:
                return degree
        return None

    def excess(self, errors: Floats, values: Floats, accuracy: Accuracy) -> Floats:
        """By how much the errors of a fit to these values are more than a share of the largest."""
        return np.asarray(np.maximum(errors - self.tolerance(accuracy) * np.abs(values).max(axis=0), 0.0))

    def hides_in(self, states: Ints, degree: int) -> bool:
        """Whether a part that mixes time with the state may hide a pulse or a branch, in one of these states."""
        times = self.instants(degree)[:, None]
        return self._hides(self._roots, states, self.chain.timeline.enclosures(self.piece, times, times, states))

    def first_branching(self, states: Ints) -> float | None:
        """The first time at which a part that mixes time with the state changes its branch, in any of these states."""
        nodes = [node for node in branchings(self._roots, self._use) if self._use.reads_state(node)]
        first, last = low, high = self.instants(1)
        while nodes and high - low > 2 * np.spacing(high):
            times = np.linspace(low, high, _SEARCHED_TIMES)
            bounds = self.chain.timeline.enclosures(self.piece, np.array(first), times[:, None], states)
            charge(len(nodes) * (_LOOK_WORK + _LOOK_VALUE_WORK * _SEARCHED_TIMES * len(states)))
            is_fixed = np.ones((len(times), len(states)), np.bool_)
            for node in nodes:
                is_fixed &= bounds.is_point(node)
            if not (place := int(np.argmin(is_fixed.all(axis=1)))):
                return None
            low, high = times[place - 1 : place + 1]
        # Loose bounds can make a branch seem open at once, and would then allow no progress.
        return float(high) if first + _LEAST_PROGRESS * self.duration < high < last - self._margin else None

    def _over_all(self, states: Ints | None = None) -> Enclosures:
        first, last = self.instants(1)
        return self.chain.timeline.enclosures(self.piece, np.array(first), np.array(last), states)

    def _hides(self, roots: Sequence[Expr], states: Ints | None, at_instants: Enclosures) -> bool:
        """Test the parts that read only time; or with `states`, the others."""
        use, over_all = self._use, self._over_all(states)
        free = (node for node in ir.walk(*roots) if use.shape(node) is Shape.FREE)
        peaking = [node for node in free if getattr(node, "op", None) in _PEAKING]
        for nodes, overshoot in ((peaking, _MOST_OVERSHOOT), (branchings(roots, use), 0.0)):
            for node in (node for node in nodes if use.reads_state(node) == (states is not None)):
                values, (low, high) = at_instants.of(node)[0], over_all.of(node)
                charge(_LOOK_WORK + _LOOK_VALUE_WORK * values.size)
                if np.ndim(values) == 0 or len(values) == 1:  # it reads something that intervals cannot follow
                    continue
                slack = overshoot * np.abs(values).max(axis=0)
                if np.any(
                    ((low < values.min(axis=0) - slack) | (high > values.max(axis=0) + slack)) & (slack < np.inf)
                ):
                    return True
        return False


class Smooth(Stage):
    """A stretch with its rates and rewards as polynomials. Unless it `fits`, the stretch is too long for them."""

    def __init__(self, stretch: Stretch, middle: Projection, degree: int, accuracy: Accuracy) -> None:
        """`middle` has the states, and the rates in the middle of the stretch. The degree rises from `degree`."""
        super().__init__(stretch.chain, middle_of(stretch), middle.states)
        self._stretch, self.duration, self._tolerance = stretch, stretch.duration, stretch.tolerance(accuracy)
        self._known = {MOST_DEGREE // 2: middle}  # by the number of its instant at the highest degree
        for each in _DEGREES[_DEGREES.index(degree) :]:
            self.fits = self._fit(each, accuracy) and not stretch.hides_in(self.states, each)
            if self.fits:
                break
        self.can_leak = bool(self.rates.leaks.any())

    @property
    def speeds(self) -> Floats:
        return np.asarray(np.maximum(self.rates.totals[0], 0.0))

    @cached_property
    def is_stiff(self) -> bool:
        """Whether implicit steps would be quicker than the series."""
        return series_work(self.rates) > _STIFF_WORK and implicit_work(self.rates) < series_work(self.rates)

    def move(self, law: Floats, accuracy: Accuracy) -> Moved:
        rates = self.rates
        if self.is_stiff:
            try:
                with at_most(_MOST_OVERRUN * implicit_work(rates)):
                    swept = by_collocation(rates, law, self._sizes, accuracy.share, accuracy.leak / 2)
            except OverAllowanceError:
                raise Travels from None
        else:
            swept = by_series(rates, law, self._sizes, _TAIL_SHARE * accuracy.leak)
        times = swept.moments[0]
        # A relative error in the rates adds up over the jumps, but a chain forgets it within about twice its size.
        jumps = min(rates.fastest * self.duration, 2.0 * rates.size)
        share = swept.share + self._tolerance * jumps + min(self._tolerance, _FIT_SHARE * accuracy.share)
        cut_off = max(projection.cut_off for projection in self._known.values())
        lost = swept.lost + float(np.sum(times * (2 * self._excess + cut_off * self.speeds)))
        leaked, noise = _integrated(rates.leaks, swept.moments), accuracy.leak * self.is_stiff
        return Moved(swept.end, swept.moments, leaked, lost, share, proved=False, noise=noise)

    def flows(self, moved: Moved) -> Flows:
        rates = self.rates
        return Flows(rates.sources, rates.targets, _integrated(rates.rates, moved.moments[:, rates.sources]))

    def leak(self, moved: Moved) -> Leak | None:
        if not (leaking := [number for number, projection in self._known.items() if projection.exit_count]):
            return None
        number = max(leaking, key=lambda each: np.sum(self._known[each].rates.leaks * moved.moments[0]))
        return Leak.of(self._known[number], self._instant(number), moved)

    def series(self, numbers: Sequence[int]) -> tuple[Floats, Floats]:
        smooth = self._stretch.numbers
        series, errors = np.zeros((len(numbers), *self.rates.totals.shape)), np.zeros((len(numbers), len(self.states)))
        is_smooth = np.isin(numbers, smooth)
        series[~is_smooth, :1] = super().series([number for number in numbers if number not in smooth])[0]
        for place in np.flatnonzero(is_smooth).tolist():
            series[place] = self._functions[:, smooth.index(numbers[place])]
            errors[place] = chebyshev.remainder(series[place]) + self._tolerance * np.abs(series[place]).sum(axis=0)
        return series, errors

    def _instant(self, number: int) -> Instant:
        return Instant(self._stretch.piece, float(self._stretch.instants(MOST_DEGREE)[number]))

    def _fit(self, degree: int, accuracy: Accuracy) -> bool:
        """Interpolate with this degree, and return whether that is accurate enough."""
        stretch, size, numbers = self._stretch, len(self.states), range(0, MOST_DEGREE + 1, MOST_DEGREE // degree)
        for number in (number for number in numbers if number not in self._known):
            self._known[number] = self.chain.projection(self._instant(number), self.states)
        sampled = [self._known[number].rates for number in numbers]
        sources, targets, moves = _on_one_pattern([rates.inflow for rates in sampled])
        leaks, totals = np.array([rates.leaks for rates in sampled]), np.array([rates.totals for rates in sampled])
        functions = np.array([self.chain.values(stretch.numbers, self._instant(k), self.states) for k in numbers])
        values = np.hstack([moves, leaks, functions.reshape(len(numbers), -1)])
        series = chebyshev.fit(values)
        relative = np.abs(series) / np.maximum(np.abs(values).max(axis=0), np.finfo(float).tiny)
        excess, first_leak = stretch.excess(chebyshev.remainder(series), values, accuracy), len(sources)
        parts = np.split(series, [first_leak, first_leak + size], axis=1)
        self.rates = VaryingRates(
            sources, targets, parts[0], parts[1], chebyshev.fit(totals), self.duration, self._tolerance
        )
        self._functions: Floats = parts[2].reshape(functions.shape)
        self._sizes = relative.max(axis=1, initial=0.0)
        self._excess = np.bincount(sources, excess[:first_leak], size) + excess[first_leak : first_leak + size]
        return bool(max(self._excess.max(), excess.max()) * self.duration <= accuracy.leak)


def middle_of(stretch: Stretch) -> Instant:
    return Instant(stretch.piece, float(stretch.instants(2)[1]))


def _integrated(series: Floats, moments: Floats) -> Floats:
    """The integral of each rate times the probability of its source."""
    return np.asarray(np.maximum(np.sum(series * moments, axis=0), 0.0))


def _on_one_pattern(inflows: Sequence[Any]) -> tuple[Indices, Indices, Floats]:
    """The sources and targets of the entries that any of these matrices has, and their values by matrix."""
    size, entries = inflows[0].shape[0], [inflow.tocoo() for inflow in inflows]
    keys = [each.row.astype(np.int64) * size + each.col for each in entries]
    alike = all(np.array_equal(each, keys[0]) for each in keys)
    union = keys[0] if alike else np.unique(np.concatenate(keys))
    values = np.zeros((len(inflows), len(union)))
    for row, own, each in zip(values, keys, entries, strict=True):
        row[slice(None) if alike else np.searchsorted(union, own)] = each.data
    return (union % size).astype(np.int32), (union // size).astype(np.int32), values
