"""Runs tasks of paths, and investigates a path that runs long. No path is ever dropped, since that would be a bias."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import Advice
from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.paths import PathSetup, Task, run_task
from cosimla_dsl.methods.remedies import Adopt, CloseOff, MergeExits
from cosimla_dsl.runtime import lanes, sampler
from cosimla_dsl.runtime.assembler import LONG_JUMP
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import PilotRun

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod

_FIRST_STEP_LIMIT = 1 << 18  # a path with more steps is investigated. That many take about a millisecond
_STEP_LIMIT_GROWTH = 16  # the factor by which the limit grows: large, so that repeating a task wastes little
_LONE_PATH_COST = 8  # a step of an interrupted path costs this many plain ones: it ran with idle lanes or beside others
_TRIAL_PATHS = 64  # the paths from which the cost of one path from every start is judged
_FIRST_PATHS_WORK = 1.2e8  # the nanoseconds that one path from every start may take; a probe of the costs runs eight
_SHORT_PATH_STEPS = 64  # paths no longer than this cost less than the rows that they belong to
_MOST_ADOPTIONS = 8  # a chain that settles in more new places than this is taken to be running away


class PathRunner:
    """Runs a method's tasks. It changes no design itself, but yields remedies as `Method.extend` does."""

    def __init__(self, context: Context) -> None:
        self._context, self._step_limit, self._adoptions = context, _FIRST_STEP_LIMIT, 0
        self._setup = PathSetup(context.program, None)

    def run(self, method: ReducedChainMethod, tasks: list[Task]) -> Iterator[Remedy]:
        """Merge the tasks' reports into the method's sample.

        A task with a long path runs again, with the same digits and a higher limit on the steps of a path.
        """
        context, done = self._context, 0
        if self._setup.stops is not method.design.stops:
            self._setup = replace(self._setup, stops=method.design.stops)
            if method.can_grow and self._paths_are_costly(method.design):
                yield MergeExits()
        allowance = context.budget.task_limit(context.step_work)
        while done < len(tasks):
            step_limit, seconds = self._step_limit, context.budget.clock.left_with_grace
            left = [replace(task, step_limit=step_limit, allowance=allowance, seconds=seconds) for task in tasks[done:]]
            try:
                for report in context.pool.map(run_task, self._setup, left):
                    method.sample.merge(report)
                    done += 1
            except KernelFault as fault:
                if fault.status == lanes.PAUSED:
                    yield from self._bounded_instead(method)
                    raise faults.too_long(int(allowance), context.step_work) from None
                if fault.status != lanes.STRANDED:
                    raise
                context.meter.overhead += self._step_limit * context.step_work * _LONE_PATH_COST
                yield from self._investigate(method, fault.state, bool(tasks[done].tilted))

    def _paths_are_costly(self, design: Design) -> bool:
        """Whether long jumps make a first path from every start take too long, to judge by a few of them."""
        context = self._context
        # Where A is left by small steps, paths come back beside their exits, and no exit can be written off.
        if len(design.strata) <= _TRIAL_PATHS or context.structure.longest_move <= LONG_JUMP:
            return False
        rows = design.strata[np.linspace(0, len(design.strata) - 1, _TRIAL_PATHS).astype(int)]
        each = int(_FIRST_PATHS_WORK / context.step_work / len(design.strata))
        affordable = _TRIAL_PATHS * max(each, _SHORT_PATH_STEPS)
        return self._trial_steps(design.states[rows], affordable, context.streams.named("trial")) > affordable

    def _investigate(self, method: ReducedChainMethod, state: ir.State, tilted: bool) -> Iterator[Remedy]:
        """Offer remedies for a path that has got stuck in this state. If none is taken, wait longer, or give up."""
        context = self._context
        context.log.progress("following a long path", None)
        if tilted and self._step_limit > _FIRST_STEP_LIMIT:
            raise faults.tilt_runs_away(context.model, state)
        limit = int(context.budget.path_limit(context.step_work, alone=True))
        # Past this many steps, a sample of such paths is out of reach. Only a path that is one of few is waited for.
        patience = min(max(limit // _STEP_LIMIT_GROWTH, LEAST_PATH_LIMIT), limit)
        is_late, exhausted = self._step_limit >= patience, self._step_limit >= limit
        # Sets that can grow take in a place where a path lingers, rather than wait for it.
        if method.can_grow or is_late or not self._comes_back(state):
            pilot = context.structure.from_state(state)
            yield from self._remedies(method, state, pilot, is_late)
            if exhausted or (is_late and self._is_hopeless(state, pilot, limit)) or self._is_cut_off(method, state):
                yield from self._bounded_instead(method)
                raise self._refusal(method, state, pilot)
        self._step_limit = min(_STEP_LIMIT_GROWTH * self._step_limit, limit if is_late else patience)

    def _is_hopeless(self, state: ir.State, pilot: PilotRun, limit: int) -> bool:
        """Whether the rest of the budget would be spent in vain on a path that is late already.

        That is so if it runs away, or has further to go than the budget reaches. A path that has settled needs as long
        again on average, and so does every other one that gets there.
        """
        if pilot.leapt and pilot.steady:
            return self._distance(state, pilot) / self._context.structure.longest_move > limit
        return pilot.runaway or (pilot.growing is None and not pilot.steady)

    def _is_cut_off(self, method: ReducedChainMethod, state: ir.State) -> bool:
        """Whether the rules show that no path from this state comes back to a set that cannot grow."""
        stops = method.design.stops
        if method.can_grow or not stops or not self._context.horizon.is_endless:
            return False
        low, high = np.array(reachable_box(self._context.model, [state]), float).T
        ends = method.design.states[stops.rows[stops.rows >= 0]]
        return not np.all((low <= ends) & (ends <= high), axis=1).any()

    def _bounded_instead(self, method: ReducedChainMethod) -> Iterator[Remedy]:
        """Offer to do without paths, if the probability of leaving the set bounds what they could add."""
        context = self._context
        bounds = [measure.bounds(context.model, context.structure.box) for measure in method.measures]
        if not context.horizon.is_endless and np.isfinite(bounds).all():
            yield CloseOff(last_resort=True)

    def _remedies(
        self, method: ReducedChainMethod, state: ir.State, pilot: PilotRun, is_late: bool
    ) -> Iterator[Remedy]:
        """Yield the remedies that suit what a pilot run from the path's state has found, the best first."""
        context, endless = self._context, self._context.horizon.is_endless
        if context.structure.escapes(pilot):
            yield CloseOff(escaping=True)
        if self._only_its_end_matters(method, state):
            yield CloseOff(last_resort=True)
        if pilot.runaway:
            return
        lingers = not (pilot.steady or method.design.holds(pilot.ends).all())
        if lingers and (pilot.growing is not None or method.is_near(state)) and (endless or not pilot.leapt):
            yield CloseOff(cheaply=self._step_limit == _FIRST_STEP_LIMIT, last_resort=is_late and not endless)
        if (pilot.growing is None or pilot.leapt) and self._adoptions < _MOST_ADOPTIONS:
            self._adoptions += 1
            place = context.model.describe(pilot.ends[0])
            yield Adopt(pilot, reason=f"a path settled near {place}, so the sets now include that place")
            self._adoptions -= 1  # it was not taken
        if not lingers:
            yield MergeExits()

    def _only_its_end_matters(self, method: ReducedChainMethod, state: ir.State) -> bool:
        """Whether a path in this state goes straight on to a far end, and the measures ask for no more than that."""
        end = self._context.structure.passage_end(np.array(state, np.int64))
        return end is not None and all(measure.at_end(end) for measure in method.measures)

    def _refusal(self, method: ReducedChainMethod, state: ir.State, pilot: PilotRun) -> CosimlaError:
        """The error that explains why a path in this state does not come back."""
        context, model = self._context, self._context.model
        if pilot.runaway and pilot.growing is not None:
            return faults.escapes(model, pilot.growing, context.structure.may_reach_target(pilot))
        if pilot.leapt and pilot.steady:
            speed = np.abs(list_moves(context.program, np.array([state])).drift).max()
            steps = self._step_limit + self._distance(state, pilot) / (speed or 1.0)
            return faults.far_start(model, tuple(pilot.ranked[0].tolist()), steps, self._more(method.least * steps))
        more = self._more(_STEP_LIMIT_GROWTH * max(self._step_limit, context.run_steps))
        if pilot.growing is not None:
            return faults.too_slow(model, pilot.growing, state, self._step_limit, more)
        return faults.lost(model, state, self._step_limit, [] if self._is_cut_off(method, state) else more)

    def _more(self, steps: float) -> list[Advice]:
        return faults.more_budget(steps, self._context.step_work)

    @staticmethod
    def _distance(state: ir.State, pilot: PilotRun) -> float:
        """How far some variable has to go from this state to where the pilot run has settled."""
        return float(np.abs(pilot.ranked[0] - np.array(state)).max())

    def _comes_back(self, state: ir.State) -> bool:
        """Whether a fresh path from this state ends within the usual limit on its steps."""
        stream = self._context.streams.named("followed path", *state)
        return self._trial_steps(np.array([state], np.int64), LEAST_PATH_LIMIT, stream) < np.inf

    def _trial_steps(self, starts: Ints, limit: int, stream: tuple[int, ...]) -> float:
        """Run one path from each start and return their total steps, or infinity if one passes the limit."""
        try:
            return float(run_task(self._setup, Task.one_each(stream, starts, limit)).sums[:, sampler.STEPS].sum())
        except KernelFault as fault:
            if fault.status != lanes.STRANDED:
                raise
            return np.inf
