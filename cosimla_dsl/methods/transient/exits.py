"""Where and when mass has left a window: the starts of the paths that follow it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.transient.window import Window

_MOST_NUMBERS = 1 << 23  # in all the exits that are kept: 64 MiB
_FRONTIER = 96  # exits, about


class Timing(NamedTuple):
    """An exit at `start` plus the time of step `steps` of a Poisson process, given that this is within `duration`."""

    start: float
    steps: float = 0.0  # with none, it is at `start` itself
    pace: float = 1.0
    duration: float = 0.0


class Exits(NamedTuple):
    """Weighted starts. Arrays are by start."""

    states: Ints
    weights: Floats
    timings: Floats  # rows of `Timing`
    grain: float = 0.0  # lighter ones were thinned to this weight, which adds a variance of `grain` × Σ weight × f²

    @classmethod
    def at_the_start(cls, state: Ints) -> Exits:
        return cls(state[None], np.ones(1), np.array([Timing(0.0)]))

    def draw(self, count: int, random: np.random.Generator) -> tuple[Ints, Floats]:
        """Independent states and times, in proportion to the weights."""
        if len(self.weights) == 1 and not Timing(*self.timings[0]).steps:
            return np.repeat(self.states, count, axis=0), np.full(count, self.timings[0, 0])
        counts = random.multinomial(count, self.weights / self.weights.sum())
        chosen = random.permutation(np.repeat(np.arange(len(counts)), counts))
        return self.states[chosen], self.times(chosen, random)

    def times(self, chosen: Ints, random: np.random.Generator) -> Floats:
        start, steps, pace, duration = self.timings[chosen].T
        delays = random.gamma(steps) / pace
        if (late := delays > duration).any():  # drawn again, this time by inverting the law within the duration
            from scipy.special import gammainc, gammaincinv  # a slow import

            chances = random.random(late.sum()) * gammainc(steps[late], (pace * duration)[late])
            delays[late] = np.minimum(gammaincinv(steps[late], chances) / pace[late], duration[late])
        return start + delays


class ExitLog:
    """Collects exits. When they are too many, the light ones play Russian roulette, which keeps every mean."""

    def __init__(self, width: int, random: np.random.Generator) -> None:
        self._random, self._most = random, _MOST_NUMBERS // (width + len(Timing._fields) + 1)
        self._parts = [Exits(np.zeros((0, width), np.int64), np.zeros(0), np.zeros((0, len(Timing._fields))))]
        self._count, self._grain = 0, 0.0

    def add(self, weights: Floats, states_at: Callable[[Ints], Ints], timing: Timing) -> None:
        kept, weights = self._thinned(weights)
        self._parts.append(Exits(states_at(kept), weights, np.tile(timing, (len(kept), 1))))
        self._count += len(kept)
        if self._count > self._most:
            whole = self.exits
            self._grain = max(2 * self._grain, 2 * float(whole.weights.sum()) / self._most)
            kept, weights = self._thinned(whole.weights)
            self._parts, self._count = [Exits(whole.states[kept], weights, whole.timings[kept])], len(kept)

    def join(self, other: ExitLog) -> None:
        self._parts += other._parts
        self._count, self._grain = self._count + other._count, max(self._grain, other._grain)

    def branch(self) -> ExitLog:
        """An empty log, for exits that may yet be thrown away."""
        other = ExitLog(self._parts[0].states.shape[1], self._random)
        other._grain = self._grain
        return other

    @property
    def exits(self) -> Exits:
        states, weights, timings = (np.concatenate([part[field] for part in self._parts]) for field in range(3))
        return Exits(states, weights, timings, self._grain)

    def _thinned(self, weights: Floats) -> tuple[Ints, Floats]:
        kept = np.flatnonzero(weights > (self._grain and self._grain * self._random.random(len(weights))))
        return kept, np.maximum(weights[kept], self._grain)


class Frontier:
    """A few of the places where mass was lost, in which the unlikely and the far have as much say as the likely."""

    def __init__(self, width: int, random: np.random.Generator) -> None:
        self._random, self._log = random, ExitLog(width, random)

    def add(self, window: Window, times: Floats, start: float) -> None:
        """The exits after these times in each state, in a stretch of time with this start."""
        flows = np.nan_to_num(window.outflow @ times)
        if flows.any():
            states = window.exit_states(np.flatnonzero(flows))
            chosen, weights = self._few(states, flows[flows != 0])
            self._log.add(weights, states[chosen].__getitem__, Timing(start))

    @property
    def exits(self) -> Exits:
        states, weights, timings, _ = self._log.exits
        chosen, weights = self._few(states, weights)
        return Exits(states[chosen], weights, timings[chosen])

    def _few(self, states: Ints, weights: Floats) -> tuple[Ints, Floats]:
        if len(weights) <= _FRONTIER:
            return np.arange(len(weights)), weights
        distances = np.abs(states - states[np.argmax(weights)]).sum(axis=1, dtype=float)
        odds = sum(part / (part.sum() or 1.0) for part in (weights, np.ones(len(weights)), distances**2))
        chances = np.minimum(_FRONTIER * odds / 3, 1.0)
        chosen = np.flatnonzero(self._random.random(len(weights)) < chances)
        return chosen, weights[chosen] / chances[chosen]
