"""One pass forward and one backward, for the derivatives of the observables by all their parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.transient.adjoint import InStages, Sweep
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.measures.timed_derivative import Slope
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.deadline_slopes.chains import ConstantChain, SlabChain, VaryingChain
from cosimla_dsl.methods.deadline_slopes.slabs import Ending, Generator, Slab
from cosimla_dsl.methods.time_varying.earnings import reached
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.time_varying.limits import draw_cut, relative_aim, within
from cosimla_dsl.methods.time_varying.stages import Accuracy
from cosimla_dsl.methods.transient.exits import ExitSample
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.growth import FEWEST_NEW_STATES, LEAST_LEAK, pass_allowance, relative_goal
from cosimla_dsl.methods.transient.projection import Projection, fits
from cosimla_dsl.structure.survey import projection_size

_FINENESSES = 1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128  # Bulirsch's sequence
_FEWEST_TRIES = 4  # the error is the larger of two changes, since one may vanish by chance
_EXTRAPOLATED = 6  # of the last results. Earlier ones may be too coarse for the series
_EXTRAPOLATION_GOAL_SHARE = 1e-3  # of the goal is what the extrapolation aims at; a variance may cancel some digits
_STATES_BEFORE_SURVEY = 4096  # beyond this size, it pays to ask a pilot run whether any set would do
_READING_ROUNDING = 64 * UNIT_ROUNDOFF  # of a reward, a slope, and a pairwise sum over the states or the moves


class _Crossing(NamedTuple):
    """The law's way through one slab."""

    slab: Slab
    generator: Generator
    sweep: Sweep
    start: Floats
    end: Floats  # before the mass that has stopped is taken out
    times: Floats  # the mean time in each state


