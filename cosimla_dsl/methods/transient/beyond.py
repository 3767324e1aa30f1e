"""What lost mass could have earned, if the reward has no bound. That can only be estimated.

It is taken to earn as much as the most of three things: the states that the mass came near; any switch in the reward;
and what paths, and the drift, meet when they go on from where it was lost.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.ir.ranges import Box
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.forward import Passage
from cosimla_dsl.methods.transient.timed_paths import LOOKS
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.explosion import follow_through_time
from cosimla_dsl.structure.moves import list_moves
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.scouting import scout
from cosimla_dsl.work import charge

_MARGIN = 10.0  # for so few paths. It costs little, since the lost mass falls steeply as a window grows
_MUCH = 1e-3  # with more mass lost than this, the window says nothing of where it went
_JUMPS = 512  # of a path between two looks; the drift tells where one that is cut short would have gone
_STATES = 16  # of the window, in which the reward's switches are tried


class Beyond:
    def __init__(self, context: Context, passage: Passage | None, deadline: float, box: Box) -> None:
        self._context, self._passage, self._deadline, self._box = context, passage, deadline, box
        self._states = spaced(passage.window.states, _STATES) if passage else context.initial
        self._switches: dict[Sum, float] = {}

    def earnings(self, observable: Observable, reading: Reading, around: Any, power: int) -> Any:
        """Of Σ p |f − around|^power, over the mass that this reading has lost."""
        assert self._passage
        if np.min(reading.lost) > _MUCH:
            return np.full(np.shape(reading.lost), np.inf)
        exits, (peaks, lifetime) = self._passage.frontier, self._followed
        if observable.level not in self._switches:
            switch = self._context.structure.largest_switch(observable.reward, states=self._states)
            self._switches[observable.level] = switch.size
        weights = exits.weights * (exits.timings[:, 0] <= observable.time)
        sizes = peaks[weights > 0, self._context.compiled.columns[observable.level]]
        outside = np.sum(weights[weights > 0] * sizes**power) / (weights.sum() or 1.0)
        # A reward that was 0 wherever it was looked at has no size to go by.
        size = (max(reading.peak + self._switches[observable.level], outside ** (1 / power)) or 1.0) + np.abs(around)
        span = observable.span if observable.span < math.inf else lifetime
        return np.select(
            [reading.lost > _MUCH, reading.lost > 0], [np.inf, _MARGIN * reading.lost * size**power * span]
        )

    @cached_property
    def exploding(self) -> int | None:
        """A variable that can pass every bound before the deadline, however unlikely that is."""
        context = self._context
        if self._passage and (self._passage.is_whole or self._passage.exploding is not None):
            return self._passage.exploding
        if not (self._deadline and may_explode(context.model)) or context.horizon.by_jumps:
            return None
        starts = scout(context.program, self._states, context.initial[0], context.streams.named("scouts")).states
        course = follow_through_time(context.program, context.model, starts, np.full(len(starts), self._deadline))
        return int(course.exploding.max()) if course.exploding.max(initial=-1) >= 0 else None

    @cached_property
    def _followed(self) -> tuple[Floats, float]:
        """By exit and column, the largest size of each level on the way from there; and the last time of a move."""
        assert self._passage
        context, exits = self._context, self._passage.frontier
        births, columns = exits.timings[:, 0], context.program.layout.sum_count
        if not len(births):
            return np.zeros((0, columns)), math.inf
        ends = follow_through_time(context.program, context.model, exits.states, self._deadline - births).ends
        peaks = np.abs(list_moves(context.program, ends).sums)
        timekeeping = Timekeeping.of(context.compiled)
        bundle = PathBundle(context.program, timekeeping, context.streams.named("probes"), general=True)
        bundle.start(exits.states, births)
        lifetime = 0.0
        for time in timekeeping.spaced(min(self._deadline, 1e300), LOOKS):
            try:
                for _ in range(LOOKS):
                    bundle.move(time, _JUMPS // LOOKS)
                    peaks = np.maximum(peaks, np.abs(bundle.paths.levels[:, :columns]))
                    lifetime = max(
                        lifetime, np.max(bundle.paths.clocks, where=bundle.paths.clocks < np.inf, initial=1.0)
                    )
            except KernelFault as fault:
                if not context.compiled.overflowed(fault):
                    raise
                return np.full_like(peaks, np.inf), math.inf
        charge(bundle.steps * context.step_work)
        rests = np.all(bundle.paths.clocks == np.inf) and not bundle.paths.integrals.max() > 1e200
        return peaks, lifetime if rests else math.inf
