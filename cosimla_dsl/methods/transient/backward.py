"""The answers from many starts at once: each reward is moved backward in time, on one projection around them all."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.advice import Advice, MoreWork
from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.transient.propagators import Propagator, propagate, propagator_for, stepping_work
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.algebra.transient.waves import are_smooth, travels_as_front
from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.base import TransientMethod, observables_of
from cosimla_dsl.methods.transient.exits import ExitSample
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.growth import (
    CHEAP_WORK,
    FEWEST_NEW_STATES,
    NEXT_COST_FACTOR,
    pass_allowance,
    relative_goal,
)
from cosimla_dsl.methods.transient.projection import Projection, given_projection
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.budget import SECOND, Allowance
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.simulation.workspace import USUAL_CUT

_DEEP_DRAW_CUT = 1e-40  # where the tail of a draw ends: so far out that it need not be moved as the projection grows
_LEAST_SOLVES = 2  # times the work of one must be left, since there may be several rewards, and the checks
_BACKWARD_GOAL_SHARE = 0.1  # of the goal is the error that the projection, and implicit steps, each aim at


class BackwardProjection(TransientMethod):
    """Solves Kolmogorov's backward equation on one projection. Its readings are arrays, by start."""

    name = "cosimla"
    serves = Need.DEADLINE | Need.SEVERAL_STARTS

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        """Double the projection and solve again, until the goal is met or the next solve would cost too much."""
        given = given_projection(context, USUAL_CUT)
        grows, allowance = given is None, pass_allowance(context, alone=given is not None)
        projection = given or Projection(context, _DEEP_DRAW_CUT, context.seeds)
        is_whole = projection.chain_fits and _has_time_for_all(context, projection, observables_of(measures))
        size = context.options.max_states if is_whole else 2 * projection.size + FEWEST_NEW_STATES
        while True:
            grows = grows and projection.fill_safely(size) and projection.has_room and not projection.is_filled
            began = context.budget.serial
            solved = cls(context, measures, _BackwardPass(context, projection, allowance).run(observables_of(measures)))
            solved.description = f"A: {'all ' if projection.is_filled else ''}{counted(solved.states, 'state')}"
            work, size = context.budget.serial - began, 2 * projection.size
            aim = EXACT_RTOL if work < CHEAP_WORK else relative_goal(context.options)
            if not grows or NEXT_COST_FACTOR * work > allowance.work or solved._meets(_BACKWARD_GOAL_SHARE * aim):
                return [solved]

    def _meets(self, rtol: float) -> bool:
        """Whether the lost probability leaves each measure within this relative error, from every start."""
        solution = self.solve()
        values = [measure.solve(solution) for measure in {each.node.args: each for each in self.measures}.values()]
        return all(np.all(self.lost_error(solution, Tape.of(each))[0] <= rtol * np.abs(each.data)) for each in values)


def _has_time_for_all(context: Context, projection: Projection, observables: Sequence[Observable]) -> bool:
    """Whether --seconds allows stepping on every state of a finite chain, to judge by those that it has so far."""
    deadline = max((each.time for each in observables if each.time < np.inf), default=0.0)
    rates = projection.rates
    moves = projection.volume * (rates.inflow.nnz + projection.outflow.nnz) / projection.size
    work = rates.uniformisation_rate * deadline * costs.sweep(int(projection.volume), int(moves))
    return context.budget.clock.allows(_LEAST_SOLVES * work / SECOND)


