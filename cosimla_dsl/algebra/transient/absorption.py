"""A vector after an infinite time, by one linear solve.

A closed class counts as its anchor, which is right for the probability of ending in an absorbing state.
"""

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated, Rates
from cosimla_dsl.arrays import Floats

_SUM_ROUNDING = 64 * UNIT_ROUNDOFF  # the relative error of a sum of positive terms after the solve


def for_ever(rates: Rates, vector: Floats, threads: int, backward: bool = False) -> Propagated:
    """Propagate a vector through an infinite time. The integral is infinite where a closed class holds some of it."""
    chain = ReducedChain(rates.moves, rates.leaks, careful=True, threads=threads)
    anchored = np.isin(np.arange(rates.size), chain.anchors)
    return (_backward if backward else _forward)(rates, chain, vector, anchored.astype(float))


def _forward(rates: Rates, chain: ReducedChain, law: Floats, anchored: Floats) -> Propagated:
    times = chain.left(law)
    end = anchored * (law + rates.inflow @ times.values)
    lasting = np.isin(chain.classes, chain.classes[end > 0])
    end_error = anchored * (rates.inflow @ times.error) + _SUM_ROUNDING * end
    return Propagated(end, np.where(lasting, np.inf, times.values), end_error, times.error)


def _backward(rates: Rates, chain: ReducedChain, reward: Floats, anchored: Floats) -> Propagated:
    ends, totals = chain.right(rates.moves @ (anchored * reward)), chain.right(reward)
    paying = anchored * np.isin(chain.classes, chain.classes[reward > 0])
    endless = paying + chain.right(rates.moves @ paying).values > 0
    end = anchored * reward + ends.values
    return Propagated(end, np.where(endless, np.inf, totals.values), ends.error + _SUM_ROUNDING * end, totals.error)
