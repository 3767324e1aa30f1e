"""One side of a race: its rounds, what they have cost, and a forecast of what they will still cost."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from cosimla_dsl.control.rounds import Move, Rounds
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.methods.remedies import DropControl, Search

_DOUBLINGS = 3  # of the work so far; a trend is trusted no further
_MOST_DISAGREEMENT = 3  # times the sum of two half-widths; a pilot sample's may be well too narrow


class Look(NamedTuple):
    """What one assessment has shown."""

    spent: float  # the work until then
    needed: float  # the work of a sample that meets the goal, with the sets or the control of that time


class Entrant:
    """The rounds of one choice of methods, with the move that they would make next."""

    def __init__(self, rounds: Rounds, spent: float = 0.0) -> None:
        self.rounds, self.spent = rounds, spent
        self.move: Move = rounds.next_move()
        self.name = ""  # of the methods in which it differs from the other side
        self._looks: list[Look] = []

    def make_move(self) -> None:
        rounds = self.rounds
        before, assessments = rounds.budget.spent, len(rounds.history)
        rounds.make(self.move)
        self.spent += rounds.budget.spent - before
        if not self.move.is_last:
            self.move = rounds.next_move()
            if len(rounds.history) > assessments:
                self._looks.append(Look(self.spent, rounds.work_needed(self.move)))

    def reconsider(self) -> None:
        """Choose the next move again, since the other side may have spent some of the budget."""
        self.move = self.rounds.next_move()

    @property
    def price(self) -> float:
        """The work of its next move."""
        return sum(self.rounds.prices(self.move))

    @property
    def forecast(self) -> float:
        """The work that it still needs, its next move included."""
        return max(work_ahead(self._looks), self.price)

    @property
    def is_in_doubt(self) -> bool:
        return any(estimate.has_serious_term for estimate in self._estimates)

    @property
    def has_finished(self) -> bool:
        return all(estimate.meets_goal for estimate in self._estimates) and not self.is_in_doubt

    @property
    def has_met_trouble(self) -> bool:
        """Whether a check has found something that neither more paths nor a larger set would cure."""
        terms = (term for estimate in self._estimates for term in estimate.findings if term.serious)
        return not all(
            isinstance(term.remedy, Search | DropControl) if term.remedy else term.lengthening for term in terms
        )

    @property
    def is_credible(self) -> bool:
        """Whether its forecast rests on a sample with no doubt, and any goal that must be met is within the budget."""
        if not self._looks or self.is_in_doubt:
            return False
        options = self.rounds.options
        return self._looks[-1].needed <= self.rounds.work_left or not (options.has_tolerance or options.counts_steps)

    def contradicts(self, other: "Entrant") -> bool:
        """Whether the latest estimates of two sides, with no doubt on them, are too far apart for chance."""
        pairs = zip(self._estimates, other._estimates, strict=False)
        sure = ((a, b) for a, b in pairs if not (a.has_serious_term or b.has_serious_term or a.is_law))
        return any(abs(a.value - b.value) > _MOST_DISAGREEMENT * (a.width + b.width) for a, b in sure)

    @property
    def _estimates(self) -> list[QueryEstimate]:
        return self.rounds.history[-1][1] if self.rounds.history else []


def work_ahead(looks: Sequence[Look]) -> float:
    """The work that is still needed after these looks; or 0, if there are none.

    A larger set or a better control shortens the sample that is needed. That is taken to go on as a power of the work
    spent, for as long as it pays.
    """
    if not looks:
        return 0.0
    last, power = looks[-1], _rate_of_gain(looks)
    factors = (2.0**doublings for doublings in range(_DOUBLINGS + 1))
    return min((factor - 1) * last.spent + last.needed * factor**-power for factor in factors)


def _rate_of_gain(looks: Sequence[Look]) -> float:
    """The power of the work spent by which the need has fallen, since that work last doubled. It is at least 0."""
    last = looks[-1]
    earlier = next((look for look in reversed(looks) if 0 < 2 * look.spent <= last.spent), None)
    if not (earlier and 0 < last.needed < earlier.needed < math.inf):
        return 0.0
    return math.log(earlier.needed / last.needed) / math.log(last.spent / earlier.spent)
