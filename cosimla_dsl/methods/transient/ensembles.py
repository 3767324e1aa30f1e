"""Weighted ensembles to a deadline: at short intervals, paths that are nearer to a rare event are cloned.

A *route* is an event with one importance function, whose value is a path's *level*. The paths of one ensemble are
sorted into bins by the weight that lies at or above their level. Each bin is then resampled to the same number of
paths, and keeps its weight. So every mean is kept, and ensembles are independent.
"""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import when
from cosimla_dsl.inference.resampling import systematic_resample
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.paths import (
    COLUMN_WORK,
    Batch,
    BatchSetup,
    BatchSums,
    IndependentPaths,
)
from cosimla_dsl.methods.transient.solution import CELLS
from cosimla_dsl.options import Options
from cosimla_dsl.result.approach import Way
from cosimla_dsl.simulation.space import function_values
from cosimla_dsl.structure.rare_events import Event, rare_events

_BIN_SIZE = 48  # paths in a bin. With 12, the same work gave wider intervals, and ensembles with heavy tails
_ARRIVED = 1e300  # the level of a state in which its event holds
_BIN_RATIO, _LAST_BIN = 2.5, 250  # of the weights above two neighbouring bins; the last bin is then at about 1e-100
# The interval between two resamplings changes by this factor, until this share of the paths change their level in one.
_INTERVAL_FACTOR, _CHANGING_SHARE = 1.25, 0.6
_FEWEST_ROUNDS, _MOST_ROUNDS = 32, 4096  # the limits on the number of intervals up to the deadline
_RESAMPLING_WORK = 250.0  # to find a path's level on one route, and to resample it
_ENSEMBLES_PER_BATCH = 8


class WeightedEnsembles(IndependentPaths):
    """Estimates measures that rest on a rare event. A unit is one weighted ensemble, from the initial state."""

    way = Way.CLONING
    serves = Need.DEADLINE | Need.CLOCKS | Need.CLONES
    paths_in_unit = _BIN_SIZE
    _largest_batch = _ENSEMBLES_PER_BATCH

    @classmethod
    def objection(cls, measure: Measure, options: Options) -> str | None:
        """Clones carry weights and need a last time, so they give no law, no `next` and no infinite deadline."""
        if measure.labels or measure.horizon.by_jumps or measure.horizon.for_ever:
            return f"--estimator {options.estimator} cannot give this measure with a time bound"
        return super().objection(measure, options)

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        paths = IndependentPaths(context, measures)
        return cls.taking_over(paths, measures) or [paths]

    @classmethod
    def taking_over(cls, method: Method, wanted: Sequence[Measure]) -> list[Method]:
        """Return ensembles for the wanted measures that have a rare event, and `method` restricted to the rest.

        Measures that differ from those only in their times get ensembles too. With no rare event, return nothing.
        """
        if method.has_long_paths:  # the budget would not finish one ensemble
            return []
        context, numbering, events = method.context, Numbering(), dict[int, list[Event]]()

        def reward_of(measure: Measure) -> int:
            return numbering.of(measure.node.args[0])

        for measure in wanted:
            if not measure.labels and reward_of(measure) not in events:
                found = rare_events(context.model, measure, method.visited)
                events[reward_of(measure)] = [event for event in found if event.levels]
        rare = [measure for measure in method.measures if events.get(reward_of(measure)) and not measure.labels]
        others = [measure for measure in method.measures if measure not in rare]
        if not rare:
            return []
        clones = cls(context, rare, [event for each in events.values() for event in each])
        return [clones, method.restricted_to(others)] if others else [clones]

    def __init__(self, context: Context, measures: Sequence[Measure], events: Sequence[Event]) -> None:
        super().__init__(context, measures)
        self.name, self.description = "multilevel", "weighted ensembles"
        self._routes = [(event, level) for event in events for level in event.levels]
        there = ir.Const(ir.Type.REAL, _ARRIVED)
        levels = [when(event.condition, there, level) if event.condition else level for event, level in self._routes]
        program, importances = with_functions(context.program, context.model, levels)
        self.setup = self.setup._replace(program=program, importances=importances)
        self._observations_per_step = 0.0

    @property
    def step_work(self) -> float:
        program = self.context.program
        per_observation = _RESAMPLING_WORK * len(self._routes) + COLUMN_WORK * program.width + program.restart_work
        return self._timed_step_work + self._observations_per_step * per_observation

    @property
    def plain_steps(self) -> float:
        return float(self.counts[0] * _BIN_SIZE * self._path_steps)

    @property
    def pursued(self) -> frozenset[ir.Expr]:
        """The parts of the rewards that belong to the events which clones have got to."""
        pairs = zip(self._routes, self._arrivals, strict=True)
        return frozenset(node for (event, _), arrivals in pairs if arrivals for node in event.nodes)

    def restart(self, planned: Ints) -> None:
        super().restart(planned)
        self._arrivals: Ints = np.zeros(1, np.int64)

    def _run(self, batches: list[Batch]) -> list[BatchSums]:
        results = list(self.context.pool.map(_run_ensembles, self.setup, batches))
        reports = [report for report, _, _ in results]
        self._arrivals = self._arrivals + sum(arrivals for _, arrivals, _ in results)
        self._observations_per_step = sum(count for _, _, count in results) / sum(each.steps for each in reports)
        return reports


