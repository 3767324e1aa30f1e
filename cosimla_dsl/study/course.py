"""The time course of every variable, which `--times` asks for.

If its moment equations do not close, it is put as ordinary queries, to a run that may only solve. If that run would
need paths, or the queries would be too many, all the numbers come from one simulation that reads them as arrays.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from cosimla_dsl import driver, ir
from cosimla_dsl.cautions import beyond_tolerance
from cosimla_dsl.control.course import starts_as_written
from cosimla_dsl.control.starts.finding import initial_states
from cosimla_dsl.driver.course import course_by_moments, simulate_course
from cosimla_dsl.errors import BudgetError, CosimlaError, UsageError
from cosimla_dsl.inference.moments import as_deviation
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.time_use import reads_time
from cosimla_dsl.methods.transient.paths import NeedsPaths
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.result import Answer, Estimate, Result, Work
from cosimla_dsl.result.course import PARTS, TimeCourse
from cosimla_dsl.simulation.pool import Pool
from cosimla_dsl.simulation.wall_clock import WallClock

Subjects = Mapping[str, ir.Expr]  # what is followed through time, by name

_MOST_CELLS = 1_000_000  # times by variables. Each batch of paths has 8 numbers for each
_MOST_SOLVED_CELLS = 5_000  # each takes two queries, and those a millisecond together
_MOST_QUERIED_CELLS = 50_000  # where each needs a measure of its own
# A solved course is nearly always far more accurate than this. It keeps a vain attempt short, and spares the attempt
# the relative accuracy of a mean such as 1e-30.
_SOLVED_RTOL, _SOLVED_ATOL = 1e-3, 1e-9


@dataclass(frozen=True)
class _OnlySolving(Options):
    """The options of a run that gives up where it would need paths."""

    @property
    def simulates(self) -> bool:
        return False


def time_course(
    model: ir.Model,
    subjects: Subjects,
    times: tuple[float, ...],
    options: Options,
    progress: Progress | None,
    pool: Pool | None,
) -> Result:
    """Return a result that has a course and no other answers. The model has no queries, and the options a seed."""
    _require_possible(model, times, options)
    cells, clock = len(times) * len(subjects), WallClock(options.seconds)
    # Paths that are read as arrays do not know the time at which they are read.
    needs_queries = reads_time(*subjects.values()) or options.estimator not in ("auto", "simulation")
    if cells > (most := _MOST_QUERIED_CELLS if needs_queries or model.job_clock else _MOST_CELLS):
        message = f"{len(subjects):,} variables at {len(times):,} times are too many: the limit is {most:,} in all"
        raise UsageError(message, hint="ask for fewer times")

    def by_queries(options: Options) -> Result:
        queries = list(_queries(model, subjects, times))
        known = _at_the_start(model, subjects) if times[0] == 0 and times[1:] else {}
        asked = replace(model, queries=tuple(query for query in queries if query.name not in known))
        (result,) = driver.solve_together([asked], options, progress=progress, pool=pool)
        return _as_course(replace(result, results=result.results | known), tuple(subjects), times)

    if exact := course_by_moments(model, subjects, times, options):
        return exact
    if needs_queries:
        return by_queries(options)
    if options.estimator == "auto" and not model.job_clock and cells <= _MOST_SOLVED_CELLS:
        with suppress(NeedsPaths, BudgetError):
            solved = by_queries(_only_solving(options))
            return solved if options.has_tolerance else _without_tolerance(solved)
    before = clock.elapsed
    if options.seconds:
        options = replace(options, seconds=max(clock.left, options.seconds / 4))
    result = simulate_course(model, subjects, times, options, progress=progress, pool=pool)
    return replace(result, work=replace(result.work, seconds=before + result.work.seconds))


def beside(answers: Result, course: Result) -> Result:
    """One result from that of some queries and that of a time course."""
    work = (one + other for one, other in zip(asdict(answers.work).values(), asdict(course.work).values(), strict=True))
    return replace(
        answers,
        course=course.course,
        work=Work(*work),
        warnings=tuple(dict.fromkeys(answers.warnings + course.warnings)),
        reasons=tuple(dict.fromkeys(answers.reasons + course.reasons)),
        approaches=answers.approaches + course.approaches,
        missed_tolerance=answers.missed_tolerance or course.missed_tolerance,
        partial=answers.partial or course.partial,
        out_of_time=answers.out_of_time or course.out_of_time,
    )


def _require_possible(model: ir.Model, times: tuple[float, ...], options: Options) -> None:
    if not model.continuous and (between := [time for time in times if time != int(time)]):
        first, last = int(times[0]), int(times[-1])
        hint = f"--times {first}:{last}:{last - first + 1} gives every step" if first < last else None
        raise UsageError(f"a dtmc counts whole steps, but --times has {between[0]:g}", hint=hint)
    if model.initial_set and len(initial_states(model, options.max_states)) > 1:
        raise CosimlaError("--times needs a single initial state, and the model has several", model.initial_set.span)


def _only_solving(options: Options) -> Options:
    changes: dict[str, Any] = {"seconds": options.seconds and options.seconds / 2}
    if not options.has_tolerance:
        changes |= {"rtol": _SOLVED_RTOL, "atol": _SOLVED_ATOL, "paths": None, "steps": None}
    return _OnlySolving(**asdict(options) | changes)


def _without_tolerance(result: Result) -> Result:
    """Drop what a result says of a tolerance that the user has not set. Its intervals hold in any case."""
    warnings = beyond_tolerance(result.warnings)
    return replace(result, missed_tolerance=False, warnings=warnings)


def _queries(model: ir.Model, subjects: Subjects, times: tuple[float, ...]) -> Iterator[ir.Query]:
    """Yield the queries of each mean and each variance. Those of one variable are a family, and so share a warning."""
    deadlines = [ir.Const(ir.Type.REAL, float(time)) for time in times]
    for name, subject in subjects.items():
        span = subject.span or model.variables[0].span
        for number, (time, deadline) in enumerate(zip(times, deadlines, strict=True), 1):
            for measure in "mean", "variance":
                value = ir.Measure(ir.Type.REAL, f"{measure} at", (subject, deadline), span=span)
                title, family = _title(measure, name, time), f"{measure}({name})"
                yield ir.Query(title, value, span, family=family, indices=(("time", number),))


def _at_the_start(model: ir.Model, subjects: Subjects) -> dict[str, Answer]:
    """The answers to the queries about the time 0, if they can be read off. Paths could not show them to be exact."""
    if reads_time(*subjects.values()) or not starts_as_written(model):
        return {}
    return {
        _title(measure, name, 0): Estimate("exact", value, value, value, 0.0)
        for name, subject in subjects.items()
        for measure, value in (("mean", float(evaluate(model, subject, model.initial))), ("variance", 0.0))
    }


def _title(measure: str, name: str, time: float) -> str:
    return f"{measure}({name} at {time})"


def _as_course(result: Result, names: tuple[str, ...], times: tuple[float, ...]) -> Result:
    """Turn the answers to `_queries` into a course."""
    if result.unanswered:
        if result.partial:
            raise KeyboardInterrupt
        raise BudgetError(f"the time course is incomplete: {next(iter(result.unanswered.values()))}")

    def numbers_of(measure: str) -> list[list[list[float | None]]]:
        answers = [[result[_title(measure, name, time)] for name in names] for time in times]
        return [[[getattr(answer, part) for answer in row] for row in answers] for part in PARTS]

    mean, variance = (np.array(numbers_of(measure), float) for measure in ("mean", "variance"))
    kinds = {answer.kind for answer in result.results.values()}
    kind = next(each for each in ("approximation", "estimate", "exact") if each in kinds)
    course = TimeCourse.of(kind, times, names, np.array([mean, as_deviation(variance)]))
    approaches = tuple(each._replace(queries=(TimeCourse.NAME,)) for each in result.approaches)
    return replace(result, results={}, members={}, history=(), approaches=approaches, course=course)
