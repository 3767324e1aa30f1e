"""The program that adds up a model's balances beside its rewards, and the regression that weighs them."""

from dataclasses import replace

import numpy as np

from cosimla_dsl import blas
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Sum, gain_of
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.methods.time_average.balances.formulas import Balance
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.simulation.compiled import CompiledModel

# The weights are this share of the best. So the interval is at least a twentieth as wide as the plain one, and covers
# what unseen states would add even where the balances explain all that has been seen.
_SHRINKAGE = 0.95
_MOST_DRIFT = 5  # standard errors; a balance that is further from 0 has parts that the pilot run has not seen
_FEWEST_FIRINGS = 1000  # of a clock in the pilot run; fewer say too little of its times
_MOST_KURTOSIS = 10  # of a control over the cells; with more, a few dozen of them carry it, and could hide a drift
_RANK_TOLERANCE = 1e-8  # of the largest singular value: balances that differ by less are one


class BalancedProgram:
    """A model compiled with more sums. Sums that its paths report are by cell and column."""

    def __init__(self, compiled: CompiledModel, balances: list[Balance]) -> None:
        self._clocks = [balance.clock for balance in balances]
        sums = tuple(Sum(gain_of(compiled.model, balance.reward)) for balance in balances)
        request = replace(compiled.request, sums=compiled.request.sums + sums)
        self.program = compile_model(compiled.model, request, room=compiled.room)
        own = sorted(compiled.columns, key=compiled.columns.__getitem__)
        self._own = [request.columns[each] for each in own]
        self._balances = [request.columns[each] for each in sums]
        self._is_reward = np.array([bool(each.term and each.adds) for each in own])

    def split(self, sums: Floats) -> tuple[Floats, Floats]:
        """The model's own columns, and those of the balances."""
        return sums[..., self._own], sums[..., self._balances]

    def holding(self, usage: Floats, firings: int = 0) -> Flags:
        """Which balances hold on paths with this usage of the clocks, and rest on at least so many firings."""
        is_sound = (usage[:, USAGE.thrown] == 0) & (usage[:, USAGE.firings] >= firings)
        return np.array([clock is None or is_sound[clock] for clock in self._clocks])

    def fit(self, sums: Floats, usage: Floats) -> tuple[Floats, float]:
        """Return the weights, by balance and own column; and the typical factor by which variances fall."""
        own, balances = self.split(sums)
        cells, spreads = len(sums), balances.std(axis=0)
        used = np.flatnonzero(is_centred(balances) & self.holding(usage, _FEWEST_FIRINGS))
        rewards = np.flatnonzero(self._is_reward)
        earned, times = own[:, rewards], own[:, TIME_COLUMN]
        excess = earned - np.outer(times, earned.sum(axis=0) / times.sum())
        scaled = balances[:, used] / spreads[used]
        controls = scaled - scaled.mean(axis=0)
        with blas.one_thread():
            fitted = _SHRINKAGE * np.linalg.lstsq(controls, excess, rcond=_RANK_TOLERANCE)[0]
            # Two balances may differ only by a rule that has not fired, so their weighted sum is tested too.
            fitted[:, ~is_centred(scaled @ fitted)] = 0.0
            residuals = excess - controls @ fitted
        weights = np.zeros((balances.shape[1], own.shape[1]))
        weights[np.ix_(used, rewards)] = fitted / spreads[used, None]
        # On fresh cells the residuals would be larger, by the degrees of freedom of the fit and by its error.
        left = residuals.var(axis=0) * (cells + len(used)) / (cells - len(used))
        gains = excess.var(axis=0)[left > 0] / left[left > 0]
        return weights, float(np.exp(np.log(gains).mean())) if len(gains) else 0.0


def is_centred(sums: Floats) -> Flags:
    """Which columns scatter around 0, in enough of the cells to show it.

    A rule with a rate that has not fired adds only to one side. If its guard is a rare event of the reward, its balance
    is a multiple of that reward, and would remove the mean together with the noise.
    """
    deviations = sums - sums.mean(axis=0)
    variances = np.mean(deviations**2, axis=0)
    is_near = np.abs(sums.mean(axis=0)) < _MOST_DRIFT * np.sqrt(variances / len(sums))
    return np.asarray(is_near & (np.mean(deviations**4, axis=0) < _MOST_KURTOSIS * variances**2))
