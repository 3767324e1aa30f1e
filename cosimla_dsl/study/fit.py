"""Fit a job's parameters to its data, and answer its queries at the fitted values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import blas, ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.fitting import diagnosis
from cosimla_dsl.fitting.columns import Columns, match_columns, vocabulary
from cosimla_dsl.fitting.estimation import Estimation, Maximum, NoStart
from cosimla_dsl.fitting.likelihood import Comparison, Likelihood
from cosimla_dsl.fitting.observations import Observations
from cosimla_dsl.fitting.reading import doubts_on_design, read_observations
from cosimla_dsl.fitting.region import region_of
from cosimla_dsl.fitting.unknowns import Unknown, read_unknowns
from cosimla_dsl.fitting.watched import Watched
from cosimla_dsl.languages.spreadsheets.sheet import sheet_of
from cosimla_dsl.options import Job, Progress
from cosimla_dsl.result import Estimate, Result, Work, job_of
from cosimla_dsl.result.fit import Fit
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.study import jobs

if TYPE_CHECKING:
    from distributed import Client

ESTIMATOR = "maximum-likelihood"  # of a run that has no queries
_SHARE_OF_SECONDS = 0.7  # that the fit may take, if queries follow


@dataclass(frozen=True)
class Problem:
    """A job's model at its starting values, with its data and their likelihood."""

    model: ir.Model
    unknowns: list[Unknown]
    columns: Columns
    observations: Observations
    likelihood: Likelihood

    @classmethod
    def of(cls, job: Job) -> Problem:
        assert job.fit
        document, model = jobs.document(job), jobs.checked(job)
        unknowns = read_unknowns(job.fit.unknowns, model.params)
        fitted = [each.fitted for each in unknowns]
        names = vocabulary(model, document.examined(job.params).known, set(fitted))
        columns = match_columns(sheet_of(job.fit.data), names)
        observations = read_observations(columns, model.continuous)
        likelihood = Likelihood(document, job.params, fitted, observations, job.fit.exact_entry, job.options)
        return cls(model, unknowns, columns, observations, likelihood)


def run(job: Job, scheduler: str | Client | None = None, progress: Progress | None = None) -> Result:
    """Fit, and answer. An interruption returns the best values so far, marked `partial`."""
    job = jobs.seeded(job)
    clock, problem = WallClock(job.options.seconds), Problem.of(job)
    z, has_questions = NormalDist().inv_cdf((1 + job.options.confidence) / 2), bool(problem.model.queries or job.times)
    watched = Watched(problem.likelihood, progress, clock, clock.limit * (_SHARE_OF_SECONDS if has_questions else 1))
    estimation, region, stop = Estimation(watched, problem.unknowns, z), None, None
    try:
        with blas.one_thread():
            estimation.run()
            region = region_of(estimation.maximum, z) if estimation.maximum and has_questions else None
    except NoStart as failure:
        raise diagnosis.no_start(failure.tried, problem.observations) from None
    except (KeyboardInterrupt, OutOfTime) as cause:
        if watched.best is None and isinstance(cause, OutOfTime):
            raise BudgetError("--seconds ended before any values had a likelihood", hint="allow more time") from None
        if watched.best is None:
            raise
        stop = cause
    result = _fit_alone(job, problem, estimation, watched, stop)
    if has_questions and not result.partial:
        from cosimla_dsl.study.fitted_answers import FittedAnswers

        answers = FittedAnswers(job, problem.unknowns, z, clock, scheduler, progress)
        result = answers.beside(result, fitted_values(result), region)
    return replace(result, job=job, work=replace(result.work, seconds=clock.elapsed))


def fitted_values(result: Result) -> Floats:
    assert result.fit
    return np.array([estimate.value for estimate in result.fit.params.values()])


def comparisons(result: Result) -> list[Comparison]:
    """The data of a run beside what its fitted model expects."""
    with blas.one_thread():
        return Problem.of(job_of(result)).likelihood.expected(fitted_values(result))


def fitted_job(result: Result) -> Job:
    """The plain job at the values that a run has fitted."""
    assert result.fit
    return jobs.at_values(job_of(result), {label: estimate.value for label, estimate in result.fit.params.items()})


def _fit_alone(
    job: Job, problem: Problem, estimation: Estimation, watched: Watched, stop: BaseException | None
) -> Result:
    """The result with no answers."""
    warnings = [*problem.model.warnings, *doubts_on_design(problem.columns)]
    if maximum := estimation.maximum:
        estimates, value = _estimates(maximum), maximum.summit.point.value
        warnings += diagnosis.warnings_on(maximum)
    else:
        assert watched.best is not None
        estimates = [Estimate("approximation", float(each), None, None, None) for each in watched.best]
        value = watched.best_value
        if isinstance(stop, OutOfTime):
            warnings.append("--seconds ended the fit before it had converged and found its intervals; allow more time")
        elif not stop:
            warnings.append(diagnosis.not_converged(estimation))
    fit = _described(problem, estimates, float(value), maximum is not None, watched.count)
    fit = replace(fit, ties=len(problem.unknowns) - len(estimation.surface.unknowns))
    model = jobs.checked(jobs.at_values(job, {label: each.value for label, each in fit.params.items()}))
    return Result(
        model.name,
        ESTIMATOR,
        job.options.seed or 0,
        job.options.confidence,
        dict(model.params),
        {},
        Work(0, 0, 0, 0.0),
        tuple(warnings),
        reasons=(fit.effort,),
        partial=isinstance(stop, KeyboardInterrupt),
        out_of_time=isinstance(stop, OutOfTime),
        fit=fit,
    )


def _estimates(maximum: Maximum) -> list[Estimate]:
    values = maximum.surface.values(maximum.summit.point.place).tolist()
    rows = zip(values, maximum.marginals, diagnosis.undetermined(maximum), strict=True)
    return [
        Estimate("estimate", value, own.low, own.high, None if is_void else own.stderr) for value, own, is_void in rows
    ]


def _described(problem: Problem, estimates: Sequence[Estimate], value: float, converged: bool, count: int) -> Fit:
    observations, variables = problem.observations, problem.model.variables
    return Fit(
        log_likelihood=value,
        observations=problem.likelihood.count,
        params={unknown.label: estimate for unknown, estimate in zip(problem.unknowns, estimates, strict=True)},
        converged=converged,
        design=observations.design.value,
        subjects=None if observations.subjects is None else int(observations.subjects.max()) + 1,
        observed=observations.observed,
        hidden=tuple(
            each.name for each in variables if not each.is_internal and each.name not in observations.observed
        ),
        covariates=observations.covariates,
        ignored=tuple(problem.columns.ignored.values()),
        source=Path(observations.source).name,
        effort=f"{problem.likelihood.description} for each of {counted(count, 'likelihood')}",
    )
