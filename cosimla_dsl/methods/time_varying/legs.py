"""Legs: the stretches between the steps of time, and the instants at which something happens."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.time_varying.frozen import Instant
from cosimla_dsl.timeline.enclosures import Enclosures
from cosimla_dsl.timeline.pieces import NO_RULE, Ending, are_still
from cosimla_dsl.timeline.steps import SAME_TIME
from cosimla_dsl.timeline.timeline import Timeline

_DOUBLINGS = 2.0 ** np.arange(1, 63)  # the lengths that a leg of a dtmc is tried with


class Leg(NamedTuple):
    """The values of `time` from `first` to `last`, over which no step function changes."""

    piece: int
    first: float
    last: float
    earning: Sequence[int]  # the numbers of the rewards that may not be 0 in it
    is_jump: bool = False  # an `at` rule is due, or it is one step of a dtmc
    is_at_rest: bool = False  # time has stopped having an effect, so only the leg's length matters


class Place(NamedTuple):
    """A point on the way through time. Places compare in their order."""

    periods: int
    piece: float  # that comes next; in a dtmc, the value of `time`. It is infinite after a piece that lasts for ever


class Itinerary:
    """The legs of a timeline. `rewards` are the functions that are integrated over time, in the source's terms."""

    def __init__(self, timeline: Timeline, rewards: Sequence[Expr]) -> None:
        self._timeline, self._pieces, self._rewards = timeline, timeline.pieces, rewards
        self._continuous, self._repeats = timeline.source.continuous, timeline.pieces.ending is Ending.REPEATS

    def seen_at(self, time: float) -> Place:
        """The place at which a measure reads the state at this time."""
        if time == np.inf:
            return Place(0, np.inf)
        periods, phase = self._pieces.phase(time)
        return Place(periods, self._pieces.seen_at(time) if self._continuous else round(phase))

    def before(self, time: float) -> Place:
        """The place at which this time has just come, and nothing has yet happened at it."""
        periods, phase = self._pieces.phase(time)
        first = np.searchsorted(self._pieces.starts, phase - SAME_TIME * time) if self._continuous else round(phase)
        return Place(periods, int(first))

    def instant(self, place: Place) -> Instant:
        if not self._continuous:
            count = min(place.piece, self._pieces.end)
            return Instant(int(count), count)
        piece = int(min(place.piece, len(self._pieces) - 1))
        return Instant(piece, float(self._pieces.starts[piece]))

    def between(self, start: Place, stop: Place) -> Iterator[Leg]:
        """Yield the legs from one place to a later one."""
        size = len(self._pieces) if self._continuous else self._pieces.end if self._repeats else np.inf
        for period in range(start.periods, stop.periods + 1):
            first, last = start.piece if period == start.periods else 0, stop.piece if period == stop.periods else size
            yield from self._of_pieces(first, last) if self._continuous else self._of_steps(first, last)

    def _of_pieces(self, first: float, stop: float) -> Iterator[Leg]:
        heads, pieces = self._heads, self._pieces
        for number in range(*np.searchsorted(heads, [first, stop])):
            piece, earning = int(heads[number]), self._earning.get(number, [])
            yield Leg(
                piece,
                pieces.starts[piece],
                self._ends[number],
                earning,
                pieces.fires[piece] != NO_RULE,
                self._ends[number] == np.inf,
            )

    def _of_steps(self, first: float, stop: float) -> Iterator[Leg]:
        """Each leg of a dtmc is as long as time is sure to have no effect."""
        timeline, earning = self._timeline, range(len(self._rewards))
        while first < stop:
            if first >= self._pieces.end:  # time has stopped having an effect
                yield Leg(int(self._pieces.end), first, stop, earning, is_at_rest=True)
                return
            lengths = np.append(_DOUBLINGS[stop - first > _DOUBLINGS], stop - first)
            bounds = Enclosures(timeline.constants, np.full(len(lengths), first), first + lengths - 1)
            length = np.max(lengths * are_still(timeline.source, self._rewards, bounds), initial=1.0)
            yield Leg(int(first), first, first + length, earning, length == 1)
            first += length

    @cached_property
    def _heads(self) -> Ints:
        """The first piece of each leg."""
        return np.flatnonzero(~self._pieces.continues)

    @cached_property
    def _ends(self) -> list[float]:
        return [*self._pieces.starts[self._heads[1:]].tolist(), self._pieces.end if self._repeats else np.inf]

    @cached_property
    def _earning(self) -> dict[int, list[int]]:
        """The rewards that may not be 0, by leg. Each of a day's 48 half hours then costs only its own share."""
        first, last = self._pieces.starts[self._heads], np.array(self._ends)
        steps = {switch: values[self._heads] for switch, values in self._pieces.steps.items()}
        earning = defaultdict(list)
        for number, reward in enumerate(self._rewards):
            is_zero = Enclosures(self._timeline.constants, first, last, steps).is_zero(reward)
            for leg in np.flatnonzero(~np.broadcast_to(is_zero, first.shape)).tolist():
                earning[leg].append(number)
        return earning
