"""Hörmann's transformed rejection for a binomial law with a chance of at most 1/2, and a mean of at least 10.

W. Hörmann, "The generation of binomial random variates" (1993). A uniform number u in (−1/2, 1/2) is transformed into a
proposal, whose density is a *hat* over the law. A second one, v in (0, 1), accepts it. Between 69% and 89% pass.
A Poisson law is the limit with infinitely many trials and the chance 0. No function here branches, so all vectorise.
"""

import math

from cosimla_dsl.ir.laws.dialect import compiled, floor, log, log_ratio

LEAST_MEAN = 10  # for which Hörmann's constants hold

_SHIFT = 12  # from this x on, six terms of Stirling's series for log Γ(x) err by less than 1e-16


@compiled
def _hat(mean: float, chance: float) -> tuple[float, float]:
    """Hörmann's a and b: the proposal lies (2a / (1/2 − |u|) + b) u from the mean."""
    b = 1.15 + 2.53 * math.sqrt(mean * (1 - chance))
    return -0.0873 + 0.0248 * b + 0.01 * chance, b


@compiled
def proposal(mean: float, chance: float, u: float) -> float:
    """The count that u proposes. It may lie outside the law's support."""
    a, b = _hat(mean, chance)
    whole = floor(mean)  # added last, so that a large mean does not round the rest
    return whole + floor((2 * a / (0.5 - abs(u)) + b) * u + (mean - whole + 0.5))


@compiled
def surely_accepts(mean: float, chance: float, u: float, v: float) -> bool:
    """A quick test that implies `accepts`, and that most proposals pass."""
    return (abs(u) <= 0.43) & (v <= 0.92 - 4.5 / _hat(mean, chance)[1])


@compiled
def accepts(mean: float, trials: float, chance: float, count: float, u: float, v: float) -> bool:
    """Whether v accepts the count that u has proposed."""
    a, b = _hat(mean, chance)
    edge_squared, variance = (0.5 - abs(u)) * (0.5 - abs(u)), mean * (1 - chance)
    hat = (2.83 * b + 5.1) * math.sqrt(variance) * edge_squared / (b * (a + b * edge_squared))  # over the law's peak
    # A binomial law is that of one Poisson count given its sum with another.
    factor, exponent = _height(count, mean)
    if trials < math.inf:
        of_failures = _height(trials - count, trials * (1 - chance))
        factor, exponent = factor * of_failures[0], exponent + of_failures[1]
    # The log of the height is at most about 1 / (24 × variance). Any bound will do, and saves finding the mode's.
    highest = 0.05 / variance
    return (count >= 0) & (count <= trials) & (log(v * hat / factor) <= exponent - highest)


@compiled
def _height(count: float, mean: float) -> tuple[float, float]:
    """P(Poisson(mean) = count) √(2π mean), as a factor and an exponent of e. Nothing cancels when both are large.

    Stirling's series is taken at x = count + 12, where it is exact for every count. The factor leads back to count!.
    """
    x = count + _SHIFT
    inverse, factor = 1 / x, 1.0
    for below in range(1, _SHIFT):
        factor *= 1 - below * inverse
    square = inverse * inverse
    later_terms = 1 / 1260 - square * (1 / 1680 - square * (1 / 1188 - square * (691 / 360360)))
    series = inverse * (1 / 12 - square * (1 / 360 - square * later_terms))
    return factor, (x - mean) - (count + 0.5) * log_ratio(x, mean) - series
