"""A few points that outline the confidence region of a fit, at which its queries are answered again."""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.fitting.ascent import FLAT
from cosimla_dsl.fitting.estimation import Maximum
from cosimla_dsl.fitting.profiles import FAR

_MOST_FALL = 2.0  # an axis is shortened if the likelihood falls by this multiple of what its curvature promises
_MOST_SHORTENINGS = 8


class Region(NamedTuple):
    """Each point is the values of the fitted parameters, and lies where the log-likelihood is within about z² / 2."""

    axes: list[tuple[Floats, Floats]]  # the two ends of each principal axis that is not flat
    outliers: list[Floats]  # where the region is not an ellipsoid: the ends of profiles, and other maxima
    openings: list[tuple[Floats, Floats]]  # where it has no end: a point on the way, and one twice as far


def region_of(maximum: Maximum, z: float) -> Region:
    values, (top, information, _) = maximum.surface.values, maximum.summit
    curvatures, directions = np.linalg.eigh(information)
    has_openings = any(end.halfway for ends in maximum.ends for end in ends)
    is_bounded = curvatures > ((z / FAR) ** 2 if has_openings else 0.0)
    halves = (directions[:, is_bounded] * z / np.sqrt(curvatures[is_bounded])).T
    axes = [(_end_of_axis(maximum, -half, z), _end_of_axis(maximum, half, z)) for half in halves]
    outliers, openings = [rival.place for rival in maximum.rivals], []
    for curvature, ends in zip(np.diag(information), maximum.ends, strict=True):
        for end in ends:
            if end.halfway:
                openings.append((end.halfway.place, end.point.place))
            elif abs(curvature) < FLAT:  # it has run to a bound, and its profile is an axis that goes only one way
                axes.append((top.place, end.point.place))
            elif not end.is_quadratic or np.abs(end.point.place - top.place).max() > FAR:
                outliers.append(end.point.place)
    return Region(
        [(values(one), values(other)) for one, other in axes],
        list(map(values, outliers)),
        [(values(one), values(other)) for one, other in openings],
    )


def _end_of_axis(maximum: Maximum, half_axis: Floats, z: float) -> Floats:
    """The end of the axis, or a point nearer in if a straight line leaves the region early."""
    top = maximum.summit.point
    for _ in range(_MOST_SHORTENINGS):
        fall = top.value - maximum.surface.at(top.place + half_axis).value
        if fall <= _MOST_FALL * z**2 / 2:
            break
        half_axis = half_axis * max(z / math.sqrt(2 * fall), 0.5)
    return top.place + half_axis
