"""Solves the equations of `long_run` exactly, by Gaussian elimination on fractions."""

import heapq
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

from cosimla_dsl.ir.polynomials import TERM_WORK, ZERO, Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.work import charge

_BITS_OF_A_TERM = 300  # fractions of so many bits take about three times as long as on small ones


class _Row(NamedTuple):
    """The equation L(pivot + rest) = 0. It is `scale` times (Q source, less the `multiples` of earlier rows)."""

    pivot: Monomial
    rest: dict[Monomial, Rational]
    source: Polynomial  # 0 for the equation of a polynomial that keeps its mean
    multiples: dict[int, Rational]
    scale: Fraction


class Elimination:
    """The means L, given for each monomial φ an equation with the mean 0, which without a discount is Qφ."""

    def __init__(self, equations: Mapping[Monomial, Polynomial], at_start: Callable[[Polynomial], Rational]) -> None:
        self._rows: list[_Row] = []
        self._row_of: dict[Monomial, int] = {}
        conserved = []
        for monomial, equation in equations.items():
            phi = Polynomial({monomial: 1})
            rest, multiples = self._reduced(equation)
            if rest:
                self._add_row(rest, phi, multiples)
            else:
                conserved.append(phi - self._source(multiples))
        for h in conserved:
            rest, multiples = self._reduced(h - at_start(h))
            self._add_row(rest, ZERO, multiples)

    def mean(self, f: Polynomial) -> Rational:
        return self._reduced(f)[0].get((), 0)

    def error(self, f: Polynomial) -> float:
        return 0.0

    def preimage(self, f: Polynomial) -> Polynomial:
        """A g for which f − Qg keeps its mean."""
        return self._source(self._reduced(f)[1])

    def _add_row(self, terms: dict[Monomial, Rational], source: Polynomial, multiples: dict[int, Rational]) -> None:
        """Solve an equation for its own monomial if it can be, since that keeps the rows short."""
        pivot = next((each for each in (*source.terms, *terms) if each and each in terms), None)
        if pivot is None:
            raise NotClosed
        scale = 1 / Fraction(terms.pop(pivot))
        self._row_of[pivot] = len(self._rows)
        self._rows.append(_Row(pivot, {key: each * scale for key, each in terms.items()}, source, multiples, scale))

    def _reduced(self, p: Polynomial) -> tuple[dict[Monomial, Rational], dict[int, Rational]]:
        """The terms that are left of p when no pivot is among them, and the multiples of the rows that were taken."""
        terms, multiples = dict(p.terms), {}
        due = sorted(self._row_of[monomial] for monomial in terms if monomial in self._row_of)
        while due:
            row = self._rows[number := heapq.heappop(due)]
            if not (multiple := terms.pop(row.pivot)):
                continue
            multiples[number] = multiple
            charge(_work(multiple) * (len(row.rest) + 1))
            for monomial, coefficient in row.rest.items():
                if monomial not in terms and monomial in self._row_of:
                    heapq.heappush(due, self._row_of[monomial])
                terms[monomial] = terms.get(monomial, 0) - multiple * coefficient
        return {monomial: each for monomial, each in terms.items() if each}, multiples

    def _source(self, multiples: dict[int, Rational]) -> Polynomial:
        """The g for which Qg is this sum of multiples of the rows, but for polynomials that keep their means."""
        left, parts = dict(multiples), []
        for number in reversed(range(len(self._rows))):
            if multiple := left.get(number):
                row = self._rows[number]
                share = multiple * row.scale
                parts.append(row.source * share)
                charge(_work(share) * len(row.multiples))
                for earlier, taken in row.multiples.items():
                    left[earlier] = left.get(earlier, 0) - share * taken
        return Polynomial.sum(parts)


def _work(multiple: Rational) -> float:
    """The work of adding a multiple of one term to another, which grows with the digits of the fractions."""
    return TERM_WORK * (1 + multiple.denominator.bit_length() / _BITS_OF_A_TERM) ** 1.5
