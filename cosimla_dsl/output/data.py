"""Results for programs: JSON and CSV."""

from __future__ import annotations

import csv
import io
import json
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

from cosimla_dsl.errors import printable
from cosimla_dsl.options import spelled
from cosimla_dsl.result import ByStart, Distribution, Estimate, Point, Result, Sweep
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.result.table import settings

if TYPE_CHECKING:
    from cosimla_dsl.result.fit import Fit
    from cosimla_dsl.result.proof import Stability
    from cosimla_dsl.result.search import Search
    from cosimla_dsl.result.sensitivity import Sensitivity

_COLUMNS = ("query", "kind", "value", "low", "high", "stderr", "x", "y", "tv_error", "estimator", "seed", "note")
# The blocks of a time course's columns, by the measure and the part that they hold.
_COURSE_HEADINGS = {
    ("mean", "value"): "mean({})",
    ("sd", "value"): "sd({})",
    ("mean", "low"): "mean({}) low",
    ("mean", "high"): "mean({}) high",
    ("sd", "low"): "sd({}) low",
    ("sd", "high"): "sd({}) high",
}


def as_data(outcome: Result | Sweep) -> Any:
    """Return what `--json` prints, as lists and dictionaries."""
    return outcome.to_list() if isinstance(outcome, Sweep) else outcome.to_dict()


def to_json(outcome: Result | Sweep) -> str:
    return json.dumps(as_data(outcome), allow_nan=False)


def to_csv(outcome: Result | Sweep) -> str:
    """Write the table of the time course and that of the queries. If there are both, an empty line parts them."""
    points = list(outcome) if isinstance(outcome, Sweep) else [Point({}, outcome)]
    results = [point.result for point in points if point.result]
    courses = [result.course for result in results if result.course]
    tables = [_table(points, _course_columns(courses), _course_rows)] if courses else []
    if not courses or any(result.results or result.fit for result in results):
        tables.append(_table(points, _COLUMNS, _rows))
    return "\n\n".join(tables)


def _table(points: list[Point], columns: Sequence[str], rows: Callable[[Result], Iterator[dict[str, Any]]]) -> str:
    """Write the rows of each point, with the swept parameters before these columns."""
    swept = [f"param:{name}" if name in columns else name for name in points[0].params]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, [*swept, *columns]))
    for point in points:
        failure = {"kind": "failed", "note": (point.error or "").partition("\n")[0]}
        for row in rows(point.result) if point.result else [failure]:
            writer.writerow(map(_cell, [*point.params.values(), *map(row.get, columns)]))
    return text.getvalue().removesuffix("\n")


def _course_columns(courses: list[TimeCourse]) -> list[str]:
    """All the means stand side by side, so that a spreadsheet plots them as one block. The intervals come last."""
    names = dict.fromkeys(name for course in courses for name in course)
    numbers = [heading.format(name) for heading in _COURSE_HEADINGS.values() for name in names]
    return ["time", *numbers, "kind", "seed", "note"]


def _course_rows(result: Result) -> Iterator[dict[str, Any]]:
    """Yield a row for each time."""
    if not (course := result.course):
        return
    headings = [heading.format(name) for heading in _COURSE_HEADINGS.values() for name in course]
    blocks = [getattr(course.measures[measure], part).tolist() for measure, part in _COURSE_HEADINGS]
    common = {"kind": course.kind, "seed": result.seed, "note": "; ".join(_notes(result))}
    for time, *parts in zip(course.times, *blocks, strict=True):
        yield {"time": time} | dict(zip(headings, chain(*parts), strict=True)) | common


def _notes(result: Result) -> list[str]:
    flags = {"partial": result.partial, "tolerance missed": result.missed_tolerance, "out of time": result.out_of_time}
    return [note for note, applies in flags.items() if applies] + list(result.warnings)


