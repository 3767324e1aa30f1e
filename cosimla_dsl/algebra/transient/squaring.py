"""The exponential of a small matrix by repeated squaring, for more steps than can be taken one by one.

No term is negative. Each row is scaled to add up to 1 after each squaring, since an error in its sum would double
every time. What is left of the rounding is estimated, and not proved.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from cosimla_dsl import blas
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated, Rates
from cosimla_dsl.algebra.transient.stepping import SMALLEST, ThreadTeam, by_steps
from cosimla_dsl.arrays import Floats
from cosimla_dsl.work import charge

_SERIES_TERMS = 30  # for the exponential over one mean step; more jumps have a probability of 1e-34
_FLOP_WORK, _DENSE_ENTRY_WORK = 0.04, 1.0  # the work of a flop in a product, and of a pass over an entry
_ROUNDINGS_PER_STATE = 64  # for each squaring; tests/algebra/test_transient.py checks it in exact arithmetic
_MOST_E_FOLDS = 700  # an entry that has decayed by e^-n has n times the rounding of its rate; beyond this it underflows


def squaring_work(rates: Rates, duration: float) -> float:
    series = _SERIES_TERMS * _DENSE_ENTRY_WORK * rates.size * (rates.inflow.nnz + rates.size)
    return series + _squarings(rates, duration) * product_work(rates.size)


def by_squaring(
    rates: Rates, vector: Floats, durations: Sequence[float], team: ThreadTeam, backward: bool = False
) -> list[Propagated]:
    """Propagate a vector through each of the durations.

    A duration is a whole number of mean steps and a remainder. The remainder is uniformised. Each binary digit of the
    whole number then takes one product with the matrix for that power of two.
    """
    counts = [int(duration * rates.uniformisation_rate) for duration in durations]
    # Beyond 2^53 steps the remainder is below the rounding of the duration.
    rests = [duration * rates.uniformisation_rate % 1 / rates.uniformisation_rate for duration in durations]
    moved = [by_steps(rates, vector, [rest], team, backward)[0] for rest in rests]
    ends, integrals = np.array([each.end for each in moved]), np.array([each.integral for each in moved])
    # The integral over the time that `matrix` stands for.
    block = by_steps(rates, vector, [1 / rates.uniformisation_rate], team, backward)[0].integral
    matrix, squarings = _one_step(rates), _squarings(rates, max(durations))
    with blas.one_thread():
        for digit in range(squarings):
            inside = matrix[:-1, :-1].T if backward else matrix[:-1, :-1]
            chosen = np.array([count >> digit & 1 for count in counts], np.bool_)
            ends[chosen] = ends[chosen] @ inside
            integrals[chosen] = block + integrals[chosen] @ inside
            block = block + block @ inside
            matrix = stochastic(matrix @ matrix)
            charge(product_work(rates.size))
    share = rounding_share(rates.size, squarings)
    return [Propagated.within(end, integral, share) for end, integral in zip(ends, integrals, strict=True)]


def rounding_share(size: int, squarings: int) -> float:
    """The relative error of an entry, after a matrix of this size has been squared so often."""
    return _ROUNDINGS_PER_STATE * UNIT_ROUNDOFF * (size * (squarings + 1) + _MOST_E_FOLDS)


def _squarings(rates: Rates, duration: float) -> int:
    return math.frexp(duration * rates.uniformisation_rate)[1]


def product_work(size: int) -> float:
    return 2 * _FLOP_WORK * size**3 + 4 * _DENSE_ENTRY_WORK * size**2


def _one_step(rates: Rates) -> Floats:
    """The dense transition matrix over the time of one mean step. One more state, the last, takes what leaks."""
    inside = rates.moves / rates.uniformisation_rate + sparse.diags_array(rates.staying(rates.uniformisation_rate))
    leaks = sparse.csr_array(rates.leaks[:, None] / rates.uniformisation_rate)
    step = sparse.block_array([[inside, leaks], [None, sparse.eye_array(1)]], format="csr")
    if not rates.continuous:
        return stochastic(step.toarray())
    term = total = np.eye(rates.size + 1)
    for jumps in range(1, _SERIES_TERMS + 1):
        term = step @ term / jumps
        total = total + term
    return stochastic(total)


def stochastic(matrix: Floats) -> Floats:
    """Scale each row to add up to 1, in place, and drop the entries that are near underflow."""
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix[matrix < SMALLEST] = 0.0
    return matrix
