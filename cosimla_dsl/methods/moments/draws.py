"""The draws whose moments are polynomials in their arguments."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from fractions import Fraction

from cosimla_dsl import ir
from cosimla_dsl.ir.polynomials import ONE, Polynomial, Range, falling, newton
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.expansion import Expander
from cosimla_dsl.methods.moments.polynomials import reciprocal

_MOST_OUTCOMES = 32  # of a uniform draw that counts as a phase, so that any function may read it


@dataclass(frozen=True)
class PhaseDraw:
    """A draw with a few outcomes, from `low` on, which have these chances."""

    symbol: int
    conditions: Sequence[Polynomial]  # its arguments are valid where none of these is negative
    low: int
    chances: Sequence[Polynomial]

    @property
    def range(self) -> Range:
        return Range(self.low, self.low + len(self.chances) - 1, is_phase=True)

    def averaged(self, p: Polynomial) -> Polynomial:
        """The mean of p over this draw."""

        def mean(monomial: tuple[tuple[int, int], ...]) -> Polynomial:
            rest = Polynomial({tuple(factor for factor in monomial if factor[0] != self.symbol): p.terms[monomial]})
            return math.prod((self.chances[code] for symbol, code in monomial if symbol == self.symbol), start=rest)

        return Polynomial.sum(map(mean, p.terms))


@dataclass(frozen=True)
class CountDraw:
    """A draw of `low` + K, where K ≥ 0 has known factorial moments E K (K − 1) … (K − j + 1), for each j."""

    symbol: int
    conditions: Sequence[Polynomial]  # its arguments are valid where none of these is negative
    factorial_moment: Callable[[int], Polynomial]
    high: Polynomial | None = None
    low: int = 0

    @property
    def range(self) -> Range:
        return Range(self.low, math.inf)

    @property
    def mean(self) -> Polynomial:
        return self.factorial_moment(1) + self.low

    def averaged(self, p: Polynomial) -> Polynomial:
        """The mean of p over this draw."""
        return Polynomial.sum(each * self._moment(power) for power, each in enumerate(p.by_power(self.symbol)) if each)

    def _moment(self, power: int) -> Polynomial:
        return Polynomial.sum(self.factorial_moment(j) * newton(power, self.low, j) for j in range(power + 1))

    def extremes(self, p: Polynomial) -> list[Polynomial]:
        """Polynomials without this draw, such that p ≥ 0 for each outcome if none of them is negative."""
        constant, *higher = p.by_power(self.symbol)
        if not higher:
            return [p]
        if self.high is not None and len(higher) == 1:
            return [constant + higher[0] * self.low, constant + higher[0] * self.high]
        if self.low < 0:
            raise NotClosed
        return [constant, *higher]


Draw = PhaseDraw | CountDraw


def described(draw: ir.Draw, symbol: int, expand: Expander) -> Draw:
    """What the moment equations need to know of a draw."""
    args = [expand(arg) for arg in draw.args]
    is_constant = all(arg.is_constant for arg in args)
    if is_constant and draw.law.complaint([float(arg.constant) for arg in args]):
        raise NotClosed
    match draw.law.name, args:
        case "bernoulli", [p]:
            return PhaseDraw(symbol, [p, ONE - p], 0, [ONE - p, p])
        case "categorical", weights:
            share = reciprocal(Polynomial.sum(weights), expand.ranges)
            return PhaseDraw(symbol, weights, 1, [weight * share for weight in weights])
        case "binomial", [n, p] if n.is_whole:
            return CountDraw(symbol, [n, p, ONE - p], lambda j: falling(n, j) * p**j, n)
        case "poisson", [mean]:
            return CountDraw(symbol, [mean], lambda j: mean**j)
        case "geometric", [p]:
            odds = reciprocal(p, expand.ranges) - 1
            return CountDraw(symbol, [p, ONE - p], lambda j: odds**j * math.factorial(j))
        case "uniform", [first, last] if is_constant:
            low, size = int(first.constant), int((last - first).constant) + 1
            if size <= _MOST_OUTCOMES:
                return PhaseDraw(symbol, [], low, [Polynomial.of(Fraction(1, size))] * size)
            return CountDraw(symbol, [], lambda j: falling(last - first, j) * Fraction(1, j + 1), last, low)
    raise NotClosed
