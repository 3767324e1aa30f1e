"""The result of one run."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import Any

from cosimla_dsl.errors import UsageError
from cosimla_dsl.options import Job, suggest
from cosimla_dsl.result import html, text
from cosimla_dsl.result.answers import Answer, Distribution, strict_json
from cosimla_dsl.result.table import ResultTable, counted, effort, interval_heading, rows_of

FORMAT = 1
MISSED_AIM = "ended far from its aim, a relative half-width of 1e-4; for more, give --rtol and raise --max-steps"
MISSED_AIM_IN_TIME = "ended far from its aim, a relative half-width of 1e-4; for more, raise --seconds"
OUT_OF_TIME = "cut short by --seconds, so its digits will not repeat, even with this seed"


class UnknownQueryError(UsageError, KeyError):
    """A result was asked for a query that it does not hold."""


@dataclass(frozen=True)
class Work:
    """What a run has cost: the states that it enumerated, the steps and paths that it simulated, and its time."""

    states: int
    steps: int
    paths: int
    seconds: float


@dataclass(frozen=True)
class Checkpoint:
    """The answers as they stood after this many simulated steps."""

    steps: int
    results: dict[str, Answer]


@dataclass(frozen=True)
class Result:
    """The answers of one run: `result["customers"].value`."""

    model: str
    estimator: str
    seed: int
    confidence: float
    params: dict[str, Any]
    results: dict[str, Answer]
    work: Work
    warnings: tuple[str, ...] = ()
    sets: str = ""  # such as "A: 20,301 states (chosen automatically), K = A"
    reasons: tuple[str, ...] = field(default=(), repr=False)  # why the estimator and sets were chosen, for --verbose
    history: tuple[Checkpoint, ...] = field(default=(), repr=False)
    missed_tolerance: bool = False  # a tolerance was given and not met
    partial: bool = False  # interrupted: the estimate so far
    job: Job | None = field(default=None, repr=False, compare=False)  # what a record or a report repeats
    missed_aim: bool = False  # no budget or tolerance was given, and the run ended far from its own aim
    out_of_time: bool = False  # --seconds cut the run short, so the seed does not fix its digits

    def __getitem__(self, name: str) -> Any:
        """An `Estimate`, a `Distribution` or a `ByStart`. The query decides which, so the annotation is `Any`."""
        if not isinstance(name, str) or name not in self.results:
            raise UnknownQueryError(f"no query named {name!r} was answered", hint=suggest(name, self.results))
        return self.results[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.results)

    def __str__(self) -> str:
        return text.render(self.table())

    def _repr_html_(self) -> str:
        return html.render(self.table())

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "format": FORMAT,
            "model": self.model,
            "estimator": self.estimator,
            "seed": int(self.seed),
            "confidence": self.confidence,
            "params": strict_json(self.params),
            "results": {name: answer.to_dict() for name, answer in self.results.items()},
            "work": strict_json(asdict(self.work)),
            "warnings": list(self.warnings),
            "sets": self.sets,
            "missed_tolerance": bool(self.missed_tolerance),
            "missed_aim": bool(self.missed_aim),
            "partial": self.partial,
            "out_of_time": self.out_of_time,
        }

    def table(self) -> ResultTable:
        """Return the table that is printed, with one row for each query and a footer on how the run went."""
        work = self.work
        sets = self.sets or (counted(work.states, "state") if work.states else "")
        parts = [self.estimator, sets, effort(work.steps, work.paths), f"{work.seconds:.2f} s", f"seed {self.seed}"]
        footer = ["; ".join(filter(None, parts))]
        if self.partial:
            footer.append("partial: the run was interrupted, and this is the estimate so far")
        elif self.missed_tolerance:
            footer.append("the tolerance was missed")
        elif self.missed_aim:
            footer.append(f"the run {MISSED_AIM_IN_TIME if self.out_of_time else MISSED_AIM}")
        if self.out_of_time:
            footer.append(f"the run was {OUT_OF_TIME}")
        rows = [[label, *row] for name, answer in self.results.items() for label, row in rows_of(name, answer)]
        laws = {name: answer for name, answer in self.results.items() if isinstance(answer, Distribution)}
        return ResultTable(
            ["query", "value", interval_heading(self.confidence)], rows, footer, list(self.warnings), laws
        )
