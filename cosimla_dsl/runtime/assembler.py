"""Enumerates states breadth first, and writes their rows of a sparse matrix as it goes."""

from typing import Any, NamedTuple

from cosimla_dsl.arrays import Flags, Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import call, from_bits, offset, prefetch, wrapping_add, wrapping_mul
from cosimla_dsl.jit.native import fields, inline, kernel
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import Slots, first_slot, intern, key_of, likely_number
from cosimla_dsl.runtime.lanes import (
    DONE,
    FAULT,
    FULL,
    PAUSED,
    STOPPED,
    STRIDE,
    Layout,
    clear_sums,
    set_state,
)
from cosimla_dsl.runtime.rules import Code, Rules, Scratch, evaluate
from cosimla_dsl.runtime.successors import Successors

# States taken from the queue and put in it; rows and entries written; the effort that is left before a pause.
PROGRESS = fields("taken queued rows entries effort")
SPAN = fields("first stop")  # places in the queue

_OUTSIDE = -1  # the status of a state that gets no row
_QUEUE_LOOKAHEAD = 2  # states ahead: far enough for memory to answer, and near enough to move alike
DRAFT_LOOKAHEAD = 32  # how many successors ahead the slots of a draft are prefetched
_LINE_WORDS = 8  # in a line of the processor's cache

# A compact search does not follow a jump that is less likely than the first of these, and longer than the second.
# It would spend its states on islands, ever further out and ever less likely.
_RARE_CHANCE, LONG_JUMP = 1e-3, 64


class MatrixRows(NamedTuple):
    """The rows that are written so far, in the order of `queue`. The arrays by state are as long as the state table."""

    progress: Ints  # a PROGRESS
    queue: Indices
    queued: Flags  # by state
    marks: Indices  # by state: its last place in `targets`, plus 1
    rows: Indices  # the state of each row
    ends: Indices  # where each row's entries end
    sums: Floats  # for each row: what one step from it adds up, its labels, and its holding time
    stays: Floats  # for each row: the probability of a step that changes nothing; 1 less the others would cancel
    targets: Indices  # the state to which each entry leads
    masses: Floats  # for each entry and channel
    capacity: int  # the most entries
    compact: int  # if 1, the search does not go on from where a rare and long jump leads


class Conditions(NamedTuple):
    """Two formulas of the state, and the kernel that computes them."""

    code: Code
    formulas: Ints  # which states get a row; which of those are a target, where the chain stops


class Lister(NamedTuple):
    """What one thread needs to work out a state's row."""

    rules: Rules
    scratch: Scratch
    lane: Ints
    address: int  # of `list_successors`
    found: Successors
    conditions: Conditions


class Draft(NamedTuple):
    """Rows that a second thread has worked out ahead of time. Their successors have no numbers yet."""

    span: Ints  # a SPAN
    is_member: Flags  # by row
    starts: Ints  # by row, and one more: where its successors start
    sums: Floats
    stays: Floats
    states: Ints  # by successor
    keys: Ints
    masses: Floats
    capacity: int  # the most successors


@inline
def _columns(layout: Layout) -> int:
    """The number of columns of `MatrixRows.sums`."""
    return (layout.flows - lanes.SURVIVAL) // STRIDE + 1


@inline
def _copy(copy: Any, original: Any, count: int) -> None:
    for k in range(count):
        copy[k] = original[k]


