"""One JSON file that holds a run and all that it needs."""

import json
import sys
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, TypeVar

from cosimla_dsl import __version__, languages
from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.options import FitRequest, Goal, Job, Options, as_setting, plain
from cosimla_dsl.output import data, files
from cosimla_dsl.output.environment import environment
from cosimla_dsl.result import Result, Sweep, job_of
from cosimla_dsl.study import grid

T = TypeVar("T")

RECORD_FORMAT = 1
_MOST_RECORD_BYTES = 2**30
_KIND = "cosimla record"


@dataclass(frozen=True)
class SavedRun:
    """What a record holds: the job, the versions that ran it, and its results."""

    job: Job
    versions: dict[str, str]
    runs: list[dict[str, Any]]  # as --json prints them: one, or one for each point of a sweep


def save_record(outcome: Result | Sweep, path: files.File) -> None:
    """Save a run so that `replay` can repeat it with no other file."""
    job = job_of(outcome)
    content = {
        "kind": _KIND,
        "format": RECORD_FORMAT,
        "model": _stored(job.source),
        "prism": job.format == "prism",
        "props": job.props and _stored(job.props),
        "params": {name: as_setting(value) for name, value in job.params.items()},
        "queries": job.queries,
        "sweep": {name: as_setting(values) for name, values in job.axes.items()},
        **({"times": job.times} if job.times else {}),
        **({"sensitivity": True} if job.sensitivity else {}),
        **({"fit": asdict(job.fit) | {"data": _stored(job.fit.data)}} if job.fit else {}),
        **({"goal": job.goal.to_dict()} if job.goal else {}),
        "options": {name: value for name, value in asdict(job.options).items() if name != "threads"},
        "versions": environment(),
        "results": data.as_data(outcome),
    }
    files.write(path, files.RECORD, json.dumps(content, indent=1, allow_nan=False) + "\n")


def _stored(source: Source) -> dict[str, str]:
    # A record is for sharing, so it leaves out the file's folder, which may be private.
    return {"name": Path(source.name).name, "text": source.text}


