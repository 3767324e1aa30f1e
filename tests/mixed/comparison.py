"""Asks for each number of a random model in several ways, and compares the answers, also with the simulator's."""

import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl import CosimlaError, loads
from mixed.measures import LongRunMean
from mixed.simulator import simulate

STANDARD_ERRORS = 5  # so chance gives a disagreement once in 1.7 million comparisons
ROUNDING = 1e-8  # the relative difference that two exact answers may have
TOLERANCE = {"rtol": 0.01, "atol": 0.001}  # of the package's runs: a little finer than the simulator
MOST_STEPS = 2e7  # ample for that tolerance. A run whose paths all give one value would go on for minutes
PATHS, LONG_PATHS = 10_000, 1_000  # of the simulator; for a long-run mean, each path is an average already
# An outcome that so few paths would have may be missing from the sample, and so from the sample's variance.
UNSEEN_PATHS = 3


class Number(NamedTuple):
    value: float
    stderr: float
    slack: float = 0  # the half-width of an interval that has no standard error

    @classmethod
    def of_answer(cls, answer):
        if answer.stderr:
            return cls(answer.value, answer.stderr)
        return cls(answer.value, 0, (answer.high - answer.low) / 2)

    @classmethod
    def of_sample(cls, values):
        return cls(values.mean(), math.hypot(values.std(ddof=1) / math.sqrt(len(values)), UNSEEN_PATHS / len(values)))

    def __str__(self):
        return f"{self.value:.9g} ± {self.stderr + self.slack:.2g}"


@dataclass(frozen=True)
class Comparison:
    kind: str
    subject: str
    first: Number
    second: Number

    @property
    def size(self):
        return max(abs(self.first.value), abs(self.second.value))

    @property
    def allowed(self):
        """The largest difference that is no disagreement."""
        chance = STANDARD_ERRORS * math.hypot(self.first.stderr, self.second.stderr)
        return chance + self.first.slack + self.second.slack + ROUNDING * self.size

    @property
    def resolution(self):
        """The least relative difference that would be a disagreement."""
        return self.allowed / self.size if self.size else 0

    @property
    def agrees(self):
        return abs(self.first.value - self.second.value) <= self.allowed < math.inf

    def __str__(self):
        return f"{self.kind}: {self.subject} is {self.first} against {self.second}"


@dataclass
class Outcome:
    """What one case gave. A run that ended in an error is a failure, since each query has an answer."""

    comparisons: list[Comparison] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    runs: int = 0
    warnings: list[tuple[str, ...]] = field(default_factory=list)  # of each run that warned

    @property
    def disagreements(self):
        return [str(each) for each in self.comparisons if not each.agrees] + self.failures


