"""Polynomials in the state and the draws, with exact coefficients.

A *symbol* is the number of a variable, or `~k` for a rule's draw k. It is a *count*, which enters by its powers, or a
*phase*, which has few values and enters by their indicators. The lowest value of a phase has no indicator, since that
is 1 less the others. So each function of the phases is written in one way only, and b² = b.
"""

from __future__ import annotations

import math
from collections.abc import Container, Iterable, Mapping
from fractions import Fraction
from functools import cache
from itertools import pairwise, product
from typing import NamedTuple

from cosimla_dsl.work import charge

Rational = int | Fraction
Factor = tuple[int, int]  # (symbol, 0) is a count, and (symbol, k) is 1 where a phase is k above its lowest value
Monomial = tuple[Factor, ...]  # sorted, with a count repeated for its power

TERM_WORK = 2500.0  # of one product of two terms, or one sum
_LONG = 10**12  # a fraction with a larger numerator or denominator was hardly typed, but computed and rounded


class Range(NamedTuple):
    """The values of a symbol. The ends are whole or infinite."""

    low: float
    high: float
    is_phase: bool = False

    @property
    def codes(self) -> range:
        """How far each value of a phase is above its lowest."""
        return range(int(self.high - self.low) + 1)


Ranges = Mapping[int, Range]


class Polynomial:
    """A sum of monomials. It is never changed once it is made, and has no coefficient of 0."""

    __slots__ = ("terms",)

    def __init__(self, terms: dict[Monomial, Rational]) -> None:
        self.terms = terms

    @staticmethod
    def of(value: Rational) -> Polynomial:
        return Polynomial({(): value} if value else {})

    @staticmethod
    def count(symbol: int) -> Polynomial:
        return Polynomial({((symbol, 0),): 1})

    @staticmethod
    def collected(terms: Iterable[tuple[Monomial, Rational]]) -> Polynomial:
        """The sum of these terms, among which a monomial may come more than once."""
        sums: dict[Monomial, Rational] = {}
        for monomial, coefficient in terms:
            sums[monomial] = sums[monomial] + coefficient if monomial in sums else coefficient
        charge(TERM_WORK * len(sums))
        return Polynomial({monomial: total for monomial, total in sums.items() if total})

    @staticmethod
    def sum(parts: Iterable[Polynomial]) -> Polynomial:
        return Polynomial.collected(term for part in parts for term in part.terms.items())

    def __bool__(self) -> bool:
        return bool(self.terms)

    def __add__(self, other: Polynomial | Rational) -> Polynomial:
        return Polynomial.sum((self, _lifted(other))) if other else self

    def __neg__(self) -> Polynomial:
        return Polynomial({monomial: -coefficient for monomial, coefficient in self.terms.items()})

    def __abs__(self) -> Polynomial:
        """The polynomial with the absolute values of its coefficients."""
        return Polynomial({monomial: max(each, -each) for monomial, each in self.terms.items()})

    def __sub__(self, other: Polynomial | Rational) -> Polynomial:
        return self + -other

    def __mul__(self, other: Polynomial | Rational) -> Polynomial:
        if self is ONE or other is ONE:
            return _lifted(other) if self is ONE else self
        pairs = product(self.terms.items(), (terms := _lifted(other).terms).items())
        charge(TERM_WORK * len(self.terms) * len(terms))
        return Polynomial.collected(
            (monomial, a if b == 1 else b if a == 1 else a * b)
            for (first, a), (second, b) in pairs
            if (monomial := _product(first, second)) is not None
        )

    def __pow__(self, power: int) -> Polynomial:
        return math.prod([self] * power, start=ONE)

    @property
    def symbols(self) -> set[int]:
        return {symbol for monomial in self.terms for symbol, _ in monomial}

    @property
    def is_constant(self) -> bool:
        return not any(self.terms)

    @property
    def constant(self) -> Rational:
        """The coefficient of the monomial that has no factor."""
        return self.terms.get((), 0)

    @property
    def is_whole(self) -> bool:
        return all(coefficient.denominator == 1 for coefficient in self.terms.values())

    @property
    def is_rounded(self) -> bool:
        return any(map(is_rounded, self.terms.values()))

    @property
    def grain(self) -> Fraction:
        """The greatest common divisor of its coefficients. Each of its values is a whole multiple of that."""
        own = self.terms.values()
        return Fraction(math.gcd(*(each.numerator for each in own)), math.lcm(*(each.denominator for each in own)))

    @property
    def has_counts(self) -> bool:
        return any(code == 0 for monomial in self.terms for _, code in monomial)

    def degree(self, symbols: Container[int]) -> int:
        """The most factors from these symbols that any one monomial has."""
        return max((sum(symbol in symbols for symbol, _ in monomial) for monomial in self.terms), default=0)

    def by_power(self, symbol: int) -> list[Polynomial]:
        """The coefficient of each power of a count, from the power 0 up."""
        parts: list[dict[Monomial, Rational]] = [{} for _ in range(self.degree((symbol,)) + 1)]
        for monomial, coefficient in self.terms.items():
            rest = tuple(factor for factor in monomial if factor[0] != symbol)
            parts[len(monomial) - len(rest)][rest] = coefficient
        return [Polynomial(part) for part in parts]

    def substituted(self, values: Mapping[int, Polynomial]) -> Polynomial:
        """The polynomial with these put in for some of its counts, all at once."""
        terms: list[tuple[Monomial, Rational]] = []
        for monomial, coefficient in self.terms.items():
            kept = Polynomial({tuple(factor for factor in monomial if factor[0] not in values): coefficient})
            terms += math.prod((values[symbol] for symbol, _ in monomial if symbol in values), start=kept).terms.items()
        return Polynomial.collected(terms)

    def at(self, symbol: int, value: int, ranges: Ranges) -> Polynomial:
        """What is left when one symbol has this value."""
        code = value - ranges[symbol].low

        def put(monomial: Monomial, coefficient: Rational) -> tuple[Monomial, Rational]:
            own = [int(k == code) if k else value for each, k in monomial if each == symbol]
            return tuple(factor for factor in monomial if factor[0] != symbol), coefficient * math.prod(own)

        return Polynomial.collected(put(*term) for term in self.terms.items())

    def value(self, values: Mapping[int, int], ranges: Ranges) -> Rational:
        """The value of the polynomial when each symbol takes its entry of `values`."""
        charge(TERM_WORK * len(self.terms))
        return sum(coefficient * value_of(monomial, values, ranges) for monomial, coefficient in self.terms.items())


