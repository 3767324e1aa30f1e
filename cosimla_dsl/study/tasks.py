"""Carry out a job that is no sweep, whatever it asks for."""

from __future__ import annotations

from typing import TYPE_CHECKING

from cosimla_dsl.options import Job, Progress
from cosimla_dsl.result import Result
from cosimla_dsl.study import jobs

if TYPE_CHECKING:
    from distributed import Client


def carry_out(job: Job, scheduler: str | Client | None = None, progress: Progress | None = None) -> Result:
    if job.fit:
        from cosimla_dsl.study import fit

        return fit.run(job, scheduler, progress)
    if job.goal:
        from cosimla_dsl.study import search

        return search.run(job, job.goal, scheduler, progress)
    if job.sensitivity:
        from cosimla_dsl.study import sensitivity

        return sensitivity.run(job, scheduler, progress)
    return jobs.solve(job, scheduler, progress)
