"""The direct solver: it orders the states, finds good anchors, and bounds the errors of elimination."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from cosimla_dsl.algebra.direct.dissection import LEAF, Ordering, dissect, hubs
from cosimla_dsl.algebra.direct.elimination import LARGEST, Elimination
from cosimla_dsl.algebra.direct.fronts import EliminationPlan, plan_fronts
from cosimla_dsl.algebra.graph import Components, JumpGraph
from cosimla_dsl.algebra.memory import room_for_factors
from cosimla_dsl.algebra.solution import EPSILON, LinearSolution, too_deep
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.errors import CosimlaError

if TYPE_CHECKING:
    from cosimla_dsl.algebra.direct.extended_elimination import ExtendedElimination

BYTES_AT_MOST = 4 << 30  # the most memory for the factors, when nothing else works
MOST_VISITS = 1000.0  # an anchor is good if no state has more visits per visit to it; a rarer anchor costs digits
_ANCHOR_ATTEMPTS = 40  # enough to find the mode by bisection in any chain that fits in memory
_REUSED_BYTES = 32 << 20  # larger factors hand their memory on to the next solver
_ERROR_FLOOR = 1e-300  # an absolute error that no entry is promised to beat
# Underflow may take this share of _ERROR_FLOOR from a sum: some hundreds of the smallest floating-point numbers.
_UNDERFLOW_SHARE = 1e-21
_LEAST_MOVE = 1e-308  # a smaller probability has lost digits before any solver sees it
_NEAR_UNDERFLOW = 1e-290  # a number below this may have lost terms to underflow


class Schedule(NamedTuple):
    """An order of elimination, and the plan that follows from it."""

    ordering: Ordering
    plan: EliminationPlan


def schedule(
    graph: JumpGraph,
    components: Components,
    estimated: Flags | None,
    most_flops: float,
    earlier: Schedule | None = None,
) -> Schedule | None:
    """A cheap way to eliminate the states, or None if none is found within `most_flops`.

    The `earlier` order is kept, with any new states at its end, unless that more than doubles its flops.
    """
    size = graph.size
    if earlier and 4 * LEAF < len(earlier.ordering.states) <= size:
        added = np.arange(len(earlier.ordering.states), size, dtype=np.int32)
        kept = Ordering(np.append(earlier.ordering.states, added), np.append(earlier.ordering.opens, added >= 0))
        if plan := plan_fronts(graph, components, kept, min(most_flops, 2 * earlier.plan.flops)):
            return Schedule(kept, plan)
    crowded = hubs(graph) if size > 4 * LEAF else np.zeros(size, np.bool_)
    choices = [crowded]
    if estimated is not None and 0 < (count := int(np.count_nonzero(estimated))) < size:
        # Estimated rows link far-apart states, so they go last, unless they are too many for one dense front.
        choices = [crowded | estimated] if count**2 < 16 * size else [crowded, crowded | estimated]
    best = None
    for late in choices:
        if np.bincount(components.label[late], minlength=1).max() ** 3.0 > 1.5 * most_flops:
            continue
        ordering = dissect(graph, components, late, most_flops / 2)
        if ordering and (plan := plan_fronts(graph, components, ordering, most_flops)):
            best, most_flops = Schedule(ordering, plan), plan.flops
    return best


class DirectSolver:
    """Solves by elimination. Every entry of B⁻¹ is right in relative terms, so an error is a multiple of B⁻¹|source|.

    That holds while nothing overflows or is lost to underflow. From the first time that something may be, the solver
    works in numbers of extended range. An entry beyond floating point is then returned as infinite. If `movable`, an
    anchor that is rarely visited is replaced by a state near the mode of its class.
    """

    def __init__(
        self,
        structure: ChainStructure,
        plan: EliminationPlan,
        anchors: Indices,
        movable: bool,
        threads: int = 1,
        earlier: object = None,
    ) -> None:
        self._structure, self._plan, self._threads = structure, plan, threads
        # Each state on the way from the anchor can add a rounding error.
        self._rounding = EPSILON * (structure.graph.size + 32)
        self._room = earlier._release() if isinstance(earlier, DirectSolver) and plan.bytes > _REUSED_BYTES else None
        if self._room is not None and len(self._room) < 2 * plan.factor_size:
            self._room = None  # or both sets of factors would be held at once
        self._most_bytes = room_for_factors()
        self._amplifications: dict[bool, Floats] = {}  # B⁻¹1, or for the key True, 1B⁻¹
        self._extended = False
        self.anchors = anchors
        self.visits = self._visits_in_range(movable) or self._extended_visits(movable)

    @property
    def method(self) -> str:
        numbers = " in extended range" if self._extended else ""
        return f"direct elimination{numbers}, fronts of up to {self._plan.widest:,} states"

    def hand_on(self) -> DirectSolver:
        """Return this solver, so that the next one can take over the memory of its factors if they are large."""
        return self

    @cached_property
    def _factors(self) -> Elimination:
        structure, room, self._room = self._structure, self._room, None
        stopped = structure.mask(self.anchors)
        return Elimination(structure.graph, structure.components, self._plan, stopped, self._threads, room)

    @cached_property
    def _extended_factors(self) -> ExtendedElimination:
        from cosimla_dsl.algebra.direct.extended_elimination import ExtendedElimination

        graph = self._structure.graph
        if min(graph.weight.min(initial=1), graph.kill.min(initial=1, where=graph.kill > 0)) < _LEAST_MOVE:
            raise CosimlaError(
                "the answer may depend on a single move whose probability is below 1e-308, "
                "which is beyond the range of floating-point numbers",
                hint="make that move less rare, or split it into several steps",
            )
        if 2 * self._plan.bytes > BYTES_AT_MOST:
            raise too_deep()
        if 2 * self._plan.bytes > self._most_bytes:
            raise MemoryError
        self._release()
        self._extended = True
        return ExtendedElimination(self._structure, self._plan, self._structure.mask(self.anchors))

    def _release(self) -> Floats | None:
        """Give up the memory of the factors. They are computed again if they are needed after all."""
        vars(self).pop("_extended_factors", None)
        factors = vars(self).pop("_factors", None)
        return factors.room if factors else None

    def _visits_in_range(self, movable: bool) -> LinearSolution | None:
        """Move the anchors to near the modes, and count the visits; or None if floating point cannot."""
        structure = self._structure
        for _ in range(_ANCHOR_ATTEMPTS):
            visits = np.zeros(structure.graph.size)
            if structure.class_sizes.max(initial=0) > 1:
                visits = self._apply(structure.outflow(self.anchors), left=True)
            visits[self.anchors] = 1.0
            if visits.max() <= MOST_VISITS:
                return self._checked_visits(visits)
            if not movable:
                break
            self.anchors = self._better_anchors(visits)
            self._room = self._release()
        return None

    def _checked_visits(self, visits: Floats) -> LinearSolution | None:
        """The visits with their errors, or None if underflow could hide a second well."""
        recurrent, lost = self._structure.recurrent, np.zeros(len(visits))
        faint = recurrent & (visits * self._factors.pivots < _NEAR_UNDERFLOW)
        if faint.any():
            lost = self._apply(np.where(faint, _ERROR_FLOOR, 0.0), left=True) * _UNDERFLOW_SHARE
        if (self._factors.underflows & recurrent).any() or self._matters(lost, visits).any():
            return None
        return LinearSolution(visits, (self._rounding * visits + lost).copy)

    def _better_anchors(self, visits: Floats) -> Indices:
        """The anchors, with each that is rarely visited replaced by a much visited state of its class."""
        structure = self._structure
        peaks = structure.peaks(visits)
        anchors = np.where(visits[peaks] > MOST_VISITS, peaks, self.anchors)
        # The mode is somewhere among the states that overflow, and the middle one halves the search.
        states = np.flatnonzero(visits >= LARGEST)
        states = states[np.argsort(structure.classes[states], kind="stable")]
        classes, first, counts = np.unique(structure.classes[states], return_index=True, return_counts=True)
        anchors[classes] = states[first + counts // 2]
        return structure.walk(anchors, visits[peaks] >= LARGEST)

    def _extended_visits(self, movable: bool) -> LinearSolution:
        """The visits to each state per visit to the mode of its class, which becomes the anchor if need be."""
        structure = self._structure
        counted = self._extended_factors.solve(structure.outflow(self.anchors), left=True)
        counted.mantissa[self.anchors], counted.exponent[self.anchors] = 1.0, 0
        peaks = structure.peaks(counted.log2())
        shift = np.where(structure.recurrent, -counted.exponent[peaks][structure.classes], 0)
        visits = counted.floats(shift)
        outranked = visits[peaks] > MOST_VISITS * visits[self.anchors]
        if movable and outranked.any():
            self.anchors = np.where(outranked, peaks, self.anchors)
            self._release()
        underflow = _UNDERFLOW_SHARE * _ERROR_FLOOR
        return LinearSolution(visits, lambda: self._rounding * visits + structure.recurrent * underflow)

    def _apply(self, source: Floats, left: bool) -> Floats:
        """Solve with the current factors, with no check and no error bound. The result is 0 at the anchors."""
        if self._extended:
            return self._extended_factors.solve(source, left).floats()
        values = self._factors.solve(np.where(self._structure.mask(self.anchors), 0.0, source), left)
        values[self.anchors] = 0.0
        return values

    def solve(self, source: Floats, left: bool, rough: bool) -> LinearSolution:
        values = self._apply(source, left)
        if not (self._extended or self._in_range(source, values, left, rough)):
            values = self._extended_factors.solve(source, left).floats()
        if source.min() >= 0 or source.max() <= 0:
            return LinearSolution(values, lambda: self._rounding * np.abs(values))
        return LinearSolution(values, lambda: self._rounding * self._apply(np.abs(source), left))

    def log2_right(self, source: Floats) -> Floats:
        """log₂|x| for Bx = source, however large x is."""
        return self._extended_factors.solve(source, left=False).log2()

    def _in_range(self, source: Floats, values: Floats, left: bool, rough: bool) -> bool:
        """Whether a solution in floating point is free of overflow, and of any underflow that matters.

        Underflow may drop a term from the source, or a move, which counts for at most the largest value.
        B⁻¹1 says how much the chain amplifies that: a well turns a flow of 1e-330 into a visible one.
        """
        largest = float(np.abs(values).max())
        if self._factors.underflows.any() or not largest < LARGEST:
            return False
        if rough:
            return True
        if left not in self._amplifications:
            self._amplifications[left] = self._apply(np.ones(len(values)), left)
        amplification = self._amplifications[left]
        if not (most := float(amplification.max())) < LARGEST:
            return False
        if most * (1 + largest) * _UNDERFLOW_SHARE < 1:
            return True
        doubtful = self._matters(amplification * _UNDERFLOW_SHARE * (_ERROR_FLOOR * (1 + largest)), values)
        # Zeros are true ones if neither the source nor any other value feeds them.
        moves, zeros = self._structure.moves(), values == 0
        fed = (source != 0) | ((moves.T if left else moves) @ ~zeros > 0)
        fed[self.anchors] = False
        return not (doubtful if (fed & zeros).any() else doubtful & ~zeros).any()

    def _matters(self, lost: Floats, values: Floats) -> Flags:
        """Flags for the entries at which the amount `lost` to underflow exceeds the error that is promised."""
        return ~(lost <= np.maximum(self._rounding * np.abs(values), _ERROR_FLOOR))
