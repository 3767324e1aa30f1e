"""Search for the best parameters, and measure the winner afresh.

The search has a seed of its own, which follows from the job's. The final run has the job's seed and options, so its
sample is new, and it does not share the luck that may have made its point the winner.
"""

from __future__ import annotations

import contextlib
import math
import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from cosimla_dsl.cautions import MissedTolerance, beyond_tolerance
from cosimla_dsl.choosing import account
from cosimla_dsl.choosing.problem import Problem
from cosimla_dsl.choosing.quantities import HIGH, LOW
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.strategy import Strategy
from cosimla_dsl.choosing.trial import Failure, Standing, Trial
from cosimla_dsl.choosing.trials import MOST_WORK, OutOfWork, Trials
from cosimla_dsl.control.attempts import LEAST_SECONDS
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.options import Goal, Job, Options, Progress
from cosimla_dsl.result import Point as Solved
from cosimla_dsl.result import Result
from cosimla_dsl.result.table import counted, settings
from cosimla_dsl.simulation.budget import SECOND, watching
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.study import cluster, jobs
from cosimla_dsl.study.parallel import Place, side_by_side

if TYPE_CHECKING:
    from distributed import Client

_FOR_THE_SEARCH = 0.75  # of --seconds; the rest is for the final run
_FOR_A_COARSE_RUN = 0.15  # of --seconds, so that one slow point does not take the time of all the others
_TO_SET_UP = 0.01  # seconds that a run takes beyond the work that it counts
_MOST_FINAL_RUNS = 6
_LONGEST_SHOWN = 60  # characters of the best point in the progress line


def run(job: Job, goal: Goal, scheduler: str | Client | None = None, progress: Progress | None = None) -> Result:
    """The run at the best point. After an interruption, it is the search's own run at the best point so far."""
    job = jobs.seeded(job)
    problem = Problem(jobs.document(job), job, goal)
    with cluster.connect(scheduler, job.options.threads) as pool:
        return _Search(problem, pool, progress).result()


def check_sweep(job: Job) -> None:
    """Refuse a search at each point of a sweep, if its goal is wrong whatever the point."""
    assert job.goal
    if both := sorted(job.axes.keys() & job.goal.over.keys()):
        raise UsageError(f"{both[0]} is in both --sweep and --over")
    first = replace(job, params={**job.params, **{name: values[0] for name, values in job.axes.items()}}, axes={})
    try:
        Problem(jobs.document(job), first, job.goal)
    except UsageError:
        raise
    except CosimlaError:  # the model may be valid at other points
        pass


@dataclass(frozen=True)
class _Run(Solved):
    work: float = 0.0  # in counted seconds of one core
    failure: Failure | None = None


