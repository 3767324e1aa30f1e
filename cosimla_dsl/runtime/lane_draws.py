"""Draws for all lanes at once, with arguments that differ from lane to lane. The vectorised step calls these kernels.

The step fills the rows WANTED and ARGUMENTS. A kernel marks the lanes whose arguments are FLAWED, and gives the others
their outcomes. One path at a time, a binomial or Poisson draw spends most of its time on mispredicted branches and on
waiting for logarithms. So here each of their stages is a loop over the lanes with no branch, which vectorises.
A count with a small mean comes from inversion, and any other from the rejection of `ir.laws.rejection`.
"""

import math
from collections.abc import Callable

from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir.laws import rejection
from cosimla_dsl.ir.laws.counts import COUNT_LAWS, Binomial, Categorical, CountLaw, Poisson
from cosimla_dsl.jit.intrinsics import bits_of, from_bits, leading_zeros, offset, select, truncate
from cosimla_dsl.jit.native import Kernel, inline, kernel, subroutine
from cosimla_dsl.runtime import laws  # noqa: F401 (it lets kernels call the laws)
from cosimla_dsl.runtime.elementary import exp, log1p
from cosimla_dsl.runtime.lanes import (
    ARGUMENTS,
    DONE,
    DRAWING,
    FLAWED,
    LANES,
    MOST_ALONE,
    STRIDE,
    WANTED,
    WIDEST_VECTOR,
    filled,
)
from cosimla_dsl.runtime.random import next_uniform

(
    _MEAN,  # of the successes or the failures, whichever are rarer; the rarer kind is what is counted
    _TRIALS,  # infinite for a Poisson law
    _CHANCE,  # of the rarer kind; 0 for a Poisson law
    _U,  # two uniform numbers
    _V,
    _COUNT,  # the outcome; negative while there is none
    _LEFT,  # in an inversion: what the masses so far have left of _U,
    _MASS,  # the next mass,
    _FIRST_RATIO,  # P(1) / P(0),
    _ODDS,  # and the odds of the chance
) = range(DRAWING, DRAWING + 10 * STRIDE, STRIDE)

# Below this mean inversion is the faster, and the rounding of its masses adds up to less than 1e-14.
_INVERTED_BELOW = 20.0
_MOST_TERMS = 96  # of an inversion; the masses beyond them add up to less than 1e-33
_TERMS_AT_ONCE = 4  # between tests of whether all lanes have finished
_SPARE_LANES = STRIDE - LANES  # the padding of the rows, where no path runs. They have generators of their own


def _sampler(law: type[CountLaw]) -> Kernel[[Ints, int, int]]:
    """The kernel for a law of one or two arguments. It takes the lanes, their number, and the row for the outcomes."""
    flaw, draw = law.flaw, {Binomial: _binomial, Poisson: _poisson}.get(law) or _one_by_one(law)

    def draw_for_lanes(lanes: Ints, count: int, row: int) -> int:
        in_use, count = count, filled(count, WIDEST_VECTOR)
        for i in range(count):
            lane = offset(lanes, i)
            lane[WANTED] &= int(i < in_use)
            flawed = lane[WANTED] & int(flaw(_arguments(lane), 2) != 0)
            lane[FLAWED] |= flawed
            lane[WANTED] ^= flawed
        draw(lanes, count, row)
        return DONE

    return kernel(draw_for_lanes)


def _one_by_one(law: type[CountLaw]) -> Callable[[Ints, int, int], None]:
    """A loop around the law's own sampler. It vectorises if that has no loop itself."""
    sample = law.sample

    def draw(lanes: Ints, count: int, row: int) -> None:
        for i in range(count):
            lane = offset(lanes, i)
            if lane[WANTED]:
                lane[_COUNT] = sample(_arguments(lane), 2, lane)
        for i in range(count):
            lanes[row + i] = select(lanes[WANTED + i], lanes[_COUNT + i], lanes[row + i])

    return inline(draw)


@inline
def _arguments(lane: Ints) -> tuple[float, float]:
    return from_bits(lane[ARGUMENTS]), from_bits(lane[ARGUMENTS + STRIDE])


@inline
def _poisson(lanes: Ints, count: int, row: int) -> None:
    for i in range(count):
        lane = offset(lanes, i)
        lane[_MEAN] = select(lane[WANTED], lane[ARGUMENTS], 0)
    _draw_counts(lanes, count, False)
    for i in range(count):
        lane = offset(lanes, i)
        lane[row] = select(lane[WANTED], truncate(from_bits(lane[_COUNT])), lane[row])


@inline
def _binomial(lanes: Ints, count: int, row: int) -> None:
    for i in range(count):
        lane = offset(lanes, i)
        trials, success = _arguments(lane)
        trials, chance = select(lane[WANTED], trials, 0.0), select(lane[WANTED], min(success, 1 - success), 0.0)
        lane[_MEAN], lane[_TRIALS], lane[_CHANCE] = bits_of(trials * chance), bits_of(trials), bits_of(chance)
    _draw_counts(lanes, count, True)
    for i in range(count):
        lane = offset(lanes, i)
        (trials, success), rarer = _arguments(lane), from_bits(lane[_COUNT])
        lane[row] = select(lane[WANTED], truncate(select(success <= 0.5, rarer, trials - rarer)), lane[row])


@inline
def _law_of(lane: Ints, is_binomial: bool) -> tuple[float, float, float]:
    """The lane's mean, trials and chance."""
    if is_binomial:
        return from_bits(lane[_MEAN]), from_bits(lane[_TRIALS]), from_bits(lane[_CHANCE])
    return from_bits(lane[_MEAN]), math.inf, 0.0


