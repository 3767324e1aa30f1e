"""Uniformisation for rates that are polynomials in time.

Over a short step, in its own time s from 0 to 1, let the generator be λ (Σ_j P_j s^j − I), with λ above every total
rate. Then the law is p(s) = Σ_k Poisson(k; λs) v_k, where v_0 = p(0) and

    v_{k+1} = Σ_j k (k − 1) … (k − j + 1) / λ^j × v_{k−j} P_j.

That is the Taylor series of exp(λs) p(s). With constant rates it is plain uniformisation. Steps are so short that the
terms with j > 0 are small, so little cancels, and a tiny probability keeps its digits.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.poisson import weights_for
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.algebra.transient.stepping import SMALLEST
from cosimla_dsl.arrays import Floats, Indices
from cosimla_dsl.immutable import immutable
from cosimla_dsl.jit.intrinsics import offset, select
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

# In one step, the change in the rates may account for this many jumps. Rounding grows at most like its exponential.
_MOST_CHANGE = 3.0
_MOST_POWERS = 10  # of s in a step; more would cost more than a shorter step does
_FEWEST_JUMPS, _MOST_JUMPS = 16.0, 1024.0  # the range of λ
_TRIED_RADII = 1 + np.geomspace(1e-2, 30, 40)  # for Chernoff's bound on the terms that are left out
_ROUNDINGS = 32  # of an entry in one term, for its sum, its rates and the cancellation
_ENTRY_WORK, _STATE_WORK, _STEP_WORK = 1.0, 0.3, 4e5  # for each term and power; and once for each step
_STEP_MARGIN = 1.1  # by which a step is shorter than seems allowed, so that it is seldom tried again
# A smaller entry counts as 0. Its product with a small weight would have lost digits, and processors are slow on those.
_NEGLIGIBLE = 1e-290
_USUAL_POWERS, _USUAL_TERMS_PER_JUMP = 7, 2.0


@immutable(eq=False)
class VaryingRates:
    """A generator on a finite set, over a stretch of time. Each rate is a Chebyshev series."""

    sources: Indices
    targets: Indices
    rates: Floats  # by degree and transition
    leaks: Floats  # by degree and state: the rate out of the set
    totals: Floats  # the rate out of each state, leaks included
    duration: float
    tolerance: float  # the relative error of a rate

    @property
    def size(self) -> int:
        return int(self.totals.shape[1])

    @cached_property
    def fastest(self) -> float:
        """A bound on the total rates."""
        return float(np.abs(self.totals).sum(axis=0).max())

    @cached_property
    def entries(self) -> tuple[Indices, Indices, Floats, int]:
        """The generator's sources, targets and series, with the diagonal; and how many come first because they vary."""
        states = np.arange(self.size, dtype=np.int32)
        series = np.hstack([self.rates, -self.totals])
        varies = series[1:].any(axis=0)
        order = np.argsort(~varies, kind="stable")
        sources, targets = (np.append(ends, states).astype(np.int32)[order] for ends in (self.sources, self.targets))
        return sources, targets, series[:, order], int(varies.sum())

    @cached_property
    def factors(self) -> tuple[Floats, Floats]:
        """A few shapes in time, and the amount of each in each entry that varies. Most models have only one or two.

        The shapes are series without their constant terms. They come from Gram and Schmidt's method, with pivoting.
        """
        _, _, series, varying = self.entries
        sizes = np.abs(series[:, :varying]).sum(axis=0)
        rest, shapes, amounts = series[1:, :varying] / sizes, list[Floats](), list[Floats]()
        while len(shapes) < len(rest) and (norms := np.sqrt(np.sum(rest**2, axis=0))).max(initial=0.0) > self.tolerance:
            shapes.append(rest[:, np.argmax(norms)] / norms.max())
            amounts.append(chebyshev.combined(shapes[-1][None], rest)[0])
            rest -= np.outer(shapes[-1], amounts[-1])
        return np.reshape(shapes, (len(shapes), len(rest))), np.reshape(amounts, (len(shapes), varying)) * sizes

    @cached_property
    def factor_norms(self) -> Floats:
        """For each shape, the largest sum of the sizes of its amounts in a row of the generator."""
        sources, _, _, varying = self.entries
        return np.array([np.bincount(sources[:varying], np.abs(amounts)).max() for amounts in self.factors[1]])


class Swept(NamedTuple):
    """A law after a stretch of time."""

    end: Floats
    moments: Floats  # by degree and state: the integral of the law times a Chebyshev polynomial
    share: float  # the relative error of an entry
    lost: float  # the summed error beyond that


class _Powers(NamedTuple):
    """The matrices P_j, by their entries. For j > 0 they mix a few fixed ones, on the first `varying` entries."""

    sources: Indices
    targets: Indices
    constant: Floats  # P_0
    fixed: Floats  # by matrix and entry
    mixture: Floats  # by matrix and power: its coefficient in P_j
    entries: int
    varying: int
    matrices: int
    powers: int
    size: int


@inline
def _add_times(total: Floats, weight: float, vector: Floats, size: int) -> None:
    for state in range(size):
        total[state] += weight * vector[state]


@inline
def _add_product(total: Floats, matrix: _Powers, values: Floats, count: int, vector: Floats) -> None:
    """Add the product of a vector with the matrix that has these values in its first `count` entries."""
    for entry in range(count):
        total[matrix.targets[entry]] += values[entry] * vector[matrix.sources[entry]]