class _Search:
    """One search with its final runs, its clock and its progress line."""

    def __init__(self, problem: Problem, pool: cluster.DaskPool | None, progress: Progress | None) -> None:
        options = problem.job.options
        self._problem, self._pool, self._progress = problem, pool, progress
        self._clock = WallClock(options.seconds)
        seed = random.Random(f"search {options.seed}").getrandbits(32)
        self._trials = Trials(problem, self._solve, seed, math.inf if options.seconds else MOST_WORK)
        self._strategy = Strategy(self._trials)
        self._was_stopped = False  # by its limit on work or time

    def result(self) -> Result:
        trials, finals = self._trials, dict[Point, Trial]()
        try:
            while True:
                best = self._best()
                if best not in finals:
                    finals[best] = self._final(best)
                    if finals[best].standing is Standing.DOUBTFUL and trials.rank(best)[0] == Standing.DOUBTFUL:
                        return self._reported(best, finals[best])  # no point is free of warnings
                    if finals[best].standing is not Standing.FEASIBLE:
                        trials.overrule(best, finals[best])
                elif trials[best].standing is Standing.DOUBTFUL:
                    return self._reported(best, finals[best])
                if finals[best].standing is Standing.FEASIBLE:
                    return self._reported(best, finals[best])
                if len(finals) == _MOST_FINAL_RUNS:
                    return self._despite_warnings(finals)
        except KeyboardInterrupt:
            if not trials[best := trials.best].result or trials[best].standing > Standing.DOUBTFUL:
                raise
            return replace(self._reported(best, trials[best]), partial=True)

    def _best(self) -> Point:
        """Search, or go on with it, and return the best point. It is an error if that is not feasible."""
        try:
            self._strategy.search()
        except OutOfWork:
            self._was_stopped = True
        best = self._trials.best
        if best not in self._trials.latest and not self._trials[best].trouble:
            raise CosimlaError("the time ended before the search had run a point", hint="allow more --seconds")
        if self._trials[best].standing > Standing.DOUBTFUL:
            raise self._failure(best)
        return best

    def _despite_warnings(self, finals: dict[Point, Trial]) -> Result:
        best = min(finals, key=self._trials.rank)
        if finals[best].standing > Standing.DOUBTFUL:
            raise self._failure(best)
        return self._reported(best, finals[best])

    def _failure(self, nearest: Point) -> CosimlaError:
        hint = "the search was stopped by its limit; allow it more time with --seconds" if self._was_stopped else None
        return account.nothing_feasible(self._trials, nearest, self._is_exhaustive, hint)

    @property
    def _is_exhaustive(self) -> bool:
        return self._strategy.is_exhaustive and self._strategy.has_looked

    def _solve(self, points: Sequence[Point], options: Options) -> Iterator[tuple[Point, Result | Failure, float]]:
        """Make the runs of the search at some points, for the queries that the goal needs."""
        problem = self._problem
        if self._clock.limit < math.inf:
            most = math.inf if self._strategy.has_looked else _FOR_A_COARSE_RUN * self._clock.limit
            options = replace(options, seconds=max(min(self._seconds_to_search(), most), LEAST_SECONDS))
        job = replace(problem.job, queries=problem.requests, options=options, goal=None)
        runs = [[(number, problem.space.settings(point))] for number, point in enumerate(points)]
        self._tell()
        with contextlib.closing(side_by_side(_solved, job, runs, self._pool)) as outcomes:
            for number, solved in outcomes:
                run = solved if isinstance(solved, _Run) else _Run(solved.params)  # a cluster may lose a point
                failure = run.failure or Failure(Standing.UNANSWERED, str(solved.error))
                self._clock.has_decided |= bool(run.result and run.result.out_of_time)
                yield points[number], run.result or failure, run.work
                self._tell()

    def _seconds_to_search(self) -> float:
        return _FOR_THE_SEARCH * self._clock.limit - self._clock.elapsed

    def _tell(self) -> None:
        """Show the progress, and end the search if its time is up."""
        trials = self._trials
        if self._seconds_to_search() < 0:
            self._clock.has_decided = True
            raise OutOfWork
        if self._progress:
            phase = f"searching: {counted(len(trials.latest), 'point')}"
            if trials.latest and trials[best := trials.best].standing is Standing.FEASIBLE:
                phase += f", the best has {settings(trials.space.settings(best))[:_LONGEST_SHOWN]}"
            self._progress(phase, None)

    def _final(self, point: Point) -> Trial:
        """The run at a point that the user has asked for, with all the queries."""
        problem, trials = self._problem, self._trials
        job = replace(problem.job_at(point), queries=problem.with_own_queries())
        try:
            final = self._judged(point, job)
        except UsageError:
            raise
        except CosimlaError as error:  # perhaps in a query that the goal does not need
            job = replace(job, queries=problem.requests)
            try:
                final = self._judged(point, job, f"only the queries of the goal are answered, since {error.message}")
            except CosimlaError as again:
                return trials.judged(point, len(trials.levels), Failure.of(again))
        return self._sharpened(point, job, final) if final.is_undecided else final

    def _judged(self, point: Point, job: Job, *warnings: str) -> Trial:
        if self._clock.limit < math.inf:
            job = replace(job, options=replace(job.options, seconds=max(self._clock.left, LEAST_SECONDS)))
        result = jobs.solve(job, self._pool and self._pool.client, self._progress)
        if result.partial:
            raise KeyboardInterrupt
        result = replace(result, warnings=(*result.warnings, *warnings))
        return self._trials.judged(point, len(self._trials.levels), result)

    def _sharpened(self, point: Point, job: Job, final: Trial) -> Trial:
        """Repeat a final run that is too coarse to confirm its point, more accurately than the search has run it."""
        trials, options, searched = self._trials, job.options, self._trials.latest[point]
        if (
            searched.trouble
            or not final.result
            or options.steps
            or options.paths
            or final.slack.shape != searched.slack.shape
        ):
            return final
        is_open = final.slack[LOW] < 0
        width, needed = ((each.slack[HIGH] - each.slack[LOW])[is_open] for each in (final, searched))
        if (width <= needed).all() and options.by_default:
            return final
        level = trials.levels[min(searched.level + 1, len(trials.levels) - 1)]
        finer = replace(options, rtol=level.rtol, atol=level.atol, max_steps=level.max_steps)
        again = self._judged(point, replace(job, options=finer))
        if not again.result or again.standing is not Standing.FEASIBLE:
            return final
        warnings = beyond_tolerance(again.result.warnings)
        warnings += tuple(each for each in final.result.warnings if isinstance(each, MissedTolerance))
        return replace(
            again, result=replace(again.result, warnings=warnings, missed_tolerance=final.result.missed_tolerance)
        )

    def _reported(self, best: Point, final: Trial) -> Result:
        trials, result = self._trials, final.result
        assert result
        search = account.account(trials, best, final, self._is_exhaustive)
        warnings = [*result.warnings, *self._problem.warnings(), *account.passed_over(trials, best)]
        if final.standing is Standing.DOUBTFUL:
            warnings.append("the choice rests on answers that carry a warning, so it may be wrong")
        if self._was_stopped and not self._strategy.has_looked:
            search = replace(search, is_unfinished=True)
            warnings.append("the search was stopped before it had found an optimum; allow it more time with --seconds")
        elif self._was_stopped:
            note = (
                "the search was stopped before its runs were as accurate as they can be; --seconds allows it more time"
            )
            search = replace(search, notes=(*search.notes, note))
        if final.level < len(trials.levels):
            warnings = list(beyond_tolerance(warnings))
            note = "these answers are the search's own: they are coarse, and the winner's may be lucky"
            search = replace(search, is_unfinished=True, notes=(*search.notes, note))
            result = replace(result, missed_tolerance=False, seed=self._problem.job.options.seed or 0)
        return replace(
            result,
            search=search,
            warnings=tuple(warnings),
            job=self._problem.job,
            work=replace(result.work, seconds=self._clock.elapsed),
            out_of_time=result.out_of_time or self._clock.has_decided,
        )


def _solved(job: Job, places: list[Place], progress: Progress | None) -> list[Solved]:
    """Make the run at one point."""
    ((_, values),) = places
    result, failure = None, None
    with watching() as budgets:
        try:
            result = jobs.solve(replace(job, params={**job.params, **values}), progress=progress)
            result = replace(result, history=(), job=None)
        except CosimlaError as error:
            if isinstance(error, UsageError) and not error.span:  # an option is wrong, at any point
                raise
            failure = Failure.of(error)
    counted_work = sum(budget.simulated + budget.serial for budget in budgets) / SECOND
    return [_Run(values, result, work=counted_work + _TO_SET_UP * len(budgets), failure=failure)]
