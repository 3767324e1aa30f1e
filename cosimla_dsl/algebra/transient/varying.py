"""Uniformisation for rates that are polynomials in time.

Over a short step, in its own time s from 0 to 1, let the generator be λ (Σ_j P_j s^j − I), with λ above every total
rate. Then the law is p(s) = Σ_k Poisson(k; λs) v_k, where v_0 = p(0) and

    v_{k+1} = Σ_j k (k − 1) … (k − j + 1) / λ^j × v_{k−j} P_j.

That is the Taylor series of exp(λs) p(s). With constant rates it is plain uniformisation. Steps are so short that the
terms with j > 0 are small, so little cancels, and a tiny probability keeps its digits.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient import chebyshev
from cosimla_dsl.algebra.transient.poisson import weights_for
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.algebra.transient.stepping import SMALLEST
from cosimla_dsl.arrays import Floats, Indices
from cosimla_dsl.jit.intrinsics import offset, select
from cosimla_dsl.jit.native import kernel
from cosimla_dsl.work import charge

# In one step, the change in the rates may account for this many jumps. Rounding grows at most like its exponential.
_MOST_CHANGE = 3.0
_MOST_POWERS = 10  # of s in a step; more would cost more than a shorter step does
_FEWEST_JUMPS, _MOST_JUMPS = 16.0, 1024.0  # the range of λ
_TRIED_RADII = 1 + np.geomspace(1e-2, 30, 40)  # for Chernoff's bound on the terms that are left out
_ROUNDINGS = 32  # of an entry in one term, for its sum, its rates and the cancellation
_ENTRY_WORK, _STATE_WORK, _STEP_WORK = 1.0, 0.4, 4e5  # for each term and power; and once for each step
_USUAL_POWERS, _USUAL_TERMS_PER_JUMP = 7, 2.0


@dataclass(frozen=True, eq=False)
class VaryingRates:
    """A generator on a finite set, over a stretch of time. Each rate is a Chebyshev series."""

    sources: Indices
    targets: Indices
    rates: Floats  # by degree and transition
    leaks: Floats  # by degree and state: the rate out of the set
    totals: Floats  # the rate out of each state, leaks included
    duration: float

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


class Swept(NamedTuple):
    """A law after a stretch of time."""

    end: Floats
    moments: Floats  # by degree and state: the integral of the law times a Chebyshev polynomial
    share: float  # the relative error of an entry
    lost: float  # the summed error beyond that


class _Powers(NamedTuple):
    """The matrices P_j, by their entries. The first `varying` entries have all the powers, and the others only P_0."""

    sources: Indices
    targets: Indices
    constant: Floats
    higher: Floats  # by power, from 1, and entry
    entries: int
    varying: int
    powers: int
    size: int


@kernel
def _sum_series(
    matrix: _Powers, jumps: float, ring: Floats, weights: Floats, terms: int, sums: Floats, rows: int
) -> int:
    """Add the terms v_k to `sums`, which has a row for each of their `weights`. `ring` begins with v_0."""
    size, room = matrix.size, matrix.powers + 1
    for k in range(terms):
        old, new = offset(ring, k % room * size), offset(ring, (k + 1) % room * size)
        for row in range(rows):
            weight, total = weights[k * rows + row], offset(sums, row * size)
            for state in range(size):
                total[state] += weight * old[state]
        for state in range(size):
            new[state] = 0.0
        for entry in range(matrix.entries):
            new[matrix.targets[entry]] += matrix.constant[entry] * old[matrix.sources[entry]]
        factor = 1.0
        for power in range(1, min(matrix.powers, k + 1)):
            factor *= (k + 1 - power) / jumps
            earlier, rates = (
                offset(ring, (k - power) % room * size),
                offset(matrix.higher, (power - 1) * matrix.varying),
            )
            for entry in range(matrix.varying):
                new[matrix.targets[entry]] += factor * rates[entry] * earlier[matrix.sources[entry]]
        for state in range(size):
            new[state] = select(abs(new[state]) < SMALLEST, 0.0, new[state])
    return 0


def series_work(rates: VaryingRates) -> float:
    """Roughly the work of `by_series`."""
    jumps = rates.fastest * rates.duration
    changes = float(np.abs(rates.totals[1:]).sum(axis=0).max()) * rates.duration
    steps = max(jumps / _MOST_JUMPS, math.sqrt(changes / _MOST_CHANGE), 1.0)
    return steps * _STEP_WORK + _USUAL_TERMS_PER_JUMP * jumps * _term_work(rates, _USUAL_POWERS)


def by_series(rates: VaryingRates, law: Floats, sizes: Floats, tolerance: float, cut: float) -> Swept:
    """Move a law through the stretch, and leave out a probability of at most `cut`.

    The moments are good to `tolerance` for any series whose terms are at most `sizes` times its value, as
    the rates' must be.
    """
    sources, targets, series, varying = rates.entries
    moments, now, length, terms_made = np.zeros((len(sizes), rates.size)), 0.0, 1.0, 0
    while now < 1:
        length = (1 - now) / math.ceil((1 - now) / length * (1 - 1e-9))
        to_powers, duration = chebyshev.restricted(now, now + length, sizes, tolerance), length * rates.duration
        totals = chebyshev.combined(to_powers, rates.totals) * duration
        change = np.abs(totals[1:]).sum(axis=0)
        jumps = max(float(np.max(totals[0] + change)), _FEWEST_JUMPS)
        excess = max(math.sqrt(change.max() / _MOST_CHANGE), jumps / _MOST_JUMPS, (len(to_powers) / _MOST_POWERS) ** 3)
        if excess > 1:
            length /= 1.1 * excess
            continue
        constant = chebyshev.combined(to_powers[:1], series)[0] * (duration / jumps) + (sources == targets)
        higher = chebyshev.combined(to_powers[1:], series[:, :varying]) * (duration / jumps)
        matrix = _Powers(sources, targets, constant, higher, len(sources), varying, len(to_powers), rates.size)
        weights = _weights(matrix, jumps, cut * length)
        ring, sums = np.zeros((matrix.powers + 1, rates.size)), np.zeros((matrix.powers + 1, rates.size))
        ring[0] = law
        _sum_series(matrix, jumps, ring, weights, len(weights), sums, len(sums))
        charge(_STEP_WORK + len(weights) * _term_work(rates, matrix.powers))
        law, terms_made = np.maximum(sums[0], 0.0), terms_made + len(weights)
        moments += chebyshev.combined(to_powers.T, sums[1:]) * duration
        now = 1.0 if now + 1.5 * length > 1 else now + length
        length /= max(1.1 * excess, 0.5) if excess < 0.8 else 1.0
    moments[0] = np.maximum(moments[0], 0.0)
    return Swept(law, moments, _ROUNDINGS * UNIT_ROUNDOFF * terms_made, cut * float(moments[0].sum()) / rates.duration)


def _weights(matrix: _Powers, jumps: float, cut: float) -> Floats:
    """The weight of each term in p(1), and in the integral of s^j p(s) for each power j.

    The norms of the P_j give a series that bounds this one, and Chernoff's bound on its tail says how many to take.
    """
    growth = jumps * (_TRIED_RADII - 1)
    for power, entries in enumerate(matrix.higher, 1):
        norm = np.bincount(matrix.sources[: matrix.varying], np.abs(entries)).max(initial=0.0)
        growth += jumps * norm * _TRIED_RADII ** (power + 1) / (power + 1)
    terms = math.ceil(np.min((growth - math.log(max(cut, SMALLEST))) / np.log(_TRIED_RADII)))
    poisson = weights_for(1.0, jumps, True, SMALLEST)
    ends, tails = (np.pad(each, (0, terms + matrix.powers)) for each in (poisson.end, poisson.integral))
    columns, factors, counts = [ends[:terms]], np.ones(terms), np.arange(terms)
    for power in range(matrix.powers):
        columns.append(factors * tails[power : power + terms])
        factors = factors * (counts + power + 1) / jumps
    return np.column_stack(columns)


def _term_work(rates: VaryingRates, powers: int) -> float:
    sources, _, _, varying = rates.entries
    return _ENTRY_WORK * (len(sources) + (powers - 1) * varying) + _STATE_WORK * (powers + 3) * rates.size
