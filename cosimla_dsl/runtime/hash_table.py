"""A hash table that numbers vectors of integers, such as states, in the order in which they come.

The hash is linear in the vector, so a step updates it from the variables that it changes.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.jit.intrinsics import offset, prefetch, select, shift_right, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import inline, kernel

_LOW_HALF = 2**32 - 1
_SCRAMBLE = -0x61C8864680B583EB  # 2^64 over the golden ratio
_VECTOR_LOOKAHEAD = 16  # vectors whose slots are prefetched: about as many loads as a core keeps in flight


class Slots(NamedTuple):
    """A table as kernels see it. A slot holds half of the hash, and the vector's number plus 1."""

    vectors: Ints
    slots: Ints
    used: Ints
    multipliers: Ints
    width: int
    capacity: int  # a power of two; there are twice as many slots


@cache
def multipliers(width: int) -> Ints:
    """Fixed odd numbers that look random: the SplitMix64 sequence."""
    words = np.arange(1, width + 1, dtype=np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words = (words ^ (words >> np.uint64(shift))) * np.uint64(factor)
    return (words | np.uint64(1)).view(np.int64)


def keys_of(vectors: Ints) -> Ints:
    """The hash of each row of an array."""
    return vectors @ multipliers(vectors.shape[1])


@inline
def with_width(table: Slots, width: int) -> Slots:
    """The same table, for a caller that knows its width, so that the loops over it unroll."""
    return Slots(table.vectors, table.slots, table.used, table.multipliers, width, table.capacity)


@inline
def key_of(table: Slots, vector: Ints) -> int:
    """The hash of one vector."""
    key = 0
    for j in range(table.width):
        key = wrapping_add(key, wrapping_mul(vector[j], table.multipliers[j]))
    return key


@inline
def first_slot(table: Slots, key: int) -> int:
    """The slot at which linear probing for this key starts."""
    return shift_right(wrapping_mul(key ^ shift_right(key, 32), _SCRAMBLE), 32) & (2 * table.capacity - 1)


@inline
def likely_number(table: Slots, key: int) -> int:
    """A guess at the number of the vector with this key, to prefetch by. It reads two slots, and does not branch."""
    slot = first_slot(table, key)
    first, second = table.slots[slot], table.slots[(slot + 1) & (2 * table.capacity - 1)]
    return max(int(select((first ^ key) & ~_LOW_HALF == 0, first, second) & _LOW_HALF) - 1, 0)


@inline
def _probe(table: Slots, key: int, vector: Ints, stride: int) -> int:
    """The slot that holds the vector, or the empty one where it belongs."""
    slot = first_slot(table, key)
    while table.slots[slot] != 0:
        if (table.slots[slot] ^ key) & ~_LOW_HALF == 0:
            stored = offset(table.vectors, ((table.slots[slot] & _LOW_HALF) - 1) * table.width)
            differences = 0
            for j in range(table.width):  # with no early exit, which would keep it from vectorising
                differences |= stored[j] ^ vector[j * stride]
            if differences == 0:
                break
        slot = (slot + 1) & (2 * table.capacity - 1)
    return slot


@inline
def find(table: Slots, key: int, vector: Ints, stride: int) -> int:
    """The vector's number, or -1."""
    return int(table.slots[_probe(table, key, vector, stride)] & _LOW_HALF) - 1


@inline
def intern(table: Slots, key: int, vector: Ints, stride: int) -> int:
    """The vector's number, which is the next free one if it is new. The table must have room for it."""
    slot = _probe(table, key, vector, stride)
    if table.slots[slot] == 0:
        stored = offset(table.vectors, table.used[0] * table.width)
        for j in range(table.width):
            stored[j] = vector[j * stride]
        table.used[0] += 1
        table.slots[slot] = (key & ~_LOW_HALF) | table.used[0]
    return int(table.slots[slot] & _LOW_HALF) - 1


@kernel
def _look_up(table: Slots, vectors: Ints, count: int, insert: int, numbers: Ints) -> int:
    """Put each vector's number into `numbers`. A new one is added if `insert` is set, and else gets -1."""
    for i in range(count):
        vector = offset(vectors, i * table.width)
        key = key_of(table, vector)
        ahead = offset(vectors, min(i + _VECTOR_LOOKAHEAD, count - 1) * table.width)
        prefetch(table.slots, first_slot(table, key_of(table, ahead)))
        numbers[i] = intern(table, key, vector, 1) if insert else find(table, key, vector, 1)
    return 0


class HashTable:
    """A table that owns its memory, and grows as it needs to."""

    def __init__(self, width: int, capacity: int = 256) -> None:
        self.width = width
        self._start(np.empty((_power_of_two(capacity), width), np.int64))

    def __len__(self) -> int:
        return int(self.slots.used[0])

    @property
    def vectors(self) -> Ints:
        return self.slots.vectors[: len(self)]

    def add(self, vectors: Ints) -> Ints:
        """Number these vectors, old and new."""
        self.reserve(len(vectors))
        return self._numbers(vectors, insert=True)

    def find(self, vectors: Ints) -> Ints:
        """The number of each vector, or -1 for one that is not in the table."""
        return self._numbers(vectors, insert=False)

    def reserve(self, more: int, grown: Callable[[Ints, int], Ints] | None = None) -> None:
        """Make room for this many more vectors. `grown` may lengthen their array to a given length, without a move."""
        if len(self) + more > self.slots.capacity:
            old, capacity = self.vectors, _power_of_two(len(self) + more)
            self._start(grown(self.slots.vectors, capacity) if grown else np.empty((capacity, self.width), np.int64))
            self._numbers(old, insert=True)

    def _start(self, vectors: Ints) -> None:
        """Become an empty table that stores its vectors in this array."""
        slots, count = np.zeros(2 * len(vectors), np.int64), np.zeros(1, np.int64)
        self.slots = Slots(vectors, slots, count, multipliers(self.width), self.width, len(vectors))

    def _numbers(self, vectors: Ints, insert: bool) -> Ints:
        numbers = np.empty(len(vectors), np.int64)
        _look_up(self.slots, np.ascontiguousarray(vectors, np.int64), len(vectors), insert, numbers)
        return numbers


def _power_of_two(least: int) -> int:
    return 1 << (least - 1).bit_length()


def distinct(vectors: Ints) -> Ints:
    """The distinct rows, in the order of their first appearance. NumPy's `unique` would sort them, far more slowly."""
    table = HashTable(vectors.shape[1])
    table.add(vectors)
    return table.vectors