@kernel
def _sum_series(matrix: _Powers, jumps: float, ring: Floats, weights: Floats, terms: int, sums: Floats) -> int:
    """Add the terms v_k to `sums`, which has a row for each of their `weights`: one more than there are powers.

    `ring` has the last few terms, beginning with v_0, and then room for one more vector.
    """
    size, room = matrix.size, matrix.powers + 1
    mixed = offset(ring, room * size)
    for k in range(terms):
        old, new = offset(ring, k % room * size), offset(ring, (k + 1) % room * size)
        for row in range(room):
            _add_times(offset(sums, row * size), weights[k * room + row], old, size)
        for state in range(size):
            new[state] = 0.0
        _add_product(new, matrix, matrix.constant, matrix.entries, old)
        for number in range(matrix.matrices):
            for state in range(size):
                mixed[state] = 0.0
            factor = 1.0
            for power in range(1, min(matrix.powers, k + 1)):
                factor *= (k + 1 - power) / jumps
                weight = factor * matrix.mixture[number * matrix.powers + power]
                _add_times(mixed, weight, offset(ring, (k - power) % room * size), size)
            _add_product(new, matrix, offset(matrix.fixed, number * matrix.varying), matrix.varying, mixed)
        for state in range(size):
            new[state] = select(abs(new[state]) < _NEGLIGIBLE, 0.0, new[state])
    return 0


def series_work(rates: VaryingRates) -> float:
    """Roughly the work of `by_series`."""
    jumps = rates.fastest * rates.duration
    changes = float(np.abs(rates.totals[1:]).sum(axis=0).max()) * rates.duration
    steps = max(jumps / _MOST_JUMPS, math.sqrt(changes / _MOST_CHANGE), 1.0)
    return steps * _STEP_WORK + _USUAL_TERMS_PER_JUMP * jumps * _term_work(rates, _USUAL_POWERS)


def by_series(rates: VaryingRates, law: Floats, sizes: Floats, cut: float) -> Swept:
    """Move a law through the stretch, and leave out a probability of at most `cut`.

    The moments are as good as the rates, for any series whose terms are at most `sizes` times its value.
    """
    moments, now, length, terms_made = np.zeros((len(sizes), rates.size)), 0.0, 1.0, 0
    while now < 1:
        length = (1 - now) / math.ceil((1 - now) / length * (1 - 1e-9))
        to_powers, duration = chebyshev.restricted(now, now + length, sizes, rates.tolerance), length * rates.duration
        totals = chebyshev.combined(to_powers, rates.totals) * duration
        change = np.abs(totals[1:]).sum(axis=0)
        jumps = max(float(np.max(totals[0] + change)), _FEWEST_JUMPS)
        excess = max(math.sqrt(change.max() / _MOST_CHANGE), jumps / _MOST_JUMPS, (len(to_powers) / _MOST_POWERS) ** 3)
        if excess > 1:
            length /= _STEP_MARGIN * excess
            continue
        matrix = _in_powers(rates, to_powers * (duration / jumps))
        weights = _weights(rates, matrix, jumps, cut * length)
        ring, sums = np.zeros((matrix.powers + 2, rates.size)), np.zeros((matrix.powers + 1, rates.size))
        ring[0] = law
        _sum_series(matrix, jumps, ring, weights, len(weights), sums)
        charge(_STEP_WORK + len(weights) * _term_work(rates, matrix.powers))
        law, terms_made = np.maximum(sums[0], 0.0), terms_made + len(weights)
        moments += chebyshev.combined(to_powers.T, sums[1:]) * duration
        now = 1.0 if now + 1.5 * length > 1 else now + length  # the steps that are left are equal, but for rounding
        length /= min(max(_STEP_MARGIN * excess, 0.5), 1.0)
    moments[0] = np.maximum(moments[0], 0.0)
    lost = cut * float(moments[0].sum()) / rates.duration + _NEGLIGIBLE * rates.size * terms_made
    return Swept(law, moments, _ROUNDINGS * UNIT_ROUNDOFF * terms_made, lost)


def _in_powers(rates: VaryingRates, to_powers: Floats) -> _Powers:
    """The matrices of one step. `to_powers` turns the series of a rate into its entries in them."""
    (sources, targets, series, varying), (shapes, fixed) = rates.entries, rates.factors
    constant = chebyshev.combined(to_powers[:1], series)[0] + (sources == targets)
    mixture = np.ascontiguousarray(chebyshev.combined(shapes, to_powers.T[1:]))
    counts = len(sources), varying, len(mixture), len(to_powers), rates.size
    return _Powers(sources, targets, constant, fixed, mixture, *counts)


def _weights(rates: VaryingRates, matrix: _Powers, jumps: float, cut: float) -> Floats:
    """The weight of each term in p(1), and in the integral of s^j p(s) for each power j.

    The norms of the P_j give a series that bounds this one, and Chernoff's bound on its tail says how many to take.
    """
    norms = np.sum(np.abs(matrix.mixture) * rates.factor_norms[:, None], axis=0)
    growth = jumps * (_TRIED_RADII - 1)
    for power in range(1, matrix.powers):
        growth += jumps * norms[power] * _TRIED_RADII ** (power + 1) / (power + 1)
    terms = math.ceil(np.min((growth - math.log(max(cut, SMALLEST))) / np.log(_TRIED_RADII)))
    poisson = weights_for(1.0, jumps, True, SMALLEST)
    ends, tails = (np.pad(each, (0, terms + matrix.powers)) for each in (poisson.end, poisson.integral))
    columns, factors, counts = [ends[:terms]], np.ones(terms), np.arange(terms)
    for power in range(matrix.powers):
        columns.append(factors * tails[power : power + terms])
        factors = factors * (counts + power + 1) / jumps
    return np.column_stack(columns)


def _term_work(rates: VaryingRates, powers: int) -> float:
    (sources, _, _, varying), matrices = rates.entries, len(rates.factors[0])
    return _ENTRY_WORK * (len(sources) + matrices * varying) + _STATE_WORK * (powers + 1) * (matrices + 1) * rates.size
