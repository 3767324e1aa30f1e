"""Enumerates states on two cores.

A second thread drafts the rows of states that stand further back in the queue. The first numbers their successors in
the queue's order, so the states and the matrix are the same as on one thread.
"""

from concurrent.futures import Future, ThreadPoolExecutor

import numpy as np

from cosimla_dsl.codegen.program import Program
from cosimla_dsl.runtime import assembler, lanes
from cosimla_dsl.runtime.assembler import DRAFT_LOOKAHEAD, PROGRESS, SPAN, Draft, Lister, MatrixRows
from cosimla_dsl.runtime.hash_table import Slots
from cosimla_dsl.simulation.workspace import Workspace

# Rows times rules and variables, about half a millisecond. With less, waking a thread costs what it saves.
_LEAST_DRAFT_WORK = 40_000
_MOST_DRAFT_ROWS = 16_384  # of one draft; this bounds its memory, and how long the first thread may wait for it
_DRAFT_NUMBERS = 1 << 19  # for the successors of one draft: 4 MiB, which the two cores pass on in their shared cache
_MOST_DRAFTED_OUTCOMES = 1024  # of one state; with more, a draft would hold only a few rows
_ROWS_BETWEEN_CHECKS = 4096  # of the length of the queue, while that is too short to share
# The first thread also works out a share of the rows itself. That share starts at the first of these, and moves by the
# second after each draft, so that neither thread waits for long.
_FIRST_OWN_SHARE, _SHARE_STEP, _MOST_OWN_SHARE = 1 / 4, 1 / 32, 1 / 2


class Assembler:
    """Assembles the rows of one queue of states. Call `close` before the queue is filled anew."""

    def __init__(self, program: Program, columns: int, threads: int) -> None:
        self._program, self._columns = program, columns
        self._executor = ThreadPoolExecutor(1) if threads > 1 else None  # its thread starts on demand
        self._lister: Lister | None = None  # the second thread's
        self._ready, self._next = self._empty_draft(0, 0), self._empty_draft(0, 0)
        self._drafting: Future[int] | None = None
        self._own_share = _FIRST_OWN_SHARE

    def close(self) -> None:
        if self._executor:
            self._executor.shutdown()

    def assemble(self, lister: Lister, table: Slots, matrix: MatrixRows, row_limit: int) -> int:
        """Run the kernel `assembler.assemble` until the queue ends or it must stop, and return its status."""
        progress = matrix.progress
        while True:
            queue_limit = self._share_out(lister, table, matrix) if self._executor else 2**62
            status = assembler.assemble(lister, table, matrix, self._ready, queue_limit, row_limit)
            if status != lanes.DONE or progress[PROGRESS.taken] < queue_limit:
                return status

    def _share_out(self, lister: Lister, table: Slots, matrix: MatrixRows) -> int:
        """Keep the second thread busy, and return how far the first thread may go before it needs the next draft."""
        taken, queued = int(matrix.progress[PROGRESS.taken]), int(matrix.progress[PROGRESS.queued])
        if self._drafting and taken < self._next.span[SPAN.first]:
            return int(self._next.span[SPAN.first])
        if self._drafting:
            step = -_SHARE_STEP if self._drafting.done() else _SHARE_STEP
            self._own_share = min(max(self._own_share + step, 0.0), _MOST_OWN_SHARE)
            self._drafting.result()
            self._ready, self._next, self._drafting = self._next, self._ready, None
        drafted = max(taken, int(self._ready.span[SPAN.stop]))
        capacity = _DRAFT_NUMBERS // (table.width + self._program.channels)
        successors = 1 + int(matrix.progress[PROGRESS.entries] / max(matrix.progress[PROGRESS.rows], 1))
        rows = min(queued - drafted, _MOST_DRAFT_ROWS, capacity // successors)
        work = rows * (lister.rules.size + table.width)
        if work < _LEAST_DRAFT_WORK or lister.found.capacity > _MOST_DRAFTED_OUTCOMES:
            return drafted if drafted > taken else taken + _ROWS_BETWEEN_CHECKS
        if not self._next.capacity:
            self._next = self._empty_draft(_MOST_DRAFT_ROWS, capacity)
        self._next.span[:] = drafted + int(self._own_share * rows), drafted + rows
        assert self._executor
        self._drafting = self._executor.submit(
            assembler.draft_rows, self._second_lister(lister), table, matrix.queue, self._next
        )
        return int(self._next.span[SPAN.first])

    def _second_lister(self, lister: Lister) -> Lister:
        """Return a lister for the second thread that is like this one, but has its own memory."""
        found, mine = lister.found, self._lister
        if not (mine and (mine.found.capacity, mine.found.room) == (found.capacity, found.room)):
            workspace = Workspace(self._program)
            mine = workspace.lister(workspace.successors(found.capacity, found.room, found.cut), lister.conditions)
        self._lister = mine
        return mine

    def _empty_draft(self, rows: int, capacity: int) -> Draft:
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
