"""What the two methods that follow jobs share: their event loop, the wording of its faults, and a check."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.ir.arithmetic import show
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.sojourn import SojournSum
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE, VISIT, Evidence
from cosimla_dsl.methods.jobs.paths import Outcome, Trip, longest_ended, run_trip
from cosimla_dsl.methods.jobs.places import NO_VALUE
from cosimla_dsl.methods.jobs.source import Sojourns, for_sojourns
from cosimla_dsl.methods.jobs.tables import loop_of
from cosimla_dsl.methods.jobs.terms import Terms
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.runtime.lanes import CROWDED, FULL, STRANDED
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.work import charge

_MOST_NAMED = 3  # rules or places in a message
_LEAST_FORCING_STEPS = 1 << 22  # under a second; fewer would leave ordinary floods in a short run unmeasured


class ColumnMeans(Solution, Protocol):
    """A solution that knows the mean of each column, for one unit of its sample."""

    means: Floats

    def slopes(self, tape: Tape) -> Floats:
        """How a result moves with the mean of each column."""


class JobSimulation(Method):
    """Runs the event loop for one group of measures.

    The columns of its sample are the program's own sums, then the functions of `Terms`, then the observables.
    """

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        context, self.sojourns = replace(context, options=replace(context.options, importance="off")), Sojourns()
        if sums := [measure for measure in measures if isinstance(measure, SojournSum)]:
            context, self.sojourns = for_sojourns(context, sums)
        super().__init__(context, measures)
        self.terms = Terms(context.model, self.sojourns.functions)
        observables = dict.fromkeys(each for measure in measures for each in measure.observables)
        self.observables = sorted(observables, key=lambda each: (each.cumulative, each.time))
        self.loop = loop_of(context.compiled, self.sojourns.inside, self.terms, self.observables)
        self.first_function = context.program.layout.sum_count
        self.column_of = {measure.leaf: self.first_function + k for k, measure in enumerate(sums)}
        self.column_count = self.first_function + len(self.terms.spans) + len(self.observables)
        self._clear()

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def step_work(self) -> float:
        return self.loop.step_work

    @property
    def sojourn_column(self) -> int:
        """The column that counts the sojourns."""
        return self.first_function + len(self.sojourns.functions)

    @property
    def places(self) -> str:
        """The set of the sojourns, as messages name it."""
        return _listed([self.context.model.variables[variable].name for variable in self.sojourns.inside])

    @property
    def ways_out(self) -> str:
        """A phrase that names the rules which can take a job from that set."""
        names = self.rules_across(leaving=True)
        return f"only {_listed(names)} can take a job from there" if names else "no rule takes a job from there"

    def rules_across(self, leaving: bool) -> list[str]:
        """The rules whose moves may cross the edge of the set, in one direction."""
        inside, names = set(self.sojourns.inside), []
        for move in (move for rule in self.context.model.rules for move in rule.moves):
            within, beyond = (move.source, move.target) if leaving else (move.target, move.source)
            if within and inside.intersection(within.candidates) and not (beyond and inside >= set(beyond.candidates)):
                names.append(move.rule.partition("[")[0])
        return list(dict.fromkeys(names))

    def _clear(self) -> None:
        """Forget what is kept of any sample."""
        self._steps, self.longest = 0, 0.0
        self.usage: Floats = np.zeros((self.context.program.timetable.size, USAGE.length))

    def _time_in(self, state: Ints) -> float:
        """The earliest time at which a path can be in this state."""
        timeline = self.context.model.timeline
        return float(timeline.times_in(int(state[-1])).min()) if timeline else 0.0

    def _run(self, trips: Sequence[Trip]) -> list[Outcome]:
        """Make these trips as a part of the sample. Their sums come back in the sample's columns."""
        outcomes = []
        for outcome in self.context.pool.map(run_trip, self.loop, trips):
            if outcome.fault:
                raise self._explain(outcome, outcome.fault)
            outcomes.append(outcome._replace(sums=self._in_columns(outcome.sums)))
        steps = sum(outcome.steps for outcome in outcomes)
        self._steps += steps
        self.context.meter.steps += steps
        self.usage = joined_usage([self.usage, *(outcome.usage for outcome in outcomes)])
        self.longest = max(self.longest, *(longest_ended(outcome.path) for outcome in outcomes))
        return outcomes

    @property
    def _forcing_steps(self) -> float:
        """The steps that the paths from forced moves may take in all. What they have not shown by then is unknown."""
        return max(self.steps, _LEAST_FORCING_STEPS)

    def _try(self, trip: Trip) -> Outcome | None:
        """Make a trip for a check. Return None if it meets a fault."""
        outcome = run_trip(self.loop, trip)
        charge(outcome.steps * self.step_work)
        return None if outcome.fault else outcome._replace(sums=self._in_columns(outcome.sums))

    def _in_columns(self, sums: Floats) -> Floats:
        own, terms, observed = np.split(sums, [self.first_function, self.first_function + self.terms.columns], axis=1)
        return np.hstack([own, self.terms.by_function(terms), observed])

    def _explain(self, outcome: Outcome, fault: KernelFault) -> CosimlaError:
        model, span = self.context.model, self.measures[0].leaf.span
        state = f"the state {model.describe(fault.state)}"
        if fault.status in (FULL, CROWDED):
            message = f"in {state}, there are too many jobs and clocks to follow each one"
            return CosimlaError(message, span, "check that the model is stable, and that every job can leave")
        if fault.status == STRANDED:
            return self._stranded(outcome, state)
        if fault.status != NO_VALUE:
            return self.context.compiled.explain(fault)
        if outcome.last_sojourn == math.inf:
            message = f"a sojourn in {self.places} may never end, so this has no finite value: a path stayed in {state}"
            return CosimlaError(message, span, f"{self.ways_out}; the chance of a sojourn up to some time is finite")
        length = show(outcome.last_sojourn)
        return CosimlaError(f"this has no finite value for a sojourn of {length}, which ended in {state}", span)

    @abstractmethod
    def _stranded(self, outcome: Outcome, state: str) -> CosimlaError:
        """The error for a leg that has taken too many steps, and has got to this state."""


