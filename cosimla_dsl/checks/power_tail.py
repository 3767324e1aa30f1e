"""Whether the stationary law has a power-law tail, under which every finite sample looks more precise than it is.

Far out along a variable x, let a be the power for which x^a has no drift. If a is the same at two very different
distances, the tail is a power: P(X > x) ~ x^-b, where b is a plus the power of x in the rate at which x changes by
a fixed share. A reward that grows like x^g then has a mean if g < b. Under a geometric tail, a grows with x.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.analyses.estimate import Doubt
from cosimla_dsl.checks.base import Evidence, redesigning
from cosimla_dsl.runtime.native import Floats
from cosimla_dsl.simulation.context import Context
from cosimla_dsl.simulation.moves import list_moves

_DISTANCES = 2**20, 2**30
_NEAR_DISTANCES = 2**10, 2**14  # for a model with draws, whose outcomes may grow in number with x
_STATES = 8  # typical values of the other variables
_MOST_VARIABLES = 64
_POWERS = np.geomspace(0.02, 64, 400)  # under a higher power, every moment that a measure needs is finite
_ALIKE = 0.2  # the most by which the two powers may differ, in their logarithms
_SLACK = 0.05  # the accuracy of b


class Tail(NamedTuple):
    variable: str
    power: float  # b
    memory: float  # the time that x takes to halve grows like this power of x
    growth: Floats  # g, for each of a path's sums


def check(evidence: Evidence) -> Doubt | None:
    if not (evidence.solution.simulated and evidence.context.compiled.request.horizon.is_endless):
        return None
    for tail in tails_of(evidence.context):
        growth = largest_growth(evidence, tail.growth)
        if tail.power > 2 * growth + tail.memory + _SLACK:
            continue  # a cycle's reward has a variance
        cause = f"the law of {tail.variable} has a heavy tail, like a power -{max(tail.power, 0):.2g}"
        return without_variance(evidence, cause, tail.power - growth if tail.power > growth + _SLACK else 0.0)
    return None


def largest_growth(evidence: Evidence, by_column: Floats) -> float:
    """Among the sums that the estimate depends on."""
    columns = [evidence.context.compiled.request.columns[term.sum] for term in evidence.terms if term.sum.term]
    return float(by_column[columns].max(initial=0.0))


def without_variance(evidence: Evidence, cause: str, surplus: float) -> Doubt:
    """The doubt for a reward that has moments only up to about the order 1 + `surplus`, which is below 2."""
    design, finite = evidence.design, surplus > 0
    # All that the trips outside A add is within the exposure, since h grows as fast as the tail falls.
    error = float(evidence.spread.exposures.sum()) / min(surplus, 1.0) if finite else math.inf
    if design and design.exact and error <= evidence.estimate.goal / 2:
        return Doubt(error=error)
    verdict = "the sample looks more precise than it is" if finite else "the mean may be infinite"
    return Doubt(
        f"{cause}, so {verdict}"
        + ("; with no sets given, --estimator auto extrapolates such a tail in one variable" if finite else ""),
        redesigning(evidence.analysis, lambda designer: designer.close_off()),
    )


def rays_of(model: ir.Model) -> list[tuple[int, int]]:
    """Some of the variables that have no bound, each with the sign of that side."""
    rays = [(k, 1) for k, variable in enumerate(model.variables) if variable.high is None]
    rays += [(k, -1) for k, variable in enumerate(model.variables) if variable.low is None]
    return rays[:: len(rays) // _MOST_VARIABLES + 1]


@lru_cache(maxsize=8)
def tails_of(context: Context) -> list[Tail]:
    model, typical = context.model, context.pilots.typical
    distances = _NEAR_DISTANCES if any(rule.draws for rule in model.rules) else _DISTANCES
    base = typical[np.linspace(0, len(typical) - 1, _STATES).astype(int)]
    tails = []
    for variable, sign in rays_of(model):
        near = _far_out(context, base, variable, sign * distances[0])
        far = near and _far_out(context, base, variable, sign * distances[1])
        if near and far and abs(math.log(far.power / near.power)) < _ALIKE:
            octaves = math.log(distances[1] / distances[0])
            pace = math.log(far.pace / near.pace) / octaves
            growth = np.nan_to_num(np.log(far.rewards / near.rewards) / octaves, nan=0.0, neginf=0.0, posinf=1.0)
            tails.append(Tail(model.variables[variable].name, far.power + pace, max(-pace, 0.0), growth))
    return tails


class _Local(NamedTuple):
    power: float  # a
    pace: float  # the rate at which x changes by a fixed share
    rewards: Floats  # the size of each sum, per unit of time


def _far_out(context: Context, base: np.ndarray, variable: int, value: int) -> _Local | None:
    """None unless x^a has no drift there for a moderate a."""
    states = base.copy()
    states[:, variable] = value
    moves = list_moves(context.program, states)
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
