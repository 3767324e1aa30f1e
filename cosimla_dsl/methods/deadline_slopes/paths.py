"""Derivatives with a deadline by likelihood ratios: each path gives (F − c) S + F′."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, Self, cast

import numpy as np

from cosimla_dsl.advice import Use
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.timed_derivative import PathScore, Slope
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.transient.base import observables_of
from cosimla_dsl.methods.transient.paths import IndependentPaths, Readout
from cosimla_dsl.methods.transient.solution import TransientSolution
from cosimla_dsl.simulation.bundle import PathBundle

_OFF_CENTRE = 4.5  # standard errors; a mean score that is further from 0 has a chance of 7e-6
_SCORE_ROUNDING = 2.0**-45  # of one step's score, times the parameter


@immutable(kw_only=True)
class _ScoredReadout(Readout):
    """Reads a path's part of a derivative. It is divided by `unit`, so that it has the size of the reward."""

    scores: Mapping[int, float]  # by column: the weight of its integral in the score
    direct_column: int
    stretch: float  # the deadline's derivative, as a share of the deadline
    unit: float
    baseline: float = 0.0  # c

    def score(self, bundle: PathBundle) -> Floats:
        """The score of each path."""
        return np.sum([weight * bundle.paths.integrals[:, column] for column, weight in self.scores.items()], axis=0)

    def values(self, bundle: PathBundle) -> Floats:
        rewards, paths = super().values(bundle), bundle.paths
        if self.cumulative:
            direct = paths.integrals[:, self.direct_column] + self.stretch * rewards
        else:
            direct = paths.levels[:, self.direct_column]
        return np.asarray(((rewards - self.baseline) * self.score(bundle) + direct) / self.unit)

    def centred(self, bundle: PathBundle) -> Self:
        unit = max(math.sqrt(np.mean(self.score(bundle) ** 2)), self.unit)
        scaled = replace(self, baseline=float(np.mean(super().values(bundle))), unit=unit)
        return super(_ScoredReadout, scaled).centred(bundle)


@immutable
class _ScoreReadout(Readout):
    """Reads the score itself, whose mean should be 0."""

    of: _ScoredReadout | None = None

    def values(self, bundle: PathBundle) -> Floats:
        assert self.of
        return self.of.score(bundle)

    def centred(self, bundle: PathBundle) -> Self:
        return self


def unseen_score(evidence: Evidence[ScoredPaths, TransientSolution]) -> ErrorTerm | None:
    """Whether the moves that a parameter acts on were hardly ever made. A score then fails to have the mean 0."""
    method, sample = evidence.method, evidence.method.path_sums
    for slope in (cast(Slope, term.observable) for term in evidence.slopes):
        total, squares = sample.sums[method.scores[slope]].sum(axis=0)
        rounding = _SCORE_ROUNDING * method.steps * slope.least_score
        if abs(total) > max(_OFF_CENTRE * math.sqrt(squares), rounding):
            return serious(Cause.RARE_MOVE, None, USUAL_LENGTHENING, of_parameter=True)
    return None


class ScoredPaths(IndependentPaths):
    """Independent paths from the initial state. A pilot run gives the baseline c."""

    checks: ClassVar[Mapping[Cause, Check]] = {**IndependentPaths.checks, Cause.RARE_MOVE: unseen_score}

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        slopes = cast(list[Slope], observables_of(measures))
        if obstacle := obstacle_to_paths(context, slopes):
            message = f"this derivative cannot be simulated, because {obstacle}"
            solved = [] if context.options.estimator == "auto" else [Use("auto", purpose="to solve for it")]
            raise CosimlaError(message, measures[0].leaf.span, [*solved, "compare two runs with --set"])
        self.scores = {slope: Observable(slope.by_param.level, slope.time, cumulative=True) for slope in slopes}
        self._scored = {score: slope for slope, score in self.scores.items()}
        super().__init__(context, measures)
        for observable, readout in zip(self.observables, self.setup.readouts, strict=True):
            if isinstance(readout, _ScoredReadout):
                self.readings[observable] = replace(self.readings[observable], unit=readout.unit)

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        return ScoredPaths(self.context, measures)

    def _observed(self, measures: Sequence[Measure]) -> list[Observable]:
        return [each for slope, score in self.scores.items() for each in (slope, score)]

    def _readout(self, each: Observable) -> Readout:
        if not isinstance(each, Slope):
            return _ScoreReadout(each.time, 0, True, 0.0, 0, of=self._scored_readout(self._scored[each]))
        return self._scored_readout(each)

    def _scored_readout(self, slope: Slope) -> _ScoredReadout:
        columns, stretch = self.context.compiled.columns, slope.time_slope and slope.time_slope / slope.time
        parts: list[tuple[PathScore | None, float]] = [(slope.by_param, 1.0), (slope.by_pace, stretch)]
        scores = {columns[score.level]: weight for score, weight in parts if score}
        scores |= {columns[score.overrun]: -weight for score, weight in parts if score and score.overrun}
        return _ScoredReadout(
            **vars(super()._readout(slope)),
            scores=scores,
            direct_column=columns[slope.direct],
            stretch=stretch,
            unit=slope.least_score,
        )


def obstacle_to_paths(context: Context, slopes: Sequence[Slope]) -> str | None:
    """Why likelihood ratios cannot give these derivatives, or None if they can."""
    model, opens = context.model, context.horizon.opens
    for slope in slopes:
        name = f"`{slope.param.name}`"
        if slope.time_slope and not slope.time:
            return f"{name} moves a deadline that is 0"
        if slope.time_slope and model.timeline:
            return f"{name} moves the deadline, in a model that depends on `time`"
        if not math.isclose(slope.opening_slope * slope.time, slope.time_slope * opens):
            return f"{name} moves the two ends of the span of time out of proportion"
    return None
