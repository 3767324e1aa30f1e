"""Implicit steps, for a set too large to square and a time too long to step through.

If the time t is replaced by the sum of k exponential times, each of them is one linear solve, with the same factors,
and no term is negative. The result differs from that at t by a series in 1 / k, which Richardson's extrapolation
removes. The last change is the error: an estimate, and not a bound.
"""

from collections.abc import Callable

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import Moved, Rates
from cosimla_dsl.arrays import Floats

_STAGES = 4, 8, 16, 32, 64, 128, 256, 512
_FEWEST_TRIES = 4  # two may agree by chance
_MARGIN = 4.0  # over the last change, which may understate the error before the series has taken hold
_SCALES, _PROBING_STAGES = 4, 16  # the ratio of two scales on which a wave is looked for, and the stages on each
_MOST_SCALES = 24
_WAVE = 2.0  # s × the summed rate of change of the law. A sharp front, blurred by those stages, has 3.2
_POISSON_STEPS = 16.0  # over the number of steps: the error of treating discrete time as continuous


def by_implicit_steps(
    rates: Rates,
    vector: Floats,
    duration: float,
    threads: int,
    is_enough: Callable[[Moved], bool],
    backward: bool = False,
) -> Moved:
    """It takes more stages until `is_enough` accepts the result, or they are too many."""
    chain: ReducedChain | None = None
    row: list[Floats] = []  # of Neville's table: the end and the integral, with ever more terms of the series removed
    for stages in _STAGES:
        rate = stages / duration
        chain = ReducedChain(
            rates.moves, rates.leaks + rate, like=chain.hand_on() if chain else None, careful=True, threads=threads
        )
        result, rounding = _in_stages(chain, vector, rate, stages, backward)
        above, row = row, [result]
        for order, earlier in enumerate(above, 1):
            row.append(row[-1] + (row[-1] - earlier) / (2**order - 1))
        best = np.maximum(row[-1], 0.0)
        errors = _MARGIN * (np.abs(row[-1] - (above[-1] if above else 0.0)) + rounding)
        if not rates.continuous:
            errors += _POISSON_STEPS / duration * best
        moved = Moved(*best, *errors)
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
    scale = duration / _SCALES
    for _ in range(_MOST_SCALES):
        if 60 * rates.pace * scale <= duration / scale:
            break
        rate = _PROBING_STAGES / scale
        chain = ReducedChain(rates.moves, rates.leaks + rate, like=chain.hand_on() if chain else None, threads=threads)
        before = _in_stages(chain, law, rate, _PROBING_STAGES - 1, backward=False)[0][0]
        if _PROBING_STAGES * np.abs(rate * chain.left(before).values - before).sum() > _WAVE:
            return True
        scale /= _SCALES
    return False


def _in_stages(chain: ReducedChain, vector: Floats, rate: float, stages: int, backward: bool) -> tuple[Floats, Floats]:
    """The end and the integral, and the solver's error in each."""
    integral = np.zeros(len(vector))
    for _ in range(stages):
        solution = chain.right(vector) if backward else chain.left(vector)
        integral += solution.values
        vector = rate * solution.values
    result = np.array([vector, integral])
    shares = solution.error / np.maximum(solution.values, solution.error + np.finfo(float).tiny)
    return result, stages * shares * result
