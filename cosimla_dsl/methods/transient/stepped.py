"""The answer from a window alone. The mass that it loses is the error, and a pass that may lose less narrows it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from cosimla_dsl.algebra.transient.methods import Method
from cosimla_dsl.algebra.transient.stepping import SMALLEST
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.base import DeadlineAnalysis, gauges_of
from cosimla_dsl.methods.transient.forward import Forward, Passage
from cosimla_dsl.methods.transient.keeper import Keeper
from cosimla_dsl.methods.transient.limits import Limits, last_finite, relative_goal
from cosimla_dsl.methods.transient.paths import TimedPaths, patience
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.structure.explosion import TooLongError

LEAST_LEAK = 1e-280  # below this, underflow loses more than the window does
_FIRST_LEAK = 1e-4  # of the goal: one pass then serves a probability of 1e-3, or a reward 1,000 times below its bound
_DRAW_CUT = 1e-10  # of the leak, since a draw's tail is lost again in every step
_MARGIN = 8  # over the factor that seems needed, since a pass loses only about as much as it may
_CHEAP = 0.1 * SECOND  # a pass with no more work is repeated for digits that nobody asked for
_USELESS = 0.01  # of the value: paths from the start would do better than a bound as wide as this
_UNREACHABLE = 1e-17  # and worse, than one on so little mass
_HOPELESS = 0.5  # with more mass missing, a refusal says more than an interval


@dataclass(frozen=True)
class Policy:
    """What an estimator lets a window do."""

    name: str
    fixed: Callable[[float], Window] | None = None  # makes a window that must stay as it is, given the cut of draws
    follows: bool = True  # paths may follow what leaves it
    clones: bool = False  # and be cloned towards a rare event


class Stepped(DeadlineAnalysis):
    def __init__(
        self, context: Context, measures: Sequence[Measure], policy: Policy, leak: float | None = None
    ) -> None:
        self._policy, self._leak = policy, leak or _FIRST_LEAK * relative_goal(context.options)
        self._own = passage = _pass(context, measures, policy, self._leak)
        super().__init__(context, measures, passage)
        self.readings = {gauge: reading.unfollowed() for gauge, reading in passage.readings.items()}
        self.name = policy.name
        self.description = f"A: {'all' if passage.is_whole else 'up to'} {counted(passage.largest, 'state')}"
        self._spare = passage if passage.exits else None  # the last pass that has left exits for paths
        self._exhausted = bool(passage.exits) or passage.exploding is not None
        methods = " and ".join(method.value for method in passage.methods)
        context.log.reasons.extend([f"the law was moved through time by {methods}"] * bool(methods))

    @property
    def missing(self) -> float:
        """The most mass that a reading lacks."""
        return float(max(self.readings[gauge].lost for gauge in self.gauges))

    def narrowed(self, factor: float, must: bool, wanted: Sequence[Measure]) -> list[Analysis] | None:
        cheap = self._own.work < _CHEAP
        if not self._exhausted and min(self._leak, self.missing) > LEAST_LEAK and (must or cheap):
            # While the error is as large as the value, nothing says how far there is to go.
            now = min(self._leak, self.missing)
            leak = max(now * min(factor, 1.0) / _MARGIN, now**2, LEAST_LEAK)
            with self.context.compiled.explaining():
                tighter = Stepped(self.context, self.measures, self._policy, leak)
            if tighter.missing < self.missing / 2:
                return [tighter]
            self._exhausted, self._spare = True, tighter._spare
        return self._with_paths(wanted) if must and self._policy.follows else None

    def _with_paths(self, wanted: Sequence[Measure]) -> list[Analysis] | None:
        """Measures that the window has answered well enough stay with it."""
        errors = {measure: self.relative_loss(measure) for measure in self.measures}
        if self._spare is not self._own:
            deadline = self.gauges[-1].time
            too_long = not self._own.window.rates.pace * deadline <= patience(self.context)
            useful = max(errors[measure] for measure in wanted) < _USELESS or self.missing < _UNREACHABLE
            if useful or too_long or self._own.exploding is not None:
                return None
        goal = relative_goal(self.context.options)
        leaving = [measure for measure in self.measures if measure in wanted or not errors[measure] <= goal]
        try:
            with self.context.compiled.explaining():
                paths = TimedPaths(self.context, leaving, self._spare, self._policy.clones)
        except TooLongError:
            if self.missing > _HOPELESS:
                raise
            self._policy = replace(self._policy, follows=False)
            return None
        staying = copy(self)
        staying.measures = [measure for measure in self.measures if measure not in leaving]
        staying.gauges, staying.measure_at = gauges_of(staying.measures), {each.leaf: each for each in staying.measures}
        return [paths, *[staying] * bool(staying.measures)]


def _pass(context: Context, measures: Sequence[Measure], policy: Policy, leak: float) -> Passage:
    gauges, cut = gauges_of(measures), max(_DRAW_CUT * leak, SMALLEST)
    window = policy.fixed(cut) if policy.fixed else Window(context.compiled, cut, np.array([context.model.initial]))
    limits = Limits.of(context, alone=not policy.follows)
    keeper = Keeper(context, window, limits, last_finite([gauge.time for gauge in gauges]), grows=not policy.fixed)
    passage = Forward(context, gauges, keeper, leak, policy.follows).run(limits)
    fell_short = any(each.lost + each.followed > leak for each in passage.readings.values())
    context.budget.clock.has_decided |= bool(context.options.seconds) and (
        fell_short or Method.IMPLICIT in passage.methods
    )
    return passage