def _run_ensembles(setup: BatchSetup, batch: Batch) -> tuple[BatchSums, Ints, int]:
    """Simulate a batch of ensembles.

    Return its sums; by route, in how many ensembles some path got to the event; and how often a path was observed.
    """
    ensembles, sums = _Ensembles(setup, batch), np.zeros((len(setup.readouts), CELLS, 2))
    for number, readout in enumerate(setup.readouts):
        ensembles.run_to(readout.time)
        if readout.cumulative:
            moments = [ensembles.integrals[readout.column] - readout.centre]
        else:
            excess = readout.values(ensembles.bundle) - readout.centre
            moments = [ensembles.total(excess), ensembles.total(excess**2)]
        for power, moment in enumerate(moments):
            sums[number, :, power] = np.bincount(batch.cells, moment, CELLS)
    steps = ensembles.bundle.steps + ensembles.observations
    return BatchSums(sums, {}, steps, ensembles.paths), ensembles.arrived.sum(axis=1), ensembles.observations


class _Ensembles:
    """The ensembles of one batch, whose paths move together in one bundle."""

    def __init__(self, setup: BatchSetup, batch: Batch) -> None:
        self._setup, self._count = setup, len(batch.cells)
        self._random = np.random.default_rng([*batch.stream, 2])
        self.bundle = setup.started(batch.stream, self._count * _BIN_SIZE)
        self._owners = np.repeat(np.arange(self._count), _BIN_SIZE)  # the ensemble of each path
        self._weights = np.full(len(self._owners), 1 / _BIN_SIZE)
        self._levels = self._importances()
        self._deadline = setup.readouts[-1].time
        self._interval = self._deadline / _MOST_ROUNDS
        # By column and ensemble. Integrals are taken off the paths before each resampling, which would only add noise.
        self.integrals = {readout.column: np.zeros(self._count) for readout in setup.readouts if readout.cumulative}
        self.arrived = np.zeros((len(self._levels), self._count), np.bool_)  # by route and ensemble
        self.observations, self.paths = 0, len(self._owners)

    def total(self, amounts: Floats) -> Floats:
        """Return each ensemble's sum of weight times amount, given one amount for each path."""
        return np.bincount(self._owners, self._weights * amounts, self._count).astype(float)

    def run_to(self, time: float) -> None:
        """Resample and move the paths in turn, until they are at this time."""
        setup, bundle = self._setup, self.bundle
        while bundle.time < time:
            if bundle.time >= 0:
                self._resample()
            interval = self._interval if setup.timekeeping.continuous else max(round(self._interval), 1)
            running = bundle.paths.clocks < np.inf
            bundle.run_to(min(max(bundle.time, 0.0) + interval, time) if running.any() else time, setup.step_limit)
            for column, integral in self.integrals.items():
                integral += self.total(bundle.paths.integrals[:, column])
                bundle.paths.integrals[:, column] = 0.0
            before, self._levels = self._levels, self._importances()
            self._adapt(np.any(before != self._levels, axis=0)[running])
            for route, levels in enumerate(self._levels):
                self.arrived[route, self._owners[levels >= _ARRIVED]] = True
            self.observations += len(self._owners)

    def _importances(self) -> Floats:
        """The levels, by route and path. A level only steers, so one that has no value counts as low."""
        assert self._setup.importances is not None
        levels = function_values(self._setup.program, self._setup.importances, self.bundle.paths.states)
        return np.nan_to_num(levels, nan=-_ARRIVED)

    def _adapt(self, changed: Flags) -> None:
        """Shorten the interval if many paths have changed their level in the last one, and lengthen it otherwise."""
        is_long = changed.sum() > _CHANGING_SHARE * len(changed)
        interval = self._interval * (1 / _INTERVAL_FACTOR if is_long else _INTERVAL_FACTOR)
        self._interval = min(max(interval, self._deadline / _MOST_ROUNDS), self._deadline / _FEWEST_ROUNDS)

    def _resample(self) -> None:
        """Resample each bin systematically. A path is binned on the route on which it is farthest ahead.

        Paths that have ended, and paths that have arrived, have bins of their own.
        """
        depths = np.array([self._depths(levels) for levels in self._levels])
        route, paths = np.argmax(depths, axis=0), np.arange(len(self._owners))
        levels, ended = self._levels[route, paths], self.bundle.paths.clocks == np.inf
        kinds = 2 * ended + (levels >= _ARRIVED)
        keys = ((self._owners * len(depths) + route) * (_LAST_BIN + 1) + depths[route, paths]) * 4 + kinds
        order = np.lexsort((levels, keys))
        bins = np.cumsum(np.diff(keys[order], prepend=-1) > 0) - 1
        weights = np.bincount(bins, self._weights[order])
        chosen = order[systematic_resample(self._weights[order], bins, _BIN_SIZE, self._random)]
        self.paths += int(np.count_nonzero(np.diff(chosen) == 0))
        self.bundle.select(chosen)
        self._owners, self._levels = self._owners[chosen], self._levels[:, chosen]
        self._weights = np.repeat(weights / _BIN_SIZE, _BIN_SIZE)

    def _depths(self, levels: Floats) -> Ints:
        """Each path's bin on one route: −log of the weight at or above its level, to the base `_BIN_RATIO`."""
        order = np.lexsort((-levels, self._owners))
        owners, ranked = self._owners[order], levels[order]
        ranks = np.arange(len(order)) - np.searchsorted(owners, owners)
        # Each ensemble is summed in a row of its own, so that light paths keep their digits.
        above = np.zeros((self._count, ranks.max() + 1))
        above[owners, ranks] = self._weights[order]
        tails = np.cumsum(above, axis=1)[owners, ranks]
        is_last = np.append((np.diff(owners) != 0) | (np.diff(ranked) != 0), True)  # of those with the same level
        tails = tails[is_last][np.cumsum(is_last) - is_last]
        depths = np.empty(len(order), np.int64)
        depths[order] = np.clip(-np.log(tails) / np.log(_BIN_RATIO), 0, _LAST_BIN)
        return depths
