"""Solve a model at each point of a grid.

Every point runs with the sweep's one seed. So it has the digits of a single run with that seed, and the
common random numbers keep a curve smooth. Only points that differ in nothing but their deadlines share one run.
"""

from __future__ import annotations

import contextlib
import itertools
import random
from collections.abc import Callable, Generator, Hashable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from cosimla_dsl import ir
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.ir.arithmetic import Fault
from cosimla_dsl.ir.merging import has_deadline, without_deadlines
from cosimla_dsl.ir.quantiles import quantiles_in
from cosimla_dsl.options import Job, Progress
from cosimla_dsl.result import Point, Result, Sweep
from cosimla_dsl.study import cluster, jobs, tasks
from cosimla_dsl.study.parallel import Place, side_by_side

if TYPE_CHECKING:
    from distributed import Client

_MOST_POINTS_PER_RUN = 1000
_TRIAL_POINTS = 16  # if so many fail alike, and not over a value, the mistake is taken to be one of the whole sweep


def run(
    job: Job,
    scheduler: str | Client | None = None,
    progress: Progress | None = None,
    is_wanted: Callable[[dict[str, Any]], bool] = lambda values: True,
) -> Sweep:
    """Solve the job at each wanted point of its axes. After an interruption, return the points that have finished."""
    job = jobs.seeded(job)
    rows = itertools.product(*job.axes.values())
    grid = [(position, dict(zip(job.axes, row, strict=True))) for position, row in enumerate(rows)]
    first = _valid_model(job, grid)
    places = [place for place in grid if is_wanted(place[1])]
    shares = (
        not (job.sensitivity or job.times or job.goal)
        and has_deadline(first)
        and not quantiles_in(*(query.value for query in first.queries))
    )
    runs = _shared_runs(job, places) if shares else [[place] for place in places]
    finished: dict[int, Point] = {}
    tell = progress or (lambda phase, fraction: None)
    try:
        tell(f"0 of {len(places)} points", 0.0)
        with cluster.connect(scheduler, job.options.threads) as pool:
            points = _here(job, runs[0]) if len(runs) == 1 and not pool else side_by_side(_solve, job, runs, pool)
            with contextlib.closing(points):
                for position, point in points:
                    finished[position] = point
                    tell(f"{len(finished)} of {len(places)} points", len(finished) / len(places))
    except KeyboardInterrupt:
        if not finished:
            raise
    except CosimlaError as error:  # the cluster has gone
        if not finished:
            raise
        finished = {position: Point(values, error=str(error)) for position, values in places} | finished
    return Sweep(first.name, job, finished, len(grid) - len(places))


def _at(job: Job, values: dict[str, Any]) -> Job:
    """Return the job for one point of the grid."""
    return replace(job, params={**job.params, **values}, axes={})


def _valid_model(job: Job, places: list[Place]) -> ir.Model:
    """Return the model of some point that passes the checks. If none does, raise the error of the first point.

    The points are tried from all over the grid, so that a mistyped name is refused without a check at every one.
    """
    errors: list[CosimlaError] = []
    for _, values in [places[0], *random.Random(0).sample(places[1:], len(places) - 1)]:
        try:
            return jobs.checked(_at(job, values))
        except CosimlaError as error:
            errors += [error] if len(errors) < _TRIAL_POINTS else []
        are_alike = len({error.message for error in errors}) == 1
        if len(errors) == _TRIAL_POINTS and are_alike and not isinstance(errors[0], Fault):
            break
    raise errors[0]


def _shared_runs(job: Job, places: list[Place]) -> list[list[Place]]:
    """Group the points whose models differ only in their deadlines, since one run answers such a group."""
    alike: dict[Hashable, list[Place]] = {}
    for place in places:
        try:
            key = without_deadlines(jobs.checked(_at(job, place[1])))
        except CosimlaError:  # its own run will say so
            key = place[0]
        alike.setdefault(key, []).append(place)
    return [
        each[k : k + _MOST_POINTS_PER_RUN] for each in alike.values() for k in range(0, len(each), _MOST_POINTS_PER_RUN)
    ]


def _solve(job: Job, places: list[Place], progress: Progress | None = None) -> list[Point]:
    """Solve points that share a run. If it fails, each half is tried alone, so an error costs only its own points."""
    try:
        alike = [_at(job, values) for _, values in places]
        results = (
            jobs.solve_together(alike, None, progress) if alike[1:] else [tasks.carry_out(alike[0], None, progress)]
        )
        return [_point(values, result) for (_, values), result in zip(places, results, strict=True)]
    except BudgetError as error:  # the earlier times have been tried on their own already
        return [Point(values, error=str(error)) for _, values in places]
    except CosimlaError as error:
        message = str(error)
    except Exception as error:  # even a fault of ours must not cost the other points
        message = f"error: internal {type(error).__name__}: {error}"
    if half := len(places) // 2:  # the earlier times may still have answers
        return _solve(job, places[:half], progress) + _solve(job, places[half:], progress)
    return [Point(places[0][1], error=message)]


def _point(values: dict[str, Any], result: Result) -> Point:
    if result.results or result.course:
        return Point(values, replace(result, history=()))
    return Point(values, error=f"error: {next(iter(result.unanswered.values()))}")


def _here(job: Job, places: list[Place]) -> Generator[tuple[int, Point]]:
    """Solve points that share one run on this thread, where Ctrl-C leaves each with its estimate so far."""
    yield from zip((position for position, _ in places), _solve(job, places), strict=True)