def unseen_switch(evidence: Evidence[JobSimulation, Any]) -> ErrorTerm | None:
    """Whether a condition within a function has been the same for every sojourn, though it may weigh much if not.

    The error is what a few sojourns would add if the condition had its other value.
    """
    method, terms = evidence.method, evidence.method.terms
    if not (terms.switches and math.isfinite(evidence.estimate.value)) or evidence.estimate.paths_alike:
        return None
    solution: ColumnMeans = evidence.solution
    sojourns, *counts = solution.means[method.sojourn_column :][: 1 + len(terms.switches)]
    others = {
        switch: float(not count) for switch, count in zip(terms.switches, counts, strict=True) if count in (0, sojourns)
    }
    box = list(zip(method.visited.min(axis=0).tolist(), method.visited.max(axis=0).tolist(), strict=True))
    slopes, worst, part = solution.slopes(evidence.tape)[method.first_function :], 0.0, ""
    for function, slope in zip(method.sojourns.functions, slopes, strict=False):
        for switch in filter(others.__contains__, terms.switches_in(function)) if slope else ():
            intervals = Intervals(box.__getitem__)
            intervals.known |= {
                node: (0.0, method.longest) for node in ir.walk(function) if isinstance(node, ir.Sojourn)
            }
            intervals.known[switch] = others[switch], others[switch]
            if worst < (size := abs(slope) * max(map(abs, intervals.of(function)))) < math.inf:
                worst, part = size, f"`{switch.span.text}`" if switch.span else "a condition"
    error = RULE_OF_THREE * VISIT * worst / float(evidence.spread.started.sum())
    return evidence.unseen(Cause.UNSEEN_REWARD, error, part=part, timed=True)


def no_sojourn(evidence: Evidence[JobSimulation, Any]) -> None:
    """Raise an error if the answer would rest on no sojourn at all."""
    method = evidence.method
    if evidence.final and method.sojourns.inside and not evidence.solution.means[method.sojourn_column]:
        names, state = method.rules_across(leaving=False), evidence.context.model.describe(method.visited[-1])
        ways_in = f"only {_listed(names)} can bring a job there" if names else "no rule brings a job there"
        raise CosimlaError(
            f"no sojourn in {method.places} began and ended in a sample of {method.steps:,} steps, which came to the "
            f"state {state}",
            evidence.measures[0].leaf.span,
            f"{ways_in}, {method.ways_out}, and the jobs of `init` do not count",
        )


def _listed(names: Sequence[str]) -> str:
    return ", ".join(f"`{name}`" for name in names[:_MOST_NAMED]) + (", …" if names[_MOST_NAMED:] else "")
