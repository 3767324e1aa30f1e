"""A law on its way through time, on a set that grows ahead of the mass and shrinks behind it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.chebyshev import MOST_DEGREE
from cosimla_dsl.algebra.transient.propagators import Propagator, propagator_for
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.ir.interpret import Fault
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Instant, Unsolvable
from cosimla_dsl.methods.time_varying.legs import Leg
from cosimla_dsl.methods.time_varying.smooth import Smooth
from cosimla_dsl.methods.time_varying.stages import Accuracy, Jump, Moved, Pause, Stage, Steady, Travels
from cosimla_dsl.methods.time_varying.stretch import Stretch, middle_of
from cosimla_dsl.methods.transient.projection import Projection
from cosimla_dsl.runtime.hash_table import distinct
from cosimla_dsl.simulation.budget import Allowance

# The mean number of jumps in a stage. A longer one costs fewer rebuildings, but more if it leaks and is made again.
_SHORTEST_SLICE, _LONGEST_SLICE = 1 << 9, 1 << 17
# Once slices are this long, the set has not grown for a while. If that misleads, the length is multiplied by this.
_CALM_SLICE, _CALM_FACTOR = 1 << 11, 8
_FIRST_STATES = 64  # a smaller set costs as much to build
_STATES_BEFORE_SURVEY = 4096  # beyond this size, it pays to ask a pilot run whether any set would do
_DROPPED_SHARE = 0.05  # of the allowed leak is dropped with the least visited states
_SHRINKING = 0.9  # of the room that is made ahead of the mass, after each stage that had enough
_PRUNED_WORK_SHARE = 0.7  # dropping states pays if it leaves at most this share of the work
_MOST_FILLING, _MOST_FILLED = 128, 100_000  # a set is filled up to this many times its size, and this many states
_EMPTY = 1e-200  # of the most visits to a state. With fewer, no probability is left in one
_RUNAWAY_SPEED = 16.0  # an empty state is always dropped if it is this many times as fast as all that are not empty
_SHORTEST_STRETCH = 2.0**-44  # as a share of the time at the end of its leg; rounding leaves little to gain below that
_SOONEST = 2.0**-200  # the same, for one that begins at the time 0


class Passage(NamedTuple):
    """A law's way through one stage."""

    leg: Leg
    stage: Stage
    moved: Moved
    accuracy: Accuracy
    dropped: float  # the mass that was pruned afterwards


class Plan(NamedTuple):
    """What a march aims at, and its limits."""

    leak: float  # the probability that it may lose in all
    horizon: float  # the time over which that is spread, which may be infinite
    share: float  # the relative error that a stage aims at
    allowance: Allowance
    team: ThreadTeam
    is_crowded: Callable[[], bool]  # whether a pilot run shows that no set would hold the mass
    repeats: int = 1  # about how often each stage will be used


