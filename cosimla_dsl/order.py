"""`np.unique` and `np.median` for code that most runs pass through. NumPy's own import the slow `numpy.ma`."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from cosimla_dsl.arrays import Floats


def distinct(values: NDArray[Any]) -> NDArray[Any]:
    """The different values, in increasing order."""
    return np.unique(values, return_counts=True)[0]


def median(values: Floats) -> float:
    """The median of at least one number; or NaN, if one of them is."""
    ordered = np.sort(values)  # NaN comes last
    middle = ordered[(len(values) - 1) // 2 : len(values) // 2 + 1]
    return float(np.nan if np.isnan(ordered[-1]) else middle.mean())