class _BackwardPass:
    """Computes exp(t Q) f and its integral over time, on a projection whose first states are the starts."""

    def __init__(self, context: Context, projection: Projection, allowance: Allowance) -> None:
        self._context, self._projection, self._allowance = context, projection, allowance
        self._timekeeping, self._count = Timekeeping.of(context.compiled), len(context.seeds)
        self._proved, self._may_oscillate = True, False
        self._fronts: dict[float, list[Floats]] = {}  # by duration: the laws at the start that travel as fronts

    def run(self, observables: Sequence[Observable]) -> PassResult:
        """Read each observable from every start. The lost probability is the integral of the rate of leaving."""
        projection, context = self._projection, self._context
        context.log.progress("stepping", None)
        alike: dict[object, list[Observable]] = defaultdict(list)
        for each in observables:
            alike[each.level, each.cumulative, each.squared, each.killed].append(each)
        with ThreadTeam(context.options.threads or 1) as self._team, projection.limiting_factors():
            lost = self._means(self._leaks, sorted({each.time for each in observables}), cumulative=True)
            readings = {each: reading for group in alike.values() for each, reading in self._read(group).items()}
        for each, reading in readings.items():
            readings[each] = replace(reading, lost=np.minimum(sum(lost[each.time]), 1.0), proved=self._proved)
        exit_sample = ExitSample(context.program.width, np.random.default_rng(context.streams.named("exits")))
        exit_sample.add(projection, np.ones(projection.size), 0.0)
        return PassResult(readings, projection, exit_sample.exits, self._may_oscillate)

    def _leaks(self) -> Floats:
        """The rate at which each state leaves the projection, through an exit or the tail of a draw."""
        return self._projection.rates.leaks + self._projection.cut_off * self._projection.rates.totals

    def _read(self, observables: list[Observable]) -> dict[Observable, Reading]:
        """Read observables that differ only in their times."""
        first, times = observables[0], sorted({observable.time for observable in observables})
        levels = self._projection.values_of(first.level).copy()

        def signed_means(values: Floats, killed: float = 0.0) -> dict[float, Bounded]:
            gains = self._means(lambda: np.maximum(values, 0.0), times, first.cumulative, killed)
            losses = self._means(lambda: np.maximum(-values, 0.0), times, first.cumulative)
            return {t: Bounded(gains[t].value - losses[t].value, gains[t].error + losses[t].error) for t in times}

        totals, peak = signed_means(levels, first.killed), float(np.abs(levels).max())
        readings = {time: Reading(totals[time], peak=peak) for time in times}
        if first.squared:
            centre = float(np.median(levels[: self._count]))
            masses, firsts, seconds = (signed_means((levels - centre) ** power) for power in range(3))
            for time, (mass, error) in masses.items():
                # The error of the mass counts with the square of the mean's distance from the centre.
                second = Bounded(seconds[time].value, seconds[time].error + error * firsts[time].value ** 2)
                readings[time] = Reading(totals[time], mass, centre, firsts[time], second, peak=peak)
        return {observable: readings[observable.time] for observable in observables}

    def _means(
        self, reward: Callable[[], Floats], times: list[float], cumulative: bool, killed: float = 0.0
    ) -> dict[float, Bounded]:
        """Return the mean of a non-negative reward, or if `cumulative` of its integral, at each time from each start.

        `reward` gives its value by state, which may depend on which states are absorbing at the moment. A path that is
        stopped before its target opens counts for `killed`.
        """
        projection, clocks, count = self._projection, self._timekeeping, self._count
        if clocks.opens:
            projection.stop_at(clocks.stop_column)
        moves = self._propagated(reward(), [time - clocks.opens for time in times])
        parts = [Bounded(m.integral, m.integral_error) if cumulative else Bounded(m.end, m.end_error) for m in moves]
        if clocks.opens:
            projection.stop_at(0)
            accruing, stopped = reward() if cumulative else np.zeros(projection.size), projection.stopped
            parts = [self._earlier(part, accruing, clocks.opens - clocks.last_kill) for part in parts]
            parts = [Bounded(np.where(stopped, killed, value), np.where(stopped, 0.0, error)) for value, error in parts]
            parts = [self._earlier(part, accruing, clocks.last_kill) for part in parts]
        return {
            time: Bounded(value[:count], error[:count] + UNIT_ROUNDOFF * np.nan_to_num(value[:count], posinf=0.0))
            for time, (value, error) in zip(times, parts, strict=True)
        }

    def _earlier(self, later: Bounded, accruing: Floats, duration: float) -> Bounded:
        """Move values by state back by a duration, and add the integral of the reward that accrues meanwhile."""
        value, error, gained = (self._propagated(vector, [duration])[0] for vector in (*later, accruing))
        return Bounded(value.end + gained.integral, value.end_error + error.end + gained.integral_error)

    def _has_wave(self, reward: Floats, durations: list[float]) -> bool:
        """Whether a front from the first, middle or last start meets a rough reward. A mixture would hide that."""
        rates, threads, longest = self._projection.rates, self._team.threads, durations[-1]
        if longest not in self._fronts:
            laws = (np.eye(1, rates.size, start)[0] for start in {0, self._count // 2, self._count - 1})
            self._fronts[longest] = [law for law in laws if travels_as_front(rates, law, longest, threads)]
        fronts = self._fronts[longest]
        return not all(are_smooth(rates, law, [reward], each, threads) for law in fronts for each in durations if each)

    def _propagated(self, vector: Floats, durations: list[float]) -> list[Propagated]:
        """Propagate a vector backward through each duration. Each such solve may take the whole allowance."""
        if not vector.any():
            return [Propagated.within(vector, vector, 0.0)] * len(durations)
        rates, longest, work = self._projection.rates, durations[-1], self._allowance.work
        propagator = propagator_for(rates, longest, work)
        too_costly = longest < np.inf and stepping_work(rates, longest) > NEXT_COST_FACTOR * work
        if propagator is Propagator.IMPLICIT and self._has_wave(vector, durations):
            self._may_oscillate |= too_costly
            propagator = propagator if too_costly else Propagator.STEPS
        if propagator is Propagator.STEPS and too_costly:
            steps = f"{rates.uniformisation_rate * longest:.2g} steps on {counted(rates.size, 'state')}"
            hint: list[Advice] = ["ask for fewer starts or a shorter time", MoreWork()]
            raise CosimlaError(f"{steps} are too many for one solve", self._context.compiled.nodes[0].span, hint)
        self._proved &= propagator is not Propagator.IMPLICIT
        aim = _BACKWARD_GOAL_SHARE * relative_goal(self._context.options)

        def is_enough(moved: Propagated) -> bool:
            end, integral, end_error, integral_error = (array[: self._count] for array in moved[:4])
            return bool(np.all(end_error <= aim * end.max()) and np.all(integral_error <= aim * integral.max()))

        return propagate(propagator, rates, vector, durations, self._team, is_enough, backward=True)
