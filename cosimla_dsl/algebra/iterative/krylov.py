"""Iterations that turn a residual into a correction. None of them is trusted: `refinement` checks each.

A residual is measured entry by entry in units of its tolerance, by multiplying it with `weights`.
Sums run in a fixed order and use no BLAS, so the digits do not depend on threads.
"""

import math

import numpy as np

from cosimla_dsl.algebra.iterative.halves import Part, Triangle, row_of
from cosimla_dsl.algebra.iterative.triangles import Operator
from cosimla_dsl.arrays import Floats
from cosimla_dsl.jit.intrinsics import add_unordered
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

_GOAL = 0.5  # of the tolerance, since a preconditioned residual is not quite the true one
_GRACE = 2.5  # digits' worth of steps that BiCGSTAB gets for nothing, since its residual often rises at first
_SWEEPS = 16  # of plain iteration between checks, each of which takes a logarithm of every entry
_LEAST_GAIN = 0.6  # over the patience: the share of the missing digits that those sweeps must gain
_MIXED, _SQUARE, _SHADOW, _OVER = range(4)  # a vector's products with another, itself and the shadow; entries too large


class IncompleteLU:
    """Iterations on one residual, with B between the inverses of its two incomplete factors.

    That product costs no more than B itself (Eisenstat).
    """

    def __init__(self, operator: Operator, left: bool, residual: Floats, weights: Floats) -> None:
        self._size, self._weights = len(residual), weights
        self._halves, self._inverse_pivots = operator.halves(left), operator.inverse_pivots
        self._behind = np.empty(self._size)  # the result of the last backward sweep
        self._residual = residual * operator.inverse_pivots
        self._halves.forwards(_solve_lower, self._inverse_pivots, self._residual)
        self.steps = 0
        self._step_work = operator.sweep_work

    def _sweep_twice(self, vector: Floats, image: Floats) -> None:
        """`_behind` must be a copy of the vector. Its image is then `image` plus `_behind`.

        The kernels before and after make that copy and that sum, since each pass over the vectors takes time.
        """
        self._halves.backwards(_solve_upper, self._inverse_pivots, vector, self._behind, image)
        self._halves.forwards(_solve_lower, self._inverse_pivots, image)
        self.steps += 1
        charge(self._step_work)

    def _correction(self, solution: Floats) -> Floats:
        self._behind[:] = solution
        self._halves.backwards(_solve_upper, self._inverse_pivots, solution, self._behind, self._residual)
        self.steps += 1
        charge(self._step_work)
        return self._behind

    def bicgstab(self, patience: int) -> tuple[Floats, bool]:
        """Go on while each digit takes at most `patience` steps. Also say whether the goal was met."""
        halves, size, weights, residual = self._halves, self._size, self._weights, self._residual
        solution, image, second = np.zeros(size), np.empty(size), np.zeros(size)
        # A dense shadow: one that is as local as the first residual can be leads to breakdown.
        direction, shadow, behind = residual.copy(), _shadow(size), self._behind
        behind[:] = residual
        sums = halves.sums(_products, second, behind, residual, shadow, weights)
        first = least = math.sqrt(sums[_SQUARE])
        rho = sums[_SHADOW]
        while least > 0 and self.steps < patience * (_GRACE + math.log10(first / least)):
            self._sweep_twice(direction, image)
            alpha = rho / halves.sums(_products, image, behind, behind, shadow, weights)[_SHADOW]
            halves.each(_reduce, residual, alpha, image, behind)
            self._sweep_twice(residual, second)
            sums = halves.sums(_products, second, behind, residual, shadow, weights)
            omega = sums[_MIXED] / sums[_SQUARE] if sums[_SQUARE] else 1.0
            if not np.isfinite(alpha * omega):
                break
            sums = halves.sums(_advance, solution, direction, residual, second, weights, shadow, alpha, omega)
            if not sums[_OVER]:
                return self._correction(solution), True
            least = min(least, math.sqrt(sums[_SQUARE]))
            beta = sums[_SHADOW] / rho * alpha / omega
            rho = sums[_SHADOW]
            halves.each(_turn, direction, residual, image, beta, omega, behind)
        return self._correction(solution), False

    def relax(self, patience: int) -> Floats:
        """Plain iteration. It never diverges, and wins where errors are swept along by a strong drift."""
        size, residual = self._size, self._residual
        solution, image, excess = np.zeros(size), np.empty(size), np.inf
        self._behind[:] = residual
        while True:
            for _ in range(_SWEEPS):
                self._sweep_twice(residual, image)
                self._halves.each(_take_step, solution, residual, image, self._behind)
            before = excess
            excess = np.log(np.maximum(np.abs(residual) * self._weights / _GOAL, 1)).sum()
            if not 0 < excess < before * (1 - _LEAST_GAIN / patience):
                return self._correction(solution)


