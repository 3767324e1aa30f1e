"""Implicit steps for rates that vary, where the chain makes too many jumps to uniformise: SciPy's Radau IIA."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.varying import Swept, VaryingRates
from cosimla_dsl.arrays import Floats
from cosimla_dsl.work import OverAllowanceError, charge

_USUAL_STEPS = 1000  # through one stretch
_STEP_WORK, _BAND_WORK, _FACTOR_WORK = 6e5, 100.0, 0.3  # of a step: once, and times size × bandwidth to the powers 1, 2
# The solver holds an estimate of order 3 to the tolerance, and takes steps of order 5. The chain forgets most errors.
_ERROR_FACTOR = 10.0
_GAUSS_POINTS = 10  # for the integrals over a step: exact for its cubic times any of the polynomials


def radau_work(rates: VaryingRates) -> float:
    """Roughly the work of `by_radau`, from the bandwidth of the generator."""
    sources, targets, _, _ = rates.entries
    pattern = sparse.csr_array((np.ones(len(sources)), (sources, targets)), shape=(rates.size, rates.size))
    places = np.argsort(reverse_cuthill_mckee(pattern))
    band = float(np.abs(places[sources] - places[targets]).max()) + 1
    return _USUAL_STEPS * (_STEP_WORK + rates.size * band * (_BAND_WORK + _FACTOR_WORK * band))


def by_radau(rates: VaryingRates, law: Floats, tolerance: float, cut: float) -> Swept:
    """Move a law through the stretch. Each entry is good to the relative `tolerance`, or all together to `cut`."""
    from scipy.integrate import Radau  # a slow import

    sources, targets, series, _ = rates.entries
    degree, step_work = len(series) - 1, radau_work(rates) / _USUAL_STEPS

    def entries(time: float) -> Floats:
        return np.asarray(chebyshev.combined(chebyshev.basis(time, degree), series)[0] * rates.duration)

    def slope(time: float, vector: Floats) -> Floats:
        return np.bincount(targets, entries(time) * vector[sources], rates.size).astype(float)

    def jacobian(time: float, _: Floats) -> Any:
        return sparse.csc_array((entries(time), (targets, sources)), shape=(rates.size, rates.size))

    least = cut / (_ERROR_FACTOR * rates.size)
    first_step = min(1.0, tolerance / (rates.fastest * rates.duration))
    solver = Radau(
        slope, 0.0, law, 1.0, rtol=tolerance / _ERROR_FACTOR, atol=least, jac=jacobian, first_step=first_step
    )
    points, weights = np.polynomial.legendre.leggauss(_GAUSS_POINTS)
    moments = np.zeros((degree + 1, rates.size))
    while solver.status == "running":
        if solver.step():  # it has failed, since rounding leaves no step short enough
            raise OverAllowanceError
        charge(step_work)
        half = (solver.t - solver.t_old) / 2
        times = solver.t_old + half * (points + 1)
        moments += chebyshev.combined(
            chebyshev.basis(times, degree).T * (half * weights), solver.dense_output()(times).T
        )
    moments[0] = np.maximum(moments[0], 0.0)
    return Swept(np.maximum(solver.y, 0.0), moments * rates.duration, tolerance, cut)
