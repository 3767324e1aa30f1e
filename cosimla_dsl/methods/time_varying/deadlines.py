"""Measures with a deadline: one march through time, which reads each observable on its way."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import ZERO, Impulse, Sum, either
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.time_varying.earnings import NO_DIGITS, Earnings, Rewards, label_masses, reached
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Unsolvable, as_written
from cosimla_dsl.methods.time_varying.legs import Itinerary, Place
from cosimla_dsl.methods.time_varying.limits import draw_cut, keep_pace, relative_aim, within
from cosimla_dsl.methods.time_varying.march import March, Passage, Plan
from cosimla_dsl.methods.transient.exits import ExitSample
from cosimla_dsl.methods.transient.forward import ForwardProjection
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.growth import pass_allowance
from cosimla_dsl.methods.transient.projection import fits
from cosimla_dsl.structure.survey import projection_size


@immutable
class StagesSupport:
    """What the error terms need to know of the sets that a march has used."""

    states: Ints
    largest: int
    fastest: float
    is_whole = False

    def range_of(self, level: Sum) -> None:
        """The sets change with time, so none of them shows all the values of a level."""


class VaryingProjection(ForwardProjection):
    """A finite state projection whose rates depend on time. It raises `Unsolvable` if it cannot hold the mass."""

    can_prove = False  # the error of integrating a smooth rate is estimated, however much time there is

    def _run_pass(self, context: Context, observables: Sequence[Observable], leak: float) -> PassResult:
        self.follows_exits = context.options.estimator in ("auto", "cosimla")
        return _Pass(context, observables, leak).run()

    def _tighter(self, factor: float) -> list[Method]:
        try:
            return super()._tighter(factor)
        except Unsolvable:
            self._exhausted = True
            return []


class _Pass:
    """Reads `observables`, which are sorted by time, and aims to lose at most the probability `leak`."""

    def __init__(self, context: Context, observables: Sequence[Observable], leak: float) -> None:
        assert context.model.timeline
        self._context, self._timeline, self._observables, self._leak = (
            context,
            context.model.timeline,
            observables,
            leak,
        )
        self._deadline = max((each.time for each in observables if each.time < np.inf), default=0.0)
        self._allowance = pass_allowance(context, alone=context.options.estimator in ("exact", "truncation"))
        self._levels = list(dict.fromkeys(each.level for each in observables if each.cumulative))
        # What a path stops with counts at every later time, so it is earned then.
        if context.horizon.until or context.horizon.stop:
            self._levels += dict.fromkeys(each.level for each in observables if not each.cumulative)
        self._rewards = self._as_rewards()
        at_once = (expr for each in observables if not each.cumulative for expr in (each.reward, *each.labels))
        self._read = list(dict.fromkeys(at_once))
        self._functions = [*Earnings.functions(self._rewards), *as_written(self._timeline, self._read)]
        self._numbers = {expr: k for k, expr in enumerate(self._read, len(self._functions) - len(self._read))}
        self._earnings, self._killed, self._fastest = Earnings(self._rewards, leak), 0.0, 0.0
        self._itinerary = Itinerary(self._timeline, self._rewards.rates)
        random = np.random.default_rng(context.streams.named("exits"))
        self._exit_sample, self._place, self._now = ExitSample(context.program.width, random), Place(0, 0), 0.0

    def _as_rewards(self) -> Rewards:
        timeline, request = self._timeline, self._context.compiled.request
        summed = {each.level for each in self._observables if each.cumulative}
        paid = {each.payee: each.operands[0] for each in request.sums if isinstance(each, Impulse)}
        written = as_written(timeline, [level.operands[0] for level in self._levels])
        rates = [expr if level in summed else ZERO for level, expr in zip(self._levels, written, strict=True)]
        finals = [None if level in summed else expr for level, expr in zip(self._levels, written, strict=True)]
        impulses = [as_written(timeline, [paid[level]])[0] if level in paid else None for level in self._levels]
        return Rewards(rates, impulses, finals)

    def run(self) -> PassResult:
        context, horizon, readings = self._context, self._context.horizon, {}
        start = np.array([self._timeline.source.initial], np.int64)
        with ThreadTeam(context.options.threads or 1) as team, within(self._allowance):
            plan = Plan(
                self._leak, self._deadline, relative_aim(context.options), self._allowance, team, self._is_crowded
            )
            self._march = march = March(self._chain(horizon.until), start, np.ones(1), plan)
            if horizon.stop:
                self._go_to(self._itinerary.before(horizon.opens), pays_finals=False)
                self._killed = self._earnings.stopped
                march.chain = self._chain(either(horizon.stop.operands[0], *filter(None, [horizon.until])))
            for observable in self._observables:
                self._go_to(self._itinerary.seen_at(observable.time))
                readings[observable] = self._reading(observable)
        context.log.reasons.append("the law was moved through time stage by stage")
        support = StagesSupport(
            march.chain.with_time(self._itinerary.instant(self._place), march.states), march.largest, self._fastest
        )
        return PassResult(readings, support, self._exit_sample.exits, False, work=self._allowance.spent)

    def _chain(self, until: Expr | None) -> FrozenChain:
        until = until and as_written(self._timeline, [until])[0]
        return FrozenChain(self._context, until, self._functions, draw_cut(self._leak))

    def _is_crowded(self) -> bool:
        context = self._context
        if fits(self._timeline.source, context.options) or context.options.estimator in ("exact", "truncation"):
            return False
        needed = projection_size(context.compiled, self._deadline, context.streams.named("survey"))
        return needed > context.options.max_states

    def _go_to(self, place: Place, pays_finals: bool = True) -> None:
        for leg in self._itinerary.between(self._place, place):
            for passage in self._march.through(leg):
                self._earnings.add(passage, pays_finals)
                if self._earnings.share > NO_DIGITS:
                    raise Unsolvable("the rates are so large that rounding would leave no digit of the law")
                self._sample_exits(passage)
                self._now, self._fastest = self._now + passage.stage.duration, passage.stage.speeds.max()
                done = min(self._now / self._deadline, 1.0) if self._deadline else 1.0
                self._context.log.progress("stepping", done)
                keep_pace(self._allowance, done)
        self._place = max(self._place, place)

    def _sample_exits(self, passage: Passage) -> None:
        if leak := passage.stage.leak(passage.moved):
            states = leak.projection.exit_states(leak.exits[leak.flows > 0])
            states = passage.stage.chain.with_time(leak.instant, states)
            self._exit_sample.add_flows(states, leak.flows[leak.flows > 0], self._now)

    def _reading(self, observable: Observable) -> Reading:
        earnings, reading = self._earnings, Reading()
        if not observable.cumulative:
            reading = self._at_once(observable)
        if observable.level in self._levels:
            place, (value, error) = self._levels.index(observable.level), reading.total
            of_killed = self._killed * observable.killed
            total = Bounded(
                value + earnings.totals[place] + of_killed, error + earnings.errors[place] + earnings.share * of_killed
            )
            peak = earnings.peaks[place] + earnings.lumps[place] / (observable.span or 1.0)
            reading = replace(reading, total=total, peak=max(reading.peak, peak))
        if observable.span == np.inf and not earnings.has_leaked:  # what is missing would have gone the same ways
            value, error = reading.total
            return replace(
                reading, total=Bounded(value, error + earnings.lost * reading.peak * earnings.time), proved=False
            )
        return replace(reading, lost=earnings.lost, proved=earnings.proved)

    def _at_once(self, observable: Observable) -> Reading:
        """Read a function, and any labels, from the present law."""
        march, numbers = self._march, [self._numbers[expr] for expr in (observable.reward, *observable.labels)]
        states, law = march.states[march.law > 0], march.law[march.law > 0]
        if not len(law):
            return Reading(law=(np.zeros((0, 2)), law))
        values, *labels = march.chain.values(numbers, self._itinerary.instant(self._place), states)
        reading = Reading.of(law, self._earnings.share * law, values, observable.squared)
        reading = replace(reading, peak=float(np.max(np.abs(values) * reached(law, self._leak))))
        return replace(reading, law=label_masses(labels, law)) if labels else reading
