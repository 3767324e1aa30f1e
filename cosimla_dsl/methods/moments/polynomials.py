"""Polynomials from written numbers, and from any function of a few phases."""

import math
from collections.abc import Callable, Iterable, Iterator
from fractions import Fraction
from itertools import product

from cosimla_dsl.ir.polynomials import ONE, Polynomial, Ranges, Rational, is_rounded
from cosimla_dsl.methods.moments import NotClosed

_LARGEST_TABLE = 256  # combinations of the values of phases
_SIMPLE = 10**9  # about the largest product of the two in a fraction, such as 1/3, that is read into a rounded number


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
