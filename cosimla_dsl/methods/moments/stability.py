"""Proves that the chain has a steady state, and that its moments up to some degree k converge to those of that state.

Stable moment equations do not show this. A critical branching process keeps its mean while it dies out.

The proof is a Lyapunov function W that grows like the k-th power of the unbounded variables, and has QW ≤ −εW far out.
The same then holds for a slightly higher power of W. By Foster's criterion the chain ends in a positive recurrent
class, and a moment above the k-th stays bounded, so that those up to the k-th are uniformly integrable.

With a discount rate r, QW ≤ (r − ε) W is enough: the moments may grow, but more slowly than the discount falls.
"""

import math
from contextlib import suppress

from cosimla_dsl.ir.polynomials import Rational
from cosimla_dsl.methods.moments import NotClosed, linear_lyapunov, polynomial_lyapunov
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.validity import unbounded_in

_ROUNDING = 2.0**-51  # of a parameter that was computed
_MOST_UNCERTAINTY = 1e-3  # with more, the chain that was meant may be critical


def uncertainty(generator: Generator, degree: int, discount: Rational) -> float:
    """How far rounded rates may move the moments up to this degree in the unbounded variables, as a share.

    It raises `NotClosed` unless they are shown to converge.
    """
    known, key = generator.uncertainties, (degree, discount)
    if key not in known:
        known[key] = _uncertainty(generator, max(degree, 1), discount)
    if known[key] == math.inf:
        raise NotClosed
    return known[key]


def _uncertainty(generator: Generator, degree: int, discount: Rational) -> float:
    """The share by the first kind of Lyapunov function that serves, or infinity."""
    if not (unbounded := unbounded_in(generator.box)):
        return 0.0
    if all(generator.box[variable].low > -math.inf for variable in unbounded):
        for sensitivity in linear_lyapunov.sensitivity, polynomial_lyapunov.sensitivity:
            with suppress(NotClosed):
                share = _ROUNDING * degree**2 * sensitivity(generator, degree, discount)
                if share < _MOST_UNCERTAINTY:
                    return share
    return math.inf
