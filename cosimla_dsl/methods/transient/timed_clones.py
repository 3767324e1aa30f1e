"""Weighted ensembles to a deadline: at short intervals, paths that are nearer to a rare event are cloned.

The paths of one ensemble are sorted into bins by the weight that lies at or above their level. Each bin is then
resampled to the same number of paths, and keeps its weight. So every mean is kept, and ensembles are independent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.inference.resampling import systematic_resample
from cosimla_dsl.methods.transient.timed_paths import CELLS, Batch, Experiment, Harvest, by_time, read, started
from cosimla_dsl.simulation.space import function_values

BROOD = 48  # paths in a bin. With 12, the same work gave wider intervals, and ensembles with heavy tails
ARRIVED = 1e300  # the level of a state in which its event holds
_BIN_RATIO, _DEEPEST = 2.5, 250  # of the weights above two neighbouring bins; the last bin is at about 1e-100
_CHANGING = 0.6  # the interval adapts until this share of the paths change their level in one
_ADAPTING = 1.25
_FEWEST_ROUNDS, _MOST_ROUNDS = 32, 4096


class Ascent(NamedTuple):
    experiment: Experiment  # its program has the levels as functions
    formulas: Ints  # one for each route to an event


class Brood(NamedTuple):
    harvest: Harvest
    arrivals: Ints  # by route: the ensembles in which some path got to the event
    looks: int  # at a path, summed over the rounds


def run_ensembles(ascent: Ascent, batch: Batch) -> Brood:
    dials = ascent.experiment.dials
    ensembles, sums = _Ensembles(ascent, batch), np.zeros((len(dials), CELLS, 2))
    cells = (batch.first + np.arange(batch.size)) % CELLS
    for time, numbers in by_time(dials):
        ensembles.run_to(time)
        for number in numbers:
            dial = dials[number]
            if dial.cumulative:
                moments = [ensembles.integrals(dial.column) - dial.centre]
            else:
                excess = read(ensembles.bundle, dial)[0] - dial.centre
                moments = [ensembles.total(excess), ensembles.total(excess**2)]
            for power, moment in enumerate(moments):
                sums[number, :, power] = np.bincount(cells, moment, CELLS)
    steps = ensembles.bundle.steps + ensembles.looks
    return Brood(Harvest(sums, {}, steps, ensembles.paths), ensembles.arrived.sum(axis=1), ensembles.looks)


class _Ensembles:
    def __init__(self, ascent: Ascent, batch: Batch) -> None:
        self._ascent, self._count = ascent, batch.size
        self._random = np.random.default_rng([*batch.stream, 2])
        self.bundle = started(ascent.experiment, batch.stream, batch.size * BROOD)
        self._owners = np.repeat(np.arange(batch.size), BROOD)
        self._weights = np.full(len(self._owners), 1 / BROOD)
        self._levels = self._measure()
        self._deadline = ascent.experiment.dials[-1].time
        self._interval = self._deadline / _MOST_ROUNDS
        # An integral is banked before each resampling, which would only add noise to it.
        self._banked = {dial.column: np.zeros(batch.size) for dial in ascent.experiment.dials if dial.cumulative}
        self.arrived = np.zeros((len(ascent.formulas), batch.size), np.bool_)
        self.looks, self.paths = 0, len(self._owners)

    def total(self, amounts: Floats) -> Floats:
        return np.bincount(self._owners, self._weights * amounts, self._count).astype(float)

    def integrals(self, column: int) -> Floats:
        return self._banked[column]

    def run_to(self, time: float) -> None:
        experiment, bundle = self._ascent.experiment, self.bundle
        while bundle.time < time:
            if bundle.time >= 0:
                self._resample()
            interval = self._interval if experiment.timekeeping.continuous else max(round(self._interval), 1)
            running = bundle.paths.clocks < np.inf
            bundle.run_to(min(max(bundle.time, 0.0) + interval, time) if running.any() else time, experiment.step_limit)
            for column, banked in self._banked.items():
                banked += self.total(bundle.paths.integrals[:, column])
                bundle.paths.integrals[:, column] = 0.0
            before, self._levels = self._levels, self._measure()
            self._adapt(np.any(before != self._levels, axis=0)[running])
            for route, levels in enumerate(self._levels):
                self.arrived[route, self._owners[levels >= ARRIVED]] = True
            self.looks += len(self._owners)

    def _measure(self) -> Floats:
        """By route and path. A level only steers, so one that has no value counts as low."""
        levels = function_values(self._ascent.experiment.program, self._ascent.formulas, self.bundle.paths.states)
        return np.nan_to_num(levels, nan=-ARRIVED)

    def _adapt(self, changed: Flags) -> None:
        interval = self._interval * (1 / _ADAPTING if changed.sum() > _CHANGING * len(changed) else _ADAPTING)
        self._interval = min(max(interval, self._deadline / _MOST_ROUNDS), self._deadline / _FEWEST_ROUNDS)

    def _resample(self) -> None:
        depths = np.array([self._depths(levels) for levels in self._levels])
        route, paths = np.argmax(depths, axis=0), np.arange(len(self._owners))
        levels, ended = self._levels[route, paths], self.bundle.paths.clocks == np.inf
        kinds = 2 * ended + (levels >= ARRIVED)
        keys = ((self._owners * len(depths) + route) * (_DEEPEST + 1) + depths[route, paths]) * 4 + kinds
        order = np.lexsort((levels, keys))
        bins = np.cumsum(np.diff(keys[order], prepend=-1) > 0) - 1
        weights = np.bincount(bins, self._weights[order])
        chosen = order[systematic_resample(self._weights[order], bins, BROOD, self._random)]
        self.paths += int(np.count_nonzero(np.diff(chosen) == 0))
        self.bundle.select(chosen)
        self._owners, self._levels = self._owners[chosen], self._levels[:, chosen]
        self._weights = np.repeat(weights / BROOD, BROOD)

    def _depths(self, levels: Floats) -> Ints:
        """Each path's bin on one route: how many ratios the weight at or above its level is below 1."""
        order = np.lexsort((-levels, self._owners))
        owners, ranked = self._owners[order], levels[order]
        ranks = np.arange(len(order)) - np.searchsorted(owners, owners)
        above = np.zeros(
            (self._count, ranks.max() + 1)
        )  # a row for each ensemble, so that light paths keep their digits
        above[owners, ranks] = self._weights[order]
        tails = np.cumsum(above, axis=1)[owners, ranks]
        is_last = np.append((np.diff(owners) != 0) | (np.diff(ranked) != 0), True)  # of those with the same level
        tails = tails[is_last][np.cumsum(is_last) - is_last]
        depths = np.empty(len(order), np.int64)
        depths[order] = np.clip(-np.log(tails) / np.log(_BIN_RATIO), 0, _DEEPEST)
        return depths
