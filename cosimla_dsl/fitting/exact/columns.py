"""The inner loops of uniformisation: the powers x Uᵏ of several laws side by side, and the way back through them."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.arithmetic import Arithmetic
from cosimla_dsl.fitting.exact.generators import Steps
from cosimla_dsl.fitting.exact.problem import require_room

_CACHED_NUMBERS = 1 << 12  # so many powers, spread over their edges, stay in the processor's cache


class Columns:
    """The distinct pairs of a parent and a generator among some legs. A power has all their laws, one after another.

    They advance by one block-diagonal matrix, in any arithmetic.
    """

    JUMP_WORK, ENTRY_WORK = 1e4, 6.0  # nanoseconds for one jump, there and back: in all, and for each entry of U

    def __init__(self, steps: Steps, parents: Ints, generators: Ints, arithmetic: Arithmetic) -> None:
        self._steps, self._arithmetic = steps, arithmetic
        keys, self.of_legs = np.unique_inverse(parents * len(steps.rates) + generators)
        self.parents, self.generators = np.divmod(keys, len(steps.rates))
        require_room(2 * len(keys) * len(steps.sources), "the laws of all subjects")

    def edges(self) -> tuple[Floats, Ints, Ints]:
        """The positive entries of the matrix, with their targets and their sources."""
        steps, entries = self._steps, self._steps.entries[self.generators]
        offsets, is_used = steps.width * np.arange(len(entries))[:, None], entries > 0
        return entries[is_used], (steps.targets + offsets)[is_used], (steps.sources + offsets)[is_used]

    @cached_property
    def step(self) -> Any:
        """The transpose of the matrix. It is used many times, and compressed rows multiply fastest."""
        (entries, *places), size = self.edges(), self._steps.width * len(self.parents)
        return self._arithmetic.matrix(self._arithmetic.of(entries), places[0], places[1], (size, size)).tocsr()

    def powers(self, first: Floats, count: int) -> Floats:
        """This power, and those that follow it, up to the count."""
        powers = np.empty((count, len(first)))
        powers[0] = first
        for k in range(1, count):
            powers[k] = self.step @ powers[k - 1]
        return powers

    def back(self, powers: Floats, direct: Floats, later: Floats) -> tuple[Floats, Floats]:
        """The derivatives by the first of some powers, and by column those by the entries of U.

        `direct` has the derivatives by each power through its mixture alone, and `later` those by the next power.
        """
        steps, arithmetic, step_back = self._steps, self._arithmetic, self.step.transpose()
        laters = np.empty(powers.shape)
        for k in reversed(range(len(powers))):
            laters[k] = later
            later = arithmetic.plus(direct[k], step_back @ later)
        by_entries, length = np.zeros((len(self.parents), len(steps.sources))), max(_CACHED_NUMBERS // len(later), 1)
        shape = -1, len(self.parents), steps.width
        for first in range(0, len(powers), length):
            before = powers[first : first + length].reshape(shape).take(steps.sources, 2, mode="clip")
            after = laters[first : first + length].reshape(shape).take(steps.targets, 2, mode="clip")
            by_entries += arithmetic.plain(arithmetic.times(before, after, out=before)).sum(axis=0)
        return later, by_entries
