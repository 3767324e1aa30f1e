"""How often each clocked rule was set, fired and thrown away: rows of `agenda.USAGE`, as reals."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.runtime.agenda import USAGE, Clocks


def usage_of(clocks: Clocks) -> Floats:
    usage = clocks.usage.astype(float)
    usage[:, USAGE.longest] = clocks.usage.view(np.float64)[:, USAGE.longest]
    return usage


def joined_usage(usages: Sequence[Floats]) -> Floats:
    joined = np.sum(usages, axis=0)
    joined[:, USAGE.longest] = np.max(usages, axis=0)[:, USAGE.longest]
    return joined
