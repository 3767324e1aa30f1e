"""How fast the stationary law falls off far out along a variable."""

import math
from bisect import bisect_left
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.structure.moves import Moves, list_moves
from cosimla_dsl.structure.pilot import spaced

_DISTANCES = 2**20, 2**30
_NEAR_DISTANCES = 2**10, 2**14  # for a model with draws, whose outcomes may grow in number with x
_STATES = 8  # typical values of the other variables
_MOST_VARIABLES = 64
_POWERS = np.geomspace(0.02, 64, 400)  # under a higher power, every moment that a measure needs is finite
_ALIKE = 0.2  # the most by which the two powers may differ, in their logarithms
_SLACK = 0.05  # the accuracy of b


class PowerTail(NamedTuple):
    variable: str
    power: float  # b
    memory: float  # the time that x takes to halve grows like this power of x
    growth: Floats  # g, for each of a path's sums


def rays_of(model: ir.Model) -> list[tuple[int, int]]:
    """Some of the variables that have no bound, each with the sign of that side."""
    rays = [(k, 1) for k, variable in enumerate(model.variables) if variable.high is None]
    rays += [(k, -1) for k, variable in enumerate(model.variables) if variable.low is None]
    return rays[:: len(rays) // _MOST_VARIABLES + 1]


def power_tails(program: Program, model: ir.Model, typical: Ints) -> list[PowerTail]:
    distances = _NEAR_DISTANCES if any(rule.draws for rule in model.rules) else _DISTANCES
    base = typical[np.linspace(0, len(typical) - 1, _STATES).astype(int)]
    tails = []
    for variable, sign in rays_of(model):
        near = _far_out(program, base, variable, sign * distances[0])
        far = near and _far_out(program, base, variable, sign * distances[1])
        if near and far and abs(math.log(far.power / near.power)) < _ALIKE:
            octaves = math.log(distances[1] / distances[0])
            pace = math.log(far.pace / near.pace) / octaves
            growth = np.nan_to_num(np.log(far.rewards / near.rewards) / octaves, nan=0.0, neginf=0.0, posinf=1.0)
            tails.append(PowerTail(model.variables[variable].name, far.power + pace, max(-pace, 0.0), growth))
    return tails


class _Local(NamedTuple):
    power: float  # a
    pace: float  # the rate at which x changes by a fixed share
    rewards: Floats  # the size of each sum, per unit of time


def _far_out(program: Program, base: np.ndarray, variable: int, value: int) -> _Local | None:
    """None unless x^a has no drift there for a moderate a."""
    states = base.copy()
    states[:, variable] = value
    moves = list_moves(program, states)
    if not (moves.listed.all() and moves.holds.all()):
        return None
    shares = np.maximum(moves.steps[:, variable] / value, -1.0)
    # With no drift in x itself, the other variables are more likely out of balance than the tail a power.
    if not abs(moves.expected(shares).mean()) > _SLACK * moves.expected(shares**2).mean():
        return None
    drifts = moves.expected(np.expm1(np.log1p(shares)[:, None] * _POWERS)).mean(axis=0)
    if not (drifts[0] < 0 < drifts[-1]):
        return None
    pace = float(np.mean(moves.expected(np.minimum(shares**2, 1.0)) / moves.holds))
    return _Local(float(_POWERS[np.argmax(drifts > 0)]), pace, np.abs(moves.sums / moves.holds[:, None]).mean(axis=0))


_GEOMETRIC_DISTANCES = [2**k for k in range(14, 3, -1)]  # the furthest at which the reward does not overflow is used
_SPAN = 8  # the reward's growth is measured over one part in so many of the distance
_GEOMETRIC_STATES = 64  # typical values of the other variables; their mean drift must be about right
_EXPONENTS = np.geomspace(1e-6, 64, 4000)  # less than half a percent apart


class GeometricTail(NamedTuple):
    variable: str
    decay: float  # θ, or a little less
    growth: Floats  # γ, for each of a path's sums


def geometric_tails(program: Program, model: ir.Model, typical: Ints) -> list[GeometricTail]:
    base = spaced(typical, _GEOMETRIC_STATES)
    slopes = (_slope(program, model, base, variable, sign) for variable, sign in rays_of(model))
    return [slope for slope in slopes if slope]


def _slope(program: Program, model: ir.Model, base: Ints, variable: int, sign: int) -> GeometricTail | None:
    """None unless the variable drifts back from far out."""

    def moves_at(distance: int) -> Moves | None:
        states = base.copy()
        states[:, variable] = base[0, variable] + sign * distance
        moves = list_moves(program, states)
        return moves if moves.listed.all() and moves.holds.all() else None

    for distance in _GEOMETRIC_DISTANCES:
        span = distance // _SPAN
        if (far := moves_at(distance)) and (near := moves_at(distance - span)):
            break
    else:
        return None
    steps, kinds = np.unique(sign * far.steps[:, variable], return_inverse=True)
    chances = np.bincount(kinds, far.chances)
    with np.errstate(all="ignore"):
        too_high = bisect_left(_EXPONENTS, True, key=lambda exponent: np.sum(chances * np.expm1(exponent * steps)) >= 0)
        ratios = np.abs(far.sums).sum(axis=0) / np.abs(near.sums).sum(axis=0)
        growth = np.nan_to_num(np.log(ratios) / span, nan=0.0, posinf=0.0, neginf=0.0)
    if not 0 < too_high < len(_EXPONENTS):
        return None
    return GeometricTail(model.variables[variable].name, float(_EXPONENTS[too_high - 1]), growth)
