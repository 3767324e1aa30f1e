"""Roughly how many states of a chain matter in the long run, and how they lie, to judge by its pilot runs."""

from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.structure.model_structure import ModelStructure
from cosimla_dsl.structure.pilot import PilotRun
from cosimla_dsl.structure.survey import typical_count

# For each dimension beyond two, the states that matter are so many times the typical ones; or with a valley, so many.
_TAIL_FACTOR, _VALLEY_FACTOR = 2.0, 30.0
_THIN_RANGE = 3  # a variable with no wider a range adds no dimension
_FEW_MOVES = 8  # from a state. With more, in as many directions, both a row and the exits that it adds cost more
_MOST_REGIONS = 4  # that are tried for being closed; each costs a range analysis


class Size:
    """Each figure is worked out when it is first needed, since it may need a pilot run."""

    def __init__(self, model: ir.Model, structure: ModelStructure) -> None:
        self._model, self._structure = model, structure

    @cached_property
    def states(self) -> float:
        """Roughly how many states a truncation set has to hold."""
        structure = self._structure
        has_valley = len(structure.regions) > 1 and not self.has_several_classes
        has_valley |= any(not mode.by_switch for mode in structure.landscape.modes)
        crowding = max(min(structure.moves_per_state, len(self._model.variables)) / _FEW_MOVES, 1.0) ** 2
        factor = _VALLEY_FACTOR if has_valley else _TAIL_FACTOR
        return sum(place.typical_states for place in self._places) * _tails(factor, self.dimensions) * crowding

    def states_around(self, path: Ints) -> float:
        """Like `states`, for the place that these snapshots show."""
        return typical_count(path) * _tails(_TAIL_FACTOR, _dimensions(path))

    @cached_property
    def dimensions(self) -> int:
        """How many variables take more than a few values."""
        return _dimensions(np.concatenate([place.ranked for place in self._places]))

    @cached_property
    def has_several_classes(self) -> bool:
        """Whether the pilot run's paths settled in separate regions, and the rules alone show one to be closed."""
        structure = self._structure
        if len(structure.regions) < 2:
            return False
        centres = np.array([structure.typical[region][0] for region in structure.regions[:_MOST_REGIONS]])
        boxes = (np.array(reachable_box(self._model, [centre]), float).T for centre in centres)
        return any(not np.all((low <= centres) & (centres <= high)) for low, high in boxes)

    @property
    def _places(self) -> list[PilotRun]:
        return [self._structure.settled, *(mode.pilot for mode in self._structure.landscape.modes)]


def _dimensions(states: Ints) -> int:
    return int(np.sum(np.ptp(states, axis=0) > _THIN_RANGE))


def _tails(factor: float, dimensions: int) -> float:
    """How many times as many states matter as are typical."""
    return factor ** min(max(dimensions - 2, 0), 100)
