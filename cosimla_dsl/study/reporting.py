"""A report, with the curves that it needs beyond a run's own answers."""

from dataclasses import replace

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.output import files, report
from cosimla_dsl.output.subject import Subject
from cosimla_dsl.result import Result, Sweep, job_of
from cosimla_dsl.study import jobs
from cosimla_dsl.study.tails import tails


def save_report(outcome: Result | Sweep, path: files.File) -> None:
    """Write an HTML page that needs no other file and no network."""
    job, curves, failure = job_of(outcome), {}, None
    files.check_writable(path, files.REPORT)
    if isinstance(outcome, Result) and not outcome.partial:
        try:
            curves = tails(job)
        except CosimlaError as error:  # the answers are still worth their page, which says what is missing
            failure = error
    report.write(outcome, path, _subject(outcome), curves, failure)


def _subject(outcome: Result | Sweep) -> Subject | None:
    """Return the model as it stands in the run, or at a sweep's first point that did not fail."""
    job = job_of(outcome)
    points = [point.params for point in outcome if point.result] if isinstance(outcome, Sweep) else [{}]
    return Subject(replace(job, params={**job.params, **points[0]}, axes={}), jobs.document(job)) if points else None
