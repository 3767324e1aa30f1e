"""The Poisson weights of uniformisation: how much the vector after k steps counts at a time, and in the integral."""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats

_EXTRA_E_FOLDS = 40.0  # weights are computed this far past the cut, so that the omitted tail itself is right


class PoissonWeights(NamedTuple):
    """The weights by the number of steps k, from 0."""

    end: Floats
    integral: Floats
    omitted: float  # the probability of more steps than these


def weights_for(duration: float, rate: float, continuous: bool, cut: float) -> PoissonWeights:
    """The weights for the uniformisation rate `rate`. They omit a probability of at most `cut`.

    If N is the number of steps in the duration, they are P(N = k) for the end and P(N > k) / rate for the integral.
    """
    if not continuous:
        last = np.arange(round(duration) + 1) == round(duration)
        return PoissonWeights(last.astype(float), (~last).astype(float), 0.0)
    mean, depth = rate * duration, _EXTRA_E_FOLDS - math.log(cut)
    mode, most = int(mean), int(mean + math.sqrt(2 * mean * depth) + depth)  # Bernstein's inequality
    # Ratios outward from the mode never overflow, and no term cancels.
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    chances = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, most + 1))])
    chances /= chances.sum()
    tails = np.append(np.cumsum(chances[::-1])[-2::-1], 0.0)
    # The integral over a short time is itself small, so one step is always taken.
    count = max(int(np.argmax(tails <= cut)), 1) + 1
    return PoissonWeights(chances[:count], tails[:count] / rate, float(tails[count - 1]))
