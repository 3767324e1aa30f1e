"""Stages: stretches of time, or instants, each with the set of states on which the law is moved through it."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra.transient.propagators import Propagator, has_settled, propagate, propagator_for
from cosimla_dsl.algebra.transient.rates import UNIT_ROUNDOFF, Propagated
from cosimla_dsl.algebra.transient.stepping import SMALLEST, ThreadTeam, by_steps, underflow
from cosimla_dsl.algebra.transient.waves import travels_as_front
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.methods.time_varying.frozen import FrozenChain, Instant, Unsolvable
from cosimla_dsl.methods.transient.growth import LEAST_LEAK
from cosimla_dsl.methods.transient.projection import Projection

_TAIL_SHARE = 1e-3  # of the allowed leak may be lost by cutting off a series
_JUMP_ROUNDINGS = 16  # of an entry in one jump, besides one for each term of its sum


class Travels(Unsolvable):
    """The law travels as a front, which implicit steps cannot follow. A march can take its jumps one by one instead."""

    def __init__(self) -> None:
        super().__init__("the law moves like a wave, for more steps than can be taken one by one")


class Accuracy(NamedTuple):
    """What a stage aims at, and what it may use."""

    leak: float  # the probability that it may lose
    share: float  # the relative error, where it has a choice
    work: float  # beyond this, a less certain propagator is better than waiting
    team: ThreadTeam


class Moved(NamedTuple):
    """A law after a stage."""

    end: Floats  # on the stage's `end_states`
    moments: Floats  # by degree and state. The first row is the time spent in each state; in a jump, the law before
    leaked: Floats  # by state: the mass that has left the set from there
    lost: float = 0.0  # other mass that is missing or misplaced
    share: float = 0.0  # the relative error of each entry
    proved: bool = True
    noise: float = 0.0  # a probability below this may have no correct digit


class Flows(NamedTuple):
    """The mean number of jumps from some of a stage's `states` to some of its `end_states`."""

    sources: Ints | Indices
    targets: Ints | Indices
    amounts: Floats


class Leak(NamedTuple):
    """The ways out of a stage's set at one instant."""

    projection: Projection
    instant: Instant
    exits: Ints  # their numbers in the projection, the likeliest first
    flows: Floats  # the mass that takes each, in that order

    @classmethod
    def of(cls, projection: Projection, instant: Instant, moved: Moved) -> Leak:
        flows = projection.outflow @ np.where(moved.moments[0] < np.inf, moved.moments[0], 0.0)
        exits = np.argsort(-flows, kind="stable")
        return cls(projection, instant, exits, flows[exits])


class Stage(ABC):
    """A stretch of time or an instant. It moves a law on `states` to one on `end_states`, which begin with those."""

    duration = 0.0  # for which rewards are earned
    fires = False  # an `at` rule is due
    can_leak = False  # some move leads out of its set
    bytes = 0.0  # the memory of its rates

    def __init__(self, chain: FrozenChain, instant: Instant, states: Ints) -> None:
        self.chain, self.instant, self.states = chain, instant, states
        self.end_states = states

    @cached_property
    def stopped(self) -> Flags:
        """Flag the end states in which the chain has stopped."""
        return self.chain.stopped(self.instant, self.end_states)

    @property
    def possible(self) -> Flags:
        """Flag the end states in which the chain can be at the end, if it could be in all states at the start."""
        return np.ones(len(self.end_states), np.bool_)

    @property
    def speeds(self) -> Floats:
        """The mean rate of jumps from each state."""
        return np.zeros(len(self.states))

    @abstractmethod
    def move(self, law: Floats, accuracy: Accuracy) -> Moved:
        """Move a law on its states through the stage."""

    def visits(self, moved: Moved) -> Floats:
        """About how often each end state has been entered: the jumps from it, and what it holds at the end."""
        times = np.where(moved.moments[0] < np.inf, moved.moments[0], 0.0)
        return np.asarray(moved.end + np.pad(times * self.speeds, (0, len(self.end_states) - len(self.states))))

    def flows(self, moved: Moved) -> Flows:
        return Flows(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0))

    def leak(self, moved: Moved) -> Leak | None:
        """Where mass was leaving the set, at the instant at which most did; or None if none can."""
        return None

    def series(self, numbers: Sequence[int]) -> tuple[Floats, Floats]:
        """The chain's functions with these numbers: their series, by function, degree and state; and their errors."""
        values = self.chain.values(numbers, self.instant, self.states)
        return values[:, None], np.zeros(values.shape)


class Pause(Stage):
    """An instant in which nothing moves, though the chain may stop."""

    def move(self, law: Floats, accuracy: Accuracy) -> Moved:
        return Moved(law, np.zeros((1, len(law))), np.zeros(len(law)))


