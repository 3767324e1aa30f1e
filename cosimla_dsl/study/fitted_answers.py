"""Answer a job's queries at the fitted values, and around them for the uncertainty of the fit."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.fitting.propagation import Propagation, Surroundings, without_intervals
from cosimla_dsl.fitting.region import Region
from cosimla_dsl.fitting.unknowns import Unknown
from cosimla_dsl.options import Job, Options, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.result.families import short_list
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.study import jobs

if TYPE_CHECKING:
    from distributed import Client

_LEAST_STEPS = 1_000_000  # of a simulated run beside the fitted values. Together those take as many as the main run
_LEAST_SECONDS = 0.1


class FittedAnswers:
    """The runs that follow a fit. All have the job's seed, so that their noise largely cancels."""

    def __init__(
        self,
        job: Job,
        unknowns: Sequence[Unknown],
        z: float,
        clock: WallClock,
        scheduler: str | Client | None,
        progress: Progress | None,
    ) -> None:
        self._job, self._labels, self._z, self._clock = job, [each.label for each in unknowns], z, clock
        self._scheduler, self._progress = scheduler, progress
        self._failure: CosimlaError | None = None

    def beside(self, alone: Result, values: Floats, region: Region | None) -> Result:
        """Add the answers to the result of the fit. With no `region`, they get no intervals."""
        job = self._at(values, self._job.options, 0.5)
        try:
            answered = jobs.solve(job, self._scheduler, self._progress)
        except KeyboardInterrupt:
            return replace(alone, partial=True)
        except UsageError:
            raise
        except CosimlaError as error:  # the fit is still worth having
            reason = f"the queries have no answer at the fitted values: {error.message}"
            unanswered = dict.fromkeys([query.name for query in jobs.checked(job).queries] or [TimeCourse.NAME], reason)
            return replace(alone, unanswered=unanswered, warnings=(*alone.warnings, reason))
        try:
            answered = (
                self._widened(answered, values, region)
                if region and not answered.partial
                else without_intervals(answered)
            )
        except KeyboardInterrupt:
            answered = replace(without_intervals(answered), partial=True)
        except OutOfTime:
            answered = replace(without_intervals(answered), out_of_time=True)
        return replace(
            answered,
            fit=alone.fit,
            warnings=tuple(dict.fromkeys(alone.warnings + answered.warnings)),
            reasons=alone.reasons + answered.reasons,
            out_of_time=alone.out_of_time or answered.out_of_time,
        )

    def _at(self, values: Floats, options: Options, share_of_time: float) -> Job:
        if options.seconds:
            options = replace(options, seconds=max(self._clock.left * share_of_time, _LEAST_SECONDS))
        return jobs.at_values(
            replace(self._job, options=options), dict(zip(self._labels, values.tolist(), strict=True))
        )

    def _widened(self, answered: Result, values: Floats, region: Region) -> Result:
        points = [*(end for pair in region.axes + region.openings for end in pair), *region.outliers]
        options = self._job.options
        if any(each.simulates for each in answered.approaches):
            steps = max(answered.work.steps // max(len(points), 1), _LEAST_STEPS)
            options = replace(options, steps=steps, paths=None, rtol=None, atol=None, max_steps=None)
        solved = [self._solve(point, options, done, len(points)) for done, point in enumerate(points)]
        results = iter(solved)
        axes, openings = ([(next(results), next(results)) for _ in pairs] for pairs in (region.axes, region.openings))
        valid = [point for point, result in zip(points, solved, strict=True) if result]
        models = [jobs.checked(self._at(each, options, 1.0)) for each in (values, *valid[:1], *valid[-1:])]
        propagation = Propagation(Surroundings(axes, list(results), openings), models, self._z)
        widened = propagation.widened(answered)
        warnings = list(answered.warnings)
        if propagation.open:
            cause = f"; at some values that they allow, {self._failure.message}" if self._failure else ""
            warnings.append(f"the data do not determine {short_list(propagation.open, answered.members)}{cause}")
        return replace(widened, warnings=tuple(warnings))

    def _solve(self, values: Floats, options: Options, done: int, count: int) -> Result | None:
        def tell(phase: str = "", fraction: float | None = None) -> None:
            if self._progress:
                self._progress("carrying the fit's uncertainty to the answers", done / count)

        tell()
        self._clock.break_off_if_late()
        try:
            result = jobs.solve(self._at(values, options, 1 / (count - done)), progress=tell)
        except CosimlaError as error:
            self._failure = error
            return None
        if result.partial:
            raise KeyboardInterrupt
        return result
