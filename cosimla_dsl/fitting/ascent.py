"""Climb to a local maximum of the log-likelihood.

Each round measures the information matrix J, which is minus the Hessian, by differences of the gradient g. The Newton
decrement gᵀJ⁻¹g / 2 then says how much is still to gain. While that is too much, SciPy's dogleg method takes steps
within a trust region, and BFGS keeps J up to date. A point with no likelihood only shrinks the region.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.fitting.surface import Point, Surface

# A curvature below this leaves a parameter open to a factor of e^20, and counts as none. Steps and decrements use it as
# a floor, so that a climb neither drifts along a flat direction nor follows a parameter all the way to infinity.
FLAT = 1e-2
CONVERGED = 1e-3  # a decrement that puts the maximum within a twentieth of a standard error
_LEAST_PROGRESS = 1e-4  # of a round, for the next to be worth its evaluations
_MOST_ROUNDS = 30
_LONGEST_STEP = 2.0  # a rate changes by at most e² at a time, so that no trial is far costlier than the last
_DIFFERENCE = 1e-4  # the step of a difference; or if that is less, this share of a standard error:
_SHARE_OF_STDERR = 1e-2


class Summit(NamedTuple):
    """Where a climb has ended, and the information matrix of the coordinates that it was free to change."""

    point: Point
    information: Floats
    decrement: float


class _Arrived(Exception):
    """Ends SciPy's iteration, whose own test looks at the gradient alone."""


def climb(
    surface: Surface, point: Point, free: Flags, aim: float, is_known: Callable[[Point], bool] = lambda point: False
) -> Summit:
    """Climb by the `free` coordinates until at most `aim` is left to gain, nothing helps, or a point `is_known`."""
    information, has_stalled = None, False
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        information = information_at(surface, point, free, information)
        left = decrement(point.gradient[free], information)
        if left <= aim or has_stalled or not rounds_left:
            break
        higher, _ = _quasi_newton(surface, point, free, definite(information), aim / 10, is_known)
        point, has_stalled = higher, higher.value - point.value < _LEAST_PROGRESS
        if is_known(point):
            break
    assert information is not None
    return Summit(point, information, left)


def climb_by_guess(
    surface: Surface,
    point: Point,
    free: Flags,
    guess: Floats,
    aim: float,
    is_known: Callable[[Point], bool] = lambda point: False,
) -> tuple[Point, bool]:
    """Climb for one round on a guess of the information. Return the highest point, and whether it seems to do."""
    if decrement(point.gradient[free], guess) <= aim:
        return point, True
    return _quasi_newton(surface, point, free, definite(guess), aim, is_known)


def information_at(
    surface: Surface, point: Point, free: Flags, rough: Floats | None, *, central: bool = False
) -> Floats:
    """Minus the Hessian, by forward or `central` differences. A `rough` one tells how short the steps must be."""
    steps = np.full(free.sum(), _DIFFERENCE)
    if rough is not None:
        steps = np.minimum(steps, _SHARE_OF_STDERR / np.sqrt(np.maximum(np.abs(np.diag(rough)), FLAT)))
    rows = np.zeros((len(steps), len(steps)))
    for row, shift in enumerate(steps[:, None] * np.eye(len(free))[free]):
        slopes: list[Floats] = []
        for side in 1, -1:
            if (central or not slopes) and (near := surface.at(point.place + side * shift)).is_possible:
                slopes.append(side * (point.gradient - near.gradient)[free] / steps[row])
        rows[row] = np.mean(slopes, axis=0) if slopes else 0.0
    return (rows + rows.T) / 2


def definite(information: Floats) -> Floats:
    """The matrix with the same axes whose curvatures are all positive, and at least `FLAT`."""
    curvatures, axes = np.linalg.eigh(information)
    least = max(FLAT, 1e-14 * np.abs(curvatures).max(initial=0.0))  # a smaller share would be lost to rounding
    return (axes * np.maximum(np.abs(curvatures), least)) @ axes.T


def decrement(gradient: Floats, information: Floats) -> float:
    """What a Newton step would gain."""
    return float(gradient @ np.linalg.solve(definite(information), gradient)) / 2


def _quasi_newton(
    surface: Surface, best: Point, free: Flags, information: Floats, aim: float, is_known: Callable[[Point], bool]
) -> tuple[Point, bool]:
    """Return the highest point of one round, and whether the round has ended because it seemed to have arrived."""

    def loss(coordinates: Floats) -> tuple[float, Floats]:
        nonlocal best, information
        place = best.place.copy()
        place[free] = coordinates
        trial = best if np.array_equal(place, best.place) else surface.at(place)
        if trial.value > best.value:
            information = _updated(information, (place - best.place)[free], (best.gradient - trial.gradient)[free])
            best = trial
            if decrement(best.gradient[free], information) <= aim or is_known(best):
                raise _Arrived
        elif trial is not best and decrement(best.gradient[free], information) <= best.error:
            raise _Arrived  # the value is too coarse to show what is left to gain
        return -trial.value, -trial.gradient[free]

    # A round may take about twice as many steps as a new information matrix would cost.
    options = {"maxiter": 10 + 2 * int(free.sum()), "max_trust_radius": _LONGEST_STEP, "gtol": 0.0}
    try:
        with np.errstate(all="ignore"):
            minimize(loss, best.place[free], jac=True, hess=lambda _: information, method="dogleg", options=options)
    except _Arrived:
        return best, True
    return best, False


def _updated(information: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update for a step that has lowered the gradient by `change`, with Powell's damping."""
    expected = information @ step
    curvature, observed = step @ expected, step @ change
    if observed < 0.2 * curvature:
        weight = 0.8 * curvature / (curvature - observed)
        change = weight * change + (1 - weight) * expected
    return definite(information + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / curvature)
