"""A report, with the curves that it needs beyond a run's own answers."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any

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
            curves = tails(replace(job, params={**job.params, **_chosen(outcome)}, goal=None))
        except CosimlaError as error:  # the answers are still worth their page, which says what is missing
            failure = error
    report.write(outcome, path, _subject(outcome, job), curves, failure, comparisons)


def _chosen(result: Result) -> dict[str, Any]:
    return result.search.best if result.search else {}


def _settings(outcome: Result | Sweep) -> list[dict[str, Any]]:
    """For each run, the parameters that a sweep or a search has set."""
    if isinstance(outcome, Result):
        return [_chosen(outcome)]
    return [point.params | _chosen(point.result) for point in outcome if point.result]


def _subject(outcome: Result | Sweep, job: Job) -> Subject | None:
    """Return the model as it stands in the run, or at a sweep's first point that did not fail."""
    points = _settings(outcome)
    return Subject(replace(job, params={**job.params, **points[0]}, axes={}), jobs.document(job)) if points else None
