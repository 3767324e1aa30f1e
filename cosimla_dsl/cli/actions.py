"""What the command does with its arguments: a thin layer over the Python interface."""

import json
import os
import sys
from argparse import Namespace
from typing import TYPE_CHECKING, Any

import cosimla_dsl
from cosimla_dsl.cli.arguments import GOAL, options
from cosimla_dsl.cli.exit_status import FAILED, INTERRUPTED, MISSED_TOLERANCE, WRONG_USAGE
from cosimla_dsl.errors import Source, UsageError, printable
from cosimla_dsl.extras import require
from cosimla_dsl.languages import format_of, read, read_model, split_settings
from cosimla_dsl.languages.chain.settings import file_reference, with_files_read
from cosimla_dsl.languages.text import split_at_commas
from cosimla_dsl.output import files
from cosimla_dsl.output.progress import progress_bar
from cosimla_dsl.result import FORMAT, Result, Sweep, job_of, text
from cosimla_dsl.result.table import counted, settings

if TYPE_CHECKING:
    from cosimla_dsl.model import Model


def perform(arguments: Namespace) -> int:
    """Carry out the parsed command, and return the exit status."""
    if arguments.lsp:
        return _serve()
    if arguments.check:
        return _check(arguments)
    check_outputs(arguments)
    if arguments.replay is not None:
        return _replay(arguments)
    outcome = run(cosimla_dsl.load(arguments.model, props=arguments.props), arguments)
    return 0 if outcome is None else deliver(outcome, arguments)


def run(model: "Model", arguments: Namespace) -> Result | Sweep | None:
    """Solve the model or sweep it. With --emit, print the stage that was asked for and return None."""
    asked: dict[str, Any] = {"params": _params(arguments), "query": arguments.query} | options(arguments)
    if arguments.emit is not None:
        print(printable(model.emit(arguments.emit, **asked).removesuffix("\n")))
        return None
    if goal := {name: value for name in GOAL if (value := getattr(arguments, name)) is not None}:
        asked |= goal | {"over": _ranges(arguments.over or []), "scheduler": arguments.scheduler}
        with progress_bar() as progress:
            chosen: Result | Sweep = model.optimise(
                sweep=_axes(arguments.sweep) if arguments.sweep else None, progress=progress, **asked
            )
        return chosen
    with progress_bar() as progress:
        asked |= {"times": arguments.times, "scheduler": arguments.scheduler, "progress": progress}
        if arguments.fit:
            return model.fit(arguments.data, arguments.fit, exact_entry=arguments.exact_entry, **asked)
        asked["sensitivity"] = bool(arguments.sensitivity)
        return model.sweep(_axes(arguments.sweep), **asked) if arguments.sweep else model.solve(**asked)


def _params(arguments: Namespace) -> dict[str, str]:
    return {name: value for group in arguments.set or () for name, value in split_settings(group).items()}


def _serve() -> int:
    require("pygls.lsp.server", "editor", "--lsp")
    from cosimla_dsl.editor.server import serve

    return 0 if serve() else FAILED


def _check(arguments: Namespace) -> int:
    source = read_model(files.name_of(arguments.model))
    props = None if arguments.props is None else read(files.name_of(arguments.props))
    return list_mistakes(source, props, arguments)


def list_mistakes(source: Source, props: Source | None, arguments: Namespace) -> int:
    """Print what --check finds, and return the exit status."""
    from cosimla_dsl.languages.review import review

    found = review(source, format_of(source.name), props, with_files_read(_params(arguments)), arguments.query or ())
    for mistake in found.mistakes:
        print(mistake, file=sys.stderr)
    _say("warning", found.warnings)
    if found.first is None:
        verdict = json.dumps({"format": FORMAT, "warnings": found.warnings}) if arguments.json else f"{source.name}: ok"
        print(printable(verdict))
        return 0
    if len(found.mistakes) > 1:
        print(f"{len(found.mistakes)} mistakes" + (", and there may be more" if found.stopped else ""), file=sys.stderr)
    return WRONG_USAGE if isinstance(found.first, UsageError) else FAILED


def _replay(arguments: Namespace) -> int:
    with progress_bar() as progress:
        replay = cosimla_dsl.replay(
            arguments.replay, threads=arguments.threads, scheduler=arguments.scheduler, progress=progress
        )
    status = deliver(replay.outcome, arguments)
    print(printable(str(replay)), file=sys.stderr if arguments.json or arguments.csv else sys.stdout)
    return status if replay.agrees or status == INTERRUPTED else FAILED


