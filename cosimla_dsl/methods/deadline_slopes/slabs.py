"""Slabs: stretches of time with constant rates, and how a law and a reward are moved through one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.adjoint import (
    InStages,
    Moves,
    Squared,
    Standstill,
    Sweep,
    Uniformised,
    adjoint_step_work,
)
from cosimla_dsl.algebra.transient.propagators import Propagator, propagator_for
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.algebra.transient.stepping import ThreadTeam
from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.time_varying.frozen import Instant, Unsolvable
from cosimla_dsl.methods.time_varying.stages import Travels
from cosimla_dsl.methods.transient.projection import Projection

_DEARER = 6  # the passes forward and backward take about this many times the work of one forward pass


class Ending(Enum):
    """What becomes of the mass that has stopped, at the end of a slab."""

    STAYS = auto()
    FAILS = auto()  # it is taken out, since its target has not opened
    IS_PAID = auto()  # it is taken out, and earns what it would at the deadline


class Slab(NamedTuple):
    """A stretch of time with constant rates."""

    duration: float
    ending: Ending = Ending.STAYS
    is_open: bool = True  # the target has opened
    instant: Instant = Instant(0, 0.0)  # at which a model that depends on time is frozen
    fires: bool = False  # it is the firing of an `at` rule, taken as one step of a dtmc
    is_smooth: bool = False  # its rates only stand for ones that change


@immutable(eq=False)
class Generator:
    """The rates in a slab, with their derivatives by move and parameter."""

    rates: Rates
    moves: Moves
    slopes: Floats
    sizes: Floats  # of the terms that a slope is the sum of
    stopped: Flags
    leaks: Floats  # by state: the rate out of the set, through an exit or the tail of a draw

    @classmethod
    def of(cls, projection: Projection, total_slopes: Sequence[Sum]) -> Generator:
        """`total_slopes` has a level for each parameter: the derivative of the total rate."""
        rates, (moves, slopes) = projection.rates, projection.moves_with_slopes()
        sizes = np.abs(slopes)
        if rates.continuous:  # a rate is the chance of its jump times the total rate
            relative = np.column_stack([projection.values_of(level) for level in total_slopes])
            relative *= projection.holds[:, None]
            by_total = moves.rates[:, None] * relative[moves.sources]
            slopes, sizes = slopes + by_total, sizes + np.abs(by_total)
        leaks = rates.leaks + projection.cut_off * rates.totals
        return cls(rates, moves, slopes, sizes, projection.stopped, leaks)

    @property
    def bytes(self) -> int:
        """About how much memory it takes, with the forms of its matrix that a sweep makes."""
        return 2 * self.slopes.nbytes + 8 * (self.moves.rates.nbytes + self.leaks.nbytes)

    def sweep(
        self, duration: float, fineness: int, work: float, team: ThreadTeam, has_wave: Callable[[], bool]
    ) -> Sweep:
        """Choose how to go through this duration, with this much work at most. Implicit steps would blur a wave."""
        rates, parts = self.rates, (self.rates, self.moves, duration, team, fineness)
        propagator = propagator_for(rates, duration, work / _DEARER) if duration else Propagator.STILL
        if propagator is Propagator.STILL:
            return Standstill(*parts)
        if propagator is Propagator.SQUARING:
            return Squared(*parts)
        if propagator is Propagator.IMPLICIT and not has_wave():
            return InStages(*parts)
        if (steps := rates.uniformisation_rate * duration) * adjoint_step_work(self.moves) <= work:
            return Uniformised(*parts)
        if propagator is Propagator.IMPLICIT:
            raise Travels
        raise Unsolvable(f"{steps:.2g} steps on {rates.size:,} states would take more work than is allowed")


class Crossing(NamedTuple):
    """The law's way through one slab."""

    slab: Slab
    generator: Generator
    sweep: Sweep
    start: Floats
    end: Floats  # before the mass that has stopped is taken out
    times: Floats  # the mean time in each state

    @property
    def going_on(self) -> Floats:
        """The law after the slab, without the mass that is taken out."""
        return self.end if self.slab.ending is Ending.STAYS else np.where(self.generator.stopped, 0.0, self.end)
