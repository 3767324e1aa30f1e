"""The interval and the standard error of each fitted number, on its own scale."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosimla_dsl.fitting.ascent import Summit, definite, information_at
from cosimla_dsl.fitting.profiles import End, FoundHigher, ends_of
from cosimla_dsl.fitting.simplices import Simplex
from cosimla_dsl.fitting.surface import Surface


class Marginal(NamedTuple):
    """What the data say about one fitted number."""

    low: float
    high: float
    stderr: float  # from the observed information
    is_level: bool  # on one side, the likelihood does not fall at all


def marginals_of(surface: Surface, summit: Summit, ends: list[tuple[End, End]], z: float) -> list[Marginal]:
    """By fitted number, given the `ends` of each coordinate."""
    free = surface.fractions.free
    found = {number: _marginal(surface, summit, index, ends[index]) for index, number in enumerate(free)}
    for simplex in surface.fractions.simplices:
        first, *others = simplex.members
        found[first] = _marginal(surface, summit, free.index(first), ends[free.index(first)], simplex.total)
        found |= {member: _as_leader(surface, summit, simplex, member, z) for member in others}
    return [found[number] for number in sorted(found)]


def _marginal(surface: Surface, summit: Summit, index: int, ends: tuple[End, End], unit: float = 1.0) -> Marginal:
    place, scales = summit.point.place, surface.scales
    low, high = (float(unit * scales.values(np.full_like(place, end.coordinate))[index]) for end in ends)
    variance = np.linalg.inv(definite(summit.information))[index, index]
    stderr = unit * np.sqrt(variance) * scales.slopes(place)[index]
    return Marginal(low, high, float(stderr), any(end.is_level for end in ends))


def _as_leader(surface: Surface, summit: Summit, simplex: Simplex, member: int, z: float) -> Marginal:
    """Profile a member of a simplex, in coordinates in which it comes first."""
    led = surface.with_simplices(
        [each.led_by(member) if each is simplex else each for each in surface.fractions.simplices]
    )
    top, index = led.at(led.place(surface.values(summit.point.place))), led.fractions.free.index(member)
    information = information_at(led, top, np.ones(len(top.place), bool), summit.information, central=True)
    again = Summit(top, information, summit.decrement)
    try:
        return _marginal(led, again, index, ends_of(led, again, index, z), simplex.total)
    except FoundHigher as higher:
        raise FoundHigher(surface.at(surface.place(led.values(higher.point.place)))) from None
