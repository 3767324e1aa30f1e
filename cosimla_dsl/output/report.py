"""One self-contained page: the results, plots, the model and the command that repeats the run."""

import shlex
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.extras import require
from cosimla_dsl.options import Job, as_setting, flag, spelled
from cosimla_dsl.output import files
from cosimla_dsl.output.environment import environment
from cosimla_dsl.result import Result, Sweep, html, job_of
from cosimla_dsl.result.families import Curve
from cosimla_dsl.result.table import settings

MOST_PLOTS = 24
_LONGEST_PARAM = 80  # characters of a value in the heading, which a list from a file could fill


def write(outcome: Result | Sweep, path: files.File, tails: Mapping[str, Curve], failure: CosimlaError | None) -> None:
    """Write the page. `tails` are those of the sojourns, and `failure` is what kept them from being found."""
    job = job_of(outcome)
    require("matplotlib", "plot", "a report")
    from cosimla_dsl.output import plots
    from cosimla_dsl.output.listing import listing
    from cosimla_dsl.output.tail_plot import draw_tail

    drawings: list[plots.Drawing] = [partial(draw_tail, *each, job.options.confidence) for each in tails.items()]
    drawings += plots.drawings(outcome)
    points = list(outcome) if isinstance(outcome, Sweep) else []
    failures = [(settings(point.params), point.error) for point in points if point.error]
    sources = filter(None, [job.source, job.props])
    table = outcome.table()
    page = html.template("cosimla_dsl.output", "report.html.j2").render(
        table=table,
        table_html=html.render(table),
        name=outcome.model,
        params=settings({name: _abridged(spelled(value)) for name, value in _fixed_params(outcome).items()}),
        failures=failures + ([("the tails of the sojourns", str(failure))] if failure else []),
        plots=[plots.render(drawing) for drawing in drawings[:MOST_PLOTS]],
        omitted=len(drawings[MOST_PLOTS:]),
        reasons=outcome.reasons if isinstance(outcome, Result) else (),
        sources=[(Path(source.name).name, listing(source.text, job.format)) for source in sources],
        command=command(job),
        versions=environment(),
    )
    files.write(path, files.REPORT, html.harmless(page))


def _abridged(value: str) -> str:
    """Cut a long list after a whole element."""
    return value if len(value) <= _LONGEST_PARAM else value[:_LONGEST_PARAM].rpartition(",")[0] + ",…]"


def _fixed_params(outcome: Result | Sweep) -> dict[str, object]:
    """Return the parameters that have one value in all the results."""
    if isinstance(outcome, Result):
        return outcome.params
    first, *others = [result.params for result in outcome.results] or [{}]
    return {name: value for name, value in first.items() if all(other.get(name) == value for other in others)}


def command(job: Job) -> str:
    """Return the shell command that repeats this job."""
    words = ["cosimlac", _file(job.source.name)]
    if job.props:
        words += ["--props", _file(job.props.name)]
    for name, value in job.params.items():
        words += ["--set", f"{name}={spelled(as_setting(value))}"]
    for query in job.queries:
        words += [f"--query={query}"] if query.startswith("-") else ["--query", query]
    for name, values in job.axes.items():
        words += ["--sweep", f"{name}={','.join(map(spelled, as_setting(values)))}"]
    for name, value in job.options.given().items():
        if name != "threads":
            words += [flag(name), str(value)]
    return shlex.join(words)


def _file(path: str) -> str:
    """Return a file's name without its folder, in a form that cannot pass for an option."""
    name = Path(path).name
    return f"./{name}" if name.startswith("-") else name
