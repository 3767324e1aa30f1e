"""One pass forward and one backward, for the derivatives of the observables by all their parameters."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.adjoint import InStages
from cosimla_dsl.algebra.transient.extrapolation import FINENESSES, limit
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF
from cosimla_dsl.algebra.transient.stepping import SMALLEST, ThreadTeam
from cosimla_dsl.algebra.transient.waves import are_smooth, travels_as_front
from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.measures.timed_derivative import Slope
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.deadline_slopes.chains import ConstantChain, SlabChain, VaryingChain
from cosimla_dsl.methods.deadline_slopes.gradient import Gradient
from cosimla_dsl.methods.deadline_slopes.slabs import Crossing, Ending, Generator, Slab
from cosimla_dsl.methods.time_varying.earnings import reached
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.time_varying.limits import draw_cut, relative_aim, within
from cosimla_dsl.methods.time_varying.stages import Accuracy
from cosimla_dsl.methods.transient.exits import ExitSample
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.growth import FEWEST_NEW_STATES, pass_allowance, relative_goal
from cosimla_dsl.methods.transient.projection import Projection, fits
from cosimla_dsl.structure.survey import projection_size

_FEWEST_TRIALS = 4  # fewer may agree by chance
_EXTRAPOLATION_GOAL_SHARE = 1e-3  # of the goal is what the extrapolation aims at; a variance may cancel some digits
# Rounding that is measured is taken to be this share of the terms, plus this many times the scatter of the trials.
_LEAST_ROUNDING, _SCATTER_FACTOR = 8 * UNIT_ROUNDOFF, 10
_STATES_BEFORE_SURVEY = 4096  # beyond this size, it pays to ask a pilot run whether any set would do


class _Trial(NamedTuple):
    """One pass forward and backward. The arrays are by slope."""

    crossings: list[Crossing]
    values: Floats
    errors: Floats
    sizes: Floats  # the sum of the sizes of a value's terms
    work: float
    is_estimated: bool = False  # the errors are no bounds

    @property
    def is_implicit(self) -> bool:
        return any(isinstance(each.sweep, InStages) for each in self.crossings)


class AdjointPass:
    """Reads `slopes`, which are sorted by time, on a set that loses at most about the probability `leak`."""

    def __init__(self, context: Context, slopes: Sequence[Slope], leak: float) -> None:
        self._context, self._slopes, self._leak = context, slopes, leak
        self._allowance = pass_allowance(context, alone=context.options.estimator in ("exact", "truncation"))
        self._channels = {param: number for number, param in enumerate(context.compiled.request.params)}
        self._exit_sample = ExitSample(context.program.width, np.random.default_rng(context.streams.named("exits")))
        self._fastest, self._is_surveyed = 0.0, False
        self._waves: dict[tuple[Slab, int], bool] = {}  # by slab and size of the set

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
            for number, slopes in enumerate(by_time.values()):
                context.log.progress("stepping", number / len(by_time))
                readings |= self._readings(slopes)
        context.log.reasons.append("the derivatives come from one pass forward through time and one backward")
        support = self._chain.support(slabs[-1], self._fastest)
        return PassResult(readings, support, self._exit_sample.exits, False, work=self._allowance.spent)

    def _new_chain(self) -> SlabChain:
        context, cut = self._context, draw_cut(self._leak)
        if not (context.model.timeline and context.model.continuous):
            return ConstantChain(context, cut)
        accuracy = Accuracy(self._leak, relative_aim(context.options), self._allowance.work, self._team)
        return VaryingChain(context, self._slopes, cut, accuracy)

    def _cross(self, slab: Slab, generator: Generator, law: Floats, fineness: int, may_blur: bool = False) -> Crossing:
        law = np.pad(law, (0, generator.rates.size - len(law)))

        def has_wave() -> bool:
            return not may_blur and self._has_wave(slab, generator, law)

        sweep = generator.sweep(slab.duration, fineness, self._allowance.left, self._team, has_wave)
        return Crossing(slab, generator, sweep, law, *sweep.forward(law))

    def _has_wave(self, slab: Slab, generator: Generator, law: Floats) -> bool:
        """Whether the law travels as a front, and more is wanted of it than the means of smooth rewards."""
        rates, threads, key = generator.rates, self._team.threads, (slab, len(law))
        if key not in self._waves:
            rewards = list({slope.level: self._chain.reward(slab, slope) for slope in self._slopes}.values())
            is_read_next = isinstance(self._chain, ConstantChain) and slab.is_open
            self._waves[key] = travels_as_front(rates, law, slab.duration, threads) and not (
                is_read_next and are_smooth(rates, law, rewards, slab.duration, threads)
            )
        return self._waves[key]

    def _find_states(self, slabs: Sequence[Slab]) -> None:
        """Move the law through the slabs, and enlarge the set wherever one of them loses too much."""
        law, now = np.ones(1), 0.0
        for slab in (slab for slab in slabs if slab.duration or slab.ending is not Ending.STAYS):
            projection, allowed = self._chain.projection(slab), self._leak / len(slabs)
            while True:
                generator = Generator.of(projection, self._chain.total_slopes)
                crossing = self._cross(slab, generator, law, _FEWEST_TRIALS, may_blur=True)  # a blur only adds states
                flows = projection.outflow @ crossing.times
                if flows.sum() <= allowed or not self._grow(slab, projection, flows, allowed):
                    break
            if len(exits := np.flatnonzero(flows)):
                self._exit_sample.add_flows(
                    self._chain.as_compiled(slab, projection.exit_states(exits)), flows[exits], now
                )
            law, now = crossing.going_on, now + slab.duration * (not slab.fires)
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

    def _forward(self, time: float, fineness: int) -> list[Crossing]:
        law, crossings, held = np.ones(1), [], 0
        generators: dict[Slab, Generator] = {}  # those of a period recur
        for slab in self._chain.slabs(time, fineness):
            if slab not in generators:
                generators[slab] = Generator.of(self._chain.projection(slab), self._chain.total_slopes)
                held += generators[slab].bytes
            crossings.append(self._cross(slab, generators[slab], law, fineness))
            law = crossings[-1].going_on
            held += 3 * law.nbytes
            if held > self._context.most_bytes(False):
                raise Unsolvable("the laws on its way would take too much memory")
        return crossings

    def _try(self, slopes: Sequence[Slope], fineness: int) -> _Trial:
        """Go forward and backward once. Slopes of the same observable share their way backward."""
        began = self._allowance.spent
        try:
            crossings = self._forward(slopes[0].time, fineness)
        except Fault as fault:  # the states were found without it, so it may be at a time when its state is empty
            raise Unsolvable(f"one set of states has to serve all times, and {fault.message}") from None
        gradients, results = dict[object, Gradient](), np.zeros((3, len(slopes)))
        for number, slope in enumerate(slopes):
            key = slope.level, slope.cumulative
            gradient = gradients[key] = gradients.get(key) or Gradient(self._chain, crossings, slope)
            results[:, number] = gradient.by(slope, self._channels[slope.param])
        values, errors, sizes = results
        return _Trial(crossings, values, errors, sizes, self._allowance.spent - began)

    def _extrapolated(self, slopes: Sequence[Slope], trial: _Trial) -> _Trial:
        """Refine the slabs and the implicit steps of a first trial, and extrapolate."""
        aim, results = _EXTRAPOLATION_GOAL_SHARE * relative_goal(self._context.options), [trial.values]
        for fineness in FINENESSES[1:]:
            trial = self._try(slopes, fineness)
            results.append(trial.values)
            if len(results) >= _FEWEST_TRIALS:
                values, change = limit(results, 1 if trial.is_implicit else 2)
                rounding = _SCATTER_FACTOR * _LEAST_ROUNDING * trial.sizes  # any more would show in the change
                if np.all(change <= aim * np.abs(values) + rounding) or self._allowance.left < 2 * trial.work:
                    break
        return trial._replace(values=values, errors=change + rounding, is_estimated=True)

    def _with_rounding_measured(self, slopes: Sequence[Slope], trial: _Trial) -> _Trial:
        """Where the bound on rounding hides digits that seem to be there, see how far other steps move the result.

        That happens at a far deadline, since the terms that cancel grow with the time.
        """
        goal = relative_goal(self._context.options) * np.abs(trial.values)
        least, is_affordable = _LEAST_ROUNDING * trial.sizes, self._allowance.left > _FEWEST_TRIALS * trial.work
        is_hidden = (trial.errors > goal / 2) & (np.abs(trial.values) > least)
        if not (is_hidden.any() and is_affordable and trial.crossings[0].generator.rates.continuous):
            return trial
        others = np.array([self._try(slopes, fineness).values for fineness in FINENESSES[1:_FEWEST_TRIALS]])
        measured = least + _SCATTER_FACTOR * np.abs(others - trial.values).max(axis=0)
        return trial._replace(errors=np.minimum(trial.errors, measured), is_estimated=True)

    def _readings(self, slopes: Sequence[Slope]) -> dict[Observable, Reading]:
        """Read the slopes of one time."""
        trial = self._try(slopes, 1)
        is_rough = trial.is_implicit or any(each.slab.is_smooth for each in trial.crossings)
        trial = self._extrapolated(slopes, trial) if is_rough else self._with_rounding_measured(slopes, trial)
        crossings = trial.crossings
        lost = _lost(crossings)
        units, readings = _score_sizes(crossings), dict[Observable, Reading]()
        for slope, value, error in zip(slopes, trial.values, trial.errors, strict=True):
            unit = self._unit(slope, units, crossings[-1].generator)
            peak = self._peak(crossings, slope, unit) if lost else 0.0
            total = Bounded(float(value) / unit, float(error) / unit)
            readings[slope] = Reading(total, lost=lost, peak=peak, proved=not (lost or trial.is_estimated), unit=unit)
        return readings

    def _unit(self, slope: Slope, score_sizes: Floats, last: Generator) -> float:
        """How large the score of a path that leaves the set may be. It is an estimate."""
        of_times = (abs(slope.time_slope) + abs(slope.opening_slope)) * max(self._fastest, last.rates.totals.max())
        return max(float(score_sizes[self._channels[slope.param]]) + of_times, slope.least_score)

    def _peak(self, crossings: Sequence[Crossing], slope: Slope, unit: float) -> float:
        """The largest size of f, with its derivative in this unit, where the mass has been."""
        visits = np.max([each.end + each.times * each.generator.rates.totals for each in crossings], axis=0)
        slabs = {each.slab for each in crossings} if slope.cumulative else {crossings[-1].slab}
        sizes = (np.abs(self._chain.reward(s, slope)) + np.abs(self._chain.direct(s, slope)) / unit for s in slabs)
        return max(float(np.max(reached(visits, self._leak) * each)) for each in sizes)


def _lost(crossings: Sequence[Crossing]) -> float:
    """The probability of leaving the set. In continuous time any way out may be taken, even if that underflows."""
    lost = math.fsum(float(np.sum(each.times * each.generator.leaks)) for each in crossings)
    may_leave = (
        each.generator.rates.continuous and each.times.any() and each.generator.leaks.any() for each in crossings
    )
    return min(max(lost, SMALLEST * any(may_leave)), 1.0)


def _score_sizes(crossings: Sequence[Crossing]) -> Floats:
    """By parameter, the score of a path that made the most telling move as often as the fastest state jumps."""
    largest, jumps = np.zeros(crossings[0].generator.sizes.shape[1]), 1.0
    for crossing in crossings:
        generator = crossing.generator
        rates = generator.moves.rates[:, None]
        scores = np.divide(np.abs(generator.slopes), rates, out=np.zeros(generator.slopes.shape), where=rates > 0)
        largest = np.maximum(largest, scores.max(axis=0, initial=0.0))
        jumps += generator.rates.uniformisation_rate * crossing.slab.duration
    return largest * jumps
