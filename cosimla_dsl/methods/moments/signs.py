"""Proves inequalities between polynomials on a box of states. A failure proves nothing."""

import math
from collections import ChainMap

from cosimla_dsl.ir.polynomials import ONE, Monomial, Polynomial, Range, Ranges, Rational
from cosimla_dsl.methods.moments.polynomials import combinations, is_tabulable


def is_nonnegative(p: Polynomial, ranges: Ranges) -> bool:
    """Whether p ≥ 0 on the box: term by term, or else by taking out one symbol after another."""
    if _least(p, ranges) >= 0:
        return True
    if p.is_constant:
        return False
    symbol = min(p.symbols)
    own = ranges[symbol]
    if own.is_phase:
        return all(is_nonnegative(p.at(symbol, int(own.low) + code, ranges), ranges) for code in own.codes)
    if own.low == -math.inf and own.high == math.inf:
        return False
    return all(is_nonnegative(each, ranges) for each in _on_half_line(p, symbol, own).by_power(symbol))


def is_positive(p: Polynomial, ranges: Ranges) -> bool:
    """Whether p > 0 on the box."""
    return bool(p) and is_nonnegative(p - p.grain, ranges)


def _on_half_line(p: Polynomial, symbol: int, own: Range) -> Polynomial:
    """A polynomial that has on t ≥ 0 the signs that p has on the range of a count. The symbol then stands for t.

    With two ends the count is (low + high t) / (1 + t), which gives the coefficients in Bernstein's basis.
    """
    t, coefficients = Polynomial.count(symbol), p.by_power(symbol)
    if own.high == math.inf:
        above, below = t + int(own.low), ONE
    elif own.low == -math.inf:
        above, below = -t + int(own.high), ONE
    else:
        above, below = t * int(own.high) + int(own.low), t + 1
    degree = len(coefficients) - 1
    return Polynomial.sum(each * above**k * below ** (degree - k) for k, each in enumerate(coefficients))


def largest(p: Polynomial, ranges: Ranges) -> Rational | float:
    """An upper bound of p on the box. It is attained, if p is a function of a few phases."""
    if is_tabulable(p.symbols, ranges):
        return max(p.value(values, ranges) for values in combinations(p.symbols, ranges))
    return -_least(-p, ranges)


def _least(p: Polynomial, ranges: Ranges) -> Rational | float:
    """A lower bound of p, from one for each term."""
    ends = ((coefficient, _ends(monomial, ranges)[coefficient < 0]) for monomial, coefficient in p.terms.items())
    return sum(-math.inf if abs(end) == math.inf else coefficient * end for coefficient, end in ends if end)


def _ends(monomial: Monomial, ranges: Ranges) -> tuple[float, float]:
    ends: tuple[float, float] = 1, 1
    for symbol, code in monomial:
        products = [a * b if a and b else 0 for a in ends for b in ((0, 1) if code else ranges[symbol][:2])]
        ends = min(products), max(products)
    return ends


def where_not_zero(p: Polynomial, ranges: Ranges) -> Ranges:
    """The box without those values at the ends of each count's range at which p is 0 whatever the others are."""
    narrowed = {}
    for symbol in p.symbols:
        low, high, is_phase = ranges[symbol]
        if is_phase:
            continue
        while -math.inf < low < high and not p.at(symbol, int(low), ranges):
            low += 1
        while low < high < math.inf and not p.at(symbol, int(high), ranges):
            high -= 1
        narrowed[symbol] = Range(low, high)
    return overlaid(narrowed, ranges)


def overlaid(changes: dict[int, Range], ranges: Ranges) -> Ranges:
    """The box with other ranges for some symbols. It is not copied, since it may have thousands."""
    return ChainMap(changes, ranges)  # type: ignore[arg-type]  # nothing writes to it
