"""A population so large that it will not come back before the deadline, so that a projection need not follow it.

Let W be the size of the population, and let all that is read have one value wherever W > L. Take a height M > L, and
let h(x) be the chance of falling to L or below before passing M. It is 1 up to L, and 0 above M. In between, its drift
Qh is 0. So h rises only by steps down from the *collar*, the states just above M, and by Dynkin's formula

    P(a path that is above M falls to L within the time T) ≤ T max Qh, over the collar.

Where the population tends to grow, h falls geometrically, and M is a few dozen above L. Further out, the rates do not
matter: it is enough that no step leaps over the collar.
"""

from __future__ import annotations

import math
from bisect import bisect_left
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from cosimla_dsl.algebra.transient.absorption import for_ever
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.ir.jumps import has_all_moments, jumps
from cosimla_dsl.ir.ranges import may_fault, may_hold, reward_range
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.projection import Ceiling, Projection
from cosimla_dsl.simulation.bundle import PathBundle
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.survey import survey

_NARROW = 64  # a variable with no more values is no population, and the band holds all of them
_MOST_FLOOR = 1 << 17  # the largest L; a projection that had to get so far would take minutes
# The band may have this many times the states of the projection, so that a try in vain adds little to its cost.
_BAND_FACTOR, _MOST_BAND_STATES = 8, 1 << 17
_SCOUTS, _SCOUT_JUMPS = 16, 1 << 17  # paths that look for a fault of the model: at most a tenth of a second


class _Population(NamedTuple):
    """The variables whose sum is W, and what the rules say of it."""

    counted: list[int]
    narrow: list[int]  # the variables with few values
    tied: list[int]  # all others. A conserved sum gives each, as it gives the susceptibles from the infected
    ties: Floats  # by counted or narrow variable, and tied one: the change in the second for a unit of the first
    floor: int  # L
    drop: int  # the most that W falls in one step