@inline
def _list_row(lister: Lister, table: Slots, state: Ints, sums: Floats, stay: Floats) -> int:
    """Leave the state's successors in `lister.found`, and fill in its sums and its chance to stay. Return a status."""
    rules, scratch, lane, found, layout = lister.rules, lister.scratch, lister.lane, lister.found, lister.rules.layout
    set_state(lane, layout, state, 0)
    lane[lanes.KEY], found.used[0] = key_of(table, state), 0
    if not evaluate(lister.conditions.code, lister.conditions.formulas, 2, lane, scratch.values):
        return FAULT
    is_member, is_target = scratch.values[0] != 0, scratch.values[1] != 0
    if not is_member:
        return _OUTSIDE
    if is_target:
        evaluate(rules.formulas, rules.table.stores, rules.kept, lane, scratch.values)  # the tally reads them
    else:
        status = call(lister.address, rules, scratch, lane, scratch.trees, found)
        if status != DONE:
            return status
    clear_sums(lane, layout)
    lane[lanes.SIGNAL] = DONE
    call(rules.tally.address, rules.tally.operands, lane, 1)
    if lane[lanes.SIGNAL] != DONE and lane[lanes.SIGNAL] != STOPPED:
        return FAULT
    last = _columns(layout) - 1
    for column in range(last):
        sums[column] = from_bits(lane[lanes.SURVIVAL + column * STRIDE])
    sums[last] = from_bits(lane[lanes.HOLD])
    stay[0] = found.unmoved[0] if found.used[0] else 1.0
    return DONE


@inline
def _fetch_slots(lister: Lister, table: Slots, matrix: MatrixRows) -> None:
    """Prefetch the hash table's slots for this state's successors, and for those of a state further on in the queue.

    The hash is linear, and that state most likely moves as this one does, so its successors' keys can be guessed.
    """
    soon = min(matrix.progress[PROGRESS.taken] + _QUEUE_LOOKAHEAD, matrix.progress[PROGRESS.queued] - 1)
    ahead = offset(table.vectors, matrix.queue[soon] * table.width)
    shift = wrapping_add(key_of(table, ahead), wrapping_mul(lister.lane[lanes.KEY], -1))
    for k in range(lister.found.used[0]):
        prefetch(table.slots, first_slot(table, lister.found.keys[k]))
        prefetch(table.slots, first_slot(table, wrapping_add(lister.found.keys[k], shift)))


