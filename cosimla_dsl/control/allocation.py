"""Shares paths among the strata: in proportion to ν(d) σ(d) / √cost (Calvin, Glynn and Nakayama 2006, eq. 9)."""

import numpy as np

from cosimla_dsl.arrays import Floats

_EVEN = 0.05  # of the steps go evenly to all strata, in case the pilot run missed what one can do
_FAIR = 0.25  # of a fixed budget goes to each query in turn, so that one hopeless query cannot starve the rest
_PRIOR_PATHS = 1000  # a stratum with this many paths is believed as much as the pool
_ITERATIONS = 30  # of reweighting; the variance is flat near its optimum


def smoothed(deviations: Floats, exposures: Floats, started: Floats) -> Floats:
    """Each stratum's standard deviation, shrunk towards a pooled one, since a few paths say little of a variance.

    The pooled deviation is taken to be in proportion to each stratum's exposure. All arrays are by stratum.
    """
    if not exposures.any():
        return deviations
    weights = exposures / exposures.max()
    if not deviations.any():
        return exposures
    scale = deviations.max()
    pooled = scale * np.sqrt(np.sum((deviations / scale) ** 2 / started) / np.sum(weights**2 / started))
    trust = np.maximum(started / (started + _PRIOR_PATHS), 0.5)
    return np.hypot(np.sqrt(trust) * deviations, np.sqrt(1 - trust) * pooled * weights)


def optimal_rates(deviations: Floats, costs: Floats, fixed_budget: bool) -> Floats:
    """Starts per step for each stratum. `deviations` is by query and stratum, in units of the query's tolerance.

    The rates that serve the worst query are optimal for some mixture of all, which reweighting finds.
    """
    even = 1 / (costs * len(costs))
    if not deviations.any():
        return even
    variances = (deviations / deviations.max()) ** 2
    mixture = np.ones(len(variances))
    for _ in range(_ITERATIONS if len(variances) > 1 else 1):
        rates = np.sqrt(np.einsum("q,qs", mixture, variances) / costs)
        rates = (1 - _EVEN) * rates / np.sum(rates * costs) + _EVEN * even
        widths = np.sum(variances / rates, axis=1)
        mixture = np.maximum(mixture * widths / np.sum(mixture * widths), 1e-12)
    if fixed_budget:
        own = np.array([row / row.max() for row in deviations if row.any()]) / np.sqrt(costs)
        rates = (1 - _FAIR) * rates + _FAIR * (own / np.sum(own * costs, axis=1, keepdims=True)).mean(axis=0)
    return np.asarray(rates)
