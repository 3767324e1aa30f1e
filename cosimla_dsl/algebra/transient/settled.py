"""A law whose shape has settled, so that it only decays. That is proved, and not guessed from a small change.

If a v ≤ v Q ≤ b v in every state that can be left, then e^{at} v ≤ v e^{tQ} ≤ e^{bt} v there for all t, because e^{tQ}
has no negative entry (Collatz and Wielandt). Absorbing states collect what flows into them.
"""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated, Rates
from cosimla_dsl.arrays import Floats

_EXTRA_PRODUCT_ROUNDINGS = 8  # in one entry of v Q, beyond one for each of its terms
_SERIES_BELOW = 1e-3  # for a smaller |rate × time|, a series replaces a difference that would cancel
_SERIES_ERROR = 1e-12  # the relative error of that series, and of the difference above it


class Decay(NamedTuple):
    """Every entry changes at a relative rate within `spread` of `rate`. Of that, `rounding` is only rounding."""

    rate: float
    spread: float
    rounding: float


def decay_of(rates: Rates, law: Floats) -> Decay:
    """The bounds a and b on (v Q) / v for this law v, as their middle and half their distance.

    The spread is infinite if the law still flows into a state that it does not hold and that can be left.
    """
    moving, inflow = rates.totals > 0, rates.inflow @ law
    live = moving & (law > 0)
    if not live.any() or inflow[moving & ~live].any():
        return Decay(0.0, math.inf, 0.0)
    gains, losses = inflow[live] / law[live], rates.totals[live]
    slack = UNIT_ROUNDOFF * (np.diff(rates.inflow.indptr)[live] + _EXTRA_PRODUCT_ROUNDINGS) * (gains + losses)
    low, high = float(np.min(gains - losses - slack)), float(np.max(gains - losses + slack))
    if not rates.continuous:  # a step multiplies by 1 + rate
        low, high = (math.log1p(low), math.log1p(high)) if low > -1 else (-math.inf, 0.0)
    return Decay((low + high) / 2, (high - low) / 2, float(slack.max()))


def by_decay(rates: Rates, law: Floats, duration: float, decay: Decay) -> Propagated:
    """Propagate a settled law by scaling it, and add what flows into absorbing states meanwhile."""
    moving = rates.totals > 0
    live, resting = law * moving, law * ~moving
    flow = ~moving * (rates.inflow @ live)
    once, twice = _integrals(decay.rate, duration, rates.continuous)
    end = live * math.exp(decay.rate * duration) + resting + flow * once
    integral = live * once + resting * duration + flow * twice
    return Propagated.within(end, integral, math.expm1(decay.spread * duration) + _SERIES_ERROR)


def _integrals(rate: float, time: float, continuous: bool) -> tuple[float, float]:
    """The integral of exp(rate × s) up to `time`, and the integral of that. In discrete time they are sums."""
    change = rate if continuous else math.expm1(rate)
    if abs(rate * time) > _SERIES_BELOW:
        once = math.expm1(rate * time) / change
        return once, (once - time) / change
    # The terms are change^k t^(k+2) / (k+2)!, or in discrete time change^k times t choose k + 2.
    term, twice = time, 0.0
    for order in range(1, 6):
        term *= (time - order * (not continuous)) / (order + 1)
        twice += term
        term *= change
    return time + change * twice, twice
