"""A pilot run that finds how likely each value of a level is, and so where its thresholds go.

It is a weighted ensemble: a fixed number of paths, resampled without bias so that each factor of 2 in probability
holds as many of them. That needs no knowledge of the probabilities, and its work is bounded.
Its errors cost only speed. But until it has settled it makes the levels look too rare, and clones would multiply.
"""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.inference.resampling import systematic_resample
from cosimla_dsl.methods.restart.basins import Basin, PlainSimulator, ThresholdSequence
from cosimla_dsl.methods.restart.kernel import HYSTERESIS, MOST_THRESHOLDS

_ENSEMBLE_SIZES = 256, 2048  # the fewest and the most paths: a threshold needs about ten, and there may be hundreds
_BUDGETED_RELAXATIONS = 64  # relaxation times for which the budget must last: a path may need several to climb
_FIRST_STAGE_RELAXATIONS, _FIRST_STAGE_STEPS = 2, 32  # the first stage lasts for the longer of these
_SNAPSHOTS_PER_STAGE = 64  # of the whole ensemble; more would give a smoother law, and cost memory
_ADAPTATION_RATE = 0.1  # how fast the interval between observations follows its aim; a higher rate makes it noisy
_RESAMPLING_STEPS = 32  # steps that cost about as much as resampling one path
# The steps that an ensemble may always take to settle, about half a second's; and the same where clocks slow them.
_LEAST_BUDGET, _LEAST_BUDGET_WITH_CLOCKS = 1 << 27, 1 << 23


class ThresholdTask(NamedTuple):
    """The task of placing the thresholds of one level."""

    stream: tuple[int, ...]
    basin: Basin
    level: int  # its formula
    event: int  # the number of the event that the level leads to
    budget: float  # in steps
    most: int = MOST_THRESHOLDS  # thresholds


class ThresholdPilot(NamedTuple):
    """What the weighted ensemble of one level has found, and what that cost."""

    sequence: ThresholdSequence
    event: int
    chance: float  # roughly, the probability that the event holds at an observation; 0 if no path got there
    states: Ints  # of the last ensemble, from the lowest level to the highest
    weights: Floats
    steps: int
    observations: int