def _rows(result: Result) -> Iterator[dict[str, Any]]:
    """Yield a row for each number, whose columns are the same whatever was asked."""
    notes = _notes(result)
    if result.search:
        yield from (row | {"seed": result.seed} for row in _search_rows(result.search, {*result.results}, notes))
    if result.fit:
        yield from (row | {"seed": result.seed, "note": "; ".join(notes)} for row in _fit_rows(result.fit))
    for name, answer in result.results.items():
        common = {"query": name, "kind": answer.kind, "estimator": result.estimator, "seed": result.seed}
        if isinstance(answer, Estimate):
            verdict = [f"bound {answer.bound}: {json.dumps(answer.holds)}"] if answer.bound else []
            place = _place(result.members[name].indices) if name in result.members else {}
            yield vars(answer) | place | common | {"note": "; ".join(verdict + notes)}
        else:
            rows = _start_rows(answer) if isinstance(answer, ByStart) else _law_rows(answer)
            yield from (row | common | {"note": "; ".join(notes)} for row in rows)
    if result.sensitivity is not None:
        yield from (row | {"kind": "elasticity", "seed": result.seed} for row in _elasticity_rows(result.sensitivity))
    if result.proof and result.job and result.job.options.prove:
        yield from (row | {"kind": "proof", "seed": result.seed} for row in _proof_rows(result.proof))


def _proof_rows(proof: Stability) -> Iterator[dict[str, Any]]:
    """Yield a row for the whole model, and one for each query whose bounds rest on a function."""
    yield {"value": proof.stable, "x": proof.function, "y": proof.outside, "note": proof.reason}
    for each in proof, *proof.parts:
        yield from ({"query": name, "x": each.function, "y": each.outside} for name in each.queries)


def _elasticity_rows(sensitivity: Sensitivity) -> Iterator[dict[str, Any]]:
    for query, own in sensitivity.items():
        yield from (vars(each) | {"query": query, "x": param} for param, each in own.items())
    yield from ({"note": note} for note in sensitivity.notes)


def _fit_rows(fit: Fit) -> Iterator[dict[str, Any]]:
    for name, estimate in fit.params.items():
        yield vars(estimate) | {"query": name, "kind": "parameter"}
    for name in "log_likelihood", "aic", "observations":
        yield {"query": name, "kind": "fit", "value": getattr(fit, name)}


def _search_rows(search: Search, answered: set[str], notes: list[str]) -> Iterator[dict[str, Any]]:
    """Yield a row for each number that a search has chosen, and one for its objective unless that has its own."""
    import numpy as np

    note = "; ".join([search.summary(), *search.notes, *notes])
    for name, value in search.best.items():
        for indices, number in np.ndenumerate(np.array(value, object)):
            place = _place({f"index {k}": index + 1 for k, index in enumerate(indices, 1)})
            yield {"query": name, "kind": "chosen", "value": number, "note": note} | place
    if search.goal.objective not in {*answered, *search.best}:
        yield vars(search.objective) | {"query": search.goal.objective, "note": note}


def _start_rows(table: ByStart) -> Iterator[dict[str, Any]]:
    for start, answer in table:
        yield vars(answer) | _place(dict(zip(table.variables, start, strict=True)))


def _place(coordinates: dict[str, Any]) -> dict[str, Any]:
    """The cells `x` and `y` of a start or of a member's indices. More than two coordinates all go in `x`."""
    return (
        dict(zip("xy", coordinates.values(), strict=False)) if len(coordinates) <= 2 else {"x": settings(coordinates)}
    )


def _law_rows(law: Distribution) -> Iterator[dict[str, Any]]:
    for value, probability in zip(law.values.tolist(), law.probabilities.tolist(), strict=True):
        x, y = value if isinstance(value, list) else (value, None)
        yield {"x": x, "y": y, "value": probability, "tv_error": law.tv_error}
    yield {"x": "(outside)", "value": law.outside, "tv_error": law.tv_error}


def _cell(value: Any) -> str:
    """Format a cell. Text that starts like a formula gets an apostrophe first, or a spreadsheet would run it."""
    if value is None:
        return ""
    if not isinstance(value, str):
        return printable(spelled(value), kept="")  # a list may hold expressions
    text = printable(" ".join(value.split()))
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text
