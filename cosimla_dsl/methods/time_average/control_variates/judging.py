"""Judges fitted controls on batches that their fit has not seen.

For each measure, a regression mixes the plain average, the average over the snapshots, and the (P − I)h of some bases.
The plain average is one such mix, so a poor h gets no weight.
"""

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.methods.time_average.control_variates.control import ControlFunctions, Rewards
from cosimla_dsl.methods.time_average.control_variates.poisson import RANK_TOLERANCE

_NEGLIGIBLE_VARIANCE = 1e-16  # of the plain variance; less than this is no reason to prefer one basis to another


class Judge:
    """The held-back batches, as the targets and terms of one regression for each measure."""

    def __init__(self, rewards: Rewards, trial: ControlFunctions, plain: Batches, amounts: Floats, singles: Floats):
        """`trial` has an h for each basis and column. `amounts` are its sums by batch, and `singles` by snapshot."""
        self._rewards, self._trial, self._length = rewards, trial, plain.segments.length
        values, self.slopes = rewards.linearised(plain)
        self._targets = plain.segments.sums @ self.slopes.T  # by batch and measure
        self._terms = self._terms_of(amounts) * trial.gap
        self._single_terms = self._terms_of(singles)
        self.plain_variance = self._targets.var(axis=0, ddof=1) / self._length
        # What an error is relative to. A value near 0 is known only to its standard error.
        sizes = np.hypot(values, np.sqrt(self.plain_variance / self._length / len(amounts)))
        self.sizes = np.where(sizes > 0, sizes, 1.0)

    def mix(self, bases: int) -> tuple[Floats, Floats, Floats]:
        """Find the best mix of the first `bases` bases. Return three arrays by measure.

        The weights are those of the snapshots' own average, and then of the h of each basis. The variance of an average
        over n steps is (v + (gap − 1) w) / n, where v is the second array, and the white noise w is the third.
        """
        weights = np.zeros(self._terms.shape[1:])
        variance = np.zeros(len(weights))
        for k, is_constant in enumerate(self._rewards.is_constant):
            terms = self._terms[:, k, : bases + 1]
            weights[k, : bases + 1], variance[k] = _regression(self._targets[:, k], terms, is_constant)
        white = np.einsum("smt,mt->sm", self._single_terms, weights).var(axis=0)
        dense = variance / self._length - (self._trial.gap - 1) * white
        return weights, np.maximum(dense, _NEGLIGIBLE_VARIANCE * self.plain_variance), white

    def _terms_of(self, amounts: Floats) -> Floats:
        """Return, by row and measure, the snapshots' reward and each basis's (P − I)h, each less its rate × time."""
        sums, drifts, _ = self._trial.split(amounts)
        columns = self._rewards.columns
        drifts = drifts.reshape(len(amounts), -1, len(columns))
        terms = np.dstack([sums @ self.slopes.T, np.einsum("rbc,mc->rmb", drifts, self.slopes[:, columns])])
        times = sums[:, TIME_COLUMN]
        return np.asarray(terms - times[:, None, None] * terms.sum(axis=0) / (times.sum() or 1.0))


def _regression(target: Floats, terms: Floats, snapshots_alone: bool) -> tuple[Floats, float]:
    """Return the weights that give target + γ (terms₀ − target) + Σ β terms the least variance; and that variance.

    With `snapshots_alone`, γ is 1. The variance is that to be expected on fresh batches.
    """
    count, fixed = len(target), int(snapshots_alone)
    target = target - target.mean()
    controls = np.column_stack([terms[:, 0] - target, terms[:, 1:]])
    free = -np.linalg.lstsq(controls[:, fixed:], target + fixed * controls[:, 0], rcond=RANK_TOLERANCE)[0]
    weights = np.append(np.ones(fixed), free)
    freedom = count - 1 - len(weights)
    return weights, float(np.sum((target + controls @ weights) ** 2) / freedom * (count - 2) / (freedom - 1))
