"""The search for the greatest likelihood: a possible start, a climb, the intervals, and climbs from other starts."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.ascent import (
    CONVERGED,
    FLAT,
    Summit,
    climb,
    climb_by_guess,
    decrement,
    definite,
    information_at,
)
from cosimla_dsl.fitting.exact.problem import TooLarge
from cosimla_dsl.fitting.marginals import Marginal, marginals_of
from cosimla_dsl.fitting.profiles import FAR, HIGHER, End, FoundHigher, ends_of
from cosimla_dsl.fitting.simplices import Simplex, full_simplices, simplex_between
from cosimla_dsl.fitting.surface import Point, Surface, is_invalid
from cosimla_dsl.fitting.unknowns import Unknown
from cosimla_dsl.fitting.watched import Watched
from cosimla_dsl.immutable import immutable

_AIM = 1e-9  # the decrement of the final maximum, which is then within 0.0001 standard errors
_OTHER_STARTS = 3  # each costs about as much as the first climb
_SCATTER = 1.5  # they differ from the maximum by up to this much in each coordinate: a factor of 4.5 in a rate
# The shares of the largest effort that a start may take. A poor one can cost minutes, where one nearby costs nothing.
_ALLOWANCES = 0.01, 0.1, 1.0
_MOST_TOO_LARGE = 3  # starts that exceed one allowance; more would cost as much as the next allowance does
_MOST_ATTEMPTS = 12  # climbs that begin again, from a higher point or with a new bound
_TO_THE_BOUND = 20.0  # a parameter that is running to a bound is brought nearer by this power of e
_SLIGHT_DRIFT = 0.1  # along a ridge, which is not worth another climb
_AS_HIGH = 1e-6  # a point on a ridge may be lower by this much
_AT_A_WALL = 1e-2  # a climb that is stuck this near to 0 or 1 may have met a bound that only the model knows


class NoStart(Exception):
    """No point that was tried has a likelihood. The latest trial comes first."""

    def __init__(self, tried: list[Point]) -> None:
        self.tried = tried


@immutable
class Maximum:
    """A maximum at which the Newton decrement is small, with the ends of each parameter's interval."""

    surface: Surface
    summit: Summit
    ends: list[tuple[End, End]]  # by coordinate
    marginals: list[Marginal]  # by fitted number
    rivals: tuple[Point, ...] = ()  # other maxima, outside the intervals, that the data do not rule out

    def holds(self, point: Point) -> bool:
        """Whether each of the point's parameters lies in its interval."""
        pairs = zip(point.place, self.ends, strict=True)
        return all(low.coordinate <= coordinate <= high.coordinate for coordinate, (low, high) in pairs)


