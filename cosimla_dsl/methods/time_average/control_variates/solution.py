"""The `Solution` of a controlled walk: its cells are turned into ones that `Batches` can take for plain."""

import math
from copy import copy

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.batches import Batches, Segments, pseudo_values
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.methods.bases.basis import Observer
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_average.control_variates.control import ControlFunctions

# A state with under 3 / n of the probability may have had none of n snapshots, and h need not fit there. So far out,
# a step changes h by about 8 times its usual amount, and h is about 4 standard deviations off. Both figures are those
# of a queue with a buffer just too long to be seen, under the h of an endless one.
_UNSEEN_JUMPS, _UNSEEN_SPREADS = 3 * 8, 3 * 4
_EXACT_RESIDUAL = 1e-6  # of the terms of Poisson's equation: far above a fit's rounding, far below a changed rule


@immutable(eq=False)
class Control:
    """One h for each of some columns of the sums.

    A column's rate is (1 − γ) × its plain average + (γ × its sum + that of (P − I)h) / time, over the snapshots.
    """

    functions: ControlFunctions
    columns: Ints
    shares: Floats  # γ
    step_work: float  # of one step, with its share of the snapshots
    spread: Floats  # the covariance matrix of the functions h
    jumps: Floats  # the covariance matrix of their changes in one step

    def floor(self, slopes: Floats, steps: float) -> float:
        """Bound what unseen states could change in a result with these slopes, even if h seems to be exact."""
        weights = slopes[self.columns]
        jump, spread = (math.sqrt(abs(weights @ matrix @ weights)) for matrix in (self.jumps, self.spread))
        return (_UNSEEN_JUMPS * jump * self.functions.gap + _UNSEEN_SPREADS * spread) / steps

    def is_exact(self, states: Ints, slopes: Floats) -> bool:
        """Whether the controlled reward of a result has the same rate in all these states."""
        sums, drifts, _ = self.functions.split(self.functions.amounts(Observer(self.functions.basis).observe(states)))
        weights = slopes[self.columns]
        rewards, times = sums[:, self.columns] * weights, sums[:, TIME_COLUMN]
        rates = np.sum(self.shares * rewards + drifts * weights, axis=1) / times
        sizes = np.sum(np.abs(rewards) + np.abs(drifts * weights), axis=1) / times
        return bool(np.all(np.abs(rates - rates[0]) <= _EXACT_RESIDUAL * (sizes + np.median(sizes))))

    def cells(self, raw: Floats, paths: int, continuous: bool) -> Floats:
        """Return the controlled sums by cell, with one more column for each variance constant."""
        count = raw.shape[1] - self.functions.width
        plain, (sums, drifts, moments) = raw[:, :count], self.functions.split(raw[:, count:])
        cells, times = plain.copy(), sums[:, [TIME_COLUMN]]
        amounts = [self.shares * sums[:, self.columns] + drifts]
        for number, reward in enumerate(self.functions.squared):
            seen = np.array([sums[:, reward.column] + drifts[:, reward.control], times[:, 0]])
            whole = np.array([plain[:, reward.column], plain[:, TIME_COLUMN]])
            constant = _variance_constant(whole, seen, moments[:, number], reward.centre, paths, continuous)
            amounts.append(constant[:, None])

        # Rates over the snapshots, times the plain time.
        ratios = np.column_stack([plain[:, TIME_COLUMN], times, *amounts])
        rates = pseudo_values(ratios, lambda means: means[:, 2:] * (means[:, [0]] / means[:, [1]]))
        cells[:, self.columns] = (1 - self.shares) * plain[:, self.columns] + rates[:, : len(self.columns)]
        return np.column_stack([cells, rates[:, len(self.columns) :]])


class ControlledBatches(Batches):
    """Batch means of the controlled sums, with one more column for each variance constant. `amounts` names those."""

    def __init__(
        self, context: Context, walked: Segments, control: Control, amounts: list[Sum], cell_weights: Floats | None
    ) -> None:
        self.control, self.gap = control, control.functions.gap
        columns, count = context.compiled.request.columns, context.program.layout.sum_count
        plain, controlled = copy(walked), copy(walked)
        plain.sums = walked.sums[:, :count]
        controlled.sums = control.cells(walked.sums, walked.paths, context.model.continuous)
        self._plain = Batches(plain, columns, cell_weights)
        extra = {amount: count + number for number, amount in enumerate(amounts)}
        super().__init__(controlled, {**columns, **extra}, cell_weights)

    @property
    def plain(self) -> Batches:
        return self._plain

    def changes(self, tape: Tape, origins: Ints, targets: Ints, sums: Floats, steps: Floats) -> Floats:
        """Add each move's jump in the fitted h, which the control has counted and which may be far off out there."""
        functions, means = self.control.functions, self.plain.means
        slopes, constant_slopes = np.split(self.slopes(tape), [len(means)])
        changes = np.abs(np.sum((sums - steps[:, None] * means) * slopes, axis=1))
        observer = Observer(functions.basis)
        jumps = observer.observe(targets).values - observer.observe(origins).values
        fitted = np.einsum("mk,ck->mc", jumps, functions.weights)
        changes += np.abs(np.sum(fitted * slopes[self.control.columns], axis=1))
        for reward, slope in zip(functions.squared, constant_slopes, strict=True):
            excess = sums[:, reward.column] - reward.centre * sums[:, TIME_COLUMN]
            changes += abs(slope) * (excess**2 + fitted[:, reward.control] ** 2)
        return np.asarray(changes)


def _variance_constant(
    plain: Floats, seen: Floats, moments: Floats, centre: float, paths: int, continuous: bool
) -> Floats:
    """Return amounts by cell, whose rate over the snapshots' time is σ²(F) = σ²(D) + 2 σ(F, R) − σ²(R), for R = F + D.

    `plain` has two rows, F and the time over all steps; `seen` has R and the time over the snapshots. The first term is
    a plain mean. The others vanish if h is exact, and are taken from the products of neighbouring cells.
    """
    (_, plain_excess), (rate, excess) = _centred(*plain), _centred(*seen)
    gap = plain[1].sum() / seen[1].sum()
    ff, ft, tt, fd, td, dd, hd = moments.T
    shift = rate - centre  # from the pilot run's mean to this sample's
    ff, fd = ff - 2 * shift * ft + shift**2 * tt, fd - shift * td
    # Snapshots see one step in `gap`, but only one pair of steps in its square.
    own = ff + 2 * fd + dd
    residual = gap * (_products(excess, excess, paths) - own) + own
    of_drift = -2 * hd - dd
    # A ctmc's holding times were averaged out, so their variance is added.
    return of_drift + 2 * _products(plain_excess, excess, paths) - residual + (ff if continuous else 0.0)


def _centred(rewards: Floats, times: Floats) -> tuple[float, Floats]:
    """Return the rate of the rewards, and each cell's excess over it."""
    rate = float(rewards.sum() / times.sum())
    return rate, rewards - rate * times


def _products(first: Floats, second: Floats, paths: int) -> Floats:
    """Multiply two series by cell, and add the cross products with the same path's previous cell."""
    products = first * second
    products[paths:] += first[paths:] * second[:-paths] + first[:-paths] * second[paths:]
    return products
