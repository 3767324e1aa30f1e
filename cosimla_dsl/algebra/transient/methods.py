"""Which way to move a vector through a given time, and one call for them all."""

import math
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np

from cosimla_dsl.algebra.transient.absorption import for_ever
from cosimla_dsl.algebra.transient.implicit import by_implicit_steps
from cosimla_dsl.algebra.transient.rates import UNIT, Moved, Rates
from cosimla_dsl.algebra.transient.settled import by_decay, decay_of
from cosimla_dsl.algebra.transient.squaring import by_squaring, squaring_work
from cosimla_dsl.algebra.transient.stepping import Team, by_steps, step_work
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError

_QUICK = 1e8  # work; stepping that takes no more is never replaced
_MANY_STEPS = 2e5  # implicit steps cost about as much as a tenth of these
_STIFF, _SLOW = 1e6, 3e9  # steps, and their work: past both, an estimated error is better than waiting for a proved one
_MOST_STEPS = 1e100  # what underflows in each of so many is still far below any probability of interest
_LIKE_ROUNDING, _MOST_SPREAD = 3, 1e-8  # a settled law errs by so many roundings, and never by more than this share
_LAZY = 1e-3  # a dtmc whose states all stay put with this chance has no period, which implicit steps would smooth away


class Method(Enum):
    STILL = "standing still"
    STEPS = "uniformisation"
    SETTLED = "a bound on its decay"
    SQUARING = "squaring"
    IMPLICIT = "implicit steps"
    FOR_EVER = "one linear solve"


def stepping_work(rates: Rates, duration: float) -> float:
    return rates.pace * duration * step_work(rates)


def method_for(rates: Rates, duration: float, allowance: float) -> Method:
    """It may be STEPS although they are more work than the allowance, if nothing else will do."""
    if not rates.totals.any():
        return Method.STILL
    if duration == math.inf:
        return Method.FOR_EVER
    work, steps = stepping_work(rates, duration), rates.pace * duration
    if steps > _MOST_STEPS:
        raise CosimlaError(
            f"a time of {duration:g} is too long: it is over {_MOST_STEPS:g} steps of the chain",
            hint="ask for the long run instead, with no time",
        )
    if work <= _QUICK:
        return Method.STEPS
    smooth = rates.stays is None or rates.stays.min() >= _LAZY
    implicit = smooth and (steps > _MANY_STEPS if work > allowance else steps > _STIFF and work > _SLOW)
    if squaring_work(rates, duration) < min(work / 2, allowance / 2, _SLOW if implicit else math.inf):
        return Method.SQUARING
    return Method.IMPLICIT if implicit else Method.STEPS


def has_settled(rates: Rates, law: Floats, duration: float, allowed: float) -> bool:
    """Whether the method SETTLED would save time, and err by no more than this share, or than stepping would."""
    if not _QUICK < stepping_work(rates, duration) < math.inf:
        return False
    decay = decay_of(rates, law)
    return decay.spread * duration <= min(max(allowed, _LIKE_ROUNDING * decay.rounding * duration), _MOST_SPREAD)


def move(
    method: Method,
    rates: Rates,
    vector: Floats,
    durations: Sequence[float],
    team: Team,
    is_enough: Callable[[Moved], bool],
    backward: bool = False,
) -> list[Moved]:
    """The vector after each duration, the shortest first. `is_enough` tells implicit steps when to stop refining."""
    if durations[0] == 0:
        return [
            _still(vector, 0.0),
            *(move(method, rates, vector, durations[1:], team, is_enough, backward) if durations[1:] else ()),
        ]
    match method:
        case Method.STILL:
            return [_still(vector, duration) for duration in durations]
        case Method.SETTLED:
            decay = decay_of(rates, vector)
            return [by_decay(rates, vector, duration, decay) for duration in durations]
        case Method.FOR_EVER:
            return [for_ever(rates, vector, team.threads, backward)]
        case Method.SQUARING:
            return by_squaring(rates, vector, durations, team, backward)
        case Method.IMPLICIT:
            return [by_implicit_steps(rates, vector, each, team.threads, is_enough, backward) for each in durations]
    return by_steps(rates, vector, durations, team, backward)


def _still(vector: Floats, duration: float) -> Moved:
    return Moved.within(vector, np.where(vector > 0, duration, 0.0) * vector, UNIT * bool(duration))