def read(path: files.File) -> SavedRun:
    """Read a record, and refuse one that is damaged or has a newer format."""
    name = files.name_of(path)
    try:
        with open(name, "rb") as file:
            content = json.loads(file.read(_MOST_RECORD_BYTES))
    except OSError as error:
        raise CosimlaError(f"cannot read the record {name}: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise CosimlaError(f"{name} is damaged, or is not a record: it is not valid JSON ({error})") from None
    if not isinstance(content, dict) or content.get("kind") != _KIND:
        raise CosimlaError(f"{name} is not a record", hint="--record FILE makes one")
    try:
        if (version := _field(content, "format", int)) > RECORD_FORMAT:
            raise CosimlaError(
                f"{name} has record format {version}, which is newer than this version's ({RECORD_FORMAT})",
                hint=f"upgrade cosimla-dsl from {__version__}",
            )
        return _record(content)
    except (ValueError, UsageError) as error:
        cause = error.message if isinstance(error, UsageError) else error
        raise CosimlaError(f"the record {name} is damaged: {cause}") from None


def _field(holder: object, name: str, kind: type[T]) -> T:
    if not isinstance(holder, dict) or not isinstance(value := holder.get(name), kind):
        raise ValueError(f"{name!r} is missing or has the wrong type")
    return value


def _source(content: dict[str, Any], name: str) -> Source:
    stored = _field(content, name, dict)
    return Source(_field(stored, "name", str), _field(stored, "text", str))


def _record(content: dict[str, Any]) -> SavedRun:
    params = {name: plain(name, value) for name, value in _field(content, "params", dict).items()}
    queries = tuple(_field(content, "queries", list))
    if not all(isinstance(query, str) for query in queries):
        raise ValueError("a query is not text")
    axes = _field(content, "sweep", dict)
    options = Options.of(_field(content, "options", dict))
    if options.seed is None:
        raise ValueError("it has no seed")
    source = _source(content, "model")
    job = Job(
        source,
        "prism" if _field(content, "prism", bool) else languages.format_of(source.name),
        None if content.get("props") is None else _source(content, "props"),
        params,
        queries,
        grid.axes(axes, params) if axes else {},
        options,
        grid.times_as_text(_field(content, "times", str)) if "times" in content else None,
        goal=_goal(_field(content, "goal", dict)) if "goal" in content else None,
        sensitivity="sensitivity" in content and _field(content, "sensitivity", bool),
        fit=_fit_request(_field(content, "fit", dict)) if "fit" in content else None,
    )
    runs = _field(content, "results", list) if axes else [_field(content, "results", dict)]
    if not runs:
        raise ValueError("it has no results")
    for run in runs:
        if axes:
            _field(run, "point", dict)
        if "search" in run:
            _field(run["search"], "best", dict)
        if "unanswered" in run:
            _field(run, "unanswered", dict)
        for answer in _field(run, "results", dict).values():
            _check_answer(answer)
        for curve in (curves_of(run) | fitted_in(run) | elasticities_in(run)).values():
            _check_answer(curve)
    return SavedRun(job, _field(content, "versions", dict), runs)


def _fit_request(stored: dict[str, Any]) -> FitRequest:
    unknowns = tuple(_field(stored, "unknowns", list))
    if not all(isinstance(each, str) for each in unknowns):
        raise ValueError("a parameter to fit is not text")
    exact_entry = None if stored.get("exact_entry") is None else _field(stored, "exact_entry", str)
    return FitRequest(_source(stored, "data"), unknowns, exact_entry)


def fitted_in(run: dict[str, Any]) -> dict[str, Any]:
    """Each parameter that a run has fitted by a name, in the form of an answer."""
    params = _field(run["fit"], "params", dict) if "fit" in run else {}
    return {f"the fitted {name}": _field(params, name, dict) | {"kind": "estimate"} for name in params}


def _goal(stored: dict[str, Any]) -> Goal:
    return Goal.of(*map(stored.get, ("minimise", "maximise", "over", "require")))


def elasticities_in(run: dict[str, Any]) -> dict[str, Any]:
    """Each elasticity of a run by a name, in the form of an answer."""
    queries = _field(run, "sensitivity", dict) if "sensitivity" in run else {}
    return {
        f"the elasticity of {query} by {param}": _field(queries[query], param, dict) | {"kind": "estimate"}
        for query in queries
        for param in _field(queries, query, dict)
    }


def curves_of(run: dict[str, Any]) -> dict[str, Any]:
    """Each curve of a run's time course by a name, in the form of an answer whose rows are `times`."""
    if "course" not in run:
        return {}
    common = {"kind": _field(run["course"], "kind", str), "times": _field(run["course"], "times", list)}
    return {
        f"the {measure} of {name}": _field(variable, measure, dict) | common
        for name, variable in _field(run["course"], "variables", dict).items()
        for measure in ("mean", "sd")
    }


def rows_field(answer: dict[str, Any]) -> str | None:
    """The field that labels the rows of an answer with many numbers."""
    return next((name for name in ("starts", "times") if name in answer), None)


def _check_answer(answer: Any) -> None:
    """Raise a `ValueError` unless a saved answer has every field that a replay compares."""
    _field(answer, "kind", str)
    if "probabilities" in answer:
        numbers = [*_field(answer, "probabilities", list), answer.get("outside"), answer.get("tv_error") or 0]
        if len(_field(answer, "values", list)) != len(answer["probabilities"]):
            raise ValueError("a distribution's values and probabilities differ in number")
    elif rows := rows_field(answer):
        columns = [_field(answer, name, list) for name in (rows, "value", "low", "high")]
        if len(set(map(len, columns))) > 1:
            raise ValueError(f"a table's {rows} and values differ in number")
        numbers = [*columns[1], *(end or 0 for end in columns[2] + columns[3])]
    else:
        numbers = [answer.get("value"), answer.get("low") or 0, answer.get("high") or 0]
    for number in numbers:
        finite = isinstance(number, int | float) and abs(number) <= sys.float_info.max
        if not finite and number not in ("inf", "-inf", "nan"):
            raise ValueError(f"a result holds {number!r} where a number should be")