class Trial:
    """Runs the package and the simulator on one case, each time with another seed, and keeps the outcome."""

    def __init__(self, case):
        self.case, self.outcome = case, Outcome()
        self._seeds = itertools.count(1000 * case.seed)
        self._simulated = {}

    @cached_property
    def company(self):
        """The answers of one run with all the queries."""
        return self.solve(self.case.model, self.case.queries)

    def solve(self, model, names, starts="", **options):
        queries = [f"{name} {starts} = {self.case.queries[name]}" for name in names]
        return self._noted(loads(model.text()).solve(query=queries, **self._options(), **options))

    def sweep(self, param, names):
        """The answers at each value of one parameter."""
        queries = [f"{name} = {self.case.queries[name]}" for name in names]
        values = self.case.sweeps[param]
        points = loads(self.case.model.text()).sweep({param: values}, query=queries, **self._options())
        if errors := [point.error for point in points if point.error]:
            raise CosimlaError(errors[0])
        return {value: self._noted(point.result) for value, point in zip(values, points, strict=True)}

    def compare(self, kind, name, first, second, where=""):
        subject = f"{name} {where}".strip()
        self.outcome.comparisons.append(Comparison(kind, subject, Number.of_answer(first), Number.of_answer(second)))

    def compare_with_simulator(self, kind, answers, model, where=""):
        """Compare answers, by name, with the simulator's on this variant of the case's model."""
        simulated = self._simulate(model, answers)
        for name, answer in answers.items():
            subject = f"{name} {where}".strip()
            comparison = Comparison(f"{kind} / simulator", subject, Number.of_answer(answer), simulated[name])
            self.outcome.comparisons.append(comparison)

    def _simulate(self, model, names):
        known = self._simulated.setdefault(model.text(), {})
        for is_long, count in ((False, PATHS), (True, LONG_PATHS)):
            queries = self.case.queries
            new = [name for name in names if name not in known and isinstance(queries[name], LongRunMean) == is_long]
            samples = simulate(model, [queries[name] for name in new], count, np.random.default_rng(next(self._seeds)))
            known.update(zip(new, map(Number.of_sample, samples), strict=True))
        return known

    def _options(self):
        return {"seed": next(self._seeds), "threads": 1, "max_steps": MOST_STEPS, **TOLERANCE}

    def _noted(self, result):
        self.outcome.runs += 1
        if result.warnings:
            self.outcome.warnings.append(tuple(result.warnings))
        return result.results


def in_company(trial):
    trial.compare_with_simulator("in company", trial.company, trial.case.model)


def alone(trial):
    for name in trial.case.queries:
        answer = trial.solve(trial.case.model, [name])[name]
        trial.compare("alone / in company", name, answer, trial.company[name])


def by_named_estimators(trial):
    """`auto` solves most of these small models by linear algebra, so ask the estimators that simulate too."""
    case = trial.case
    timed = [name for name, measure in case.queries.items() if measure.deadline]
    long_run = [name for name, measure in case.queries.items() if isinstance(measure, LongRunMean)]
    others = [name for name in case.queries if name not in timed + long_run]
    for estimator, names in (("simulation", timed), ("time-average", long_run), ("semi-regen", others)):
        answers = trial.solve(case.model, names, estimator=estimator)
        trial.compare_with_simulator("named estimator", answers, case.model, f"by {estimator}")


def in_a_sweep_of_a_rate(trial):
    _swept(trial, "rate sweep", "lam", list(trial.case.queries))


def in_a_sweep_of_the_deadline(trial):
    _swept(trial, "deadline sweep", "t", [name for name, measure in trial.case.queries.items() if measure.deadline])


def _swept(trial, kind, param, names):
    for value, answers in trial.sweep(param, names).items():
        model, where = trial.case.model.with_params(**{param: value}), f"at {param} = {value}"
        if model == trial.case.model:
            single = trial.company
        else:
            single = trial.solve(model, names)
            trial.compare_with_simulator(kind, answers, model, where)
        for name in names:
            trial.compare(f"{kind} / single run", name, answers[name], single[name], where)


def from_several_starts(trial):
    case = trial.case
    tables = trial.solve(case.model, case.queries, f"from {case.start_condition}")
    for start in case.starts:
        model, where = case.model.begun_at(start), f"from {start}"
        answers = {name: table[[start[each] for each in table.variables]] for name, table in tables.items()}
        if model == case.model:
            begun_there = trial.company
        else:
            begun_there = trial.solve(model, case.queries)
            trial.compare_with_simulator("start", answers, model, where)
        for name in case.queries:
            trial.compare("start / run begun there", name, answers[name], begun_there[name], where)


WAYS = (in_company, alone, by_named_estimators, in_a_sweep_of_a_rate, in_a_sweep_of_the_deadline, from_several_starts)


def examine(case, ways=WAYS):
    """Make the comparisons of each way on one case."""
    trial = Trial(case)
    for way in ways:
        try:
            way(trial)
        except CosimlaError as error:
            trial.outcome.failures.append(f"{way.__name__}: {error}")
    return trial.outcome
