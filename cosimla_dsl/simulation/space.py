"""A growing set of states with their exact rows, and the states one step outside it."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import closing
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.advice import Use
from cosimla_dsl.algebra.shared import SharedMatrix
from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.codegen.program import Program, with_functions
from cosimla_dsl.codegen.tally import SURVIVAL_COLUMN
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime import assembler, lanes
from cosimla_dsl.runtime.assembler import PROGRESS, Conditions, MatrixRows
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.lanes import STRIDE
from cosimla_dsl.runtime.successors import list_successors
from cosimla_dsl.simulation.drafting import Assembler
from cosimla_dsl.simulation.growing import grown, longer, unattached
from cosimla_dsl.simulation.prices import Room, Sizes
from cosimla_dsl.simulation.workspace import USUAL_CUT as USUAL_CUT
from cosimla_dsl.simulation.workspace import Workspace
from cosimla_dsl.work import charge

DEEP_CUT = 1e-300  # as far into a draw's tail as floating point goes
_EFFORT_PER_CALL = 1 << 21  # of the assembler: a few hundredths of a second, since Ctrl-C is heard only between calls
_NUMBERS_PER_ENTRY = 16  # this many variables of a state count as one entry against a limit on entries
_OUTCOMES_PER_ENTRY = 8  # listing this many takes about as long as all that a run does with one entry
_FIRST_OUTCOMES = 62  # of one state's draws, for which there is room at first; each doubling costs a call
_MANY_OUTCOMES = 1024  # of one state; fewer are not worth counting
_COUNTING_ROOM = 1 << 16  # outcomes of one draw, in counting those of several
# The work of storing a state, and of listing and finding a successor: a fixed part, and one for each variable.
_STORING_WORK, _OUTCOME_WORK = (100.0, 10.0), (25.0, 1.5)
_RULE_WORK = 4.0  # to evaluate one rule's rate in one state
# With this many states, memory grows fourfold at a time. Moving them is slow, and untouched pages cost nothing.
_FAST_GROWTH_SIZES = range(1 << 14, 1 << 19)
# Limits on memory. The last two come to gigabytes, and keep an entry's place within 32 bits.
_MOST_LISTED_OUTCOMES = 1 << 22  # of one state
_MOST_STORED_ENTRIES = 1 << 29
_MOST_STORED_NUMBERS = 1 << 28  # states times variables


@immutable
class ExactRows:
    """One step from each state; all zeros for a state that has no exact row."""

    moves: Any  # sparse probabilities, without the diagonal
    slopes: list[Any]  # their derivatives
    sums: Floats  # what the step adds to each of a path's sums
    labels: Floats  # the values whose distribution is asked for
    holds: Floats  # mean holding times
    known: Flags  # which states have an exact row

    def blank(self, size: int) -> ExactRows:
        """Return `size` rows of zeros, none of them known, with the same columns as these."""
        nothing = sparse.csr_array((size, size))
        arrays = (longer(array[:0], size) for array in (self.sums, self.labels, self.holds, self.known))
        return ExactRows(nothing, [nothing] * len(self.slopes), *arrays)

    def passing_on(self, rows: Ints, targets: Ints, like: int) -> ExactRows:
        """Return a copy in which these unknown rows jump to the targets at once, with the labels of row `like`."""
        known, sums, labels = self.known.copy(), self.sums.copy(), self.labels.copy()
        known[rows], sums[rows, SURVIVAL_COLUMN], labels[rows] = True, 1.0, labels[like]
        places = rows.astype(np.int32), targets.astype(np.int32)
        moves = self.moves + sparse.csr_array((np.ones(len(rows)), places), shape=self.moves.shape)
        return ExactRows(moves, self.slopes, sums, labels, self.holds, known)

    def joined(self, other: ExactRows) -> ExactRows:
        """Return these rows followed by those of `other`, whose moves are left out."""
        size = len(self.known) + len(other.known)

        def padded(matrix: Any) -> Any:
            starts = np.pad(matrix.indptr, (0, len(other.known)), "edge")
            return SharedMatrix((matrix.data, matrix.indices, starts), shape=(size, size))

        names = ("sums", "labels", "holds", "known")
        arrays = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in names)
        return ExactRows(padded(self.moves), [padded(slope) for slope in self.slopes], *arrays)


class Steps(NamedTuple):
    """One step from each state of `Space.order`. Row i has the entries from `starts[i]` to `starts[i + 1]`."""

    starts: Indices
    targets: Indices  # by their numbers in the space
    chances: Floats
    stays: Floats  # the probability that the step leaves the state as it is
    columns: Floats  # the sums, and then the labels
    holds: Floats
    slopes: Floats  # by entry and parameter: the derivative of its chance


class Space:
    """Numbers states as it meets them, and assembles the rows of those that it explores."""

    def __init__(self, program: Program, cut: float = USUAL_CUT, compact: bool = False, threads: int = 1) -> None:
        """If `compact`, exploring stops short of rare and long jumps, and so may finish with states left out."""
        self.program, self.cut, self._threads = program, cut, threads
        self.table = HashTable(program.width)
        self._workspace = Workspace(program)
        self._listed = 0  # outcomes, roughly
        outcomes = self._workspace.rules.size + 1 + (_FIRST_OUTCOMES if len(program.tables.draws) else 0)
        self._found = self._workspace.successors(outcomes, 256, cut)
        columns = (program.layout.flows - lanes.SURVIVAL) // STRIDE + 1
        empty = np.zeros(0, np.int32)
        self._matrix = MatrixRows(
            progress=np.zeros(PROGRESS.length, np.int64),
            queue=empty,
            queued=np.zeros(0, np.bool_),
            marks=empty,
            rows=empty,
            ends=empty,
            sums=np.zeros((0, columns)),
            stays=np.zeros(0),
            targets=empty,
            masses=np.zeros((0, program.channels)),
            capacity=0,
            compact=compact,
        )

    def __len__(self) -> int:
        return len(self.table)

    @property
    def states(self) -> Ints:
        return self.table.vectors

    @property
    def row_count(self) -> int:
        return int(self._matrix.progress[PROGRESS.rows])

    @property
    def waiting(self) -> int:
        """The number of states in the queue."""
        return int(self._matrix.progress[PROGRESS.queued] - self._matrix.progress[PROGRESS.taken])

    @property
    def entry_count(self) -> int:
        return int(self._matrix.progress[PROGRESS.entries])

    @property
    def work(self) -> int:
        """The entries so far; or more, if each is the sum of many outcomes of draws, which all had to be listed."""
        return max(self.entry_count, self._listed // _OUTCOMES_PER_ENTRY)

    @property
    def cost(self) -> float:
        """The work of the enumeration so far, in the unit of `cosimla_dsl.work`."""
        width, outcomes = self.program.width, max(self.entry_count, self._listed)
        per_state, per_outcome = (fixed + by_variable * width for fixed, by_variable in (_STORING_WORK, _OUTCOME_WORK))
        return len(self) * per_state + outcomes * per_outcome + self.row_count * self._workspace.rules.size * _RULE_WORK

    @property
    def sizes(self) -> Sizes:
        states, rows, program = len(self), self.row_count, self.program
        sums = states * self._matrix.sums.shape[1]
        return Sizes(rows, states - rows, states * program.width, sums, self.entry_count * program.channels)

    @property
    def outcomes_per_state(self) -> int:
        """An upper bound on the outcomes of any state so far, to within a factor of 2."""
        return self._found.capacity

    @property
    def outcomes_per_draw(self) -> int:
        """An upper bound on the outcomes that any one draw has had so far."""
        return self._found.room

    @property
    def order(self) -> Indices:
        """The states that have their row, in the order in which they got it."""
        return self._matrix.rows[: self.row_count]

    @property
    def known(self) -> Flags:
        """Which states have their row."""
        known = np.zeros(len(self), np.bool_)
        known[self.order] = True
        return known

    def explore(
        self, seeds: Ints, member: str = "all", rows: float = np.inf, entries: float = np.inf, room: Room | None = None
    ) -> bool:
        """Give rows to the seeds, and to all that they lead to within the set `member`, nearest first.

        Return whether that was finished before the space had this many rows or about this many entries, or filled the
        `room`.
        """
        numbers = self.table.add(seeds)
        self._make_room(0 if self._matrix.capacity else self._found.capacity)
        known = self.known
        _, first_mentions = np.unique(numbers, return_index=True)
        numbers = numbers[np.sort(first_mentions)]
        numbers = numbers[~known[numbers]]
        matrix = self._matrix
        matrix.queued[: len(self)] = known
        matrix.queued[numbers] = True
        matrix.queue[: len(numbers)] = numbers
        matrix.progress[PROGRESS.taken] = 0
        matrix.progress[PROGRESS.queued] = len(numbers)
        return self.resume(member, rows, entries, room)

    def resume(
        self, member: str = "all", rows: float = np.inf, entries: float = np.inf, room: Room | None = None
    ) -> bool:
        """Go on with the queue that `explore` left, up to new limits."""
        with closing(Assembler(self.program, self._matrix.sums.shape[1], self._threads)) as worker:
            self._assemble(worker, self.program.conditions(member), int(min(rows, 2**62)), entries, room)
        finished = not self.waiting
        if not finished and entries == np.inf and self.row_count < rows and not (room and room.lacks):
            raise CosimlaError(
                f"{len(self):,} states of {self.program.width:,} variables each are more than can be held",
                hint=["give a smaller `truncation`", Use("semi-regen", "time-average", "simulation")],
            )
        return finished

    def holds(self, member: str, states: Ints) -> Flags:
        """Return which of these states are in the set `member`."""
        workspace, values = self._workspace, np.empty(len(states))
        condition, states = self.program.conditions(member), np.ascontiguousarray(states)
        if status := assembler.test_states(workspace.rules, workspace.lanes, condition, states, len(states), values):
            raise workspace.fault(status)
        return values != 0

    def can_leave(self, states: Ints) -> Flags:
        """Return which of these states are neither absorbing nor a target."""
        workspace, leaves = self._workspace, np.zeros(len(states), np.bool_)
        probe = workspace.exit_probe(self.cut)
        for k in np.flatnonzero(~self.holds("target", states)):
            workspace.place(states[k : k + 1])
            status = list_successors(
                workspace.rules, workspace.scratch, workspace.lanes, workspace.scratch.trees, probe
            )
            leaves[k] = status != lanes.DONE
        return leaves

    def has_too_many_outcomes(self, state: Ints) -> bool:
        """Whether one rule's draws have more outcomes in this state than can be listed. They are only counted."""
        workspace = self._workspace
        found = workspace.successors(workspace.rules.size + 1, _COUNTING_ROOM, self.cut)
        counter = found._replace(most_counted=_MOST_LISTED_OUTCOMES)
        workspace.place(state[None])
        trees = workspace.scratch.trees
        return list_successors(workspace.rules, workspace.scratch, workspace.lanes, trees, counter) == lanes.FULL

    def step_from(self, amounts: Floats, first_row: int) -> Floats:
        """Multiply a row vector by the moves from the states of `order[first_row:]`. Both vectors are by state."""
        matrix = self._matrix
        bounds = np.append(0, matrix.ends[: self.row_count])[first_row:]
        entries = slice(bounds[0], bounds[-1])
        flows = np.repeat(amounts[self.order[first_row:]], np.diff(bounds)) * matrix.masses[entries, 0]
        return np.bincount(matrix.targets[entries], flows, len(self)).astype(float)

    def steps_in_order(self) -> Steps:
        """Return the rows in the order in which they were written, with no copy made."""
        matrix, count, entries = self._matrix, self.row_count, self.entry_count
        starts = np.concatenate([[0], matrix.ends[:count]], dtype=np.int32)
        moves = starts, matrix.targets[:entries], matrix.masses[:entries, 0]
        by_state = matrix.stays[:count], matrix.sums[:count, :-1], matrix.sums[:count, -1]
        return Steps(*moves, *by_state, matrix.masses[:entries, 1:])

    def exact_rows(self) -> ExactRows:
        """Return the rows as square matrices, by the numbers of the states."""
        matrix, size = self._matrix, len(self)
        count, entries = self.row_count, self.entry_count
        rows = matrix.rows[:count]
        order = np.full(size, count)  # by state: its place among the rows, or that of an empty row after them
        order[rows] = np.arange(count)
        starts = np.concatenate([[0], matrix.ends[:count], [entries]], dtype=np.int32)
        in_order = bool(np.all(rows[1:] > rows[:-1]))

        def square(masses: Floats) -> Any:
            # With derivatives, the masses of one channel lie apart, and so must be copied.
            targets = matrix.targets[:entries]
            parts = (unattached(part) if self.program.channels == 1 else part.copy() for part in (masses, targets))
            if in_order:
                lengths = np.concatenate([[0], np.diff(starts)[order]])
                return SharedMatrix((*parts, np.cumsum(lengths, dtype=np.int32)), shape=(size, size))
            return SharedMatrix((*parts, starts), shape=(count + 1, size))[order]

        moves, *slopes = map(square, matrix.masses[:entries].T)
        sums = matrix.sums[:count]
        if count < size or not in_order:
            sums = np.zeros((size, sums.shape[1]))
            sums[rows] = matrix.sums[:count]
        labels = self.program.layout.sum_count
        return ExactRows(moves, slopes, sums[:, :labels], sums[:, labels:-1], sums[:, -1], order < count)

    def _assemble(
        self, worker: Assembler, conditions: Conditions, rows: int, entries: float, room: Room | None
    ) -> None:
        """Call the assembler until the queue ends or a limit is reached. Enlarge its memory and charge its work."""
        # A wide state takes as much memory as many entries.
        most_numbers = min(_NUMBERS_PER_ENTRY * entries, _MOST_STORED_NUMBERS)
        effort = int(min(_EFFORT_PER_CALL, entries) / max(self.program.width / _NUMBERS_PER_ENTRY, 1))
        while self.work < entries and len(self) * self.program.width < most_numbers:
            before, lister = self.cost, self._workspace.lister(self._found, conditions)
            self._matrix.progress[PROGRESS.effort] = effort
            # The price of a row is revised at each call, and so at the latest when the memory is enlarged.
            affordable = int(min(max(room.most_rows(self.sizes), 1), rows)) if room else rows
            status = worker.assemble(lister, self.table.slots, self._matrix, affordable)
            if status in (lanes.FULL, lanes.WIDE):
                self._widen(status)
            elif status not in (lanes.PAUSED, lanes.DONE):
                raise self._workspace.fault(status)
            if status == lanes.PAUSED and self._found.capacity > _MANY_OUTCOMES:
                self._listed += effort
            charge(self.cost - before)
            if status == lanes.DONE:
                if room and self.waiting and self.row_count < rows:
                    if room.most_rows(self.sizes) > 2 * self.row_count:
                        continue  # the price was far too high, as it is while many seeds count as exits
                    room.refuse(self.sizes)
                return

    def _widen(self, status: int) -> None:
        """Enlarge whichever memory the assembler ran out of."""
        found = self._found
        listed = int(found.used[0])
        if status == lanes.FULL and listed < found.capacity:
            self._make_room(listed)
            return
        capacity, room = (found.capacity, 4 * found.room) if status == lanes.WIDE else (2 * found.capacity, found.room)
        if max(capacity, room) > _MOST_LISTED_OUTCOMES:
            raise self._workspace.fault(lanes.WIDE)
        self._found = self._workspace.successors(capacity, room, self.cut)

    def _make_room(self, more: int) -> None:
        """Make room for this many more states, and as many more entries."""
        grows_fast, is_full = len(self) in _FAST_GROWTH_SIZES, len(self) + more > self.table.slots.capacity
        self.table.reserve(max(more, 2 * len(self)) if grows_fast and is_full else more, grown)
        matrix, states = self._matrix, self.table.slots.capacity
        if len(matrix.queue) < states:
            by_state = ("queue", "queued", "marks", "rows", "ends", "sums", "stays")
            matrix = matrix._replace(**{name: grown(getattr(matrix, name), states) for name in by_state})
        if self.entry_count + more > matrix.capacity:
            if self.entry_count + more > _MOST_STORED_ENTRIES:
                raise CosimlaError(
                    f"the exact rows would have more than {_MOST_STORED_ENTRIES:,} transitions",
                    hint="give a smaller `truncation`, or a lower --max-states",
                )
            capacity = max((4 if grows_fast else 2) * (self.entry_count + more), 1024)
            entries = {name: grown(getattr(matrix, name), capacity) for name in ("targets", "masses")}
            matrix = matrix._replace(**entries, capacity=capacity)
        self._matrix = matrix


def has_tails(model: ir.Model) -> bool:
    """Whether exact rows may cut off some outcomes of a draw."""
    return any(draw.law.has_tail for rule in model.rules for draw in rule.draws)


def hold_somewhere(program: Program, model: ir.Model, conditions: Sequence[ir.Expr], states: Ints) -> Flags:
    """Return which conditions hold in at least one of the states. Each is tried only up to its first fault."""
    values = function_values(*with_functions(program, model, conditions), states)
    return np.asarray(np.nan_to_num(values).any(axis=1))


def function_values(program: Program, formulas: Ints, states: Ints) -> Floats:
    """Evaluate functions from `with_functions`, by function and state. Each is NaN from its first fault on."""
    workspace, values = Workspace(program), np.full((len(formulas), len(states)), np.nan)
    states = np.ascontiguousarray(states)
    for number, row in enumerate(values):
        function = Conditions(program.code("functions"), formulas[number:])
        if assembler.test_states(workspace.rules, workspace.lanes, function, states, len(states), row):
            row[np.argmax(np.all(states == workspace.states[0], axis=1)) :] = np.nan
    return values
