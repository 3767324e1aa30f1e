"""Extrapolation to steps of length 0, from results with ever shorter steps (Bulirsch and Stoer, 1966)."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Floats

FINENESSES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128  # how many parts a step is cut into, for each result
_ERROR_FACTOR = 4.0  # times a change covers all later ones, even if the error falls only like the step
_EXTRAPOLATED = 6  # of the last results. Earlier ones may be too coarse for the series


def limit(results: Sequence[Floats], power: int) -> tuple[Floats, Floats]:
    """Extrapolate results whose error is a series in this power of 1 / fineness.

    Return the limit, and its error. That is from the larger of its last two changes, since one may vanish by chance.
    """

    def from_first(count: int) -> Floats:
        widths = np.array(FINENESSES[:count], float)[-_EXTRAPOLATED:, None] ** -power
        table = np.array(results[:count])[-_EXTRAPOLATED:]
        for order in range(1, len(table)):  # Neville's scheme, at the width 0
            table = table[1:] + np.diff(table, axis=0) / (widths[:-order] / widths[order:] - 1)
        return np.asarray(table[0])

    limits = np.array([from_first(len(results) - back) for back in (2, 1, 0)])
    return limits[-1], _ERROR_FACTOR * np.abs(np.diff(limits, axis=0)).max(axis=0)
