"""The laws of `draw`, as kernels of their own: a model with no draw never compiles them."""

from typing import NamedTuple

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir.laws.dialect import truncate
from cosimla_dsl.jit.intrinsics import bits_of, offset
from cosimla_dsl.jit.native import fields, inline, kernel
from cosimla_dsl.runtime.laws import count_extent, count_flaw, count_sample, count_score, count_term

CURSOR = fields("first outcomes next")  # a draw's lowest value, how many it has, and how many of those are done

# A finite side of a law with at most this many outcomes is listed in full, as far as reals can hold its masses.
_UNCUT_OUTCOMES, _LEAST_MASS = 1024, 1e-300


class Laws(NamedTuple):
    """The addresses of the kernels below, or 0 for those that the model does not need."""

    flaw: int = 0
    sample: int = 0
    score: int = 0
    list_outcomes: int = 0


def laws_for(has_draws: bool, has_derivatives: bool) -> Laws:
    """Compile or load the kernels that a model's draws need."""
    if not has_draws:
        return Laws()
    return Laws(flaw.address, sample.address, score.address if has_derivatives else 0, list_outcomes.address)


@kernel
def flaw(law: int, args: Floats, count: int) -> int:
    """Return a nonzero code if the law does not allow these `count` arguments."""
    return int(count_flaw(law, args, count))


@kernel
def sample(law: int, args: Floats, count: int, lane: Ints) -> int:
    """Draw one value, with the lane's generator."""
    return int(count_sample(law, args, count, lane))


@kernel
def score(law: int, args: Floats, count: int, channel: int, value: int) -> int:
    """The bits of the derivative of log P(value). The arguments are followed by their derivatives, by channel."""
    return bits_of(count_score(law, args, offset(args, channel * count), count, value))


@kernel
def list_outcomes(law: int, args: Floats, count: int, cut: float, masses: Floats, room: int, cursor: Ints) -> int:
    """Fill `masses` as `outcomes` does, and start a CURSOR on them. Return how many there are."""
    cursor[CURSOR.first], cursor[CURSOR.outcomes] = outcomes(law, args, count, cut, masses, room)
    cursor[CURSOR.next] = 0
    return int(cursor[CURSOR.outcomes])


@inline
def outcomes(law: int, args: Floats, count: int, cut: float, masses: Floats, room: int) -> tuple[int, int]:
    """Fill `masses` with the probabilities of consecutive values; return the first value and how many.

    A tail ends where it falls below `cut` times the mode. A count of -1 says that `room` is too small.
    It runs as Python too.
    """
    least, mode, top = count_extent(law, args, count)
    if mode != mode:  # a NaN: the law gives its masses themselves, and not the ratio of each to the one before
        first = truncate(least)
        size = truncate(top) - first + 1
        if size > room:
            return first, -1
        for k in range(size):
            masses[k] = count_term(law, args, float(first + k))
    else:
        lower_cut = _LEAST_MASS if mode <= _UNCUT_OUTCOMES else cut
        upper_cut = _LEAST_MASS if top <= _UNCUT_OUTCOMES else cut
        first, mass = truncate(mode), 1.0
        while first > least and mode - first < room:
            below = mass / count_term(law, args, first - 1.0)
            if not below > lower_cut:
                break
            first, mass = first - 1, below
        size = 0
        while first + size <= mode or (first + size <= top and mass > upper_cut):
            if size == room:
                return first, -1
            masses[size] = mass
            mass *= count_term(law, args, float(first + size))
            size += 1
    total = 0.0
    for k in range(size):
        total += masses[k]
    for k in range(size):
        masses[k] /= total
    return first, size
