"""Iterations that turn a residual into a correction. None of them is trusted: `refinement` checks each.

A residual is measured entry by entry in units of its tolerance, by multiplying it with `weights`.
Sums run in a fixed order and use no BLAS, so the digits do not depend on threads.
"""

import math

import numpy as np

from cosimla_dsl.algebra.iterative.halves import Subdomain, Triangle, row_of
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.arrays import Floats
from cosimla_dsl.jit.intrinsics import add_unordered, to_real
from cosimla_dsl.jit.native import inline, kernel
from cosimla_dsl.work import charge

_TOLERANCE_SHARE = 0.5  # aim below the tolerance, since a preconditioned residual is not quite the true one
# BiCGSTAB gets the steps for this many digits in advance, since its residual often rises at first.
_FREE_DIGITS = 2.5
_SWEEPS_PER_CHECK = 16  # plain iteration is checked this seldom, since a check takes a logarithm of every entry
# Plain iteration goes on while each check finds a gain of this share of the missing digits, over `steps_per_digit`.
_LEAST_GAIN = 0.6
# The sums that kernels return: a vector's inner products with another vector, with itself and with the shadow residual,
# and the number of its entries that miss the goal.
_MIXED, _SQUARE, _SHADOW, _OVER = range(4)


class IncompleteLU:
    """Iterations on one residual, preconditioned on both sides by the factors of an incomplete LU factorisation.

    A product with the preconditioned operator costs no more than one with B itself (Eisenstat's trick).
    """

    def __init__(self, operator: SplitOperator, left: bool, residual: Floats, weights: Floats) -> None:
        self._size, self._weights = len(residual), weights
        self._halves, self._inverse_pivots = operator.halves(left), operator.inverse_pivots
        self._behind = np.empty(self._size)  # the result of the last backward sweep
        self._residual = residual * operator.inverse_pivots
        self._halves.forwards(_solve_lower, self._inverse_pivots, self._residual)
        self.steps = 0
        self._step_work = operator.sweep_work

    def _sweep_twice(self, vector: Floats, image: Floats) -> None:
        """Apply the preconditioned operator to a vector, of which `_behind` must be a copy.

        The result is `image + _behind`.

        The kernels before and after make that copy and that sum, since each pass over the vectors takes time.
        """
        halves, inverse_pivots = self._halves, self._inverse_pivots
        if halves.seam:
            _solve_upper(halves.seam, inverse_pivots, vector, self._behind, image)
        halves.each(_solve_both, inverse_pivots, vector, self._behind, image)
        if halves.seam:
            _solve_lower(halves.seam, inverse_pivots, image)
        self.steps += 1
        charge(self._step_work)

    def _correction(self, solution: Floats) -> Floats:
        """Turn a solution of the preconditioned system into one of the original system."""
        self._behind[:] = solution
        self._halves.backwards(_solve_upper, self._inverse_pivots, solution, self._behind, self._residual)
        self.steps += 1
        charge(self._step_work)
        return self._behind

    def bicgstab(self, steps_per_digit: int, patience: float = 1.0) -> tuple[Floats, bool]:
        """Run BiCGSTAB while it gains a digit in `steps_per_digit` steps. `patience` scales its steps in advance.

        Return the correction, and whether it met the goal.
        """
        halves, size, weights, residual = self._halves, self._size, self._weights, self._residual
        solution, image, second = np.zeros(size), np.empty(size), np.zeros(size)
        direction, behind = residual.copy(), self._behind
        behind[:] = residual
        sums = halves.sums(_products, second, behind, residual, weights)
        first = least = math.sqrt(sums[_SQUARE])
        rho = sums[_SHADOW]
        while least > 0 and self.steps < steps_per_digit * (patience * _FREE_DIGITS + math.log10(first / least)):
            self._sweep_twice(direction, image)
            alpha = rho / halves.sums(_products, image, behind, behind, weights)[_SHADOW]
            halves.each(_reduce, residual, alpha, image, behind)
            self._sweep_twice(residual, second)
            sums = halves.sums(_products, second, behind, residual, weights)
            omega = sums[_MIXED] / sums[_SQUARE] if sums[_SQUARE] else 1.0
            if not np.isfinite(alpha * omega):
                break
            sums = halves.sums(_advance, solution, direction, residual, second, weights, alpha, omega)
            if not sums[_OVER]:
                return self._correction(solution), True
            least = min(least, math.sqrt(sums[_SQUARE]))
            beta = sums[_SHADOW] / rho * alpha / omega
            rho = sums[_SHADOW]
            halves.each(_turn, direction, residual, image, beta, omega, behind)
        return self._correction(solution), False

    def relax(self, steps_per_digit: int) -> Floats:
        """The correction by plain iteration. That never diverges, and wins under a strong drift."""
        size, residual = self._size, self._residual
        solution, image, excess = np.zeros(size), np.empty(size), np.inf
        self._behind[:] = residual
        while True:
            for _ in range(_SWEEPS_PER_CHECK):
                self._sweep_twice(residual, image)
                self._halves.each(_take_step, solution, residual, image, self._behind)
            before = excess
            excess = np.log(np.maximum(np.abs(residual) * self._weights / _TOLERANCE_SHARE, 1)).sum()
            if not 0 < excess < before * (1 - _LEAST_GAIN / steps_per_digit):
                return self._correction(solution)


