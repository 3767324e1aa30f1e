"""Fitted numbers that share a total, as the probabilities in one row of a transition matrix do.

The search sees each as a *fraction* of what those before it have left (stick-breaking), and so has only ranges to keep.
No model declares such a total. It is found from the values at which the model is invalid.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.unknowns import Unknown

_NUDGE = 1e-6  # well above the slack that a sum of probabilities has
_BISECTIONS = 32  # they find an edge to within that slack
_ROUNDING = 1e-10  # well below that slack
_DIGITS = 6  # of a total that is taken to be a round number
_LEAST_FRACTION = 1e-13  # and so far below 1 is the greatest, so that each has a logit

IsInvalid = Callable[[Floats], bool]


class Simplex(NamedTuple):
    """Some of the fitted numbers, which are not negative and add up to at most a total."""

    members: tuple[int, ...]
    total: float
    is_full: bool  # they add up to exactly the total, so the last one follows from the others

    def rising(self, values: Floats) -> Simplex:
        """With the largest member last. Then no fraction of 1 leaves the later ones without an effect."""
        return self._replace(members=tuple(sorted(self.members, key=lambda member: values[member])))

    def led_by(self, leader: int) -> Simplex:
        """With this member first. Its fraction is then in proportion to its value, and has the same profile."""
        return self._replace(members=(leader, *(member for member in self.members if member != leader)))


class Fractions:
    """Maps between all the fitted numbers and the `free` ones, in which each member of a simplex is a fraction."""

    def __init__(self, unknowns: Sequence[Unknown], simplices: Sequence[Simplex]) -> None:
        self.simplices, self._count = simplices, len(unknowns)
        following = {simplex.members[-1] for simplex in simplices if simplex.is_full}
        members = {member for simplex in simplices for member in simplex.members}
        self.free = [number for number in range(len(unknowns)) if number not in following]
        starts = self.of(np.array([each.start for each in unknowns]), margin=0.0)
        self.unknowns = [
            unknowns[number]._replace(start=start, low=0.0, high=1.0) if number in members else unknowns[number]
            for number, start in zip(self.free, starts.tolist(), strict=True)
        ]

    def of(self, values: Floats, margin: float = _LEAST_FRACTION) -> Floats:
        """The free numbers for these values. The fractions keep a `margin` from 0 and 1."""
        numbers = values.copy()
        for members, total, _ in self.simplices:
            shares = values[list(members)]
            left = np.maximum(total - (np.cumsum(shares) - shares), _LEAST_FRACTION)
            numbers[list(members)] = np.clip(shares / left, margin, 1 - margin)
        return numbers[self.free]

    def values(self, free: Floats) -> Floats:
        values = self._all(free)
        for simplex in self.simplices:
            values[list(simplex.members)] *= _left(simplex, values)
        return values

    def gradient(self, free: Floats, by_values: Floats) -> Floats:
        """The derivatives by the free numbers, from those by the values."""
        numbers, gradient = self._all(free), by_values.copy()
        for simplex in self.simplices:
            by_rest = 0.0  # the derivative by what is left after a member
            for member, left in zip(simplex.members[::-1], _left(simplex, numbers)[::-1], strict=True):
                gradient[member] = left * (by_values[member] - by_rest)
                by_rest += numbers[member] * (by_values[member] - by_rest)
        return gradient[self.free]

    def _all(self, free: Floats) -> Floats:
        numbers = np.ones(self._count)
        numbers[self.free] = free
        return numbers


def _left(simplex: Simplex, fractions: Floats) -> Floats:
    """By member: what those before it have left of the total."""
    return simplex.total * np.cumprod(np.append(1.0, 1 - fractions[list(simplex.members[:-1])]))


def full_simplices(unknowns: Sequence[Unknown], is_invalid: IsInvalid) -> Iterator[Simplex]:
    """Yield the sets of numbers of which, at the start, one can rise only if another falls by as much."""
    start, axes = np.array([each.start for each in unknowns]), np.eye(len(unknowns))
    shares = [number for number, each in enumerate(unknowns) if _may_be_share(each, each.start)]
    if not shares or not is_invalid(start + _NUDGE * axes[shares].sum(axis=0)) or is_invalid(start):
        return
    tied = [number for number in shares if all(is_invalid(start + step * axes[number]) for step in (_NUDGE, -_NUDGE))]
    while tied and start[tied].max() > 0:
        members = _trading(tied, start, is_invalid)
        if len(members) == 1:
            message = f"`{unknowns[members[0]].label}` cannot change alone, since the probabilities must add up to 1"
            raise CosimlaError(
                message, hint="fit the others of its row too, with no range; or give one rule `prob rest`"
            )
        yield Simplex(members, float(start[list(members)].sum()), True)
        tied = [number for number in tied if number not in members]


def simplex_between(
    unknowns: Sequence[Unknown], valid: Floats, invalid: Floats, is_invalid: IsInvalid
) -> Simplex | None:
    """The simplex whose edge lies between these values, if it is such an edge that makes the model invalid."""
    shares = [number for number, each in enumerate(unknowns) if _may_be_share(each, valid[number])]
    if not (invalid > valid)[shares].any():
        return None
    for _ in range(_BISECTIONS):
        middle = (valid + invalid) / 2
        valid, invalid = (valid, middle) if is_invalid(middle) else (middle, invalid)
    nudges = np.diag(100 * _NUDGE * np.maximum(np.abs(valid), 1.0))
    touching = [number for number, nudge in enumerate(nudges) if is_invalid(valid + nudge)]
    if not touching or not set(touching) <= set(shares) or valid[touching].sum() > 1 + _NUDGE:
        return None
    if any(is_invalid(valid - nudge * (value > nudge)) for value, nudge in zip(valid, nudges, strict=True)):
        return None  # the edge moves with a number that loosens it
    members, total = _trading(touching, valid, is_invalid), float(valid[touching].sum())
    if abs(round(total, _DIGITS) - total) < _NUDGE / 100:
        total = round(total, _DIGITS)
    return Simplex(members, total, False) if len(members) == len(touching) else None


def _may_be_share(unknown: Unknown, value: float) -> bool:
    return unknown.low == 0 and unknown.high >= 1 and value <= 1


def _trading(numbers: Sequence[int], edge: Floats, is_invalid: IsInvalid) -> tuple[int, ...]:
    """The largest of some numbers on an edge, and those that can take half of it from it, and no more."""
    giver, axes = max(numbers, key=lambda number: edge[number]), np.eye(len(edge))

    def trades(taker: int) -> bool:
        traded = edge + edge[giver] / 2 * (axes[taker] - axes[giver])
        return not is_invalid(traded - _ROUNDING * axes[taker]) and is_invalid(traded + _NUDGE * axes[taker])

    return tuple(number for number in numbers if number == giver or trades(number))
