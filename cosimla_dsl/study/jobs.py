"""Carry out one job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING

from cosimla_dsl import ir, languages
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages import Document
from cosimla_dsl.options import Job, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.study import cluster

if TYPE_CHECKING:
    from distributed import Client


_parsed = lru_cache(maxsize=8)(languages.parse)  # a sweep checks one text at each of its points


def document(job: Job) -> Document:
    """Return the job's parsed model. The last few are cached."""
    return _parsed(job.source, job.format, job.props)


def checked(job: Job) -> ir.Model:
    """Return the IR of the job's model, with its parameters and queries."""
    return document(job).check(job.params, job.queries)


def with_options(job: Job, **changes: int | None) -> Job:
    return replace(job, options=replace(job.options, **changes))  # type: ignore[arg-type]


def solve(job: Job, scheduler: str | Client | None = None, progress: Progress | None = None) -> Result:
    return solve_together([job], scheduler, progress)[0]


def solve_together(
    alike: Sequence[Job], scheduler: str | Client | None = None, progress: Progress | None = None
) -> list[Result]:
    """Answer, in one run, jobs that differ only in their deadlines. Return a result for each."""
    models, options = list(map(checked, alike)), alike[0].options
    from cosimla_dsl import driver

    try:
        with cluster.connect(scheduler, options.threads) as pool:
            results = driver.solve_together(models, options, progress=progress, pool=pool)
    except MemoryError:
        raise CosimlaError("out of memory", hint="lower --max-states, or choose a smaller truncation set") from None
    return [replace(each, job=with_options(job, seed=int(each.seed))) for job, each in zip(alike, results, strict=True)]
