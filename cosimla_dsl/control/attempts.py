"""Gets every query an answer, even if the time, the budget or the user's patience ends before a run has one.

Nearly always the first run is the only one. If it stops early, the queries that held it up are set aside, and the
others are run without them. Those that were set aside then get a short simulation, which needs no set of states and no
solve. That is done only when it is needed, so a run that goes well pays nothing for it.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from cosimla_dsl import ir
from cosimla_dsl.control.joining import joined
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.options import Options
from cosimla_dsl.result import Result
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock

Run = Callable[[Sequence[ir.Model], Options, WallClock], list[Result]]  # makes one run, or raises `Stopped`

_FIRST_ANSWER_SHARE = 0.75  # of its time may a run take for a first answer; the rest is kept for a rough one
LEAST_SECONDS = 0.5  # that a run is planned for. It may always take twice as long for a first answer
AFTER_INTERRUPTION = 1.0  # seconds for rough answers. A run that is stopped sooner than that just ends
_FAR_APART = 16  # a deadline that is so many times another may be out of reach where that one is not

INTERRUPTED = BudgetError("the run was interrupted")


class Stopped(Exception):
    """A run has ended before each of its queries had an answer."""

    def __init__(self, cause: BudgetError | OutOfTime | KeyboardInterrupt, at_work: Collection[str]) -> None:
        """`at_work` has the names of the queries on which it was working. It is empty if that was all of them."""
        self.cause, self.at_work = cause, at_work


@dataclass(frozen=True)
class _Rough(Options):
    """The options of a run that only simulates."""

    @property
    def solves(self) -> bool:
        return False


class _Asked(NamedTuple):
    """One query of one of the models."""

    point: int
    model: ir.Model
    query: ir.Query

    @property
    def deadline(self) -> float:
        """The latest finite deadline in the query, or 0 if it has none."""
        timed = (node for node in ir.measures_in(self.query.value) if node.is_timed and node.plain.kind != "next")
        times = (float(evaluate(self.model, node.args[-1])) for node in timed)
        return max((time for time in times if time < math.inf), default=0.0)


class Attempts:
    """The runs that answer some models, which differ only in their queries. The `options` have their seed."""

    def __init__(self, models: Sequence[ir.Model], options: Options, run: Run) -> None:
        self._models, self._options, self._run = models, options, run
        self._whole_time = self._clock = WallClock(options.seconds)
        self._results: list[list[Result]] = [[] for _ in models]
        self._errors: dict[tuple[int, str], BudgetError] = {}  # the last one that each query has met
        self._interruptions = 0
        self._has_stopped = False

    def results(self) -> list[Result]:
        """A result for each model. It is an error if no query at all has an answer."""
        asked = [_Asked(point, model, query) for point, model in enumerate(self._models) for query in model.queries]
        left = self._attempt(asked, rough=False)
        if not self._has_stopped:
            return [result for (result,) in self._results]
        if self._is_hurried:
            left = self._attempt(left, rough=True)
        if len(left) == len(asked):
            raise KeyboardInterrupt if self._interruptions else self._error_of(left[0])
        return [
            self._result(point, [each for each in left if each.point == point]) for point in range(len(self._models))
        ]

    @property
    def _is_hurried(self) -> bool:
        return self._clock.limit < math.inf

    def _attempt(self, asked: list[_Asked], rough: bool) -> list[_Asked]:
        """Answer as many of these as can be, and return the others."""
        is_too_late = self._has_stopped and (self._clock.left_with_patience if rough else self._clock.left) <= 0
        if not asked or is_too_late or self._interruptions > 1:
            return asked
        try:
            self._answer(asked, rough)
        except Stopped as stop:
            quick, slow = _without_the_latest([each for each in asked if _was_at_work(each, stop)])
            quick += [each for each in asked if not _was_at_work(each, stop)]
            self._note(stop, slow)
        else:
            return []
        if not quick:
            return slow
        # Where no rough run is to come, the earlier deadlines among the slow queries get a chance of their own.
        tries_again = _without_the_latest(slow)[0] and (rough or not self._is_hurried)
        return self._attempt(quick, rough) + (self._attempt(slow, rough) if tries_again else slow)

    def _answer(self, asked: Sequence[_Asked], rough: bool) -> None:
        queries: dict[int, list[ir.Query]] = defaultdict(list)
        for each in asked:
            queries[each.point].append(each.query)
        models = [replace(self._models[point], queries=tuple(own)) for point, own in queries.items()]
        options = self._options_for(rough)
        due = self._clock.left_with_patience if rough else _FIRST_ANSWER_SHARE * (options.seconds or math.inf)
        clock = WallClock(options.seconds, first_answer_due=max(due, 2 * LEAST_SECONDS))
        if rough:
            models = [replace(model, truncation=None, regeneration=None) for model in models]
        results = self._run(models, options, clock)
        for point, result in zip(queries, results, strict=True):
            self._results[point].append(self._marked_as_rough(result) if rough else result)
        if results[0].partial:
            self._take_interruption()

    def _options_for(self, rough: bool) -> Options:
        given = self._options
        if not (self._has_stopped and self._is_hurried):
            return given
        if not rough:
            return replace(given, seconds=max(self._clock.left / 2, LEAST_SECONDS))
        kept = {name: getattr(given, name) for name in ("rtol", "atol", "confidence", "seed", "threads")}
        seconds = max(self._clock.left, LEAST_SECONDS)
        return _Rough(**kept, max_steps=given.max_steps or given.steps, importance="off", seconds=seconds)

    def _note(self, stop: Stopped, slow: Sequence[_Asked]) -> None:
        self._has_stopped = True
        if isinstance(stop.cause, BudgetError):
            self._errors |= {(each.point, each.query.name): stop.cause for each in slow}
        elif isinstance(stop.cause, KeyboardInterrupt):
            if self._whole_time.elapsed < AFTER_INTERRUPTION:
                raise stop.cause
            self._take_interruption()

    def _take_interruption(self) -> None:
        """The first Ctrl-C leaves a moment for rough answers, and the second none."""
        self._interruptions += 1
        self._clock = WallClock(AFTER_INTERRUPTION)

    def _marked_as_rough(self, result: Result) -> Result:
        estimator, names = self._options.estimator, ", ".join(result.results)
        reason = "there was no time to solve, so a short simulation has answered"
        result = replace(result, reasons=(reason, *result.reasons))
        if estimator == "auto" or self._interruptions:
            return result
        warning = f"{names}: --estimator {estimator} had no answer in time, so this is a short simulation"
        return replace(result, warnings=(*result.warnings, f"{warning}; {self._more_time}"))

    def _error_of(self, asked: _Asked) -> BudgetError:
        if self._interruptions:
            return INTERRUPTED
        if error := self._errors.get((asked.point, asked.query.name)):
            return error
        message = f"--seconds {self._options.seconds:g} was too short for a first answer"
        return BudgetError(message, asked.query.span, self._more_time)

    @property
    def _more_time(self) -> str:
        return f"try --seconds {math.ceil(4 * max(self._whole_time.elapsed, self._options.seconds or 0.0))}"

    def _result(self, point: int, unanswered: Sequence[_Asked]) -> Result:
        """One model's result from all the runs."""
        some = next(result for results in self._results for result in results)
        errors = {each.query.name: self._error_of(each) for each in unanswered}
        result = joined(self._models[point], self._results[point], errors, like=some)
        return replace(
            result,
            work=replace(result.work, seconds=self._whole_time.elapsed / len(self._models)),
            partial=bool(self._interruptions),
            out_of_time=bool(self._options.seconds),
            missed_tolerance=not self._interruptions
            and (result.missed_tolerance or (self._options.has_tolerance and bool(errors))),
        )


def _was_at_work(asked: _Asked, stop: Stopped) -> bool:
    return not stop.at_work or asked.query.name in stop.at_work


def _without_the_latest(asked: list[_Asked]) -> tuple[list[_Asked], list[_Asked]]:
    """Split queries that share their paths: those with far earlier deadlines than some others, and the rest."""
    deadlines = [each.deadline for each in asked if each.deadline]
    if not deadlines or max(deadlines) < _FAR_APART * min(deadlines):
        return [], asked
    middle = math.sqrt(min(deadlines)) * math.sqrt(max(deadlines))
    return [each for each in asked if each.deadline < middle], [each for each in asked if each.deadline >= middle]
