"""The exponential of a small matrix by repeated squaring, for more steps than can be taken one by one.

No term is negative. Each row is scaled to add up to 1 after each squaring, since an error in its sum would double
every time. What is left of the rounding is estimated, and not proved.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from threadpoolctl import threadpool_limits

from cosimla_dsl.algebra.transient.rates import UNIT, Moved, Rates
from cosimla_dsl.algebra.transient.stepping import SMALLEST, Team, by_steps
from cosimla_dsl.arrays import Floats
from cosimla_dsl.work import charge

_TERMS = 30  # of the series for one mean step. More jumps than that have a probability of 1e-34
_FLOP_WORK, _ENTRY_WORK = 0.04, 1.0
_ROUNDINGS = 64  # for each state and squaring; tests/algebra/test_transient.py holds that against exact arithmetic
_E_FOLDS = 700  # an entry that has decayed so far has as many times the rounding of its rate


def squaring_work(rates: Rates, duration: float) -> float:
    size = rates.size
    return _squarings(rates, duration) * _product_work(size) + _TERMS * _ENTRY_WORK * size * (rates.inflow.nnz + size)


def by_squaring(
    rates: Rates, vector: Floats, durations: Sequence[float], team: Team, backward: bool = False
) -> list[Moved]:
    """Each duration is a remainder of under one mean step, and then a power of two of them for each binary digit."""
    counts = [int(duration * rates.pace) for duration in durations]
    # Beyond 2^53 steps the remainder is below the rounding of the duration.
    rests = [duration * rates.pace % 1 / rates.pace for duration in durations]
    moved = [by_steps(rates, vector, [rest], team, backward)[0] for rest in rests]
    ends, integrals = np.array([each.end for each in moved]), np.array([each.integral for each in moved])
    block = by_steps(rates, vector, [1 / rates.pace], team, backward)[0].integral  # over as long as `matrix` stands for
    matrix, squarings = _one_step(rates), _squarings(rates, max(durations))
    with threadpool_limits(1):  # threads would change the digits
        for digit in range(squarings):
            inside = matrix[:-1, :-1].T if backward else matrix[:-1, :-1]
            chosen = np.array([count >> digit & 1 for count in counts], np.bool_)
            ends[chosen] = ends[chosen] @ inside
            integrals[chosen] = block + integrals[chosen] @ inside
            block = block + block @ inside
            matrix = _stochastic(matrix @ matrix)
            charge(_product_work(rates.size))
    share = _ROUNDINGS * UNIT * (rates.size * (squarings + 1) + _E_FOLDS)
    return [Moved.within(end, integral, share) for end, integral in zip(ends, integrals, strict=True)]


def _squarings(rates: Rates, duration: float) -> int:
    return math.frexp(duration * rates.pace)[1]


def _product_work(size: int) -> float:
    return 2 * _FLOP_WORK * size**3 + 4 * _ENTRY_WORK * size**2


def _one_step(rates: Rates) -> Floats:
    """The probabilities over the time of one mean step. One more state, the last, takes what leaks."""
    inside = rates.moves / rates.pace + sparse.diags_array(rates.staying(rates.pace))
    leaks = sparse.csr_array(rates.leaks[:, None] / rates.pace)
    step = sparse.block_array([[inside, leaks], [None, sparse.eye_array(1)]], format="csr")
    if not rates.continuous:
        return _stochastic(step.toarray())
    term = total = np.eye(rates.size + 1)
    for jumps in range(1, _TERMS + 1):
        term = step @ term / jumps
        total = total + term
    return _stochastic(total)


def _stochastic(matrix: Floats) -> Floats:
    matrix /= matrix.sum(axis=1, keepdims=True)
    matrix[matrix < SMALLEST] = 0.0
    return matrix
