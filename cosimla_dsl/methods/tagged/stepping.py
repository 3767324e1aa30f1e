"""Uniformisation. Nothing in it cancels, so small entries are right in relative terms."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra import LinearSolution
from cosimla_dsl.algebra.solution import EPSILON
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.work import charge

_STEP_WORK, _ENTRY_WORK, _WEIGHT_WORK = 1.5e4, 1.0, 0.1  # of a product: once; for each entry; for each weighted sum
_COLUMN_WORK = 0.4  # for an entry in each further column, which finds the matrix already read
_CHANCE_WORK = 25.0  # of one of Poisson's probabilities
_BLOCK = 32  # steps, or durations, that one product of matrices takes
_UNDERFLOW = 1e-250  # an entry below this is too near the end of floating point to have a relative error
_LEAST_WEIGHT = 1e-300  # smaller numbers make arithmetic slow, and add nothing
_COUNTLESS = 1e18  # steps, which no pass gets to
_MOST_KEPT = 1 << 24  # numbers that one solve keeps, so as not to repeat its passes; 128 megabytes
_CUT_SHARE = 1e-7  # of the tolerated loss. Steps grow only with its logarithm, and it leaves room for many passes

Step = Callable[[Floats], Floats]


class Effort:
    """The work that the passes of one solve may still take, what they may lose, and how long the longest has been."""

    def __init__(self, work: float, tolerated: float) -> None:
        self.left = work
        self.tolerated = tolerated  # the share of the sojourns that may be lost in all
        self.cut = _CUT_SHARE * tolerated  # the probability that one pass may leave out
        self.room = _MOST_KEPT  # the numbers that may still be kept
        self._steps = 0

    def require(self, work: float) -> None:
        if work > self.left:
            raise Unsolvable("following a job through time would take too long")

    def spend(self, work: float, steps: int = 0) -> None:
        self.require(work)
        self.left -= work
        self._steps = max(self._steps, steps)
        charge(work)

    @property
    def rounding(self) -> float:
        """The relative error of a pass. Poisson's weights, which come from logarithms, make the most of it."""
        return EPSILON * (self._steps + 1) * (8 + 4 * math.log1p(self._steps))