ZERO, ONE = Polynomial.of(0), Polynomial.of(1)


def _lifted(value: Polynomial | Rational) -> Polynomial:
    return value if isinstance(value, Polynomial) else Polynomial.of(value)


def _product(first: Monomial, second: Monomial) -> Monomial | None:
    """The product of two monomials; or None if it is 0, since they ask for different values of one phase."""
    if not (first and second):
        return first or second
    merged = sorted([*first, *(factor for factor in second if not (factor[1] and factor in first))])
    return None if any(a[1] and a[0] == b[0] for a, b in pairwise(merged)) else tuple(merged)


def value_of(monomial: Monomial, values: Mapping[int, int], ranges: Ranges) -> int:
    return math.prod(
        int(values[symbol] - ranges[symbol].low == code) if code else values[symbol] for symbol, code in monomial
    )


def is_rounded(number: Rational) -> bool:
    """Whether a number has so many digits that it seems to have been computed."""
    return max(abs(number.numerator), number.denominator) > _LONG


def falling(p: Polynomial, count: int) -> Polynomial:
    """p (p − 1) … (p − count + 1)."""
    return math.prod((p - k for k in range(count)), start=ONE)


@cache
def newton(power: int, low: int, j: int) -> Fraction:
    """The coefficient of K (K − 1) … (K − j + 1) in (low + K)^power, by Newton's forward differences."""
    difference = sum((-1) ** (j - k) * math.comb(j, k) * (low + k) ** power for k in range(j + 1))
    return Fraction(difference, math.factorial(j))
