"""Carries laws along legs by each leg's whole matrix, which suits small chains that are stiff or have long histories.

A leg's matrix is a power of a base: U itself for jumps, or else a Poisson mixture of its powers over a short time.
Nothing is subtracted and no eigenvalue is used. The derivatives come from running the same products in reverse.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.fitting.exact.chain import sums_by
from cosimla_dsl.fitting.exact.generators import Steps, most_jumps
from cosimla_dsl.fitting.exact.problem import MOST_NUMBERS

_SHORT = 0.25  # the most jumps that are expected in the base's time
_MOST_SQUARINGS = 62  # a power must fit in an integer


class Squaring:
    """A `Propagator` in plain arithmetic. The jumps that it leaves out have a probability below exp(−depth)."""

    def __init__(self, steps: Steps, generators: Ints, lengths: Floats, depth: float) -> None:
        """`generators` and `lengths` are by leg."""
        self._steps, self._generators = steps, generators
        self._is_continuous = steps.is_continuous[generators]
        means = steps.rates[generators] * lengths
        self._exponents = np.where(self._is_continuous, 2 ** np.ceil(np.log2(np.maximum(means / _SHORT, 1))), means)
        self._means = np.where(self._is_continuous, means / self._exponents, 0.0)
        self._bits = np.log2(self._exponents.max(initial=1)) + 1
        self._terms = most_jumps(self._means.max(initial=0), depth + min(self._bits, _MOST_SQUARINGS))
        self._pending: list[tuple[Ints, Floats, Floats]] = []

    def work(self, levels: int, nodes: int, widest: int) -> float:
        """The predicted nanoseconds for all levels, forward and backward. One level has at most `widest` nodes."""
        width, products = self._steps.width, self._terms + 2 * self._bits
        numbers = (len(self._means) * (products + 4) + widest) * width**2
        if numbers > MOST_NUMBERS or not self._bits <= _MOST_SQUARINGS:
            return np.inf
        matrices = 3 * products * (1e4 + len(self._means) * (100 + 0.05 * width**3)) + 8 * numbers
        return float(matrices + 3 * nodes * width**2 + 3e4 * levels)

    def forward(self, level: int, laws: Floats, parents: Ints, legs: Ints) -> Floats:
        return np.asarray((laws[parents, None] @ self._products[-1][legs])[:, 0])

    def backward(self, level: int, laws: Floats, parents: Ints, legs: Ints, adjoints: Floats) -> tuple[Ints, Floats]:
        self._pending.append((legs, laws[parents], adjoints))
        return parents, (self._products[-1][legs] @ adjoints[:, :, None])[:, :, 0]

    def collect(self) -> Floats:
        steps = self._steps
        if not self._pending:
            return np.zeros(steps.entries.shape)
        legs, laws, adjoints = map(np.concatenate, zip(*self._pending, strict=True))
        self._pending = []
        rows = legs[:, None] * steps.width + np.arange(steps.width)
        starts, shape = steps.width * np.arange(len(legs) + 1), (len(self._means) * steps.width, len(legs))
        by_product = (sparse.csc_array((laws.ravel(), rows.ravel(), starts), shape) @ adjoints).reshape(
            self._step.shape
        )
        by_square = np.zeros(by_product.shape)
        for bit in reversed(range(len(self._squares))):
            square, has_bit = self._squares[bit].mT, self._has_bit(bit)
            by_square = by_square @ square + square @ by_square
            by_square[has_bit] += self._products[bit][has_bit].mT @ by_product[has_bit]
            by_product[has_bit] = by_product[has_bit] @ square[has_bit]

        is_continuous = self._is_continuous[:, None, None]
        by_step = np.where(is_continuous, 0.0, by_square)
        by_sum = np.where(is_continuous, by_square * np.exp(-self._means)[:, None, None], 0.0)
        for k, inner in enumerate(reversed(self._horner[:-1]), 1):
            by_sum *= (self._means / k)[:, None, None]
            by_step += by_sum @ inner.mT
            by_sum = self._step.mT @ by_sum
        return sums_by(self._generators, by_step[:, steps.sources, steps.targets].T, len(steps.rates)).T

    @cached_property
    def _step(self) -> Floats:
        """U, by leg."""
        steps = self._steps
        matrices = sums_by(steps.sources * steps.width + steps.targets, steps.entries, steps.width**2)
        return matrices.reshape(-1, steps.width, steps.width)[self._generators]

    @cached_property
    def _horner(self) -> list[Floats]:
        """The stages of Horner's scheme for exp(mean × U), from the inside out."""
        stages = [np.broadcast_to(np.eye(self._steps.width), self._step.shape)]
        for k in range(self._terms, 0, -1):
            stages.append(stages[0] + (self._means / k)[:, None, None] * (self._step @ stages[-1]))
        return stages

    @cached_property
    def _squares(self) -> list[Floats]:
        """The base to the powers 1, 2, 4, …. Rows are scaled to add up to 1, or rounding would keep doubling."""
        is_continuous = self._is_continuous[:, None, None]
        squares = [np.where(is_continuous, _normalised(self._horner[-1]), self._step)]
        for _ in range(int(self._bits) - 1):
            squares.append(_normalised(squares[-1] @ squares[-1]))
        return squares

    @cached_property
    def _products(self) -> list[Floats]:
        """The products of the squares for the lowest 0, 1, 2, … bits of each leg's exponent."""
        products = [self._horner[0]]
        for bit, square in enumerate(self._squares):
            product, has_bit = products[-1].copy(), self._has_bit(bit)
            product[has_bit] = product[has_bit] @ square[has_bit]
            products.append(product)
        return products

    def _has_bit(self, bit: int) -> Flags:
        return np.asarray(self._exponents.astype(np.int64) >> bit & 1 == 1)


def _normalised(matrices: Floats) -> Floats:
    return np.asarray(matrices / np.maximum(matrices.sum(axis=2, keepdims=True), np.finfo(float).tiny))
