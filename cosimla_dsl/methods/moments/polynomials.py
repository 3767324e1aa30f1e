"""Polynomials in the state and the draws, with exact coefficients.

A *symbol* is the number of a variable, or `~k` for a rule's draw k. It is a *count*, which enters by its powers, or a
*phase*, which has few values and enters by their indicators. The lowest value of a phase has no indicator, since that
is 1 less the others. So each function of the phases is written in one way only, and b² = b.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from fractions import Fraction
from itertools import pairwise, product
from typing import NamedTuple

from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.work import charge

Rational = int | Fraction
Factor = tuple[int, int]  # (symbol, 0) is a count, and (symbol, k) is 1 where a phase is k above its lowest value
Monomial = tuple[Factor, ...]  # sorted, with a count repeated for its power

TERM_WORK = 2500.0  # of one product of two terms, or one sum
_LARGEST_TABLE = 256  # combinations of the values of phases
_LONG = 10**12  # a fraction with a larger numerator or denominator was hardly typed, but computed and rounded
_SIMPLE = 10**9  # about the largest product of the two in a fraction, such as 1/3, that is read into a rounded number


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
        """Its constant term."""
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
        """Its degree in these symbols together."""
        return max((sum(symbol in symbols for symbol, _ in monomial) for monomial in self.terms), default=0)

    def by_power(self, symbol: int) -> list[Polynomial]:
        """The coefficient of each power of a count, from the power 0 up."""
        parts: list[dict[Monomial, Rational]] = [{} for _ in range(self.degree((symbol,)) + 1)]
        for monomial, coefficient in self.terms.items():
            rest = tuple(factor for factor in monomial if factor[0] != symbol)
            parts[len(monomial) - len(rest)][rest] = coefficient
        return [Polynomial(part) for part in parts]

    def at(self, symbol: int, value: int, ranges: Ranges) -> Polynomial:
        """What is left when one symbol has this value."""
        code = value - ranges[symbol].low

        def put(monomial: Monomial, coefficient: Rational) -> tuple[Monomial, Rational]:
            own = [int(k == code) if k else value for each, k in monomial if each == symbol]
            return tuple(factor for factor in monomial if factor[0] != symbol), coefficient * math.prod(own)

        return Polynomial.collected(put(*term) for term in self.terms.items())

    def value(self, values: Mapping[int, int], ranges: Ranges) -> Rational:
        """Its value when each symbol has one."""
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


def exactly(number: float) -> Rational:
    """A number as it was written: 0.1 is a tenth and 1 / 3 a third, and not the nearest binary fractions."""
    if not math.isfinite(number):
        raise NotClosed
    if number == int(number):
        return int(number)
    decimal = Fraction(repr(float(number)))
    if not is_rounded(decimal):
        return decimal
    simple = decimal.limit_denominator(math.isqrt(int(_SIMPLE / max(abs(number), 1))) + 1)
    return simple if float(simple) == number else decimal


def is_rounded(number: Rational) -> bool:
    """Whether a number has so many digits that it seems to have been computed."""
    return max(abs(number.numerator), number.denominator) > _LONG


def plain(symbol: int, ranges: Ranges) -> Polynomial:
    """The value of a symbol."""
    own = ranges[symbol]
    if not own.is_phase:
        return Polynomial.count(symbol)
    return Polynomial({((symbol, code),): code for code in own.codes[1:]}) + int(own.low)


def combinations(symbols: Iterable[int], ranges: Ranges) -> Iterator[dict[int, int]]:
    """Each way to give values to some phases."""
    symbols = sorted(symbols)
    if not is_tabulable(symbols, ranges):
        raise NotClosed
    values = (range(int(ranges[symbol].low), int(ranges[symbol].high) + 1) for symbol in symbols)
    return (dict(zip(symbols, each, strict=True)) for each in product(*values))


def is_tabulable(symbols: Iterable[int], ranges: Ranges) -> bool:
    """Whether these are all phases, and have few combinations of values."""
    sizes = (len(ranges[symbol].codes) if ranges[symbol].is_phase else _LARGEST_TABLE + 1 for symbol in symbols)
    return math.prod(sizes) <= _LARGEST_TABLE


def tabulated(function: Callable[[dict[int, int]], Rational], symbols: Iterable[int], ranges: Ranges) -> Polynomial:
    """The polynomial that agrees with any function of a few phases."""

    def indicator(symbol: int, value: int) -> Polynomial:
        if code := int(value - ranges[symbol].low):
            return Polynomial({((symbol, code),): 1})
        return ONE - Polynomial({((symbol, other),): 1 for other in ranges[symbol].codes[1:]})

    return Polynomial.sum(
        math.prod((indicator(*pair) for pair in values.items()), start=Polynomial.of(height))
        for values in combinations(symbols, ranges)
        if (height := function(values))
    )


def mapped(function: Callable[[Rational], Rational], argument: Polynomial, ranges: Ranges) -> Polynomial:
    """Any function of a polynomial in a few phases."""
    return tabulated(lambda values: function(argument.value(values, ranges)), argument.symbols, ranges)


def where_equal(argument: Polynomial, value: int, ranges: Ranges) -> Polynomial:
    """The indicator that a polynomial in a few phases has this value."""
    return mapped(lambda each: int(each == value), argument, ranges)


def reciprocal(argument: Polynomial, ranges: Ranges) -> Polynomial:
    """1 over a polynomial in a few phases, which must not be 0 anywhere."""

    def inverse(value: Rational) -> Rational:
        if not value:
            raise NotClosed
        return value if value == 1 else 1 / Fraction(value)

    return Polynomial.of(inverse(argument.constant)) if argument.is_constant else mapped(inverse, argument, ranges)
