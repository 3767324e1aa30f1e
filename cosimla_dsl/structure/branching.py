"""Whether paths from the start may end in different closed classes, and how large those are."""

from functools import cached_property

import numpy as np

from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.walks import Trajectory
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.closed_boxes import ClosedBoxes, within
from cosimla_dsl.structure.model_structure import ModelStructure
from cosimla_dsl.structure.pilot import pilot_walk
from cosimla_dsl.structure.size import Size

_MOST_STRAYS = 8  # scouts that are tried; each costs a range analysis
_SPACING, _SNAPSHOTS = 127, 256  # of the path from a stray scout: a millisecond or so
# Paths from the start are watched on several scales, for up to 8,000 steps: some hundredths of a second in all.
_EARLY_PATHS, _EARLY_SNAPSHOTS, _EARLY_SPACINGS = 64, 32, (3, 31, 255)


class Branching:
    """Each fact is worked out when it is first needed."""

    def __init__(self, compiled: CompiledModel, structure: ModelStructure, size: Size, stream: tuple[int, ...]) -> None:
        self._compiled, self._structure, self._size, self._stream = compiled, structure, size, stream
        self._boxes = ClosedBoxes(compiled.model)

    @cached_property
    def is_possible(self) -> bool:
        """Whether there is a sign of several classes. With a target, of one that moves on and never reaches it."""
        horizon, pilot = self._compiled.request.horizon, self._structure.settled
        if not (horizon.until or horizon.is_endless):
            return False
        if horizon.until:
            is_going_far = pilot.runaway or pilot.is_in_transit
            return not is_going_far and bool(self._boxes.cut_off(pilot.ends[self._moving], horizon.until).any())
        return self.is_absorbed or self._size.has_several_classes or len(self._strays) > 0

    @cached_property
    def is_absorbed(self) -> bool:
        """Whether a path of the pilot run has ended in an absorbing state that is no target."""
        ends = self._structure.settled.ends[~self._moving]
        return not Space(self._compiled.program).holds("target", ends).all()

    @cached_property
    def on_the_way(self) -> float:
        """Roughly how many states matter between the start and where paths settle, which a pilot run forgets."""
        moved = (walk.states[1:][np.any(walk.states[1:] != walk.states[:-1], axis=2)] for walk in self._early_walks)
        return max((self._size.states_around(states) for states in moved if len(states)), default=0.0)

    def is_common(self, event: Sum) -> bool:
        """Whether one of some dozens of paths from the start has added to this sum."""
        return any(walk.sums[:, :, self._compiled.columns[event]].any() for walk in self._early_walks)

    @cached_property
    def _early_walks(self) -> list[Trajectory]:
        program, model = self._compiled.program, self._compiled.model
        starts = np.tile(np.array(model.initial, np.int64), (_EARLY_PATHS, 1))
        return [pilot_walk(program, model, starts, gap, _EARLY_SNAPSHOTS, self._stream) for gap in _EARLY_SPACINGS]

    @cached_property
    def largest_class(self) -> float:
        """Roughly how many states matter in the largest class, however few of the paths end in it."""
        compiled, paths = self._compiled, list(self._structure.settled.snapshots.swapaxes(0, 1))
        if compiled.request.horizon.is_endless and len(self._strays):
            try:
                walk = pilot_walk(compiled.program, compiled.model, self._strays, _SPACING, _SNAPSHOTS, self._stream)
                paths += list(walk.states[_SNAPSHOTS // 2 :].swapaxes(0, 1))
            except KernelFault:  # a scout may have gone where no path does
                pass
        return max(self._size.states, *map(self._size.states_around, paths))

    @cached_property
    def _moving(self) -> Flags:
        """Which paths of the pilot run can go on."""
        return Space(self._compiled.program).can_leave(self._structure.settled.ends)

    @cached_property
    def _strays(self) -> Ints:
        """Where scouts from the start have ended that provably cannot get to the typical states, nor those to them."""
        scouts, home = self._structure.scouts, self._structure.typical[0]
        early = np.unique(scouts.states[scouts.from_start], axis=0)
        early = early[~within(self._boxes.around(home), early)]
        nearest = early[np.argsort(np.abs(early.astype(float) - home).sum(axis=1), kind="stable")[:_MOST_STRAYS]]
        return nearest[np.array([not within(self._boxes.around(state), home) for state in nearest], np.bool_)]
