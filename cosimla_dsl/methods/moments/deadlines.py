"""Means, variances and totals of polynomials at some times, each by the cheapest way that is accurate enough."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from fractions import Fraction
from functools import partial
from typing import Literal

import numpy as np

from cosimla_dsl.arrays import Flags
from cosimla_dsl.ir.polynomials import Monomial, Polynomial
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import DECIMAL, DOUBLE, Ball, Precision, ball_arithmetic
from cosimla_dsl.methods.moments.exponential import Entries, Exponential
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.methods.moments.polynomials import exactly
from cosimla_dsl.work import OverAllowanceError, at_most

Kind = Literal["mean at", "variance at", "total within"]

MOST_MONOMIALS = 1024  # of a dense matrix
_MOST_WORK = 6e9  # of one way to solve. Simulation would seldom give three digits in less
_MOST_DECIMAL_WORK = 1.5e9  # less, since doubles have mostly given some digits by then
WORK_BY_PRECISION = {DOUBLE: _MOST_WORK, DECIMAL: _MOST_DECIMAL_WORK}
_FEW_MONOMIALS = 16  # for the means. The products of more are slower to list than their covariances are to solve


class AtTimes:
    """One kind of measure of some rewards, at some rising times.

    Making it is symbolic work, and raises `NotClosed` if the means do not close.
    """

    def __init__(self, generator: Generator, kind: Kind, rewards: Sequence[Polynomial], times: Sequence[float]) -> None:
        self._generator, self._kind, self._rewards = generator, kind, rewards
        self._has_start = times[0] == 0
        self._times = [exactly(time) for time in times if time]
        monomials = generator.closure(rewards, MOST_MONOMIALS)
        self.equations = len(monomials) - 1
        self._ways: list[Callable[[], Ball]] = []
        if self._times and kind == "variance at":
            self._plan_variances(monomials)
        elif self._times:
            self._ways = list(self._by_squaring(rewards, monomials))

    def solved(self, is_sharp: Callable[[Ball], Flags]) -> Ball:
        """The values, by reward and time. It stops at the first way after which all are sharp. Some may never be."""
        shape = len(self._rewards), len(self._times)
        best = Ball(np.zeros(shape), np.full(shape, np.inf), DOUBLE)
        with ball_arithmetic():
            for way in self._ways:
                with suppress(NotClosed, OverflowError, OverAllowanceError), at_most(2 * _MOST_WORK):
                    found = way()
                    is_better = (found.radius < best.radius) & np.isfinite(found.middle)
                    best.middle[is_better], best.radius[is_better] = found.middle[is_better], found.radius[is_better]
                if is_sharp(self._with_start(best)).all():
                    break
        return self._with_start(best)

    def _with_start(self, later: Ball) -> Ball:
        """The table with a column for the time 0, if that is wanted."""
        if not self._has_start:
            return later
        generator = self._generator
        values = [each.value(generator.start, generator.ranges) * (self._kind == "mean at") for each in self._rewards]
        errors = [2 * abs(float(Fraction(float(value)) - value)) for value in values]
        middle = np.column_stack([np.array(values, float), later.middle])
        return Ball(middle, np.column_stack([errors, later.radius]), DOUBLE)

    def _plan_variances(self, monomials: list[Monomial]) -> None:
        if self._generator.model.continuous and len(monomials) > _FEW_MONOMIALS:
            with suppress(NotClosed):
                self._ways = list(self._by_covariances(monomials))
        if self._ways:
            self.equations += self.equations * (self.equations + 1) // 2
            return
        with_squares = [*self._rewards, *(each * each for each in self._rewards)]
        products = self._generator.closure(with_squares, MOST_MONOMIALS)
        self.equations = len(products) - 1
        self._ways = list(self._by_squaring(with_squares, products))
        if self._generator.model.continuous and len(self._ways) < 2:
            self._ways.append(lambda: next(self._by_covariances(monomials))())

    def _by_covariances(self, monomials: list[Monomial]) -> Iterator[Callable[[], Ball]]:
        from cosimla_dsl.methods.moments.covariance import Covariances  # late, since it imports SciPy

        system = Covariances(self._generator, monomials)
        if system.work(self._rewards, self._times) > _MOST_WORK:
            raise NotClosed
        yield partial(system.variances, self._rewards, self._times)

    def _by_squaring(self, rewards: Sequence[Polynomial], monomials: list[Monomial]) -> Iterator[Callable[[], Ball]]:
        """The ways by the matrix exponential: in doubles, and then in decimals."""
        generator, place = self._generator, {monomial: k for k, monomial in enumerate(self._excited(monomials))}
        matrix = entries([generator.image(monomial) for monomial in place], place)
        start = {k: value for monomial, k in place.items() if (value := generator.at_start(monomial))}
        size = len(place)
        if self._kind == "total within":  # the integral z of y solves z' = Az + y(0), and is 0 at first
            matrix |= {(k, size): value for k, value in start.items()}
            start, size = {size: 1}, size + 1
        system = Exponential(matrix, size, self._times, generator.model.continuous)
        starts: Entries = {(k, column): value for k, value in start.items() for column in range(len(self._times))}
        readers = entries(rewards, place)
        is_zero = np.array([place.keys().isdisjoint(reward.terms) for reward in self._rewards])

        def solve(precision: Precision) -> Ball:
            values = Ball.of(readers, (len(rewards), size), precision) @ system.solved(starts, precision)
            if self._kind == "variance at":
                means = values[: len(self._rewards)]
                values = values[len(self._rewards) :] - means * means
            values = values.in_doubles()
            values.radius[is_zero & (self._kind != "variance at")] = 0
            return values

        for precision, most in WORK_BY_PRECISION.items():
            if system.work(precision) <= most:
                yield partial(solve, precision)

    def _excited(self, monomials: list[Monomial]) -> list[Monomial]:
        """The monomials without those whose means stay at 0, since nothing that is there at the start drives them."""
        drives = defaultdict(list)
        for monomial in monomials:
            for cause in self._generator.image(monomial).terms:
                drives[cause].append(monomial)
        pending = [monomial for monomial in monomials if self._generator.at_start(monomial)]
        excited = set(pending)
        while pending:
            driven = set(drives[pending.pop()]) - excited
            excited |= driven
            pending += driven
        return [monomial for monomial in monomials if monomial in excited]


def entries(rows: Sequence[Polynomial], place: dict[Monomial, int]) -> Entries:
    """The coefficients of some polynomials, for the monomials that have a place."""
    terms = ((k, monomial, each) for k, row in enumerate(rows) for monomial, each in row.terms.items())
    return {(k, place[monomial]): each for k, monomial, each in terms if monomial in place}