class NoReturn:
    """Looks for a ceiling above which a projection may hold the mass still, at a proved risk."""

    def __init__(self, context: Context, observables: Sequence[Observable], cut: float) -> None:
        self._context, self._cut, self._deadline = context, cut, observables[-1].time
        self._read = list(dict.fromkeys(part for each in observables for part in (each.reward, *each.labels)))

    def ceiling(self, projection: Projection, now: float, allowed: float) -> Ceiling | None:
        """Return a low ceiling whose risk is within what is `allowed`, if there is one about as far as these states."""
        if not (population := self._population):
            return None
        most_states = min(_BAND_FACTOR * projection.size, _MOST_BAND_STATES)
        sizes = projection.states[:, population.counted].sum(axis=1)
        gap, found = int(sizes.max()) - population.floor, None
        while gap > 0:
            height, gap = population.floor + gap, gap * 2 // 3
            if (states := self._states_up_to(population, height + population.drop, most_states)) is not None:
                if not (risk := self._risk(population, states, height)) <= allowed:
                    break
                found = Ceiling(population.counted, height, risk)
        if found and self._meets_fault(projection.states[sizes.argmax()], now):
            self._population = found = None
        return found

    @cached_property
    def _population(self) -> _Population | None:
        """The population, if the rules have one beyond whose floor nothing that is read changes."""
        context, model, box = self._context, self._context.model, self._context.structure.box
        if self._deadline == math.inf or model.timeline or any(low == -math.inf for low, _ in box):
            return None
        narrow = [variable for variable, (low, high) in enumerate(box) if high - low < _NARROW]
        fars = {variable: self._far_from(variable) for variable in range(len(box)) if variable not in narrow}
        edges = {variable: edge for variable, edge in fars.items() if edge is not None}
        if len({self._values_from(variable, edge) for variable, edge in edges.items()}) != 1:
            return None
        counted, tied = list(edges), [variable for variable in fars if variable not in edges]
        changes = np.zeros((len(model.rules), len(box), 2))  # by rule and variable: the least and the most
        for number, rule in enumerate(model.rules):
            for variable, ends in jumps(rule, box).items():
                changes[number, variable] = ends
        drop, ties = -changes[:, counted, 0].sum(axis=1).min(initial=0.0), _ties(changes, counted + narrow, tied)
        if drop == math.inf or ties is None or not has_all_moments(context.model, box):
            return None
        return _Population(counted, narrow, tied, ties, sum(edge - 1 for edge in edges.values()), math.ceil(drop))

    def _far_from(self, variable: int) -> int | None:
        """The least value of a variable from which on nothing that is read changes, whatever the others are."""
        low, high = self._context.structure.box[variable]
        edges = range(int(low), int(min(high, low + _MOST_FLOOR)))
        if self._values_from(variable, edges[-1]) is None:
            return None
        return edges[bisect_left(edges, True, key=lambda edge: self._values_from(variable, edge) is not None)]

    def _values_from(self, variable: int, edge: int) -> tuple[float, ...] | None:
        """The one value of each thing that is read where a variable is at least this; or None if they may vary."""
        context, box = self._context, list(self._context.structure.box)
        box[variable] = edge, box[variable][1]
        if context.horizon.opens and context.horizon.until and may_hold(context.horizon.until, box):
            return None  # a path that stops there before its target opens is killed
        lows, highs = zip(*(reward_range(context.model, each, box) for each in self._read), strict=True)
        return lows if lows == highs else None

    def _states_up_to(self, population: _Population, height: int, most: int) -> Ints | None:
        """List every state in which the chain could be with W up to this height; or None if they are too many.

        They need not be reachable from below, since a path from above may come down anywhere.
        """
        box, initial = np.array(self._context.structure.box, float), np.array(self._context.model.initial)
        free, states = population.counted + population.narrow, initial[None].copy()
        states[0, free] = box[free, 0]
        for variable in free:
            room = np.full(len(states), box[variable, 1] - box[variable, 0])
            if variable in population.counted:
                room = np.minimum(room, height - states[:, population.counted].sum(axis=1))
            counts = room.astype(np.int64) + 1
            if counts.sum() > most:
                return None
            states = np.repeat(states, counts, axis=0)
            states[:, variable] += np.arange(len(states)) - np.repeat(np.cumsum(counts) - counts, counts)
        states[:, population.tied] += ((states - initial)[:, free] @ population.ties).astype(np.int64)
        return np.asarray(states[np.all((box[:, 0] <= states) & (states <= box[:, 1]), axis=1)])

    def _risk(self, population: _Population, states: Ints, height: int) -> float:
        """Bound the chance that a path from above this height falls to the floor before the deadline."""
        try:
            near = Projection(self._context, self._cut, states)
        except KernelFault:  # the model need have no meaning in a state that it cannot reach
            return math.inf
        rates, sizes = near.rates, near.states[:, population.counted].sum(axis=1)
        below, above = sizes <= population.floor, sizes > height
        band = np.flatnonzero(~(below | above))
        # Most chains return. The solve is spared if the collar's steps lead down, on the whole.
        descents = rates.moves[above] @ (sizes <= height)
        exit_sizes = near.exit_states(np.arange(near.exit_count))[:, population.counted].sum(axis=1)
        drifts = rates.moves @ sizes + exit_sizes @ near.outflow - rates.totals * sizes
        if not len(band) or (descents.any() and drifts[above].sum() <= 0):
            return math.inf
        falls, rises = rates.moves[band] @ below, rates.moves[band] @ above + rates.leaks[band]
        within = Rates(rates.inflow[band][:, band], falls + rises, rates.totals[band], None)
        solved, chances = for_ever(within, falls, threads=1, backward=True), below.astype(float)
        chances[band] = solved.integral + solved.integral_error
        steepest = float((rates.moves[above] @ chances).max(initial=0.0))
        return self._deadline * (steepest + near.cut_off * near.fastest)

    def _meets_fault(self, start: Ints, now: float) -> bool:
        """Whether the chain goes on from this state and time to a fault of the model, which a ceiling must not hide.

        A few paths look for any fault. Where they run out of jumps, the drift is followed to the end of a domain.
        """
        context = self._context
        if not any(may_fault(context.model, rule, context.structure.box, True) for rule in context.model.rules):
            return False
        starts, births = np.tile(start, (_SCOUTS, 1)), np.full(_SCOUTS, now)

        def overruns(bundle: PathBundle, deadline: float) -> bool:
            time_left = np.maximum(deadline - bundle.paths.clocks, 0.0)
            fluid = follow_through_time(context.program, context.model, bundle.paths.states, time_left)
            return bool(fluid.overruns[time_left > 0].any())

        stream = context.streams.named("beyond the ceiling")
        seen = survey(context.compiled, starts, [self._deadline], _SCOUT_JUMPS, stream, overruns, births=births)
        return bool(seen.fault) or any(seen.observations)


def _ties(changes: Floats, free: list[int], tied: list[int]) -> Floats | None:
    """The whole numbers that give each rule's change in the tied variables from that in the free ones, if any do."""
    if not tied:
        return np.zeros((len(free), 0))
    if np.any(changes[..., 0] != changes[..., 1]):
        return None
    known, wanted = changes[:, free, 0], changes[:, tied, 0]
    ties = np.rint(np.linalg.lstsq(known, wanted)[0])
    return ties if np.array_equal(known @ ties, wanted) else None
