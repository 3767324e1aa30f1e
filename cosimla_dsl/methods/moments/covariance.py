"""The variances of a large network in continuous time, whose second moments are too many to list as monomials.

If Qφ = Aφ, the covariance of φ obeys C' = AC + CAᵀ + EΓ, where Γ sums over the jumps the weight times Δφ Δφᵀ. For
reactions of the first order Γ is linear in φ, so C and the means y make one linear system. Nothing cancels in it as it
does in E f² − (E f)². By uniformisation it is Σ Poisson(k; Λt) Pᵏ (y, C), with P = I + system / Λ.
The same sum with the absolute values of all coefficients bounds the errors.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import combinations_with_replacement

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Floats
from cosimla_dsl.ir.polynomials import Monomial, Polynomial, Rational
from cosimla_dsl.methods.moments import NotClosed
from cosimla_dsl.methods.moments.balls import DOUBLE, TINY, Ball
from cosimla_dsl.methods.moments.generator import Generator
from cosimla_dsl.work import charge

_LAZINESS = 2.1  # Λ over the fastest decay of a mean. That of a covariance is twice as fast, and P must keep a diagonal
_ENTRY_WORK = 1.0  # of one multiplication and addition, in the sum and in its bound
_DENSE_PASSES = 8  # over the covariance in one term, beside the product with A
_TERM_WORK = 100_000.0
_CHANCE_WORK, _CELL_WORK = 20.0, 5.0  # in one term: for each time, and for each reward at each time
_OTHER_ROUNDINGS = 80  # in one term. Most are for the diagonal of P, which may cancel to a twentieth
_UNDERFLOW = 1e-320  # the largest error of a number that is too small to keep its digits
_LOOK_EVERY = 16  # terms, to see whether the rest is small enough


class Covariances:
    """The linear system for the means and the covariances of monomials that span their images."""

    def __init__(self, generator: Generator, monomials: Sequence[Monomial]) -> None:
        self._place = place = {monomial: k for k, monomial in enumerate(monomials)}
        self._start = np.array([float(generator.at_start(each)) for each in monomials])
        size = len(monomials)
        images = {k: generator.image(monomial) for monomial, k in place.items()}
        decay = max(-image.terms.get(monomials[k], 0) for k, image in images.items())
        self._rate = _LAZINESS * float(decay) if decay > 0 else 1.0
        self._drift = self._matrix(images, size) / self._rate
        noise = _noise(generator, place)
        self._pairs = tuple(np.array([*noise], int).reshape(-1, 2).T)
        self._noise = self._matrix(dict(enumerate(noise.values())), len(noise)) / self._rate
        self._step_work = _TERM_WORK + _ENTRY_WORK * size * (self._drift.nnz + _DENSE_PASSES * size)

    def _matrix(self, rows: dict[int, Polynomial], count: int) -> sparse.csr_array:
        """The coefficients of some polynomials, which must lie in the span of the monomials."""
        if not all(monomial in self._place for row in rows.values() for monomial in row.terms):
            raise NotClosed
        places = [(k, self._place[monomial]) for k, row in rows.items() for monomial in row.terms]
        entries = [float(each) for row in rows.values() for each in row.terms.values()]
        return sparse.csr_array((entries, np.array(places, int).reshape(-1, 2).T), (count, len(self._place)))

    def work(self, rewards: Sequence[Polynomial], times: Sequence[Rational]) -> float:
        mean = self._rate * float(times[-1])
        return (mean + 10 * math.sqrt(mean) + 2 * _LOOK_EVERY) * self._work_of_a_term(len(rewards), len(times))

    def _work_of_a_term(self, rewards: int, times: int) -> float:
        return self._step_work + times * (_CHANCE_WORK + rewards * _CELL_WORK)

    def variances(self, rewards: Sequence[Polynomial], times: Sequence[Rational]) -> Ball:
        """The variance of each reward, in a row, at each of the times, none of which is 0."""
        readers = self._matrix(dict(enumerate(rewards)), len(rewards))
        means = self._rate * np.array(times, float)
        longest_sums = (np.diff(each.indptr).max(initial=0) for each in (self._drift, self._noise, readers))
        roundings = sum(longest_sums) + _OTHER_ROUNDINGS
        values, bounds, errors = np.zeros((3, len(rewards), len(times)))
        lost = np.zeros(len(rewards))  # where a chance underflows
        read, read_bound, before = _Reader(readers), _Reader(abs(readers)), None
        for k, (term, bound) in enumerate(zip(self._terms(signed=True), self._terms(signed=False), strict=True)):
            charge(self._work_of_a_term(len(rewards), len(times)))
            parts = k * np.log(means), -means, np.full(len(times), -math.lgamma(k + 1))
            chances, size = np.exp(sum(parts)), read_bound(bound[1])
            values += np.outer(read(term[1]), chances)
            bounds += np.outer(size, chances)
            errors += np.outer(size, chances * ((k + 2) * roundings + 8 * sum(map(np.abs, parts))))
            lost += size * _UNDERFLOW
            if not np.isfinite(size).all():
                break
            if before and k % _LOOK_EVERY == 0 and k > means.max():
                # Once the bound has grown by at most some factor in every entry, it does so in each later term too.
                growth = max((new / (old + TINY)).max() for new, old in zip(bound, before, strict=True))
                ratios = growth * means / (k + 1)
                rest = np.outer(size + TINY, chances * ratios / (1 - ratios))
                if ratios.max() < 1 and (rest <= DOUBLE.rounding * bounds + TINY).all():
                    return Ball(values, DOUBLE.rounding * (errors + k * bounds) + rest + lost[:, None] + TINY, DOUBLE)
            before = bound
        raise NotClosed

    def _terms(self, signed: bool) -> Iterator[tuple[Floats, Floats]]:
        """Pᵏ (y, C) for each k; or if not `signed`, the same with the absolute value of each coefficient."""
        size = len(self._place)
        step, half = (self._drift + sparse.eye_array(size) * share for share in (1.0, 0.5))
        noise, y, covariance = self._noise, self._start, np.zeros((size, size))
        if not signed:
            step, half, noise, y = abs(step), abs(half), abs(noise), np.abs(y)
        while True:
            yield y, covariance
            product = half @ covariance
            product[self._pairs] += noise @ y
            y, covariance = step @ y, product + product.T


class _Reader:
    """Reads fᵀ C f from a covariance, for each row f of a sparse matrix."""

    def __init__(self, rows: sparse.csr_array) -> None:
        self._rows, self._entries = rows, rows.tocoo()

    def __call__(self, covariance: Floats) -> Floats:
        row, column = self._entries.coords
        terms = (self._rows @ covariance)[row, column] * self._entries.data
        return np.bincount(row, terms, self._rows.shape[0]).astype(float)


def _noise(generator: Generator, place: dict[Monomial, int]) -> dict[tuple[int, int], Polynomial]:
    """The upper triangle of Γ with half of its diagonal, so that Γ is this plus its transpose."""
    having = defaultdict(list)
    for monomial in place:
        for variable, _ in monomial:
            having[variable].append(monomial)
    parts = defaultdict(list)
    for jump in generator.jumps:
        changed = sorted({each for variable in jump.changes for each in having[variable]}, key=place.__getitem__)
        differences = [(place[monomial], jump.difference(monomial)) for monomial in changed]
        for (i, first), (j, second) in combinations_with_replacement(differences, 2):
            parts[i, j].append(jump.weight * jump.averaged(first * second))
    return {(i, j): Polynomial.sum(own) * (Fraction(1, 2) if i == j else 1) for (i, j), own in parts.items()}
