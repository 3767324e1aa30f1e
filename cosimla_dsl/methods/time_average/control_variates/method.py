"""Batch means with a control. Each fresh sample begins with a pilot run that fits the control anew."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.remedies import (
    DropControl,
)
from cosimla_dsl.methods.time_average.batch_means import BatchMeans, paths_for
from cosimla_dsl.methods.time_average.control_variates import checks
from cosimla_dsl.methods.time_average.control_variates.fitting import Fitter
from cosimla_dsl.methods.time_average.control_variates.functions import Functions
from cosimla_dsl.methods.time_average.control_variates.pilot import PilotWalks
from cosimla_dsl.methods.time_average.control_variates.rewards import Rewards, VarianceConstant
from cosimla_dsl.methods.time_average.control_variates.solution import Control, ControlledBatches
from cosimla_dsl.methods.time_average.control_variates.walks import run_controlled_walk
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.walks import Trajectory, Walk
from cosimla_dsl.simulation.workspace import KernelFault

_PILOT_SHARE = 10  # the pilot run takes one part in so many of a sample
_SHORTEST_SAMPLE = 1 << 16  # steps; the pilot run of a shorter one could not tell a good control from a bad one
_MOST_PILOT_PATHS = 2 * lanes.LANES  # long batches judge a control best


class ControlVariates(BatchMeans):
    name = "control-variates"
    # A `tavc` needs Poisson's equation solved, which a control does without knowing where paths end.
    serves = BatchMeans.serves | Need.VARIANCE_CONSTANT
    refusal = "--estimator control-variates gives only means, variances, `tavc` and distributions, not `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {
        **BatchMeans.checks,
        Cause.VARIANCE_CONSTANT: checks.unseen_excursions,
        Cause.CONTROL_MISFIT: checks.misfit,
        Cause.CORRELATION: checks.correlated_reward,
    }

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        measures = [VarianceConstant(each) if each.needs is Need.VARIANCE_CONSTANT else each for each in measures]
        super().__init__(context, measures)
        self.rewards = Rewards(measures, context.compiled.request.columns)
        self.control: Control | None = None
        self.may_control = bool(self.rewards.measures)
        self._functions = Functions(context, self.rewards.measures)
        self._samples = self._pilot_steps = 0
        self._thrift = 1.0  # the steps that are taken for each one that was planned

    @property
    def counts(self) -> Ints:
        """The pilot run alone is no sample."""
        return np.array([round(self.steps / self._thrift) if self._done else 0])

    @property
    def steps(self) -> int:
        return self._pilot_steps + super().steps

    @property
    def step_work(self) -> float:
        return self.control.step_work if self.control else self.context.step_work

    def restart(self, planned: Ints) -> None:
        steps, planned_work = int(planned[0]), self.step_work
        self._samples += 1
        self.control = self._fitted(steps, steps * planned_work)
        size = len(self.control.controls.basis) if self.control else 0
        self.description = f"batch means, controlled by {counted(size, 'function')}" if size else "batch means"
        # The sample was planned at the price of the last control. If this one is dearer, the same work buys less.
        self._thrift = 1.0 if self.context.options.counts_steps else min(planned_work / self.step_work, 1.0)
        super().restart(np.array([max(steps * self._thrift - self._pilot_steps, self._pilot_steps)]))
        if self.control:
            self.segments.sums = np.zeros((0, self.segments.sums.shape[1] + self.control.controls.width))

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        return super().extend(counts * self._thrift - self._pilot_steps, stream)

    def solve(self, cell_weights: Floats | None = None) -> Batches:
        if not self.control:
            return super().solve(cell_weights)
        amounts = [constant.amounts for constant in self.rewards.constants]
        columns, continuous = self.context.compiled.request.columns, self.context.model.continuous
        return ControlledBatches(self.segments, columns, self.control, amounts, continuous, cell_weights)

    def refine(self, remedy: Remedy) -> list[Method]:
        match remedy:
            case DropControl() if self.may_control:
                self.may_control = False
                return [self]
        return []

    def _walk(self, walks: list[Walk]) -> list[Trajectory]:
        if not self.control:
            return super()._walk(walks)
        return list(self.context.pool.map(run_controlled_walk, self.control.controls, walks))

    def _fitted(self, steps: int, work: float) -> Control | None:
        context = self.context
        starts = self.visited[np.arange(min(paths_for(steps), _MOST_PILOT_PATHS)) % len(self.visited)]
        walks = PilotWalks(context, starts, context.streams.named("fit", self._samples))
        fitter, control = Fitter(walks, self.rewards, self._functions), None
        try:
            if self.may_control and steps >= _SHORTEST_SAMPLE:
                context.log.progress("fitting a control", None)
                control = fitter.fit(steps // _PILOT_SHARE, work)
        except KernelFault as fault:
            if fault.status != lanes.WIDE:
                raise context.compiled.explain(fault) from None
            self.may_control = False
            context.log.reasons.append("the control was given up, because a draw has too many outcomes to list them")
        self._ends, self._pilot_steps = walks.ends, walks.steps
        context.meter.steps += walks.steps
        with context.compiled.explaining():
            return control or fitter.without_functions()
