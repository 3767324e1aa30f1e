"""Finite state projection from one start. The lost probability is the error, and a smaller leak narrows it."""

import math
from collections.abc import Sequence

from cosimla_dsl.inference.error_terms import Remedy
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.remedies import LoseLess
from cosimla_dsl.methods.transient.base import TransientMethod, observables_of
from cosimla_dsl.methods.transient.forward_pass import ForwardPass, PassResult
from cosimla_dsl.methods.transient.growth import (
    CHEAP_WORK,
    LEAST_LEAK,
    relative_goal,
)
from cosimla_dsl.methods.transient.long_paths import TooLongError
from cosimla_dsl.methods.transient.paths import (
    IndependentPaths,
    NeedsPaths,
)
from cosimla_dsl.result.table import counted

# The first leak, as a share of the goal. One pass then serves a probability of 1e-3, or a reward that is 1,000 times
# below its bound.
_FIRST_LEAK_SHARE = 1e-4
_LEAK_MARGIN = 8  # a repeat aims this many times lower than seems needed, since a pass loses only about what it may
# Paths from the start do worse than a bound within this share of the value, or a bound on less than this mass.
_USEFUL_RELATIVE_LOSS, _UNSAMPLED_MASS = 0.01, 1e-17
_HOPELESS_LOSS = 0.5  # with more mass missing, a refusal says more than an interval


class ForwardProjection(TransientMethod):
    """Answers from a forward pass. Where the projection cannot grow enough, paths follow what leaves it.

    That is COSIMLA for a deadline.
    """

    name = "cosimla"
    follows_exits = True
    can_prove = True  # with time enough; so a reading that is not proved shows that the time was short

    def __init__(self, context: Context, measures: Sequence[Measure], leak: float | None = None) -> None:
        """Make one pass through time, which may lose the probability `leak`. By default, the goal decides that."""
        self._leak = leak = leak or _FIRST_LEAK_SHARE * relative_goal(context.options)
        self._pass = result = self._run_pass(context, observables_of(measures), leak)
        super().__init__(context, measures, result)
        fell_short = any(
            each.lost + each.followed > leak or (self.can_prove and not each.proved)
            for each in result.readings.values()
        )
        context.budget.clock.has_decided |= bool(context.options.seconds) and fell_short
        self.readings = {observable: reading.unfollowed() for observable, reading in result.readings.items()}
        self.description = f"A: {'all' if result.projection.is_whole else 'up to'} {counted(self.states, 'state')}"
        if result.exits and not context.options.simulates and self.missing > relative_goal(context.options):
            raise NeedsPaths  # at once, since to assess thousands of measures would only show the same
        self._with_exits = result if result.exits else None  # the last pass that has left exits for paths
        self._exhausted = bool(result.exits) or result.exploding is not None  # no pass can lose less

    def _run_pass(self, context: Context, observables: Sequence[Observable], leak: float) -> PassResult:
        return ForwardPass(context, observables, leak, self.follows_exits).run()

    @property
    def missing(self) -> float:
        """The largest probability that any of its readings has lost."""
        return float(max(self.readings[observable].lost for observable in self.observables))

    def refine(self, remedy: Remedy) -> list[Method]:
        match remedy:
            case LoseLess(wanted, factor, needed):
                with self.context.compiled.explaining():
                    tighter = self._tighter(factor) if needed or self._pass.work < CHEAP_WORK else []
                    return tighter or (self._with_paths(wanted) if needed and self.follows_exits else [])
        return []

    def _tighter(self, factor: float) -> list[Method]:
        """Repeat the pass so that it loses about `factor` times as much. Return nothing if that gains too little."""
        present = min(self._leak, self.missing)
        if self._exhausted or present <= LEAST_LEAK:
            return []
        # While the error is as large as the value, nothing says how far there is to go.
        leak = max(present * min(factor, 1.0) / _LEAK_MARGIN, present**2, LEAST_LEAK)
        tighter = type(self)(self.context, self.measures, leak)
        if tighter.missing < self.missing / 2:
            return [tighter]
        self._exhausted, self._with_exits = True, tighter._with_exits
        return []

    def _with_paths(self, wanted: Sequence[Measure]) -> list[Method]:
        """Hand these measures to paths, with any other that misses the goal. The rest stay with the projection."""
        context, errors = self.context, {measure: self.relative_loss(measure) for measure in self.measures}
        if self._with_exits is not self._pass:
            steps = self._pass.projection.fastest * self.observables[-1].time
            useful = max(errors[each] for each in wanted) < _USEFUL_RELATIVE_LOSS or self.missing < _UNSAMPLED_MASS
            # A few long paths say less than the bound does, unless most of the mass is missing.
            too_few = steps > context.budget.path_limit(context.step_work) and self.missing <= _HOPELESS_LOSS
            if useful or too_few or not steps < math.inf or self._pass.exploding is not None:
                return []
        goal = relative_goal(context.options)
        leaving = [measure for measure in self.measures if measure in wanted or not errors[measure] <= goal]
        try:
            paths = self._paths_for(leaving)
        except TooLongError:
            if self.missing > _HOPELESS_LOSS:
                raise
            self.follows_exits = False
            return []
        staying = [measure for measure in self.measures if measure not in leaving]
        return [paths, self.restricted_to(staying)] if staying else [paths]

    def _paths_for(self, measures: Sequence[Measure]) -> IndependentPaths:
        paths = IndependentPaths(self.context, measures, self._with_exits)
        if self.context.options.estimator != "auto":
            return paths
        from cosimla_dsl.methods.transient.controlled.method import ControlledPaths  # late, since few runs need it

        return ControlledPaths.in_place_of(paths)


class ProjectionAlone(ForwardProjection):
    """A projection with no paths. What leaves it is lost, which bounds the error, so it is no approximation."""

    name = "exact"
    follows_exits = False
