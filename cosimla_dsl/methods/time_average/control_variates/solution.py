"""The `Solution` of a controlled walk: its cells are turned into ones that `Batches` can take for plain."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.methods.time_average.control_variates.basis import Observer
from cosimla_dsl.methods.time_average.control_variates.walks import Controls

# A state with under 3 / n of the probability may have had none of n snapshots, and h need not fit there. So far out,
# a step changes h by about 8 times its usual amount, and h is about 4 standard deviations off. Both figures are those
# of a queue with a buffer just too long to be seen, under the h of an endless one.
_UNSEEN_JUMPS, _UNSEEN_SPREADS = 3 * 8, 3 * 4
_EXACT = 1e-6  # of the terms of Poisson's equation: far above the rounding of a fit, and far below a rule that differs


@dataclass(frozen=True, eq=False)
class Control:
    """One h for each of some columns of the sums.

    A column's rate is (1 − γ) × its plain average + (γ × its sum + that of (P − I)h) / time, over the snapshots.
    """

    controls: Controls
    columns: Ints
    shares: Floats  # γ
    step_work: float  # with a step's share of the snapshots
    spread: Floats  # the covariance of the hs
    jumps: Floats  # and that of their changes in one step

    def floor(self, slopes: Floats, steps: float) -> float:
        """What unseen states could change in a result with these slopes, even if h seems to be exact."""
        weights = slopes[self.columns]
        jump, spread = (math.sqrt(abs(weights @ matrix @ weights)) for matrix in (self.jumps, self.spread))
        return (_UNSEEN_JUMPS * jump * self.controls.gap + _UNSEEN_SPREADS * spread) / steps

    def is_exact(self, states: Ints, slopes: Floats) -> bool:
        """Whether the controlled reward of a result has the same rate in all these states."""
        sums, drifts, _ = self.controls.split(self.controls.amounts(Observer(self.controls.basis).observe(states)))
        weights = slopes[self.columns]
        rewards, times = sums[:, self.columns] * weights, sums[:, TIME_COLUMN]
        rates = np.sum(self.shares * rewards + drifts * weights, axis=1) / times
        sizes = np.sum(np.abs(rewards) + np.abs(drifts * weights), axis=1) / times
        return bool(np.all(np.abs(rates - rates[0]) <= _EXACT * (sizes + np.median(sizes))))

    def cells(self, raw: Floats, paths: int, continuous: bool) -> Floats:
        """The plain sums with the control taken off, and one more column for each variance constant."""
        count = raw.shape[1] - self.controls.width
        plain, (sums, drifts, moments) = raw[:, :count], self.controls.split(raw[:, count:])
        cells, times = plain.copy(), sums[:, [TIME_COLUMN]]
        amounts = [self.shares * sums[:, self.columns] + drifts]
        for number, reward in enumerate(self.controls.squared):
            seen = _Cells(sums[:, reward.column] + drifts[:, reward.control], times[:, 0])
            whole = _Cells(plain[:, reward.column], plain[:, TIME_COLUMN])
            constant = _variance_constant(whole, seen, moments[:, number], reward.centre, paths, continuous)
            amounts.append(constant[:, None])

        # Rates over the snapshots, times the plain time.
        ratios = np.column_stack([plain[:, TIME_COLUMN], times, *amounts])
        rates = pseudo_values(ratios, lambda means: means[:, 2:] * (means[:, [0]] / means[:, [1]]))
        cells[:, self.columns] = (1 - self.shares) * plain[:, self.columns] + rates[:, : len(self.columns)]
        return np.column_stack([cells, rates[:, len(self.columns) :]])


class ControlledBatches(Batches):
    """`amounts` names the columns of the variance constants."""

    def __init__(
        self,
        walked: Segments,
        columns: Mapping[Sum, int],
        control: Control,
        amounts: Sequence[Sum],
        continuous: bool,
        cell_weights: Floats | None = None,
    ) -> None:
        self.control, self.gap = control, control.controls.gap
        count = walked.sums.shape[1] - control.controls.width
        plain, controlled = copy(walked), copy(walked)
        plain.sums, controlled.sums = walked.sums[:, :count], control.cells(walked.sums, walked.paths, continuous)
        self._plain = Batches(plain, columns, cell_weights)
        extra = {amount: count + number for number, amount in enumerate(amounts)}
        super().__init__(controlled, {**columns, **extra}, cell_weights)

    @property
    def plain(self) -> Batches:
        return self._plain

    def changes(self, tape: Tape, origins: Ints, targets: Ints, sums: Floats, steps: Floats) -> Floats:
        """The control has already counted what the move does to the fitted h, which may be far off out there."""
        controls, means = self.control.controls, self.plain.means
        slopes, constant_slopes = np.split(self.slopes(tape), [len(means)])
        changes = np.abs(np.sum((sums - steps[:, None] * means) * slopes, axis=1))
        observer = Observer(controls.basis)
        jumps = observer.observe(targets).values - observer.observe(origins).values
        fitted = np.einsum("mk,ck->mc", jumps, controls.weights)
        changes += np.abs(np.sum(fitted * slopes[self.control.columns], axis=1))
        for reward, slope in zip(controls.squared, constant_slopes, strict=True):
            excess = sums[:, reward.column] - reward.centre * sums[:, TIME_COLUMN]
            changes += abs(slope) * (excess**2 + fitted[:, reward.control] ** 2)
        return np.asarray(changes)


class _Cells(NamedTuple):
    rewards: Floats
    times: Floats

    @property
    def rate(self) -> float:
        return float(self.rewards.sum() / self.times.sum())

    @property
    def excess(self) -> Floats:
        return self.rewards - self.rate * self.times


def _variance_constant(
    whole: _Cells, seen: _Cells, moments: Floats, centre: float, paths: int, continuous: bool
) -> Floats:
    """By cell: amounts whose rate over the snapshots' time is σ²(F) = σ²(D) + 2 σ(F, R) − σ²(R), with R = F + D.

    `whole` has F for all steps, and `seen` has R for the snapshots. The first term is a plain mean. The others vanish
    if h is exact, and are taken from the products of each cell with itself and with its neighbours in time.
    """
    gap = whole.times.sum() / seen.times.sum()
    ff, ft, tt, fd, td, dd, hd = moments.T
    shift = seen.rate - centre  # from the pilot run's mean to this sample's
    ff, fd = ff - 2 * shift * ft + shift**2 * tt, fd - shift * td
    # Snapshots see one step in `gap`, but only one pair of steps in its square.
    own = ff + 2 * fd + dd
    residual = gap * (_products(seen.excess, seen.excess, paths) - own) + own
    of_drift = -2 * hd - dd
    # A ctmc's holding times were averaged out, so their variance is added.
    return of_drift + 2 * _products(whole.excess, seen.excess, paths) - residual + (ff if continuous else 0.0)


def _products(first: Floats, second: Floats, paths: int) -> Floats:
    products = first * second
    products[paths:] += first[paths:] * second[:-paths] + first[:-paths] * second[paths:]
    return products