def _axes(sweeps: list[str]) -> dict[str, str]:
    """Map the name in each `--sweep NAME=VALUES` to the text of its values."""
    axes: dict[str, str] = {}
    for sweep in sweeps:
        name, _, values = (part.strip() for part in sweep.partition("="))
        if not name or not values or "=" in values:
            raise UsageError(f"cannot read --sweep {sweep}", hint="write p=0.5:0.9:5 or c=1,2,4, one for each --sweep")
        if name in axes:
            raise UsageError(f"{name} is swept twice")
        axes[name] = values
    return axes


def _ranges(overs: list[str]) -> dict[str, str]:
    """Map the name in each `--over NAME=A..B` to the text of its range. Commas may part several."""
    ranges: dict[str, str] = {}
    for over in (part for group in overs for part in split_at_commas(group)):
        name, _, ends = (part.strip() for part in over.partition("="))
        if not name or not ends:
            raise UsageError(f"cannot read --over {over}", hint="write a name and a range, as in agents=1..20")
        if name in ranges:
            raise UsageError(f"{name} is in --over twice")
        ranges[name] = ends
    return ranges


def check_outputs(arguments: Namespace) -> None:
    """Refuse, before any work, an output file that cannot be written or would overwrite an input."""
    taken = [path for path in (arguments.model, arguments.props, arguments.replay, arguments.data) if path]
    taken += [reference[0] for value in _params(arguments).values() if (reference := file_reference(value))]
    for path, kind in ((arguments.record, files.RECORD), (arguments.report, files.REPORT)):
        if path is not None:
            if os.path.realpath(path) in map(os.path.realpath, taken):
                raise UsageError(f"cannot write {path}: this run uses that file for something else")
            files.check_writable(path, kind)
            taken.append(path)
    if arguments.report is not None:
        from cosimla_dsl.output.quiet import require_matplotlib

        require_matplotlib("--report")


def deliver(outcome: Result | Sweep, arguments: Namespace) -> int:
    """Print the results, write the record and the report if they were asked for, and return the exit status."""
    try:
        _print(outcome, arguments)
    finally:  # the files are wanted even if nobody reads the output
        if arguments.record is not None:
            cosimla_dsl.save_record(outcome, arguments.record)
        if arguments.report is not None:
            cosimla_dsl.save_report(outcome, arguments.report)
    results = outcome.results if isinstance(outcome, Sweep) else [outcome]
    if outcome.partial:
        return INTERRUPTED
    if not results:
        return FAILED
    if any(result.fit and (result.unanswered or not result.fit.converged) for result in results):
        return MISSED_TOLERANCE
    if any(result.search and result.search.is_unfinished for result in results):
        return MISSED_TOLERANCE
    has_failed_points = isinstance(outcome, Sweep) and len(results) < len(outcome)
    if job_of(outcome).options.prove and (has_failed_points or not all(r.proof and r.proof.stable for r in results)):
        return MISSED_TOLERANCE
    return MISSED_TOLERANCE if any(result.missed_tolerance for result in results) else 0


def _print(outcome: Result | Sweep, arguments: Namespace) -> None:
    table = outcome.table()
    if arguments.json or arguments.csv:
        from cosimla_dsl.output import data

        print(data.to_json(outcome) if arguments.json else data.to_csv(outcome), flush=True)
    else:
        print(text.render(table, blocks="utf" in (sys.stdout.encoding or "").lower()), flush=True)
    if isinstance(outcome, Sweep):
        for point in outcome:
            place = f"at {settings(point.params)}"
            if point.error:
                _say("warning", [f"no answer {place}:\n{point.error}"])
            elif point.result and arguments.verbose:
                _say(f"note: {place}", _explanation(point.result))
    elif arguments.verbose:
        _say("note", _explanation(outcome))
    _say("warning", table.warnings)
    if outcome.partial:
        print("interrupted: the results are partial", file=sys.stderr)


def _explanation(result: Result) -> list[str]:
    """What --verbose says: the estimator and its sets, why they were chosen, and the parts of each answer's error."""
    work = result.work
    effort = f"{counted(work.steps, 'step')} in {counted(work.paths, 'path')}" if work.steps else ""
    lines = [*result.reasons, "; ".join(filter(None, [f"estimator {result.estimator}", result.sets, effort]))]
    for name, answer in result.results.items():
        if parts := [f"{part.cause} {part.size:.2g} ({part.basis})" for part in answer.errors]:
            lines.append(f"the error of {name}: {', '.join(parts)}")
    return lines


def _say(kind: str, messages: list[str] | tuple[str, ...]) -> None:
    for message in messages:
        print(printable(f"{kind}: {message}"), file=sys.stderr)
