"""One self-contained page: what the model is, its answers and plots, and how to repeat the run."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.options import Job, as_setting, flag, spelled
from cosimla_dsl.output import files
from cosimla_dsl.output.comments import Description
from cosimla_dsl.output.drawing import diagram_of, diagram_of_rules
from cosimla_dsl.output.drawing.image import Image, image_of
from cosimla_dsl.output.environment import environment
from cosimla_dsl.output.quiet import quietly, require_matplotlib
from cosimla_dsl.output.subject import Subject
from cosimla_dsl.result import Result, Sweep, html, job_of
from cosimla_dsl.result.families import Curve
from cosimla_dsl.result.table import ResultTable, settings
from cosimla_dsl.shell import command_line

if TYPE_CHECKING:
    from cosimla_dsl.fitting.likelihood import Comparison

MOST_PLOTS = 24
_MOST_LEADING_ROWS = 12  # above the plots, which more would push off the first screen
_LONGEST_PARAM = 250  # characters of a value, which a list from a file could fill a page with


def write(
    outcome: Result | Sweep,
    path: files.File,
    subject: Subject | None,
    tails: Mapping[str, Curve],
    failure: CosimlaError | None,
    comparisons: Sequence[Comparison] = (),
) -> None:
    """Write the page. A sweep in which every point failed has no `subject`.

    `tails` are those of the sojourns, and `failure` is what kept them from being found. `comparisons` put the
    data of a fit beside its model.
    """
    from cosimla_dsl.output.listing import listing

    job = job_of(outcome)
    require_matplotlib("a report")
    description = subject.description if subject else Description()
    captions = _captions(outcome, description)
    points = list(outcome) if isinstance(outcome, Sweep) else []
    failures = [(settings(point.params), point.error) for point in points if point.error]
    sources = filter(None, [job.source, job.props])
    table = outcome.table()
    leading, rest = _split(outcome, table)
    page = html.template("cosimla_dsl.output", "report.html.j2").render(
        title=description.title or outcome.model,
        introduction=description.introduction,
        changes=settings({name: _abridged(spelled(as_setting(value))) for name, value in job.params.items()}),
        captions=captions,
        leading_table=html.render(leading, captions),
        other_table=html.render(rest, captions),
        other_rows=rest.length,
        failures=failures + ([("the tails of the sojourns", str(failure))] if failure else []),
        params=[(name, value, description.params.get(name, "")) for name, value in _params(outcome).items()],
        proof=table.proof,
        method=[table.footer[0], *table.notes],
        reasons=outcome.reasons if isinstance(outcome, Result) else (),
        sources=[(Path(source.name).name, listing(source.text, job.format)) for source in sources],
        command=command(job),
        diagram=_diagram(outcome, subject) if subject else None,
        versions=environment(),
        **_plots(outcome, subject, tails, comparisons),
    )
    files.write(path, files.REPORT, html.harmless(page))


def _plots(
    outcome: Result | Sweep, subject: Subject | None, tails: Mapping[str, Curve], comparisons: Sequence[Comparison]
) -> dict[str, Any]:
    """Return the template's plots of the answers and of the method, and the number that there is no room for."""
    with quietly():
        from cosimla_dsl.output.plots import choice, fits
        from cosimla_dsl.output.plots.canvas import render

        answers = [*choice.of_answers(outcome, subject), *choice.of_tails(tails, job_of(outcome).options.confidence)]
        answers[:0] = fits.drawings(comparisons)
        method = list(choice.of_convergence(outcome)) if isinstance(outcome, Result) else []
        return {
            "plots": list(map(render, answers[:MOST_PLOTS])),
            "omitted": len(answers[MOST_PLOTS:]),
            "method_plots": list(map(render, method[: max(MOST_PLOTS - len(answers), 0)])),
        }


def _results(outcome: Result | Sweep) -> list[Result]:
    return outcome.results if isinstance(outcome, Sweep) else [outcome]


