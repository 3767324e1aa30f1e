"""Follows weighted paths from forced firings until they have settled in a regime, or are at the target.

The paths of one generation move in step, in stretches that grow with their age. In each stretch they are read once, at
a random step. Those readings, weighted by the chances of the slow rules, are where the next generation is forced.
"""

from __future__ import annotations

from dataclasses import fields, replace
from typing import NamedTuple

import numpy as np
from scipy.special import exprel

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import KILLED_COLUMN, SURVIVAL_COLUMN
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.regimes.firing import fire
from cosimla_dsl.methods.regimes.frontier import Frontier
from cosimla_dsl.methods.regimes.regime import Regime
from cosimla_dsl.methods.restart.basins import WARM_UP_RELAXATIONS, Basin, MovedPaths, PlainSimulator, places_of

_READINGS = 16  # of a calm path, among which the origins of its excursions are chosen
_GROWTH = 4  # a stretch is at most one part in so many of the age, which bounds the steps after a path has settled
_MOST_HAZARD = 1 / 32  # in a stretch, within which a path's weight is taken to fall evenly
_WINDOW = 2.0  # a path is split, or plays Russian roulette, once it has this factor too much weight or too little
_MOST_COPIES = 64  # of a path at one time
_FORCED_GENERATIONS = 3, 16  # the fewest and the most; later firings are only as common as in the chain itself
# The size of a generation that matters, in first generations. A larger one slows the runs that rest on the first.
_LEAST_LATER_SHARE, _MOST_LATER_SHARE = 2.0, 16.0
_SETTLING_ODDS = 1 / 16  # of a firing once a path is back in a regime, where it does little that a first one would not
_STRETCH_WORK = 4e5  # nanoseconds for the bookkeeping of one stretch
_MOST_GENERATIONS = 1024  # with more, firings follow each other without end
_MOST_READINGS = 1 << 15  # that are kept for the next generation; more are thinned out
_NOWHERE = -1  # the regime of a path that has been in none


class Programs(NamedTuple):
    """The calm chain with its functions of the state, and the chain that forces a firing."""

    calm: Program
    forcing: Program


@immutable
class Columns:
    """Where a row of tallies has each weighted sum."""

    regimes: int
    events: int
    forced = 0  # the weight of the first generation

    @property
    def arrivals(self) -> slice:
        """The weight that settled in each regime."""
        return slice(1, 1 + self.regimes)

    @property
    def payoffs(self) -> slice:
        """The steps in which each event held. An ending counts as one."""
        return slice(self.arrivals.stop, self.arrivals.stop + self.events)

    @property
    def sums(self) -> slice:
        """The sums of a lane. Its survival is the weight that was absorbed, and its last sum is the hazard."""
        return slice(self.payoffs.stop, None)


@immutable
class Plan:
    """What all excursions of a run share. Formulas are numbers in the calm program's kernel `functions`."""

    regimes: list[Regime]
    chances: Ints  # the formula of each slow rule
    step_limit: float  # at which an excursion is given up
    least_weight: float  # as a share of the first; a generation with less is not forced, unless it is an early one
    later_share: float  # the size of such an early generation, as a share of the first
    payoffs: Ints  # the formula of each event
    levels: Ints  # formulas that are at their highest where their event holds
    depths: Ints  # the thresholds of each level

    @property
    def columns(self) -> Columns:
        return Columns(len(self.regimes), len(self.payoffs))


class ExcursionTask(NamedTuple):
    """The task of making independent rows of tallies, each from `size` excursions for every slow rule."""

    stream: tuple[int, ...]
    plan: Plan
    source: Regime | Ints  # the regime in which the firings are forced; or the initial state, where none is
    rows: int
    size: int


class ExcursionResult(NamedTuple):
    """What a task has found."""

    tallies: Floats  # by row and column, for one step of the source
    steps: int
    observations: int
    strays: Ints  # the last states of the paths that were given up
    seen: Ints  # one state of each stretch
    work: float  # beyond that of its steps and observations


