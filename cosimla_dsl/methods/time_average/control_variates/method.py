"""Batch means with a control. Each fresh sample begins with a pilot run that fits the control anew."""

from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.bases.functions import CandidateFunctions
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.remedies import DropControl
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.methods.time_average.control_variates import checks
from cosimla_dsl.methods.time_average.control_variates.control import Rewards, VarianceConstant, run_controlled_walk
from cosimla_dsl.methods.time_average.control_variates.fitting import Fitter
from cosimla_dsl.methods.time_average.control_variates.solution import Control, ControlledBatches
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.walks import Trajectory, Walk
from cosimla_dsl.simulation.workspace import KernelFault

_STEPS_PER_PILOT_STEP = 10  # the pilot run takes a tenth of a sample
_SHORTEST_SAMPLE = 1 << 16  # steps; the pilot run of a shorter one could not tell a good control from a bad one
_MOST_FITTING_PATHS = 2 * lanes.LANES  # long batches judge a control best


class ControlVariates(BatchMeans):
    """A time average with a fitted control variate, or the plain one where no control gains."""

    name = "control-variates"
    # A `tavc` needs Poisson's equation solved, which a control does without knowing where paths end.
    serves = BatchMeans.serves & ~Need.CLOCKS | Need.VARIANCE_CONSTANT  # a control needs the generator
    refusal = "--estimator control-variates gives only means, variances, `tavc` and distributions, not `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {
        **BatchMeans.checks,
        Cause.VARIANCE_CONSTANT: checks.unseen_excursions,
        Cause.CONTROL_MISFIT: checks.misfit,
        Cause.CORRELATION: checks.correlated_reward,
        Cause.UNSETTLED: checks.unsettled,
    }

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        measures = [VarianceConstant(each) if each.needs is Need.VARIANCE_CONSTANT else each for each in measures]
        super().__init__(context, measures)
        self.rewards = Rewards(measures, context.compiled.request.columns)
        self.control: Control | None = None
        self.may_control = bool(self.rewards.measures)
        self._functions = CandidateFunctions(context, self.rewards.measures, context.structure.typical)
        self._samples = self._pilot_steps = 0
        self._step_ratio = 1.0  # the steps that are taken for each one that was planned

    @property
    def counts(self) -> Ints:
        """The steps so far, at the price at which they were planned. The pilot run alone counts as none."""
        return np.array([round(self.steps / self._step_ratio) if self._done else 0])

    @property
    def steps(self) -> int:
        return self._pilot_steps + super().steps

    @property
    def step_work(self) -> float:
        return self.control.step_work if self.control else super().step_work

    def restart(self, planned: Ints) -> None:
        steps, planned_work = int(planned[0]), self.step_work
        self._samples += 1
        self.control = self._fit_control(steps, steps * planned_work)
        size = len(self.control.functions.basis) if self.control else 0
        self.description = f"batch means, controlled by {counted(size, 'function')}" if size else "batch means"
        # The sample was planned at the price of the last control. If this one costs more, the same work buys less.
        self._step_ratio = 1.0 if self.context.options.counts_steps else min(planned_work / self.step_work, 1.0)
        super().restart(np.array([max(steps * self._step_ratio - self._pilot_steps, self._pilot_steps)]))
        if self.control:
            self.segments.sums = np.zeros((0, self.segments.sums.shape[1] + self.control.functions.width))

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        return super().extend(counts * self._step_ratio - self._pilot_steps, stream)

    def solve(self, cell_weights: Floats | None = None) -> Batches:
        if not self.control:
            return super().solve(cell_weights)
        amounts = [constant.amounts for constant in self.rewards.constants]
        return ControlledBatches(self.context, self.segments, self.control, amounts, cell_weights)

    def refine(self, remedy: Remedy) -> list[Method]:
        if isinstance(remedy, DropControl) and self.may_control:
            self.may_control = False
            return [self]
        return []

    def _walk(self, walks: list[Walk]) -> list[Trajectory]:
        if not self.control:
            return super()._walk(walks)
        return list(self.context.pool.map(run_controlled_walk, self.control.functions, walks))

    def _fit_control(self, steps: int, work: float) -> Control | None:
        """Run the pilot for a sample of these steps and this work, and leave the paths where it ends."""
        context, control = self.context, None
        starts = self.visited[np.arange(min(self._paths_for(steps), _MOST_FITTING_PATHS)) % len(self.visited)]
        fitter = Fitter(context, self.rewards, starts, context.streams.named("fit", self._samples))
        try:
            if self.may_control and steps >= _SHORTEST_SAMPLE:
                context.log.progress("fitting a control", None)
                control = fitter.fit(self._functions, steps // _STEPS_PER_PILOT_STEP, work)
        except KernelFault as fault:
            if fault.status != lanes.WIDE:
                raise context.compiled.explain(fault) from None
            self.may_control = False
            context.log.reasons.append("the control was given up, because a draw has too many outcomes to list them")
        self._ends, self._pilot_steps = fitter.ends, fitter.steps
        context.meter.steps += fitter.steps
        with context.compiled.explaining():
            return control or fitter.without_functions(self._functions.none)
