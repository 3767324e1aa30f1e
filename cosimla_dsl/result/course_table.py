"""A time course as a table. Few variables stand side by side, and many get a row each."""

from collections.abc import Mapping, Sequence
from typing import Any

from cosimla_dsl.advice import rounded_up
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.result.families import Curve
from cosimla_dsl.result.table import FamilyTable, settings

_SIDE_BY_SIDE = 5  # variables, or times: as many as fit in a terminal
_MOST_TIMES = 101  # rows. A longer course is shown at evenly spaced times
_MOST_VARIABLES = 500  # rows


def course_table(course: TimeCourse, swept: Mapping[str, Any]) -> FamilyTable:
    """Return the table of a course. In a sweep, its title names the point."""
    rows, columns = _shown(course)
    title = "mean (standard deviation)" + (f" with {settings(swept)}" if swept else "")

    def cell(row: int, column: int) -> str:
        return f"{_number(course.mean, row, column)} ({_number(course.sd, row, column)})"

    if len(course.variables) <= _SIDE_BY_SIDE:
        lines = [[f"{course.times[row]:.10g}", *(cell(row, column) for column in columns), ""] for row in rows]
        return FamilyTable(["time", *course.variables, ""], lines, 1, title)
    lines = [[course.variables[column], *(cell(row, column) for row in rows), ""] for column in columns]
    return FamilyTable(["variable", *(f"at {course.times[row]:.10g}" for row in rows), ""], lines, 1, title)


def course_notes(courses: Sequence[TimeCourse]) -> list[str]:
    """Say what the tables of these courses leave out."""
    if not courses:
        return []
    rows, columns = _shown(first := courses[0])
    shares = (len(rows), len(first.times), "times"), (len(columns), len(first.variables), "variables")
    shown = " and ".join(f"{some:,} of {every:,} {noun}" for some, every, noun in shares if some < every)
    notes = [f"{shown} are shown: --json and --csv give all, with their intervals"] if shown else []
    curves = (curve for course in courses for curve in course.measures.values())
    if any(((curve.low == 0) & (curve.high > 0))[rows].any() for curve in curves):
        notes.append("`<` gives the top of an interval that starts at 0")
    return notes + list(first.remarks if len(courses) == 1 else ())


def _shown(course: TimeCourse) -> tuple[list[int], list[int]]:
    """The positions of the times and of the variables that the table has."""
    times, variables = len(course.times), len(course.variables)
    most_times = _MOST_TIMES if variables <= _SIDE_BY_SIDE else _SIDE_BY_SIDE
    steps = min(times, most_times) - 1
    return [round(k * (times - 1) / (steps or 1)) for k in range(steps + 1)], [*range(min(variables, _MOST_VARIABLES))]


def _number(curve: Curve, row: int, column: int) -> str:
    """Write a number as far as its interval supports. One that may be 0 is given by the top of its interval."""
    from cosimla_dsl.result.digits import to_error  # it imports `decimal`, which only printing needs

    value, low, high = (float(part[row, column]) for part in (curve.value, curve.low, curve.high))
    if low == 0 < high:
        return f"<{rounded_up(high)}"
    # A large mean keeps the digits in which its standard deviation shows.
    return to_error(value, max(high - value, value - low), scale=10.0 if abs(value) >= 1e4 else float("inf"))
