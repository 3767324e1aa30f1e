"""Chooses the control: half of a pilot run fits an h in each basis, and the other half judges them.

A larger basis can be worse, and a snapshot costs many steps. So the winner is the basis, and the gap between
snapshots, that promise the narrowest interval for the work in hand. The plain average is among the candidates.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from cosimla_dsl import blas
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments
from cosimla_dsl.methods.bases.basis import MOST_STATE_NUMBERS, Observer, ProductBasis
from cosimla_dsl.methods.bases.functions import CandidateFunctions
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_average.control_variates.control import ControlFunctions, Rewards, run_controlled_walk
from cosimla_dsl.methods.time_average.control_variates.judging import Judge
from cosimla_dsl.methods.time_average.control_variates.poisson import Galerkin
from cosimla_dsl.methods.time_average.control_variates.solution import Control
from cosimla_dsl.simulation.pool import Shared
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.work import charge

_MOST_FITTING_STATES = 1 << 17  # more would cost time and memory, and hardly improve the fit
_HELD_BACK_BATCHES = 128  # their variance is then good to an eighth
_STATES_PER_FUNCTION = 16  # at least; with fewer, the error of the fit takes much of what it gains
_LEAST_WORK = 3e7  # nanoseconds that a fit may always take: 30 ms would not be noticed
_GRAM_WORK = 0.15  # nanoseconds for each state and pair of functions
# How many states it takes to count what one costs; to scale the coordinates; and to know one snapshot's variance.
_COSTING_STATES, _SCALING_STATES, _SINGLE_STATES = 16, 1024, 2048
_GAP_FACTORS = 2.0 ** np.arange(-6, 3)  # of the gap at which snapshots cost as much as the steps between them
# The noise of a variance constant grows with the gap, and hardly falls with the steps of a cell.
_CONSTANT_GAP_FACTOR = 0.125
_LEAST_GAP = 8  # steps; closer snapshots say much the same
_CLEAR_GAIN = 1.06  # in width, one of the judge's standard errors: a costlier candidate must win by this much
# Held-back batches that understate the variance by more show a memory of over about 1/160 of the sample. The plain
# average would then have no valid interval, so it is no candidate.
_MOST_UNDERSTATEMENT = 32


class Fitter:
    """One pilot run. It also warms up the paths of the sample that follows, which start from its `ends`."""

    def __init__(self, context: Context, rewards: Rewards, starts: Ints, stream: tuple[int, ...]) -> None:
        self._context, self._rewards, self._stream = context, rewards, stream
        self._step_work: float = context.program.walk_work
        self.ends, self.steps = starts, 0  # where each path is, and the steps so far

    def fit(self, functions: CandidateFunctions, steps: int, work: float) -> Control | None:
        """Take about `steps` steps, and fit a control for a sample of this much work. None if the plain one is best."""
        with blas.one_thread():
            bases, states = _affordable(functions, self._sample_states(steps // 2), steps * self._step_work / 2)
            if not bases:
                return None
            largest = bases[-1]
            charge(len(states) * _fitting_work(largest))
            fit = Galerkin(largest, states)
            thetas = np.array([fit.weights(len(basis), self._rewards.columns) for basis in bases])
            judge = self._judge(largest, thetas.reshape(-1, len(largest)), states, steps // 2)
            return self._best(bases, fit, thetas, judge, work)

    def without_functions(self, empty: ProductBasis) -> Control | None:
        """Return the control with h = 0 if there is a variance constant, which needs snapshots even then."""
        if not self._rewards.constants:
            return None
        observer, count = Observer(empty), len(self._rewards.columns)
        sums = observer.observe(spaced(self._context.structure.typical, _SCALING_STATES)).sums.sum(axis=0)
        squared = self._rewards.squared(sums / sums[TIME_COLUMN])
        functions = ControlFunctions(empty, np.zeros((count, 0)), np.zeros(count), _LEAST_GAP, squared)
        step_work, zeros = self._step_work + observer.work / _LEAST_GAP, np.zeros((count, count))
        return Control(functions, self._rewards.columns, np.zeros(count), step_work, zeros, zeros)

    def _sample_states(self, steps: int) -> Ints:
        """Walk on, and return evenly spaced states from the last three quarters of the walk."""
        paths, width = self.ends.shape
        # The spacing is odd, so that a period of 2 hides nothing.
        spacing = (steps // min(_MOST_FITTING_STATES, MOST_STATE_NUMBERS // width)) | 1
        trajectories = self._walk(run_walk, self._context.program, spacing, max(steps // paths // spacing, 4))
        states = np.concatenate([trajectory.states for trajectory in trajectories], axis=1)
        return states[len(states) // 4 :].swapaxes(0, 1).reshape(-1, width)

    def _judge(self, largest: ProductBasis, thetas: Floats, states: Ints, steps: int) -> Judge:
        """Walk on with every fitted h at once, to make the held-back batches."""
        trial = ControlFunctions(largest, thetas, np.zeros(len(thetas)), self._gap(largest.snapshot_work))
        paths, columns = len(self.ends), self._context.program.layout.sum_count
        per_path = -(-_HELD_BACK_BATCHES // paths)
        segments = Segments(paths, max(steps // paths // per_path, 1), columns)
        trajectories = self._walk(run_controlled_walk, trial, segments.length, per_path)
        sums = np.concatenate([trajectory.sums for trajectory in trajectories], axis=1).reshape(paths * per_path, -1)
        segments.sums, amounts = np.split(sums, [columns], axis=1)
        self._context.meter.overhead += steps * largest.snapshot_work / trial.gap
        singles = [trial.amounts(seen) for seen in Observer(largest).in_chunks(spaced(states, _SINGLE_STATES))]
        plain = Batches(segments, self._context.compiled.request.columns)
        return Judge(self._rewards, trial, plain, amounts, np.concatenate(singles))

    def _best(
        self, bases: list[ProductBasis], fit: Galerkin, thetas: Floats, judge: Judge, work: float
    ) -> Control | None:
        """Choose the basis and the gap that promise the narrowest interval. `thetas` is by basis, column, function."""
        rewards, constants = self._rewards, self._rewards.is_constant
        squared = rewards.squared(fit.step_sums / fit.step_sums[TIME_COLUMN])

        def width(variances: Floats, steps: float, floors: Floats | float = 0.0) -> float:
            """Return the largest of the measures' relative half-widths."""
            return float(np.max(np.maximum(2 * np.sqrt(variances / steps), floors * ~constants) / judge.sizes))

        best = None
        plain_variance = np.fmax(judge.plain_variance, self._variance_by_fit(fit, thetas[0], judge))
        too_slow = (judge.plain_variance > 0) & (plain_variance > _MOST_UNDERSTATEMENT * judge.plain_variance)
        to_beat = math.inf if (constants | too_slow).any() else width(plain_variance, work / self._step_work)
        for count, basis in enumerate(bases, start=1):
            mix, variance, white = judge.mix(count)
            weights, size = mix[rewards.owners], len(basis)
            theta = np.einsum("cb,bck->ck", weights[:, 1:], thetas[:, :, :size])
            spread = theta @ fit.covariance[:size, :size] @ theta.T
            jumps = -2 * theta @ fit.with_drifts[:size, :size] @ theta.T
            for factor in [_CONSTANT_GAP_FACTOR] if constants.any() else _GAP_FACTORS:
                gap = self._gap(factor * basis.snapshot_work)
                functions = ControlFunctions(basis, theta, theta @ fit.means[:size], gap, squared)
                step_work = self._step_work + basis.snapshot_work / gap
                control = Control(functions, rewards.columns, weights[:, 0], step_work, spread, jumps)
                floors = np.array([control.floor(slopes, work / step_work) for slopes in judge.slopes])
                promise = width(variance + (gap - 1) * white, work / step_work, floors)
                margin = 1.0 if best and best.functions.basis is basis else _CLEAR_GAIN
                if promise * margin < to_beat:
                    best, to_beat = control, promise
        return best

    def _variance_by_fit(self, fit: Galerkin, theta: Floats, judge: Judge) -> Floats:
        """Return each measure's variance constant in the plain average, as the mean square of a step's change in h.

        Batches that are shorter than the chain's memory understate that constant, and so flatter the plain average.
        """
        weights = judge.slopes[:, self._rewards.columns] @ theta
        return np.asarray(-2 * np.einsum("mj,jk,mk->m", weights, fit.with_drifts, weights))

    def _gap(self, work: float) -> float:
        """Return the gap at which the steps between two snapshots take this much work."""
        return max(work / self._step_work, _LEAST_GAP)

    def _walk(
        self, run: Callable[[Shared, Walk], Trajectory], shared: Shared, length: int, count: int
    ) -> list[Trajectory]:
        """Move every path on by `count` segments of `length` steps, in at most two tasks."""
        groups = np.array_split(self.ends, min(len(self.ends), 2))
        walks = [Walk((*self._stream, self.steps, k), starts, length, count) for k, starts in enumerate(groups)]
        trajectories = list(self._context.pool.map(run, shared, walks))
        self.ends = np.concatenate([trajectory.states[-1] for trajectory in trajectories])
        self.steps += length * count * len(self.ends)
        return trajectories


def _affordable(functions: CandidateFunctions, states: Ints, work: float) -> tuple[list[ProductBasis], Ints]:
    """Return the bases that this much work can fit well, and the states to fit them on."""
    bases, count = [], 0
    for basis in functions.nested(spaced(states, _SCALING_STATES)):
        observer = Observer(basis)
        observer.observe(spaced(states, _COSTING_STATES))
        priced = replace(basis, snapshot_work=observer.work)
        affordable = min(int(max(work, _LEAST_WORK) / _fitting_work(priced)), len(states))
        if affordable < _STATES_PER_FUNCTION * len(basis):
            break
        bases.append(priced)
        count = affordable
    return bases, spaced(states, count)


def _fitting_work(basis: ProductBasis) -> float:
    """Return the nanoseconds that fitting this basis takes for each state."""
    return basis.snapshot_work + _GRAM_WORK * len(basis) ** 2
