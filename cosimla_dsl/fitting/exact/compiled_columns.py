"""The loops of `columns` as kernels, in plain arithmetic. A fit loads them only if it has enough work for them."""

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.fitting.exact.columns import Columns
from cosimla_dsl.jit.native import kernel

_LEAST_KEPT = 1e-300  # smaller numbers become 0, since arithmetic on those that underflow is very slow


class _Matrices(NamedTuple):
    """The fields of `Steps` with their lengths, and each column's generator."""

    sources: Ints
    targets: Ints
    entries: Floats
    generators: Ints
    places: int
    width: int
    columns: int


class CompiledColumns(Columns):
    """`Columns` whose steps run as kernels, for likelihoods that are costly enough to repay compiling."""

    JUMP_WORK, ENTRY_WORK = 300.0, 2.0

    def powers(self, first: Floats, count: int) -> Floats:
        powers = np.zeros((count, len(first)))
        powers[0] = first
        _advance(self._matrices(), powers, count)
        return powers

    def back(self, powers: Floats, direct: Floats, later: Floats) -> tuple[Floats, Floats]:
        by_powers, by_entries = np.vstack([direct, later]), np.zeros((len(self.parents), len(self._steps.sources)))
        _retreat(self._matrices(), powers, len(powers), by_powers, by_entries)
        return by_powers[0], by_entries

    def _matrices(self) -> _Matrices:
        steps = self._steps
        lengths = len(steps.sources), steps.width, len(self.generators)
        return _Matrices(steps.sources, steps.targets, steps.entries, self.generators, *lengths)


@kernel
def _advance(u: _Matrices, powers: Floats, count: int) -> int:
    """Fill the powers after the first, which hold zeros."""
    for column in range(u.columns):
        own = u.generators[column] * u.places
        for k in range(1, count):
            after = (k * u.columns + column) * u.width
            before = after - u.columns * u.width
            for place in range(u.places):
                powers[after + u.targets[place]] += powers[before + u.sources[place]] * u.entries[own + place]
            for state in range(after, after + u.width):
                powers[state] = powers[state] if powers[state] > _LEAST_KEPT else 0.0
    return 0


@kernel
def _retreat(u: _Matrices, powers: Floats, count: int, by_powers: Floats, by_entries: Floats) -> int:
    """Pass the derivatives by each power on to the one before it, and to the entries of U."""
    for column in range(u.columns):
        own = u.generators[column] * u.places
        for back in range(count):
            before = ((count - 1 - back) * u.columns + column) * u.width
            after = before + u.columns * u.width
            for place in range(u.places):
                source, later = before + u.sources[place], by_powers[after + u.targets[place]]
                by_powers[source] += u.entries[own + place] * later
                by_entries[column * u.places + place] += powers[source] * later
            for state in range(before, before + u.width):
                by_powers[state] = by_powers[state] if by_powers[state] > _LEAST_KEPT else 0.0
    return 0
