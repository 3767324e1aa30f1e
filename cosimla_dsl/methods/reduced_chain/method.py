"""The reduced chain: some rows exact, the others estimated from paths, and linear algebra on them all."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from cosimla_dsl.algebra import Precedent, ReducedChain
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.designer import Designer
from cosimla_dsl.methods.reduced_chain.long_paths import PathRunner
from cosimla_dsl.methods.reduced_chain.rows import Rows
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.lanes import FOR_REWARDS, FOR_TIME, PLAIN
from cosimla_dsl.work import charge

_PATH_WORK, _PATH_WORK_PER_VARIABLE = 20.0, 15.0  # to start a path, and to book it where it ends
_PATH_WORK_PER_CLOCK = 50.0
# Serial work, which tells only with many exits: to deal a cell its paths, and to use one entry in a solve.
_CELL_WORK, _ENTRY_WORK = 700.0, 300.0
_TILTS: dict[str, tuple[int, ...]] = {
    "off": (PLAIN,),
    "joint": (FOR_REWARDS,),
    **dict.fromkeys(("split", "measure"), (PLAIN, FOR_REWARDS)),
}


class ChainAnalysis(Analysis):
    """A unit of work is one path. A stratum is a row that paths start from, once for each kind of tilt."""

    def __init__(self, designer: Designer, measures: Sequence[Measure]) -> None:
        super().__init__(designer.context, measures)
        self.designer, self.name = designer, designer.name
        self.needs_pilot = designer.can_grow or designer.fixed_cycles
        self.divisible = not designer.fixed_cycles
        self._tilts = _TILTS[self.context.options.importance or "off"]
        self._tilts += (FOR_TIME,) * (self.context.options.importance == "measure" and self.context.model.has_time_tilt)
        self._runner, self._careful = PathRunner(designer), False
        self._algebra: ReducedChain | None = None  # of the last solve, whose ordering and factors save work
        self._precedent: Precedent | None = None  # what is left of it after `let_go`
        self._stalled = False  # iteration has failed on an earlier design
        self._paths_per_step = 0.0
        self._take_design()

    @property
    def counts(self) -> Ints:
        return self.sample.started

    @property
    def steps(self) -> int:
        return self.sample.steps

    @property
    def step_work(self) -> float:
        path_work = _PATH_WORK + _PATH_WORK_PER_VARIABLE * self.context.program.width
        path_work += _PATH_WORK_PER_CLOCK * self.context.program.timetable.size
        return self.context.step_work + path_work * self._paths_per_step

    @property
    def paths_per_unit(self) -> Floats:
        return self.sample.by_stratum(sampler.PATHS) / self.sample.started

    @property
    def reasons(self) -> list[str]:
        last = self._algebra or self._precedent
        solver = [f"the reduced chain was solved by {last.method}"] if last else []
        return [*super().reasons, *solver]

    def restart(self, planned: Ints) -> None:
        self.sample = self.designer.new_sample(self._tilts, planned, self.costs, self.least)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> bool:
        sample, steps, paths = self.sample, self.sample.steps, self.sample.paths
        if not len(counts):
            return True
        if self.redesign(lambda: sample.extend(counts, self.costs, stream, self._runner.run)):
            return False
        self.context.meter.steps += sample.steps - steps
        self.context.meter.paths += sample.paths - paths
        charge(_CELL_WORK * len(sample.cell_strata))
        self.costs, self.usage = sample.costs, sample.usage
        self._paths_per_step = sample.paths / max(sample.steps, 1)
        return True

    def solve(self, cell_weights: Floats | None = None) -> Chain:
        options = self.context.options
        charge(_ENTRY_WORK * len(self.sample.entries))
        rows = Rows(self.sample, self.context.compiled.request.columns, options.importance or "off", cell_weights)
        if cell_weights is None:
            self.let_go()
        like = self._algebra.hand_on() if self._algebra else self._precedent
        chain = Chain(rows, like, self._careful, options.threads or 1, self._stalled)
        if cell_weights is None:
            self._algebra, self._precedent = chain.algebra, None
        return chain

    def let_go(self) -> None:
        if self._algebra:
            self._precedent, self._algebra = self._algebra.hand_on(), None

    def sections_of(self, count: int) -> Ints:
        return self.sample.sections_of(count)

    def grow(self, scores: Floats, steps_needed: float) -> bool:
        return self.redesign(lambda: self.designer.grow(self.by_row(scores), steps_needed))

    def solve_carefully(self, careful: bool) -> bool:
        changed, self._careful = careful != self._careful, careful
        return changed

    def by_row(self, scores: Floats) -> Floats:
        """The largest of the scores of each row's kinds of paths."""
        return scores.reshape(len(self._tilts), -1).max(axis=0)

    def redesign(self, action: Callable[[], object]) -> bool:
        """Do something after which the designer may have a new design, and return whether it has."""
        with self.context.compiled.explaining():
            action()
        changed = self.designer.design is not self.design
        if changed:
            self._take_design()
        return changed

    def _take_design(self) -> None:
        design, starts = self.designer.design, self.context.starts
        if starts is not None and design.starts is None:
            design = self.designer.design = replace(design, starts=design.rows_of(starts))
        self.design = design
        self.description, self.approximate = design.description, self.designer.approximate
        self.states = design.exact_count or (design.stops.known if design.stops else 0)  # of A; with no A, of K
        if last := self._algebra or self._precedent:
            self._stalled, self._algebra, self._precedent = last.stalled, None, None
        self.costs = np.ones(len(design.strata) * len(self._tilts))
        self.restart(np.zeros(len(self.costs), np.int64))
