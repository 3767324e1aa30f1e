"""The paths simulated so far, kept as sums.

Paths are dealt into a fixed number of cells, each a batch from one stratum, and a cell keeps only
sums by start and end. So memory does not grow with the steps, and the cells are the independent
observations from which every variance is estimated.
"""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.inference.interval import Scatter
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.paths import Task, split_jobs
from cosimla_dsl.order import distinct
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.accumulators import Report, add_by_key
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.usage import joined_usage

_TOTAL_CELLS = 1024  # more cells show the skew and the tail of their distribution better, and take more memory


class Sample:
    """The sums of all paths so far. Each of the design's strata comes once for each of the `tilts`.

    `planned` and `costs` are by stratum: its expected number of paths, and the steps of one. They decide how many cells
    it gets, which is a multiple of `sections`. `runtime.lanes` names the tilts.
    """

    def __init__(
        self, design: Design, program: Program, tilts: tuple[int, ...], planned: Ints, costs: Floats, sections: int
    ) -> None:
        self.design = design
        self.rows = np.tile(design.strata, len(tilts))
        self.tilted = np.repeat(np.array(tilts), len(design.strata))
        # With optimal shares a stratum's part of the variance is its part of the work, so cells come out alike.
        wanted = np.minimum(_TOTAL_CELLS * planned * costs / max(np.sum(planned * costs), 1), planned)
        self._cell_counts = sections * np.maximum(wanted // sections, 1).astype(np.int64)
        self.cell_strata = np.repeat(np.arange(len(planned)), self._cell_counts)
        first_cells = np.cumsum(self._cell_counts) - self._cell_counts
        self.cell_ranks = np.arange(len(self.cell_strata)) - first_cells[self.cell_strata]  # within their strata
        self.started = np.zeros(len(planned), np.int64)  # by stratum: its paths or, on one long path, its cycles
        self.absorbed = Space(program)  # the absorbing states that paths have reached
        self._entries, self._visits = HashTable(3), HashTable(5, 1)
        self._sums = np.zeros((0, sampler.SUMS + program.layout.sum_count))
        self._times = np.zeros(0)
        self.usage = np.zeros((program.timetable.size, USAGE.length))  # how the clocks were used

    @property
    def entries(self) -> Ints:
        """The cell, start row and end of each entry, with shape (entries, 3)."""
        return self._entries.vectors

    @property
    def sums(self) -> Floats:
        """The totals over each entry's paths. `runtime.sampler` names the columns."""
        return self._sums[: len(self._entries)]

    @property
    def visits(self) -> tuple[Ints, Floats]:
        """The keys (cell, row, distribution, two values) of what paths have visited, and the time spent at each."""
        return self._visits.vectors, self._times[: len(self._visits)]

    def by_stratum(self, column: int) -> Floats:
        """Add up one column of `sums` for each stratum."""
        strata = self.cell_strata[self.entries[:, 0]]
        amounts = self.sums[:, column] * (self.entries[:, 2] != sampler.OVERTIME)
        return np.bincount(strata, amounts, len(self.rows)).astype(float)

    @property
    def costs(self) -> Floats:
        """The steps that one more start in each stratum is likely to take."""
        return np.maximum(self.by_stratum(sampler.STEPS) / np.maximum(self.started, 1), 1.0)

    @property
    def steps(self) -> int:
        return round(self.sums[:, sampler.STEPS].sum())

    @property
    def paths(self) -> int:
        return round(self.by_stratum(sampler.PATHS).sum())

    def tasks(self, counts: Ints, costs: Floats, stream: tuple[int, ...]) -> list[Task]:
        """Return the tasks that bring each stratum up to `counts` starts. Their reports go to `merge`, in order."""
        due = self._starts_by_cell(np.maximum(counts, self.started)) - self._starts_by_cell(self.started)
        return self._tasks(due, costs[self.cell_strata], stream)

    def finish(self, counts: Ints) -> None:
        """Note that the tasks for these counts have all been merged."""
        self.started = np.maximum(counts, self.started)

    def _starts_by_cell(self, counts: Ints) -> Ints:
        """The starts of each cell, when those of each stratum are dealt out to its cells in turn."""
        cell_counts = self._cell_counts[self.cell_strata]
        return (counts[self.cell_strata] - self.cell_ranks + cell_counts - 1) // cell_counts

    def _tasks(self, due: Ints, costs: Floats, stream: tuple[int, ...]) -> list[Task]:
        """Return the tasks that run `due` paths of `costs` steps each. Both are by cell."""
        tasks: list[Task] = []
        for tilted in distinct(self.tilted).tolist():
            cells = np.flatnonzero((due > 0) & (self.tilted[self.cell_strata] == tilted))
            cells, paths_due, starts = self._jobs(cells, due[cells], stream)
            for jobs, shares in split_jobs(paths_due, costs[cells]):
                rows = self.rows[self.cell_strata[cells[jobs]]]
                tasks.append(Task((*stream, len(tasks)), cells[jobs], rows, shares, starts[jobs], tilted=tilted))
        return tasks

    def sections_of(self, count: int) -> Ints:
        """Deal the cells into `count` independent sections. If `count` ≤ `sections`, each has every stratum."""
        return np.arange(len(self.cell_strata)) % count

    def scatter(self, influences: Floats) -> Scatter:
        """Turn the cells' centred influences into the observations from which the variance is estimated."""
        paths = np.bincount(self.entries[:, 0], self.sums[:, sampler.PATHS], len(influences))
        totals = np.bincount(self.cell_strata, paths, len(self.rows))
        # A cell pulls the mean towards itself, and so understates its own deviation.
        rest = 1 - paths / np.maximum(totals, 1)[self.cell_strata]
        used = (paths > 0) & (rest > 0)
        strata = self.cell_strata[used]
        freedom = len(strata) - np.count_nonzero(np.bincount(strata))
        return Scatter(influences[used] / np.sqrt(rest[used]), strata, int(freedom))

    def _jobs(self, cells: Ints, due: Ints, stream: tuple[int, ...]) -> tuple[Ints, Ints, Ints]:
        """The cell, number of paths and start state of each job."""
        design = self.design
        starts = design.states[self.rows[self.cell_strata[cells]]]
        pooled = self.cell_strata[cells] % max(len(design.strata), 1) == 0
        if not design.pool or not pooled.any():
            return cells, due, starts
        # One multinomial draw of the counts has the same law as drawing the starts one by one.
        states, probabilities = design.pool
        random = np.random.default_rng([*stream, int(cells[0])])
        drawn = random.multinomial(due[pooled], probabilities)
        which, where = np.nonzero(drawn)
        return (
            np.concatenate([cells[pooled][which], cells[~pooled]]),
            np.concatenate([drawn[which, where], due[~pooled]]),
            np.concatenate([states[where], starts[~pooled]]),
        )

    def merge(self, report: Report) -> None:
        """Add a task's sums. An absorbing state that it found gets a row after those of the design."""
        entries, self.usage = report.entries, joined_usage([self.usage, report.usage])
        if len(report.absorbing):
            self.absorbed.explore(report.absorbing)
            rows = self.design.size + self.absorbed.table.find(report.absorbing)
            entries, ends = entries.copy(), entries[:, 2]
            entries[ends <= sampler.ABSORBED, 2] = rows[sampler.ABSORBED - ends[ends <= sampler.ABSORBED]]
        self._sums = add_by_key(self._entries, self._sums, entries, report.sums)
        if len(report.visits):
            self._times = add_by_key(self._visits, self._times, report.visits, report.times)
