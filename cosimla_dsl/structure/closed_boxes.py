"""Which states the rules alone show to be cut off from each other, or from a target."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Ints
from cosimla_dsl.ir.ranges import Box, may_hold, reachable_box
from cosimla_dsl.structure.pilot import spaced

_MOST_BOXES = 256  # each costs a range analysis
_TRIES = 4  # states that are tried in a row, before the rest are taken to be no different


class ClosedBoxes:
    """Boxes that the chain cannot leave. Each is found by range analysis from one state, and is then kept."""

    def __init__(self, model: ir.Model) -> None:
        self._model = model
        self._boxes: dict[tuple[int, ...], Box] = {}
        self._traps: list[Box] = []

    def around(self, state: Ints) -> Box:
        """A box that holds all that can be reached from this state. With too many boxes in hand, it is everything."""
        key = tuple(state.tolist())
        if key not in self._boxes and len(self._boxes) < _MOST_BOXES:
            self._boxes[key] = reachable_box(self._model, [key])
        return self._boxes.get(key, [(-np.inf, np.inf)] * len(key))

    def cut_off(self, states: Ints, target: ir.Expr) -> Flags:
        """Flag the states from which the target, which is the same in every call, provably cannot be reached."""
        found = np.zeros(len(states), np.bool_)
        for box in self._traps:
            found |= within(box, states)
        while boxes := [box for box in map(self.around, spaced(states[~found], _TRIES)) if not may_hold(target, box)]:
            self._traps.append(boxes[0])
            found |= within(boxes[0], states)
        return found

    def split(self, states: Ints, variable: int) -> list[Flags]:
        """Divide states, between some of which this variable cannot move, into groups. There may be only one."""
        values = states[:, variable]
        boxes = [self.around(states[end]) for end in (values.argmin(), values.argmax())]
        if all(box[variable][0] == box[variable][1] for box in boxes):  # it is frozen, perhaps at many values
            return [values == value for value in np.unique(values)]
        for inside in (within(box, states) for box in boxes):
            if not inside.all():
                return [inside, ~inside]
        return [np.ones(len(states), np.bool_)]


def within(box: Box, states: Ints) -> Flags:
    """Flag the states that lie in the box."""
    low, high = np.array(box, float).T
    return np.asarray(np.all((low <= states) & (states <= high), axis=-1))
