"""Runs tasks of paths, and looks into a path that runs long. No path is ever dropped, since that would be a bias."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.methods.reduced_chain.designer import Designer
from cosimla_dsl.methods.reduced_chain.paths import Experiment, Task, run_task
from cosimla_dsl.runtime import lanes, sampler
from cosimla_dsl.runtime.assembler import LONG_JUMP
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.accumulators import Report
from cosimla_dsl.simulation.budget import USUAL_STEPS
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import PilotRun

_FIRST_PATIENCE = 1 << 18  # steps of one path before it is looked into: about a millisecond
_MORE_PATIENCE = 16  # the factor by which that grows, so that repeating a task wastes little
_FOLLOWED = 1 << 22  # steps for which one path is followed alone, to see whether it comes back
_PATH_SHARE = 16  # one path may take this part of the limit on steps
_LEAST_ALLOWANCE = 2**28  # steps of one task
_LONE_PATH_COST = 8  # plain steps for each of a path that was given up: it ran with idle lanes, or beside others
_TRIAL_PATHS = 64
_FIRST_PATHS_WORK = 1.2e8  # for one path from each start; a probe runs eight
_SHORT_PATH = 64  # steps; paths no longer than this cost less than the rows that they belong to
_MOST_ADOPTIONS = 8  # a chain that settles in ever new places is running away


class PathRunner:
    def __init__(self, designer: Designer) -> None:
        self._designer, self._context = designer, designer.context
        self._patience, self._adoptions = _FIRST_PATIENCE, 0
        self._experiment = Experiment(self._context.program, None)

    def run(self, tasks: list[Task]) -> Iterator[Report]:
        """Yield the reports in order. A task with a long path runs again, with the same digits and more patience.

        If the designer changes its design instead, the reports end early.
        """
        done, design = 0, self._designer.design
        if self._experiment.stops is not design.stops:
            self._experiment = replace(self._experiment, stops=design.stops)
            if self._designer.can_grow and self._paths_are_costly():
                self._designer.merge_exits()
        allowance, clock = self._allowance, self._context.budget.clock
        while done < len(tasks) and self._designer.design is design:
            seconds = clock.left_with_grace
            left = [
                replace(task, patience=self._patience, allowance=allowance, seconds=seconds) for task in tasks[done:]
            ]
            try:
                for report in self._context.pool.map(run_task, self._experiment, left):
                    done += 1
                    yield report
            except KernelFault as fault:
                if fault.status == lanes.PAUSED:
                    raise faults.too_long(allowance) from None
                if fault.status != lanes.STRANDED:
                    raise
                self._context.meter.overhead += self._patience * self._context.step_work * _LONE_PATH_COST
                self._rescue(fault.state, bool(tasks[done].tilted))

    @property
    def _allowance(self) -> int:
        """The most steps of one task. A plan keeps within the budget, but the first paths come before any plan."""
        options, limit = self._context.options, self._context.step_limit
        if (options.paths or options.seconds) and not options.max_steps:
            return 2**62
        return int(limit if options.by_default else max(2 * limit, _LEAST_ALLOWANCE))

    @property
    def _most_patience(self) -> int:
        """A lone path gains nothing from a vectorised step, so a budget in work does not lengthen the wait for it."""
        options, limit = self._context.options, self._context.step_limit
        return max(int(limit if options.counts_steps else min(limit, USUAL_STEPS)) // _PATH_SHARE, _FOLLOWED)

    def _paths_are_costly(self) -> bool:
        """Whether long jumps make a first path from every start take too long, to judge by a few of them."""
        design, context = self._designer.design, self._context
        # Where A is left by small steps, paths come back beside their exits, and no exit can be written off.
        if len(design.strata) <= _TRIAL_PATHS or context.structure.longest_move <= LONG_JUMP:
            return False
        rows = design.strata[np.linspace(0, len(design.strata) - 1, _TRIAL_PATHS).astype(int)]
        each = int(_FIRST_PATHS_WORK / context.step_work / len(design.strata))
        affordable = _TRIAL_PATHS * max(each, _SHORT_PATH)
        cells, ones = np.zeros(len(rows), np.int64), np.ones(len(rows), np.int64)
        task = Task(context.streams.named("trial"), cells, rows, ones, design.states[rows], patience=affordable)
        try:
            return bool(run_task(self._experiment, task).sums[:, sampler.STEPS].sum() > affordable)
        except KernelFault as fault:
            if fault.status != lanes.STRANDED:
                raise
            return True

    def _rescue(self, state: ir.State, tilted: bool) -> None:
        """Wait longer for a path that may yet come back; else change the design, or give up."""
        context, designer = self._context, self._designer
        context.log.progress("following a long path", None)
        if tilted and self._patience > _FIRST_PATIENCE:
            raise faults.tilt_runs_away(context.model, state)
        most = self._most_patience
        design, exhausted = designer.design, self._patience >= most
        # Sets that can grow take in a place where a path lingers, rather than wait for it.
        if designer.can_grow or exhausted or not self._comes_back(state):
            pilot = context.structure.from_state(state)
            self._redesign(state, pilot, exhausted)
            if designer.design is not design:
                return
            if exhausted or (pilot.growing is None and not pilot.steady and not designer.can_grow):
                raise self._refusal(state, pilot)
        self._patience = min(_MORE_PATIENCE * self._patience, most)

    def _redesign(self, state: ir.State, pilot: PilotRun, exhausted: bool) -> None:
        """Change the design to suit what a pilot run from a long path's state has found, if the designer can."""
        context, designer, design = self._context, self._designer, self._designer.design
        endless = context.compiled.request.horizon.is_endless
        if pilot.runaway:
            if not context.structure.may_reach_target(pilot):
                designer.close_off(escaping=True)
            return
        lingers = not (pilot.steady or design.holds(pilot.ends).all())
        if lingers and (pilot.growing is not None or designer.is_near(state)) and (endless or not pilot.leapt):
            designer.close_off(cheaply=self._patience == _FIRST_PATIENCE, last_resort=exhausted and not endless)
        if designer.design is design and (pilot.growing is None or pilot.leapt) and self._adoptions < _MOST_ADOPTIONS:
            designer.adopt(pilot)
            if designer.design is not design:
                self._adoptions += 1
                place = context.model.describe(pilot.ends[0])
                context.log.reasons.append(f"a path settled near {place}, so the sets now include that place")
        if designer.design is design and not lingers:
            designer.merge_exits()

    def _refusal(self, state: ir.State, pilot: PilotRun) -> CosimlaError:
        model = self._context.model
        if pilot.runaway and pilot.growing is not None:
            return faults.escapes(model, pilot.growing, self._context.structure.may_reach_target(pilot))
        if pilot.leapt and pilot.steady:
            return faults.far_start(model, tuple(pilot.ranked[0].tolist()), self._patience)
        if pilot.growing is not None:
            return faults.too_slow(model, pilot.growing, state, self._patience)
        return faults.lost(model, state, self._patience + _FOLLOWED)

    def _comes_back(self, state: ir.State) -> bool:
        stream = self._context.streams.named("followed path", *state)
        zero, one = np.zeros(1, np.int64), np.ones(1, np.int64)
        try:
            run_task(self._experiment, Task(stream, zero, zero, one, np.array([state], np.int64), patience=_FOLLOWED))
        except KernelFault as fault:
            if fault.status != lanes.STRANDED:
                raise
            return False
        return True
