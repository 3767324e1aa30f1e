"""Runs the rounds of the methods that were started; and once those prove costly, races them against their rivals.

The methods that were started are the *favourite*, and the same with rivals in place of the costly ones are the
*challenger*. The side that is forecast to need less work is the *leader*. Before the leader makes a move, the other may
catch up to a share of what the leader will then have spent. So a leader that stops improving is overtaken, and the
loser costs a fraction of the winner. All this is in counted work, so a seed fixes who wins.

The turn changes only before a fresh sample. So the sample that gives the answer has had no part in choosing the winner.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

from cosimla_dsl import ir
from cosimla_dsl.control.entrant import Entrant
from cosimla_dsl.control.rounds import Rounds
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.selection.estimators import allows_a_race
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.simulation.budget import CORES, SECOND, Budget
from cosimla_dsl.simulation.wall_clock import OutOfTime

if TYPE_CHECKING:
    from cosimla_dsl.methods.selection.rivals import Rival

OPENING_WORK = CORES * SECOND  # a favourite that is done within this gets no rival: there is under a second to gain
_MOST_SHARE, _LEAST_SHARE = 1 / 2, 1 / 4  # of the leader's work, for a side that is level with it, and one far behind
_COSTLY_SHARE = 1 / 4  # of the price of a move; a method with less does not hold up the run, and gets no rival


class Race:
    """One run. Unless `auto` has started something costly that has a rival, only the favourite takes part."""

    def __init__(
        self, model: ir.Model, methods: Sequence[Method], options: Options, budget: Budget, progress: Progress
    ) -> None:
        self._model, self._options, self._budget, self._progress = model, options, budget, progress
        self._favourite = self._leader = Entrant(Rounds(model, methods, options, budget, progress))
        self._challenger: Entrant | None = None
        self._is_open = allows_a_race(options)
        self._reasons: list[str] = []  # for --verbose: those of the first method that gets a rival

    def run(self) -> Rounds:
        """The winner's rounds, with their answer; or if the time is up, those with the best answer so far."""
        try:
            return self._run()
        except OutOfTime:
            if not _is_whole(self.best.answer):
                raise
            self._budget.clock.has_decided = True
        except MemoryError:  # to begin again would cost more than is left, unless the run has an aim to reach
            if self._options.has_tolerance or self._options.counts_steps or not _is_whole(self.best.answer):
                raise
            self.best.methods[0].context.log.reasons.append("the run ended early, because it had run out of memory")
        return self.best

    @property
    def best(self) -> Rounds:
        """The rounds whose answer so far is the best."""
        sides = [self._favourite, *filter(None, [self._challenger])]
        return min((side.rounds for side in sides), key=lambda rounds: _shortfall(rounds.answer))

    def _run(self) -> Rounds:
        """Make moves until a side has the answer. The `runner` is the side whose turn it is."""
        runner = self._favourite
        while True:
            if self._is_open and runner.move.is_fresh:
                runner = self._next_turn(runner)
            is_last = runner.move.is_last
            self._move(runner)
            if runner not in (self._favourite, self._challenger):  # it has dropped out
                runner = self._favourite
                runner.reconsider()
            elif is_last and not (self._challenger and self._is_open):
                return self.best
            elif is_last and self._has_won(runner):
                return runner.rounds
            elif is_last:  # it can go no further, so the other side goes on alone
                self._is_open, runner = False, self._other(runner)
                runner.reconsider()

    def _move(self, runner: Entrant) -> None:
        """Make a move. At any sign of trouble the favourite goes on alone, since it was chosen to be safe.

        If it is the favourite that runs out of memory, the challenger takes its place, which saves beginning again.
        """
        is_last = runner.move.is_last
        try:
            runner.make_move()
        except (CosimlaError, MemoryError) as error:
            if runner is self._favourite:
                if not (isinstance(error, MemoryError) and self._challenger and self._is_open):
                    raise
                self._favourite = self._leader = self._challenger
            self._call_off(_failure(runner.name, error))
        if self._challenger and runner.has_met_trouble:
            self._call_off(f"the checks of {runner.name} have found more than noise")
        elif is_last and runner is self._challenger and runner.contradicts(self._favourite):
            self._call_off(f"{runner.name} disagrees with it")

    def _next_turn(self, runner: Entrant) -> Entrant:
        """Choose the leader, and return the side that moves next."""
        favourite = self._favourite
        if not (challenger := self._challenger):
            return self._enter_challenger() or favourite
        self._other(runner).reconsider()
        is_ahead = challenger.is_credible and challenger.forecast < favourite.forecast
        leader, trailer = (challenger, favourite) if is_ahead else (favourite, challenger)
        self._leader = leader
        closeness = min(leader.forecast / (trailer.forecast or 1.0), 1.0)
        share = max(_MOST_SHARE * closeness, _LEAST_SHARE)
        # To spend more than the leader still needs could gain nothing.
        allowance = min(share * (leader.spent + leader.price) - trailer.spent, leader.forecast)
        if move := trailer.rounds.within(trailer.move, allowance, _LEAST_SHARE):
            trailer.move = move
            return trailer
        return leader

    def _enter_challenger(self) -> Entrant | None:
        """Start the rivals of the favourite's costly methods, if it has some that its share can pay for."""
        favourite, budget = self._favourite, self._budget
        methods = favourite.rounds.methods
        stake = favourite.spent + favourite.price  # the work behind it and just ahead of it
        if stake < OPENING_WORK:
            return None
        from cosimla_dsl.methods.selection.rivals import rival_of  # late, since it imports most methods

        before, prices = budget.spent, favourite.rounds.prices(favourite.move)
        costly = [each for each, price in zip(methods, prices, strict=True) if price >= _COSTLY_SHARE * sum(prices)]
        rivals = {method: rival for method in costly if (rival := rival_of(method))}
        entry = sum(Rounds.price_of_design(rival.solve_work) for rival in rivals.values())
        if not rivals or entry > min(_MOST_SHARE * stake, favourite.forecast) or favourite.has_met_trouble:
            return None
        favourite.name, self._reasons = _names(rivals), next(iter(rivals)).context.log.reasons
        try:
            lineup = [each for method in methods for each in _in_place_of(method, rivals.get(method))]
        except (CosimlaError, MemoryError) as error:
            self._call_off(_failure("its rival", error))
            return None
        name = _names(each for each in lineup if each not in methods)
        self._reasons.append(f"{favourite.name} needed more than a second, so {name} was raced against it")
        rounds = Rounds(self._model, lineup, self._options, budget, self._progress, streams="rival paths")
        self._challenger = Entrant(rounds, budget.spent - before)
        self._challenger.name = name
        return self._next_turn(favourite)

    def _has_won(self, runner: Entrant) -> bool:
        """Whether a side that has stopped gives the answer. If so, say why."""
        loser = self._other(runner)
        may_fall_short = not (runner.is_in_doubt or self._options.has_tolerance)
        if runner.has_finished:
            why = "it was the first to reach the accuracy"
        elif runner is self._leader and (runner is self._favourite or may_fall_short):
            why = "it promised the narrower interval for the work allowed"
        else:
            return False
        share = loser.spent / (runner.spent + loser.spent)
        self._reasons.append(f"{runner.name} won the race, because {why}; {loser.name} took {share:.0%} of the work")
        return True

    def _call_off(self, why: str) -> None:
        self._is_open, self._challenger = False, None
        self._reasons.append(f"the race was left to {self._favourite.name}, because {why}")

    def _other(self, side: Entrant) -> Entrant:
        assert self._challenger
        return self._challenger if side is self._favourite else self._favourite


def _in_place_of(method: Method, rival: Rival | None) -> list[Method]:
    """Start a method's rival. A method that has none serves both sides."""
    if not rival:
        return [method]
    with method.context.compiled.explaining():
        return rival.start(method.context, method.measures)


def _failure(name: str, error: CosimlaError | MemoryError) -> str:
    return f"{name} has failed: {error.message}" if isinstance(error, CosimlaError) else f"{name} ran out of memory"


def _names(methods: Iterable[Method]) -> str:
    return " and ".join(dict.fromkeys(method.name for method in methods))


def _is_whole(estimates: Sequence[QueryEstimate]) -> bool:
    return bool(estimates) and all(estimate.presentable for estimate in estimates)


def _shortfall(estimates: Sequence[QueryEstimate]) -> tuple[bool, bool, float]:
    """A key by which the better answer is the smaller. A doubt counts for more than any width."""
    widths = (estimate.width / (estimate.goal or 1.0) for estimate in estimates)
    return not _is_whole(estimates), any(each.has_serious_term for each in estimates), max(widths, default=math.inf)
