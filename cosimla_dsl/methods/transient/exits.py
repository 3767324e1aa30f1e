"""Where and when mass has left a projection. These are the starts of the paths that follow it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.transient.projection import Projection

_MOST_EXIT_NUMBERS = 1 << 23  # in all the exits that a log keeps: 64 MiB
_BLOCK_NUMBERS = 1 << 18  # of the exits' states are copied at a time: 2 MiB, which stay in the cache
_EXIT_SAMPLE_SIZE = 96  # about this many exits are followed, to estimate what the lost mass could have earned


class Timing(NamedTuple):
    """The law of an exit's time: `start` plus the time of event number `steps` of a Poisson process.

    It is conditional on that event coming within `duration`.
    """

    start: float
    steps: float = 0.0  # with none, it is at `start` itself
    rate: float = 1.0  # of the Poisson process
    duration: float = 0.0


class Exits(NamedTuple):
    """Weighted starts of paths. Arrays are by start."""

    states: Ints
    weights: Floats
    timings: Floats  # rows of `Timing`
    least_weight: float = 0.0  # lighter exits were thinned to this weight w, which adds a variance w Σ weight f²

    def draw(self, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
        """Draw independent states and times, in proportion to the weights."""
        if len(self.weights) == 1 and not Timing(*self.timings[0]).steps:
            return np.repeat(self.states, count, axis=0), np.full(count, self.timings[0, 0])
        counts = random.multinomial(count, self.weights / self.weights.sum())
        chosen = random.permutation(np.repeat(np.arange(len(counts)), counts))
        return self.states[chosen], self.times(chosen, random)

    def times(self, chosen: Ints, random: np.random.Generator) -> Floats:
        """Draw a time for each of the chosen exits, from its truncated gamma law."""
        start, steps, rate, duration = self.timings[chosen].T
        delays = random.gamma(steps) / rate
        if (late := delays > duration).any():  # drawn again, this time by inverting the law within the duration
            from scipy.special import gammainc, gammaincinv  # a slow import

            chances = random.random(late.sum()) * gammainc(steps[late], (rate * duration)[late])
            delays[late] = np.minimum(gammaincinv(steps[late], chances) / rate[late], duration[late])
        return start + delays


class ExitLog:
    """Collects exits. When they are too many, the light ones play Russian roulette, which keeps every mean."""

    def __init__(self, width: int, random: np.random.Generator) -> None:
        self._random, self._most = random, _MOST_EXIT_NUMBERS // (width + len(Timing._fields) + 1)
        self._parts = [Exits(np.zeros((0, width), np.int64), np.zeros(0), np.zeros((0, len(Timing._fields))))]
        self._count, self._least_weight = 0, 0.0

    def add(self, weights: Floats, states_at: Callable[[Ints], Ints], timing: Timing) -> None:
        """Log exits that share a timing. `states_at` gives the states for the indices of the weights that are kept."""
        if np.count_nonzero(weights) > self._most:  # they are thinned first, since their states could fill the memory
            self._least_weight = max(self._least_weight, 2 * float(weights.sum()) / self._most)
        kept, weights = self._thinned(weights)
        self._parts.append(Exits(states_at(kept), weights, np.tile(timing, (len(kept), 1))))
        self._count += len(kept)
        if self._count > self._most:
            whole = self.exits
            self._least_weight = max(2 * self._least_weight, 2 * float(whole.weights.sum()) / self._most)
            kept, weights = self._thinned(whole.weights)
            self._parts, self._count = [Exits(whole.states[kept], weights, whole.timings[kept])], len(kept)

    def join(self, other: ExitLog) -> None:
        """Take in the exits of a log that came from `branch`."""
        self._parts += other._parts
        self._count, self._least_weight = self._count + other._count, max(self._least_weight, other._least_weight)

    def branch(self) -> ExitLog:
        """Make an empty log, for exits that may yet be thrown away."""
        other = ExitLog(self._parts[0].states.shape[1], self._random)
        other._least_weight = self._least_weight
        return other

    @property
    def exits(self) -> Exits:
        states, weights, timings = (np.concatenate([part[field] for part in self._parts]) for field in range(3))
        return Exits(states, weights, timings, self._least_weight)

    def _thinned(self, weights: Floats) -> tuple[Ints, Floats]:
        """Play Russian roulette with the weights below the least. Return the survivors' indices and new weights."""
        kept = np.flatnonzero(weights > (self._least_weight and self._least_weight * self._random.random(len(weights))))
        return kept, np.maximum(weights[kept], self._least_weight)


class ExitSample:
    """A small weighted sample of the exits, which represents the unlikely and the distant as well as the likely."""

    def __init__(self, width: int, random: np.random.Generator) -> None:
        self._random, self._log = random, ExitLog(width, random)

    def add(self, projection: Projection, times: Floats, start: float) -> None:
        """Add the exits of a stretch of time that begins at `start`. `times` is the mean time spent in each state."""
        flows = np.nan_to_num(projection.outflow @ times)
        used = np.flatnonzero(flows)
        self._add(lambda chosen: projection.exit_states(used[chosen]), flows[used], start)

    def add_flows(self, states: Ints, flows: Floats, start: float) -> None:
        """Add exits into these states, each with the mass that has left by it."""
        self._add(states.__getitem__, flows, start)

    def _add(self, states_at: Callable[[Ints], Ints], flows: Floats, start: float) -> None:
        if len(flows):
            chosen, weights = self._subsample(states_at, flows)
            self._log.add(weights, states_at(chosen).__getitem__, Timing(start))

    @property
    def exits(self) -> Exits:
        states, weights, timings, _ = self._log.exits
        chosen, weights = self._subsample(states.__getitem__, weights)
        return Exits(states[chosen], weights, timings[chosen])

    def _subsample(self, states_at: Callable[[Ints], Ints], weights: Floats) -> tuple[Ints, Floats]:
        """Choose some exits, a third each by weight, uniformly, and by squared distance from the heaviest.

        Return their indices, and their weights divided by their chances of being chosen (Horvitz–Thompson).
        """
        if len(weights) <= _EXIT_SAMPLE_SIZE:
            return np.arange(len(weights)), weights
        heaviest = states_at(np.argmax(weights, keepdims=True))
        blocks = np.array_split(np.arange(len(weights)), len(weights) * heaviest.size // _BLOCK_NUMBERS + 1)
        distances = np.concatenate([np.abs(states_at(block) - heaviest).sum(axis=1, dtype=float) for block in blocks])
        odds = sum(part / (part.sum() or 1.0) for part in (weights, np.ones(len(weights)), distances**2))
        chances = np.minimum(_EXIT_SAMPLE_SIZE * odds / 3, 1.0)
        chosen = np.flatnonzero(self._random.random(len(weights)) < chances)
        return chosen, weights[chosen] / chances[chosen]
