"""Finds waves, which implicit steps would smooth away with too little sign of it in their error.

Implicit steps read the law at a random time. So they miss what a mean does within a small part of the duration, and
the results of all numbers of stages may agree on a wrong value. Such a wave takes two things:

1. The law travels as a sharp front, on some scale of time.
2. The reward is not smooth where the front ends up: it has a step, a pulse or a ripple, or the front goes round a ring.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.arrays import Floats, Ints

# The ratio between successive time scales on which a wave is looked for, and the stages that are taken on each.
_SCALE_RATIO, _PROBING_STAGES = 4, 16
_MOST_SCALES = 24
# A law travels as a front if the time times the summed rate of change of its entries exceeds this. A sharp front,
# blurred by the probing stages, gives 3.2.
_FRONT_THRESHOLD = 2.0
_LEAST_CLASS_MASS = 1e-10  # of the law; the shape of a smaller part may be the solver's error
_LOCATING_STAGES = 64  # to find where the law ends up; with fewer, far-off roughness would count too
# Each pass of the filter, and each decaying term that is removed, leaves less of a smooth reward and costs solves.
_FILTER_PASSES, _REMOVED_DECAYS = 8, 4
_MOST_ROUGHNESS = 1e-10  # as a share of the reward's mean size; far below any usual goal, and above rounding


def travels_as_front(rates: Rates, law: Floats, duration: float, threads: int) -> bool:
    """Whether the law, or its part in one communicating class, travels faster than it spreads, on some scale of time.

    A law that only spreads or decays changes, at time s, at a rate of about 1 / s at most.
    """
    from scipy.sparse.csgraph import connected_components  # a slow import

    classes = connected_components(rates.moves, connection="strong")[1]
    for rate, chain in _resolvents(rates, duration / _SCALE_RATIO, duration, threads):
        before = _after_stages(chain, law, rate, _PROBING_STAGES - 1)
        after = _after_stages(chain, before, rate, 1)
        change = max(np.abs(after - before).sum(), _largest_change_of_shape(before, after, classes))
        if _PROBING_STAGES * change > _FRONT_THRESHOLD:
            return True
    return False


def are_smooth(rates: Rates, law: Floats, rewards: Sequence[Floats], duration: float, threads: int) -> bool:
    """Whether all rewards are shown to change only slowly along the paths, where the law is around the end."""
    rate = _LOCATING_STAGES / duration
    weights = _after_stages(ReducedChain(rates.moves, rates.leaks + rate, threads=threads), law, rate, _LOCATING_STAGES)
    for rate, chain in _resolvents(rates, duration / _SCALE_RATIO, duration, threads):
        for reward in (each / np.abs(each).max() for each in rewards if each.any()):
            roughness = np.sum(weights * np.abs(_rough_part(chain, rate, reward, weights)))
            if not roughness <= _MOST_ROUGHNESS * np.sum(weights * np.abs(reward)):
                return False
    return True


def _largest_change_of_shape(before: Floats, after: Floats, classes: Ints) -> float:
    """The largest summed change of the law given a class, among the classes that hold some mass."""
    old, new = np.bincount(classes, before), np.bincount(classes, after)
    held = (np.minimum(old, new) > _LEAST_CLASS_MASS * old.sum())[classes]
    changes = np.abs(after[held] / new[classes[held]] - before[held] / old[classes[held]])
    return float(np.bincount(classes[held], changes).max(initial=0.0))


def _rough_part(chain: ReducedChain, rate: float, reward: Floats, weights: Floats) -> Floats:
    """The part of the reward whose mean turns at an angular frequency near this rate r.

    One stage, R = r (r − Q)⁻¹, multiplies a term exp(i r t) by (1 + i) / 2. So the filter 2 R (1 − R) keeps its size,
    and damps slower and quicker terms. Nor can 2 (R − z) shrink it for a real z, which removes a term that only decays.
    """
    for _ in range(_FILTER_PASSES):
        reward = rate * chain.right(reward).values
        reward = 2 * (reward - rate * chain.right(reward).values)
    for _ in range(_REMOVED_DECAYS):
        if not (square := np.sum(weights * reward**2)):
            break
        staged = rate * chain.right(reward).values
        reward = 2 * (staged - np.sum(weights * reward * staged) / square * reward)
    return reward


def _resolvents(rates: Rates, scale: float, duration: float, threads: int) -> Iterator[tuple[float, ReducedChain]]:
    """For this scale of time and ever shorter ones, yield the rate r of its stages, and the solver of r − Q.

    By Gershgorin's theorem, a wave that is quicker than these scales has died out within the duration.
    """
    chain: ReducedChain | None = None
    for _ in range(_MOST_SCALES):
        if 60 * rates.uniformisation_rate * scale <= duration / scale:
            return
        rate = _PROBING_STAGES / scale
        chain = ReducedChain(rates.moves, rates.leaks + rate, like=chain.hand_on() if chain else None, threads=threads)
        yield rate, chain
        scale /= _SCALE_RATIO


def _after_stages(chain: ReducedChain, law: Floats, rate: float, stages: int) -> Floats:
    """The law after this many exponential times of this rate."""
    for _ in range(stages):
        law = rate * chain.left(law).values
    return law
