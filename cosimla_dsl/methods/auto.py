"""`auto`: exact if the chain fits; else, for each measure, what a pilot run suggests."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import Estimator
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.exact import Exact
from cosimla_dsl.methods.reduced_chain.method import ChainAnalysis
from cosimla_dsl.methods.reduced_chain.semi_regen import SemiRegen
from cosimla_dsl.methods.reduced_chain.sets import counted, probe
from cosimla_dsl.methods.reduced_chain.whole_space import whole_space
from cosimla_dsl.methods.restart.estimator import Multilevel, rare_condition, weighs_modes
from cosimla_dsl.methods.time_average.control_variates.estimator import ControlVariates
from cosimla_dsl.methods.time_average.estimator import TimeAverage
from cosimla_dsl.methods.transient.estimators import with_window
from cosimla_dsl.methods.transient.paths import TimedPaths
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.space import hold_somewhere
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import PilotRun
from cosimla_dsl.structure.rare_events import rare_events

# A needs many times the typical states before it leaves little to simulate.
_MOST_STATES = 1e5
# For each dimension beyond two, the states that matter are so many times the typical ones; or with a valley, so many.
_TAILS, _VALLEY = 2.0, 30.0
_THIN = 3  # a variable with no wider a range adds no dimension
_FEW_MOVES = 8  # from a state. With more, in as many directions, both a row and the exits that it adds cost more
_MOST_REGIONS = 4
_FEW_VARIABLES = 3  # with no more, A can grow to an event that is as rare as any in practice
_NEAR_ENTRIES = 1 << 19  # transitions of the set in which a rare event is looked for: a tenth of a second
_OFTEN_FRESH = 1e-3  # of the steps. Longer cycles gain nothing on a time average, and end unevenly

Choice = tuple[type[Estimator], str]  # and the reason


class Auto(Estimator):
    name = "auto"
    serves = Need.ALL | Need.DEADLINE
    shares_starts = runs_clocks = prefers_rows = True

    @classmethod
    def start_timed(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        if context.model.has_clocks:
            return [TimedPaths(context, measures, None, clones=True)]
        return with_window(context, measures, cls.name)

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> Analysis:
        """One analysis for them all, as after a deeper cut of the draws."""
        analyses = cls.start_all(context, measures)
        return analyses[0] if len(analyses) == 1 else Cosimla.start(context, measures)

    @classmethod
    def start_all(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        chooser = _Chooser(context)
        subjects: Sequence[Measure | None] = [*measures] or [None]
        if context.model.has_clocks:
            return _started(context, measures, [chooser.with_clocks(measure) for measure in measures])
        try:
            if (space := whole_space(context)) is not None:
                context.log.reasons.append(f"exact, because the chain has only {counted(len(space))}")
                return [ChainAnalysis(Exact(context, space), measures)]
            return _started(context, measures, [chooser.choose(measure) for measure in subjects])
        except KernelFault as fault:
            if fault.status != lanes.WIDE:
                raise
        return _started(context, measures, [chooser.without_rows(measure) for measure in subjects])


def _started(context: Context, measures: Sequence[Measure], choices: list[Choice]) -> list[Analysis]:
    """Measures with the same estimator share its analysis."""
    context.log.reasons.extend(f"{estimator.name}, because {why}" for estimator, why in dict.fromkeys(choices))
    chosen = [estimator for estimator, _ in choices]
    return [
        estimator.start(context, [measure for measure, own in zip(measures, chosen, strict=False) if own is estimator])
        for estimator in dict.fromkeys(chosen)
    ]


class _Chooser:
    """For a chain that does not fit. With no measure, only its matrix is wanted."""

    def __init__(self, context: Context) -> None:
        self._context = context

    def choose(self, measure: Measure | None) -> Choice:
        model, options = self._context.model, self._context.options
        if model.truncation or model.regeneration:
            return Cosimla, "the chain is not small, and the model gives a set"
        spread = f"a pilot run suggests that about {self._states:.2g} states matter"
        # Separate regions may be closed classes, which only a reduced chain can weigh, so it gets every chance.
        too_many = self._states > (options.max_states if self._branches else min(_MOST_STATES, options.max_states))
        if measure and self._may_simulate and (choice := self._simulation_for(measure, too_many)):
            return choice[0], f"{spread}, {choice[1]}"
        return Cosimla, f"the chain is not small, and {spread}"

    def _simulation_for(self, measure: Measure, too_many: bool) -> Choice | None:
        """None if a truncation set will do better, or nothing else can answer."""
        context = self._context
        if too_many and Multilevel.can_give(measure) and weighs_modes(context):
            return Multilevel, "in modes between which the chain seldom switches"
        may_be_far = too_many or context.program.width > _FEW_VARIABLES
        can_clone = may_be_far and not self._may_never_end and rare_condition(context, measure)
        if can_clone and (too_many or self._dimensions > _FEW_VARIABLES or not self._events_are_near(measure)):
            return Multilevel, "and no truncation set would hold the rare event as well"
        if too_many and Multilevel.can_give(measure) and self._has_target and not self._may_never_end:
            return Multilevel, "which is too many for a truncation set to help"
        if too_many and ControlVariates.can_give(measure):
            return ControlVariates, "which is too many for a truncation set to help"
        return None

    def without_rows(self, measure: Measure | None) -> Choice:
        averaging = measure and TimeAverage.can_give(measure) and self._may_simulate
        estimator = TimeAverage if averaging and len(self._context.structure.regions) < 2 else SemiRegen
        return estimator, "a draw has too many outcomes for an exact row"

    def with_clocks(self, measure: Measure) -> Choice:
        """For a model whose clocks are simulated."""
        context = self._context
        if not self._may_simulate or context.model.regeneration:
            return SemiRegen, "the model or the options ask for cycles"
        if context.compiled.request.horizon.is_endless and self._branches:
            return SemiRegen if self._fresh_share else TimeAverage, "the chain has several closed classes"
        if Multilevel.can_give(measure) and weighs_modes(context):
            return Multilevel, "the chain seldom switches between its modes"
        if not self._may_never_end and rare_condition(context, measure):
            return Multilevel, "a pilot run hardly ever met the event"
        if not TimeAverage.can_give(measure):
            return SemiRegen, "paths end at the target"
        if self._fresh_share >= _OFTEN_FRESH:
            return SemiRegen, "some steps leave only fresh clocks"
        return TimeAverage, "too few steps leave only fresh clocks"

    @cached_property
    def _fresh_share(self) -> float:
        return self._context.structure.renewals(self._context.structure.settled).share

    @property
    def _may_simulate(self) -> bool:
        """Whether the options and the starts make sense without a reduced chain."""
        options, several = self._context.options, self._context.starts is not None
        return not (several or options.paths or options.allocation or options.importance != "off")

    @property
    def _may_never_end(self) -> bool:
        """Whether paths to a target wander off. Cloning takes those that last to settle, and so to get there."""
        return self._has_target and self._context.structure.settled.growing is not None

    @property
    def _has_target(self) -> bool:
        return self._context.compiled.request.horizon.until is not None

    def _events_are_near(self, measure: Measure) -> bool:
        """Whether each rare event of the measure is among the states that a first truncation set could hold."""
        context = self._context
        conditions = [event.condition for event in rare_events(context.model, measure, context.structure.typical)]
        if not all(conditions):  # only a `level` says where the large rewards are
            return False
        return bool(hold_somewhere(context.program, context.model, [*filter(None, conditions)], self._nearest).all())

    @cached_property
    def _nearest(self) -> Ints:
        return probe(self._context, entries=_NEAR_ENTRIES)[0].states

    @cached_property
    def _states(self) -> float:
        """Roughly how many states a truncation set has to hold."""
        structure = self._context.structure
        valley = len(structure.regions) > 1 and not self._branches
        valley |= any(not mode.by_switch for mode in structure.landscape.modes)
        growth = (_VALLEY if valley else _TAILS) ** min(max(self._dimensions - 2, 0), 100)
        crowding = max(min(structure.moves_per_state, self._context.program.width) / _FEW_MOVES, 1.0) ** 2
        return sum(place.typical_states for place in self._places) * growth * crowding

    @cached_property
    def _dimensions(self) -> int:
        return int(np.sum(np.ptp(np.concatenate([place.ranked for place in self._places]), axis=0) > _THIN))

    @property
    def _places(self) -> list[PilotRun]:
        structure = self._context.structure
        return [structure.settled, *(mode.pilot for mode in structure.landscape.modes)]

    @cached_property
    def _branches(self) -> bool:
        """Whether the pilot run's paths settled in separate regions, and the rules alone show one to be closed."""
        structure = self._context.structure
        if len(structure.regions) < 2:
            return False
        tops = np.array([structure.typical[region][0] for region in structure.regions[:_MOST_REGIONS]])
        boxes = (np.array(reachable_box(self._context.model, [top]), float).T for top in tops)
        return any(not np.all((low <= tops) & (tops <= high)) for low, high in boxes)
