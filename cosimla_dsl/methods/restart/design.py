"""Designs a run with splitting, from pilot runs: its basins, and the threshold sequences that lead out of each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import permutations, product

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import ONE, ZERO, when
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.restart.basins import FOR_EVER, WARM_UP_RELAXATIONS, Basin, PlainSimulator, settle
from cosimla_dsl.methods.restart.ensembles import ThresholdPilot, ThresholdTask, place_thresholds
from cosimla_dsl.methods.restart.kernel import MOST_THRESHOLDS, TALLY
from cosimla_dsl.methods.restart.missed_routes import blind_routes, leaps_of
from cosimla_dsl.methods.restart.modes import ModeGeometry, modes_of, stationary
from cosimla_dsl.methods.settling import steps_of_period
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation import faults
from cosimla_dsl.structure.rare_events import SELDOM, Event, frequency, rare_events
from cosimla_dsl.structure.rare_moves import RareMoves
from cosimla_dsl.structure.timing import is_periodic, mark_of

# The most of the run's steps that go to relaxation times, to trial paths from the start, and to placing thresholds.
_SETTLING_SHARE, _TRIAL_SHARE, _THRESHOLD_SHARE = 1 / 32, 1 / 64, 1 / 6
_LEAST_SETTLING = 1 << 20  # that measuring a relaxation time may always take
_MOST_EXTRA_THRESHOLDS = 12  # of a route, beyond the easiest one to the same event; it is then too rare to matter
# Nanoseconds: for an observation, without its formulas; for a clone, and each of its variables; to resample a path.
_OBSERVATION_WORK, _CLONE_WORK, _WORK_PER_VARIABLE, _RESAMPLING_WORK = 30.0, 60.0, 6.0, 100.0
_RARE_ENOUGH = 1e-3  # of a pilot run's states. For a commoner event, other methods gain more than splitting does
_REST_MARGIN = 2  # times the most steps that a pilot run's path took until time had no more effect: paths vary
_SOON = 0.02  # the chance of a target within a period, which is also the share by which splitting would be off
_MOST_MODES = 4  # each needs a threshold sequence to each other
_YOUNG_OBSERVATIONS = 32  # of the paths from the initial state, at ages that grow geometrically


class SplittingDesign:
    """The basins of a run, with their thresholds, and the program that computes their levels and events.

    With no target, each basin is a mode, and a path ends when it enters the core of another.

    With a target, the first basin holds the *young* paths, from the initial state. If they do not all end soon, they
    are handed over after a while to a second one, in which the chain has settled.
    """

    has_valleys = True  # paths can get from one mode to another

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        self.context, model = context, context.model
        self._run_steps, self.has_target = context.run_steps, context.horizon.until is not None
        self.period = steps_of_period(context)
        self.mixes = True  # whether every basin's paths forgot their starts within a pilot run
        self._pilots: dict[int, list[ThresholdPilot]] = {}  # by basin
        self._simulators = 0  # made so far; each has a stream of its own
        self._most_thresholds: dict[tuple[int, int], int] = {}  # by basin and event, where more would not matter

        self.modes = modes = self._find_modes()
        # Entering a core is an event, and these events come first.
        self.cores = len(modes) if len(modes) > 1 and self.has_valleys else 0
        found = self._find_events(measures)
        self.events = list({(e.measure, e.switches, e.text, len(e.levels)): e for e in found}.values())  # each once
        self.first_sum = TALLY.length + self.cores + len(self.events)  # the column of a cell where a lane's sums begin
        for hint in {measure.node.level for measure in measures if measure.node.level}:
            # A level that has no value in a typical state is the user's mistake.
            evaluate(model, hint, modes[0][0] if modes else model.initial)

        geometry = ModeGeometry(model, modes)
        cores = [when(geometry.core(mode), ONE) for mode in range(self.cores)]
        crossings = {(a, b): geometry.level(a, b) for a, b in permutations(range(self.cores), 2)}
        self._payoffs = payoffs = [event.payoff for event in self.events]
        self._levels = [level for event in self.events for level in event.levels]
        functions = [ZERO, *cores, *crossings.values(), *payoffs, *self._levels, *self._more_functions()]
        self.program, formulas = with_functions(context.program, model, functions)
        self._formulas = dict(zip(functions, formulas.tolist(), strict=True))
        self.observation_work = _OBSERVATION_WORK + float(self.program.function_works.sum())
        # A clone costs the work of putting a path on the stack and taking it up again.
        self.clone_work = _CLONE_WORK + _WORK_PER_VARIABLE * self.program.width + self.program.restart_work

        self.basins: list[Basin] = []
        for mode, states in enumerate(modes):
            exits = [ZERO if other == mode else core for other, core in enumerate(cores)]
            if model.has_clocks and not self.cores:  # fresh clocks would lose the offsets between periodic ones
                states = context.structure.settled.resumable
            events = np.array([self._formulas[event] for event in exits + payoffs], np.int64)
            self.basins.append(Basin(states, events, self.cores))
        self._design(crossings)

    def box_of(self, basin: int) -> Box:
        """Return a box that holds every state of the basin's paths."""
        return self.context.structure.box

    @cached_property
    def leaps(self) -> list[tuple[int, RareMoves, Floats]]:
        """For each threshold sequence: its basin's number, its moves, and each move's share of all ways to the event.

        Firings are for one step of the basin, whose steps are taken to be split evenly among its sequences.
        """
        found = []
        for number, pilots in self._pilots.items():
            for pilot in pilots:
                simulator = self._simulator(self.basins[number], [pilot.sequence.formula])
                moves, shares = leaps_of(self.context, pilot, simulator)
                easiest = min(len(rival.sequence.thresholds) for rival in pilots if rival.event == pilot.event)
                route_share = 2.0 ** (easiest - len(pilot.sequence.thresholds))
                found.append((number, moves._replace(firings=moves.firings / len(pilots)), route_share * shares))
        return found

    @cached_property
    def blind_routes(self) -> list[tuple[int, Event, float, Expr]]:
        """Each basin and event, with each probability and part that `missed_routes.blind_routes` finds for them."""
        found = []
        for (basin, pilots), (number, event) in product(self._pilots.items(), enumerate(self.events, self.cores)):
            levels = [None if level is event.measure.node.level else level for level in event.levels]
            routes = list(zip(levels, (pilot for pilot in pilots if pilot.event == number), strict=False))
            if routes and event.condition:
                blind = blind_routes(self.context.model, self.box_of(basin), event.condition, routes)
                found += [(basin, event, *each) for each in blind]
        return found

    def _find_modes(self) -> list[Ints]:
        """Return typical states of each place that gets a basin."""
        return modes_of(self.context)[: 1 if self.has_target else None]

    def _find_events(self, measures: Sequence[Measure]) -> list[Event]:
        model = self.context.model
        return [event for states in self.modes for measure in measures for event in rare_events(model, measure, states)]

    def _more_functions(self) -> list[Expr]:
        """Return the further functions of the state that the program has to compute."""
        return []

    def _design(self, crossings: dict[tuple[int, int], Expr]) -> None:
        """Settle the basins, and give them their thresholds."""
        if self.has_target:
            self._design_first_passage()
        else:
            self._design_long_run(crossings)

    def _threshold_budget(self, sequences: int) -> float:
        """Return the steps for placing each of so many threshold sequences."""
        return _THRESHOLD_SHARE * self._run_steps / max(sequences, 1)

    def _design_long_run(self, crossings: dict[tuple[int, int], Expr]) -> None:
        """Give each mode thresholds towards each other mode, and to each event that is rare in the chain as a whole."""
        self.basins = [self._settled(basin) for basin in self.basins]
        budget = self._threshold_budget(len(crossings) + len(self.basins) * len(self._levels))
        rates = np.zeros((len(self.basins),) * 2)
        pilots = self._run_pilots([(source, level, target) for (source, target), level in crossings.items()], budget)
        for (source, target), pilot in zip(crossings, pilots, strict=True):
            rates[source, target] = pilot.chance / pilot.sequence.interval
            self.basins[source].sequences.append(pilot.sequence)
        weights, aims = stationary(rates), []
        for event in self.events:
            chances = self._chances(event)
            if np.sum(weights * chances) < SELDOM:
                aims += [(int(mode), event) for mode in np.flatnonzero(chances < SELDOM)]
        self.events_aimed_at = [event for event in self.events if any(event is aim for _, aim in aims)]
        self._add_sequences(aims, budget)

    def _design_first_passage(self) -> None:
        """Make the basin of young paths; and if some trial paths outlast their budget, one of settled paths too."""
        context, pilot = self.context, self.context.structure.settled
        young = replace(self.basins[0], starts=np.array([context.model.initial], np.int64), lifespan=FOR_EVER)
        survivors, mean_length = self._trial(young)
        if len(survivors) and pilot.growing is not None and (pilot.runaway or pilot.steady):
            raise faults.escapes(context.model, pilot.growing, context.structure.may_reach_target(pilot))
        if len(survivors) and not self._can_settle(survivors):
            survivors = survivors[:0]
        if len(survivors):
            self.basins = [self._settled(replace(young, starts=survivors, lifespan=0))]
        else:
            self.basins = [replace(young, relaxation=max(mean_length, 1))]
        self.events_aimed_at = self.events
        budget = self._threshold_budget(len(self._levels))
        self._add_sequences([(0, event) for event in self.events], budget)
        if len(survivors):
            settled = self.basins[0]
            lifespan = max(WARM_UP_RELAXATIONS * settled.relaxation, pilot.length)
            lifespan += self._steps_to_rest
            self.basins = [self._trimmed(replace(settled, starts=young.starts, lifespan=lifespan)), settled]
            self._pilots = {1: self._pilots.get(0, [])}

    @property
    def _steps_to_rest(self) -> int:
        """The steps after which time has no more effect on any path; 0 if that does not apply or is not known."""
        pilot = self.context.structure.settled
        return 0 if self.period or pilot.is_early else int(_REST_MARGIN * pilot.to_mark)

    def _can_settle(self, survivors: Ints) -> bool:
        """Whether these paths have a law that they keep from now on. If not, every path is followed to its end."""
        model, pilot = self.context.model, self.context.structure.settled
        if not model.timeline:
            return True
        at_rest = survivors[:, self.program.width - 1] == mark_of(model)
        return not pilot.is_early and (is_periodic(model) or bool(at_rest.all()))

    def _trial(self, basin: Basin) -> tuple[Ints, int]:
        """Follow some paths from the start. Return the states of those that last, and the mean length of all."""
        simulator = self._simulator(basin, [])
        places, age = simulator.starts(LANES), 0
        while len(places) and age < max(_TRIAL_SHARE * self._run_steps / LANES, self._steps_to_rest):
            steps = age // 2 + 2
            moved = simulator.move(places, steps)
            places, age = moved.places[~moved.ended], age + steps
        self._charge(simulator)
        return places[:, 1:], simulator.steps // LANES

    def _trimmed(self, young: Basin) -> Basin:
        """Drop the thresholds that most young paths reach anyway, since they may start high up or pass there."""
        simulator = self._simulator(young, [sequence.formula for sequence in young.sequences])
        places, highest = simulator.starts(LANES), np.full(len(young.sequences), -np.inf)
        ages = np.unique(np.geomspace(1, young.lifespan, _YOUNG_OBSERVATIONS).astype(np.int64))
        for steps in np.diff(ages, prepend=[0, 0]).tolist():
            moved = simulator.move(places, steps)
            places, highest = moved.places, np.fmax(highest, np.median(moved.levels, axis=0))
        self._charge(simulator)
        pairs = zip(young.sequences, highest, strict=True)
        return replace(young, sequences=[replace(s, thresholds=s.thresholds[s.thresholds > top]) for s, top in pairs])

    def _settled(self, basin: Basin) -> Basin:
        """Return the basin with its measured relaxation time, and with starts at which paths have settled."""
        simulator = self._simulator(basin, [self._formulas[level] for level in self._levels])
        basin, mixes = settle(simulator, max(_SETTLING_SHARE * self._run_steps / len(self.basins), _LEAST_SETTLING))
        self._charge(simulator)
        self.mixes &= mixes
        return replace(basin, relaxation=max(basin.relaxation, int(self.period)))

    def _chances(self, event: Event) -> Floats:
        """Return the event's probability in each mode, as far as the mode's typical states show."""
        model, width = self.context.model, self.program.width
        if not (event.condition and self.cores):
            return np.zeros(len(self.basins))
        return np.array([frequency(model, event.condition, basin.starts[:, :width]) for basin in self.basins])

    def _add_sequences(self, aims: list[tuple[int, Event]], budget: float) -> None:
        """For each pair of a basin's number and an event, give the basin thresholds on each of the event's levels."""
        routes = [(basin, level, self.cores + self.events.index(aim)) for basin, aim in aims for level in aim.levels]
        for (basin, _, event), pilot in zip(routes, self._run_pilots(routes, budget), strict=True):
            rivals = [rival.sequence for rival in self._pilots[basin] if rival.event == event and rival.chance]
            most = min((len(rival.thresholds) + _MOST_EXTRA_THRESHOLDS for rival in rivals), default=None)
            self.basins[basin].sequences.append(replace(pilot.sequence, thresholds=pilot.sequence.thresholds[:most]))

    def _run_pilots(self, routes: list[tuple[int, Expr, int]], budget: float) -> list[ThresholdPilot]:
        """Run a weighted ensemble for each route: a basin's number, a level, and the number of its event."""
        self.context.log.progress("placing the levels", None)
        tasks = []
        for basin, level, event in routes:
            stream = self.context.streams.named("ladder", basin, self._formulas[level], event)
            most = self._most_thresholds.get((basin, event), MOST_THRESHOLDS)
            tasks.append(ThresholdTask(stream, self.basins[basin], self._formulas[level], event, budget, most))
        pilots = list(self.context.pool.map(place_thresholds, self.program, tasks))
        for (basin, _, _), pilot in zip(routes, pilots, strict=True):
            self._charge(pilot)
            self._pilots.setdefault(basin, []).append(pilot)
        return pilots

    def _simulator(self, basin: Basin, levels: list[int]) -> PlainSimulator:
        self._simulators += 1
        return PlainSimulator(self.program, basin, levels, self.context.streams.named("basin", self._simulators))

    def _charge(self, run: PlainSimulator | ThresholdPilot) -> None:
        self.context.meter.steps += run.steps
        self.context.meter.overhead += run.observations * (self.observation_work + self.clone_work + _RESAMPLING_WORK)


