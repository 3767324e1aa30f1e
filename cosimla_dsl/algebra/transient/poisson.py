"""How much the vector after each step counts, in the vector at a time and in its integral."""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats

_BEYOND = 40.0  # weights are computed this many e-folds past the cut, so that the tail itself is right


class Weights(NamedTuple):
    end: Floats
    integral: Floats
    omitted: float  # the probability of more steps than these


def weights_for(duration: float, pace: float, continuous: bool, cut: float) -> Weights:
    """With N steps in this time, they are P(N = k) and P(N > k) / pace. At most `cut` is omitted."""
    if not continuous:
        last = np.arange(round(duration) + 1) == round(duration)
        return Weights(last.astype(float), (~last).astype(float), 0.0)
    mean, depth = pace * duration, _BEYOND - math.log(cut)
    mode, most = int(mean), int(mean + math.sqrt(2 * mean * depth) + depth)  # Bernstein's inequality
    # Ratios outward from the mode never overflow, and no term cancels.
    below = np.cumprod(np.arange(mode, 0, -1) / mean)[::-1]
    chances = np.concatenate([below, [1.0], np.cumprod(mean / np.arange(mode + 1, most + 1))])
    chances /= chances.sum()
    tails = np.append(np.cumsum(chances[::-1])[-2::-1], 0.0)
    # The integral over a short time is itself small, so one step is always taken.
    count = max(int(np.argmax(tails <= cut)), 1) + 1
    return Weights(chances[:count], tails[:count] / pace, float(tails[count - 1]))
