"""The answer from a window alone. The mass that it loses is the error, and a pass that may lose less narrows it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from cosimla_dsl.algebra.transient.stepping import SMALLEST
from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.remedies import (
    LoseLess,
)
from cosimla_dsl.methods.transient.base import TransientMethod, observables_of
from cosimla_dsl.methods.transient.forward import Forward, Passage
from cosimla_dsl.methods.transient.keeper import Keeper
from cosimla_dsl.methods.transient.limits import LEAST_LEAK, Limits, given_window, last_finite, relative_goal
from cosimla_dsl.methods.transient.paths import IndependentPaths
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.structure.explosion import TooLongError

_FIRST_LEAK = 1e-4  # of the goal: one pass then serves a probability of 1e-3, or a reward 1,000 times below its bound
_DRAW_CUT = 1e-10  # of the leak, since a draw's tail is lost again in every step
_MARGIN = 8  # over the factor that seems needed, since a pass loses only about as much as it may
_CHEAP = 0.1 * SECOND  # a pass with no more work is repeated for digits that nobody asked for
_USELESS = 0.01  # of the value: paths from the start would do better than a bound as wide as this
_UNREACHABLE = 1e-17  # and worse, than one on so little mass
_HOPELESS = 0.5  # with more mass missing, a refusal says more than an interval


class ForwardProjection(TransientMethod):
    """Where the projection cannot grow enough, paths follow what leaves it. That is COSIMLA for a deadline."""

    name = "cosimla"
    follows_exits = True

    def __init__(self, context: Context, measures: Sequence[Measure], passage: Passage, leak: float) -> None:
        """`passage` is a pass that was allowed to lose the probability `leak`."""
        super().__init__(context, measures, passage)
        self._own, self._leak = passage, leak
        self.readings = {observable: reading.unfollowed() for observable, reading in passage.readings.items()}
        self.description = f"A: {'all' if passage.is_whole else 'up to'} {counted(passage.largest, 'state')}"
        self._spare = passage if passage.exits else None  # the last pass that has left exits for paths
        self._exhausted = bool(passage.exits) or passage.exploding is not None

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        return [cls._solved(context, measures, _FIRST_LEAK * relative_goal(context.options))]

    @property
    def missing(self) -> float:
        """The most mass that a reading lacks."""
        return float(max(self.readings[observable].lost for observable in self.observables))

    def refine(self, remedy: Remedy) -> list[Method]:
        match remedy:
            case LoseLess(wanted, factor, needed):
                with self.context.compiled.explaining():
                    tighter = self._tighter(factor) if needed or self._own.work < _CHEAP else []
                    return tighter or (self._with_paths(wanted) if needed and self.follows_exits else [])
        return []

    @classmethod
    def _solved(cls, context: Context, measures: Sequence[Measure], leak: float) -> Self:
        """Make one pass through time, which may lose this probability."""
        observables, cut = observables_of(measures), max(_DRAW_CUT * leak, SMALLEST)
        given, limits = given_window(context, cut), Limits.of(context, alone=not cls.follows_exits)
        window = given or Window(context.compiled, cut, np.array([context.model.initial]))
        keeper = Keeper(
            context, window, limits, last_finite([observable.time for observable in observables]), grows=not given
        )
        passage = Forward(context, observables, keeper, leak, cls.follows_exits).run()
        fell_short = any(each.lost + each.followed > leak or not each.proved for each in passage.readings.values())
        context.budget.clock.has_decided |= bool(context.options.seconds) and fell_short
        if passage.methods:
            ways = " and ".join(way.value for way in passage.methods)
            context.log.reasons.append(f"the law was moved through time by {ways}")
        return cls(context, measures, passage, leak)

    def _tighter(self, factor: float) -> list[Method]:
        """A pass that loses about this factor less, if one can."""
        now = min(self._leak, self.missing)
        if self._exhausted or now <= LEAST_LEAK:
            return []
        # While the error is as large as the value, nothing says how far there is to go.
        leak = max(now * min(factor, 1.0) / _MARGIN, now**2, LEAST_LEAK)
        tighter = self._solved(self.context, self.measures, leak)
        if tighter.missing < self.missing / 2:
            return [tighter]
        self._exhausted, self._spare = True, tighter._spare
        return []

    def _with_paths(self, wanted: Sequence[Measure]) -> list[Method]:
        """Hand these measures to paths, with any other that misses the goal. The rest stay with the projection."""
        context, errors = self.context, {measure: self.relative_loss(measure) for measure in self.measures}
        if self._spare is not self._own:
            steps = self._own.window.rates.uniformisation_rate * self.observables[-1].time
            useful = max(errors[measure] for measure in wanted) < _USELESS or self.missing < _UNREACHABLE
            if useful or not steps <= context.budget.path_limit(context.step_work) or self._own.exploding is not None:
                return []
        goal = relative_goal(context.options)
        leaving = [measure for measure in self.measures if measure in wanted or not errors[measure] <= goal]
        try:
            paths = IndependentPaths(context, leaving, self._spare)
        except TooLongError:
            if self.missing > _HOPELESS:
                raise
            self.follows_exits = False
            return []
        staying = [measure for measure in self.measures if measure not in leaving]
        return [paths, self.restricted_to(staying)] if staying else [paths]


class ProjectionAlone(ForwardProjection):
    """What leaves the projection is lost. That bounds the error of a probability, so this is no approximation."""

    name = "exact"
    follows_exits = False
