"""Whether a reward grows so fast, as 2^n can, that it has no variance even under a geometric tail.

Far out along a variable x, let θ be the exponent for which exp(θx) has no drift. Then P(X > x) falls like exp(−θx).
A reward that grows like exp(γx) there has a mean if γ < θ, and a variance if 2γ < θ.
"""

import math
from bisect import bisect_left
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl.analyses.estimate import Doubt
from cosimla_dsl.checks.base import Evidence
from cosimla_dsl.checks.power_tail import largest_growth, rays_of, without_variance
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.runtime.native import Floats, Ints
from cosimla_dsl.simulation.context import Context
from cosimla_dsl.simulation.moves import Moves, list_moves
from cosimla_dsl.simulation.pilot import spaced

_DISTANCES = [2**k for k in range(14, 3, -1)]  # the furthest at which the reward does not overflow is used
_SPAN = 8  # the reward's growth is measured over one part in so many of the distance
_STATES = 64  # typical values of the other variables; their mean drift must be about right
_EXPONENTS = np.geomspace(1e-6, 64, 4000)  # less than half a percent apart


class Slope(NamedTuple):
    variable: str
    decay: float  # θ, or a little less
    growth: Floats  # γ, for each of a path's sums


def check(evidence: Evidence) -> Doubt | None:
    context, model = evidence.context, evidence.context.model
    if not (evidence.solution.simulated and context.compiled.request.horizon.is_endless):
        return None
    if context.options.importance != "off" or any(doubt.warning for doubt in evidence.estimate.doubts):
        return None
    degree = degrees(model, [domain(variable) for variable in model.variables])
    if all(degree(measure.node.args[0]) < math.inf for measure in evidence.analysis.measures):
        return None
    for slope in _slopes_of(context):
        if slope.decay < 2 * (growth := largest_growth(evidence, slope.growth)):
            cause = f"the reward grows nearly as fast as far values of {slope.variable} get rare, or faster"
            return without_variance(evidence, cause, slope.decay / growth - 1)
    return None


@lru_cache(maxsize=8)
def _slopes_of(context: Context) -> list[Slope]:
    base = spaced(context.pilots.typical, _STATES)
    slopes = (_slope(context, base, variable, sign) for variable, sign in rays_of(context.model))
    return [slope for slope in slopes if slope]


def _slope(context: Context, base: Ints, variable: int, sign: int) -> Slope | None:
    """None unless the variable drifts back from far out."""

    def moves_at(distance: int) -> Moves | None:
        states = base.copy()
        states[:, variable] = base[0, variable] + sign * distance
        moves = list_moves(context.program, states)
        return moves if moves.listed.all() and moves.holds.all() else None

    for distance in _DISTANCES:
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
    return Slope(context.model.variables[variable].name, float(_EXPONENTS[too_high - 1]), growth)
