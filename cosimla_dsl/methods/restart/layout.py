"""Lays out a run with clones, from pilot runs: its basins, and the ladders that lead out of each."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import ONE, ZERO, when
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.restart.basins import FOR_EVER, Basin, Ladder, Mover, settle
from cosimla_dsl.methods.restart.blind_sides import BlindSide, blind_sides
from cosimla_dsl.methods.restart.ensembles import Ascent, Climb, run_climb
from cosimla_dsl.methods.restart.leaps import Leaps, leaps_of
from cosimla_dsl.methods.restart.solution import stationary
from cosimla_dsl.methods.restart.valleys import Valleys, modes_of
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation import faults
from cosimla_dsl.structure.rare_events import SELDOM, Event, frequency, rare_events

# Shares of the run's steps, which each kind of pilot run may take at most.
_FOR_SETTLING, _FOR_LIVES, _FOR_LADDERS = 1 / 32, 1 / 64, 1 / 6
_LEAST_SETTLING = 1 << 20  # steps that it may always take
SETTLED = 8  # memories after which a path has forgotten its start, to 3 parts in 10,000
_OUTDONE = 12  # rungs; a route that is so much rarer than another to the same event is followed no further
# Nanoseconds: for a look, without its formulas; for a clone, and each of its variables; to resample a pilot's path.
_LOOK_WORK, _CLONE_WORK, _WORK_PER_VARIABLE, _RESAMPLING = 30.0, 60.0, 6.0, 100.0
_HARDLY_EVER = 1e-3  # of a pilot run's states. For a commoner event, other methods gain more than cloning does
_MOST_MODES = 4  # each has a ladder to each other
_AGES = 32  # at which young paths are looked at


class Layout:
    """With no target, each basin is a mode, and a path ends when it enters the core of another.

    With a target, the first basin holds the paths from the initial state. If they do not all end soon, they are handed
    over after a while to a second one, in which the chain has settled.
    """

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        self._context, model = context, context.model
        self.budget = context.run_steps  # the steps of the whole run
        self.has_target = context.horizon.until is not None
        self.mixes = True  # whether every basin's paths forgot their starts within a pilot run
        self._ascents: dict[int, list[Ascent]] = {}  # by basin
        self._movers = 0

        self.modes = modes = modes_of(context)[: 1 if self.has_target else None]
        self.cores = len(modes) if len(modes) > 1 else 0  # their events come first
        self.events = _distinct([each for states in modes for m in measures for each in rare_events(model, m, states)])
        for hint in {measure.node.level for measure in measures if measure.node.level}:
            evaluate(model, hint, modes[0][0])  # a level that has no value in a typical state is a slip

        valleys = Valleys(model, modes)
        cores = [when(valleys.core(mode), ONE) for mode in range(self.cores)]
        pairs = [(a, b) for a in range(self.cores) for b in range(self.cores) if a != b]
        crossings = {pair: valleys.level(*pair) for pair in pairs}
        payoffs, levels = [each.payoff for each in self.events], [x for each in self.events for x in each.levels]
        functions = [ZERO, *cores, *crossings.values(), *payoffs, *levels]
        self.program, formulas = with_functions(context.program, model, functions)
        self._formulas = dict(zip(functions, formulas.tolist(), strict=True))

        self.basins: list[Basin] = []
        for mode, states in enumerate(modes):
            exits = [ZERO if other == mode else core for other, core in enumerate(cores)]
            if model.has_clocks and not self.cores:  # fresh clocks would lose how periodic ones are set apart
                states = context.structure.settled.resumable
            self.basins.append(Basin(states, np.array(self._of([*exits, *payoffs]), np.int64), self.cores))
        if self.has_target:
            self._lay_out_lives()
        else:
            self._lay_out_modes(crossings)

    @property
    def look_work(self) -> float:
        return _LOOK_WORK + float(self.program.function_works.sum())

    @property
    def clone_work(self) -> float:
        """Of putting a path away, and of taking it up again."""
        return _CLONE_WORK + _WORK_PER_VARIABLE * self.program.width + self.program.restart_work

    @cached_property
    def leaps(self) -> dict[int, list[Leaps]]:
        """By basin and ladder. The shares are those of all routes to the same event."""
        found: dict[int, list[Leaps]] = {}
        for number, ascents in self._ascents.items():
            basin = self.basins[number]
            for ascent in ascents:
                leaps = leaps_of(
                    self._context, ascent, self._mover(basin, [ascent.ladder.formula]), self._states(basin)
                )
                easiest = min(len(each.ladder.thresholds) for each in ascents if each.event == ascent.event)
                share = 2.0 ** (easiest - len(ascent.ladder.thresholds))
                found.setdefault(number, []).append(leaps._replace(shares=share * leaps.shares))
        return found

    @cached_property
    def blind_sides(self) -> list[tuple[Event, BlindSide]]:
        found = []
        for ascents, (number, event) in product(self._ascents.values(), enumerate(self.events, self.cores)):
            levels = [None if level is event.measure.node.level else level for level in event.levels]
            routes = list(zip(levels, (each for each in ascents if each.event == number), strict=False))
            if routes and event.condition:
                found += [(event, side) for side in blind_sides(self._context.model, event.condition, routes)]
        return found

    def _lay_out_modes(self, crossings: dict[tuple[int, int], Expr]) -> None:
        """A mode's ladders lead to each other mode, and to each event that is rare in the chain as a whole."""
        self.basins = [self._settled(basin) for basin in self.basins]
        budget = _FOR_LADDERS * self.budget / max(len(crossings) + len(self.basins) * self._routes, 1)
        rates = np.zeros((len(self.basins),) * 2)
        ascents = self._climb([(source, level, target) for (source, target), level in crossings.items()], budget)
        for (source, target), ascent in zip(crossings, ascents, strict=True):
            rates[source, target] = ascent.chance / ascent.ladder.interval
            self._add(source, ascent.ladder)
        weights, aims = stationary(rates), []
        for event in self.events:
            chances = self._chances(event)
            if np.sum(weights * chances) < SELDOM:
                aims += [(int(mode), event) for mode in np.flatnonzero(chances < SELDOM)]
        self.events_aimed_at = [event for event in self.events if any(event is aim for _, aim in aims)]
        self._add_ladders(aims, budget)

    def _lay_out_lives(self) -> None:
        context, pilot = self._context, self._context.structure.settled
        young = replace(self.basins[0], starts=np.array([context.model.initial], np.int64), lifespan=FOR_EVER)
        survivors, life = self._trial(young)
        if len(survivors) and pilot.growing is not None and (pilot.runaway or pilot.steady):
            raise faults.escapes(context.model, pilot.growing, context.structure.may_reach_target(pilot))
        if len(survivors):
            self.basins = [self._settled(replace(young, starts=survivors, lifespan=0))]
        else:
            self.basins = [replace(young, memory=max(life, 1))]
        self.events_aimed_at = self.events
        self._add_ladders([(0, event) for event in self.events], _FOR_LADDERS * self.budget / max(self._routes, 1))
        if len(survivors):
            settled = self.basins[0]
            young = replace(young, lifespan=max(SETTLED * settled.memory, pilot.length), memory=settled.memory)
            self.basins = [replace(young, ladders=self._from_the_start(young, settled.ladders)), settled]
            self._ascents = {1: self._ascents.get(0, [])}

    def _trial(self, basin: Basin) -> tuple[Ints, int]:
        """Follow some paths from the start. Return the states of those that last, and the mean length of all."""
        mover = self._mover(basin, [])
        places, age = mover.starts(LANES), 0
        while len(places) and age * LANES < _FOR_LIVES * self.budget:
            steps = age // 2 + 2
            moved = mover.move(places, steps)
            places, age = moved.places[~moved.ended], age + steps
        self._count(mover.steps, mover.looks)
        return places[:, 1:], mover.steps // LANES

    def _from_the_start(self, young: Basin, ladders: list[Ladder]) -> list[Ladder]:
        """The ladders without the rungs that most young paths reach. They may start high up, or pass there."""
        mover = self._mover(young, [ladder.formula for ladder in ladders])
        places, highest = mover.starts(LANES), np.full(len(ladders), -np.inf)
        ages = np.unique(np.geomspace(1, young.lifespan, _AGES).astype(np.int64))
        for steps in np.diff(ages, prepend=[0, 0]).tolist():
            moved = mover.move(places, steps)
            places, highest = moved.places, np.fmax(highest, np.median(moved.levels, axis=0))
        self._count(mover.steps, mover.looks)
        pairs = zip(ladders, highest, strict=True)
        return [replace(ladder, thresholds=ladder.thresholds[ladder.thresholds > top]) for ladder, top in pairs]

    def _settled(self, basin: Basin) -> Basin:
        mover = self._mover(basin, self._of([level for event in self.events for level in event.levels]))
        settling = settle(mover, max(_FOR_SETTLING * self.budget / len(self.basins), _LEAST_SETTLING))
        self._count(mover.steps, mover.looks)
        self.mixes &= settling.mixes
        return replace(basin, starts=settling.states, memory=settling.memory)

    def _chances(self, event: Event) -> Floats:
        """Of the event in each mode, as far as its typical states show."""
        model, condition = self._context.model, event.condition
        if not (condition and self.cores):
            return np.zeros(len(self.basins))
        return np.array([frequency(model, condition, self._states(basin)) for basin in self.basins])

    def _add_ladders(self, aims: list[tuple[int, Event]], budget: float) -> None:
        """One for each route from each of these basins to its event."""
        routes = [(basin, level, self.cores + self.events.index(aim)) for basin, aim in aims for level in aim.levels]
        ascents = self._climb(routes, budget)
        for (basin, _, event), ascent in zip(routes, ascents, strict=True):
            rivals = [each for each in self._ascents[basin] if each.event == event]
            most = min((len(each.ladder.thresholds) + _OUTDONE for each in rivals if each.chance), default=None)
            self._add(basin, replace(ascent.ladder, thresholds=ascent.ladder.thresholds[:most]))

    def _climb(self, routes: list[tuple[int, Expr, int]], budget: float) -> list[Ascent]:
        """Each route is a basin, a level, and the number of its event."""
        context, climbs = self._context, []
        context.log.progress("placing the levels", None)
        for basin, level, event in routes:
            stream = context.streams.named("ladder", basin, self._formulas[level], event)
            climbs.append(Climb(stream, self.basins[basin], self._formulas[level], event, budget))
        ascents = list(context.pool.map(run_climb, self.program, climbs))
        for (basin, _, _), ascent in zip(routes, ascents, strict=True):
            self._count(ascent.steps, ascent.looks)
            self._ascents.setdefault(basin, []).append(ascent)
        return ascents

    def _add(self, number: int, ladder: Ladder) -> None:
        basin = self.basins[number]
        self.basins[number] = replace(basin, ladders=[*basin.ladders, ladder])

    @property
    def _routes(self) -> int:
        return sum(len(event.levels) for event in self.events)

    def _states(self, basin: Basin) -> Ints:
        return basin.starts[:, : self.program.width]

    def _of(self, functions: list[Expr]) -> list[int]:
        return [self._formulas[function] for function in functions]

    def _mover(self, basin: Basin, levels: list[int]) -> Mover:
        self._movers += 1
        return Mover(self.program, basin, levels, self._context.streams.named("basin", self._movers))

    def _count(self, steps: int, looks: int) -> None:
        self._context.meter.steps += steps
        self._context.meter.overhead += looks * (self.look_work + self.clone_work + _RESAMPLING)


def _distinct(events: list[Event]) -> list[Event]:
    """Several modes may find the same one."""
    return list({(event.measure, event.switches, event.text, len(event.levels)): event for event in events}.values())


def has_rare_event(context: Context, measure: Measure) -> bool:
    """Whether the measure rests on a condition that a pilot run hardly ever meets, and a level leads there."""
    states = context.structure.settled.snapshots.reshape(-1, context.program.width)
    return any(
        event.levels and (not event.condition or frequency(context.model, event.condition, states) < _HARDLY_EVER)
        for event in rare_events(context.model, measure, states)
    )


def has_few_valleys(context: Context) -> bool:
    """Whether the chain has a few modes with valleys between them, which clones can cross.

    They cannot make a slow rule fire, and so do not weigh the two sides of one.
    """
    if not context.horizon.is_endless:
        return False
    landscape = context.structure.landscape
    by_valleys = not (landscape.escapes or any(mode.by_switch for mode in landscape.modes))
    return by_valleys and 1 < len(modes_of(context)) <= _MOST_MODES