class March:
    """Moves `law`, which is on `states`, through one leg after another. Mass that stops is taken out.

    If it `prunes`, states are dropped once the mass has left them. Otherwise each stage has at least `least_size`
    states, or what `least_sizes` has for its piece, and those that `extra` has for it. If it `fills`, a set also
    takes in the states that lie between its own.

    If it `may_end_early`, its caller stops once all the mass has. A fault then counts only when its time has come.
    """

    def __init__(self, chain: FrozenChain, states: Ints, law: Floats, plan: Plan, prunes: bool = True) -> None:
        self.chain, self.states, self.law, self._plan, self._prunes = chain, states, law, plan, prunes
        self.least_size, self.extra = _FIRST_STATES, dict[int, Ints]()
        self.largest, self._fewest, self.may_end_early = len(states), 0, False
        self.fills, self.least_sizes = False, dict[int, int]()
        self._stages, self._smooth_length, self._is_surveyed = 0, math.inf, False
        self._slice, self._calm_slice = _SHORTEST_SLICE, _CALM_SLICE

    def again(self, states: Ints, law: Floats, plan: Plan) -> March:
        """A march from another law, which begins with what this one has learnt of the chain."""
        march = March(self.chain, states, law, plan, self._prunes)
        march._slice, march._calm_slice, march._is_surveyed = self._slice, self._calm_slice, self._is_surveyed
        return march

    def keep_at_least(self, size: int) -> None:
        """From now on, make each set this large if the chain has the states, and prune only a larger one."""
        self._fewest = self.least_size = max(self.least_size, size)

    def through(self, leg: Leg) -> Iterator[Passage]:
        """Yield each stage of a leg, once the law has been moved through it."""
        if leg.is_jump or leg.first == leg.last:
            stage: Stage = (Jump if leg.is_jump else Pause)(self.chain, Instant(leg.piece, leg.first), self.states)
            accuracy = self._accuracy(stage.duration)
            yield self._passed(leg, stage, stage.move(self.law, accuracy), accuracy)
            return
        self.least_size = self.least_sizes.get(leg.piece, self.least_size)
        if leg.piece in self.extra:
            self._take_in(distinct(np.vstack([self.states, self.extra[leg.piece]])))
        now = leg.first
        while now < leg.last:
            stage, moved, accuracy = self._next_stage(leg, now)
            now = leg.last if stage.duration >= (leg.last - now) * (1 - _SHORTEST_STRETCH) else now + stage.duration
            yield self._passed(leg, stage, moved, accuracy)

    def _accuracy(self, duration: float) -> Accuracy:
        """Half of the leak is spread over the time, and the rest over the stages, as a series that converges."""
        plan = self._plan
        part = min(duration / plan.horizon, 1.0) if 0 < plan.horizon < math.inf else 0.0
        leak = plan.leak * (part / 2 + 0.15 * (self._stages + 1) ** -1.5)
        return Accuracy(leak, plan.share, plan.allowance.work * (part or 1.0) / (2 * plan.repeats), plan.team)

    def _next_stage(self, leg: Leg, now: float) -> tuple[Stage, Moved, Accuracy]:
        """Make the stage that begins now, and move the law through it."""
        try:
            return self._without_leak(leg, now)
        except Travels:
            if self._calm_slice > _LONGEST_SLICE:
                raise
            self._slice, self._calm_slice = _SHORTEST_SLICE, _CALM_FACTOR * self._calm_slice
            return self._next_stage(leg, now)
        except Fault:
            if self.chain.timeline.source.continuous:
                raise
        # The set of a dtmc reaches further than the chain can get in this leg, and may have no meaning there.
        self.states, self.law = self.states[self.law > 0], self.law[self.law > 0]
        stage, accuracy = Jump(self.chain, Instant(leg.piece, now), self.states), self._accuracy(1.0)
        return stage, stage.move(self.law, accuracy), accuracy

    def _without_leak(self, leg: Leg, now: float) -> tuple[Stage, Moved, Accuracy]:
        """Grow the set until little enough leaks. The slices get longer while it need not grow."""
        may_be_smooth = self.chain.timeline.source.continuous and not leg.is_at_rest
        for attempt in count(1):
            stage = self._in_time(leg, now) if may_be_smooth else self._steady(leg, now, leg.last)
            self._take_in(stage.states)
            moved = stage.move(self.law, accuracy := self._accuracy(stage.duration))
            if moved.leaked.sum() <= accuracy.leak:
                break
            self._grow(stage, moved, accuracy.leak, attempt)
            if attempt > 1:
                self._slice = max(self._slice // 2, _SHORTEST_SLICE)
        if self._prunes:  # a set that had to grow is on the move, and the next will need as much room ahead
            self.least_size = len(self.states) if attempt > 1 else int(_SHRINKING * self.least_size)
            self.least_size = max(self.least_size, self._fewest, _FIRST_STATES)
        if attempt == 1:
            self._slice = min(2 * self._slice, _LONGEST_SLICE)
        return stage, moved, accuracy

    def _longest(self, can_leak: bool, at_once: bool) -> float:
        """The most jumps in a stage. One that could be made `at_once` has no limit, if the law seems to stay put."""
        has_travelled = self._calm_slice > _CALM_SLICE
        if at_once and (self._slice >= self._calm_slice or not (can_leak or has_travelled)):
            return math.inf
        return 2 * self._slice if at_once or (can_leak and self._prunes) else 2 * _LONGEST_SLICE

    def _in_time(self, leg: Leg, now: float) -> Stage:
        """The longest stage from now on that is steady, or over which everything can be interpolated."""
        stretch = Stretch(self.chain, leg.piece, now, leg.last, leg.earning)
        if stretch.is_steady:
            return self._steady(leg, now, leg.last, middle_of(stretch))
        if self.may_end_early and now and (still := self._unaffected(leg, now)):
            return still
        parts = math.ceil(stretch.duration / (2 * self._smooth_length)) or 1  # equal ones leave no sliver at the end
        last, shortest = now + stretch.duration / parts, _SHORTEST_STRETCH * now or _SOONEST * leg.last
        waits = False  # for the law to calm down, in a stretch that could be much longer
        while True:
            stretch = Stretch(self.chain, leg.piece, now, last, leg.earning)
            if stretch.is_steady:
                self._smooth_length = stretch.duration
                return self._steady(leg, now, last, middle_of(stretch))
            stage = self._smooth(stretch, is_last_resort=stretch.duration <= shortest)
            if not stage:
                last = stretch.first_branching(self.states) or now + stretch.duration / 2
                continue
            slices = stage.rates.fastest * stage.duration / self._longest(stage.can_leak, stage.is_stiff)
            if slices <= 2 or stretch.duration <= shortest:
                self._smooth_length = self._smooth_length if waits else stretch.duration
                return stage
            last, waits = now + stretch.duration / slices, stage.is_stiff

    def _unaffected(self, leg: Leg, now: float) -> Steady | None:
        """A steady stage, if the mass has left all the states on which time has an effect. At most, time doubles."""
        stretch = Stretch(self.chain, leg.piece, now, min(2 * now, leg.last), leg.earning)
        if not stretch.is_steady_in(self.states):
            return None
        try:
            stage = self._steady(leg, now, stretch.last, middle_of(stretch))
        except Fault:  # it may lie in a state that was added to the set, and at a time that never comes
            return None
        return stage if stretch.is_steady_in(stage.states) else None

    def _smooth(self, stretch: Stretch, is_last_resort: bool) -> Smooth | None:
        """The stage for a stretch, or None if that is too long to interpolate over. A last resort counts its error."""
        accuracy = self._accuracy(stretch.duration)
        if not ((degree := stretch.least_degree(accuracy, self.states)) or is_last_resort):
            return None
        try:
            stage = Smooth(stretch, self._projection(middle_of(stretch)), degree or MOST_DEGREE, accuracy)
        except Fault:
            if is_last_resort or not self.may_end_early:
                raise
            return None
        self._take_in(stage.states)
        return stage if stage.fits or is_last_resort else None

    def _steady(self, leg: Leg, now: float, last: float, instant: Instant | None = None) -> Steady:
        """A stage with constant rates, up to `last` at most."""
        timeline = self.chain.timeline
        instant = instant or Instant(leg.piece, float(timeline.times_in(leg.piece)[-1]))
        projection, duration = self._projection(instant), last - now
        rates = projection.rates
        propagator = propagator_for(rates, duration, self._accuracy(duration).work)
        if propagator not in (Propagator.STILL, Propagator.FOR_EVER):
            longest = self._longest(projection.exit_count > 0, propagator is not Propagator.STEPS)
            duration /= math.ceil(rates.uniformisation_rate * duration / longest) or 1
        return Steady(self.chain, instant, projection, duration if rates.continuous else math.ceil(duration))

    def _projection(self, instant: Instant) -> Projection:
        projection = self.chain.projection(instant, self.states)
        if projection.exit_count and (more := self.least_size - projection.size) > 0 and projection.has_room:
            self.chain.grow(projection, instant, np.arange(projection.exit_count), more)
        if self.fills:
            self._fill(projection, instant)
        return projection

    def _fill(self, projection: Projection, instant: Instant) -> None:
        """Take in the states that the set leads to within the range of its variables, while they are not too many.

        When the staff is cut, a long queue gets shorter only by way of states in which fewer are served. A set that
        lacks them holds that queue for ever, and makes the chain seem to mix very slowly.
        """
        low, high = projection.states.min(axis=0), projection.states.max(axis=0)
        most = min(_MOST_FILLING * projection.size, _MOST_FILLED, self.chain.context.options.max_states)
        while projection.exit_count and projection.has_room:
            exits = projection.exit_states(np.arange(projection.exit_count))
            inside = np.flatnonzero(((low <= exits) & (exits <= high)).all(axis=1))
            if not 0 < len(inside) <= most - projection.size:
                return
            self.chain.grow(projection, instant, inside, len(inside))

    def _grow(self, stage: Stage, moved: Moved, allowed: float, attempt: int) -> None:
        """Take in the exits that carry most of the leak, and the states beyond them."""
        size = len(self.states)
        leak = stage.leak(moved)
        assert leak
        exits = leak.exits[: max(np.sum(leak.flows * len(leak.flows) >= allowed), 1)]
        self.chain.grow(leak.projection, leak.instant, exits, max(_FIRST_STATES, size if attempt > 1 else size // 2))
        self._take_in(leak.projection.states)

    def _take_in(self, states: Ints) -> None:
        """Go over to a set that begins with the present one."""
        self.states, self.law = states, np.pad(self.law, (0, len(states) - len(self.law)))
        self.largest = max(self.largest, len(states))
        if len(states) > _STATES_BEFORE_SURVEY and not self._is_surveyed:
            self._is_surveyed = True
            if self._plan.is_crowded():
                raise Unsolvable("a pilot run shows that no set would hold the mass")

    def _passed(self, leg: Leg, stage: Stage, moved: Moved, accuracy: Accuracy) -> Passage:
        """Take the law at the end of a stage, without what has stopped, on the states that are still needed."""
        self._stages += 1
        self.largest = max(self.largest, len(stage.end_states))
        if self.largest > self.chain.context.options.max_states:
            raise Unsolvable("the mass needs more states than --max-states allows")
        law, kept = np.where(stage.stopped, 0.0, moved.end), stage.possible
        if self._prunes and stage.duration < math.inf and len(law) > self._fewest:
            kept &= _needed(stage, moved, _DROPPED_SHARE * accuracy.leak)
        if self.may_end_early and 0 < stage.duration < math.inf:
            kept &= ~_runaways(stage, moved)
        order = np.flatnonzero(kept)
        if self._prunes:  # in sorted order, the matrix has long diagonals
            order = order[np.lexsort(stage.end_states[order].T[::-1])]
        self.states, self.law = stage.end_states[order], law[order]
        return Passage(leg, stage, moved, accuracy, float(law[~kept].sum()))


def often_visited(visits: Floats, allowed: float) -> Flags:
    """Flag all states but the least visited, whose visits add up to less than what is `allowed`."""
    ranked = np.sort(visits)
    return np.asarray(visits >= ranked[min(int(np.searchsorted(np.cumsum(ranked), allowed)), len(ranked) - 1)])


def _needed(stage: Stage, moved: Moved, allowed: float) -> Flags:
    """Flag the end states to keep: all, or if it pays, all but those that are least visited."""
    kept, speeds = often_visited(stage.visits(moved), allowed), _end_speeds(stage)
    speeds = speeds if speeds.any() else np.ones(len(speeds))
    pays = speeds[kept].max() * kept.sum() <= _PRUNED_WORK_SHARE * speeds.max() * len(kept)
    return np.asarray(kept | (not pays))


def _runaways(stage: Stage, moved: Moved) -> Flags:
    """Flag the end states that are empty and far faster than the rest, as the living are under a growing hazard."""
    visits, speeds = stage.visits(moved), _end_speeds(stage)
    is_empty = visits < _EMPTY * visits.max()
    return np.asarray(is_empty & (speeds > _RUNAWAY_SPEED * speeds[~is_empty].max()))


def _end_speeds(stage: Stage) -> Floats:
    return np.pad(stage.speeds, (0, len(stage.end_states) - len(stage.states)))
