"""Iterations that turn a residual into a correction. None of them is trusted: `refinement` checks each.

A residual is measured entry by entry in units of its tolerance, by multiplying it with `weights`.
Sums run in a fixed order and use no BLAS, so the digits do not depend on threads.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.iterative.triangles import Operator, Split, Triangle
from cosimla_dsl.runtime.intrinsics import add_unordered
from cosimla_dsl.runtime.native import Floats, inline, kernel
from cosimla_dsl.work import charge

# Takes a residual, and gives a correction z and its image Bz.
Preconditioner = Callable[[Floats], tuple[Floats, Floats]]

_GOAL = 0.5  # of the tolerance, since a preconditioned residual is not quite the true one
_GRACE = 2.5  # digits' worth of steps that BiCGSTAB gets for nothing, since its residual often rises at first
_SWEEPS = 16  # of plain iteration between checks, each of which takes a logarithm of every entry
_LEAST_GAIN = 0.6  # over the patience: the share of the missing digits that those sweeps must gain
_MIXED, _SQUARE, _SHADOW = range(3)  # the inner products in `sums`: with another vector, itself and the shadow


class _System(NamedTuple):
    """B between the inverses of its two incomplete factors, which costs no more than B (Eisenstat)."""

    split: Split
    inverse_pivots: Floats
    behind: Floats  # the result of the last backward sweep


class IncompleteLU:
    """Iterations on one residual, preconditioned by an incomplete factorisation."""

    def __init__(self, operator: Operator, left: bool, residual: Floats, weights: Floats) -> None:
        self._size, self._weights = len(residual), weights
        self._system = _System(operator.split(left), operator.inverse_pivots, np.empty(self._size))
        self._residual = residual * operator.inverse_pivots
        _forward(self._system, self._residual)
        self.steps = 0
        self._step_work = operator.sweep_work

    def _apply(self, vector: Floats, image: Floats) -> None:
        _apply(self._system, vector, image)
        self.steps += 1
        charge(self._step_work)

    def _correction(self, solution: Floats) -> Floats:
        self._apply(solution, self._residual)
        return self._system.behind

    def bicgstab(self, patience: int) -> tuple[Floats, bool]:
        """Go on while each digit takes at most `patience` steps. Also say whether the goal was met."""
        size, weights, residual = self._size, self._weights, self._residual
        solution, image, second = np.zeros(size), np.empty(size), np.empty(size)
        # A dense shadow: one that is as local as the first residual can be leads to breakdown.
        direction, shadow = residual.copy(), _shadow(size)
        sums = np.zeros(3)
        _products(size, residual, residual, shadow, weights, sums)
        first = least = math.sqrt(sums[_SQUARE])
        rho = sums[_SHADOW]
        while least > 0 and self.steps < patience * (_GRACE + math.log10(first / least)):
            self._apply(direction, image)
            _products(size, image, image, shadow, weights, sums)
            alpha = rho / sums[_SHADOW]
            _add_multiple(size, residual, -alpha, image)
            self._apply(residual, second)
            _products(size, second, residual, shadow, weights, sums)
            omega = sums[_MIXED] / sums[_SQUARE] if sums[_SQUARE] else 1.0
            if not np.isfinite(alpha * omega):
                break
            over = _advance(size, solution, direction, residual, second, weights, shadow, alpha, omega, sums)
            if not over:
                return self._correction(solution), True
            least = min(least, math.sqrt(sums[_SQUARE]))
            beta = sums[_SHADOW] / rho * alpha / omega
            rho = sums[_SHADOW]
            _turn(size, direction, residual, image, beta, omega)
        return self._correction(solution), False

    def relax(self, patience: int) -> Floats:
        """Plain iteration. It never diverges, and wins where errors are swept along by a strong drift."""
        size, residual = self._size, self._residual
        solution, image, excess = np.zeros(size), np.empty(size), np.inf
        while True:
            for _ in range(_SWEEPS):
                _add_multiple(size, solution, 1.0, residual)
                self._apply(residual, image)
                _add_multiple(size, residual, -1.0, image)
            before = excess
            excess = np.log(np.maximum(np.abs(residual) * self._weights / _GOAL, 1)).sum()
            if not 0 < excess < before * (1 - _LEAST_GAIN / patience):
                return self._correction(solution)


def _shadow(size: int) -> Floats:
    """Evenly scattered numbers: multiples of the golden ratio, which wrap around."""
    return (np.arange(size, dtype=np.uint32) * np.uint32(2654435769)).astype(float)


def galerkin(precondition: Preconditioner, residual: Floats, metric: Floats, steps: int) -> Floats:
    """The combination of preconditioned steps whose residual is orthogonal to them all.

    B is positive in the inner product that weights squares by `metric`. The least residual would do less
    well, as it hardly sees the slowest error, in the scale of the whole solution. `residual` is used up.
    """
    size = len(residual)
    solution, sums = np.zeros(size), np.zeros(2)
    basis: list[tuple[Floats, Floats, float]] = []
    for _ in range(steps):
        direction, image = precondition(residual)
        for old_direction, old_image, energy in basis:
            _project(size, old_direction, image, image, metric, sums)
            overlap, _ = sums
            _add_multiple(size, direction, -overlap / energy, old_direction)
            _add_multiple(size, image, -overlap / energy, old_image)
        _project(size, direction, image, residual, metric, sums)
        energy, overlap = sums
        if not 0 < abs(energy) < np.inf:
            break
        basis.append((direction, image, energy))
        _add_multiple(size, solution, overlap / energy, direction)
        _add_multiple(size, residual, -overlap / energy, image)
    return solution


@kernel
def _project(size: int, direction: Floats, first: Floats, second: Floats, metric: Floats, sums: Floats) -> int:
    one = other = 0.0
    for i in range(size):
        one = add_unordered(one, direction[i] * metric[i] * first[i])
        other = add_unordered(other, direction[i] * metric[i] * second[i])
    sums[0], sums[1] = one, other
    return 0


@inline
def _sweep(triangle: Triangle, inverse_pivots: Floats, values: Floats, entries: range) -> None:
    for entry in entries:
        receiver = triangle.receiver[entry]
        values[receiver] += inverse_pivots[receiver] * triangle.weight[entry] * values[triangle.giver[entry]]


@kernel
def _forward(system: _System, values: Floats) -> int:
    _sweep(system.split.lower, system.inverse_pivots, values, range(system.split.lower.size))
    return 0


@kernel
def _apply(system: _System, vector: Floats, image: Floats) -> int:
    size, lower, upper = system.split.size, system.split.lower, system.split.upper
    inverse, behind = system.inverse_pivots, system.behind
    for i in range(size):
        behind[i] = vector[i]
    _sweep(upper, inverse, behind, range(upper.size - 1, -1, -1))
    for i in range(size):
        image[i] = vector[i] + (inverse[i] - 2) * behind[i]
    _sweep(lower, inverse, image, range(lower.size))
    for i in range(size):
        image[i] += behind[i]
    return 0


@kernel
def _add_multiple(size: int, total: Floats, factor: float, term: Floats) -> int:
    for i in range(size):
        total[i] += factor * term[i]
    return 0


@kernel
def _products(size: int, first: Floats, second: Floats, shadow: Floats, weights: Floats, sums: Floats) -> int:
    """The inner products of `first` with `second`, itself and the shadow, which is weighted already."""
    mixed = square = shaded = 0.0
    for i in range(size):
        entry = first[i] * weights[i]
        mixed = add_unordered(mixed, entry * (second[i] * weights[i]))
        square = add_unordered(square, entry * entry)
        shaded = add_unordered(shaded, entry * shadow[i])
    sums[_MIXED], sums[_SQUARE], sums[_SHADOW] = mixed, square, shaded
    return 0


@kernel
def _advance(
    size: int,
    solution: Floats,
    direction: Floats,
    residual: Floats,
    second: Floats,
    weights: Floats,
    shadow: Floats,
    alpha: float,
    omega: float,
    sums: Floats,
) -> int:
    """End a step of BiCGSTAB, and count the entries of the residual that miss the goal."""
    square = shaded = 0.0
    over = 0
    for i in range(size):
        solution[i] += alpha * direction[i] + omega * residual[i]
        residual[i] -= omega * second[i]
        entry = residual[i] * weights[i]
        square = add_unordered(square, entry * entry)
        shaded = add_unordered(shaded, entry * shadow[i])
        over += not abs(entry) <= _GOAL
    sums[_SQUARE], sums[_SHADOW] = square, shaded
    return over


@kernel
def _turn(size: int, direction: Floats, residual: Floats, image: Floats, beta: float, omega: float) -> int:
    for i in range(size):
        direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
    return 0
