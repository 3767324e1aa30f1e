"""One pass of the law through time, on a projection that grows ahead of the mass and shrinks behind it.

Time is cut into slices, each uniformised at the rate of the projection as it then is. Where the projection cannot grow,
what leaves it is logged, for paths to follow. Where even stepping is too costly, or paths are cheaper, the
mass that still moves is handed to them.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple, Protocol

import numpy as np

from cosimla_dsl.algebra.transient.poisson import PoissonWeights, weights_for
from cosimla_dsl.algebra.transient.propagators import Propagator, has_settled, propagate, propagator_for, stepping_work
from cosimla_dsl.algebra.transient.rates import Extrapolated, Propagated
from cosimla_dsl.algebra.transient.stepping import SMALLEST, Stepper, ThreadTeam, still_positive, underflow
from cosimla_dsl.algebra.transient.waves import are_smooth, travels_as_front
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.escapes import Escapes
from cosimla_dsl.methods.transient.exits import ExitLog, Exits, ExitSample, Timing
from cosimla_dsl.methods.transient.growth import (
    GrowthPolicy,
    relative_goal,
)
from cosimla_dsl.methods.transient.hand_over import HandOver, Logging, PathsFrom
from cosimla_dsl.methods.transient.no_return import NoReturn
from cosimla_dsl.methods.transient.running_sums import RunningSums
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.work import OverAllowanceError, at_most, charge

# The mean number of steps in a slice. Each slice costs the tail of a Poisson law, but only between two slices can the
# projection shrink, or the law be found to have settled.
_FIRST_SLICE, _LONG_SLICE, _LONGEST_SLICE = 64, 1 << 12, 1 << 20
_SWEEPING_SHARE = 0.7  # if a smaller share of the states is kept after a slice, the mass is on its way through them
_SHORTEST_RUN = 16  # steps between two checks of the leak
_RATE_HEADROOM = 1.02  # times the uniformisation rate, so that a slice survives a growth that hardly raises the rate
_LEAST_LEAK_SHARE = 1e-4  # of the leak may be lost by a Poisson tail or a run of steps, however short its time
_SETTLED_LEAKS = 100  # times the leak is the relative error of a law that counts as settled: 1% of the goal
_FIRST_STEPPING_SHARE = 0.2  # of the allowance goes to stepping whatever the forecast, since the rates may fall
_LOGGING_WORK, _EXIT_WORK = 1e5, 10.0  # to log the exits of one step: once, and for each exit
_LOGGING_FACTOR = 4  # times the work so far may go to logging exits, which spares paths much of their variance
_IMPLICIT_GOAL_SHARE = 0.01  # of the goal is the error that implicit steps aim at
_ROUGH_IMPLICIT_ERROR = 1e-3  # relative; it will do if the allowance ends, since paths would seldom do better
_RISK_SHARE = 1e-4  # of the leak may go to a ceiling; so little, since its risk falls geometrically with its height
_STATES_BEFORE_CEILING = 256  # a projection that needs no more is solved sooner than a ceiling is found
_DRAW_CUT_SHARE = 1e-10  # of the leak is cut from a draw's tail; so little, since it is lost again in every step


class Support(Protocol):
    """What the error terms need to know of the set on which a pass has ended."""

    @property
    def states(self) -> Ints: ...

    @property
    def largest(self) -> int:
        """The greatest size that it has had."""

    @property
    def fastest(self) -> float:
        """The largest rate of jumps."""

    @property
    def is_whole(self) -> bool:
        """Whether it holds every state that the chain can reach."""

    def range_of(self, level: Sum) -> Interval | None:
        """The least and the largest value that a level can have, if the set shows them."""


class PassResult(NamedTuple):
    """What a pass through time has found, forward or backward."""

    readings: dict[Observable, Reading]
    projection: Support
    exit_sample: Exits  # a few of the places where mass was lost
    may_oscillate: bool  # implicit steps may have smoothed a wave away
    exits: Exits | None = None  # where paths should start, if any mass was left to them
    work: float = 0.0
    exploding: int | None = None  # the variable, if mass was lost to an explosion


class ForwardPass:
    """A pass that reads `observables`, which are sorted by time, and aims to lose at most the probability `leak`.

    Mass that leaves beyond that is logged for paths if the pass `follows` its exits, and is lost too otherwise.
    """

    def __init__(self, context: Context, observables: Sequence[Observable], leak: float, follows: bool) -> None:
        self._context, self._observables, self._leak, self._follows = context, observables, leak, follows
        self._timekeeping = Timekeeping.of(context.compiled)
        self._due = {time: list(due) for time, due in groupby(observables, lambda each: each.time)}
        self._stops = sorted({*self._due, *self._timekeeping.turns})  # the times at which it has still to stop
        self._deadline = _last_finite(self._stops)
        cut = max(_DRAW_CUT_SHARE * leak, SMALLEST)
        self._policy = GrowthPolicy(context, cut, _last_finite(self._due), alone=not follows)
        self._projection, self._allowance = self._policy.projection, self._policy.allowance
        self._now, self._last_stop, self._law = 0.0, -1.0, np.eye(1, self._projection.size)[0]
        totals = {each.level: Bounded() for each in observables if each.cumulative}
        self._sums = RunningSums(self._projection, totals, {each.level: 0.0 for each in observables})
        self._readings: dict[Observable, Reading] = {}
        random, width = np.random.default_rng(context.streams.named("exits")), context.program.width
        self._exits, self._exit_sample = ExitLog(width, random), ExitSample(width, random)
        self._escapes = Escapes(context, self._projection)
        self._no_return = NoReturn(context, observables, cut)
        self._rival = HandOver(context, observables, self._projection)
        self._next_ceiling_try = _STATES_BEFORE_CEILING if self._policy.grows else math.inf  # a size of the projection
        self._slice_steps = _FIRST_SLICE
        self._used: list[Propagator] = []
        self._must_step = self._may_oscillate = False

    def run(self) -> PassResult:
        """Move the law to the last time, and read each observable on the way."""
        policy, allowance = self._policy, self._allowance
        with ThreadTeam(self._context.options.threads or 1) as self._team:
            while self._stops:
                propagator, is_early = self._propagator(), allowance.spent < _FIRST_STEPPING_SHARE * allowance.work
                if self._now == self._stops[0]:
                    self._read_due()
                elif propagator is not Propagator.STEPS:
                    with self._projection.limiting_factors():
                        self._propagate_at_once(propagator)
                elif not policy.crowded and (is_early or self._can_step_to_end()):
                    self._slice(self._slice_steps)
                elif self._now == self._last_stop:  # paths that began now would count in the readings just taken
                    self._slice(1)
                else:
                    self._hand_over()
        if ways := " and ".join(way.value for way in dict.fromkeys(self._used)):
            self._context.log.reasons.append(f"the law was moved through time by {ways}")
        sample, exits = self._exit_sample.exits, self._exits.exits if self._sums.followed else None
        return PassResult(
            self._readings, self._projection, sample, self._may_oscillate, exits, allowance.spent, policy.exploding
        )

    @property
    def _next_stops(self) -> list[float]:
        """The stops that one propagation can serve: only the first, if the absorbing states change there; else all."""
        return self._stops[:1] if self._stops[0] in self._timekeeping.turns else list(self._stops)

    @property
    def _time_left(self) -> float:
        return self._deadline - self._now

    @property
    def _logs_exits(self) -> bool:
        """Whether paths could follow the exits, so that it is worth logging them."""
        return self._follows and self._policy.exploding is None and self._stops[-1] < math.inf

    def _propagator(self) -> Propagator:
        """Choose how to move the law to the next stops."""
        rates, duration = self._projection.rates, self._next_stops[-1] - self._now
        settled = has_settled(rates, self._law, duration, _SETTLED_LEAKS * self._leak)
        best = Propagator.SETTLED if settled else propagator_for(rates, duration, self._allowance.left)
        return Propagator.STEPS if self._must_step and best not in (Propagator.STILL, Propagator.FOR_EVER) else best

    def _can_step_to_end(self, growth: float = 1.0) -> bool:
        """Whether the allowance pays for uniformisation to the deadline, even at `growth` times the present cost."""
        return growth * self._work_to_end(logging=self._sums.followed > 0) <= self._allowance.left

    def _work_to_end(self, logging: bool) -> float:
        """The work of uniformisation to the deadline on the present projection, with or without logging its exits."""
        rates = self._projection.rates
        per_step = _LOGGING_WORK + _EXIT_WORK * self._projection.exit_count if logging else 0.0
        return stepping_work(rates, self._time_left) + per_step * rates.uniformisation_rate * self._time_left

    def _allowed_leak(self, duration: float) -> float:
        """The probability that may be lost in this much time."""
        return self._leak * (min(duration / self._deadline, 1.0) / 2 + _LEAST_LEAK_SHARE if self._deadline else 1.0)

    def _read_due(self, errors: Floats | float = 0.0, signed: Extrapolated | None = None) -> None:
        """Make any change in the absorbing states that is due at this stop, and then read its observables."""
        projection, clocks, self._last_stop = self._projection, self._timekeeping, self._stops.pop(0)
        if self._now == clocks.last_kill:
            self._sums = replace(self._sums, killed=float(self._law[projection.stopped].sum()))
            self._law = np.where(projection.stopped, 0.0, self._law)
        if self._now == clocks.opens and clocks.stop_column:
            projection.stop_at(clocks.stop_column)
        for observable in self._due.get(self._now, ()):
            self._readings[observable] = self._sums.reading(observable, self._law, errors, signed)

    def _hand_over(self) -> None:
        """End the pass, and leave the mass that still moves to paths. If no paths can follow, all of it is lost."""
        if self._logs_exits:
            moving = self._moving_mass
            self._exits.add(moving, self._projection.states.__getitem__, Timing(self._now))
            self._sums = replace(self._sums, followed=self._sums.followed + float(moving.sum()))
            self._law = self._law - moving
        else:
            self._law, self._sums = 0 * self._law, replace(self._sums, lost=1.0)
        unread = [each for each in self._observables if each not in self._readings]
        self._readings |= {each: self._reading_at_rest(each, self._law) for each in unread}
        self._stops = []

    @property
    def _moving_mass(self) -> Floats:
        """The law, without the mass that is sure to stay where it is and to be read there."""
        is_final = not any(stop in self._timekeeping.turns for stop in self._stops)
        return np.where(is_final & (self._projection.rates.totals == 0), 0.0, self._law)

    def _reading_at_rest(self, observable: Observable, law: Floats) -> Reading:
        """Read an observable that is yet to come, if only this mass is left and it stays where it is."""
        if not (observable.cumulative and law.any()):
            return self._sums.reading(observable, law)
        staying = Propagated.within(law, law * (observable.time - self._now), 0.0)
        return self._sums.after(staying, 0.0, self._leak).reading(observable, law)

    def _turns_to_paths(self, times: Floats) -> bool:
        """Stop growing if paths are cheaper than a larger projection. Return whether that has ended the pass.

        `times` is the mean time that was spent in each state while the projection leaked.
        """
        policy, spent = self._policy, self._allowance.spent
        if not (policy.grows and self._logs_exits and self._now > self._last_stop and self._rival.is_due(spent)):
            return False
        moving, logging = self._moving_mass, Logging(self._projection.outflow @ times, self._work_to_end(logging=True))
        can_log = logging.work < min(_LOGGING_FACTOR * spent, self._allowance.left / 2)
        known = partial(self._reading_at_rest, law=self._law - moving)
        start = self._rival.cheaper(spent, self._now, moving, logging if can_log else None, known)
        policy.grows = start is None
        if start is PathsFrom.LAW:
            self._hand_over()
        return start is PathsFrom.LAW

    def _padded(self, vector: Floats) -> Floats:
        """Extend a vector with zeros for the states that the projection has gained."""
        return np.pad(vector, (0, self._projection.size - len(vector)))

    def _slice(self, steps: int) -> None:
        """Uniformise one slice of about this many steps, and grow the projection whenever it leaks too much.

        The slice is given up, and the time stays as it was, if a growth calls for a higher rate or another propagator,
        or if a ceiling or paths take the place of growth.
        """
        projection, stop, continuous = self._projection, self._stops[0], self._projection.rates.continuous
        rate = projection.rates.uniformisation_rate * (_RATE_HEADROOM if continuous and projection.exit_count else 1.0)
        until = stop if 2 * steps / rate >= stop - self._now else self._now + steps / rate
        weights = weights_for(until - self._now, rate, continuous, max(_LEAST_LEAK_SHARE * self._leak, SMALLEST))
        stepper, log = Stepper(projection.rates, rate, self._team), self._exits.branch()
        vector, (end, integral) = self._law, np.zeros((2, projection.size))
        done, length, lost, followed = 0, _SHORTEST_RUN, weights.omitted, 0.0
        while done < len(weights.end):
            self._context.log.progress("stepping", self._now / self._deadline)
            run = range(done, min(done + length, len(weights.end)))
            after, more_end, times = stepper.run(vector, weights.end[run], weights.integral[run])
            leaked = float(np.sum(times * projection.rates.leaks))
            allowed = self._allowed_leak(weights.integral[run].sum())
            if leaked > allowed and (self._finds_ceiling() or self._turns_to_paths(times)):
                return
            if leaked > allowed and self._grow(times, allowed):
                self._law, vector, end, integral = map(self._padded, (self._law, vector, end, integral))
                if projection.rates.uniformisation_rate > rate or self._propagator() is not Propagator.STEPS:
                    return
                stepper, length = Stepper(projection.rates, rate, self._team), max(length // 2, _SHORTEST_RUN)
                continue
            if leaked > allowed and self._logs_exits:
                if self._policy.crowded and steps > 1:
                    return
                self._log_exits(log, stepper, vector, run, weights, Timing(self._now, 0, rate, until - self._now))
                followed += leaked
            else:
                lost += leaked
            vector, end, integral = after, end + more_end, integral + times
            done, length = run.stop, min(2 * length, stepper.longest_run)
        lost += projection.cut_off * done + underflow(projection.rates, self._law, done)
        self._exits.join(log)
        end, rounding = still_positive(projection.rates, self._law, end), stepper.rounding * done
        sums = self._sums.after(Propagated.within(end, integral, rounding), lost, self._leak)
        self._sums = replace(sums, followed=sums.followed + followed, share=sums.share + rounding)
        self._end_slice(end, integral, until)

    def _finds_ceiling(self) -> bool:
        """Look for a ceiling each time that the projection has doubled. Return whether one has just been put in."""
        projection = self._projection
        if projection.size < self._next_ceiling_try:
            return False
        ceiling = self._no_return.ceiling(projection, self._now, _RISK_SHARE * self._leak)
        self._next_ceiling_try = math.inf if ceiling else 2 * projection.size
        if ceiling:
            projection.hold_above(ceiling)
            # Lost mass counts as if it earned nothing. This has earned one end of a range, and may belong at the other.
            self._sums = replace(self._sums, lost=self._sums.lost + 2 * ceiling.risk)
            size = " + ".join(self._context.model.variables[each].name for each in ceiling.variables)
            self._context.log.reasons.append(
                f"the chain was not followed beyond {size} = {ceiling.height}, since the chance that it comes back "
                f"in time to matter is below {ceiling.risk:.1e}"
            )
        return ceiling is not None

    def _grow(self, times: Floats, allowed: float) -> bool:
        """Grow the projection, unless that would make stepping too costly and the exits can be logged instead."""
        at_the_limit = self._logs_exits and self._can_step_to_end() and not self._can_step_to_end(growth=1.5)
        must_step = self._must_step or propagator_for(self._projection.rates, self._time_left, 0.0) is Propagator.STEPS
        return not (at_the_limit and must_step) and self._policy.grow(times, allowed, self._time_left)

    def _log_exits(
        self, log: ExitLog, stepper: Stepper, vector: Floats, run: range, weights: PoissonWeights, timing: Timing
    ) -> None:
        """Take a run's steps again one by one, since a path needs the time of its exit too."""
        projection, continuous = self._projection, self._projection.rates.continuous
        for step in run:
            when = timing._replace(steps=step + 1) if continuous else Timing(timing.start + step + 1)
            log.add(projection.outflow @ vector * weights.integral[step], projection.exit_states, when)
            vector = stepper.run(vector, np.zeros(1), np.zeros(1))[0]
            charge(_LOGGING_WORK + _EXIT_WORK * projection.exit_count)

    def _end_slice(self, end: Floats, integral: Floats, until: float) -> None:
        """Move on to the end of a slice, prune the projection, and choose the length of the next slice."""
        projection, rates = self._projection, self._projection.rates
        self._used.append(Propagator.STEPS)
        self._exit_sample.add(projection, integral, self._now)
        allowed, self._law, self._now = self._allowed_leak(until - self._now), end, until
        kept = self._policy.prune(end + integral * rates.totals, allowed, rates.uniformisation_rate * self._time_left)
        if kept is not None:
            self._law = end[kept]
            self._sums = replace(self._sums, lost=self._sums.lost + float(np.delete(end, kept).sum()))
        if self._slice_steps < _LONG_SLICE:
            self._slice_steps = 4 * self._slice_steps if projection.exit_count else _LONG_SLICE
        elif projection.size >= _SWEEPING_SHARE * len(end):  # else short slices keep the projection small
            self._slice_steps = min(self._slice_steps * 5 // 4, _LONGEST_SLICE)

    def _propagate_at_once(self, propagator: Propagator) -> None:
        """Go to the next stops without uniformisation; or only grow the projection, if it leaks too much on the way."""
        rates, stops, is_implicit = self._projection.rates, self._next_stops, propagator is Propagator.IMPLICIT
        durations, allowed = [stop - self._now for stop in stops], self._allowed_leak(stops[-1] - self._now)
        self._context.log.progress(propagator.value, None)
        # Half of the allowance is kept for uniformisation, if that could get to the end in place of implicit steps.
        is_only_way = is_implicit and not self._can_step_to_end(growth=2.0)
        try:
            with at_most(self._allowance.left / (1 if is_only_way else 2) if is_implicit else math.inf):
                # Implicit steps to each time cost alike, so the last time alone decides on the projection.
                moves = self._move(propagator, durations[-1:] if is_implicit else durations, allowed, is_only_way)
        except OverAllowanceError:
            self._must_step = True
            return
        leaks, times = self._leaked(moves[-1]) > allowed, np.where(rates.leaks > 0, moves[-1].integral, 0.0)
        if leaks and propagator is Propagator.FOR_EVER and self._ends_with_escapes(moves[-1], allowed):
            return
        if leaks and (self._finds_ceiling() or self._turns_to_paths(times)):
            return
        if leaks and self._policy.grow(times, allowed, durations[-1], quickly=True):
            self._law = self._padded(self._law)
            return
        waves = is_implicit and self._has_wave(durations)
        if (waves or (leaks and self._logs_exits)) and self._can_step_to_end():
            self._must_step = True  # uniformisation follows a wave, and can log its exits
            return
        self._may_oscillate |= waves
        if len(moves) < len(stops):
            moves = self._move(propagator, durations[:-1], math.inf) + moves
        if waves:  # the errors of a blurred front cancel only under a smooth reward
            moves = [moved._replace(signed_end=None, signed_integral=None) for moved in moves]
        self._exit_sample.add(self._projection, times, self._now)
        self._accept(propagator, dict(zip(stops, moves, strict=True)))

    def _ends_with_escapes(self, moved: Propagated, allowed: float) -> bool:
        """Accept a solve for an infinite time if what it leaks has gone for good, and return whether it has."""
        if not (settled := self._escapes.settle(moved, self._due.get(math.inf, []), allowed)):
            return False
        moved, in_doubt = settled
        self._used.append(Propagator.FOR_EVER)
        self._law, self._now = moved.end, math.inf
        self._sums = replace(self._sums.after(moved, in_doubt, self._leak), proved=False)
        self._read_due(moved.end_error)
        return True

    def _move(
        self, propagator: Propagator, durations: list[float], allowed: float, may_be_rough: bool = False
    ) -> list[Propagated]:
        """Propagate the law. Implicit steps are refined until each level is accurate, or more leaks than `allowed`.

        If they `may_be_rough`, less accuracy will do once the allowance cannot pay for another refinement.
        """
        began = self._allowance.spent
        projection, aim = self._projection, _IMPLICIT_GOAL_SHARE * relative_goal(self._context.options)
        wanted = {(each.level, each.cumulative, each.squared, bool(each.labels)) for each in self._observables}
        goes_on = self._stops[0] in self._timekeeping.turns
        sums = RunningSums(projection, {}, {}, share=0.0)  # errors from before cannot be refined away

        def is_accurate(moved: Propagated, level: Sum, cumulative: bool, squared: bool, as_law: bool) -> bool:
            if cumulative:
                reading = sums.summed(moved.integral, moved.integral_error, moved.signed_integral, level)
            else:  # errors cancel only in a sum, and not in a law that is reported or moved on
                signed = None if as_law or goes_on else moved.signed_end
                reading = sums.summed(moved.end, moved.end_error, signed, level, squared)
            # The next refinement costs as much as all before it, and the search for a wave has to follow.
            is_last = may_be_rough and self._allowance.left < 2 * (self._allowance.spent - began)
            share = max(aim, _ROUGH_IMPLICIT_ERROR) if is_last else aim
            return all(error <= share * abs(value) for value, error in (reading.total, reading.second))

        def is_enough(moved: Propagated) -> bool:
            return self._leaked(moved) > allowed or all(is_accurate(moved, *each) for each in wanted)

        return propagate(propagator, projection.rates, self._law, durations, self._team, is_enough)

    def _has_wave(self, durations: list[float]) -> bool:
        """Whether the law travels as a front, and more is wanted of it than the means of smooth rewards."""
        projection, rates, threads = self._projection, self._projection.rates, self._team.threads
        if not travels_as_front(rates, self._law, durations[-1], threads):
            return False
        if self._stops[0] in self._timekeeping.turns or any(each.labels for each in self._observables):
            return True
        rewards = [projection.values_of(level) for level in dict.fromkeys(each.level for each in self._observables)]
        rewards += [projection.values_of(each.level) ** 2 for each in self._observables if each.squared]
        return not all(are_smooth(rates, self._law, rewards, each, threads) for each in durations if each)

    def _leaked(self, moved: Propagated) -> float:
        """An upper bound on the probability that left the projection during a propagation."""
        leaks = self._projection.rates.leaks
        return float(np.sum((moved.integral + moved.integral_error)[leaks > 0] * leaks[leaks > 0]))

    def _accept(self, propagator: Propagator, moves: dict[float, Propagated]) -> None:
        """Move on to each of these stops in turn, and read what is due there. All the moves begin at the present."""
        rates = self._projection.rates
        sums = replace(self._sums, proved=self._sums.proved and propagator is not Propagator.IMPLICIT)
        self._used.append(propagator)
        for stop, moved in moves.items():
            jumps = float(np.sum(np.where(moved.integral < np.inf, moved.integral, 0.0) * rates.totals))
            lost = min(self._leaked(moved) + self._projection.cut_off * jumps, 1.0)
            if propagator is Propagator.SQUARING:  # any entry of the matrix may underflow
                lost += SMALLEST * rates.size**2 * max(jumps, 1.0)
            self._law, self._now, self._sums = moved.end, stop, sums.after(moved, lost, self._leak)
            if stop in self._timekeeping.turns:
                self._sums = self._sums.with_errors(moved.end, moved.end_error)
            self._read_due(moved.end_error, None if stop in self._timekeeping.turns else moved.signed_end)


def _last_finite(times: Iterable[float]) -> float:
    return max((time for time in times if time < math.inf), default=0.0)