class Estimation:
    """One search. Its attributes hold what has been found so far, so it may be broken off at any evaluation."""

    def __init__(
        self,
        likelihood: Watched,
        unknowns: Sequence[Unknown],
        z: float,
    ) -> None:
        """An interval reaches to the normal quantile `z`."""
        self._likelihood, self._z, self._tell = likelihood, z, likelihood.tell
        self._unknowns, self._simplices = list(unknowns), list[Simplex]()
        self.surface = Surface(likelihood, unknowns)
        self.maximum: Maximum | None = None
        self.decrement = math.inf  # at the end of the last climb

    @property
    def _all(self) -> Flags:
        return np.ones(len(self.surface.unknowns), bool)

    def run(self) -> None:
        """Search. `maximum` stays None if the search does not converge."""
        self._tell("fitting", None)
        self._likelihood.allow(_ALLOWANCES[0])
        self._add_walls(np.array([each.start for each in self._unknowns]), walls=(0.0,))
        if self._likelihood.has_totals:
            self._use(list(full_simplices(self._unknowns, self._likelihood.is_invalid)))
        point = self._possible_start()
        for _ in range(_MOST_ATTEMPTS + len(self._unknowns)):
            self._tell("fitting", None)
            summit = self._summit(point)
            self.decrement, values = summit.decrement, self.surface.values(summit.point.place)
            if summit.decrement > CONVERGED:
                if not (self._add_simplex(values) or self._add_walls(values, walls=(0.0, 1.0))):
                    return
                point = self._possible_start()
                continue
            try:
                ends = list(self._intervals(summit))
                self.maximum = Maximum(self.surface, summit, ends, marginals_of(self.surface, summit, ends, self._z))
                if self._add_simplex(values):  # a profile may have been stopped by its edge
                    self.maximum, point = None, self.surface.at(self.surface.place(values))
                    continue
                with self._likelihood.thrifty():
                    self.maximum = replace(self.maximum, rivals=tuple(self._rivals(self.maximum)))
                return
            except FoundHigher as higher:
                self.maximum, point = None, higher.point

    def _use(self, simplices: list[Simplex]) -> None:
        self._simplices, self.surface = simplices, Surface(self._likelihood, self._unknowns, simplices)

    def _add_simplex(self, values: Floats) -> bool:
        """Learn the total that some parameters share, if the search has come upon one on its way from these values."""
        if self.surface.last_invalid is None:
            return False
        found = simplex_between(self._unknowns, values, self.surface.last_invalid, self._likelihood.is_invalid)
        if not found or any(set(found.members) & set(each.members) for each in self._simplices):
            return False
        self._use([*self._simplices, found])
        return True

    def _possible_start(self) -> Point:
        """The start; or if it has no likelihood, the first of some points around it that has."""
        start, random, tried = self.surface.start, np.random.default_rng(0), list[Point]()
        axes = np.eye(len(start))
        together = np.ones(len(start))
        directions = [-together, *-axes, together, *axes, *random.uniform(-1, 1, (2, len(start)))]
        shifts = (reach * direction for reach in (FAR / 2, 0.5, 1.2 * FAR) for direction in directions)
        places = [start, *(start + shift for shift in shifts)]
        for share in _ALLOWANCES:
            too_large = 0
            for place in places:
                self._likelihood.allow(share)
                if (point := self.surface.at(place)).is_possible:
                    return point
                tried.append(point)
                too_large += isinstance(point.refusal, TooLarge)
                if too_large == _MOST_TOO_LARGE:
                    break
            else:
                places = [start] if tried[0].refusal else []
        raise NoStart(tried[::-1])

    def _add_walls(self, values: Floats, walls: Sequence[float]) -> bool:
        """Give a bound to each parameter that is at one of these walls, if the model refuses to cross it there.

        That is how a rate that starts at 0 learns to stay positive, and a probability to stay below 1.
        """
        unknowns = list(self._unknowns)
        members = {member for simplex in self._simplices for member in simplex.members}
        for index, unknown in enumerate(unknowns):
            for wall in () if index in members else walls:
                outward = 1 if wall else -1
                is_near = 0 <= outward * (wall - values[index]) < _AT_A_WALL and unknown.low < wall < unknown.high
                if is_near and self._is_refused(values, index, wall, outward * 1e-6):
                    bounded = unknown._replace(high=wall) if wall else unknown._replace(low=wall)
                    unknowns[index] = bounded
        if unknowns == self._unknowns:
            return False
        self._unknowns = unknowns
        self._use(self._simplices)
        return True

    def _is_refused(self, values: Floats, index: int, wall: float, step: float) -> bool:
        on, beyond = (np.where(np.arange(len(values)) == index, value, values) for value in (wall, wall + step))
        try:
            self._likelihood.probe(beyond)
        except CosimlaError as error:
            return is_invalid(error)
        return self._likelihood.fails_far_out(on, beyond)

    def _summit(self, start: Point) -> Summit:
        """Climb, take any parameter that is running to a bound all the way, and measure the information with care."""
        summit = climb(self.surface, start, self._all, _AIM)
        values = self.surface.values(summit.point.place)
        if (rising := [simplex.rising(values) for simplex in self._simplices]) != self._simplices:
            self._use(rising)
            if not (start := self.surface.at(self.surface.place(values))).is_possible:
                start = self._possible_start()
            summit = climb(self.surface, start, self._all, _AIM)
        summit = self._nearest_to_start(summit)
        if (nearer := self._at_bounds(summit)) is not summit.point:
            summit = climb(self.surface, nearer, self._all, _AIM)
        information = information_at(self.surface, summit.point, self._all, summit.information, central=True)
        return Summit(summit.point, information, decrement(summit.point.gradient, information))

    def _nearest_to_start(self, summit: Summit) -> Summit:
        """Undo any drift along a ridge, so that values which the data leave open stay near those of the model."""
        information = information_at(self.surface, summit.point, self._all, summit.information, central=True)
        curvatures, axes = np.linalg.eigh(information)
        ridges = axes[:, np.abs(curvatures) < FLAT] * (np.abs(np.diag(information)) >= FLAT)[:, None]
        drift = ridges @ ridges.T @ (summit.point.place - self.surface.start)
        if (
            np.abs(drift).max() < _SLIGHT_DRIFT
            or not (start := self.surface.at(summit.point.place - drift)).is_possible
        ):
            return summit
        again = climb(self.surface, start, self._all, _AIM)
        return again if again.point.value >= summit.point.value - _AS_HIGH else summit

    def _at_bounds(self, summit: Summit) -> Point:
        point, scales = summit.point, self.surface.scales
        for index in np.flatnonzero(np.abs(np.diag(summit.information)) < FLAT):
            side = np.sign(point.gradient[index])
            if side and np.isfinite((scales.high if side > 0 else scales.low)[index]):
                place = point.place.copy()
                place[index] += side * _TO_THE_BOUND
                point = max(point, self.surface.at(place), key=lambda each: each.value)
        return point

    def _intervals(self, summit: Summit) -> Iterator[tuple[End, End]]:
        for index in range(len(self._all)):
            self._tell("finding the intervals", index / len(self._all))
            yield ends_of(self.surface, summit, index, self._z)

    def _rivals(self, maximum: Maximum) -> Iterator[Point]:
        """Climb from other starts, and yield the other maxima that are nearly as high."""
        top, information, _ = maximum.summit

        def is_known(point: Point) -> bool:
            gap = point.place - top.place
            return point.value <= top.value + HIGHER and float(gap @ information @ gap) < self._z**2

        for count, place in enumerate(self._other_starts(maximum.summit)):
            self._tell("trying other starts", count / _OTHER_STARTS)
            if (start := self.surface.at(place)).is_unknown:
                start = self.surface.at((place + top.place) / 2)
            if not start.is_possible:
                continue
            point, _ = climb_by_guess(self.surface, start, self._all, information, CONVERGED, is_known)
            if not is_known(point):
                point = climb(self.surface, point, self._all, CONVERGED, is_known).point
            if point.value > top.value + HIGHER + point.error + top.error:
                raise FoundHigher(point)
            if top.value - point.value < self._z**2 / 2 and not is_known(point) and not maximum.holds(point):
                yield point

    def _other_starts(self, summit: Summit) -> Floats:
        """Scatter places around the maximum, so that each coordinate goes to both sides."""
        scales, start, random = self.surface.scales, self.surface.start, np.random.default_rng(0)
        # A parameter with no bound may stand in an exponent, and only its standard error tells what a large change is.
        reach = np.minimum(_SCATTER, 10 / np.sqrt(np.diag(definite(summit.information))))
        reach[np.isfinite(scales.low) | np.isfinite(scales.high)] = _SCATTER
        shares = np.column_stack([random.permutation(np.linspace(-1, 1, _OTHER_STARTS + 1)) for _ in start])
        has_run_off = np.abs(np.diag(summit.information)) < FLAT
        return np.where(has_run_off, start, summit.point.place) + reach * shares[:_OTHER_STARTS]
