"""What the methods of a reduced chain share: some rows exact, the others estimated from paths, and algebra on all."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra import Precedent, ReducedChain
from cosimla_dsl.algebra.memory import factors_within
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution
from cosimla_dsl.methods.reduced_chain.checks import approximations, balance, closed_classes, closing_off
from cosimla_dsl.methods.reduced_chain.checks.rare_moves import forced_in_chain
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.leak import Exits
from cosimla_dsl.methods.reduced_chain.long_paths import PathRunner
from cosimla_dsl.methods.reduced_chain.rows import Rows
from cosimla_dsl.methods.reduced_chain.sample import Sample
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.lanes import FOR_REWARDS, FOR_TIME, PLAIN
from cosimla_dsl.simulation.memory import LEAST_SET_BYTES
from cosimla_dsl.simulation.prices import SOLVED_WITH_PATHS, SOLVING_BYTES, Sizes
from cosimla_dsl.structure.landscape import Mode
from cosimla_dsl.work import charge

_PATH_START_WORK, _PATH_WORK_PER_VARIABLE = 20.0, 15.0  # nanoseconds to start a path and to record its end
_PATH_WORK_PER_CLOCK = 50.0
# The work of assigning a cell its paths, and of using one entry in a solve. It is serial, and matters with many exits.
_CELL_WORK, _SAMPLE_ENTRY_WORK = 700.0, 300.0
_LEAST_FACTOR_SHARE = 1 / 4  # of a chain's memory; factors so small save much time, and cannot upset the total by much
# Later paths link more of their starts, and so fill in the factors: by up to this for each pair, or to twice the size.
_BYTES_PER_LINK = 24
_SAMPLE_ENTRY_BYTES = 170  # for the sums of one entry, and what a solve makes of them

# The kinds of path that each value of --importance runs.
_TILTS = {"off": [PLAIN], "joint": [FOR_REWARDS], "split": [PLAIN, FOR_REWARDS], "measure": [PLAIN, FOR_REWARDS]}


class ReducedChainMethod(Method):
    """The base of the estimators with a reduced chain. A subclass chooses the rows, and passes that design to `use`.

    A unit of the sample is one path. A stratum is a row that paths start from, once for each kind of tilt.
    """

    serves = Need.LONG_RUN | Need.TILTS
    weighs_classes = True
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.DRAW_TAIL: approximations.draw_tail,
        Cause.TICK_TABLE: approximations.end_of_tick_table,
        Cause.ABSORPTION: closed_classes.late_absorption,
        Cause.VALLEY: closed_classes.unweighed_crossings,
        Cause.CLOSED_OFF: closing_off.remainder,
        Cause.MERGED_EXITS: approximations.borrowed_paths,
        Cause.CLOSED_CLASS: closed_classes.unproved_class,
        Cause.EARLY_END: closed_classes.early_end,
        Cause.ROUNDING: balance.verify,
    }

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self._importance = context.options.importance or "off"
        self._tilts = tuple(_TILTS[self._importance])
        if self._importance == "measure" and context.model.has_time_tilt:
            self._tilts += (FOR_TIME,)
        self._runner, self._careful = PathRunner(context), False
        self._algebra: ReducedChain | None = None  # the last solver, whose ordering and factors the next reuses
        self._precedent: Precedent | None = None  # what `let_go` keeps of that solver
        self._stalled = False  # iteration has failed on an earlier design
        self._paths_per_step = 0.0
        self._set_bytes, self._is_required = 0.0, True

    def hold(self, sizes: Sizes, is_required: bool) -> None:
        """Enter the next design's exact rows in the run's account of memory, which says what is required."""
        self._set_bytes, self._is_required = sizes.at(SOLVING_BYTES), is_required
        self.context.hold(self._set_bytes, is_required)
        self.solve_work = sizes.at(SOLVED_WITH_PATHS.work)

    def use(self, design: Design) -> None:
        """Switch to this design, with an empty sample."""
        starts = self.context.starts
        if starts is not None and design.starts is None:
            design = replace(design, starts=design.rows_of(starts))
        self.design, self.description = design, design.description
        self.states = design.exact_count or (design.stops.known if design.stops else 0)  # |A|, or else |K|
        self.is_complete = not (len(design.strata) or design.closure)
        if last := self._algebra or self._precedent:
            self._stalled, self._algebra, self._precedent = last.stalled, None, None
        self.costs = np.ones(len(design.strata) * len(self._tilts))
        self.restart(np.zeros(len(self.costs), np.int64))

    @property
    def solved_states(self) -> int:
        return self.design.exact_count - self.design.stand_ins

    @property
    def reasons(self) -> list[str]:
        last = self._algebra or self._precedent
        return super().reasons + ([f"the reduced chain was solved by {last.method}"] if last else [])

    @property
    def counts(self) -> Ints:
        return self.sample.started

    @property
    def steps(self) -> int:
        return self.sample.steps

    @property
    def step_work(self) -> float:
        path_work = _PATH_START_WORK + _PATH_WORK_PER_VARIABLE * self.context.program.width
        path_work += _PATH_WORK_PER_CLOCK * self.context.program.timetable.size
        return self.context.step_work + path_work * self._paths_per_step

    @property
    def paths_per_unit(self) -> Floats:
        return self.sample.by_stratum(sampler.PATHS) / self.sample.started

    def restart(self, planned: Ints) -> None:
        self.sample = Sample(self.design, self.context.program, self._tilts, planned, self.costs, self.least)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterator[Remedy]:
        sample, steps, paths = self.sample, self.sample.steps, self.sample.paths
        if not len(counts):
            return
        with self.context.compiled.explaining():
            yield from self._runner.run(self, sample.tasks(counts, self.costs, stream))
        sample.finish(counts)
        if self._can_shrink and self._set_bytes + self._sample_bytes > self.context.budget.memory.total:
            raise MemoryError  # before the system ends the process. A smaller set has fewer exits, and so fewer entries
        self.context.meter.steps += sample.steps - steps
        self.context.meter.paths += sample.paths - paths
        charge(_CELL_WORK * len(sample.cell_strata))
        self.costs, self.usage = sample.costs, sample.usage
        self._paths_per_step = sample.paths / max(sample.steps, 1)

    def solve(self, cell_weights: Floats | None = None) -> ChainSolution:
        charge(_SAMPLE_ENTRY_WORK * len(self.sample.entries))
        rows = Rows(self.sample, self.context.compiled.columns, self._importance, cell_weights)
        if cell_weights is None:
            self.let_go()
        like = self._algebra.hand_on() if self._algebra else self._precedent
        with factors_within(self._room_for_factors()):
            chain = ChainSolution(rows, like, self._careful, self.context.options.threads or 1, self._stalled)
        if cell_weights is None:
            self._algebra, self._precedent = chain.algebra, None
        if self._set_bytes:
            beside = self._sample_bytes + chain.algebra.factor_bytes
            self.context.hold(self._set_bytes, self._is_required, beside)
        return chain

    @property
    def _sample_bytes(self) -> float:
        return _SAMPLE_ENTRY_BYTES * len(self.sample.entries)

    @property
    def _can_shrink(self) -> bool:
        """Whether another attempt would have a smaller set."""
        return self._set_bytes > LEAST_SET_BYTES

    def _room_for_factors(self) -> float:
        """The bytes that the set and the sample leave. Some are always there, since a sample is not cut short."""
        room = self.context.most_bytes(self._is_required)
        left = room - self._set_bytes - self._sample_bytes
        if not (self._algebra or self._precedent):  # it is better to fail now than after a long sample
            left -= min(_BYTES_PER_LINK * len(self.design.strata) ** 2, left / 2)
        return max(left, _LEAST_FACTOR_SHARE * room)

    def solve_design(self, design: Design) -> ChainSolution:
        """Solve another design, in which every row is exact."""
        empty = Sample(design, self.context.program, (PLAIN,), design.strata, np.zeros(0), 1)
        with factors_within(self._room_for_factors()):
            return ChainSolution(Rows(empty, self.context.compiled.columns, "off"), None, careful=False, threads=1)

    def sections_of(self, count: int) -> Ints:
        return self.sample.sections_of(count)

    def by_start(self, measure: Measure, solution: ChainSolution) -> Column:
        starts = self.context.starts
        if starts is None:
            column = super().by_start(measure, solution)
        elif all_at_once := measure.by_start(solution):
            column = all_at_once
        else:
            alike = measure.forgets_start and solution.class_count == 1
            values = (measure.solve(solution.from_start(number)) for number in range(1 if alike else len(starts)))
            table = np.array([(value.data, Tape.of(value).solver_error) for value in values], float)
            column = Column(*np.broadcast_to(table.T, (2, len(starts))))
        if starts is not None and self.design.closure and self.design.beyond is not None:
            column = Exits(self.context, solution, self.design.closure, solution.starts).widened(measure, column)
        return column._replace(certain=solution.stops_at_once)

    def let_go(self) -> None:
        if self._algebra:
            self._precedent, self._algebra = self._algebra.hand_on(), None

    @property
    def exact_states(self) -> Ints:
        return self.design.states[self.design.exact.known] if self.design.exact else self.context.initial[:0]

    def reaches(self, mode: Mode) -> bool:
        return bool(self.design.holds(mode.pilot.ranked).any())

    def is_near(self, state: ir.State) -> bool:
        """Whether a few steps can lead from this state into a set that can grow."""
        return False

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        return forced_in_chain(evidence)

    def refine(self, remedy: Remedy) -> list[Method]:
        design = self.design
        with self.context.compiled.explaining():
            self.redesign(remedy)
        return [] if self.design is design else [self]

    def redesign(self, remedy: Remedy) -> None:
        """Change to another design with `use`, if the remedy calls for one that this method can make."""

    def solve_carefully(self, careful: bool) -> bool:
        changed, self._careful = careful != self._careful, careful
        return changed
