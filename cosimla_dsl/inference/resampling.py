"""Systematic resampling of weighted paths, which keeps the mean of every function of them."""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints


def systematic_resample(weights: Floats, bins: Ints, count: int, random: np.random.Generator) -> Ints:
    """Choose `count` paths from each bin, in proportion to their weights. Return their numbers, bin after bin.

    `bins` rises from 0 without gaps. Each bin takes up one unit of a line, on which its picks are evenly spaced.
    """
    totals = np.bincount(bins, weights)
    numbers = np.arange(len(totals))[:, None]
    line = np.cumsum(weights / totals[bins])
    picks = numbers + (np.arange(count) + random.random(numbers.shape)) / count
    # Rounding along the line must not take a pick into the next bin.
    first, stop = np.searchsorted(bins, numbers, "left"), np.searchsorted(bins, numbers, "right")
    return np.clip(np.searchsorted(line, picks), first, stop - 1).ravel()
