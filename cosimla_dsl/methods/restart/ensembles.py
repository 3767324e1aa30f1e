"""A pilot run that finds how likely each value of a level is, and so where the rungs of its ladder go.

It is a weighted ensemble: a fixed number of paths, resampled without bias so that each factor of 2 in probability
holds as many of them. That needs no knowledge of the probabilities, and its work is bounded.
Its errors cost only speed. But until it has settled it makes the levels look too rare, and clones would multiply.
"""

import math
from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.inference.resampling import systematic_resample
from cosimla_dsl.methods.restart.basins import Basin, Ladder, Mover
from cosimla_dsl.methods.restart.kernel import RUNGS, SLACK

_PATHS = 256, 2048  # the fewest and the most: about ten to a rung are needed, and there may be hundreds of rungs
_MEMORIES = 64  # for which the budget must last: a path may need several to climb
_FIRST_MEMORIES, _FIRST_LOOKS = 2, 32  # at least, in the first stage; each of the others is twice the last
_KEPT = 64  # snapshots of the ensemble in a stage
_SETTLED = 1.0  # rungs by which two stages may differ; an error of that size costs a few percent
_STRIDE = 1.0  # rungs by which a path moves between two looks, on average. Fewer cost looks, and more cost variance
_AGILITY = 0.1  # how fast the interval follows that aim
_LOOK = 32  # steps that cost about as much as resampling one path
_LEAST_BUDGET = 1 << 27  # steps that it may always take to settle: about half a second
_LEAST_EVENTS = 1 << 23  # the same with clocks, whose steps cost more


@dataclass(frozen=True)
class Climb:
    """A task: to find the ladder for one level."""

    stream: tuple[int, ...]
    basin: Basin
    level: int  # its formula
    event: int  # the number of the event that it leads to
    budget: float  # steps


@dataclass(frozen=True)
class Ascent:
    ladder: Ladder
    event: int
    chance: float  # roughly, that the event holds at a look; 0 if no path got there
    states: Ints  # of the last ensemble
    weights: Floats
    steps: int
    looks: int


class _Law:
    """The law of a level under some weighted paths. Arrays are in the order of the levels."""

    def __init__(self, levels: Floats, weights: Floats, payoffs: Floats) -> None:
        self.order = np.argsort(levels, kind="stable")
        self.levels = levels[self.order]
        self.weights = weights[self.order] / weights.sum()
        gains = self.weights * payoffs[self.order]
        self.chance = float(gains.sum())
        # A level is worth as much as it is rare, for as long as the event lies beyond it.
        beyond = self._tails(gains) / self.chance if self.chance else 1.0
        self.importance = np.clip(np.maximum.accumulate(beyond / self._tails(self.weights)), 1.0, 2.0**RUNGS)

    def rungs_at(self, levels: Floats) -> Floats:
        return np.log2(self.importance[np.maximum(np.searchsorted(self.levels, levels, "right") - 1, 0)])

    def thresholds(self) -> Floats:
        powers = 2.0 ** np.arange(1, int(math.log2(self.importance[-1])) + 1)
        return self.levels[np.searchsorted(self.importance, powers)]

    def resample(self, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
        """Choose paths in proportion to weight times importance. Return their numbers, and their new weights."""
        chosen = systematic_resample(self.weights * self.importance, np.zeros(len(self.order), np.int64), count, random)
        return self.order[chosen], 1 / self.importance[chosen]

    def _tails(self, amounts: Floats) -> Floats:
        """The sum over the paths whose level is at least as high."""
        return np.cumsum(amounts[::-1])[::-1][np.searchsorted(self.levels, self.levels)]


class _Ensemble:
    def __init__(self, program: Program, climb: Climb) -> None:
        self._climb, self.mover = climb, Mover(program, climb.basin, [climb.level], climb.stream)
        self.size = int(np.clip(climb.budget / (_MEMORIES * (climb.basin.memory + _LOOK)), *_PATHS))
        self.places, self.weights = self.mover.starts(self.size), np.full(self.size, 1 / self.size)
        self.budget = max(climb.budget, _LEAST_EVENTS if program.has_clocks else _LEAST_BUDGET)
        self._pace = 1.0  # the interval, before rounding

    @property
    def interval(self) -> int:
        return round(self._pace)

    @property
    def spent(self) -> int:
        return self.mover.steps + _LOOK * self.mover.looks

    def run(self, steps: int) -> _Law:
        """Move on for about so many steps, or until the budget is spent. Return the level's law over that time."""
        kept: list[tuple[Floats, Floats, Floats]] = []
        law, before, done = None, np.zeros(self.size), 0
        while done < steps and not (kept and self.spent > self.budget):
            moved = self.mover.move(self.places, self.interval)
            levels, payoffs = np.fmax(moved.levels[:, 0], -np.inf), np.abs(moved.events[:, self._climb.event])
            if done >= len(kept) * steps / _KEPT:
                kept.append((levels.copy(), self.weights, payoffs))
            done += self.interval
            if law:
                self._adapt(float(np.mean(np.abs(law.rungs_at(levels) - before))))
            levels[moved.ended] = -np.inf
            law = _Law(levels, self.weights, payoffs * ~moved.ended)
            chosen, weights = law.resample(self.size, self.mover.random)
            self.places, self.weights = self.mover.renewed(moved)[chosen], weights / weights.sum()
            before = -np.log2(weights)
        return _Law(*map(np.concatenate, zip(*kept, strict=True)))

    def _adapt(self, stride: float) -> None:
        self._pace *= (_STRIDE / max(stride, _STRIDE / 100)) ** _AGILITY
        self._pace = min(max(self._pace, 1.0), max(self._climb.basin.memory / 2, 1.0))


def run_climb(program: Program, climb: Climb) -> Ascent:
    """Run for twice as long again and again, until the chance of the event has settled."""
    ensemble = _Ensemble(program, climb)
    steps = max(_FIRST_MEMORIES * climb.basin.memory, _FIRST_LOOKS)
    law = ensemble.run(steps)
    with np.errstate(all="ignore"):
        while (left := ensemble.budget / ensemble.spent - 1) > 1 / 4:
            steps = int(min(2, 2 * left) * steps)
            before, law = law.chance, ensemble.run(steps)
            if before and law.chance and abs(math.log2(law.chance / before)) < _SETTLED:
                break
    clones = float(np.sum(law.weights * np.maximum(law.importance / 2**SLACK - 1, 0)))
    ladder = Ladder(climb.level, law.thresholds(), ensemble.interval, clones)
    mover = ensemble.mover
    return Ascent(
        ladder, climb.event, law.chance, mover.states(ensemble.places), ensemble.weights, mover.steps, mover.looks
    )
