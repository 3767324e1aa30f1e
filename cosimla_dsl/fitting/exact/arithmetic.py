"""Sums and products of numbers that are not negative: as they are, or by their logarithms, which cannot underflow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Floats, Ints


def log_sums(labels: Ints, terms: Floats, count: int) -> Floats:
    """The logarithm of the sum for each label, from the logarithms of the terms. Those are along the first axis."""
    largest = np.full((count, *terms.shape[1:]), -np.finfo(float).max)
    np.maximum.at(largest, labels, terms)
    sums = np.zeros(largest.shape)
    np.add.at(sums, labels, np.exp(terms - largest[labels]))
    return np.asarray(np.log(sums) + largest)


class _LogMatrix(NamedTuple):
    """A sparse matrix of logarithms."""

    values: Floats
    rows: Ints
    columns: Ints
    shape: tuple[int, int]

    def tocsr(self) -> _LogMatrix:
        return self

    def transpose(self) -> _LogMatrix:
        return _LogMatrix(self.values, self.columns, self.rows, (self.shape[1], self.shape[0]))

    def __matmul__(self, other: Floats) -> Floats:
        return log_sums(self.rows, (other[self.columns].T + self.values).T, self.shape[0])


class Arithmetic(NamedTuple):
    """How numbers are held. `of` and `plain` convert from and to plain numbers; `of_log` and `log`, logarithms."""

    zero: float
    plus: np.ufunc
    times: np.ufunc
    over: np.ufunc
    of: Callable[[Any], Floats]
    plain: Callable[[Any], Floats]
    of_log: Callable[[Any], Floats]
    log: Callable[[Any], Floats]
    sums: Callable[[Ints, Floats, int], Floats]
    matrix: Callable[[Floats, Ints, Ints, tuple[int, int]], Any]
    slowness: float


def _plain_matrix(values: Floats, rows: Ints, columns: Ints, shape: tuple[int, int]) -> Any:
    return sparse.coo_array((values, (rows, columns)), shape=shape)


def _plain_sums(labels: Ints, terms: Floats, count: int) -> Floats:
    return np.bincount(labels, terms, count).astype(float)


PLAIN = Arithmetic(
    0.0, np.add, np.multiply, np.divide, np.asarray, np.asarray, np.exp, np.log, _plain_sums, _plain_matrix, 1.0
)
LOGS = Arithmetic(
    -np.inf, np.logaddexp, np.add, np.subtract, np.log, np.exp, np.asarray, np.asarray, log_sums, _LogMatrix, 12.0
)
