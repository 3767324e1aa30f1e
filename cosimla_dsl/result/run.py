"""The result of one run."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

from cosimla_dsl.errors import UsageError
from cosimla_dsl.options import Job, suggest
from cosimla_dsl.result import html, text
from cosimla_dsl.result.accuracy import accuracy_note
from cosimla_dsl.result.answers import Answer, Distribution, strict_json
from cosimla_dsl.result.approach import Approach, in_words
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.result.course_table import course_notes, course_table
from cosimla_dsl.result.families import Member, by_family, curve_of, short_list
from cosimla_dsl.result.family_tables import Answered, family_tables, omissions, own_rows
from cosimla_dsl.result.table import ResultTable, duration, interval_heading, rows_of

if TYPE_CHECKING:
    from cosimla_dsl.result.fit import Fit
    from cosimla_dsl.result.proof import Stability
    from cosimla_dsl.result.search import Search
    from cosimla_dsl.result.sensitivity import Sensitivity

FORMAT = 1
OUT_OF_TIME = "cut short by --seconds, so its digits will not repeat, even with this seed"
_MOST_CHARTS = 4  # of one family, since each takes up to 20 lines


class UnknownQueryError(UsageError, KeyError):
    """A result was asked for a query that it does not hold."""


@dataclass(frozen=True)
class Work:
    """What a run has cost: the states that it enumerated, the steps and paths that it simulated, and its time."""

    states: int
    steps: int
    paths: int
    seconds: float = field(compare=False)  # so that two runs with one seed are equal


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
    members: dict[str, Member] = field(default_factory=dict, repr=False)  # the queries that belong to a family
    unanswered: dict[str, str] = field(default_factory=dict, repr=False)  # why each query that has no result has none
    advice_on_aim: str = field(default="", repr=False, compare=False)  # how to come nearer, if it was missed
    approaches: tuple[Approach, ...] = field(default=(), repr=False, compare=False)  # what was solved and simulated
    course: TimeCourse | None = field(default=None, repr=False)  # if `times` were given
    search: Search | None = field(default=None, repr=False)  # if its parameters were chosen by one
    sensitivity: Sensitivity | None = field(default=None, repr=False, kw_only=True)  # if it was asked for
    fit: Fit | None = field(default=None, repr=False)  # if parameters were fitted to data
    proof: Stability | None = field(default=None, repr=False, kw_only=True)  # if one was asked for, or found unasked

    def __getitem__(self, name: str) -> Any:
        """An `Estimate`, a `Distribution` or a `ByStart`; or for the name of a family, a `Curve`.

        The query decides which, so the annotation is `Any`.
        """
        if isinstance(name, str) and name in self.results:
            return self.results[name]
        if not (answers := self.family(name)):
            raise self.unknown(name)
        return curve_of(name, {}, [(0, indices, answer) for indices, answer in answers])

    def family(self, name: str) -> list[tuple[dict[str, int], Answer]]:
        """The indices and the answer of each member of a family. The list is empty for any other name."""
        return [(member.indices, self.results[each]) for each, member in self.members.items() if member.family == name]

    def unknown(self, name: object) -> UnknownQueryError:
        """The error for a name that is neither a query nor a family."""
        families = by_family(self.members)
        if reason := self.unanswered.get(str(name)):
            hint: str | None = reason
        elif siblings := families.get(str(name).partition("[")[0]):
            hint = f"there are {short_list(siblings, self.members)}"
        else:
            hint = suggest(name, [*(each for each in self.results if each not in self.members), *families])
        return UnknownQueryError(f"no query named {name!r} was answered", hint=hint)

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
            "results": {name: answer.to_dict() | self._membership(name) for name, answer in self.results.items()},
            "work": strict_json(asdict(self.work)),
            "warnings": list(self.warnings),
            "sets": self.sets,
            "missed_tolerance": bool(self.missed_tolerance),
            "missed_aim": bool(self.missed_aim),
            "partial": self.partial,
            "out_of_time": self.out_of_time,
            "unanswered": dict(self.unanswered),
            **({"search": self.search.to_dict()} if self.search else {}),
            **({"course": self.course.to_dict()} if self.course else {}),
            **({} if self.sensitivity is None else self.sensitivity.to_dict()),
            **({"fit": self.fit.to_dict()} if self.fit else {}),
            **({"proof": self.proof.to_dict()} if self.proof else {}),
        }

    def _membership(self, name: str) -> dict[str, Any]:
        member = self.members.get(name)
        return {"family": member.family, "indices": dict(member.indices)} if member else {}

    def table(self) -> ResultTable:
        """Return the table that is printed, with a row for each query, the families, and a footer on the run."""
        done = in_words(self.approaches, self.work.steps, self.members)
        if self.fit and not self.approaches:
            done = f"{self.fit.effort},"
        footer = [f"{done}{',' if self.approaches else ''} in {duration(self.work.seconds)}; seed {self.seed}"]
        if self.partial:
            footer.append("partial: the run was interrupted, and this is the estimate so far")
        elif self.missed_tolerance:
            footer.append("the tolerance was missed")
        if self.out_of_time:
            footer.append(f"the run was {OUT_OF_TIME}")
        options = self.job.options if self.job else None
        run, heading = Answered({}, self.results, self.members, options), interval_heading(self.confidence)
        notes = omissions([run])
        if self.missed_aim and self.results:
            notes.append(accuracy_note(self.results.items(), self.members, bool(self.warnings), self.advice_on_aim))
        rows = [[label, *row] for name in own_rows(run) for label, row in rows_of(name, self.results[name], options)]
        if self.search:
            rows = self.search.rows(options, {*self.results}) + rows
            notes = [self.search.summary(), *self.search.notes, *notes]
        if self.unanswered:
            footer.append(f"no answer to {short_list(self.unanswered, {})}")
        head, families = ["query", "value", heading], family_tables([run], heading)
        if self.course:
            families, notes = [*families, course_table(self.course, {})], notes + course_notes([self.course])
        if self.sensitivity is not None:
            families, notes = families + self.sensitivity.tables(self.confidence, {}), notes + self.sensitivity.remarks
        fitted = self.fit.table(self.confidence) if self.fit else None
        laws, proof = self._charted(), self.proof_in_words()
        return ResultTable(head, rows, footer, list(self.warnings), laws, families, notes, fitted, proof)

    def proof_in_words(self) -> list[str]:
        """The lines that state the proof, if one was asked for."""
        is_asked = self.job and self.job.options.prove
        return self.proof.in_words(self.results, self.members) if self.proof and is_asked else []

    def _charted(self) -> dict[str, Distribution]:
        """The distributions that get a bar chart. Of a long family, only the first and the last member do."""
        hidden = {name for names in by_family(self.members).values() if names[_MOST_CHARTS:] for name in names[1:-1]}
        return {name: law for name, law in self.results.items() if isinstance(law, Distribution) and name not in hidden}
