"""Designs a run with forced firings: the rare events, the thresholds of each regime, and the plan of the excursions."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import ZERO, when
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN
from cosimla_dsl.ir import Expr, Op
from cosimla_dsl.ir.ranges import Box, may_hold, reachable_box
from cosimla_dsl.ir.rewriting import fitted
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.regimes.discovery import Discovery, OutOfReach
from cosimla_dsl.methods.regimes.excursions import ExcursionResult, ExcursionTask, Plan, Programs, run_excursions
from cosimla_dsl.methods.regimes.regime import Regime, calm_box, largest_weight
from cosimla_dsl.methods.regimes.slow_rules import SlowRules
from cosimla_dsl.methods.restart.design import SplittingDesign
from cosimla_dsl.methods.restart.kernel import MOST_THRESHOLDS
from cosimla_dsl.methods.restart.modes import stationary
from cosimla_dsl.structure.levels import levels_of
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_events import SELDOM, Event, frequency, rare_events
from cosimla_dsl.structure.rare_moves import ORIGINS
from cosimla_dsl.structure.reward_parts import logical

_TRIAL_ROWS = 16  # excursions for each slow rule, to learn how rare the events are on them
_TRIAL_DEPTH = 100  # thresholds, down to 1e-30, to which those look for an event
_MARGIN = 16  # thresholds beyond the weight that an event is known to have; what is rarer adds under 1e-4 to it
_LATER_SHARE = 1 / 8  # the size of a light generation, as a share of the first: it seldom adds much to a mean
_PATIENCE, _LEAST_STEP_LIMIT = 16, 1 << 20  # an excursion may take so many times the steps of the trial ones
_LONG_EXCURSION, _CALM_PER_EXCURSION = 1 << 20, 4  # steps; calm paths get so many times as many, beside 32 excursions
_BEYOND_ALL_LEVELS = 1e300


class RegimeDesign(SplittingDesign):
    """Each regime is a basin of the calm chain that no path leaves. `context` is that of the calm chain."""

    has_valleys = False

    def __init__(
        self, whole: Context, measures: Sequence[Measure], slow: SlowRules, strays: Sequence[Ints] = ()
    ) -> None:
        self._whole, self._slow, self._found = whole, slow, Discovery(whole, slow, strays)
        self._measures, self._strays = measures, strays
        self.regimes = self._found.regimes
        starts = [np.array([whole.model.initial], np.int64)] if whole.horizon.until else []
        self.sources: list[Regime | Ints] = [*self.regimes, *starts]
        # The events that a slow rule is enabled, each with the regimes where that may be, but has not been seen.
        self.unforced: dict[Event, list[int]] = {}
        self._climbs: list[tuple[int, Expr]] = []  # the levels of the excursions, each with the number of its event
        # The regimes from which the rules show that the target cannot be reached.
        until = whole.horizon.until
        boxes = (reachable_box(whole.model, regime.states[:1].tolist()) for regime in self.regimes)
        self.dead_ends = [number for number, box in enumerate(boxes) if not may_hold(until, box)] if until else []
        super().__init__(slow.calm, measures)

    def with_regime_at(self, stray: Ints) -> "RegimeDesign":
        """Return the design with one more regime, which the trial excursions have missed."""
        if not all(
            regime.is_apart_from(calm_box(self._whole.model, self._slow, stray[None])) for regime in self.regimes
        ):
            raise OutOfReach("it may come back")
        return RegimeDesign(self._whole, self._measures, self._slow, [*self._strays, stray])

    @property
    def least_calm_steps(self) -> int:
        """The fewest steps of the calm paths. Long excursions can take a small budget whole, and would starve them."""
        return _CALM_PER_EXCURSION * self._found.limit if self._found.limit >= _LONG_EXCURSION else 0

    def box_of(self, basin: int) -> Box:
        return self.regimes[basin].box

    def may_show(self, basin: int, event: Event) -> bool:
        """Whether calm paths in this regime may meet the event."""
        return not event.condition or may_hold(event.condition, self.box_of(basin))

    def thresholds_to(self, basin: int, event: Event) -> int:
        """Return how many thresholds the calm paths of a regime have on the way to the event, on the worst route."""
        pilots = (pilot for pilot in self._pilots.get(basin, []) if self.events[pilot.event] is event)
        return min((len(pilot.sequence.thresholds) for pilot in pilots), default=0)

    def charge_excursions(self, result: ExcursionResult) -> float:
        """Count the steps of a task, and return the work that it took beyond theirs."""
        self.context.meter.steps += result.steps
        return result.work + result.observations * (self.observation_work + self.clone_work)

    def _find_modes(self) -> list[Ints]:
        return [regime.states for regime in self.regimes]

    def _find_events(self, measures: Sequence[Measure]) -> list[Event]:
        model, places = self._whole.model, self.modes or [self._whole.structure.typical]
        events = [event for states in places for each in measures for event in rare_events(model, each, states, True)]
        for number in self._slow.numbers:
            rule = model.rules[number]
            enabled = logical(Op.AND, rule.guard, logical(Op.GT, rule.weight, ZERO))
            possible = (b for b, regime in enumerate(self.regimes) if largest_weight(model, number, regime.box) > 0)
            if unseen := [b for b in possible if not self._is_seen(enabled, self.modes[b])]:
                self.unforced[Event(measures[0], enabled, levels_of(rule.guard), (rule.guard, enabled))] = unseen
        return [*events, *self.unforced]

    def _more_functions(self) -> list[Expr]:
        for number, event in enumerate(self.events):
            for level in event.levels:  # nothing is gained by climbing on where the event holds
                capped = when(event.condition, fitted(_BEYOND_ALL_LEVELS), level) if event.condition else level
                self._climbs.append((number, capped))
        return [*self._slow.chances, *(level for _, level in self._climbs)]

    def _design(self, crossings: dict[tuple[int, int], Expr]) -> None:
        """Let trial excursions show how often each event comes about, and look for no way to it that is far rarer."""
        self.basins = [replace(each, relaxation=self.regimes[b].relaxation) for b, each in enumerate(self.basins)]
        self.programs, self.events_aimed_at = Programs(self.program, self._found.forcing), []
        trial_plan = self._plan(np.full(len(self.events), _TRIAL_DEPTH))
        tallies, columns = self._try_excursions(trial_plan), trial_plan.columns
        self.columns = columns
        forced, payoffs = tallies[:, columns.forced], tallies[:, columns.payoffs]
        aims = [
            (b, event)
            for b in range(len(self.basins))
            for event in self.events
            if self.may_show(b, event) and self._is_seldom(event, self.modes[b])
        ]
        depths = _depths(payoffs)
        self._most_thresholds = {(b, k): int(depth) for (b, k), depth in np.ndenumerate(depths)}
        self._add_sequences(aims, self._threshold_budget(sum(len(event.levels) for _, event in aims)))
        calm = np.zeros_like(payoffs)
        for b, pilots in self._pilots.items():
            for pilot in pilots:
                calm[b, pilot.event] = max(calm[b, pilot.event], pilot.chance)
        weights = self._rough_weights(tallies, calm.sum(axis=1))
        totals, begun = np.sum(weights[:, None] * (payoffs + calm), axis=0), np.maximum(weights * forced, 1e-300)
        # The thresholds of the excursions, by source and event. A source needs few if all of it adds little.
        needed = np.clip(np.log2(begun[:, None]) - np.log2(np.maximum(totals, 1e-300)) + _MARGIN, 0, MOST_THRESHOLDS)
        self.depths = np.where(totals > 0, np.ceil(needed), _TRIAL_DEPTH).astype(np.int64)
        self.plans = [self._plan(depths) for depths in self.depths]

    def _rough_weights(self, tallies: Floats, calm_endings: Floats) -> Floats:
        """Return the weights of the sources, as far as the trial excursions show them."""
        rates = np.zeros((len(self.sources),) * 2)
        rates[:, : len(self.regimes)] = tallies[:, self.columns.arrivals]
        if self.has_target:
            endings = tallies[:, self.columns.sums][:, [SURVIVAL_COLUMN, KILLED_COLUMN]].sum(axis=1)
            rates[:, -1] = endings + calm_endings
            rates[self.dead_ends, -1] = 1.0
        return stationary(rates)

    def _is_seen(self, condition: Expr, states: Ints) -> bool:
        """Whether the condition holds in one of these states. A few are tried first, since the interpreter is slow."""
        return any(frequency(self._whole.model, condition, each) for each in (spaced(states, ORIGINS), states))

    def _is_seldom(self, event: Event, states: Ints) -> bool:
        return not event.condition or frequency(self._whole.model, event.condition, states) < SELDOM

    def _try_excursions(self, plan: Plan) -> Floats:
        """Return the mean tallies of a few excursions from each source. With no event, they are not needed."""
        context = self.context
        if not self.events:
            return np.zeros((len(self.sources), plan.columns.payoffs.stop + self.program.layout.sum_count))
        streams = (context.streams.named("trial excursions", number) for number in range(len(self.sources)))
        tasks = [
            ExcursionTask(name, plan, each, _TRIAL_ROWS, 1) for name, each in zip(streams, self.sources, strict=True)
        ]
        results = list(context.pool.map(run_excursions, self.programs, tasks))
        context.meter.overhead += sum(map(self.charge_excursions, results))
        return np.array([result.tallies.mean(axis=0) for result in results])

    def _plan(self, depths: Ints) -> Plan:
        """Return the plan for excursions that look so many thresholds deep for each event."""
        relaxation = max((regime.relaxation for regime in self.regimes), default=0)
        return Plan(
            regimes=self.regimes,
            chances=self._numbers(self._slow.chances),
            step_limit=max(_PATIENCE * (self._found.limit + _PATIENCE * relaxation), _LEAST_STEP_LIMIT),
            least_weight=math.ldexp(1.0, -int(depths.max(initial=0))),
            later_share=_LATER_SHARE,
            payoffs=self._numbers(self._payoffs),
            levels=self._numbers([level for _, level in self._climbs]),
            depths=np.array([depths[number] for number, _ in self._climbs], np.int64),
        )

    def _numbers(self, functions: Sequence[Expr]) -> Ints:
        return np.array([self._formulas[function] for function in functions], np.int64)


def _depths(weights: Floats) -> Ints:
    """Return the thresholds that reach well below these weights. A weight of 0 gets the most."""
    halvings = -np.log2(np.clip(weights, 2.0 ** (_MARGIN - MOST_THRESHOLDS), 1.0))
    return np.ceil(halvings).astype(np.int64) + _MARGIN
