"""Long-run and discounted means of polynomials, in exact arithmetic.

The long-run mean L is linear, with L 1 = 1 and L Qφ = 0 for each monomial φ. Where those equations depend on each
other there is a polynomial h with Qh = 0, such as the number of molecules in a closed network. It keeps its mean, so
L h = h(start), and that takes the place of the missing equation. With several closed classes, this weighs each by its
chance.

With a discount rate r, let L f be r times the discounted sum of f. Then L Qφ = r (L φ − φ(start)).
"""

from __future__ import annotations

import heapq
from collections.abc import Sequence
from fractions import Fraction
from typing import NamedTuple

from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.polynomials import TERM_WORK, ZERO, Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments.stability import is_stable
from cosimla_dsl.methods.moments.validity import unbounded_in
from cosimla_dsl.work import charge

_MOST_MONOMIALS = 5000  # about as many as the allowance of work pays for
_BITS_OF_A_TERM = 300  # fractions of so many bits take about three times as long as on small ones


class _Row(NamedTuple):
    """The equation L(pivot + rest) = 0. It is `scale` times (Q source, less the `multiples` of earlier rows)."""

    pivot: Monomial
    rest: dict[Monomial, Rational]
    source: Polynomial  # 0 for the equation of a polynomial that keeps its mean
    multiples: dict[int, Rational]
    scale: Fraction


class LongRun:
    """The means of polynomials that lie in the span of the closure of some rewards, by Gaussian elimination."""

    def __init__(self, generator: Generator, rewards: Sequence[Polynomial], discount: Rational = 0) -> None:
        self._generator = generator
        self._rows: list[_Row] = []
        self._row_of: dict[Monomial, int] = {}
        _, *monomials = generator.closure(rewards, _MOST_MONOMIALS)
        self.equations = len(monomials)
        if not is_stable(generator, Polynomial(dict.fromkeys(monomials, 1)).degree(unbounded_in(generator.box))):
            raise NotClosed
        conserved = []
        for monomial in monomials:
            phi = Polynomial({monomial: 1})
            equation = generator.image(monomial) - (phi - generator.at_start(monomial)) * discount
            rest, multiples = self._reduced(equation)
            if rest:
                self._add_row(rest, phi, multiples)
            else:
                conserved.append(phi - self._source(multiples))
        for h in conserved:
            rest, multiples = self._reduced(h - h.value(generator.start, generator.ranges))
            self._add_row(rest, ZERO, multiples)

    def mean(self, f: Polynomial) -> Rational:
        return self._reduced(f)[0].get((), 0)

    def variance_constant(self, f: Polynomial) -> Rational:
        """The mean rate at which the martingale of g varies, where g solves Poisson's equation Qg = f − L f."""
        generator = self._generator
        g = self._source(self._reduced(f)[1])
        drift = generator(g)
        gap = (f - drift - self.mean(f)) ** 2  # f − Qg is the mean in the closed class that the chain is in
        variation = -drift * (g * 2 + (ZERO if generator.model.continuous else drift))
        squares = LongRun(generator, [gap, variation, g * g])
        if squares.mean(gap):
            raise NotClosed
        return squares.mean(variation)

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