class Jump(Stage):
    """The firing of an `at` rule, or one step of a dtmc. Nothing leaks, since every state that it leads to is kept."""

    def __init__(self, chain: FrozenChain, instant: Instant, states: Ints) -> None:
        super().__init__(chain, instant, states)
        self.fires = chain.timeline.source.continuous
        self.duration = 0.0 if self.fires else 1.0
        self._projection = projection = chain.projection(instant, states, one_jump=True)
        self.end_states = np.vstack([states, projection.exit_states(np.arange(projection.exit_count))])
        self.bytes = projection.bytes

    @property
    def possible(self) -> Flags:
        return self._after(np.ones(len(self.states))) > 0

    def move(self, law: Floats, accuracy: Accuracy) -> Moved:
        projection = self._projection
        terms = max(np.diff(matrix.indptr).max(initial=0) for matrix in (projection.rates.inflow, projection.outflow))
        lost = projection.cut_off + underflow(projection.rates, law, 1)
        return Moved(self._after(law), law[None], 0 * law, lost, UNIT_ROUNDOFF * float(terms + _JUMP_ROUNDINGS))

    def flows(self, moved: Moved) -> Flows:
        """They include the mass that stays as it is."""
        rates = self._projection.rates
        jumps = sparse.vstack([rates.inflow + sparse.diags_array(rates.staying(1.0)), self._projection.outflow]).tocoo()
        return Flows(jumps.col, jumps.row, jumps.data * moved.moments[0, jumps.col])

    def _after(self, law: Floats) -> Floats:
        rates = self._projection.rates
        return np.append(rates.inflow @ law + rates.staying(1.0) * law, self._projection.outflow @ law)


class Steady(Stage):
    """A stretch of time in which the rates are constant."""

    def __init__(self, chain: FrozenChain, instant: Instant, projection: Projection, duration: float) -> None:
        super().__init__(chain, instant, projection.states)
        self._projection, self.duration, self.can_leak = projection, duration, projection.exit_count > 0
        self.bytes = projection.bytes

    @property
    def speeds(self) -> Floats:
        return self._projection.rates.totals

    def move(self, law: Floats, accuracy: Accuracy) -> Moved:
        rates, cut = self._projection.rates, max(_TAIL_SHARE * accuracy.leak, LEAST_LEAK)
        propagator = propagator_for(rates, self.duration, accuracy.work)
        if propagator is not Propagator.FOR_EVER and has_settled(rates, law, self.duration, accuracy.share):
            propagator = Propagator.SETTLED
        if propagator is Propagator.STEPS:
            (moved,) = by_steps(rates, law, [self.duration], accuracy.team, cut=cut)
            lost = 2 * cut * float(law.sum()) if rates.continuous else underflow(rates, law, int(self.duration))
        else:
            with self._projection.limiting_factors():
                moved, lost = self._at_once(propagator, law, accuracy), SMALLEST * rates.size**2
        is_implicit = propagator is Propagator.IMPLICIT
        share, excess = self._split_errors(moved, accuracy.share if is_implicit else math.inf)
        times = np.where(moved.integral < np.inf, moved.integral, 0.0)
        lost += excess + self._projection.cut_off * float(np.sum(times * rates.totals))
        leaked, noise = times * rates.leaks * (1 + share), accuracy.leak * is_implicit
        return Moved(moved.end, moved.integral[None], leaked, lost, share, not is_implicit, noise)

    def flows(self, moved: Moved) -> Flows:
        inflow = self._projection.rates.inflow.tocoo()
        return Flows(inflow.col, inflow.row, inflow.data * moved.moments[0, inflow.col])

    def leak(self, moved: Moved) -> Leak | None:
        return Leak.of(self._projection, self.instant, moved) if self.can_leak else None

    def _at_once(self, propagator: Propagator, law: Floats, accuracy: Accuracy) -> Propagated:
        rates = self._projection.rates
        if propagator is Propagator.IMPLICIT and travels_as_front(rates, law, self.duration, accuracy.team.threads):
            raise Travels

        def is_enough(moved: Propagated) -> bool:
            leaks = np.sum(moved.integral * rates.leaks) > accuracy.leak
            return bool(leaks or self._split_errors(moved, accuracy.share)[1] <= accuracy.leak)

        return propagate(propagator, rates, law, [self.duration], accuracy.team, is_enough)[0]

    def _split_errors(self, moved: Propagated, most: float) -> tuple[float, float]:
        """Turn errors by state into a relative one of at most this size, and the mass that exceeds it."""
        share, excess = 0.0, 0.0
        for values, errors, span in (
            (moved.end, moved.end_error, 1.0),
            (moved.integral, moved.integral_error, self.duration),
        ):
            sound = (values > LEAST_LEAK) & (values < np.inf)  # the error of a smaller entry may have underflowed
            own = min(float(np.max(errors[sound] / values[sound], initial=0.0)) * (1 + 4 * UNIT_ROUNDOFF), most)
            beyond = np.sum(np.maximum(errors - own * values, 0.0), where=values < np.inf)
            share, excess = max(share, own), excess + float(beyond) / span
        return share, excess
