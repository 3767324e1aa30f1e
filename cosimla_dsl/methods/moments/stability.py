"""Proves that the chain has a steady state, and that its moments up to some degree converge to those of that state.

Stable moment equations do not show this. A critical branching process keeps its mean while it dies out.

Let x be the unbounded variables, and V = c·x for some c > 0. A jump is *large* if it grows with x, as halving does.
Far out, such a jump takes V to about a fixed multiple of itself, which must be at most 1. With D and L the matrices
of the drifts of x by the small jumps and by the large ones, Q V^k ≤ V^(k−1) c·(k D + L) x + o(V^k). If c·(k D + L) < 0
in every phase, then that holds for a slightly larger k too. By Foster's criterion the chain then ends in a positive
recurrent class, and a moment above the k-th stays bounded, so that those up to the k-th are uniformly integrable.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import suppress
from fractions import Fraction

import numpy as np

from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.draws import CountDraw
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.jumps import Jump
from cosimla_dsl.methods.moments.polynomials import Polynomial, Rational
from cosimla_dsl.methods.moments.signs import is_nonnegative, largest
from cosimla_dsl.methods.moments.validity import growing, unbounded_in
from cosimla_dsl.work import charge

_FLOP_WORK = 0.1
_LONG_DECIMAL = 10**12  # a coefficient with a larger denominator was hardly typed, but computed and rounded
_ROUNDING = 2.0**-51  # of such a coefficient
_MOST_UNCERTAINTY = 1e-3  # with more, the chain that was meant may be critical


def uncertainty(generator: Generator, degree: int) -> float:
    """How far rounded rates may move the long-run moments up to this degree in the unbounded variables, as a share.

    It raises `NotClosed` unless they are shown to converge.
    """
    if degree not in generator.uncertainties:
        generator.uncertainties[degree] = math.inf
        with suppress(NotClosed):
            generator.uncertainties[degree] = _uncertainty(generator, max(degree, 1))
    if not generator.uncertainties[degree] < _MOST_UNCERTAINTY:
        raise NotClosed
    return generator.uncertainties[degree]


def _uncertainty(generator: Generator, degree: int) -> float:
    """The share of the drift of V that rounding may have made, as in a rate of 0.3333333333333333 less a third."""
    box = generator.box
    if not (unbounded := unbounded_in(box)):
        return 0.0
    if any(box[variable].low == -math.inf for variable in unbounded):
        raise NotClosed
    large = {jump for jump in generator.jumps if _is_large(jump, unbounded)}
    parts = defaultdict(list)
    for jump in generator.jumps:
        for changed, cause, slope in _slopes(generator, jump, unbounded):
            parts[changed, cause].append(slope if jump in large else slope * degree)
    drift = {pair: largest(Polynomial.sum(slopes), box) for pair, slopes in parts.items()}
    weights, falls = _lyapunov_weights(drift, sorted(unbounded))
    doubts = dict.fromkeys(unbounded, 0.0)
    for jump in generator.jumps:
        slopes = defaultdict(list)
        for changed, cause, slope in _slopes(generator, jump, unbounded):
            slopes[cause].append((slope, weights[changed]))
        for cause, own in slopes.items():
            is_rounded = any(each.denominator > _LONG_DECIMAL for slope, _ in own for each in slope.terms.values())
            if not (is_rounded or jump in large):
                continue
            rise = Polynomial.sum(slope * weight for slope, weight in own)
            if jump in large and not is_nonnegative(-rise, box):
                raise NotClosed
            doubts[cause] += is_rounded * _ROUNDING * float(max(largest(rise, box), largest(-rise, box)))
    return degree**2 * max(doubts[cause] / float(falls[cause]) for cause in unbounded)


def _is_large(jump: Jump, unbounded: set[int]) -> bool:
    """Whether a jump grows with the state. If so, it must be near its mean, and not a random multiple such as b x."""
    large = growing(jump, unbounded)
    changes = [change for variable, change in jump.changes.items() if variable in unbounded]
    if not any(change.degree(large) for change in changes):
        return False
    small_draws = {draw.symbol for draw in jump.draws} - large
    means = [draw.mean for draw in jump.draws if isinstance(draw, CountDraw)]
    for monomial in (monomial for each in (*changes, *means) for monomial in each.terms):
        symbols = {symbol for symbol, _ in monomial}
        if symbols & large and symbols & small_draws:
            raise NotClosed
    return True


def _slopes(generator: Generator, jump: Jump, unbounded: set[int]) -> Iterator[tuple[int, int, Polynomial]]:
    """The slope of a jump's drift of each unbounded variable by each other one. It depends on the bounded ones."""
    for changed in unbounded.intersection(jump.changes):
        drift = generator.effect(jump, ((changed, 0),))
        for cause in drift.symbols & unbounded:
            yield changed, cause, drift.by_power(cause)[1]


def _lyapunov_weights(
    drift: Mapping[tuple[int, int], Rational | float], variables: list[int]
) -> tuple[dict[int, Fraction], dict[int, Fraction]]:
    """Weights c > 0, and −c·drift > 0. They are found in floating point, and checked exactly."""
    place = {variable: k for k, variable in enumerate(variables)}
    charge(_FLOP_WORK * len(variables) ** 3)
    matrix = np.zeros((len(variables), len(variables)))
    for (changed, cause), slope in drift.items():
        matrix[place[cause], place[changed]] = slope if changed == cause else max(slope, 0)
    try:
        found = np.linalg.solve(matrix, matrix.diagonal())
    except np.linalg.LinAlgError:
        raise NotClosed from None
    if not ((found > 0) & np.isfinite(found)).all():
        raise NotClosed
    weights = dict(zip(variables, map(Fraction, found.tolist()), strict=True))
    falls = dict.fromkeys(variables, Fraction(0))
    for (changed, cause), slope in drift.items():
        falls[cause] -= weights[changed] * Fraction(slope)
    if min(falls.values()) <= 0:
        raise NotClosed
    return weights, falls