def _shadow(size: int) -> Floats:
    """Evenly scattered numbers: multiples of the golden ratio, which wrap around."""
    return (np.arange(size, dtype=np.uint32) * np.uint32(2654435769)).astype(float)


@inline
def _sweep(triangle: Triangle, inverse_pivots: Floats, values: Floats, entries: range) -> None:
    for entry in entries:
        receiver = triangle.receiver[entry]
        values[receiver] += inverse_pivots[receiver] * triangle.weight[entry] * values[triangle.giver[entry]]


@kernel
def _solve_lower(part: Part, inverse_pivots: Floats, values: Floats) -> int:
    _sweep(part.lower, inverse_pivots, values, range(part.lower.size))
    return 0


@kernel
def _solve_upper(part: Part, inverse_pivots: Floats, vector: Floats, behind: Floats, image: Floats) -> int:
    """Solve in `behind`, and leave in `image` the source of the forward sweep."""
    _sweep(part.upper, inverse_pivots, behind, range(part.upper.size - 1, -1, -1))
    for i in range(part.first, part.stop):
        image[i] = vector[i] + (inverse_pivots[i] - 2) * behind[i]
    return 0


@kernel
def _reduce(part: Part, residual: Floats, alpha: float, image: Floats, behind: Floats) -> int:
    for i in range(part.first, part.stop):
        behind[i] = residual[i] = residual[i] - alpha * image[i]
    return 0


@kernel
def _take_step(part: Part, solution: Floats, residual: Floats, image: Floats, behind: Floats) -> int:
    """Of plain iteration."""
    for i in range(part.first, part.stop):
        solution[i] += residual[i]
        behind[i] = residual[i] = residual[i] - (image[i] + behind[i])
    return 0


@kernel
def _products(
    part: Part, image: Floats, behind: Floats, other: Floats, shadow: Floats, weights: Floats, rows: Floats
) -> int:
    """Complete an image. Give its inner products with another vector, itself and the shadow, which is weighted."""
    mixed = square = shaded = 0.0
    for i in range(part.first, part.stop):
        image[i] = whole = image[i] + behind[i]
        entry = whole * weights[i]
        mixed = add_unordered(mixed, entry * (other[i] * weights[i]))
        square = add_unordered(square, entry * entry)
        shaded = add_unordered(shaded, entry * shadow[i])
    sums = row_of(part, rows)
    sums[_MIXED], sums[_SQUARE], sums[_SHADOW] = mixed, square, shaded
    return 0


@kernel
def _advance(
    part: Part,
    solution: Floats,
    direction: Floats,
    residual: Floats,
    second: Floats,
    weights: Floats,
    shadow: Floats,
    alpha: float,
    omega: float,
    rows: Floats,
) -> int:
    """End a step of BiCGSTAB, and count the entries of the residual that miss the goal."""
    square = shaded = 0.0
    over = 0
    for i in range(part.first, part.stop):
        solution[i] += alpha * direction[i] + omega * residual[i]
        residual[i] -= omega * second[i]
        entry = residual[i] * weights[i]
        square = add_unordered(square, entry * entry)
        shaded = add_unordered(shaded, entry * shadow[i])
        over += not abs(entry) <= _GOAL
    sums = row_of(part, rows)
    sums[_SQUARE], sums[_SHADOW], sums[_OVER] = square, shaded, over
    return 0


@kernel
def _turn(
    part: Part, direction: Floats, residual: Floats, image: Floats, beta: float, omega: float, behind: Floats
) -> int:
    for i in range(part.first, part.stop):
        behind[i] = direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
    return 0