def has_rare_event(context: Context, measure: Measure) -> bool:
    """Whether the measure rests on a condition that a pilot run hardly ever meets, and a level leads there."""
    pilot = context.structure.settled
    states = pilot.snapshots.reshape(-1, context.program.width)
    # Clones gain nothing on a wait that ends within a few periods, or before time has stopped having an effect.
    ends_soon = measure.node.function == "total" and pilot.endings * pilot.to_mark > _SOON * pilot.steps
    return any(
        event.levels and (not event.condition or frequency(context.model, event.condition, states) < _RARE_ENOUGH)
        for event in rare_events(context.model, measure, states)
        if not (ends_soon and event.condition is measure.node.args[1])
    )


def has_few_valleys(context: Context) -> bool:
    """Whether the chain has a few modes with valleys between them, which clones can cross.

    Clones cannot make a slow rule fire, and so do not weigh the two sides of one.
    """
    if not context.horizon.is_endless:
        return False
    landscape = context.structure.landscape
    by_valleys = not (landscape.escapes or any(mode.by_switch for mode in landscape.modes))
    if mark_of(context.model):  # what was chosen while time had an effect is final
        by_valleys &= not any(mode.from_start for mode in landscape.modes)
    return by_valleys and 1 < len(modes_of(context)) <= _MOST_MODES