@inline
def _fetch_drafted(table: Slots, matrix: MatrixRows, keys: Ints, count: int) -> None:
    """Prefetch for the successors that a draft has after these: first their slots, and then what those point to."""
    for k in range(count):
        prefetch(table.slots, first_slot(table, keys[k + DRAFT_LOOKAHEAD]))
        number = likely_number(table, keys[k + DRAFT_LOOKAHEAD // 2])
        prefetch(matrix.marks, number)
        for variable in range(0, table.width, _LINE_WORDS):
            prefetch(table.vectors, number * table.width + variable)
        prefetch(table.vectors, (number + 1) * table.width - 1)


@inline
def _is_rare_jump(state: Ints, successor: Ints, chance: float, width: int) -> bool:
    if chance >= _RARE_CHANCE:
        return False
    far = False
    for variable in range(width):
        far |= abs(float(successor[variable]) - state[variable]) > LONG_JUMP
    return far


@inline
def _write_row(
    table: Slots, matrix: MatrixRows, number: int, states: Ints, keys: Ints, masses: Floats, count: int, channels: int
) -> None:
    """Number a state's successors, queue the new ones, and add up the masses of those that come several times."""
    progress, state = matrix.progress, offset(table.vectors, number * table.width)
    start = stop = progress[PROGRESS.entries]
    for k in range(count):
        successor, mass = offset(states, k * table.width), offset(masses, k * channels)
        target = intern(table, keys[k], successor, 1)
        if not (matrix.queued[target] or (matrix.compact and _is_rare_jump(state, successor, mass[0], table.width))):
            matrix.queued[target] = 1
            matrix.queue[progress[PROGRESS.queued]] = target
            progress[PROGRESS.queued] += 1
        if matrix.marks[target] <= start:
            matrix.targets[stop] = target
            stop += 1
            matrix.marks[target] = stop
        for channel in range(channels):
            matrix.masses[(matrix.marks[target] - 1) * channels + channel] += mass[channel]
    matrix.rows[progress[PROGRESS.rows]] = number
    matrix.ends[progress[PROGRESS.rows]] = progress[PROGRESS.entries] = stop
    progress[PROGRESS.rows] += 1


@kernel
def assemble(lister: Lister, table: Slots, matrix: MatrixRows, draft: Draft, queue_limit: int, row_limit: int) -> int:
    """Write rows until the queue is empty, or `queue_limit` states are taken, or there are `row_limit`.

    FULL asks for more memory. PAUSED says that the effort is spent: a row costs its successors, rules and variables.
    """
    progress, found, channels = matrix.progress, lister.found, lister.rules.channels
    columns = _columns(lister.rules.layout)
    while (
        progress[PROGRESS.taken] < min(progress[PROGRESS.queued], queue_limit) and progress[PROGRESS.rows] < row_limit
    ):
        if progress[PROGRESS.effort] < 0:
            return PAUSED
        place, number = progress[PROGRESS.taken], matrix.queue[progress[PROGRESS.taken]]
        sums = offset(matrix.sums, progress[PROGRESS.rows] * columns)
        stay = offset(matrix.stays, progress[PROGRESS.rows])
        if draft.span[SPAN.first] <= place < draft.span[SPAN.stop]:
            row = place - draft.span[SPAN.first]
            first, status = draft.starts[row], DONE if draft.is_member[row] else _OUTSIDE
            found.used[0], stay[0] = draft.starts[row + 1] - first, draft.stays[row]
            _copy(sums, offset(draft.sums, row * columns), columns)
            states, keys = offset(draft.states, first * table.width), offset(draft.keys, first)
            masses = offset(draft.masses, first * channels)
            _fetch_drafted(table, matrix, keys, found.used[0])
        else:
            status = _list_row(lister, table, offset(table.vectors, number * table.width), sums, stay)
            states, keys, masses = found.states, found.keys, found.masses
            _fetch_slots(lister, table, matrix)
        if status == DONE:
            count = found.used[0]
            if table.used[0] + count > table.capacity or progress[PROGRESS.entries] + count > matrix.capacity:
                return FULL
            _write_row(table, matrix, number, states, keys, masses, count, channels)
            progress[PROGRESS.effort] -= count + lister.rules.size + table.width
        elif status != _OUTSIDE:
            return status
        progress[PROGRESS.taken] += 1
    return DONE


@kernel
def draft_rows(lister: Lister, table: Slots, queue: Indices, draft: Draft) -> int:
    """Work out the rows of the draft's span. At any trouble it cuts the span short, and leaves that to `assemble`."""
    found, channels, columns = lister.found, lister.rules.channels, _columns(lister.rules.layout)
    for row in range(draft.span[SPAN.stop] - draft.span[SPAN.first]):
        state = offset(table.vectors, queue[draft.span[SPAN.first] + row] * table.width)
        status = _list_row(lister, table, state, offset(draft.sums, row * columns), offset(draft.stays, row))
        first, count = draft.starts[row], found.used[0]
        if (status != DONE and status != _OUTSIDE) or first + count > draft.capacity:
            draft.span[SPAN.stop] = draft.span[SPAN.first] + row
            break
        _copy(offset(draft.states, first * table.width), found.states, count * table.width)
        _copy(offset(draft.keys, first), found.keys, count)
        _copy(offset(draft.masses, first * channels), found.masses, count * channels)
        draft.is_member[row], draft.starts[row + 1] = status == DONE, first + count
    return DONE


@kernel
def test_states(rules: Rules, lane: Ints, condition: Conditions, states: Ints, count: int, holds: Floats) -> int:
    """Put the value of the condition's first formula in each state into `holds`. A faulty state stays in the lane."""
    for i in range(count):
        set_state(lane, rules.layout, states, i)
        if not evaluate(condition.code, condition.formulas, 1, lane, offset(holds, i)):
            return FAULT
    return DONE
