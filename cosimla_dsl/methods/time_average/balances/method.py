"""Batch means less the weighted balances. Each long sample begins with a pilot run that fits the weights anew."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.batches import Batches, Segments
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.interval import Noise
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.remedies import DropControl
from cosimla_dsl.methods.time_average.balances.fitting import BalancedProgram
from cosimla_dsl.methods.time_average.balances.formulas import Balance, balances_of
from cosimla_dsl.methods.time_average.batch_means import BatchMeans
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.rare_moves import SLOW

SHORTEST_SAMPLE = SECOND / 2  # of work; a shorter one would not repay the compiling
_STEPS_PER_PILOT_STEP = 16
_PILOT_CELLS, _MOST_PILOT_PATHS = 512, 32  # many cells for each balance, but long ones
_CLEAR_GAIN = 1.2  # in variance for the same work
_MOST_DISAGREEMENT = 6  # standard errors, as for any control


class _Unsound(Exception):
    """A balance does not hold on the sample's paths. The argument says why."""


class BalancedBatches(Batches):
    """Batch means of the controlled sums. In `walked`, those are followed by the plain ones."""

    def __init__(self, walked: Segments, columns: Mapping[Sum, int], cell_weights: Floats | None) -> None:
        controlled, plain = copy(walked), copy(walked)
        controlled.sums, plain.sums = np.split(walked.sums, 2, axis=1)
        super().__init__(controlled, columns, cell_weights)
        self._plain = Batches(plain, columns, cell_weights)

    @property
    def plain(self) -> Batches:
        return self._plain


def _misfit(evidence: Evidence[BalancedAverage, Batches]) -> ErrorTerm | None:
    """Give the balances up if their mean is not 0, or if they make the batches skewed."""
    batches, estimate = evidence.solution, evidence.estimate
    if not (evidence.final and evidence.method.weights is not None and math.isfinite(estimate.value)):
        return None
    slopes = batches.slopes(evidence.tape)
    noise = Noise.of([batches.plain.spread_of(slopes)])
    stderr = math.hypot(noise.stderr, estimate.noise.stderr) * (1 + abs(noise.skew))
    difference = np.sum((batches.means - batches.plain.means) * slopes)
    gains_little = noise.stderr**2 < USUAL_LENGTHENING * estimate.noise.stderr**2  # else a longer sample costs less
    if abs(difference) > _MOST_DISAGREEMENT * stderr + estimate.solver_error:
        why = "the averages with it and without it disagree"
    elif estimate.noise.heavy and not noise.heavy and gains_little:
        why = "a few long times decide it"
    else:
        return None
    return ErrorTerm(Cause.CONTROL_MISFIT, serious=True, facts={"why": why}, remedy=_dropping(why))


def _dropping(why: str) -> DropControl:
    return DropControl(reason=f"the control was given up, because {why}")


class BalancedAverage(BatchMeans):
    """The time average that `auto` takes for a model with clocks. It is the plain one where no balance gains."""

    checks: ClassVar[Mapping[Cause, Check]] = {**BatchMeans.checks, Cause.CONTROL_MISFIT: _misfit}

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self.weights: Floats | None = None  # by balance and column, if the sample is controlled
        self._may_control, self._samples = not context.model.timeline, 0

    @property
    def step_work(self) -> float:
        return self.context.step_work if self.weights is None else self._balanced.program.step_work

    def restart(self, planned: Ints) -> None:
        steps, planned_work = int(planned[0]), self.step_work
        super().restart(planned)
        self._samples += 1
        self.weights, self.description = None, BatchMeans.description
        if steps * planned_work >= SHORTEST_SAMPLE and self._may_control and self._is_regular:
            self.weights = self._fit(steps // _STEPS_PER_PILOT_STEP)
        if self.weights is not None:
            self.segments.sums = np.zeros((0, 2 * self.segments.sums.shape[1]))
            self.description += f", controlled by {counted(int(self.weights.any(axis=1).sum()), 'balance')}"

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        try:
            return super().extend(counts, stream)
        except _Unsound as unsound:
            return [_dropping(str(unsound))]

    def solve(self, cell_weights: Floats | None = None) -> Batches:
        if self.weights is None:
            return super().solve(cell_weights)
        return BalancedBatches(self.segments, self.context.compiled.columns, cell_weights)

    def refine(self, remedy: Remedy) -> list[Method]:
        if isinstance(remedy, DropControl) and self._may_control:
            self._may_control = False
            return [self]
        return []

    @cached_property
    def _is_regular(self) -> bool:
        """Whether the model has balances, and neither a heavy tail nor a slow rule could keep them from settling."""
        structure = self.context.structure
        return bool(self._balances) and structure.least_chance >= SLOW and not structure.power_tails

    @cached_property
    def _balances(self) -> list[Balance]:
        return balances_of(self.context.model, self.context.structure.typical)

    @cached_property
    def _balanced(self) -> BalancedProgram:
        return BalancedProgram(self.context.compiled, self._balances)

    def _fit(self, steps: int) -> Floats | None:
        """Walk copies of some paths on for about these steps. Return the weights, or None if they gain too little."""
        context, program, starts = self.context, self._balanced.program, self._ends[:_MOST_PILOT_PATHS]
        segments = -(-_PILOT_CELLS // len(starts))
        length, warm_up = max(steps // (segments * len(starts)), 1), segments // 4
        groups, stream = np.array_split(starts, min(len(starts), 2)), context.streams.named("fit", self._samples)
        walks = [Walk((*stream, k), group, length, warm_up + segments) for k, group in enumerate(groups)]
        taken = length * (warm_up + segments) * len(starts)
        context.meter.steps += taken
        try:
            trajectories = list(context.pool.map(run_walk, program, walks))
        except KernelFault:  # if the fault is the model's own, the plain average will meet it and say so
            self._may_control = False
            return None
        sums = np.concatenate([each.sums[warm_up:].reshape(-1, each.sums.shape[2]) for each in trajectories])
        weights, gain = self._balanced.fit(sums, joined_usage([each.usage for each in trajectories]))
        return weights if gain > _CLEAR_GAIN * program.step_work / context.step_work else None

    def _walk(self, walks: list[Walk]) -> list[Trajectory]:
        if self.weights is None:
            return super()._walk(walks)
        try:
            trajectories = list(self.context.pool.map(run_walk, self._balanced.program, walks))
        except KernelFault:
            raise _Unsound("a path has met a state in which it has no value") from None
        if self.weights[~self._balanced.holding(joined_usage([each.usage for each in trajectories]))].any():
            raise _Unsound("a clock has been thrown away before its end")
        return [replace(each, sums=self._controlled(each.sums, self.weights)) for each in trajectories]

    def _controlled(self, sums: Floats, weights: Floats) -> Floats:
        """The controlled sums, followed by the plain ones."""
        plain, balances = self._balanced.split(sums)
        return np.concatenate([plain - np.einsum("spb,bc->spc", balances, weights), plain], axis=2)
