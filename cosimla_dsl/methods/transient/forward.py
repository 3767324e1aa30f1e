"""One pass of the law through time, on a window that grows ahead of the mass and shrinks behind it.

Time is cut into slices, each uniformised at the pace of the window as it then is. Where the window cannot grow, what
leaves it is logged, for paths to follow. Where even stepping is too dear, all the mass is handed to them.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from cosimla_dsl.algebra.transient.implicit import may_oscillate
from cosimla_dsl.algebra.transient.poisson import PoissonWeights, weights_for
from cosimla_dsl.algebra.transient.propagators import Propagator, has_settled, propagate, propagator_for, stepping_work
from cosimla_dsl.algebra.transient.rates import Propagated
from cosimla_dsl.algebra.transient.stepping import SMALLEST, Stepper, ThreadTeam, still_positive, underflow
from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.exits import ExitLog, Exits, Frontier, Timing
from cosimla_dsl.methods.transient.keeper import Keeper
from cosimla_dsl.methods.transient.ledger import Ledger
from cosimla_dsl.methods.transient.limits import last_finite, relative_goal
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.work import OverAllowanceError, at_most, charge

# Mean steps in a slice. Each slice adds the tail of a Poisson law, but only between two can the window
# shrink, or the law be found to have settled.
_FIRST_SLICE, _LONG_SLICE, _LONGEST_SLICE = 64, 1 << 12, 1 << 20
_SWEPT = 0.7  # of a window; if fewer of its states are kept after a slice, the mass is on its way through
_SHORTEST_RUN = 16  # steps between two looks at the leak
_HEADROOM = 1.02  # over the pace, so that a slice survives a growth that hardly raises it
_SLIVER = 1e-4  # of the leak: what a Poisson tail or a run of steps may lose, however short its time
_SPREAD = 100  # times the leak: the relative error of a law that counts as settled, which is then 1% of the goal
_HOPE = 0.2  # of the work is spent on stepping whatever the forecast, since the pace may fall
_LOGGING_WORK, _EXIT_WORK = 1e5, 10.0  # of logging one step's exits
_SURPLUS = 0.01  # of the goal: the error that implicit steps aim at


@dataclass(frozen=True)
class Passage:
    """What a pass has found."""

    readings: dict[Observable, Reading]
    window: Window  # as it was at the end
    frontier: Exits  # a few of the places where mass was lost
    exits: Exits | None = None  # where paths should start
    is_whole: bool = False  # the window has held every state that the chain can reach
    largest: int = 0  # its size
    work: float = 0.0
    methods: tuple[Propagator, ...] = ()
    exploding: int | None = None  # the variable, if mass was lost to an explosion
    may_oscillate: bool = False  # implicit steps may have smoothed a wave away


class Forward:
    """`leak` is the mass that it may lose. Unless it `follows`, what leaves beyond that is lost too."""

    def __init__(
        self, context: Context, observables: Sequence[Observable], keeper: Keeper, leak: float, follows: bool
    ) -> None:
        self._context, self._keeper, self._leak, self._follows = context, keeper, leak, follows
        self._window, self._timekeeping = keeper.window, Timekeeping.of(context.compiled)
        self._due: dict[float, list[Observable]] = defaultdict(list)
        for observable in observables:
            self._due[observable.time].append(observable)
        self._marks = sorted({*self._due, *self._timekeeping.turns})  # the times still to be met
        self._deadline = last_finite(self._marks)
        self._now, self._last_mark = 0.0, -1.0
        self._law = np.eye(1, self._window.size)[0]
        self._ledger = Ledger.empty(context.compiled, observables)
        self._readings: dict[Observable, Reading] = {}
        random = np.random.default_rng(context.streams.named("exits"))
        self._exits, self._frontier = ExitLog(context.program.width, random), Frontier(context.program.width, random)
        self._slice_steps = _FIRST_SLICE
        self._methods: list[Propagator] = []
        self._may_leap, self._may_oscillate = True, False

    def run(self) -> Passage:
        keeper = self._keeper
        with ThreadTeam(self._context.options.threads or 1) as self._team:
            while self._marks:
                method = self._method()
                if self._now == self._marks[0]:
                    self._meet()
                elif method is not Propagator.STEPS:
                    self._leap(method)
                elif not keeper.crowded and (
                    self._can_finish() or keeper.allowance.spent < _HOPE * keeper.allowance.work
                ):
                    self._slice(self._slice_steps)
                elif self._now == self._last_mark:  # paths that began now would count in the readings just taken
                    self._slice(1)
                else:
                    self._hand_over()
        is_whole = not (self._window.exit_count or self._window.cut_off or keeper.pruned)
        exits = self._exits.exits if self._ledger.followed else None
        found = is_whole, keeper.largest, keeper.allowance.spent, tuple(dict.fromkeys(self._methods)), keeper.exploding
        return Passage(self._readings, self._window, self._frontier.exits, exits, *found, self._may_oscillate)

    @property
    def _ahead(self) -> list[float]:
        """The marks up to the next change in what stops the chain."""
        return self._marks[:1] if self._marks[0] in self._timekeeping.turns else list(self._marks)

    @property
    def _time_left(self) -> float:
        return self._deadline - self._now

    @property
    def _logs(self) -> bool:
        """Whether paths could follow the exits."""
        return self._follows and self._keeper.exploding is None and self._marks[-1] < math.inf

    def _method(self) -> Propagator:
        rates, duration = self._window.rates, self._ahead[-1] - self._now
        settled = has_settled(rates, self._law, duration, _SPREAD * self._leak)
        method = Propagator.SETTLED if settled else propagator_for(rates, duration, self._keeper.allowance.left)
        return method if self._may_leap or method in (Propagator.STILL, Propagator.FOR_EVER) else Propagator.STEPS

    def _can_finish(self, growth: float = 1.0) -> bool:
        rates, logging = self._window.rates, _LOGGING_WORK + _EXIT_WORK * self._window.exit_count
        work = (
            stepping_work(rates, self._time_left)
            + bool(self._ledger.followed) * logging * rates.uniformisation_rate * self._time_left
        )
        return growth * work <= self._keeper.allowance.left

    def _allowed(self, duration: float) -> float:
        """What may leak in this much time."""
        return self._leak * (min(duration / self._deadline, 1.0) / 2 + _SLIVER if self._deadline else 1.0)

    def _meet(self, errors: Floats | float = 0.0) -> None:
        """Read the gauges that are due, after any change in what stops the chain."""
        window, clocks, self._last_mark = self._window, self._timekeeping, self._marks.pop(0)
        if self._now == clocks.last_kill:
            self._ledger = replace(self._ledger, killed=float(self._law[window.stopped].sum()))
            self._law = np.where(window.stopped, 0.0, self._law)
        if self._now == clocks.opens and clocks.stop_column:
            window.stop_at(clocks.stop_column)
        for observable in self._due.get(self._now, ()):
            self._readings[observable] = self._ledger.reading(observable, window, self._law, errors)

    def _hand_over(self) -> None:
        """Leave all the mass that is left to paths."""
        mass, ledger = float(self._law.sum()), self._ledger
        if self._logs:
            self._exits.add(self._law, self._window.states.__getitem__, Timing(self._now))
        self._ledger = replace(ledger, followed=ledger.followed + mass) if self._logs else replace(ledger, lost=1.0)
        for observable in (observable for mark in self._marks for observable in self._due.get(mark, ())):
            self._readings[observable] = self._ledger.reading(observable, self._window, 0 * self._law)
        self._marks = []

    def _padded(self, vector: Floats) -> Floats:
        return np.pad(vector, (0, self._window.size - len(vector)))

    def _slice(self, steps: int) -> None:
        """Go on by about so many steps; or only grow the window, if its pace then outruns the slice."""
        window, mark = self._window, self._marks[0]
        pace = window.rates.uniformisation_rate * (_HEADROOM if window.rates.continuous and window.exit_count else 1.0)
        stop = mark if 2 * steps / pace >= mark - self._now else self._now + steps / pace
        weights = weights_for(stop - self._now, pace, window.rates.continuous, max(_SLIVER * self._leak, SMALLEST))
        stepper, log = Stepper(window.rates, pace, self._team), self._exits.branch()
        vector, (end, integral) = self._law, np.zeros((2, window.size))
        done, length, lost, followed = 0, _SHORTEST_RUN, weights.omitted, 0.0
        while done < len(weights.end):
            self._context.log.progress("stepping", self._now / self._deadline)
            run = range(done, min(done + length, len(weights.end)))
            after, more_end, times = stepper.run(vector, weights.end[run], weights.integral[run])
            leaked, allowed = float(np.sum(times * window.rates.leaks)), self._allowed(weights.integral[run].sum())
            if leaked > allowed and self._grow(times, allowed):
                self._law, vector, end, integral = map(self._padded, (self._law, vector, end, integral))
                if window.rates.uniformisation_rate > pace or self._method() is not Propagator.STEPS:
                    return
                stepper, length = Stepper(window.rates, pace, self._team), max(length // 2, _SHORTEST_RUN)
                continue
            if leaked > allowed and self._logs:
                if self._keeper.crowded and steps > 1:
                    return
                self._log_exits(log, stepper, vector, run, weights, Timing(self._now, 0, pace, stop - self._now))
                followed += leaked
            else:
                lost += leaked
            vector, end, integral = after, end + more_end, integral + times
            done, length = run.stop, min(2 * length, stepper.longest_run)
        lost += window.cut_off * done + underflow(window.rates, self._law, done)
        self._exits.join(log)
        self._ledger = replace(self._ledger, followed=self._ledger.followed + followed)
        self._end_slice(still_positive(window.rates, self._law, end), integral, stepper.rounding * done, stop, lost)

    def _grow(self, times: Floats, allowed: float) -> bool:
        """Not if that would only make stepping too dear: then it is better to step on, and log the exits."""
        at_the_limit = self._logs and self._can_finish() and not self._can_finish(growth=1.5)
        must_step = not self._may_leap or propagator_for(self._window.rates, self._time_left, 0.0) is Propagator.STEPS
        return not (at_the_limit and must_step) and self._keeper.grow(times, allowed, self._time_left)

    def _log_exits(
        self, log: ExitLog, stepper: Stepper, vector: Floats, run: range, weights: PoissonWeights, timing: Timing
    ) -> None:
        """Take a run's steps again one by one, since a path needs the time of its exit too."""
        window = self._window
        for step in run:
            when = timing._replace(steps=step + 1) if window.rates.continuous else Timing(timing.start + step + 1)
            log.add(window.outflow @ vector * weights.integral[step], window.exit_states, when)
            vector = stepper.run(vector, np.zeros(1), np.zeros(1))[0]
            charge(_LOGGING_WORK + _EXIT_WORK * window.exit_count)

    def _end_slice(self, end: Floats, integral: Floats, rounding: float, stop: float, lost: float) -> None:
        window, size, duration = self._window, self._window.size, stop - self._now
        self._methods.append(Propagator.STEPS)
        self._frontier.add(window, integral, self._now)
        ledger = self._ledger.after(window, Propagated.within(end, integral, rounding), lost, self._leak)
        self._law, self._now, self._ledger = end, stop, replace(ledger, share=ledger.share + rounding)
        visits = end + integral * window.rates.totals
        if (
            kept := self._keeper.tidy(
                visits, self._allowed(duration), window.rates.uniformisation_rate * self._time_left
            )
        ) is not None:
            self._law, self._ledger = (
                end[kept],
                replace(self._ledger, lost=ledger.lost + float(np.delete(end, kept).sum())),
            )
        if self._slice_steps < _LONG_SLICE:
            self._slice_steps = 4 * self._slice_steps if window.exit_count else _LONG_SLICE
        elif window.size >= _SWEPT * size:  # a window that the mass sweeps through needs short slices, to stay small
            self._slice_steps = min(self._slice_steps * 5 // 4, _LONGEST_SLICE)

    def _leap(self, method: Propagator) -> None:
        """Go to all the marks ahead without stepping; or only grow the window, if it leaks too much on the way."""
        window, marks, keeper = self._window, self._ahead, self._keeper
        durations, allowed = [mark - self._now for mark in marks], self._allowed(marks[-1] - self._now)
        self._context.log.progress(method.value, None)
        try:
            with at_most(keeper.allowance.left / 2 if method is Propagator.IMPLICIT else math.inf):
                # Implicit steps to each time cost alike, so the window is settled on the last alone.
                moves = self._move(method, durations[-1:] if method is Propagator.IMPLICIT else durations, allowed)
        except OverAllowanceError:
            self._may_leap = False
            return
        leaks, times = self._leaked(moves[-1]) > allowed, np.where(window.rates.leaks > 0, moves[-1].integral, 0.0)
        if leaks and keeper.grow(times, allowed, durations[-1], quickly=True):
            self._law = self._padded(self._law)
            return
        waves = method is Propagator.IMPLICIT and may_oscillate(
            window.rates, self._law, durations[-1], self._team.threads
        )
        if (waves or (leaks and self._logs)) and self._can_finish():  # steps follow a wave, and can log their exits
            self._may_leap = False
            return
        self._may_oscillate |= waves
        if len(moves) < len(marks):
            moves = self._move(method, durations[:-1], math.inf) + moves
        self._land(method, dict(zip(marks, moves, strict=True)))

    def _move(self, method: Propagator, durations: list[float], allowed: float) -> list[Propagated]:
        window, aim = self._window, _SURPLUS * relative_goal(self._context.options)
        observables = {
            (observable.level, observable.cumulative): observable for due in self._due.values() for observable in due
        }.values()

        def is_enough(moved: Propagated) -> bool:
            ledger = replace(
                Ledger.empty(self._context.compiled, [*observables]).after(window, moved, 0.0, 1.0), share=0.0
            )
            totals = (
                ledger.reading(observable, window, moved.end, moved.end_error).total for observable in observables
            )
            return self._leaked(moved) > allowed or all(error <= aim * abs(value) for value, error in totals)

        return propagate(method, window.rates, self._law, durations, self._team, is_enough)

    def _leaked(self, moved: Propagated) -> float:
        leaks = self._window.rates.leaks
        return float(np.sum((moved.integral + moved.integral_error)[leaks > 0] * leaks[leaks > 0]))

    def _land(self, method: Propagator, moves: dict[float, Propagated]) -> None:
        window, rates, start = self._window, self._window.rates, self._now
        ledger = replace(self._ledger, proved=self._ledger.proved and method is not Propagator.IMPLICIT)
        self._methods.append(method)
        for mark, moved in moves.items():
            jumps = float(np.sum(np.where(moved.integral < np.inf, moved.integral, 0.0) * rates.totals))
            lost = min(self._leaked(moved) + window.cut_off * jumps, 1.0)
            lost += SMALLEST * rates.size**2 * max(jumps, 1.0) * (method is Propagator.SQUARING)
            self._law, self._now, self._ledger = moved.end, mark, ledger.after(window, moved, lost, self._leak)
            if mark in self._timekeeping.turns:
                self._ledger = self._ledger.absorbing(moved.end, moved.end_error)
            self._meet(moved.end_error)
        self._frontier.add(window, np.where(rates.leaks > 0, moved.integral, 0.0), start)