@immutable
class _Paths:
    """The paths of one generation."""

    places: Ints
    rows: Ints
    weights: Floats
    shares: Floats  # 1 at the forced firing, and divided among the clones
    regimes: Ints  # the last one that each was seen in
    due: Floats  # the age at which it has settled there
    passed: Ints  # the thresholds below it

    def __getitem__(self, chosen: Ints | Flags) -> _Paths:
        return _Paths(*(getattr(self, each.name)[chosen] for each in fields(self)))


class _Firings(NamedTuple):
    """Firings that may be forced."""

    states: Ints
    rules: Ints
    rows: Ints
    weights: Floats
    odds: Floats  # how many paths each would begin, if none were forced

    @classmethod
    def joined(cls, parts: list[_Firings]) -> _Firings:
        return cls._make(map(np.concatenate, zip(*parts, strict=True)))

    def sampled(self, expected: Floats, random: np.random.Generator) -> _Firings:
        """Choose each firing so many times on average, and keep the expected weight of each."""
        order = np.lexsort((self.rows, self.rules))
        counts = np.diff(np.floor(np.cumsum(expected[order]) + random.random()), prepend=0.0).astype(np.int64)
        chosen = np.repeat(order, counts)
        weights, odds = (each[chosen] / expected[chosen] for each in (self.weights, self.odds))
        return _Firings(self.states[chosen], self.rules[chosen], self.rows[chosen], weights, odds)

    def by_rule(self, count: float) -> Floats:
        """Return how often to choose each, for about `count` firings that are shared equally among the rules."""
        totals = np.bincount(self.rules, self.odds)
        return np.asarray(self.odds / totals[self.rules] * count / max(int(np.count_nonzero(totals)), 1))


