"""The cumulative hazard H(t) = −log P(T > t) of each law of times that has a density.

Each function takes the arguments as the law's `prepare` leaves them, and keeps its relative accuracy in both tails.
It returns NO_DENSITY if those arguments make the time a fixed one.
"""

import math
from collections.abc import Callable

from cosimla_dsl.ir.laws.dialect import Args, compiled, lgamma

NO_DENSITY = -1.0
_CONVERGED = 1e-15  # the share of a series, or of a continued fraction, that a last term may change
_MOST_TERMS = 1 << 16  # enough for a gamma law with a shape of some millions


@compiled
def no_density(args: Args, count: int, age: float) -> float:
    return NO_DENSITY


@compiled
def _from_chances(ended: float, lasting: float) -> float:
    """H, from P(T <= t) and P(T > t). The smaller of the two has the digits."""
    return -math.log1p(-ended) if ended < lasting else -math.log(lasting) if lasting > 0 else math.inf


@compiled
def _of_standard_gamma(shape: float, x: float) -> float:
    """H(x) for the gamma law with scale 1: by the power series below the mean, and Legendre's fraction above it."""
    if not 0 < x < math.inf:
        return math.inf if x > 0 else 0.0
    log_factor = shape * math.log(x) - x - lgamma(shape)
    if x < shape + 1:
        term = total = 1 / shape
        for k in range(1, _MOST_TERMS):
            term *= x / (shape + k)
            total += term
            if term < _CONVERGED * total:
                break
        return -math.log1p(-min(math.exp(log_factor) * total, 1 - _CONVERGED))
    # Lentz's method keeps the ratios of successive numerators and of successive denominators.
    fraction = numerators = x + 1 - shape
    denominators = 0.0
    for k in range(1, _MOST_TERMS):
        above, below = k * (shape - k), x + 1 - shape + 2 * k
        numerators, denominators = below + above / numerators, 1 / (below + above * denominators)
        fraction *= numerators * denominators
        if abs(numerators * denominators - 1) < _CONVERGED:
            break
    return math.log(fraction) - log_factor


@compiled
def _exponential(args: Args, count: int, age: float) -> float:
    return float(age / args[0])


@compiled
def _gamma(args: Args, count: int, age: float) -> float:
    return _of_standard_gamma(args[0], age * args[0] / args[1])


@compiled
def _hyperexponential(args: Args, count: int, age: float) -> float:
    ended = lasting = 0.0
    for k in range(count // 2):
        ended -= args[k] * math.expm1(-age / args[count // 2 + k])
        lasting += args[k] * math.exp(-age / args[count // 2 + k])
    return _from_chances(ended / (ended + lasting), lasting / (ended + lasting))


@compiled
def _lognormal(args: Args, count: int, age: float) -> float:
    """For a standard normal Z, half of Z² has the gamma law with the shape 1/2."""
    if not (args[1] > 0 and age > 0):
        return 0.0 if args[1] > 0 else NO_DENSITY
    z = (math.log(age) - args[0]) / args[1]
    of_the_tail = _of_standard_gamma(0.5, z * z / 2) + math.log(2.0)
    return of_the_tail if z > 0 else -math.log1p(-math.exp(-of_the_tail))


@compiled
def _weibull(args: Args, count: int, age: float) -> float:
    return math.pow(age / args[1], args[0])


@compiled
def _pareto(args: Args, count: int, age: float) -> float:
    return float(args[0] * math.log(age / args[1])) if age > args[1] else 0.0


@compiled
def _loglogistic(args: Args, count: int, age: float) -> float:
    return math.log1p(math.pow(age / args[1], args[0]))


@compiled
def _gompertz(args: Args, count: int, age: float) -> float:
    return float(args[1] * (math.expm1(args[0] * age) / args[0] if args[0] != 0 else age))


@compiled
def _uniform(args: Args, count: int, age: float) -> float:
    a, b = args[0], args[1]
    return _from_chances(max(age - a, 0.0) / (b - a), (b - age) / (b - a)) if a < b else NO_DENSITY


@compiled
def _triangular(args: Args, count: int, age: float) -> float:
    a, mode, b = args[0], args[1], args[2]
    if not a < b:
        return NO_DENSITY
    if not a < age < b:
        return 0.0 if age <= a else math.inf
    if age <= mode:
        ended = (age - a) * (age - a) / ((b - a) * (mode - a))
        return _from_chances(ended, 1 - ended)
    ended = ((mode - a) + (age - mode) * (2 * b - age - mode) / (b - mode)) / (b - a)
    return _from_chances(ended, (b - age) * (b - age) / ((b - a) * (b - mode)))


# By the law's name. A law that is not listed is taken to have no density.
HAZARDS: dict[str, Callable[[Args, int, float], float]] = {
    "exponential": _exponential,
    "gamma": _gamma,
    "erlang": _gamma,
    "hyperexponential": _hyperexponential,
    "lognormal": _lognormal,
    "weibull": _weibull,
    "pareto": _pareto,
    "loglogistic": _loglogistic,
    "gompertz": _gompertz,
    "uniform": _uniform,
    "triangular": _triangular,
}
