"""The methods that force firings, with a deadline and without. A unit of their samples is a trial, or a part of one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.inference.error_terms import RULED_OUT, USUAL_LENGTHENING, Cause, ErrorTerm, Remedy, serious
from cosimla_dsl.inference.interval import Noise
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forcing import solution
from cosimla_dsl.methods.forcing.learning import Design
from cosimla_dsl.methods.forcing.problem import FEWEST_GENERATIONS, Problem
from cosimla_dsl.methods.forcing.records import SUM
from cosimla_dsl.methods.forcing.solution import SettledTrials
from cosimla_dsl.methods.forcing.trials import Batch, run_batch
from cosimla_dsl.methods.remedies import StopForcing
from cosimla_dsl.methods.settling import Unsettled, find_unsettled, readings_wanted, unsettled_term
from cosimla_dsl.methods.transient import solution as timed_solution
from cosimla_dsl.methods.transient.base import TransientMethod
from cosimla_dsl.methods.transient.solution import PathSums, TransientSolution
from cosimla_dsl.result.approach import Way
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.walks import Walk, run_walk

_BATCH_WORK = SECOND / 8  # long enough to hide its setting up, and short enough for Ctrl-C
_OVERRUN = 64  # times its usual steps that one trial may take, if that is more than a pilot trial might
_FEWEST_TRIALS = 32  # fewer say too little of a skew
_PLANNED_TRIALS = 1024  # a longer sample with no deadline has longer trials, so that the start matters less and less
_MOST_GROWTH = 32  # the controller plans no sample that is more times as long as the last
# Standard errors: chance passes the first in about one test of 50, and the second in one of 10,000.
_SUSPICIOUS, _SIGNIFICANT = 2.5, 4.5
_SHORTEST_READ = 32  # units of a path that is tested for a drift. In a shorter one, any clock would seem to creep
_READ_PATHS = 16  # plain ones, to test that the clocks settle: fewer could not show a drift, and more would cost steps


class _Trials(Method):
    """What the two methods share: independent trials, which are dealt to cells in turn."""

    name = "multilevel"
    way = Way.FORCING
    _cells: ClassVar[int]

    def __init__(self, problem: Problem, design: Design) -> None:
        super().__init__(problem.context, design.measures)
        self.problem, self.design, self._setup = problem, design, design.setup
        self.description = f"forced firings, {counted(design.known_bins, 'bin')}"
        self._step_work, self._trial_steps = design.step_work, design.trial_steps
        self._begin()

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def step_work(self) -> float:
        return self._step_work

    @property
    def visited(self) -> Ints:
        return self.problem.visited

    @cached_property
    def pursued(self) -> frozenset[ir.Expr]:
        """All parts of the rewards, since the pilot trials have followed every firing that could matter."""
        return frozenset(ir.walk(*(arg for measure in self.measures for arg in measure.node.args)))

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> None:
        """No move is too rare for the sample."""

    def sections_of(self, count: int) -> Ints:
        return np.arange(self._cells) % count

    def _begin(self) -> None:
        plan = self._setup.plan
        self._trials = self._steps = self._main_steps = self._clones = 0
        self._sums = np.zeros((self._cells, plan.stretches, plan.reward_count, SUM.length))
        self.drifts = np.zeros((self._cells, self.context.program.width + 1))

    def _run_until(self, trials: int, stream: tuple[int, ...]) -> Iterable[Remedy]:
        """Run trials until there are so many. If one cannot finish, ask for another method."""
        context, done, plan = self.context, self._trials, self._setup.plan
        setup = self._setup._replace(
            plan=plan._replace(most_steps=max(plan.most_steps, int(_OVERRUN * self._trial_steps)))
        )
        size = max(min(int(_BATCH_WORK / (self._trial_steps * self._step_work)), (trials - done + 1) // 2), 1)
        batches = [Batch((*stream, k), k, min(size, trials - k), self._cells) for k in range(done, trials, size)]
        work, steps = 0.0, 0
        for report in context.pool.map(run_batch, setup, batches):
            context.meter.steps += report.steps
            if report.fault and report.fault.status == lanes.FAULT:
                raise context.compiled.explain(report.fault)
            if report.fault:
                yield StopForcing(reason="a trial with forced firings could not finish")
                raise BudgetError(f"a path did not come back from {context.model.describe(report.fault.state)}")
            self._sums += report.sums
            self.drifts += report.drifts
            self._main_steps += report.main_steps
            self._clones += report.clones
            context.meter.paths += report.clones
            work, steps = work + report.work, steps + report.steps
        if steps:
            context.meter.paths += trials - done
            self._trials, self._steps = trials, self._steps + steps
            self._step_work, self._trial_steps = work / steps, self._steps / trials


class ForcedToDeadline(_Trials, TransientMethod):
    """A unit is one trial, up to the last deadline."""

    serves = Need.DEADLINE | Need.CLOCKS | Need.CLONES
    _cells = timed_solution.CELLS

    def __init__(self, problem: Problem, design: Design) -> None:
        super().__init__(problem, design)
        self.costs = np.array([self._trial_steps])

    @property
    def counts(self) -> Ints:
        return np.array([self._trials])

    @property
    def least(self) -> int:
        return min(_FEWEST_TRIALS, self.context.options.paths or _FEWEST_TRIALS)

    def restart(self, planned: Ints) -> None:
        self._begin()

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        yield from self._run_until(int(counts[0]), stream)
        self.costs = np.array([self._trial_steps])

    def solve(self, cell_weights: Floats | None = None) -> TransientSolution:
        problem = self.problem
        rewards = {each: problem.rewards.index(each.reward) for each in self.observables}
        centres = {each: problem.centres[reward] * each.span for each, reward in rewards.items()}
        sample = PathSums(centres, 1.0, 1 + max(self._clones, 1) / self._trials)
        sample.units = np.ceil((self._trials - np.arange(self._cells)) / self._cells).clip(0.0).astype(float)
        for each, reward in rewards.items():
            by_stretch = self._sums[:, : problem.stretch_of(each.time) + 1, reward]
            if each.cumulative:
                sample.sums[each][:, 0] = by_stretch[:, :, SUM.integral].sum(axis=1)
            else:
                sample.sums[each][:] = by_stretch[:, -1, [SUM.end, SUM.square]]
        return TransientSolution(self.readings, self.ranges, sample, 1.0 if cell_weights is None else cell_weights)


def unsettled(evidence: Evidence[ForcedInLongRun, SettledTrials]) -> ErrorTerm | None:
    """Whether the main paths still remember their start after the lead-in."""
    method = evidence.method
    if not (evidence.final and method.drifts[:, -1].any()):  # trials that all end need not settle
        return None
    if (term := unsettled_term(evidence, evidence.once("unsettled", method.unsettled))) is not RULED_OUT:
        return term
    early, late = (evidence.value_under(k, partial(method.solve, windows=slice(k, k + 1))) for k in (1, 2))
    # The difference of two halves has twice the standard error of their mean.
    gap, noise = abs(early - late), 2 * Noise.of([evidence.spread]).stderr + evidence.estimate.solver_error
    if gap > _SIGNIFICANT * noise:
        facts = Unsettled(method.path_steps, "the result", creeps=True)._asdict()
        return serious(Cause.UNSETTLED, None, USUAL_LENGTHENING, **facts)
    return ErrorTerm(Cause.UNSETTLED, gap) if gap > _SUSPICIOUS * noise else None


class ForcedInLongRun(_Trials):
    """A unit is a trial with the shortest lead-in. A longer trial counts as several."""

    serves = Need.AVERAGES | Need.FIRST_PASSAGE | Need.CLOCKS | Need.CLONES
    checks: ClassVar[Mapping[Cause, Check]] = {Cause.UNSETTLED: unsettled}
    _cells = solution.CELLS

    def __init__(self, problem: Problem, design: Design) -> None:
        super().__init__(problem, design)
        self._length = 1  # of a trial, in units
        self.costs = np.array([self._trial_steps])

    @property
    def counts(self) -> Ints:
        return np.array([self._trials * self._length])

    @property
    def path_steps(self) -> int:
        """The mean steps of a main path."""
        return self._main_steps // self._trials

    def unsettled(self) -> list[Unsettled]:
        """List the variables that move one way in the windows, and what does not settle on plain paths."""
        context, drifts, steps = self.context, self.drifts[:, :-1], self.path_steps
        creeps = np.abs(drifts.mean(axis=0)) > _SIGNIFICANT * drifts.std(axis=0, ddof=1) / math.sqrt(len(drifts))
        found = [Unsettled(steps, context.model.variables[k].name, creeps=True) for k in np.flatnonzero(creeps)]
        starts, readings = (
            np.repeat(context.initial, _READ_PATHS, axis=0),
            readings_wanted(context.program, _READ_PATHS),
        )
        steps = max(steps, steps * _SHORTEST_READ // self._length)
        walk = Walk(context.streams.named("settling", steps), starts, steps, 1, readings=readings)
        return found + find_unsettled(context, run_walk(context.program, walk).readings, steps)

    def restart(self, planned: Ints) -> None:
        units = min(int(planned[0]), _MOST_GROWTH * int(self.counts[0]))  # the plan of a first sample is only a limit
        self._length = max(units // _PLANNED_TRIALS, 1) if self.design.survives else 1
        self._trial_steps = float(self.costs[0]) * self._length
        self._setup = self._setup._replace(
            plan=self._setup.plan._replace(generations=FEWEST_GENERATIONS * self._length)
        )
        self._begin()

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        yield from self._run_until(self._cells * math.ceil(counts[0] / (self._length * self._cells)), stream)
        self.costs = np.array([self._trial_steps / self._length])

    def solve(self, cell_weights: Floats | None = None, windows: slice = solution.BOTH_WINDOWS) -> SettledTrials:
        sample = self._sums, self.drifts[:, -1], self._trials, self._steps
        return SettledTrials(self.problem, self.measures, *sample, cell_weights, windows)
