"""Enumeration on two cores.

A second thread drafts the rows of states that stand further back in the queue. The first numbers their successors in
the queue's order, so the states and the matrix are the same as on one thread.
"""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from cosimla_dsl.codegen.program import Program
from cosimla_dsl.runtime import assembler, lanes
from cosimla_dsl.runtime.assembler import DRAFT_LOOKAHEAD, PROGRESS, SPAN, Draft, Lister, Matrix
from cosimla_dsl.runtime.hash_table import Slots
from cosimla_dsl.simulation.workspace import Workspace

_LEAST_WORK = 80_000  # rows times rules, about a millisecond; with less, waking a thread costs what it saves
_MOST_ROWS = 16_384
_NUMBERS = 1 << 21  # for the successors of one draft: 16 MiB
_MOST_OUTCOMES = 1024  # of one state; with more, a draft would hold only a few rows
_STRETCH = 4096  # rows between looks at the length of the queue, while that is short
_OWN_SHARE = 4  # numbering takes less time than drafting, so the first thread also works out one row in so many


class Assembler:
    """Serves one queue. Call `close` before that starts afresh."""

    def __init__(self, program: Program, columns: int, threads: int) -> None:
        self._program, self._columns = program, columns
        self._helper = ThreadPoolExecutor(1) if threads > 1 else None  # its thread starts on demand
        self._lister: Lister | None = None  # the helper's
        self._ready, self._next = self._draft(0, 0), self._draft(0, 0)
        self._drafting: Future[int] | None = None

    def close(self) -> None:
        if self._helper:
            self._helper.shutdown()

    def assemble(self, lister: Lister, table: Slots, matrix: Matrix, row_limit: int) -> int:
        """As `assembler.assemble`, to the end of the queue."""
        progress = matrix.progress
        while True:
            queue_limit = self._share_out(lister, table, matrix) if self._helper else 2**62
            status = assembler.assemble(lister, table, matrix, self._ready, queue_limit, row_limit)
            if status != lanes.DONE or progress[PROGRESS.taken] < queue_limit:
                return status

    def _share_out(self, lister: Lister, table: Slots, matrix: Matrix) -> int:
        """Keep the helper busy, and return how far the first thread may go before it needs the next draft."""
        taken, queued = int(matrix.progress[PROGRESS.taken]), int(matrix.progress[PROGRESS.queued])
        if self._drafting and taken < self._next.span[SPAN.first]:
            return int(self._next.span[SPAN.first])
        if self._drafting:
            self._drafting.result()
            self._ready, self._next, self._drafting = self._next, self._ready, None
        drafted = max(taken, int(self._ready.span[SPAN.stop]))
        capacity = _NUMBERS // (table.width + self._program.channels)
        successors = 1 + int(matrix.progress[PROGRESS.entries] / max(matrix.progress[PROGRESS.rows], 1))
        rows = min(queued - drafted, _MOST_ROWS, capacity // successors)
        if rows * lister.rules.size < _LEAST_WORK or lister.found.capacity > _MOST_OUTCOMES:
            return drafted if drafted > taken else taken + _STRETCH
        if not self._next.capacity:
            self._next = self._draft(_MOST_ROWS, capacity)
        self._next.span[:] = drafted + rows // _OWN_SHARE, drafted + rows
        assert self._helper
        self._drafting = self._helper.submit(assembler.draft_rows, self._like(lister), table, matrix.queue, self._next)
        return int(self._next.span[SPAN.first])

    def _like(self, lister: Lister) -> Lister:
        """One with its own memory."""
        found, mine = lister.found, self._lister
        if not (mine and (mine.found.capacity, mine.found.room) == (found.capacity, found.room)):
            workspace = Workspace(self._program)
            mine = workspace.lister(workspace.successors(found.capacity, found.room, found.cut), lister.conditions)
        self._lister = mine
        return mine

    def _draft(self, rows: int, capacity: int) -> Draft:
        return Draft(
            span=np.zeros(SPAN.length, np.int64),
            is_member=np.empty(rows, np.bool_),
            starts=np.zeros(rows + 1, np.int64),
            sums=np.empty((rows, self._columns)),
            stays=np.empty(rows),
            states=np.empty((capacity, self._program.width), np.int64),
            keys=np.zeros(capacity + DRAFT_LOOKAHEAD, np.int64),
            masses=np.empty((capacity, self._program.channels)),
            capacity=capacity,
        )