@inline
def _shadow(state: int) -> float:
    """An entry of BiCGSTAB's shadow residual: a multiple of the golden ratio modulo 2^32, so they are evenly scattered.

    A shadow that is as local as the first residual can be leads to breakdown. Computing it is quicker than reading it.
    """
    return to_real(state * 2654435769 & 0xFFFFFFFF)


@inline
def _sweep(triangle: Triangle, inverse_pivots: Floats, values: Floats, entries: range) -> None:
    for entry in entries:
        receiver = triangle.receiver[entry]
        values[receiver] += inverse_pivots[receiver] * triangle.weight[entry] * values[triangle.giver[entry]]


@inline
def _forwards(part: Subdomain, inverse_pivots: Floats, values: Floats) -> None:
    _sweep(part.lower, inverse_pivots, values, range(part.lower.size))


@inline
def _backwards(part: Subdomain, inverse_pivots: Floats, vector: Floats, behind: Floats, image: Floats) -> None:
    _sweep(part.upper, inverse_pivots, behind, range(part.upper.size - 1, -1, -1))
    for i in range(part.first, part.stop):
        image[i] = vector[i] + (inverse_pivots[i] - 2) * behind[i]


@kernel
def _solve_lower(part: Subdomain, inverse_pivots: Floats, values: Floats) -> int:
    _forwards(part, inverse_pivots, values)
    return 0


@kernel
def _solve_upper(part: Subdomain, inverse_pivots: Floats, vector: Floats, behind: Floats, image: Floats) -> int:
    """Solve in `behind`, and leave in `image` the source of the forward sweep."""
    _backwards(part, inverse_pivots, vector, behind, image)
    return 0


@kernel
def _solve_both(part: Subdomain, inverse_pivots: Floats, vector: Floats, behind: Floats, image: Floats) -> int:
    """Sweep a half backwards and then forwards. It need not wait for the other half in between."""
    _backwards(part, inverse_pivots, vector, behind, image)
    _forwards(part, inverse_pivots, image)
    return 0


@kernel
def _reduce(part: Subdomain, residual: Floats, alpha: float, image: Floats, behind: Floats) -> int:
    """The half step of BiCGSTAB: subtract alpha × image from the residual, and copy the result to `behind`."""
    for i in range(part.first, part.stop):
        behind[i] = residual[i] = residual[i] - alpha * image[i]
    return 0


@kernel
def _take_step(part: Subdomain, solution: Floats, residual: Floats, image: Floats, behind: Floats) -> int:
    """One step of plain iteration: add the residual to the solution, and subtract its image from the residual."""
    for i in range(part.first, part.stop):
        solution[i] += residual[i]
        behind[i] = residual[i] = residual[i] - (image[i] + behind[i])
    return 0


@kernel
def _products(part: Subdomain, image: Floats, behind: Floats, other: Floats, weights: Floats, rows: Floats) -> int:
    """Add `behind` to the image. Return its inner products, weighted, with `other`, with itself and with the shadow."""
    mixed = square = shaded = 0.0
    for i in range(part.first, part.stop):
        image[i] = whole = image[i] + behind[i]
        entry = whole * weights[i]
        mixed = add_unordered(mixed, entry * (other[i] * weights[i]))
        square = add_unordered(square, entry * entry)
        shaded = add_unordered(shaded, entry * _shadow(i))
    sums = row_of(part, rows)
    sums[_MIXED], sums[_SQUARE], sums[_SHADOW] = mixed, square, shaded
    return 0


@kernel
def _advance(
    part: Subdomain,
    solution: Floats,
    direction: Floats,
    residual: Floats,
    second: Floats,
    weights: Floats,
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
        shaded = add_unordered(shaded, entry * _shadow(i))
        over += not abs(entry) <= _TOLERANCE_SHARE
    sums = row_of(part, rows)
    sums[_SQUARE], sums[_SHADOW], sums[_OVER] = square, shaded, over
    return 0


@kernel
def _turn(
    part: Subdomain, direction: Floats, residual: Floats, image: Floats, beta: float, omega: float, behind: Floats
) -> int:
    """Set the next search direction of BiCGSTAB, and copy it to `behind`."""
    for i in range(part.first, part.stop):
        behind[i] = direction[i] = residual[i] + beta * (direction[i] - omega * image[i])
    return 0
