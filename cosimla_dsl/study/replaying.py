"""Run a record again, and compare."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from cosimla_dsl.options import Progress
from cosimla_dsl.output.environment import environment
from cosimla_dsl.output.files import File
from cosimla_dsl.result import Result, Sweep
from cosimla_dsl.result.answers import EXACT_RTOL, strict_json
from cosimla_dsl.result.table import settings
from cosimla_dsl.study import jobs, record, sweep, tasks

if TYPE_CHECKING:
    from distributed import Client


Json = dict[str, Any]
_MOST_LISTED = 20  # differences in the printed verdict, since a family may have thousands


@dataclass(frozen=True)
class Replay:
    """The outcome of a replay. `verdict` is `same` (every digit), `agree` (within the intervals) or `differ`."""

    outcome: Result | Sweep
    verdict: Literal["same", "agree", "differ"]
    differences: tuple[str, ...]  # each answer that does not agree
    changes: tuple[str, ...]  # what else differs from the record: a version, an interruption, or the clock

    @property
    def agrees(self) -> bool:
        return self.verdict != "differ"

    def __str__(self) -> str:
        if self.verdict == "same":
            return "replay: the digits are the same as in the record"
        if self.agrees:
            headline = "replay: the digits differ, but the results agree with the record within the intervals"
        else:
            headline = "replay: the results do not agree with the record"
        causes = self.changes or ("no version has changed, so the record may have been edited",)
        others = [f"and {len(rest):,} more"] if (rest := self.differences[_MOST_LISTED:]) else []
        return "\n  ".join([headline, *self.differences[:_MOST_LISTED], *others, *causes])


def replay(
    path: File, *, threads: int | None = None, scheduler: str | Client | None = None, progress: Progress | None = None
) -> Replay:
    """Repeat the run that `save_record` or `--record` saved."""
    saved = record.read(path)
    job = jobs.with_options(saved.job, threads=threads)
    finished = {_point_key(run.get("point")) for run in saved.runs}
    outcome: Result | Sweep
    if job.axes:
        outcome = sweep.run(job, scheduler, progress, lambda values: _point_key(values) in finished)
    else:
        outcome = tasks.carry_out(job, scheduler, progress)
    runs = outcome.to_list() if isinstance(outcome, Sweep) else [outcome.to_dict()]
    by_point = {_point_key(run.get("point")): _answers(run) for run in runs}
    chosen = {_point_key(run.get("point")): _chosen(run) for run in runs}
    proved = {_point_key(run.get("point")) for run in runs if _is_proved(run)}
    same, differences, moves = True, [], []
    for run in saved.runs:
        old, new = _answers(run), by_point.get(_point_key(run.get("point")), {})
        new = {name: answer for name, answer in new.items() if name not in run.get("unanswered", ())}
        same &= _digits(old) == _digits(new)
        place = f"at {settings(run['point'])}: " if job.axes else ""
        if (was := _chosen(run)) != (now := chosen.get(_point_key(run.get("point")), {})) and now:
            same = False
            moves.append(f"{place}the search chose {settings(was)}, and now chooses {settings(now)}")
        if job.options.prove and _is_proved(run) and _point_key(run.get("point")) not in proved:
            same = False
            differences.append(f"{place}stability is proved only in the record")
        differences += [place + difference for difference in _differences(old, new)]
    changes = moves + [
        f"{name} was {saved.versions.get(name)}, and is {now}"
        for name, now in environment().items()
        if saved.versions.get(name) != now
    ]
    if outcome.partial or any(run.get("partial") for run in saved.runs):
        changes.append(f"{'this' if outcome.partial else 'the recorded'} run was interrupted")
    if any(run.get("out_of_time") for run in (*runs, *saved.runs)):
        changes.append("--seconds cut a run short, and the digits of such a run do not repeat")
    verdict: Literal["same", "agree", "differ"] = "same" if same else "differ" if differences else "agree"
    return Replay(outcome, verdict, tuple(differences), tuple(changes))


def _chosen(run: Json) -> Json:
    """The parameters that a run's search has chosen, if it had one."""
    return dict(run["search"]["best"]) if "search" in run else {}


def _is_proved(run: Json) -> bool:
    return isinstance(proof := run.get("proof"), dict) and proof.get("stable") is True


def _answers(run: Json) -> Json:
    return {**run["results"], **record.curves_of(run), **record.fitted_in(run), **record.elasticities_in(run)}


def _digits(results: Json) -> Json:
    """The answers without the parts of their errors, which an older record lacks."""
    return {name: {key: part for key, part in answer.items() if key != "errors"} for name, answer in results.items()}


def _point_key(values: Json | None) -> str:
    return json.dumps(strict_json(values), sort_keys=True)


def _differences(old: Json, new: Json) -> Iterator[str]:
    """Yield a sentence for each query whose old and new answers disagree by more than their errors."""
    for name in old | new:
        if name not in old or name not in new or _shape(old[name]) != _shape(new[name]):
            yield f"{name} is answered only {'in the record' if name in old else 'now'}"
        elif "values" in old[name]:
            if (excess := _excess_distance(old[name], new[name])) > EXACT_RTOL:
                yield f"{name} has moved by {excess:.2g} more than its total errors allow"
        elif rows := record.rows_field(old[name]):
            for row, label in enumerate(old[name][rows]):
                was, now = ({key: each[name][key][row] for key in ("value", "low", "high")} for each in (old, new))
                if not _overlap(was, now):
                    place = f"{'at' if rows == 'times' else 'from'} {label}"
                    yield f"{name} {place} was {was['value']}, and is {now['value']}"
                    break
        elif not _overlap(old[name], new[name]):
            yield f"{name} was {old[name]['value']}, and is {new[name]['value']}"


def _shape(answer: Json) -> tuple[bool, Any, Any]:
    """Return what two answers must share to be compared: whether it is a distribution, and its rows."""
    return "values" in answer, answer.get("starts"), answer.get("times")


def _overlap(old: Json, new: Json) -> bool:
    """Whether two intervals overlap, up to rounding. An answer with no interval counts as a point."""

    def ends(name: str) -> list[float]:
        return [float(answer["value"] if answer.get(name) is None else answer[name]) for answer in (old, new)]

    lows, highs = ends("low"), ends("high")
    return all(low <= high or low - high < EXACT_RTOL * min(abs(low), abs(high)) for low in lows for high in highs)


def _excess_distance(old: Json, new: Json) -> float:
    """Return the L1 distance between two distributions, less their total errors.

    The mass of values that only one of them lists counts only as far as it exceeds the other's `outside`.
    """
    laws = [
        dict(zip(map(json.dumps, law["values"]), map(float, law["probabilities"]), strict=True)) for law in (old, new)
    ]
    distance = sum(abs(mass - laws[1][value]) for value, mass in laws[0].items() if value in laws[1])
    for own, other, outside in ((laws[0], laws[1], new["outside"]), (laws[1], laws[0], old["outside"])):
        distance += max(0.0, sum(mass for value, mass in own.items() if value not in other) - float(outside))
    excess = distance - float(old.get("tv_error") or 0) - float(new["tv_error"] or 0)
    return math.inf if math.isnan(excess) else excess
