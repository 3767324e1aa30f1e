"""The log-likelihood as a function of unbounded coordinates, which has a value everywhere."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.problem import Invalid, TooLarge
from cosimla_dsl.fitting.likelihood import Inadmissible, LogLikelihood
from cosimla_dsl.fitting.scales import Scales
from cosimla_dsl.fitting.simplices import Fractions, Simplex
from cosimla_dsl.fitting.unknowns import Unknown

_INSIDE = 0.01  # a start on a bound or beyond it is moved inside by this share of the range, or of its unit
_ROUNDED = 40.0  # a coordinate whose value cannot be told from a bound


def is_invalid(refusal: CosimlaError) -> bool:
    """Whether the model itself is at fault at the values that were refused, and not only too large to solve."""
    return isinstance(refusal, Inadmissible) and not isinstance(refusal, TooLarge)


class Point(NamedTuple):
    """The log-likelihood at a place. It is −∞ where the model is refused, or cannot produce some row."""

    place: Floats
    value: float
    gradient: Floats  # by coordinate
    error: float = 0.0  # the numerical error of `value`
    impossible: tuple[int, ...] = ()  # the rows that have no probability
    refusal: CosimlaError | None = None

    @property
    def is_possible(self) -> bool:
        return self.value > -math.inf

    @property
    def is_unknown(self) -> bool:
        """Whether the model may be valid here, but its likelihood could not be computed."""
        return self.refusal is not None and not is_invalid(self.refusal)


class Surface:
    """Evaluates the likelihood of some unknowns, on the scales that their ranges give them."""

    def __init__(
        self,
        likelihood: Callable[[Floats], LogLikelihood],
        unknowns: Sequence[Unknown],
        simplices: Sequence[Simplex] = (),
    ) -> None:
        self._likelihood, self.fractions = likelihood, Fractions(unknowns, simplices)
        self._numbers = unknowns
        self.labels = [each.label for each in unknowns]  # by fitted number
        self.unknowns = self.fractions.unknowns  # by coordinate
        start, low, high = np.array([[each.start, each.low, each.high] for each in self.unknowns]).T
        self.scales = Scales(low, high, np.where(start == 0, 1.0, np.abs(start)))
        margin = _INSIDE * np.where(np.isfinite(high - low), high - low, self.scales.unit)
        inside = np.where(start <= low, low + margin, np.where(start >= high, high - margin, start))
        self.start = self.scales.coordinates(inside)
        self.last_refusal: CosimlaError | None = None
        self.last_invalid: Floats | None = None  # values at which a rule was at fault
        self._known: dict[bytes, Point] = {}  # central differences come back to the points of forward ones

    def with_simplices(self, simplices: Sequence[Simplex]) -> Surface:
        return Surface(self._likelihood, self._numbers, simplices)

    def values(self, place: Floats) -> Floats:
        """All the fitted numbers."""
        return self.fractions.values(self.scales.values(place))

    def place(self, values: Floats) -> Floats:
        # Far out, a value has been rounded to its bound.
        return np.nan_to_num(self.scales.coordinates(self.fractions.of(values)), posinf=_ROUNDED, neginf=-_ROUNDED)

    def at(self, place: Floats) -> Point:
        if (key := place.tobytes()) not in self._known or self._known[key].refusal:
            self._known[key] = self._evaluated(place)
        return self._known[key]

    def _evaluated(self, place: Floats) -> Point:
        level, values = np.zeros(len(place)), self.values(place)
        if not np.isfinite(values).all():
            return Point(place, -math.inf, level)
        try:
            found = self._likelihood(values)
            if found.value > -math.inf and not np.isfinite(found.gradient).all():
                raise CosimlaError("the likelihood has no finite slope")
        except CosimlaError as error:
            self.last_refusal = error
            self.last_invalid = values if isinstance(error, Invalid) else self.last_invalid
            return Point(place, -math.inf, level, refusal=error)
        if not found.value > -math.inf:
            return Point(place, -math.inf, level, impossible=found.impossible)
        gradient = self.fractions.gradient(self.scales.values(place), found.gradient)
        return Point(place, found.value, gradient * self.scales.slopes(place), found.error)
