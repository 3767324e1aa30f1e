"""Carries out the controller's decisions, round by round."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.control import assessment, outlook
from cosimla_dsl.control.controller import LEAST_STEPS, Action, Aim, Decision, Stage, Standing, decide
from cosimla_dsl.control.planning import Plan
from cosimla_dsl.control.refinement import refine
from cosimla_dsl.control.sampling import Instalment, SampleLost, Sampling
from cosimla_dsl.diagnostics.stability import seek_proof
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.remedies import Grow
from cosimla_dsl.options import Display, Options, Progress
from cosimla_dsl.simulation.budget import CLOSING_SOLVES, CORES, SECOND, Budget

_SMALL_CHAIN = 50_000  # states; solving one again costs less than an instalment of paths
_CHECKPOINT_DIGITS = 3  # see `_is_round`
_SLOWEST = 4  # times its counted work; an assessment that took longer made one-off searches for the checks
_LEAST_GROWTH = 4  # a sample that is not this many times as long as the last would show little that is new


class Move(NamedTuple):
    """A decision of the controller, and what it rests on."""

    decision: Decision
    plan: Plan | None
    standing: Standing

    @property
    def is_fresh(self) -> bool:
        """Whether it begins a sample."""
        return self.decision.action in (Action.PROBE, Action.PILOT, Action.SAMPLE)

    @property
    def is_last(self) -> bool:
        return self.decision.action is Action.STOP


class Rounds:
    """The moves of some methods towards an answer: each asks the controller what to do, does it, and assesses it."""

    def __init__(
        self,
        model: ir.Model,
        methods: Sequence[Method],
        options: Options,
        budget: Budget,
        progress: Progress,
        streams: str = "paths",
    ) -> None:
        """`streams` names the random streams of its samples."""
        self.model, self.methods, self.options, self._progress = model, list(methods), options, progress
        self.budget = budget
        self.sampling = Sampling(self.methods, options, budget, streams)
        self.history: list[tuple[int, list[QueryEstimate]]] = []  # the steps so far, and what they showed
        self.answer: list[QueryEstimate] = []  # the latest estimates that have had every check
        self._stage, self._refined = Stage.EMPTY, False
        self._resampled = False  # the last assessment had all that is done only for the answer
        self._least_seconds = -math.inf  # that the next sample may take, however late it is
        self._last_work = math.inf  # the work of simulation at which the run is expected to end
        self._strata = self.sampling.strata  # as they were at the last assessment
        self._solve_factor = 1.0  # the work of that assessment, over what the methods had said it would be

    @property
    def steps(self) -> int:
        return self.budget.steps

    @property
    def work_left(self) -> float:
        """The work of simulation that the budget still allows."""
        return self.budget.steps_left(self.sampling.step_work) * self.sampling.step_work

    def next_move(self) -> Move:
        """What the controller would do now. Nothing is done yet."""
        if self._strata != self.sampling.strata:  # a method that serves both sides of a race has been refined
            self._stage = Stage.EMPTY
        plan = None if self._stage is Stage.EMPTY else self._plan(self.history[-1][1])
        standing = self._standing(plan)
        return Move(self._decide(standing), plan, standing)

    def make(self, move: Move) -> None:
        """Carry out a move, and assess any sample that it makes. After the last move, `answer` is final."""
        decision, plan, standing = move
        ahead = outlook.steps_ahead(self._aim, self._in_budget(standing, timed=True), decision)
        self._last_work = self.budget.simulated + ahead * self.sampling.step_work
        if decision.action is Action.STOP:
            if not self._resampled and plan:  # the assessment itself has used up the budget
                self._assess(final=True, last=True)
            for method in self.methods:
                seek_proof(method)
            return
        if decision.action is Action.REFINE:
            self._refined = not self._refine(plan)
            self._stage = self._stage if self._refined else Stage.EMPTY
            return
        self._forget_spreads()
        try:
            self._simulate(decision, plan)
        except SampleLost:
            self._stage = Stage.EMPTY
        else:
            self._assess(final=decision.action not in (Action.PROBE, Action.PILOT))

    # What moves cost, for a race. Work is counted as in `Budget.spent`.

    @staticmethod
    def price_of_design(solve_work: float) -> float:
        """The least work of an answer from a new design, which is solved for its probe and again for its sample."""
        return 2 * CORES * solve_work

    def prices(self, move: Move) -> list[float]:
        """Each method's work in a move that makes a fresh sample."""
        solves = [self._solve_factor * method.solve_work for method in self.methods]
        if not move.plan:
            return [self.price_of_design(solve) for solve in solves]
        units = self.sampling.split(move.plan.rates * move.decision.steps)
        paths = (float(np.sum(counts * method.costs)) * method.step_work for method, counts in units)
        return [CORES * solve + work for solve, work in zip(solves, paths, strict=True)]

    def work_needed(self, move: Move) -> float:
        """The work of a sample that meets the goal, as the designs are. It is infinite if no sample would."""
        needed = move.plan.needed if move.plan else 0.0
        missing = [estimate for estimate in self.history[-1][1] if not estimate.meets_goal]
        if missing and not (needed and all(estimate.goal for estimate in missing)):
            return math.inf
        # A plan aims no lower than a fixed error. At best, that falls in step with the sample, and noise as its root.
        for estimate in (estimate for estimate in missing if estimate.fixed_error > estimate.goal):
            fixed, noise = estimate.fixed_error / estimate.goal, (estimate.width - estimate.fixed_error) / estimate.goal
            needed = max(needed, fixed * self.sampling.size, noise * noise * self.sampling.size)
        return needed * self.sampling.step_work

    def within(self, move: Move, work: float, share_of_steps: float) -> Move | None:
        """A fresh move, cut down to this work and this share of the steps that are left; or None if it cannot be."""
        if not move.is_fresh:
            return None
        solving = sum(self.prices(move._replace(decision=Decision(move.decision.action))))
        if not move.plan:
            return move if solving <= work else None
        steps = min(work - solving, share_of_steps * self.work_left) / self.sampling.step_work
        if steps >= move.decision.steps:
            return move
        is_worthwhile = steps >= max(_LEAST_GROWTH * self.sampling.size, LEAST_STEPS)
        return move._replace(decision=Decision(move.decision.action, steps)) if is_worthwhile else None

    def _decide(self, standing: Standing) -> Decision:
        """The controller's decision, given what is left of the budget and of the time."""
        decision = decide(self._aim, self._in_budget(standing, timed=True))
        self.budget.clock.has_decided |= decision != decide(self._aim, self._in_budget(standing, timed=False))
        return decision

    def _in_budget(self, standing: Standing, timed: bool) -> Standing:
        """The standing with the spent steps filled in; and if `timed`, the steps for which there is still time."""
        sampling, limit = self.sampling, self._aim.budget
        spent = limit - self.budget.steps_left(sampling.step_work) if limit < math.inf else 0.0
        seconds = max(self.budget.clock.left - sampling.closing_seconds, self._least_seconds) if timed else math.inf
        return replace(standing, spent=spent, in_time=seconds * sampling.work_per_second / sampling.step_work)

    def _show(self, phase: str, share: float | None) -> None:
        self._progress(phase, share)
        if isinstance(self._progress, Display) and self.history:
            seconds = max(self._last_work - self.budget.simulated, 0.0) / self.sampling.work_per_second
            self._progress.foresee(outlook.headline(self.history[-1][1], self.model), seconds)

    @property
    def _aim(self) -> Aim:
        options = self.options
        if options.seconds and not options.counts_steps:
            return Aim(math.inf)
        budget = min(options.steps or math.inf, self._step_limit)
        return Aim(budget, fixed_steps=bool(options.steps), fixed_paths=bool(options.paths))

    @property
    def _step_limit(self) -> float:
        return self.budget.step_limit(self.sampling.step_work)

    def _plan(self, estimates: list[QueryEstimate]) -> Plan | None:
        costs = self.sampling.costs
        return Plan(estimates, costs, self.sampling.size, self._step_limit, self.options) if len(costs) else None

    def _standing(self, plan: Plan | None) -> Standing:
        unequal = self.options.allocation not in (None, "equal")
        return Standing(
            self._stage,
            size=self.sampling.size,
            needed=plan.needed if plan else 0.0,
            simulates=len(self.sampling.costs) > 0,
            needs_pilot=unequal or any(method.needs_pilot for method in self.methods),
            is_least=self.sampling.is_least,
            has_remedy=bool(self._remedies()),
            refined=self._refined,
        )

    def _forget_spreads(self) -> None:
        """Free what the last estimates hold for each stratum. It has served the plan, and is large with many exits."""
        if self.history:
            steps, estimates = self.history[-1]
            self.history[-1] = steps, [replace(estimate, spreads=[]) for estimate in estimates]

    def _simulate(self, decision: Decision, plan: Plan | None) -> None:
        """Make the sample, and now and then assess it on the way, so that an interrupted run has an answer."""
        for done, total in self._instalments(decision, plan):
            if done and _is_round(done) and self._is_small:
                self.history.append((self.steps, self._keep(self._interim())))
            self._show("simulating", done / total)

    def _instalments(self, decision: Decision, plan: Plan | None) -> Iterable[Instalment]:
        match decision.action:
            case Action.PROBE:
                return self.sampling.probe(self._aim.budget)
            case Action.RUN_PATHS:
                return self.sampling.run_paths(self.options.paths or 0, plan.rates if plan else None)
            case Action.EXTEND:
                return self.sampling.lengthen(decision.steps)
            case Action.PILOT | Action.SAMPLE if plan:
                return self.sampling.afresh(plan.rates * decision.steps)
        return ()

    def _assess(self, final: bool, last: bool = False) -> None:
        self._show("solving", None)
        budget = self.budget
        if self._is_small:  # then little is left but the checks, which any other run would have to make too
            budget.clock.wait_for_first_answer()
        began, serial = budget.clock.elapsed, budget.serial
        self._resampled = last or bool(self.options.seconds)  # under the clock, any answer may be the last
        estimates = assessment.assess(self.model, self.methods, self.options, final, self._is_last)
        self._note_costs(budget.serial - serial, budget.clock.elapsed - began)
        self.history.append((self.steps, estimates))
        self._strata = self.sampling.strata
        self._stage, self._refined = Stage.FINAL if final else Stage.PILOT, False
        if final:
            self._keep(estimates)
        elif self.options.seconds and (self._is_small or not self.answer):  # in case the next round is broken off
            self._keep(self._interim())
        is_first_look = self.options.seconds and not (final or self.history[1:])
        self._least_seconds = budget.clock.keep_time_to_simulate() if is_first_look else -math.inf

    def _keep(self, estimates: list[QueryEstimate]) -> list[QueryEstimate]:
        """Take these estimates, which have had every check, as the answer so far."""
        self.answer = estimates
        if all(estimate.presentable for estimate in estimates):
            self.budget.clock.first_answer_due = None
        return estimates

    def _note_costs(self, work: float, seconds: float) -> None:
        """Keep what an assessment has cost, so that enough work and time is left for the last one."""
        self.budget.assessment_work = work
        if stated := sum(method.solve_work for method in self.methods):
            self._solve_factor = work / stated
        # The first solve of a design is the costliest, and is the one that a larger design would repeat.
        round_work = self.sampling.work_of(self.sampling.least) + CORES * work
        self.budget.round_work = max(self.budget.round_work, round_work)
        self.sampling.closing_seconds = CLOSING_SOLVES * min(seconds, _SLOWEST * work / SECOND)

    def _is_last(self, estimates: list[QueryEstimate]) -> bool:
        """Whether the run would stop on these estimates, unless a remedy changes its design."""
        plan = self._plan(estimates)
        standing = Standing(Stage.FINAL, self.sampling.size, needed=plan.needed if plan else 0.0)
        self._resampled = self._resampled or self._decide(standing).action is Action.STOP
        return self._resampled

    @property
    def _is_small(self) -> bool:
        return sum(method.states for method in self.methods) < _SMALL_CHAIN

    def _interim(self) -> list[QueryEstimate]:
        """Estimates from a sample that is not finished. They are what a run that is cut short returns."""
        return assessment.assess(self.model, self.methods, self.options, True, lambda _: bool(self.options.seconds))

    def _remedies(self) -> list[tuple[int, Remedy]]:
        """The remedies for the errors of the last estimates, each with the number of its method."""
        estimates = self.history[-1][1] if self._stage is not Stage.EMPTY else []
        return [(term.source, term.remedy) for estimate in estimates for term in estimate.terms if term.remedy]

    def _growths(self, plan: Plan | None) -> Iterator[tuple[int, Remedy]]:
        """For each method that can grow, the offer to do so in place of the steps that it would still need."""
        if not plan or not plan.scores.any():
            return
        needed = plan.needed if self.options.has_tolerance else min(plan.needed, self._aim.budget, self._step_limit)
        for number, (method, scores) in enumerate(self.sampling.split(plan.scores)):
            if method.can_grow and len(scores):
                share = (scores.max() / plan.scores.max()) ** 2
                yield number, Grow(scores, needed * share / self.sampling.price(method))

    def _refine(self, plan: Plan | None) -> bool:
        """Carry out the first remedy that changes a method, and return whether there was one."""
        offers = chain(self._remedies(), self._growths(plan))
        return any(refine(self.methods, number, remedy) for number, remedy in offers)


def _is_round(number: int) -> bool:
    """Whether a number has only a few binary digits before its zeros. Such numbers thin out as a run goes on."""
    return number % (1 << max(number.bit_length() - _CHECKPOINT_DIGITS, 0)) == 0
