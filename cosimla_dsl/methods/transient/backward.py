"""The answers from many starts at once: each reward is moved backward through time, on one window around them all."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra.transient.implicit import may_oscillate
from cosimla_dsl.algebra.transient.propagators import Propagator, propagate, propagator_for, stepping_work
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.base import TransientMethod, observables_of
from cosimla_dsl.methods.transient.exits import Frontier
from cosimla_dsl.methods.transient.forward import Passage
from cosimla_dsl.methods.transient.limits import Limits, fits, given_window, relative_goal
from cosimla_dsl.methods.transient.window import Window
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.simulation.workspace import USUAL_CUT

_DRAW_CUT = 1e-40
_FIRST_ROOM, _GROWTH = 256, 2  # states beyond the starts; and the factor of each growth
_DEARER = 4  # about how many times the work of the last window the next one takes
_CHEAP = 0.1 * SECOND  # a window with no more work grows for digits that nobody asked for
_SURPLUS = 0.1  # of the goal


class BackwardProjection(TransientMethod):
    """Its readings are arrays, by start."""

    name = "cosimla"
    serves = Need.DEADLINE | Need.SEVERAL_STARTS

    def __init__(self, context: Context, measures: Sequence[Measure], passage: Passage) -> None:
        super().__init__(context, measures, passage)
        self.readings = passage.readings
        self.description = f"A: {'all ' * passage.window.is_whole}{counted(self.states, 'state')}"

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        """Solve on ever larger projections, until the goal is met or the next would cost too much."""
        given = given_window(context, USUAL_CUT)
        grows, limits = given is None, Limits.of(context, alone=given is not None)
        window = given or Window(context.compiled, _DRAW_CUT, context.seeds)
        size = limits.states if fits(context.model, context.options) else _GROWTH * window.size + _FIRST_ROOM
        while True:
            grows = grows and window.fill_safely(min(size, limits.states))
            began = context.budget.serial
            solved = cls(context, measures, _Sweeper(context, window, limits.work).passage(observables_of(measures)))
            work, size = context.budget.serial - began, _GROWTH * window.size
            grows &= not window.is_whole and window.size < limits.states and window.numbers < limits.numbers
            aim = EXACT_RTOL if work < _CHEAP else relative_goal(context.options)
            if not grows or _DEARER * work > limits.work or solved._meets(_SURPLUS * aim):
                return [solved]

    def _meets(self, rtol: float) -> bool:
        solution = self.solve()
        values = [measure.solve(solution) for measure in {each.node.args: each for each in self.measures}.values()]
        return all(np.all(self.lost_error(solution, Tape.of(each))[0] <= rtol * np.abs(each.data)) for each in values)


class _Sweeper:
    """Moves vectors backward on one window."""

    def __init__(self, context: Context, window: Window, allowance: float) -> None:
        self._context, self._window, self._allowance = context, window, allowance
        self._timekeeping, self._count = Timekeeping.of(context.compiled), len(context.seeds)
        self._methods: list[Propagator] = []
        self._waves = False
        self._tried: dict[float, bool] = {}  # by duration: whether the law from some start is a wave

    def passage(self, observables: Sequence[Observable]) -> Passage:
        window, context = self._window, self._context
        context.log.progress("stepping", None)
        alike: dict[object, list[Observable]] = defaultdict(list)
        for observable in observables:
            alike[observable.level, observable.cumulative, observable.squared, observable.killed].append(observable)
        with ThreadTeam(context.options.threads or 1) as self._team:
            times = sorted({observable.time for observable in observables})
            lost = self._carried(self._leaks, times, cumulative=True)
            readings = {
                observable: reading for group in alike.values() for observable, reading in self._read(group).items()
            }
        for observable, reading in readings.items():
            missing = np.minimum(sum(lost[observable.time]), 1.0)
            readings[observable] = replace(reading, lost=missing, proved=Propagator.IMPLICIT not in self._methods)
        frontier = Frontier(context.program.width, np.random.default_rng(context.streams.named("exits")))
        frontier.add(window, np.ones(window.size), 0.0)
        is_whole = not (window.exit_count or window.cut_off)
        return Passage(readings, window, frontier.exits, None, is_whole, window.size, may_oscillate=self._waves)

    def _leaks(self) -> Floats:
        rates = self._window.rates
        return rates.leaks + self._window.cut_off * rates.totals

    def _read(self, observables: list[Observable]) -> dict[Observable, Reading]:
        """Of gauges that differ only in their times."""
        first, times = observables[0], sorted({observable.time for observable in observables})
        levels = self._window.columns[:, self._context.compiled.columns[first.level]].copy()

        def moved(values: Floats, killed: float = 0.0) -> dict[float, Bounded]:
            gains = self._carried(lambda: np.maximum(values, 0.0), times, first.cumulative, killed)
            losses = self._carried(lambda: np.maximum(-values, 0.0), times, first.cumulative)
            return {t: Bounded(gains[t].value - losses[t].value, gains[t].error + losses[t].error) for t in times}

        totals, peak = moved(levels, first.killed), float(np.abs(levels).max())
        readings = {time: Reading(totals[time], peak=peak) for time in times}
        if first.squared:
            centre = float(np.median(levels[: self._count]))
            masses, firsts, seconds = (moved((levels - centre) ** power) for power in range(3))
            for time, (mass, error) in masses.items():
                # The error of the mass counts with the square of the mean's distance from the centre.
                second = Bounded(seconds[time].value, seconds[time].error + error * firsts[time].value ** 2)
                readings[time] = Reading(totals[time], mass, centre, firsts[time], second, peak=peak)
        return {observable: readings[observable.time] for observable in observables}

    def _carried(
        self, source: Callable[[], Floats], times: list[float], cumulative: bool, killed: float = 0.0
    ) -> dict[float, Bounded]:
        """From each start, the mean of a vector at each time, or its integral. `source` gives it for the window."""
        window, clocks = self._window, self._timekeeping
        if clocks.opens:
            window.stop_at(clocks.stop_column)
        moves = self._moved(source(), [time - clocks.opens for time in times])
        parts = [Bounded(*(each[1::2] if cumulative else each[::2])) for each in moves]
        if clocks.opens:
            window.stop_at(0)
            accruing = source() if cumulative else np.zeros(window.size)
            parts = [self._earlier(part, accruing, clocks.opens - clocks.last_kill) for part in parts]
            parts = [Bounded(np.where(window.stopped, killed, v), np.where(window.stopped, 0.0, e)) for v, e in parts]
            parts = [self._earlier(part, accruing, clocks.last_kill) for part in parts]
        count = self._count
        return {
            t: Bounded(v[:count], e[:count] + UNIT_ROUNDOFF * np.nan_to_num(v[:count], posinf=0.0))
            for t, (v, e) in zip(times, parts, strict=True)
        }

    def _earlier(self, later: Bounded, accruing: Floats, duration: float) -> Bounded:
        value, error, gained = (self._moved(vector, [duration])[0] for vector in (*later, accruing))
        return Bounded(value.end + gained.integral, value.end_error + error.end + gained.integral_error)

    def _has_wave(self, duration: float) -> bool:
        """From single starts, since a mixture of them would hide it."""
        if duration not in self._tried:
            rates, threads = self._window.rates, self._team.threads
            laws = (np.eye(1, rates.size, start)[0] for start in {0, self._count // 2, self._count - 1})
            self._tried[duration] = any(may_oscillate(rates, law, duration, threads) for law in laws)
        return self._tried[duration]

    def _moved(self, vector: Floats, durations: list[float]) -> list[Propagated]:
        rates, aim = self._window.rates, _SURPLUS * relative_goal(self._context.options)
        if not vector.any():
            return [Propagated.within(vector, vector, 0.0)] * len(durations)
        method = propagator_for(rates, durations[-1], self._allowance)
        too_dear = durations[-1] < np.inf and stepping_work(rates, durations[-1]) > _DEARER * self._allowance
        if method is Propagator.IMPLICIT and self._has_wave(durations[-1]):
            method, self._waves = (method, True) if too_dear else (Propagator.STEPS, self._waves)
        if method is Propagator.STEPS and too_dear:
            steps = rates.uniformisation_rate * durations[-1]
            raise CosimlaError(
                f"{steps:.2g} steps on {counted(rates.size, 'state')} are too many for one solve",
                self._context.compiled.nodes[0].span,
                "ask for fewer starts or a shorter time, or raise --max-steps",
            )
        self._methods.append(method)

        def is_enough(moved: Propagated) -> bool:
            end, integral, end_error, integral_error = (array[: self._count] for array in moved)
            return bool(np.all(end_error <= aim * end.max()) and np.all(integral_error <= aim * integral.max()))

        return propagate(method, rates, vector, durations, self._team, is_enough, backward=True)
