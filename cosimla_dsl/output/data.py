"""Results for programs: JSON and CSV."""

import csv
import io
import json
from collections.abc import Iterator
from typing import Any

from cosimla_dsl.errors import printable
from cosimla_dsl.options import spelled
from cosimla_dsl.result import ByStart, Distribution, Estimate, Point, Result, Sweep
from cosimla_dsl.result.table import settings

_COLUMNS = ("query", "kind", "value", "low", "high", "stderr", "x", "y", "tv_error", "estimator", "seed", "note")


def as_data(outcome: Result | Sweep) -> Any:
    """Return what `--json` prints, as lists and dictionaries."""
    return outcome.to_list() if isinstance(outcome, Sweep) else outcome.to_dict()


def to_json(outcome: Result | Sweep) -> str:
    return json.dumps(as_data(outcome), allow_nan=False)


def to_csv(outcome: Result | Sweep) -> str:
    """Write one row for each number: the swept parameters, then columns that are the same whatever was asked."""
    points = list(outcome) if isinstance(outcome, Sweep) else [Point({}, outcome)]
    swept = [f"param:{name}" if name in _COLUMNS else name for name in points[0].params]
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(_cell, [*swept, *_COLUMNS]))
    for point in points:
        for row in _rows(point):
            writer.writerow(map(_cell, [*point.params.values(), *map(row.get, _COLUMNS)]))
    return text.getvalue().removesuffix("\n")


def _rows(point: Point) -> Iterator[dict[str, Any]]:
    if not (result := point.result):
        yield {"kind": "failed", "note": (point.error or "").partition("\n")[0]}
        return
    flags = {"partial": result.partial, "tolerance missed": result.missed_tolerance, "out of time": result.out_of_time}
    notes = [note for note, applies in flags.items() if applies] + list(result.warnings)
    for name, answer in result.results.items():
        common = {"query": name, "kind": answer.kind, "estimator": result.estimator, "seed": result.seed}
        if isinstance(answer, Estimate):
            verdict = [f"bound {answer.bound}: {json.dumps(answer.holds)}"] if answer.bound else []
            place = _place(result.members[name].indices) if name in result.members else {}
            yield vars(answer) | place | common | {"note": "; ".join(verdict + notes)}
        else:
            rows = _start_rows(answer) if isinstance(answer, ByStart) else _law_rows(answer)
            yield from (row | common | {"note": "; ".join(notes)} for row in rows)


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
