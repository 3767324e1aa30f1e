"""How often each clocked rule was set, fired and thrown away: rows of `agenda.USAGE`, as reals."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.runtime.agenda import USAGE, Clocks


def usage_of(clocks: Clocks) -> Floats:
    """Read the usage from a kernel's clocks, which keep the longest time as the bits of a real."""
    usage = clocks.usage.astype(float)
    usage[:, USAGE.longest] = clocks.usage.view(np.float64)[:, USAGE.longest]
    return usage


def joined_usage(usages: Sequence[Floats]) -> Floats:
    """Combine the usage of several runs: add up the counts, and take the maximum of the longest times."""
    joined = np.sum(usages, axis=0)
    joined[:, USAGE.longest] = np.max(usages, axis=0)[:, USAGE.longest]
    return joined