class _LevelLaw:
    """The law of a level under some weighted paths, and the importance of each. Arrays are sorted by level.

    The importance of a level x is P(level ≥ x | event) / P(level ≥ x), made monotone: a level is worth as much as it is
    rare, for as long as the event lies beyond it.
    """

    def __init__(self, levels: Floats, weights: Floats, payoffs: Floats, most: int) -> None:
        self.order = np.argsort(levels, kind="stable")
        self.levels = levels[self.order]
        self.weights = weights[self.order] / weights.sum()
        gains = self.weights * payoffs[self.order]
        self.chance = float(gains.sum())
        beyond = self._tails(gains) / self.chance if self.chance else 1.0
        self.importance = np.clip(np.maximum.accumulate(beyond / self._tails(self.weights)), 1.0, 2.0**most)

    def thresholds_passed(self, levels: Floats) -> Floats:
        """Return log₂ of the importance at each of these levels."""
        return np.log2(self.importance[np.maximum(np.searchsorted(self.levels, levels, "right") - 1, 0)])

    def thresholds(self) -> Floats:
        """Return the levels at which the importance reaches 2, 4, 8 and so on."""
        powers = 2.0 ** np.arange(1, int(math.log2(self.importance[-1])) + 1)
        return self.levels[np.searchsorted(self.importance, powers)]

    def resample(self, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
        """Choose paths in proportion to weight times importance. Return their numbers, and their new weights."""
        chosen = systematic_resample(self.weights * self.importance, np.zeros(len(self.order), np.int64), count, random)
        return self.order[chosen], 1 / self.importance[chosen]

    def _tails(self, amounts: Floats) -> Floats:
        """For each path, sum the amounts of the paths whose level is at least as high."""
        return np.cumsum(amounts[::-1])[::-1][np.searchsorted(self.levels, self.levels)]


class _Ensemble(PlainSimulator):
    """A fixed number of weighted paths, which are resampled after each interval."""

    def __init__(self, program: Program, task: ThresholdTask) -> None:
        super().__init__(program, task.basin, [task.level], task.stream)
        steps_per_path = _BUDGETED_RELAXATIONS * (task.basin.relaxation + _RESAMPLING_STEPS)
        self.event, self.size = task.event, int(np.clip(task.budget / steps_per_path, *_ENSEMBLE_SIZES))
        self.most = task.most
        self.places, self.weights = self.starts(self.size), np.full(self.size, 1 / self.size)
        self.budget = max(task.budget, _LEAST_BUDGET_WITH_CLOCKS if program.has_clocks else _LEAST_BUDGET)
        self.interval = 1.0  # the steps between two observations, before rounding

    @property
    def spent(self) -> int:
        return self.steps + _RESAMPLING_STEPS * self.observations

    def run(self, steps: int) -> _LevelLaw:
        """Move on for about `steps` steps, or until the budget is spent. Return the level's law over that time."""
        kept: list[tuple[Floats, Floats, Floats]] = []
        law, passed_before, done = None, np.zeros(self.size), 0
        while done < steps and not (kept and self.spent > self.budget):
            moved = self.move(self.places, round(self.interval))
            levels, payoffs = np.fmax(moved.levels[:, 0], -np.inf), np.abs(moved.events[:, self.event])
            if done >= len(kept) * steps / _SNAPSHOTS_PER_STAGE:
                kept.append((levels.copy(), self.weights, payoffs))
            done += round(self.interval)
            if law:
                self._adapt_interval(float(np.mean(np.abs(law.thresholds_passed(levels) - passed_before))))
            levels[moved.ended] = -np.inf
            law = _LevelLaw(levels, self.weights, payoffs * ~moved.ended, self.most)
            chosen, weights = law.resample(self.size, self.random)
            self.places, self.weights = self.renewed(moved)[chosen], weights / weights.sum()
            passed_before = -np.log2(weights)
        levels, weights, payoffs = map(np.concatenate, zip(*kept, strict=True))
        return _LevelLaw(levels, weights, payoffs, self.most)

    def _adapt_interval(self, thresholds_moved: float) -> None:
        """Aim at a mean move of one threshold in an interval. Less costs observations, and more costs variance."""
        self.interval *= (1 / max(thresholds_moved, 0.01)) ** _ADAPTATION_RATE
        self.interval = min(max(self.interval, 1.0), max(self.basin.relaxation / 2, 1.0))


def place_thresholds(program: Program, task: ThresholdTask) -> ThresholdPilot:
    """Run an ensemble in stages that double in length, until two in a row agree on the event's chance.

    They need agree only within a factor of 2, or one threshold. An error of that size costs a few percent in speed.
    """
    ensemble = _Ensemble(program, task)
    steps = max(_FIRST_STAGE_RELAXATIONS * task.basin.relaxation, _FIRST_STAGE_STEPS)
    law = ensemble.run(steps)
    with np.errstate(all="ignore"):
        while (left := ensemble.budget / ensemble.spent - 1) > 1 / 4:
            steps = int(min(2, 2 * left) * steps)
            before, law = law, ensemble.run(steps)
            if before.chance / 2 < law.chance < 2 * before.chance:
                break
            if len(top := before.thresholds()[task.most - 1 :]) and law.thresholds_passed(top)[0] > task.most - 1:
                break  # the event lies beyond the last threshold, which has not moved
    clone_steps = float(np.sum(law.weights * np.maximum(law.importance / 2**HYSTERESIS - 1, 0)))
    sequence = ThresholdSequence(task.level, law.thresholds(), round(ensemble.interval), clone_steps)
    states, cost = ensemble.states(ensemble.places), (ensemble.steps, ensemble.observations)
    return ThresholdPilot(sequence, task.event, law.chance, states, ensemble.weights, *cost)
