"""The reduced chain's linear systems, and the choice of their solver."""

import math
from contextlib import suppress
from typing import Any, NamedTuple, Protocol

import numpy as np

from cosimla_dsl.algebra import costs
from cosimla_dsl.algebra.direct.fronts import EliminationPlan
from cosimla_dsl.algebra.direct.reuse import fresh_schedule
from cosimla_dsl.algebra.direct.solver import BYTES_AT_MOST, DirectSolver, Schedule, schedule
from cosimla_dsl.algebra.memory import room_for_factors
from cosimla_dsl.algebra.solution import EPSILON, SATURATION, LinearSolution, StalledError, too_large
from cosimla_dsl.algebra.structure import ChainStructure
from cosimla_dsl.arrays import Flags, Floats, Indices
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.work import OverAllowanceError, at_most

# Elimination is chosen by its predicted flops and memory, never by the clock.
_FLOPS_PER_MOVE = 4e4  # about what iteration costs
_FLOPS_ALWAYS = 4e9  # too little for iteration to save anything that matters
_FLOPS_IF_REPEATED = 4e10  # two seconds; up to this, a chain that is solved again and again finds out which is faster
_FLOPS_IF_CAREFUL = 3e11  # iteration is slow to resolve small entries and traps, so elimination may cost more
_FLOPS_AT_MOST = 3e12  # minutes; only when nothing else works
_USUAL_FACTOR_BYTES = 2 << 30  # the memory for factors that a small machine can spare

_LEAST_SLOPE = 1e-6  # a change in log₂ of a potential over one move that is above rounding, but far below a barrier's


class _Solver(Protocol):
    """Solves linear systems on the jump chain. The solution is held at 0 at one *anchor* state of each closed class."""

    anchors: Indices
    visits: LinearSolution  # the stationary measure of the jump chain, up to a factor for each class

    @property
    def method(self) -> str: ...

    def hand_on(self) -> object:
        """What the solver of a similar chain can use."""

    def solve(self, source: Floats, left: bool, rough: bool) -> LinearSolution: ...


class Precedent(NamedTuple):
    """What a solved chain passes on to speed up a similar one. After iteration it holds no reference to the chain."""

    size: int
    method: str
    anchors: Indices
    schedule: Schedule | None
    stalled: bool  # whether plain iteration failed
    warm_start: object  # from the solver's `hand_on`


