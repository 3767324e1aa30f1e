"""Chooses the control: half of a pilot run fits an h in each basis, and the other half judges them.

A larger basis can be worse, and a snapshot costs many steps. So the winner is the basis, and the gap between
snapshots, that promise the narrowest interval for the work in hand. The plain average is always among the candidates.
"""

import math
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.methods.time_average.control_variates.basis import Basis, Observer
from cosimla_dsl.methods.time_average.control_variates.functions import Functions
from cosimla_dsl.methods.time_average.control_variates.judging import Judge, Mix
from cosimla_dsl.methods.time_average.control_variates.pilot import PilotWalks
from cosimla_dsl.methods.time_average.control_variates.poisson import Galerkin
from cosimla_dsl.methods.time_average.control_variates.rewards import Rewards
from cosimla_dsl.methods.time_average.control_variates.solution import Control
from cosimla_dsl.methods.time_average.control_variates.walks import Controls
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.work import charge

_STATES_PER_FUNCTION = 16  # at least; with fewer, the error of the fit takes much of what it gains
_LEAST_WORK = 3e7  # that a fit may always take: 30 ms would not be noticed
_GRAM_WORK = 0.15  # for each state and pair of functions
# How many states it takes to count what one costs; to scale the coordinates; and to know one snapshot's variance.
_COSTING_STATES, _SCALING_STATES, _SINGLE_STATES = 16, 1024, 2048
_GAP_FACTORS = 2.0 ** np.arange(-6, 3)  # of the gap at which snapshots cost as much as the steps between them
# The noise of a variance constant grows with the gap, and hardly falls with the steps of a cell.
_CONSTANT_GAP_FACTOR = 0.125
_LEAST_GAP = 8  # steps; closer snapshots say much the same
_CLEAR_GAIN = 1.06  # in width, one of the judge's standard errors: a dearer candidate must win by this much


class _Priced(NamedTuple):
    basis: Basis
    work: float  # of one snapshot

    @property
    def fitting_work(self) -> float:
        """For each state."""
        return self.work + _GRAM_WORK * len(self.basis) ** 2


class Fitter:
    def __init__(self, walks: PilotWalks, rewards: Rewards, functions: Functions) -> None:
        self._walks, self._rewards, self._functions = walks, rewards, functions
        self._step_work = walks.context.step_work

    def fit(self, steps: int, work: float) -> Control | None:
        """From about this many steps, for a sample of this much work. None if the plain average is best."""
        with threadpool_limits(1):  # threads would change the order of sums, and so the digits
            bases, states = self._affordable(self._walks.states(steps // 2), steps * self._step_work / 2)
            if not bases:
                return None
            largest = bases[-1]
            charge(len(states) * largest.fitting_work)
            fit = Galerkin(largest.basis, states)
            thetas = np.array([fit.weights(len(each.basis), self._rewards.columns) for each in bases])
            judge = self._judge(largest, thetas.reshape(-1, len(largest.basis)), states, steps // 2)
            return self._best(bases, fit, thetas, judge, work)

    def without_functions(self) -> Control | None:
        """A variance constant needs snapshots even with h = 0."""
        if not self._rewards.constants:
            return None
        basis, count = self._functions.none, len(self._rewards.columns)
        observer = Observer(basis)
        sums = observer.observe(spaced(self._walks.context.structure.typical, _SCALING_STATES)).sums.sum(axis=0)
        squared = self._rewards.squared(sums / sums[TIME_COLUMN])
        controls = Controls(basis, np.zeros((count, 0)), np.zeros(count), _LEAST_GAP, squared)
        nothing = np.zeros((count, count))
        step_work = self._step_work + observer.work / _LEAST_GAP
        return Control(controls, self._rewards.columns, np.zeros(count), step_work, nothing, nothing)

    def _affordable(self, states: Ints, work: float) -> tuple[list[_Priced], Ints]:
        """The bases that this much work can fit well, and the states to fit them on."""
        bases, count = [], 0
        for basis in self._functions.nested(spaced(states, _SCALING_STATES)):
            observer = Observer(basis)
            observer.observe(spaced(states, _COSTING_STATES))
            priced = _Priced(basis, observer.work)
            affordable = min(int(max(work, _LEAST_WORK) / priced.fitting_work), len(states))
            if affordable < _STATES_PER_FUNCTION * len(basis):
                break
            bases.append(priced)
            count = affordable
        return bases, spaced(states, count)

    def _judge(self, largest: _Priced, thetas: Floats, states: Ints, steps: int) -> Judge:
        trial = Controls(largest.basis, thetas, np.zeros(len(thetas)), self._gap(largest.work))
        segments, amounts = self._walks.batches(trial, steps)
        self._walks.context.meter.overhead += steps * largest.work / trial.gap
        singles = [trial.amounts(seen) for seen in Observer(trial.basis).in_chunks(spaced(states, _SINGLE_STATES))]
        plain = Batches(segments, self._walks.context.compiled.request.columns)
        return Judge(self._rewards, trial, plain, amounts, np.concatenate(singles))

    def _best(self, bases: list[_Priced], fit: Galerkin, thetas: Floats, judge: Judge, work: float) -> Control | None:
        constants = self._rewards.is_constant

        def width(variances: Floats, steps: float, floors: Floats | float = 0.0) -> float:
            """The widest half-width, relative to its measure."""
            return float(np.max(np.maximum(2 * np.sqrt(variances / steps), floors * ~constants) / judge.sizes))

        best = None
        to_beat = math.inf if constants.any() else width(judge.plain_variance, work / self._step_work)
        for count, priced in enumerate(bases, start=1):
            mix = judge.mix(count)
            for factor in [_CONSTANT_GAP_FACTOR] if constants.any() else _GAP_FACTORS:
                control = self._control(priced, fit, thetas, mix, self._gap(factor * priced.work))
                steps = work / control.step_work
                floors = np.array([control.floor(slopes, steps) for slopes in judge.slopes])
                promise = width(mix.variance_at(control.controls.gap), steps, floors)
                is_dearer = not best or best.controls.basis is not priced.basis
                if promise * _CLEAR_GAIN**is_dearer < to_beat:
                    best, to_beat = control, promise
        return best

    def _control(self, priced: _Priced, fit: Galerkin, thetas: Floats, mix: Mix, gap: float) -> Control:
        """`thetas` is by basis, column and function."""
        rewards, size = self._rewards, len(priced.basis)
        weights = mix.weights[rewards.owners]
        theta = np.einsum("cb,bck->ck", weights[:, 1:], thetas[:, :, :size])
        squared = rewards.squared(fit.step_sums / fit.step_sums[TIME_COLUMN])
        return Control(
            Controls(priced.basis, theta, theta @ fit.means[:size], gap, squared),
            rewards.columns,
            shares=weights[:, 0],
            step_work=self._step_work + priced.work / gap,
            spread=theta @ fit.covariance[:size, :size] @ theta.T,
            jumps=-2 * theta @ fit.with_drifts[:size, :size] @ theta.T,
        )

    def _gap(self, work: float) -> float:
        return max(work / self._step_work, _LEAST_GAP)
