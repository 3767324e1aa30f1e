"""The Lyapunov function for `stability` that serves networks of any size: the k-th power of a weighted sum.

Let x be the unbounded variables, and V = c·x for some c > 0. A jump is *large* if it grows with x, as halving does.
Far out, such a jump takes V to about a fixed multiple of itself, which must be at most 1. With D and L the matrices
of the drifts of x by the small jumps and by the large ones, Q V^k ≤ V^(k−1) c·(k D + L) x + o(V^k). So it is enough
that c·(k D + L − r I) < 0 in every phase, where r is the discount rate.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from fractions import Fraction

import numpy as np

from cosimla_dsl.ir.polynomials import Polynomial, Rational, is_rounded
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.draws import CountDraw
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.jumps import Jump
from cosimla_dsl.methods.moments.signs import is_nonnegative, largest
from cosimla_dsl.methods.moments.validity import growing, unbounded_in
from cosimla_dsl.work import charge

_FLOP_WORK = 0.1


def sensitivity(generator: Generator, degree: int, discount: Rational) -> float:
    """The size of the terms of QV that have rounded rates, over the fall of V. With no such V it raises `NotClosed`."""
    box, unbounded = generator.box, unbounded_in(generator.box)
    large = {jump for jump in generator.jumps if _is_large(jump, unbounded)}
    slopes = {(jump, cause): own for jump in generator.jumps for cause, own in _slopes(generator, jump, unbounded)}

    parts = defaultdict(list, {(each, each): [Polynomial.of(-discount)] for each in unbounded})
    for (jump, cause), own in slopes.items():
        for changed, slope in own.items():
            parts[changed, cause].append(slope if jump in large else slope * degree)
    drift = {pair: largest(Polynomial.sum(own), box) for pair, own in parts.items()}
    weights, falls = _lyapunov_weights(drift, sorted(unbounded))

    def rise(own: Mapping[int, Polynomial]) -> Polynomial:
        return Polynomial.sum(slope * weights[changed] for changed, slope in own.items())

    if not all(is_nonnegative(-rise(own), box) for (jump, _), own in slopes.items() if jump in large):
        raise NotClosed
    rounded = {each: float(weights[each] * discount) * is_rounded(discount) for each in unbounded}
    for (jump, cause), own in slopes.items():
        if any(slope.is_rounded for slope in own.values()):
            term = rise({changed: _gross_slope(jump, changed, cause) for changed in own} if jump.draws else own)
            rounded[cause] += float(max(largest(term, box), largest(-term, box)))
    return max(rounded[cause] / float(falls[cause]) for cause in unbounded)


def _gross_slope(jump: Jump, changed: int, cause: int) -> Polynomial:
    """A slope in which nothing cancels, as the mean of a draw does against the count that the draw replaces."""
    return Polynomial.sum((jump.weight * jump.averaged(abs(jump.changes[changed]))).by_power(cause)[1:])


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


def _slopes(generator: Generator, jump: Jump, unbounded: set[int]) -> Iterable[tuple[int, dict[int, Polynomial]]]:
    """For each unbounded cause, the slope by it of a jump's drift of each unbounded variable.

    The slopes depend on the bounded variables.
    """
    slopes: defaultdict[int, dict[int, Polynomial]] = defaultdict(dict)
    for changed in unbounded.intersection(jump.changes):
        drift = generator.effect(jump, ((changed, 0),))
        for cause in drift.symbols & unbounded:
            slopes[cause][changed] = drift.by_power(cause)[1]
    return slopes.items()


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