class ReducedChain:
    """The operator (Bx)(i) = kill(i) x(i) + Σ_j moves(i, j) (x(i) - x(j)), and systems in it.

    `moves` is a sparse matrix of compressed rows, with positive entries off the diagonal. `estimated` marks
    the rows that come from simulation. `like` is from an earlier chain that differs only in those rows, or by
    states added at the end; it saves work. If `careful`, even the smallest entries of a solution are right
    in relative terms. `stalled` says that iteration has failed on a smaller chain of the same kind.
    The chain may share the memory of `moves` and `kill`, and if `in_place` it may overwrite them. So `moves` must not
    be sorted afterwards, unless it is a `SharedMatrix`. A chain that cannot be solved raises CosimlaError; or
    MemoryError, if it could be with more room for its factors.
    """

    def __init__(
        self,
        moves: Any,
        kill: Floats,
        *,
        estimated: Flags | None = None,
        like: Precedent | None = None,
        careful: bool = False,
        threads: int = 1,
        stalled: bool = False,
        in_place: bool = False,
        careful_flops: float = _FLOPS_IF_CAREFUL,
    ) -> None:
        self._careful_flops = careful_flops  # up to here, a careful solve prefers elimination to iteration
        self._structure = ChainStructure(moves, kill, in_place)
        self._estimated, self._threads, self._room = estimated, threads, room_for_factors()
        self._usual_room = min(_USUAL_FACTOR_BYTES, self._room)
        self.classes = self._structure.classes  # each state's closed class, or -1 if it is transient
        if like and like.size > len(kill):
            like = None
        self._schedule: Schedule | None = like.schedule if like else None
        self.stalled: bool = like.stalled if like else stalled
        anchors = self._structure.likely_states(like.anchors if like else None)
        self._solver: _Solver = self._choose(anchors, like.warm_start if like else None, careful)
        self.anchors: Indices = self._solver.anchors  # a likely state of each closed class

    @property
    def method(self) -> str:
        """How the chain is solved, in a few words."""
        return self._solver.method

    @property
    def factor_bytes(self) -> int:
        """The memory of the factors, or 0 under iteration."""
        return self._schedule.plan.bytes if self._schedule else 0

    def hand_on(self) -> Precedent:
        """What a similar chain can reuse, as its `like`.

        This chain can still be solved afterwards, but may then have to rebuild some of its working memory.
        """
        warm_start = self._solver.hand_on()
        return Precedent(len(self.classes), self.method, self.anchors, self._schedule, self.stalled, warm_start)

    @property
    def jumps(self) -> Any:
        """The moves with each row divided by its total. It is the solver's own memory, so it must not be changed."""
        return self._structure.moves()

    def stationary(self) -> LinearSolution:
        """ν with νB = 0, which adds up to 1 on each closed class and is 0 elsewhere."""
        structure, visits = self._structure, self._solver.visits

        def scale() -> Floats:
            holding = structure.totals.min() ** 0.5 / structure.totals  # scaled so as not to overflow
            sums = np.where(structure.recurrent, structure.class_sums(visits.values * holding), np.inf)
            return np.asarray(holding / sums)

        law = visits.values * scale()

        def bound() -> Floats:
            error: Floats = visits.error * scale()
            rounding = EPSILON * (4 + len(law) ** 0.5)
            return error + law * (structure.class_sums(error) + rounding)

        return LinearSolution(law, bound)

    def right(self, source: Floats, *, rough: bool = False) -> LinearSolution:
        """x with Bx = source except at the anchors, where x = 0.

        If `rough`, a few digits and no error will do, and entries are cut off at ±1e300. Otherwise one that
        is beyond floating point raises CosimlaError.
        """
        with np.errstate(over="ignore"):
            source = source / self._structure.totals
            solution = self._solve(source, False, rough)
        if rough and self._saturation_hides_noise(source, solution.values):
            raise CosimlaError(
                "the chain has wells with a barrier below 1e-300 between them, and simulated paths run along the "
                "barrier or through more than one well; no interval can be given for such paths",
                hint="bound every variable and use --estimator exact, or make the rarest moves less rare",
            )
        return _within_range(solution, rough)

    def left(self, source: Floats, *, rough: bool = False, saturate: bool = False) -> LinearSolution:
        """The adjoint of `right`: y with yB = source except at the anchors, where y = 0.

        If `saturate`, entries are cut off as in a rough solution, but the others have all their digits.
        """
        with np.errstate(over="ignore"):
            solution = self._solve(np.asarray(source, np.float64), True, rough) / self._structure.totals
        return _within_range(solution, rough or saturate)

    def _saturation_hides_noise(self, source: Floats, potential: Floats) -> bool:
        """Whether an estimated row matters through differences of a potential that saturation would erase.

        Its effect is its mass times those differences. On a barrier, that can be 1e-400 times 1e400.
        """
        if self._estimated is None or not isinstance(self._solver, DirectSolver):
            return False
        rows = np.flatnonzero(self._estimated & self._structure.recurrent & (np.abs(potential) > SATURATION))
        if not len(rows):
            return False
        moves, heights = self._structure.moves()[rows], self._solver.log2_right(source)
        ends = np.diff(moves.indptr)
        slopes = np.abs(heights[moves.indices] - np.repeat(heights[rows], ends))
        in_well = (ends > 1) & (self.stationary().values[rows] > EPSILON)  # with less mass, noise is below rounding
        return bool(slopes.max() > _LEAST_SLOPE or in_well.any())

    def _solve(self, source: Floats, left: bool, rough: bool) -> LinearSolution:
        if not np.isfinite(source).all():
            raise too_large()
        try:
            return self._solver.solve(source, left, rough)
        except StalledError:
            self._solver = self._rescue(self.anchors, movable=False)
            return self._solver.solve(source, left, rough)

    def _choose(self, anchors: Indices, earlier: object, careful: bool) -> _Solver:
        """Choose elimination if its factors are sparse enough, and else iteration."""
        plan = None
        if careful or self._schedule or not earlier:  # else the factors are known to be too dense
            least = self._careful_flops if careful or self.stalled else _FLOPS_ALWAYS
            cheap = max(least, _FLOPS_PER_MOVE * len(self._structure.graph.target))
            plan = self._plan(cheap if self._estimated is None else max(cheap, _FLOPS_IF_REPEATED), self._usual_room)
            if plan and (plan.flops <= cheap or isinstance(earlier, DirectSolver)):
                return DirectSolver(self._structure, plan, anchors, True, self._threads, earlier)
        if not self.stalled:
            with suppress(StalledError):
                return self._iterate(anchors, earlier, careful, plan)
        return self._rescue(anchors, movable=True)

    def _iterate(self, anchors: Indices, earlier: object, careful: bool, rival: EliminationPlan | None) -> _Solver:
        """Set up iteration. Fall back on the `rival` plan if the first solve takes more work, as on a stiff chain."""
        from cosimla_dsl.algebra.iterative.solver import IterativeSolver

        allowance = costs.elimination(self._structure.graph.size, rival.flops) if rival else math.inf
        try:
            with at_most(allowance):
                solver = IterativeSolver(self._structure, anchors, careful, self._threads, earlier)
        except OverAllowanceError:
            assert rival
            return DirectSolver(self._structure, rival, anchors, True, self._threads)
        self._schedule = None
        return solver

    def _rescue(self, anchors: Indices, movable: bool) -> _Solver:
        """A solver for a chain on which plain iteration stalls. If `movable`, it may choose other anchors.

        It tries costly elimination, then iteration between pinned states, and then elimination at almost any cost.
        """
        from cosimla_dsl.algebra.iterative.pinned import PinnedSolver

        self.stalled = True
        try:
            solver = self._eliminate(anchors, _FLOPS_IF_CAREFUL, self._usual_room, movable)
            return solver or PinnedSolver(self._structure, anchors, movable, self._threads)
        except StalledError:
            if not (plan := self._plan(_FLOPS_AT_MOST, BYTES_AT_MOST)):
                raise
        if plan.bytes > self._room:
            raise MemoryError
        return DirectSolver(self._structure, plan, anchors, movable, self._threads)

    def _eliminate(self, anchors: Indices, flops: float, memory: float, movable: bool) -> _Solver | None:
        plan = self._plan(flops, memory)
        return DirectSolver(self._structure, plan, anchors, movable, self._threads) if plan else None

    def _plan(self, flops: float, memory: float) -> EliminationPlan | None:
        """A plan of elimination within these flops and bytes, or None if none is found."""
        graph, components, earlier = self._structure.graph, self._structure.components, self._schedule
        if earlier:
            self._schedule = schedule(graph, components, self._estimated, flops, earlier)
        if not earlier or (self._schedule and self._schedule.plan.bytes > memory):  # a fresh order may fill in less
            self._schedule = fresh_schedule(graph, components, self._estimated, flops)
        if self._schedule and self._schedule.plan.bytes <= memory:
            return self._schedule.plan
        self._schedule = None
        return None


def _within_range(solution: LinearSolution, saturate: bool) -> LinearSolution:
    if saturate:
        return solution.saturated()
    if not np.isfinite(solution.values).all():
        raise too_large()
    return solution
