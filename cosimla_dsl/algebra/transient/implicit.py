"""Implicit steps, for a set too large to square and a time too long to step through.

If the time t is replaced by the sum of k exponential times, each of them is one linear solve, with the same factors,
and no term is negative. The result differs from that at t by a series in 1 / k, which Richardson's extrapolation
removes. The last change is the error: an estimate, and not a bound.
"""

from collections.abc import Callable

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import Extrapolated, Propagated, Rates
from cosimla_dsl.arrays import Floats

_STAGE_COUNTS = 4, 8, 16, 32, 64, 128, 256, 512  # the values of k that are tried in turn
_FEWEST_TRIES = 4  # no result is accepted after fewer values of k, since two may agree by chance
_ERROR_FACTOR = 4.0  # the error is this times the last change, which may be too small before the series takes hold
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
    change = np.zeros((2, len(vector)))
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
        change, change_before = row[-1] - (above[-1] if above else 0.0), change
        unsigned = _ERROR_FACTOR * rounding + (0.0 if rates.continuous else _DISCRETE_TIME_ERROR / duration * best)
        errors = _ERROR_FACTOR * np.abs(change) + unsigned
        # In a sum with signs, one change may vanish by chance. So the one before it counts too.
        changes = np.stack([_ERROR_FACTOR * change, change_before], axis=1)
        moved = Propagated(*best, *errors, *map(Extrapolated, row[-1], unsigned, changes))
        if len(row) >= _FEWEST_TRIES and is_enough(moved):
            break
    return moved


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
