"""The way backward: from the law's way through the slabs to the derivatives of one observable."""

from collections.abc import Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.arrays import Floats
from cosimla_dsl.measures.timed_derivative import Slope
from cosimla_dsl.methods.deadline_slopes.chains import SlabChain
from cosimla_dsl.methods.deadline_slopes.slabs import Crossing, Ending, Slab
from cosimla_dsl.methods.transient.growth import LEAST_LEAK

_READING_ROUNDING = 64 * UNIT_ROUNDOFF  # of a reward, a slope, and a pairwise sum over the states or the moves


class Gradient:
    """The derivatives of one observable through the rates, by each parameter; and those by its two times.

    Each is held as two rows: its value, and the sum of the sizes of its terms.
    """

    def __init__(self, chain: SlabChain, crossings: Sequence[Crossing], slope: Slope) -> None:
        self._chain, self._crossings, self._slope = chain, crossings, slope
        self._by_rates, self._by_time, self._by_opening = np.zeros((2, len(chain.total_slopes))), *np.zeros((2, 2))
        self._share = _READING_ROUNDING
        paid = [each for each in crossings if slope.cumulative or each.slab.ending is Ending.IS_PAID]
        self._rewards = {slab: chain.reward(slab, slope) for slab in {each.slab for each in (*paid, crossings[-1])}}
        if self._is_nearly_certain():  # the chance of a miss has the opposite slope, and keeps its digits
            self._add(-1.0, {slab: 1 - reward for slab, reward in self._rewards.items()}, failed=1.0)
            return
        for sign in (1.0, -1.0):
            rewards = {slab: np.maximum(sign * reward, 0.0) for slab, reward in self._rewards.items()}
            if any(reward.any() for reward in rewards.values()):
                self._add(sign, rewards)

    def by(self, slope: Slope, channel: int) -> tuple[float, float, float]:
        """The derivative by one parameter, a bound on its rounding, and the sum of the sizes of its terms."""
        total = self._by_rates[:, channel].copy()
        for speed, by_time in ((slope.time_slope, self._by_time), (slope.opening_slope, self._by_opening)):
            total += speed * by_time[0], abs(speed) * by_time[1]
        if slope.has_direct_part or slope.time_slope:
            weighted = [(each.slab, each.times) for each in self._crossings if slope.cumulative and each.slab.duration]
            last = self._crossings[-1]
            for slab, weights in weighted if slope.cumulative else [(last.slab, last.end)]:
                terms = weights * self._chain.direct(slab, slope)
                total += terms.sum(), np.abs(terms).sum()
        return total[0], self._share * total[1] + LEAST_LEAK * bool(total[1]), total[1]

    def _is_nearly_certain(self) -> bool:
        """Whether the observable is an event that is more likely than not."""
        if self._slope.cumulative or self._slope.reward.type is not ir.Type.BOOL:
            return False
        *earlier, last = self._crossings
        paying = (each for each in earlier if each.slab.ending is Ending.IS_PAID)
        paid = sum(np.sum(each.end * self._rewards[each.slab], where=each.generator.stopped) for each in paying)
        return bool(paid + np.sum(last.end * self._rewards[last.slab]) > 0.5)

    def _add(self, sign: float, rewards: dict[Slab, Floats], failed: float = 0.0) -> None:
        """Move a reward ≥ 0 backward, and add its derivatives with this sign. A path that fails earns `failed`."""
        *crossings, last = self._crossings
        nothing, cumulative, signs = np.zeros(len(last.end)), self._slope.cumulative, np.array([sign, 1.0])
        later, share = nothing if cumulative else rewards[last.slab], _READING_ROUNDING
        by_time = signs * _growth(last, later, rewards[last.slab] if cumulative else nothing)
        self._by_time += by_time
        for crossing in reversed(crossings):
            slab, generator, moves = crossing.slab, crossing.generator, crossing.generator.moves
            if slab.ending is not Ending.STAYS:
                paid = 0.0 if cumulative else failed if slab.ending is Ending.FAILS else rewards[slab]
                later = np.where(generator.stopped, paid, later)
            if slab.ending is Ending.FAILS and crossing is crossings[0]:  # without `time`, it is the only one
                # A later opening lengthens this slab, and shortens the last.
                self._by_opening += signs * _growth(crossing, later, nothing) + (-by_time[0], by_time[1])
            adjoint = crossing.sweep.backward(crossing.start, later, rewards[slab] if cumulative else nothing)
            leaving = adjoint.staying[moves.sources]
            self._by_rates[0] += sign * np.einsum("m,mp->p", adjoint.arriving - leaving, generator.slopes)
            self._by_rates[1] += np.einsum("m,mp->p", adjoint.arriving + leaving, generator.sizes)
            later, share = adjoint.earlier, share + 2 * adjoint.share + UNIT_ROUNDOFF * len(leaving)
        self._share = max(self._share, share)


def _growth(crossing: Crossing, later: Floats, accruing: Floats) -> Floats:
    """The derivative of a reward by the duration of a slab, p (Q u + f) at its end; and the size of its terms."""
    moves, law = crossing.generator.moves, crossing.end
    flows, there, here = law[moves.sources] * moves.rates, np.append(later, 0.0)[moves.targets], later[moves.sources]
    return np.array([np.sum(flows * (there - here)), np.sum(flows * (there + here))]) + np.sum(law * accruing)
