"""Long-run and discounted means of polynomials.

The long-run mean L is linear, with L 1 = 1 and L Qφ = 0 for each monomial φ. Where those equations depend on each
other there is a polynomial h with Qh = 0, such as the number of molecules in a closed network. It keeps its mean, so
L h = h(start), and that takes the place of the missing equation. With several closed classes, this weighs each by its
chance.

With a discount rate r, let L f be r times the discounted sum of f. Then L Qφ = r (L φ − φ(start)).
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cosimla_dsl.ir.polynomials import TERM_WORK, ZERO, Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.caps import networks
from cosimla_dsl.methods.moments.elimination import Elimination
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.refinement import Refinement
from cosimla_dsl.methods.moments.stability import uncertainty
from cosimla_dsl.methods.moments.validity import unbounded_in
from cosimla_dsl.work import OverAllowanceError, at_most

_MOST_MONOMIALS = 5000  # about as many as the allowance of work pays for
# The terms that exact elimination may compute, and more for each term of the equations. A cascade needs no more.
_TERMS, _TERMS_OF_A_TERM = 10_000, 4


class Mean(NamedTuple):
    """A value, and a bound on its error."""

    value: Rational
    error: float


class LongRun:
    """The means of the polynomials that lie in the span of the closure of some rewards."""

    def __init__(self, generator: Generator, rewards: Sequence[Polynomial], discount: Rational = 0) -> None:
        self._generator = generator
        _, *monomials = generator.closure(rewards, _MOST_MONOMIALS)
        self.equations = len(monomials)
        degree = Polynomial(dict.fromkeys(monomials, 1)).degree(unbounded_in(generator.box))
        self._uncertainty = uncertainty(generator, degree, discount)
        equations = {
            each: generator.image(each) - (Polynomial({each: 1}) - generator.at_start(each)) * discount
            for each in monomials
        }
        self._solver: Elimination | Refinement
        try:
            with at_most(TERM_WORK * (_TERMS + _TERMS_OF_A_TERM * sum(len(each.terms) for each in equations.values()))):
                self._solver = Elimination(equations, lambda h: h.value(generator.start, generator.ranges))
        except OverAllowanceError:
            self._solver = Refinement([*equations.values(), *_conservation_laws(generator, monomials)], monomials)

    def mean(self, f: Polynomial) -> Mean:
        return self._uncertain(self._solver.mean(f), self._solver.error(f))

    def variance(self, f: Polynomial) -> Mean:
        mean = self._solver.mean(f)
        square = (f - mean) ** 2
        return self._uncertain(self._solver.mean(square), self._solver.error(square) + self._solver.error(f) ** 2)

    def bias(self, f: Polynomial) -> Mean:
        """The sum over time of E f − L f. That is the sum of E Qg, which is all that the mean of g changes by."""
        g = self._exact.preimage(f)
        return self.mean(g - g.value(self._generator.start, self._generator.ranges))

    def variance_constant(self, f: Polynomial) -> Mean:
        """The mean rate at which the martingale of g varies, where g solves Poisson's equation Qg = f − L f."""
        generator, solver = self._generator, self._exact
        g = solver.preimage(f)
        drift = generator(g)
        gap = (f - drift - solver.mean(f)) ** 2  # f − Qg is the mean in the closed class that the chain is in
        variation = -drift * (g * 2 + (ZERO if generator.model.continuous else drift))
        squares = LongRun(generator, [gap, variation, g * g])
        if gap and any(squares.mean(gap)):
            raise NotClosed
        value, error = squares.mean(variation)
        return self._uncertain(value, error)

    @property
    def _exact(self) -> Elimination:
        """The solver, if it can solve Poisson's equation."""
        if not isinstance(self._solver, Elimination):
            raise NotClosed
        return self._solver

    def _uncertain(self, value: Rational, error: float) -> Mean:
        return Mean(value, error + self._uncertainty * abs(float(value)))


def _conservation_laws(generator: Generator, monomials: Sequence[Monomial]) -> Iterator[Polynomial]:
    """Polynomials in these monomials that are always 0: the gain of a closed network, times any other factors."""
    counts = {variable for variable, own in generator.ranges.items() if not own.is_phase}
    members = defaultdict(list)
    for variable, first in networks(counts, generator.changing).items():
        members[first].append(variable)
    span = {(), *monomials}
    for variables in members.values():
        gain = Polynomial.sum(Polynomial.count(each) - generator.start[each] for each in variables)
        jumps = {jump for variable in variables for jump in generator.changing[variable]}
        if any(Polynomial.sum(jump.changes[each] for each in counts.intersection(jump.changes)) for jump in jumps):
            continue
        for monomial in (), *monomials:
            if all(tuple(sorted((*monomial, *term))) in span for term in gain.terms):
                yield gain * Polynomial({monomial: 1})