@inline
def _draw_counts(lanes: Ints, count: int, is_binomial: bool) -> None:
    """Fill the row _COUNT: by inversion where the mean is small, and by rejection elsewhere.

    Each lane gives two numbers of its own stream, whatever its arguments. So runs with one seed and slightly different
    parameters stay in step.
    """
    small = large = 0  # a bit for each lane
    for i in range(count):
        small |= int(lanes[WANTED + i] & (from_bits(lanes[_MEAN + i]) < _INVERTED_BELOW)) << i
        large |= int(from_bits(lanes[_MEAN + i]) >= _INVERTED_BELOW) << i
    _draw_uniforms(lanes, count)
    while small and not _invert(lanes, count, is_binomial):
        _draw_uniforms(lanes, count)
    if count <= MOST_ALONE:
        for i in range(count):
            if large >> i & 1:
                _reject_alone(offset(lanes, i), offset(lanes, LANES), is_binomial)
    elif large:
        _attempt(lanes, count, is_binomial)
        rejected = 0
        for i in range(count):
            rejected |= int(from_bits(lanes[_COUNT + i]) < 0) << i
        rejected &= large
        while rejected:
            rejected = _attempt_again(lanes, rejected, is_binomial)


@inline
def _reject_alone(lane: Ints, spare: Ints, is_binomial: bool) -> None:
    """Draw one lane's count by rejection, with a branch that mostly skips the logarithms.

    Any further attempts take their numbers from the `spare` lane.
    """
    mean, trials, chance = _law_of(lane, is_binomial)
    u, v = from_bits(lane[_U]) - 0.5, from_bits(lane[_V])
    while True:
        proposed = rejection.proposal(mean, chance, u)
        if rejection.surely_accepts(mean, chance, u, v) or rejection.accepts(mean, trials, chance, proposed, u, v):
            lane[_COUNT] = bits_of(proposed)
            return
        u, v = next_uniform(spare) - 0.5, next_uniform(spare)


@subroutine
def _draw_uniforms(lanes: Ints, count: int) -> None:
    for i in range(count):
        lane = offset(lanes, i)
        lane[_U], lane[_V] = bits_of(next_uniform(lane)), bits_of(next_uniform(lane))


@inline
def _invert(lanes: Ints, count: int, is_binomial: bool) -> bool:
    """Where the mean is small, count the masses that fit into _U. Return False if rounding has left some of it over."""
    for i in range(count):
        lane = offset(lanes, i)
        mean, trials, chance = _law_of(lane, is_binomial)
        is_small, odds = mean < _INVERTED_BELOW, chance / (1 - chance)
        lane[_COUNT], lane[_LEFT] = 0, select(is_small, lane[_U], 0)
        lane[_MASS] = bits_of(select(is_small, exp(trials * log1p(-chance) if is_binomial else -mean), 0.0))
        lane[_FIRST_RATIO], lane[_ODDS] = bits_of(trials * odds if is_binomial else mean), bits_of(odds)
    for first in range(0, _MOST_TERMS, _TERMS_AT_ONCE):
        unfinished = 0
        for i in range(count):
            lane = offset(lanes, i)
            left, mass, passed = from_bits(lane[_LEFT]), from_bits(lane[_MASS]), from_bits(lane[_COUNT])
            first_ratio, odds = from_bits(lane[_FIRST_RATIO]), from_bits(lane[_ODDS])
            for term in range(_TERMS_AT_ONCE):
                k = float(first + term)
                left -= mass
                passed += select(left > 0, 1.0, 0.0)
                mass *= (first_ratio - k * odds) * (1 / (k + 1))  # exactly 0 when k is the number of trials
            lane[_LEFT], lane[_MASS], lane[_COUNT] = bits_of(left), bits_of(mass), bits_of(passed)
            unfinished |= int(left > 0)
        if not unfinished:
            return True
    return False


@inline
def _attempt(lanes: Ints, count: int, is_binomial: bool) -> None:
    """Where the mean is large, propose a count, and store -1 if it is rejected."""
    for i in range(count):
        lane = offset(lanes, i)
        mean, trials, chance = _law_of(lane, is_binomial)
        u, v = from_bits(lane[_U]) - 0.5, from_bits(lane[_V])
        proposed = rejection.proposal(mean, chance, u)
        outcome = select(rejection.accepts(mean, trials, chance, proposed, u, v), proposed, -1.0)
        lane[_COUNT] = select(mean < _INVERTED_BELOW, lane[_COUNT], bits_of(outcome))


@inline
def _attempt_again(lanes: Ints, rejected: int, is_binomial: bool) -> int:
    """Let the spare lanes make one attempt each for the rejected lanes in turn. Return those that are still rejected.

    `rejected` has a bit for each lane. If they are few, each has several attempts, and keeps the last that passes.
    """
    spares, waiting = offset(lanes, LANES), 0
    for spare in range(_SPARE_LANES):
        waiting = select(waiting, waiting, rejected)
        i = 63 - leading_zeros(waiting)
        waiting ^= 1 << i
        spares[WANTED + spare] = i
        for row in range(_MEAN, _U, STRIDE):
            spares[row + spare] = lanes[row + i]
    _draw_uniforms(spares, _SPARE_LANES)
    _attempt(spares, _SPARE_LANES, is_binomial)
    for spare in range(_SPARE_LANES):
        i, has_passed = spares[WANTED + spare], from_bits(spares[_COUNT + spare]) >= 0
        lanes[_COUNT + i] = select(has_passed, spares[_COUNT + spare], lanes[_COUNT + i])
        rejected &= ~(int(has_passed) << i)
    return rejected


# Each is compiled when a model first needs it.
SAMPLER_OF = {law: _sampler(law) for law in COUNT_LAWS.values() if law is not Categorical}