class AdjointPass:
    """Reads `slopes`, which are sorted by time, on a set that loses at most about the probability `leak`."""

    def __init__(self, context: Context, slopes: Sequence[Slope], leak: float) -> None:
        self._context, self._slopes, self._leak = context, slopes, leak
        self._allowance = pass_allowance(context, alone=context.options.estimator in ("exact", "truncation"))
        self._channels = {param: number for number, param in enumerate(context.compiled.request.params)}
        self._exit_sample = ExitSample(context.program.width, np.random.default_rng(context.streams.named("exits")))
        self._size, self._fastest, self._is_surveyed = 1, 0.0, False

    def run(self) -> PassResult:
        """It raises `Unsolvable` if that takes too much work or memory."""
        context, readings = self._context, dict[Observable, Reading]()
        by_time: dict[float, list[Slope]] = defaultdict(list)
        for slope in self._slopes:
            by_time[slope.time].append(slope)
        with ThreadTeam(context.options.threads or 1) as self._team, within(self._allowance):
            self._chain = self._new_chain()
            slabs = self._chain.slabs(max(by_time), 1)
            self._find_states(slabs)
            for number, (time, slopes) in enumerate(by_time.items()):
                context.log.progress("stepping", number / len(by_time))
                readings |= self._extrapolated(time, slopes)
        context.log.reasons.append("the derivatives come from one pass forward through time and one backward")
        support = self._chain.support(slabs[-1], self._fastest)
        return PassResult(readings, support, self._exit_sample.exits, False, work=self._allowance.spent)

    def _new_chain(self) -> SlabChain:
        context, cut = self._context, draw_cut(self._leak)
        if not (context.model.timeline and context.model.continuous):
            return ConstantChain(context, cut)
        accuracy = Accuracy(self._leak, relative_aim(context.options), self._allowance.work, self._team)
        return VaryingChain(context, self._slopes, cut, accuracy)

    def _cross(self, slab: Slab, generator: Generator, law: Floats, fineness: int) -> _Crossing:
        law = np.pad(law, (0, generator.rates.size - len(law)))
        sweep = generator.sweep(law, slab.duration, fineness, self._allowance.left, self._team)
        return _Crossing(slab, generator, sweep, law, *sweep.forward(law))

    def _find_states(self, slabs: Sequence[Slab]) -> None:
        """Move the law through the slabs, and enlarge the set wherever one of them loses too much."""
        law, now = np.ones(1), 0.0
        for slab in (slab for slab in slabs if slab.duration or slab.ending is not Ending.STAYS):
            projection, allowed = self._chain.projection(slab), self._leak / len(slabs)
            while True:
                crossing = self._cross(slab, Generator.of(projection, self._chain.total_slopes), law, _FEWEST_TRIES)
                flows = projection.outflow @ crossing.times
                if flows.sum() <= allowed or not self._grow(slab, projection, flows, allowed):
                    break
            if len(exits := np.flatnonzero(flows)):
                self._exit_sample.add_flows(
                    self._chain.as_compiled(slab, projection.exit_states(exits)), flows[exits], now
                )
            law, now = _going_on(crossing), now + slab.duration * (not slab.fires)
            self._fastest = max(self._fastest, projection.fastest)

    def _grow(self, slab: Slab, projection: Projection, flows: Floats, allowed: float) -> bool:
        """Double the set, beginning with the exits that take most of these flows. Return whether it has grown."""
        context, size = self._context, projection.size
        if size > _STATES_BEFORE_SURVEY and not self._is_surveyed:
            self._is_surveyed = True
            if self._is_crowded():
                raise Unsolvable("a pilot run shows that no set would hold the mass")
        exits = np.argsort(-flows, kind="stable")[: np.count_nonzero(flows * len(flows) >= allowed)]
        more = min(max(FEWEST_NEW_STATES, size), context.options.max_states - size)
        return self._chain.grow(slab, projection, exits, more)

    def _is_crowded(self) -> bool:
        context, timeline = self._context, self._context.model.timeline
        if fits(timeline.source if timeline else context.model, context.options):
            return False
        if context.options.estimator in ("exact", "truncation"):
            return False
        needed = projection_size(context.compiled, self._slopes[-1].time, context.streams.named("survey"))
        return needed > context.options.max_states

    def _forward(self, time: float, fineness: int) -> list[_Crossing]:
        law, crossings, held = np.ones(1), [], 0
        generators: dict[Slab, Generator] = {}  # those of a period recur
        for slab in self._chain.slabs(time, fineness):
            if slab not in generators:
                generators[slab] = Generator.of(self._chain.projection(slab), self._chain.total_slopes)
                held += generators[slab].bytes
            crossings.append(self._cross(slab, generators[slab], law, fineness))
            law = _going_on(crossings[-1])
            held += 3 * law.nbytes
            if held > self._context.most_bytes(False):
                raise Unsolvable("the laws on its way would take too much memory")
        return crossings

    def _extrapolated(self, time: float, slopes: Sequence[Slope]) -> dict[Observable, Reading]:
        """Read the slopes of one time. Where the slabs or the steps are approximate, refine them and extrapolate."""
        aim, results = _EXTRAPOLATION_GOAL_SHARE * relative_goal(self._context.options), []
        for fineness in _FINENESSES:
            began, crossings = self._allowance.spent, self._forward(time, fineness)
            values, errors = self._derivatives(crossings, slopes)
            is_implicit = any(isinstance(each.sweep, InStages) for each in crossings)
            if not (results or is_implicit or any(each.slab.is_smooth for each in crossings)):
                break
            results.append(values)
            if len(results) >= _FEWEST_TRIES:
                values, change = _limit(results, 1 if is_implicit else 2)
                rounding, errors = errors, change + errors
                if np.all(change <= aim * np.abs(values) + rounding):
                    break
                if self._allowance.left < 2 * (self._allowance.spent - began):
                    break
        lost = min(math.fsum(float(np.sum(each.times * each.generator.leaks)) for each in crossings), 1.0)
        units, readings = _score_sizes(crossings), dict[Observable, Reading]()
        for slope, value, error in zip(slopes, values, errors, strict=True):
            unit = self._unit(slope, units, crossings[-1].generator)
            peak = self._peak(crossings, slope, unit) if lost else 0.0
            total = Bounded(float(value) / unit, float(error) / unit)
            readings[slope] = Reading(total, lost=lost, peak=peak, proved=not (lost or results), unit=unit)
        return readings

    def _unit(self, slope: Slope, score_sizes: Floats, last: Generator) -> float:
        """How large the score of a path that leaves the set may be. It is an estimate."""
        of_times = (abs(slope.time_slope) + abs(slope.opening_slope)) * max(self._fastest, last.rates.totals.max())
        return max(float(score_sizes[self._channels[slope.param]]) + of_times, plain_unit(slope.param))

    def _peak(self, crossings: Sequence[_Crossing], slope: Slope, unit: float) -> float:
        """The largest size of f, with its derivative in this unit, where the mass has been."""
        visits = np.max([each.end + each.times * each.generator.rates.totals for each in crossings], axis=0)
        slabs = {each.slab for each in crossings} if slope.cumulative else {crossings[-1].slab}
        sizes = (np.abs(self._chain.reward(s, slope)) + np.abs(self._chain.direct(s, slope)) / unit for s in slabs)
        return max(float(np.max(reached(visits, self._leak) * each)) for each in sizes)

    def _derivatives(self, crossings: Sequence[_Crossing], slopes: Sequence[Slope]) -> tuple[Floats, Floats]:
        """The derivatives and their rounding errors. Those of the same observable share their way backward."""
        gradients: dict[object, _Gradient] = {}
        results = np.zeros((2, len(slopes)))
        for number, slope in enumerate(slopes):
            key = slope.level, slope.cumulative
            gradient = gradients[key] = gradients.get(key) or _Gradient(self._chain, crossings, slope)
            results[:, number] = gradient.by(slope, self._channels[slope.param])
        return results[0], results[1]