class Stepper:
    """A chain as a matrix of steps, which come at `rate` or, if it is not `continuous`, one in each unit of time."""

    def __init__(self, moves: Any, leaks: Floats, continuous: bool, effort: Effort, forward: bool = False) -> None:
        totals = moves.sum(axis=1) + leaks
        self.rate = (float(totals.max(initial=0.0)) if continuous else 0.0) or 1.0
        matrix = moves / self.rate + sparse.diags_array(np.maximum(1 - totals / self.rate, 0.0), shape=moves.shape)
        self.matrix = sparse.csr_array(matrix.T if forward else matrix)
        self._continuous, self.effort = continuous, effort

    def step(self, vectors: Floats) -> Floats:
        """One step for an array whose first axis is the state."""
        columns = math.prod(vectors.shape[1:])
        self.effort.spend(self._step_work(columns))
        return np.asarray(self.matrix @ vectors.reshape(len(vectors), columns)).reshape(vectors.shape)

    def steps_for(self, duration: float) -> int:
        """One more than the most steps that this time can hold, but for the probability that may be left out."""
        if not (self._continuous and duration):
            return math.floor(min(duration, _COUNTLESS)) + 1
        mean, depth = min(self.rate * duration, _COUNTLESS), -math.log(self.effort.cut)
        return int(mean + math.sqrt(2 * mean * depth) + depth) + 2  # Bernstein's inequality

    def chances(self, steps: Ints, durations: Floats) -> Floats:
        """The probability of each number of steps (a column) in each duration (a row)."""
        from scipy.special import gammaln, xlogy

        self.effort.spend(0.0, int(steps.max(initial=0)))
        means = np.minimum(self.rate * durations[:, None], _COUNTLESS)
        if not self._continuous:
            return np.asarray(steps == np.floor(means), float)
        chances = np.exp(xlogy(steps, means) - means - gammaln(steps + 1))
        return np.where(chances < _LEAST_WEIGHT, 0.0, chances)

    def stays(self, steps: Ints, durations: Floats) -> Floats:
        """The expected time after each number of steps (a column) and before the next, within each duration."""
        from scipy.special import gammainc

        means = self.rate * durations[:, None]
        return np.asarray(gammainc(steps + 1, means) / self.rate if self._continuous else steps < means, float)

    def after(self, start: Floats, durations: Floats, step: Step | None = None) -> Floats:
        """The array after each of these durations, along a new first axis. `step` takes the place of the usual one."""
        return self._weighted(start, durations, lambda steps: self.chances(steps, durations), step or self.step)

    def end_and_integral(self, start: Floats, duration: float) -> Floats:
        """The array after this duration, and its integral up to then."""
        durations = np.array([duration])

        def weights(steps: Ints) -> Floats:
            return np.vstack([self.chances(steps, durations), self.stays(steps, durations)])

        return self._weighted(start, durations.repeat(2), weights, self.step)

    def each_after(self, starts: Floats, durations: Floats) -> Floats:
        """Move moments backward, each for its own duration. The axes are state, duration, outcome and power.

        The pass ends early once the chances, which have the power 0, have all died away.
        """
        total, count = np.zeros_like(starts), self.steps_for(float(durations.max()))
        for first in range(0, count, _BLOCK):
            if starts[..., 0].max(initial=0.0) <= self.effort.cut:
                break
            for chances in self.chances(np.arange(first, min(first + _BLOCK, count)), durations).T:
                if chances.any():
                    total += starts * chances[:, None, None]
                    self.effort.spend(2 * _COLUMN_WORK * starts.size)
                starts = self.step(starts)
        return total

    def _weighted(self, vector: Floats, durations: Floats, weights: Callable[[Ints], Floats], step: Step) -> Floats:
        count, shape = self.affordable_steps(float(durations.max())), vector.shape
        totals, block = np.zeros((len(durations), vector.size)), np.empty((_BLOCK, vector.size))
        for first in range(0, count, _BLOCK):
            steps = np.arange(first, min(first + _BLOCK, count))
            for row in block[: len(steps)]:
                row[:], vector = vector.ravel(), step(vector)
            factors = weights(steps)
            used = np.flatnonzero(factors.any(axis=1))
            totals[used] += factors[used] @ block[: len(steps)]
            self.effort.spend(_WEIGHT_WORK * len(used) * block.size)
        return totals.reshape(len(durations), *shape)

    def affordable_steps(self, duration: float) -> int:
        """The steps for this duration. If they are sure to be too many, that is said before they are made."""
        self.effort.require(self.work_for(duration))
        return self.steps_for(duration)

    def work_for(self, duration: float, columns: int = 1) -> float:
        """The work of one pass over this duration, for an array with so many numbers for each state."""
        return self.steps_for(duration) * self._step_work(columns)

    def _step_work(self, columns: int) -> float:
        return float(_STEP_WORK + self.matrix.nnz * (_ENTRY_WORK + _COLUMN_WORK * (columns - 1)))


class Evolution:
    """An array that a stepper moves for up to some `length` of time, and that is asked for at many times.

    If there is room, the array after each number of steps is kept, so that the steps are made only once.
    """

    def __init__(self, stepper: Stepper, start: Floats, length: float, step: Step | None = None) -> None:
        self._stepper, self._start, self._step, self._kept = stepper, start, step or stepper.step, None
        count = stepper.affordable_steps(length)
        if count * start.size <= stepper.effort.room:
            stepper.effort.room -= count * start.size
            self._kept = np.empty((count, start.size))
            for row in self._kept:
                row[:], start = start.ravel(), self._step(start)

    def at(self, durations: Floats) -> Floats:
        """The array after each of these durations, along a new first axis."""
        stepper, totals = self._stepper, []
        if self._kept is None:
            return stepper.after(self._start, durations, self._step)
        for block in np.split(durations, range(_BLOCK, len(durations), _BLOCK)):
            kept = self._kept[: stepper.steps_for(float(block.max()))]
            stepper.effort.spend(len(block) * (_CHANCE_WORK * len(kept) + _WEIGHT_WORK * kept.size))
            totals.append(stepper.chances(np.arange(len(kept)), block) @ kept)
        return np.concatenate(totals).reshape(len(durations), *self._start.shape)


def relative_error(solution: LinearSolution) -> float:
    """The largest relative error of an entry."""
    is_sizeable = solution.values > _UNDERFLOW
    return float(np.max(solution.error[is_sizeable] / solution.values[is_sizeable], initial=0.0))
