"""What a set of states will cost in memory and in work, from its sizes; and how large it may therefore become.

Each price is fitted to chains of 2 to 300 variables. Those in bytes are of the peak, and err on the high side. Those in
work, whose unit `cosimla_dsl.work` defines, are right to a factor of 2 or 3.
"""

import math
from typing import NamedTuple

from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.wall_clock import WallClock

_LEAST_WORK = 0.05 * SECOND  # a set may always take this much, since no other method would answer sooner


class Sizes(NamedTuple):
    """The counts on which the cost of a set depends. A price has the same fields: what one of each costs."""

    rows: float = 0.0
    exits: float = 0.0
    numbers: float = 0.0  # states, exits included, times variables
    sums: float = 0.0  # states times the sums that a step adds to
    entries: float = 0.0  # transitions, and their derivatives

    def at(self, price: "Sizes") -> float:
        """The cost of these sizes at this price."""
        return sum(count * each for count, each in zip(self, price, strict=True))

    def times(self, factor: float) -> "Sizes":
        return Sizes(*(factor * count for count in self))


class Pricing(NamedTuple):
    """The price of enumerating a set and doing something with it, and the share of the time left that this may take."""

    memory: Sizes
    work: Sizes
    share_of_time: float


# An array that doubles is held twice while it moves.
LISTING_BYTES = Sizes(rows=70, exits=70, numbers=16, sums=16, entries=24)
SOLVING_BYTES = Sizes(rows=300, exits=900, numbers=16, sums=28, entries=48)
# One solve, by a quick iteration. A set with exits is solved several times, and each exit starts some paths.
SOLVED_ONCE = Pricing(SOLVING_BYTES, Sizes(rows=1100, exits=100, numbers=15, sums=20, entries=430), 0.5)
SOLVED_WITH_PATHS = Pricing(SOLVING_BYTES, Sizes(rows=1100, exits=8000, numbers=15, sums=60, entries=1500), 0.3)
# The matrix of a projection, and its first hundred steps.
PROJECTED = Pricing(
    Sizes(rows=260, exits=80, numbers=16, sums=16, entries=48), Sizes(rows=700, exits=100, numbers=15, entries=200), 0.5
)


class Room:
    """The bytes that there are for one use of a set; and under --seconds, the time."""

    def __init__(self, pricing: Pricing, most_bytes: float, clock: WallClock | None = None) -> None:
        self._pricing, self.most_bytes, self._clock = pricing, most_bytes, clock
        self._most_work = max(pricing.share_of_time * clock.left * SECOND, _LEAST_WORK) if clock else math.inf
        self.lacks: str | None = None  # "memory" or "time", once a set has been refused for want of it

    def most_rows(self, sizes: Sizes) -> float:
        """The most rows of a set that keeps the proportions of these sizes."""
        taken = max(self._shares(sizes))
        return sizes.rows / taken if sizes.rows and taken else math.inf

    def admits(self, sizes: Sizes) -> bool:
        """Whether such a set fits. The caller acts on a refusal, so it is noted."""
        if max(self._shares(sizes)) <= 1:
            return True
        self.refuse(sizes)
        return False

    def refuse(self, sizes: Sizes) -> None:
        """Note that a set with these proportions has had to stay smaller than was wanted."""
        memory, time = self._shares(sizes)
        self.lacks = "time" if time > memory else "memory"
        if self._clock and time > memory:
            self._clock.has_decided = True

    def _shares(self, sizes: Sizes) -> tuple[float, float]:
        """The shares of the memory and of the time that such a set takes."""
        return sizes.at(self._pricing.memory) / self.most_bytes, sizes.at(self._pricing.work) / self._most_work