class _Gradient:
    """The derivatives of one observable through the rates, by each parameter; and those by its two times.

    Each is held as two rows: its value, and the sum of the sizes of its terms.
    """

    def __init__(self, chain: SlabChain, crossings: Sequence[_Crossing], slope: Slope) -> None:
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

    def by(self, slope: Slope, channel: int) -> tuple[float, float]:
        """The derivative by one parameter, and a bound on its rounding."""
        total = self._by_rates[:, channel].copy()
        for speed, by_time in ((slope.time_slope, self._by_time), (slope.opening_slope, self._by_opening)):
            total += speed * by_time[0], abs(speed) * by_time[1]
        if slope.has_direct_part or slope.time_slope:
            weighted = [(each.slab, each.times) for each in self._crossings if slope.cumulative and each.slab.duration]
            last = self._crossings[-1]
            for slab, weights in weighted if slope.cumulative else [(last.slab, last.end)]:
                terms = weights * self._chain.direct(slab, slope)
                total += terms.sum(), np.abs(terms).sum()
        return total[0], self._share * total[1] + LEAST_LEAK * bool(total[1])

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


def plain_unit(param: ir.Param) -> float:
    """The score of one jump whose rate is proportional to the parameter."""
    return 1 / (abs(param.value) or 1.0)


def _growth(crossing: _Crossing, later: Floats, accruing: Floats) -> Floats:
    """The derivative of a reward by the duration of a slab, p (Q u + f) at its end; and the size of its terms."""
    moves, law = crossing.generator.moves, crossing.end
    flows, there, here = law[moves.sources] * moves.rates, np.append(later, 0.0)[moves.targets], later[moves.sources]
    return np.array([np.sum(flows * (there - here)), np.sum(flows * (there + here))]) + np.sum(law * accruing)


def _going_on(crossing: _Crossing) -> Floats:
    """The law after a slab, without the mass that is taken out."""
    stays = crossing.slab.ending is Ending.STAYS
    return crossing.end if stays else np.where(crossing.generator.stopped, 0.0, crossing.end)


def _score_sizes(crossings: Sequence[_Crossing]) -> Floats:
    """By parameter, the score of a path that made the most telling move as often as the fastest state jumps."""
    largest, jumps = np.zeros(crossings[0].generator.sizes.shape[1]), 1.0
    for crossing in crossings:
        generator = crossing.generator
        rates = generator.moves.rates[:, None]
        scores = np.divide(np.abs(generator.slopes), rates, out=np.zeros(generator.slopes.shape), where=rates > 0)
        largest = np.maximum(largest, scores.max(axis=0, initial=0.0))
        jumps += generator.rates.uniformisation_rate * crossing.slab.duration
    return largest * jumps


def _limit(results: Sequence[Floats], power: int) -> tuple[Floats, Floats]:
    """Extrapolate results whose error is a series in this power of 1 / fineness. Return the limit and its error."""

    def from_first(count: int) -> Floats:
        widths = np.array(_FINENESSES[:count], float)[-_EXTRAPOLATED:, None] ** -power
        table = np.array(results[:count])[-_EXTRAPOLATED:]
        for order in range(1, len(table)):  # Neville's scheme, at the width 0
            table = table[1:] + np.diff(table, axis=0) / (widths[:-order] / widths[order:] - 1)
        return np.asarray(table[0])

    limits = np.array([from_first(len(results) - back) for back in (2, 1, 0)])
    return limits[-1], np.abs(np.diff(limits, axis=0)).max(axis=0)
