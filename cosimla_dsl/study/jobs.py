"""Carry out one job."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

from cosimla_dsl import collector, ir, languages
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages import Document
from cosimla_dsl.options import Job, Progress, fresh_seed
from cosimla_dsl.result import Result
from cosimla_dsl.study import cluster, grid

if TYPE_CHECKING:
    from distributed import Client


_parsed = lru_cache(maxsize=8)(languages.parse)  # a sweep checks one text at each of its points


def document(job: Job) -> Document:
    """Return the job's parsed model. The last few are cached."""
    return _parsed(job.source, job.format, job.props)


def checked(job: Job) -> ir.Model:
    """Return the IR of the job's model, with its parameters and queries. `times` displace the file's own queries."""
    if job.times and not job.queries:
        return document(job).observed(job.params)[0]
    return document(job).check(job.params, job.queries)


def with_options(job: Job, **changes: int | None) -> Job:
    return replace(job, options=replace(job.options, **changes))  # type: ignore[arg-type]


def seeded(job: Job) -> Job:
    """The job with its own seed, or else with a fresh one, for a task whose runs must all share it."""
    return with_options(job, seed=fresh_seed()) if job.options.seed is None else job


def at_values(job: Job, values: Mapping[str, float]) -> Job:
    """The plain job in which the fitted numbers have these values."""
    return replace(job, params={**job.params, **values}, fit=None)


def solve(job: Job, scheduler: str | Client | None = None, progress: Progress | None = None) -> Result:
    return solve_together([job], scheduler, progress)[0]


def solve_together(
    alike: Sequence[Job], scheduler: str | Client | None = None, progress: Progress | None = None
) -> list[Result]:
    """Answer, in one run, jobs that differ only in their deadlines. Return a result for each."""
    try:
        if times := alike[0].times:
            return [_with_course(job, times, scheduler, progress) for job in alike]
        return _answers(alike, scheduler, progress)
    except MemoryError:
        raise CosimlaError("out of memory", hint="lower --max-states, or choose a smaller truncation set") from None


def _answers(alike: Sequence[Job], scheduler: str | Client | None, progress: Progress | None) -> list[Result]:
    models, options = list(map(checked, alike)), alike[0].options
    with collector.paused():
        from cosimla_dsl import driver

    with cluster.connect(scheduler, options.threads) as pool:
        results = driver.solve_together(models, options, progress=progress, pool=pool)
    return [replace(each, job=with_options(job, seed=int(each.seed))) for job, each in zip(alike, results, strict=True)]


def _with_course(job: Job, times: str, scheduler: str | Client | None, progress: Progress | None) -> Result:
    """Find the job's time course. The queries that it names get a run of their own, and half of its seconds."""
    job = seeded(job)
    model, subjects = document(job).observed(job.params)
    options, answers = job.options, None
    if job.queries:
        options = replace(options, seconds=options.seconds and options.seconds / 2)
        answers = solve(replace(job, times=None, options=options), scheduler, progress)
        if answers.partial:
            return replace(answers, job=job)
    from cosimla_dsl.study import course

    with cluster.connect(scheduler, options.threads) as pool:
        result = course.time_course(model, subjects, grid.times(times), options, progress, pool)
    return replace(course.beside(answers, result) if answers else result, job=job)
