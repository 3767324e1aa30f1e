"""Implicit steps, for a set too large to square and a time too long to step through.

If the time t is replaced by the sum of k exponential times, each of them is one linear solve, with the same factors,
and no term is negative. The result differs from that at t by a series in 1 / k, which Richardson's extrapolation
removes. The last change is the error: an estimate, and not a bound.
"""

from collections.abc import Callable

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import Propagated, Rates
from cosimla_dsl.arrays import Floats

_STAGE_COUNTS = 4, 8, 16, 32, 64, 128, 256, 512  # the values of k that are tried in turn
_FEWEST_TRIES = 4  # no result is accepted after fewer values of k, since two may agree by chance
_ERROR_FACTOR = 4.0  # the error is this times the last change, which may be too small before the series takes hold
# The ratio between successive time scales on which a wave is looked for, and the stages that are taken on each.
_SCALE_RATIO, _PROBING_STAGES = 4, 16
_MOST_SCALES = 24
# A law travels like a wave if the time times the summed rate of change of its entries exceeds this. A sharp front,
# blurred by the probing stages, gives 3.2.
_WAVE_THRESHOLD = 2.0
_DISCRETE_TIME_ERROR = 16.0  # treating n discrete steps as continuous time has a relative error of this over n


def by_implicit_steps(
    rates: Rates,
    vector: Floats,
    duration: float,
    threads: int,
    is_enough: Callable[[Propagated], bool],
    backward: bool = False,
) -> Propagated:
    """Propagate a vector in ever more stages, until `is_enough` accepts the result or the stages are too many."""
    chain: ReducedChain | None = None
    row: list[Floats] = []  # the last row of Neville's table; each entry removes one more term of the series
    for stages in _STAGE_COUNTS:
        rate = stages / duration
        chain = ReducedChain(
            rates.moves, rates.leaks + rate, like=chain.hand_on() if chain else None, careful=True, threads=threads
        )
        result, rounding = _in_stages(chain, vector, rate, stages, backward)
        above, row = row, [result]
        for order, earlier in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - earlier) / (2**order - 1))
        best = np.maximum(row[-1], 0.0)
        errors = _ERROR_FACTOR * (np.abs(row[-1] - (above[-1] if above else 0.0)) + rounding)
        if not rates.continuous:
            errors += _DISCRETE_TIME_ERROR / duration * best
        moved = Propagated(*best, *errors)
        if len(row) >= _FEWEST_TRIES and is_enough(moved):
            break
    return moved


def may_oscillate(rates: Rates, law: Floats, duration: float, threads: int) -> bool:
    """Whether the law travels like a wave on some scale of time. Random times would then blur its phase.

    A law that only spreads or decays changes, at time s, at a rate of about 1 / s at most. By Gershgorin's theorem,
    a wave that is quicker than the scales tried here has died out before the end.
    """
    if (rates.inflow + rates.moves).nnz < 2 * rates.size:  # a tree has no cycle to travel round
        return False
    chain: ReducedChain | None = None
    scale = duration / _SCALE_RATIO
    for _ in range(_MOST_SCALES):
        if 60 * rates.uniformisation_rate * scale <= duration / scale:
            break
        rate = _PROBING_STAGES / scale
        chain = ReducedChain(rates.moves, rates.leaks + rate, like=chain.hand_on() if chain else None, threads=threads)
        before = _in_stages(chain, law, rate, _PROBING_STAGES - 1, backward=False)[0][0]
        if _PROBING_STAGES * np.abs(rate * chain.left(before).values - before).sum() > _WAVE_THRESHOLD:
            return True
        scale /= _SCALE_RATIO
    return False


def _in_stages(chain: ReducedChain, vector: Floats, rate: float, stages: int, backward: bool) -> tuple[Floats, Floats]:
    """Take implicit Euler steps of length 1 / rate.

    Return the end and the integral as two rows, and their solver errors.
    """
    integral = np.zeros(len(vector))
    for _ in range(stages):
        solution = chain.right(vector) if backward else chain.left(vector)
        integral += solution.values
        vector = rate * solution.values
    result = np.array([vector, integral])
    shares = solution.error / np.maximum(solution.values, solution.error + np.finfo(float).tiny)
    return result, stages * shares * result
