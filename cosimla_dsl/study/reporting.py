"""A report, with the curves that it needs beyond a run's own answers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.options import Job
from cosimla_dsl.output import files, report
from cosimla_dsl.output.subject import Subject
from cosimla_dsl.result import Result, Sweep, job_of
from cosimla_dsl.study import jobs
from cosimla_dsl.study.tails import tails

if TYPE_CHECKING:
    from cosimla_dsl.fitting.likelihood import Comparison


def save_report(outcome: Result | Sweep, path: files.File) -> None:
    """Write an HTML page that needs no other file and no network."""
    job, curves, failure = job_of(outcome), {}, None
    files.check_writable(path, files.REPORT)
    comparisons: list[Comparison] = []
    if isinstance(outcome, Result) and outcome.fit:
        from cosimla_dsl.study import fit

        job, comparisons = fit.fitted_job(outcome), fit.comparisons(outcome)
    if isinstance(outcome, Result) and not outcome.partial:
        try:
            curves = tails(job)
        except CosimlaError as error:  # the answers are still worth their page, which says what is missing
            failure = error
    report.write(outcome, path, _subject(outcome, job), curves, failure, comparisons)


def _subject(outcome: Result | Sweep, job: Job) -> Subject | None:
    """Return the model as it stands in the run, or at a sweep's first point that did not fail."""
    points = [point.params for point in outcome if point.result] if isinstance(outcome, Sweep) else [{}]
    return Subject(replace(job, params={**job.params, **points[0]}, axes={}), jobs.document(job)) if points else None
