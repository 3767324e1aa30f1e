"""Chooses how to propagate a vector through a given time, and does so."""

import math
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np

from cosimla_dsl.algebra.transient.absorption import for_ever
from cosimla_dsl.algebra.transient.implicit import by_implicit_steps
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated, Rates
from cosimla_dsl.algebra.transient.settled import by_decay, decay_of
from cosimla_dsl.algebra.transient.squaring import by_squaring, squaring_work
from cosimla_dsl.algebra.transient.stepping import ThreadTeam, by_steps, step_work
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError

_QUICK_WORK = 1e8  # uniformisation that takes no more work is never replaced
_MANY_STEPS = 2e5  # implicit steps cost about as much as a tenth of this many steps of uniformisation
# If uniformisation takes more steps and more work than these, an estimated error is better than waiting for a proved
# one.
_STIFF_STEPS, _SLOW_WORK = 1e6, 3e9
_MOST_STEPS = 1e100  # what underflows in this many steps is still far below any probability of interest
# A law also counts as settled if its relative error is within this many times its rounding; but never above this share.
_SETTLED_ROUNDINGS, _MOST_SETTLED_ERROR = 3, 1e-8
# Implicit steps would smooth away a period. A dtmc has none if each state stays put with at least this probability.
_LEAST_STAY = 1e-3


class Propagator(Enum):
    """A way to compute the action of the matrix exponential. The values are the words that reports use."""

    STILL = "standing still"
    STEPS = "uniformisation"
    SETTLED = "a bound on its decay"
    SQUARING = "squaring"
    IMPLICIT = "implicit steps"
    FOR_EVER = "one linear solve"


def stepping_work(rates: Rates, duration: float) -> float:
    """The work of uniformisation over this duration."""
    return rates.uniformisation_rate * duration * step_work(rates)


def propagator_for(rates: Rates, duration: float, allowance: float) -> Propagator:
    """Choose how to cover this duration.

    The choice is STEPS, even beyond the `allowance` of work, if nothing else will do.
    """
    if not rates.totals.any():
        return Propagator.STILL
    if duration == math.inf:
        return Propagator.FOR_EVER
    work, steps = stepping_work(rates, duration), rates.uniformisation_rate * duration
    if steps > _MOST_STEPS:
        raise CosimlaError(
            f"a time of {duration:g} is too long: it is over {_MOST_STEPS:g} steps of the chain",
            hint="ask for the long run instead, with no time",
        )
    if work <= _QUICK_WORK:
        return Propagator.STEPS
    smooth = rates.stays is None or rates.stays.min() >= _LEAST_STAY
    implicit = smooth and (steps > _MANY_STEPS if work > allowance else steps > _STIFF_STEPS and work > _SLOW_WORK)
    if squaring_work(rates, duration) < min(work / 2, allowance / 2, _SLOW_WORK if implicit else math.inf):
        return Propagator.SQUARING
    return Propagator.IMPLICIT if implicit else Propagator.STEPS


def has_settled(rates: Rates, law: Floats, duration: float, allowed: float) -> bool:
    """Whether SETTLED would save time, and have a relative error within `allowed` or near that of rounding."""
    if not _QUICK_WORK < stepping_work(rates, duration) < math.inf:
        return False
    decay = decay_of(rates, law)
    tolerated = max(allowed, _SETTLED_ROUNDINGS * decay.rounding * duration)
    return decay.spread * duration <= min(tolerated, _MOST_SETTLED_ERROR)


def propagate(
    propagator: Propagator,
    rates: Rates,
    vector: Floats,
    durations: Sequence[float],
    team: ThreadTeam,
    is_enough: Callable[[Propagated], bool],
    backward: bool = False,
) -> list[Propagated]:
    """Propagate a law forward, or if `backward` a reward, through each of the durations, which must increase.

    `is_enough` tells implicit steps when to stop refining.
    """
    if durations[0] == 0:
        later = propagate(propagator, rates, vector, durations[1:], team, is_enough, backward) if durations[1:] else []
        return [_still(vector, 0.0), *later]
    match propagator:
        case Propagator.STILL:
            return [_still(vector, duration) for duration in durations]
        case Propagator.SETTLED:
            decay = decay_of(rates, vector)
            return [by_decay(rates, vector, duration, decay) for duration in durations]
        case Propagator.FOR_EVER:
            return [for_ever(rates, vector, team.threads, backward)]
        case Propagator.SQUARING:
            return by_squaring(rates, vector, durations, team, backward)
        case Propagator.IMPLICIT:
            return [by_implicit_steps(rates, vector, each, team.threads, is_enough, backward) for each in durations]
    return by_steps(rates, vector, durations, team, backward)


def _still(vector: Floats, duration: float) -> Propagated:
    """The result for a vector that does not change."""
    return Propagated.within(vector, np.where(vector > 0, duration, 0.0) * vector, UNIT_ROUNDOFF if duration else 0.0)
