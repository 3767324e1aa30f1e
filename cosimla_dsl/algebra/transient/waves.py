"""Finds waves, which implicit steps would smooth away with no sign of it in their error.

A wave is a term exp((−a + iω) t) in the mean of a reward, which turns many times and has not died out by the end. At a
random time its phase is lost, so the results of all numbers of stages agree on a wrong value. It takes two things:

1. The law travels as a sharp front, on some scale of time.
2. The reward has such a term where the front ends up: the front goes round a cycle, or the reward repeats on its way.

A front alone is harmless, since the results then differ until the stages resolve it.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.arrays import Floats

# The ratio between successive time scales on which a wave is looked for, and the stages that are taken on each.
_SCALE_RATIO, _PROBING_STAGES = 4, 16
_MOST_SCALES = 24
# A law travels as a front if the time times the summed rate of change of its entries exceeds this. A sharp front,
# blurred by the probing stages, gives 3.2.
_FRONT_THRESHOLD = 2.0
_KRYLOV_VECTORS = 24  # each costs a solve; this many resolve the slowest terms on one scale to several digits
_EXHAUSTED = 1e-7  # a new Krylov vector with a smaller norm holds little but the solver's error
_LEAST_WEIGHT = 1e-14  # of a state, as a share of the largest; it keeps a vector of norm 1 bounded everywhere
_LEAST_ANGLE = 15.0  # ωt; a term that turns less is still seen in 32 stages, and shows in their error
_MOST_DECAY = 20.0  # at; a term that decays more is down to 2e-9
_MOST_RESIDUAL = 0.1  # as a share of ω; the terms that are fitted to a passing front have 0.2 or more


def travels_as_front(rates: Rates, law: Floats, duration: float, threads: int) -> bool:
    """Whether the law travels faster than it spreads, on some scale of time.

    A law that only spreads or decays changes, at time s, at a rate of about 1 / s at most.
    """
    for rate, chain in _resolvents(rates, duration / _SCALE_RATIO, duration, threads):
        before = _after_stages(chain, law, rate, _PROBING_STAGES - 1)
        if _PROBING_STAGES * np.abs(_after_stages(chain, before, rate, 1) - before).sum() > _FRONT_THRESHOLD:
            return True
    return False


def oscillates(rates: Rates, law: Floats, rewards: Sequence[Floats], duration: float, threads: int) -> bool:
    """Whether some reward has a lasting, quickly turning term, in the states that hold the law around the end."""
    rate = _PROBING_STAGES / duration
    weights = _after_stages(ReducedChain(rates.moves, rates.leaks + rate, threads=threads), law, rate, _PROBING_STAGES)
    if not weights.any():
        return False
    weights = np.maximum(weights / weights.max(), _LEAST_WEIGHT)
    weights /= weights.sum()
    # One search serves all rewards. Their unlike factors keep the terms of one from cancelling those of another.
    mixture = np.sum([np.sqrt(k) * _standardised(reward, weights) for k, reward in enumerate(rewards, 1)], axis=0)
    if not mixture.any():
        return False
    for rate, chain in _resolvents(rates, duration / _SCALE_RATIO, duration, threads):
        exponents, residuals = (duration * each for each in _exponents(chain, rate, mixture, weights))
        decays, angles = -exponents.real, exponents.imag
        resolved = (angles > _LEAST_ANGLE) & (residuals < _MOST_RESIDUAL * angles)
        # The error of a Ritz value is about the square of its residual over the distance to the next eigenvalue.
        if np.any(decays[resolved] - residuals[resolved] ** 2 / angles[resolved] < _MOST_DECAY):
            return True
    return False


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


def _standardised(values: Floats, weights: Floats) -> Floats:
    """Shift and scale the values to a mean of 0 and a variance of 1 under the weights. Equal values give zeros."""
    if values.min() == values.max():
        return np.zeros(len(values))
    values = values / np.abs(values).max()
    values = values - np.sum(weights * values)
    return np.asarray(values / np.sqrt(np.sum(weights * values**2)))


def _exponents(chain: ReducedChain, rate: float, reward: Floats, weights: Floats) -> tuple[np.ndarray, Floats]:
    """Estimate the complex exponents λ of the terms exp(λ t) in exp(t Q) reward. Return them and their residuals.

    This is Arnoldi's method for r (r − Q)⁻¹, whose eigenvalues are r / (r − λ), in the inner product of the weights.
    """
    basis = [reward / np.sqrt(np.sum(weights * reward**2))]
    hessenberg = np.zeros((_KRYLOV_VECTORS + 1, _KRYLOV_VECTORS))
    for column in range(_KRYLOV_VECTORS):
        vector = rate * chain.right(basis[column]).values
        for row, earlier in 2 * list(enumerate(basis)):  # a second pass removes what rounding left of the first
            overlap = np.sum(weights * earlier * vector)
            hessenberg[row, column] += overlap
            vector -= overlap * earlier
        hessenberg[column + 1, column] = norm = np.sqrt(np.sum(weights * vector**2))
        if norm < _EXHAUSTED:
            break
        basis.append(vector / norm)
    values, vectors = np.linalg.eig(hessenberg[: column + 1, : column + 1])
    kept = np.abs(values) > _EXHAUSTED
    return rate * (1 - 1 / values[kept]), rate * norm * np.abs(vectors[-1, kept] / values[kept] ** 2)
