"""Intervals by profile likelihood.

Hold one parameter at a distance t from its fitted value, and maximise over the others. If the log-likelihood then
falls short of its maximum by D, the root r(t) = √(2 D) is about standard normal, and the interval ends where r reaches
the normal quantile z. Newton's method finds that place, from where the quadratic shape of the maximum puts it. So one
evaluation is enough where that shape holds.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.fitting.ascent import Summit, climb, climb_by_guess, decrement, definite
from cosimla_dsl.fitting.surface import Point, Surface

FAR = math.log(100)  # an interval that reaches this far beyond the start and the fitted value is taken to have no end
_FARTHEST = 150.0  # unless the likelihood is falling steadily towards an end within this distance
HIGHER = 0.01  # a point that is higher by this much shows that the maximum has not been found
_LEVEL = 0.05  # a smaller fall of the log-likelihood counts as none
_NEAR = 0.1  # if r is within this share of z, one more Newton step is taken on trust
_QUADRATIC = 0.25  # if r is within this share of z at the first trial, the quadratic shape holds, provided that
_SMALL_CORRECTION = 0.2  # it leaves no more than this to gain by the other parameters
_NEARBY = 0.5  # the change of a coordinate, a factor of 1.6 in a rate, over which the curvature stays much the same
_AIM = 1e-3  # of a climb to the profile
_AIM_ON_A_RIDGE = 1e-6  # so that a query which is constant along the ridge is seen to be
_MOST_TRIALS = 40


class End(NamedTuple):
    """One end of a parameter's interval."""

    coordinate: float  # infinite, if the likelihood does not fall far enough
    point: Point  # on the profile: near the end, or if there is none, the farthest that was tried
    is_quadratic: bool = False
    halfway: Point | None = None  # if there is no end, a point on the way
    is_level: bool = False  # the likelihood does not fall at all


class FoundHigher(Exception):
    """A profile has come upon a point above the supposed maximum."""

    def __init__(self, point: Point) -> None:
        self.point = point


class _Trial(NamedTuple):
    distance: float
    point: Point
    root: float  # r
    slope: float  # dr/dt


def ends_of(surface: Surface, summit: Summit, index: int, z: float) -> tuple[End, End]:
    """The lower and the upper end of a coordinate's interval."""
    return Profile(surface, summit, index, -1, z).end(), Profile(surface, summit, index, 1, z).end()


class Profile:
    """The profile of one coordinate, on one side of the maximum."""

    def __init__(self, surface: Surface, summit: Summit, index: int, side: int, z: float) -> None:
        self._surface, self._top, self._index, self._side, self._z = surface, summit.point, index, side, z
        self._others = np.arange(len(summit.point.place)) != index
        self._information = summit.information[np.ix_(self._others, self._others)]
        covariances = np.linalg.inv(definite(summit.information))[index]
        self._stderr = math.sqrt(covariances[index])
        self._tangent = side * covariances / covariances[index]  # how all coordinates move with t, at the maximum
        self._inside = [_Trial(0.0, summit.point, 0.0, 0.0)]  # the trials with r < z, by rising distance

    def end(self) -> End:
        z, origin = self._z, self._top.place[self._index]
        limit = max(self._side * (self._surface.start[self._index] - origin), 0.0) + FAR
        distance, outside = min(z * self._stderr, 1.0), None
        for count in range(_MOST_TRIALS):
            trial = self._try(distance, is_first=not count)
            newton = distance + (z - trial.root) / trial.slope if trial.slope > 0 else math.inf
            if abs(trial.root - z) <= _NEAR * z and abs(newton - distance) <= 2 * _NEAR * min(distance, 1.0):
                is_quadratic = abs(newton / (z * self._stderr) - 1) <= _QUADRATIC
                return End(origin + self._side * newton, trial.point, is_quadratic)
            if trial.root < z:
                self._inside.append(trial)
            else:
                outside = trial
            inner = self._inside[-1].distance
            if outside is None:
                if distance >= limit and self._falls_steadily():
                    limit = (1 + _QUADRATIC) * z * distance / trial.root
                if distance >= limit:
                    break
                distance = min(newton, 2 * distance, limit)
            elif outside.distance - inner > (_NEAR if outside.point.is_unknown else 1e-3) * min(outside.distance, 1.0):
                margin = (outside.distance - inner) / 20
                is_bracketed = inner + margin < newton < outside.distance - margin
                distance = newton if is_bracketed else (inner + outside.distance) / 2
            else:
                break
        if outside is None or outside.point.is_unknown:
            return self._open_end()
        return End(origin + self._side * outside.distance, self._inside[-1].point)  # at a cliff

    @property
    def _halfway(self) -> _Trial:
        return min(self._inside, key=lambda trial: abs(trial.distance - self._inside[-1].distance / 2))

    def _falls_steadily(self) -> bool:
        """Whether r rises in a line towards z. A weak curvature leads to an end, as for a in `a * exp(b * year)`."""
        last, halfway = self._inside[-1], self._halfway
        if last.root * _FARTHEST < self._z * last.distance or not 0 < halfway.distance < last.distance:
            return False
        return abs(halfway.root / halfway.distance * last.distance / last.root - 1) < _QUADRATIC

    def _open_end(self) -> End:
        last, halfway = self._inside[-1], self._halfway
        is_level = last.distance >= 1 and last.root**2 / 2 < _LEVEL
        return End(self._side * math.inf, last.point, halfway=halfway.point, is_level=is_level)

    def _try(self, distance: float, is_first: bool) -> _Trial:
        """Maximise over the other coordinates, at this distance."""
        point = self._first_guess(distance)
        if not point.is_possible:
            return _Trial(distance, point, math.inf, 0.0)
        gain, tangent = decrement(point.gradient[self._others], self._information), self._tangent
        is_as_expected = abs(self._root(point.value + gain) / self._z - 1) <= _QUADRATIC
        if not (is_first and is_as_expected and gain <= _SMALL_CORRECTION):
            point, gain, tangent = self._climbed(point), 0.0, self._alone
        if point.value > self._top.value + HIGHER + point.error + self._top.error:
            raise FoundHigher(point)
        root = self._root(point.value + gain)
        return _Trial(distance, point, root, -float(point.gradient @ tangent) / root if root else 0.0)

    def _climbed(self, point: Point) -> Point:
        """Climb to the profile. The information at the maximum is trusted only while the others stay near it."""
        point, has_arrived = climb_by_guess(self._surface, point, self._others, self._information, _AIM)
        if not has_arrived or np.abs(point.place - self._top.place)[self._others].max(initial=0.0) > _NEARBY:
            point = climb(self._surface, point, self._others, _AIM).point
        if self._top.value - point.value < _LEVEL:
            point, _ = climb_by_guess(self._surface, point, self._others, self._information, _AIM_ON_A_RIDGE)
        return point

    def _first_guess(self, distance: float) -> Point:
        """Go on from the last trial inside the interval: as the profile was heading, or failing that, straight."""
        *earlier, last = self._inside
        heading = self._tangent
        if earlier:
            heading = (last.point.place - earlier[-1].point.place) / (last.distance - earlier[-1].distance)
        point = self._surface.at(last.point.place + (distance - last.distance) * heading)
        if point.is_possible or not self._others.any():
            return point
        return self._surface.at(last.point.place + (distance - last.distance) * self._alone)

    @property
    def _alone(self) -> Floats:
        """The direction in which only this coordinate moves."""
        return np.where(self._others, 0.0, self._side)

    def _root(self, value: float) -> float:
        return math.sqrt(2 * max(self._top.value - value, 0.0))
