"""The results of a sweep."""

from __future__ import annotations

import math
import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from cosimla_dsl.errors import UsageError
from cosimla_dsl.options import Job, Options, spelled
from cosimla_dsl.result import html, text
from cosimla_dsl.result.accuracy import accuracy_note
from cosimla_dsl.result.answers import strict_json
from cosimla_dsl.result.approach import in_words
from cosimla_dsl.result.course_table import course_notes, course_table
from cosimla_dsl.result.families import Curve, Member, curve_of
from cosimla_dsl.result.family_tables import Answered, family_tables, omissions, own_rows
from cosimla_dsl.result.run import FORMAT, OUT_OF_TIME, Result
from cosimla_dsl.result.table import ResultTable, counted, interval_heading, rows_of, settings


@dataclass(frozen=True)
class Point:
    """One point of a sweep: the swept parameters' values, and a result or the reason why there is none."""

    params: dict[str, Any]
    result: Result | None = None
    error: str | None = None


@dataclass(frozen=True)
class Sweep:
    """The points of a grid, the last axis varying fastest. After an interruption, only those that finished."""

    model: str
    job: Job = field(repr=False, compare=False)
    finished: dict[int, Point]  # by position in the grid
    skipped: int = field(default=0, repr=False)  # the points that a replay leaves out, since its record lacks them

    @property
    def axes(self) -> Mapping[str, tuple[Any, ...]]:
        return self.job.axes

    @property
    def size(self) -> int:
        return math.prod(map(len, self.axes.values()))

    @property
    def partial(self) -> bool:
        return len(self) + self.skipped < self.size or any(result.partial for result in self.results)

    @property
    def results(self) -> list[Result]:
        """The results of the points that did not fail."""
        return [point.result for point in self if point.result]

    def __len__(self) -> int:
        return len(self.finished)

    def __iter__(self) -> Iterator[Point]:
        return (self.finished[position] for position in sorted(self.finished))

    def __getitem__(self, index: int) -> Point:
        return list(self)[index]

    def __str__(self) -> str:
        return text.render(self.table())

    def _repr_html_(self) -> str:
        return html.render(self.table())

    def curve(self, query: str) -> Curve:
        """A query's numbers as arrays in the shape of the grid. A family has a further axis for each index."""
        results = {position: point.result for position, point in self.finished.items() if point.result}
        answers = [
            (position, indices, answer)
            for position, result in results.items()
            for indices, answer in ([({}, result[query])] if query in result.results else result.family(query))
        ]
        if results and not answers:
            raise self.results[0].unknown(query)
        return curve_of(query, self.axes, answers)

    def to_list(self) -> list[dict[str, Any]]:
        """What `--json` prints."""
        return [self._entry(point) | {"point": strict_json(point.params), "error": point.error} for point in self]

    def _entry(self, point: Point) -> dict[str, Any]:
        if point.result:
            return point.result.to_dict()
        return {
            "format": FORMAT,
            "model": self.model,
            "seed": self.job.options.seed,
            "params": strict_json({**self.job.params, **point.params}),
            "results": {},
            "warnings": [],
        }

    def table(self) -> ResultTable:
        """Return the table that is printed, with one row for each query at each point, and then the families."""
        options = self.job.options
        answered = [(point.params, point.result) for point in self if point.result]
        runs = [Answered(params, result.results, result.members, options) for params, result in answered]
        names = dict.fromkeys(name for run in runs for name in own_rows(run)) or [""]
        rows = [row for name in names for point in self for row in _rows(name, point, options)]
        rows = self._chosen() + rows
        heading = interval_heading(options.confidence)
        head, notes = ["query", *self.axes, "value", heading], omissions(runs) + self._accuracy()
        courses = [(result.course, params) for params, result in answered if result.course]
        tables = family_tables(runs, heading) + [course_table(*each) for each in courses]
        for params, result in answered:
            said = [result.search.summary(), *result.search.notes] if result.search else []
            notes += [f"at {settings(params)}: {note}" for note in said]
        notes += course_notes([course for course, _ in courses])
        for params, result in answered:
            if result.sensitivity is not None:
                tables += result.sensitivity.tables(options.confidence, params)
                notes += [note for note in result.sensitivity.remarks if note not in notes]
        return ResultTable(head, rows, self._footer(), self._warnings(), {}, tables, notes, proof=self._proofs())

    def _proofs(self) -> list[str]:
        """The lines of each distinct proof, under the points that have it."""
        places: dict[tuple[str, ...], list[Point]] = {}
        for point in self:
            if point.result and (lines := point.result.proof_in_words()):
                places.setdefault(tuple(lines), []).append(point)
        return [line for (first, *rest), points in places.items() for line in (f"at {_some(points)}: {first}", *rest)]

    def _chosen(self) -> list[list[str]]:
        """The rows of what a search has chosen at each point, with those of one parameter together."""
        rows: dict[str, list[list[str]]] = {}
        for point in self:
            if (result := point.result) and result.search:
                for label, *cells in result.search.rows(self.job.options, {*result.results}):
                    rows.setdefault(label, []).append([label, *map(spelled, point.params.values()), *cells])
        return [row for each in rows.values() for row in each]

    @property
    def _members(self) -> dict[str, Member]:
        return {name: member for result in self.results for name, member in result.members.items()}

    def _accuracy(self) -> list[str]:
        """A remark on the accuracy at all points, if the default budget has ended the run at some."""
        results = self.results
        if not (advice := [result.advice_on_aim for result in results if result.missed_aim and result.results]):
            return []
        answers = (each for result in results for each in result.results.items())
        return [accuracy_note(answers, self._members, any(result.warnings for result in results), advice[0])]

    def _footer(self) -> list[str]:
        results = self.results
        approaches = [each for result in results for each in result.approaches]
        steps = sum(result.work.steps for result in results)
        done = f": {in_words(approaches, steps, self._members)}" if approaches else ""
        footer = [f"{counted(len(self), 'point')}{done}; seed {self.job.options.seed}"]
        late = sum(result.out_of_time for result in results)
        if failed := len(self) - len(results):
            footer.append(f"{counted(failed, 'point')} failed")
        if missed := sum(result.missed_tolerance for result in results):
            footer.append(f"the tolerance was missed at {counted(missed, 'point')}")
        if late:
            footer.append(f"the run at {counted(late, 'point')} was {OUT_OF_TIME}")
        if self.skipped:
            footer.append(f"skipped {counted(self.skipped, 'point')} that the recorded sweep never finished")
        if len(self) + self.skipped < self.size:
            footer.append(f"partial: the sweep was interrupted after {len(self):,} of its {self.size:,} points")
        elif self.partial:
            footer.append("partial: the sweep was interrupted, and these are the estimates so far")
        return footer

    def _warnings(self) -> list[str]:
        """Return each distinct warning once. One that only some points have says which."""
        places: dict[str, list[Point]] = {}
        for point in self:
            for warning in point.result.warnings if point.result else ():
                places.setdefault(warning, []).append(point)
        return [
            warning if len(points) == self.size - self.skipped else f"at {_some(points)}: {warning}"
            for warning, points in places.items()
        ]


def job_of(outcome: Result | Sweep) -> Job:
    """Return the job that produced a result or a sweep, and refuse anything else."""
    if not isinstance(outcome, Result | Sweep) or outcome.job is None:
        raise UsageError(f"expected what solve or sweep returns, not a {type(outcome).__name__}")
    return outcome.job


def _rows(query: str, point: Point, options: Options) -> list[list[str]]:
    if point.result and query not in point.result.results:  # the range of a family may differ from point to point
        return []
    if point.result:
        rows = rows_of(query, point.result[query], options)
    else:
        rows = [(query, [f"failed: {_gist(point.error or '')}"])]
    return [[label, *map(spelled, point.params.values()), *cells] for label, cells in rows]


def _some(points: list[Point]) -> str:
    return settings(points[0].params) + (f" and {counted(len(points) - 1, 'other point')}" if points[1:] else "")


def _gist(error: str) -> str:
    """An error's message without its place, source line and hint."""
    message = re.sub(r"^.*?error: ", "", error.partition("\n")[0])
    return textwrap.shorten(message, 50, placeholder=" ...")