def _captions(outcome: Result | Sweep, description: Description) -> dict[str, str]:
    """Return the captions by the name of a query, a family, or a member of a family."""
    families = {name: member.family for result in _results(outcome) for name, member in result.members.items()}
    given = description.queries
    return given | {name: given[family] for name, family in families.items() if family in given}


def _split(outcome: Result | Sweep, table: ResultTable) -> tuple[ResultTable, ResultTable]:
    """Split the table into a short one that leads the page with all the notices, and the rest."""
    leading = replace(table, footer=["", *table.footer[1:]], notes=[], proof=[])  # these come further down
    rest = replace(table, footer=[""], notes=[], warnings=[], fitted=None, proof=[])
    if isinstance(outcome, Result) and outcome.search:  # how sure the choice is belongs beside it
        leading = replace(leading, notes=[outcome.search.summary(), *outcome.search.notes])
    if table.length <= _MOST_LEADING_ROWS:
        return leading, replace(rest, rows=[], families=[])
    # Each of the other rows has a plot: it is of a family, of one of several starts, or of a long sweep.
    single = {name for result in _results(outcome) for name in result if name not in result.members}
    if isinstance(outcome, Sweep) and len(single) * len(outcome) > _MOST_LEADING_ROWS:
        single = set()
    if goal := job_of(outcome).goal:
        single |= {
            goal.objective,
            *goal.over,
            *(name for each in _results(outcome) if each.search for name in each.search.best),
        }
    first = [row for row in table.rows if row[0] in single]
    others = [row for row in table.rows if row[0] not in single]
    return replace(leading, rows=first, families=[]), replace(rest, rows=others)


def _params(outcome: Result | Sweep) -> dict[str, str]:
    """Return the value of each parameter as text, or all its values if a sweep changes it."""
    values: dict[str, dict[str, None]] = {}
    for result in _results(outcome):
        for name, value in result.params.items():
            is_fitted = result.fit and any(label.partition("[")[0] == name for label in result.fit.params)
            values.setdefault(name, {})[spelled(_rounded(value) if is_fitted else value)] = None
    return {name: _abridged(", ".join(each)) for name, each in values.items()}


def _rounded(value: Any) -> Any:
    return list(map(_rounded, value)) if isinstance(value, list) else f"{value:.6g}"


def _abridged(value: str) -> str:
    """Let a list break across lines, and cut a long one after a whole element."""
    value = re.sub(", ?", ", ", value)
    if len(value) <= _LONGEST_PARAM:
        return value
    return value[:_LONGEST_PARAM].rpartition(",")[0] + ", …" + "]" * value.startswith("[")


def _diagram(outcome: Result | Sweep, subject: Subject) -> Image:
    """Draw the model. A sweep gets its rules, since the states and their rates would hold at only one point."""
    draw = diagram_of_rules if isinstance(outcome, Sweep) else diagram_of
    return image_of(draw(subject.document, subject.job.params, subject.job.queries))


def command(job: Job) -> str:
    """Return the shell command that repeats this job."""
    words = ["cosimlac", _file(job.source.name)]
    if job.props:
        words += ["--props", _file(job.props.name)]
    for name, value in job.params.items():
        words += ["--set", f"{name}={spelled(as_setting(value))}"]
    for query in job.queries:
        words += [f"--query={query}"] if query.startswith("-") else ["--query", query]
    if job.goal:
        words += job.goal.words()
    if job.sensitivity:
        words.append("--sensitivity")
    if job.times:
        words += ["--times", job.times]
    if job.fit:
        words += ["--data", _file(job.fit.data.name), "--fit", ",".join(job.fit.unknowns)]
        words += [f"--exact-entry={job.fit.exact_entry}"] if job.fit.exact_entry else []
    for name, values in job.axes.items():
        words += ["--sweep", f"{name}={','.join(map(spelled, as_setting(values)))}"]
    for name, value in job.options.given().items():
        if name != "threads":
            words += [flag(name)] if value is True else [flag(name), str(value)]
    return command_line(words)


def _file(path: str) -> str:
    """Return a file's name without its folder, in a form that cannot pass for an option."""
    name = Path(path).name
    return f"./{name}" if name.startswith("-") else name
