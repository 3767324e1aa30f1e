"""Polynomials in time, as Chebyshev series. Time runs from 0 to 1, and the first axis of an array is the degree."""

from functools import cache

import numpy as np
from numpy.polynomial import chebyshev

from cosimla_dsl.arrays import Floats

MOST_DEGREE = 16  # one polynomial then follows a sine through half a period, to the last digits


def nodes(degree: int) -> Floats:
    """The Chebyshev–Lobatto points, which rise from 0 to 1. Every second one is a point of half the degree."""
    return np.asarray((1 - np.cos(np.pi * np.arange(degree + 1) / degree)) / 2)


def basis(times: Floats | float, degree: int) -> Floats:
    """The Chebyshev polynomials up to this degree, by time and degree."""
    return np.asarray(chebyshev.chebvander(2 * np.asarray(times) - 1, degree))


def combined(weights: Floats, rows: Floats) -> Floats:
    """The matrix product, without the threads of BLAS, which would change its digits."""
    return np.asarray(np.einsum("ij,j...->i...", weights, rows))


def fit(values: Floats) -> Floats:
    """The series that takes these values at the `nodes`. Where they are all equal, it is exactly a constant."""
    series = combined(_interpolation(len(values) - 1), values - values[0])
    series[0] += values[0]
    return series


def remainder(series: Floats) -> Floats:
    """An estimate of how far a fit is from its function: its last two terms, since every second one may vanish."""
    return np.asarray(np.abs(series[-1]) + np.abs(series[-2]))


def restricted(first: float, last: float, sizes: Floats, tolerance: float) -> Floats:
    """The matrix that turns a series into the coefficients of 1, s, s², …, where s runs from `first` to `last`.

    It keeps as few powers as it can. A series whose terms have at most these `sizes` changes by at most `tolerance`.
    """
    degree = len(sizes) - 1
    local = fit(basis(first + (last - first) * nodes(degree), degree))
    omitted = np.cumsum(combined(np.abs(local), sizes)[::-1])[::-1]
    kept = max(int(np.sum(omitted > tolerance)), 1)
    return combined(_powers(kept - 1), local[:kept])


@cache
def _interpolation(degree: int) -> Floats:
    """The inverse of `basis` at the nodes, from their discrete orthogonality."""
    halved = np.where(np.arange(degree + 1) % degree, 1.0, 0.5)
    return np.asarray(2 / degree * halved[:, None] * basis(nodes(degree), degree).T * halved)


@cache
def _powers(degree: int) -> Floats:
    """The coefficients of the powers of s in each Chebyshev polynomial, by power and degree."""
    columns = np.zeros((degree + 2, degree + 2))
    columns[0, 0], columns[:2, 1] = 1, (-1, 2)
    for k in range(2, degree + 1):
        columns[:, k] = 4 * np.roll(columns[:, k - 1], 1) - 2 * columns[:, k - 1] - columns[:, k - 2]
    return columns[:-1, :-1]
