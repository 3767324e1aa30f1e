"""Blackman and Vigna's xoshiro256++, one generator in each lane."""

import math

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import from_bits, shift_right, wrapping_add
from cosimla_dsl.jit.native import inline
from cosimla_dsl.runtime.elementary import log, sin
from cosimla_dsl.runtime.lanes import RANDOM, STRIDE

_ONE = 0x3FF << 52  # the bits of 1.0


def seed_lanes(lanes: Ints, stream: tuple[int, ...]) -> None:
    """Start the stream with this name: a run's seed, then the numbers of a round and a task."""
    words = np.random.PCG64(np.random.SeedSequence(stream[0], spawn_key=stream[1:])).random_raw(4 * STRIDE)
    lanes[RANDOM : RANDOM + 4 * STRIDE] = words.view(np.int64)


@inline
def next_word(lane: Ints) -> int:
    """The lane's next 64 random bits."""
    a, b, c, d = lane[RANDOM], lane[RANDOM + STRIDE], lane[RANDOM + 2 * STRIDE], lane[RANDOM + 3 * STRIDE]
    total = wrapping_add(a, d)
    word = wrapping_add((total << 23) | shift_right(total, 41), a)
    c ^= a
    d ^= b
    lane[RANDOM] = a ^ d
    lane[RANDOM + STRIDE] = b ^ c
    lane[RANDOM + 2 * STRIDE] = c ^ (b << 17)
    lane[RANDOM + 3 * STRIDE] = (d << 45) | shift_right(d, 19)
    return word


@inline
def next_uniform(lane: Ints) -> float:
    """A uniform number strictly between 0 and 1. It is built from bits, since AVX2 cannot convert 64-bit integers."""
    return from_bits(shift_right(next_word(lane), 12) | _ONE) - (1.0 - 2.0**-53)


@inline
def next_exponential(lane: Ints) -> float:
    """An exponential number with mean 1."""
    return -log(next_uniform(lane))


@inline
def next_bits(lane: Ints) -> int:
    """A random number of 62 bits, so that sums with it cannot overflow."""
    return shift_right(next_word(lane), 2)


@inline
def next_normal(lane: Ints) -> float:
    """A standard normal number, by Box and Muller's method. It has no branch, so it vectorises."""
    return math.sqrt(2 * abs(next_exponential(lane))) * sin(math.pi * (next_uniform(lane) - 0.5))
