"""Stages in which rates or rewards change smoothly. Each is interpolated from its values at a few instants."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.chebyshev import MOST_DEGREE
from cosimla_dsl.algebra.transient.stiff import by_collocation, implicit_work
from cosimla_dsl.algebra.transient.varying import VaryingRates, by_series, series_work
from cosimla_dsl.arrays import Floats, Indices
from cosimla_dsl.methods.time_varying.frozen import Instant
from cosimla_dsl.methods.time_varying.stages import Accuracy, Flows, Leak, Moved, Stage, Travels
from cosimla_dsl.methods.time_varying.stretch import DEGREES, FIT_SHARE, Stretch, middle_of
from cosimla_dsl.methods.transient.projection import Projection
from cosimla_dsl.work import OverAllowanceError, at_most

_STIFF_WORK = 3e7  # a series that takes less work is never replaced by implicit steps
_MOST_OVERRUN = 16  # times their usual work, after which implicit steps are given up
_STAGES_AT_ONCE = 2  # a stage is made while the last one is still held
_TAIL_SHARE = 1e-3  # of the allowed leak may be lost by cutting off the series


class Smooth(Stage):
    """A stretch with its rates and rewards as polynomials. Unless it `fits`, the stretch is too long for them."""

    def __init__(self, stretch: Stretch, middle: Projection, degree: int, accuracy: Accuracy) -> None:
        """`middle` has the states, and the rates in the middle of the stretch. The degree rises from `degree`."""
        super().__init__(stretch.chain, middle_of(stretch), middle.states)
        self._stretch, self.duration, self._tolerance = stretch, stretch.duration, stretch.tolerance(accuracy)
        self._known = {MOST_DEGREE // 2: middle}  # by the number of its instant at the highest degree
        for each in DEGREES[DEGREES.index(degree) :]:
            self.bytes = (each + 1) * middle.bytes  # a projection for each instant
            self.chain.require_room(_STAGES_AT_ONCE * self.bytes)
            self.fits = self._fit(each, accuracy) and not stretch.hides(self.states, each, accuracy)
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
        share = swept.share + self._tolerance * jumps + min(self._tolerance, FIT_SHARE * accuracy.share)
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
