"""Implicit steps for rates that vary, where the chain makes too many jumps to uniformise.

A step is a collocation at the Radau points (Hairer and Wanner, 1996, IV.5). The equations are linear, so it is one
sparse solve. A stiff law follows the rates smoothly, so a high order lets one step cover much of a stretch; the order 5
of SciPy's Radau needs a hundred times as many. The error is the difference between one step and two of half the length.
"""

from functools import cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.algebra.transient.varying import Swept, VaryingRates
from cosimla_dsl.arrays import Floats
from cosimla_dsl.work import charge

_POINTS = 8  # of collocation, for the order 15
_USUAL_SOLVES = 24  # for one stretch, once any quick change at its start is over
_SOLVE_WORK, _UNKNOWN_WORK, _FLOP_WORK = 1e6, 1500.0, 0.2  # of a solve: once, for each unknown, and for each flop
_ROUNDINGS = 8  # of the law, for each jump that a step passes over. No shorter step would remove such an error
_LARGEST_CHANGE, _SAFETY = 4.0, 0.8  # the most that a step's length changes at once; and a margin on the forecast


def implicit_work(rates: VaryingRates) -> float:
    """Roughly the work of `by_collocation`, from the bandwidth of the generator."""
    sources, targets, _, _ = rates.entries
    pattern = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(rates.size, rates.size))
    places = np.argsort(reverse_cuthill_mckee(pattern))
    band = _POINTS * float(np.abs(places[sources] - places[targets]).max())
    return _USUAL_SOLVES * (_SOLVE_WORK + _POINTS * rates.size * (_UNKNOWN_WORK + _FLOP_WORK * band**2))


def by_collocation(rates: VaryingRates, law: Floats, sizes: Floats, tolerance: float, cut: float) -> Swept:
    """Move a law through the stretch. Each entry is good to the relative `tolerance`, or all together to `cut`.

    So are the integrals of the law against any series whose terms are at most `sizes` times its value.
    """
    solve_work, speeds = implicit_work(rates) / _USUAL_SOLVES, np.abs(rates.totals).sum(axis=0) * rates.duration
    moments, now, length, share, lost = np.zeros((len(sizes), rates.size)), 0.0, 1.0, 0.0, 0.0
    while now < 1:
        length = min(length, 1 - now)
        whole = _step(rates, law, now, length)
        first = _step(rates, law, now, length / 2)
        halves = _step(rates, first[0], now + length / 2, length / 2)
        halves[1:] += first[1:]
        charge(3 * solve_work)

        jumps = float(np.sum(speeds * np.abs(halves[1]))) / (float(law.sum()) or 1.0)
        gaps, rounding = np.abs(halves - whole), _ROUNDINGS * UNIT_ROUNDOFF * (1 + jumps)
        errors = np.array([gaps[0], chebyshev.combined(sizes[None], gaps[1:])[0] / length])
        values, floor = np.abs([halves[0], halves[1] / length]), cut / (4 * _USUAL_SOLVES * rates.size)
        ratio = float(np.max(errors / ((tolerance / 4 + rounding) * values + floor)))
        if ratio <= 1:
            # What rounding has done to both results alike shows as mass that has come from nowhere, or gone there.
            defect = abs(halves[0].sum() + np.sum(rates.leaks * halves[1:]) * rates.duration - law.sum())
            share += float(np.max(np.maximum(errors - floor, 0.0) / (values + floor)) + 2 * defect / (law.sum() or 1.0))
            law, moments, now = np.maximum(halves[0], 0.0), moments + halves[1:], now + length
            lost += floor * rates.size
        length *= float(np.clip(_SAFETY * (ratio or 1e-300) ** (-1 / _POINTS), 1 / _LARGEST_CHANGE, _LARGEST_CHANGE))
    moments[0] = np.maximum(moments[0], 0.0)
    return Swept(law, moments * rates.duration, share, lost)


def _step(rates: VaryingRates, law: Floats, start: float, length: float) -> Floats:
    """The law at the end of one step, and then its moments over the step. Time runs from 0 to 1 over the stretch."""
    from scipy.sparse.linalg import splu  # a slow import

    (sources, targets, series, _), (points, weights, slopes) = rates.entries, _radau()
    polynomials = chebyshev.basis(start + length * points, len(series) - 1)
    values = chebyshev.combined(polynomials, series) * (length * rates.duration)
    # The unknowns are by state, and then by point.
    rows, columns = (_POINTS * ends + np.arange(_POINTS)[:, None] for ends in (targets, sources))
    generators = sparse.csc_array((values.ravel(), (rows.ravel(), columns.ravel())), shape=(_POINTS * rates.size,) * 2)
    system = sparse.kron(sparse.eye_array(rates.size), slopes[:, 1:], format="csc") - generators
    laws = splu(system).solve(np.outer(law, -slopes[:, 0]).ravel()).reshape(rates.size, _POINTS).T
    return np.vstack([laws[-1], chebyshev.combined(polynomials.T * (length * weights), laws)])


@cache
def _radau() -> tuple[Floats, Floats, Floats]:
    """The Radau points, of which the last is 1; their weights; and the slopes there of Lagrange's polynomials.

    Those polynomials have the point 0 too, which comes first.
    """
    legendre = np.polynomial.legendre
    roots = legendre.legroots([*[0] * (_POINTS - 1), -1, 1])
    weights = (1 + roots) / (2 * (_POINTS * legendre.legval(roots, [*[0] * (_POINTS - 1), 1])) ** 2)
    points = np.concatenate([[0.0], (roots[:-1] + 1) / 2, [1.0]])
    gaps = points[:, None] - points + np.eye(_POINTS + 1)
    products = gaps.prod(axis=1)
    slopes = products[:, None] / products / gaps - np.eye(_POINTS + 1)
    return points[1:], weights, (slopes - np.diag(slopes.sum(axis=1)))[1:]