class _Excursions(PlainSimulator):
    """The paths of one task, and their tallies."""

    def __init__(self, programs: Programs, task: ExcursionTask) -> None:
        plan, source = task.plan, task.source
        starts = source.states if isinstance(source, Regime) else source
        basin = Basin(starts, np.concatenate([plan.payoffs, plan.chances]))
        super().__init__(programs.calm, basin, plan.levels.tolist(), task.stream)
        self._forcing, self._task, self._plan, self._columns = programs.forcing, task, plan, plan.columns
        self._frontier = Frontier(plan.depths)
        self._tallies = np.zeros((task.rows, plan.columns.payoffs.stop + programs.calm.layout.sum_count))
        self._path_steps = self._shared_steps = 0.0  # of all paths, and as if none had been split
        self._strays, self._seen = [starts[:0]], [starts[:0]]

    def run(self) -> ExcursionResult:
        task, plan = self._task, self._plan
        if isinstance(task.source, Regime):
            paths = self._forced(self._first_firings(task.source), 0)
        else:
            rows = np.arange(task.rows).repeat(task.size)
            paths = self._set_out(task.source.repeat(len(rows), axis=0), rows, np.full(len(rows), 1 / task.size))
        self._add(self._columns.forced, paths, paths.weights)
        self._forced_weight, self._first_size = float(paths.weights.sum()), len(paths.rows)
        multiplicity = 0.0
        for generation in range(1, _MOST_GENERATIONS):
            if not len(paths.rows) or len(self._strays[-1]):  # after a stray, the tallies are of no use
                break
            is_forced = generation < _FORCED_GENERATIONS[self._matters(paths.weights)]
            firings = self._follow(paths, is_forced)
            # A generation that a rare event may rest on gets about the work of the first with all its clones.
            multiplicity = multiplicity or min(self._path_steps / max(self._shared_steps, 1.0), _MOST_LATER_SHARE)
            share = max(multiplicity, _LEAST_LATER_SHARE) if self._matters(firings.weights) else plan.later_share
            wanted = firings.by_rule(share * self._first_size) if is_forced else firings.odds
            paths = self._forced(firings.sampled(wanted, self.random), generation)
        else:
            self._give_up(paths)
        strays, seen = np.concatenate(self._strays), np.concatenate(self._seen)
        return ExcursionResult(self._tallies, self.steps, self.observations, strays, seen, len(seen) * _STRETCH_WORK)

    def _matters(self, weights: Floats) -> bool:
        """Whether a generation with these weights could add to a rare event."""
        return bool(weights.sum() > self._plan.least_weight * self._forced_weight)

    def _first_firings(self, regime: Regime) -> _Firings:
        """Read fresh calm paths, and choose in each row as many firings of every slow rule that they enable."""
        task, found = self._task, []
        rows = np.arange(task.rows).repeat(task.size)
        places = self.renewed(self.move(self.starts(len(rows)), WARM_UP_RELAXATIONS * regime.relaxation // 2))
        for _ in range(_READINGS):
            # Random gaps, so that no period of the chain hides a state.
            moved = self.move(places, int(self.random.integers(1, regime.relaxation // 2 + 3)))
            chances = moved.events[:, len(self._plan.payoffs) :]
            found.append(
                self._firings(moved.places, chances, rows, np.full(len(rows), 1 / (_READINGS * task.size)), 1.0)
            )
            places = self.renewed(moved)
        firings = _Firings.joined(found)
        groups = firings.rules * task.rows + firings.rows
        return firings.sampled(task.size * firings.odds / np.bincount(groups, firings.odds)[groups], self.random)

    def _firings(self, places: Ints, chances: Floats, rows: Ints, weights: Floats, odds: Floats | float) -> _Firings:
        """List the slow firings in these places. Their weights and odds are multiplied by the rules' chances."""
        paths, rules = np.nonzero(chances > 0)
        weights, odds = (np.broadcast_to(each, len(rows))[paths] * chances[paths, rules] for each in (weights, odds))
        return _Firings(self.states(places)[paths], rules, rows[paths], weights, odds)

    def _forced(self, firings: _Firings, generation: int) -> _Paths:
        stream = (*self._task.stream, 1, generation)
        if not len(firings.rules):
            return self._set_out(firings.states, firings.rows, firings.weights)
        targets, weights = fire(self._forcing, firings.states, firings.rules, stream)
        return self._set_out(targets, firings.rows, firings.weights * weights)

    def _set_out(self, states: Ints, rows: Ints, weights: Floats) -> _Paths:
        count = len(rows)
        unsettled = np.full(count, _NOWHERE), np.full(count, np.inf), np.zeros(count, np.int64)
        return _Paths(places_of(self.program, states), rows, weights, np.ones(count), *unsettled)

    def _follow(self, paths: _Paths, is_forced: bool) -> _Firings:
        """Follow one generation to its end, and return the firings that could have interrupted it.

        If those are to be forced, each clone gets as many as any path, since it is where more can happen.
        """
        age, length, found, kept = 0, 1.0, list[_Firings](), 0
        while len(paths.rows) and age < self._plan.step_limit:
            steps = round(length)
            self._path_steps += steps * len(paths.rows)
            self._shared_steps += steps * float(paths.shares.sum())
            # Each path has a step of its own, or the rows would share an error that their scatter does not show.
            read_at = self.random.integers(steps, size=len(paths.rows))
            moved = self.move(paths.places, steps, read_at)
            payoffs, chances = np.split(moved.events_on_way, [len(self._plan.payoffs)], axis=1)
            weights = steps * paths.weights * np.exp(-moved.sums[:, -1] * read_at / steps)
            odds = np.where(paths.regimes == _NOWHERE, 1.0, _SETTLING_ODDS) if is_forced else paths.shares
            found.append(self._firings(moved.places_on_way, chances, paths.rows, weights, steps * odds))
            self._add(self._columns.payoffs, paths, (weights * ~moved.ended)[:, None] * np.abs(payoffs))
            self._seen.append(self.states(moved.places[:1]))
            paths, hazard = self._tallied(paths, moved), float(chances.sum(axis=1).max())
            age += steps
            paths, climb = self._split(self._located(paths, age), moved)
            settled = paths.due <= age
            np.add.at(self._tallies[:, self._columns.arrivals], (paths.rows[settled], paths.regimes[settled]),
                      paths.weights[settled])  # fmt: skip
            paths = paths[~settled]
            # Paths that are being split should move by about one threshold in a stretch.
            length = min(length / np.clip(climb, 1 / 2, 2), age / _GROWTH + 1, _MOST_HAZARD / (hazard or 1e-300))
            length = max(length, 1.0)
            if (kept := kept + len(found[-1].rows)) > 2 * _MOST_READINGS:
                firings = _Firings.joined(found)
                found = [firings.sampled(np.minimum(firings.by_rule(_MOST_READINGS), 1.0), self.random)]
                kept = len(found[0].rows)
        self._give_up(paths)
        return _Firings.joined(found)

    def _tallied(self, paths: _Paths, moved: MovedPaths) -> _Paths:
        """Tally the sums and the endings of a move. Return the paths after it, with the hazard off their weights."""
        hazards = moved.sums[:, -1]
        sums = moved.sums * (paths.weights * exprel(-hazards))[:, None]
        survival = np.exp(-hazards)
        paths = replace(paths, places=moved.places, weights=paths.weights * survival, shares=paths.shares * survival)
        is_stuck = moved.ended & (moved.sums[:, KILLED_COLUMN] == 0)
        sums[:, SURVIVAL_COLUMN] = paths.weights * is_stuck
        self._add(self._columns.sums, paths, sums)
        if moved.ended.any():
            payoffs, chances = np.split(moved.events, [len(self._plan.payoffs)], axis=1)
            self._add(self._columns.payoffs, paths, (paths.weights * moved.ended)[:, None] * np.abs(payoffs))
            self._give_up(paths[is_stuck & chances.any(axis=1)])  # it only waits for a slow rule
        return paths

    def _located(self, paths: _Paths, age: int) -> _Paths:
        """Note which paths have come to another regime, and when they will have settled there."""
        regimes, due, states = paths.regimes.copy(), paths.due.copy(), self.states(paths.places)
        for number, regime in enumerate(self._plan.regimes):
            others = np.flatnonzero(regimes != number)
            entered = others[regime.holds(states[others])]
            regimes[entered], due[entered] = number, age + WARM_UP_RELAXATIONS * regime.relaxation
        return replace(paths, regimes=regimes, due=due)

    def _split(self, paths: _Paths, moved: MovedPaths) -> tuple[_Paths, float]:
        """Drop the paths that have ended, split those that have risen, and thin out the clones that have fallen.

        Also return by how many thresholds the paths that matter to a rare event have moved, on average.
        """
        if not len(self._plan.levels):
            return paths[~moved.ended], 0.0
        levels, weights = np.fmax(moved.levels, -np.inf), paths.weights / self._forced_weight
        self._frontier.advance(levels, weights)
        passed = self._frontier.passed(levels)
        wanted = self._first_size * weights * 2.0**passed
        is_climbing = (wanted > _WINDOW * paths.shares) & ~moved.ended
        climb = float(np.abs(passed - paths.passed)[is_climbing].mean()) if is_climbing.any() else 0.0
        wanted = np.minimum(np.maximum(wanted, paths.shares), _MOST_COPIES)
        wanted = np.where((wanted > 1 / _WINDOW) & (wanted < _WINDOW), 1.0, wanted)
        copies = np.floor(wanted + self.random.random(len(wanted))).astype(np.int64) * ~moved.ended
        paths = replace(paths, weights=paths.weights / wanted, shares=paths.shares / wanted, passed=passed)
        return paths[np.arange(len(copies)).repeat(copies)], climb

    def _give_up(self, paths: _Paths) -> None:
        if len(paths.rows):
            self._strays.append(self.states(paths.places))

    def _add(self, columns: int | slice, paths: _Paths, amounts: Floats) -> None:
        np.add.at(self._tallies[:, columns], paths.rows, amounts)


def run_excursions(programs: Programs, task: ExcursionTask) -> ExcursionResult:
    """Carry out one task."""
    return _Excursions(programs, task).run()
