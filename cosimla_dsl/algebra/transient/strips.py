"""A sparse matrix cut into strips of four rows, and each strip into its diagonals.

If the states are sorted, neighbouring rows have their entries on the same few diagonals. A product then takes a vector
operation for nearly four entries, and reads no index for three of them. Most chains have few distinct rates, so the
diagonals share one table.
"""

from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Indices, Ints
from cosimla_dsl.jit.intrinsics import shift_right, wrapping_mul
from cosimla_dsl.jit.native import inline, kernel

BLOCK, STRIP = 256, 4  # the rows in a block, which is the unit of a thread's work, and in a strip
LONG_ROW = 128  # a row with more entries is not cut into diagonals, and is added up with compensation
_MERGED_ROUNDINGS = 8  # in a large matrix, rates that differ only in their last three bits share a table entry
_SMALL_MATRIX_ENTRIES = 16_000  # a matrix this small stays in the cache, and gains nothing by merged rates
_SLOT_BITS = 16  # log₂ of the size of the hash table in which the rates of a diagonal are looked up
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D
_NO_COLUMN = 1 << 40  # larger than any column


class Strips(NamedTuple):
    """A sparse matrix as strips of diagonals, ready for fast products."""

    starts: Indices  # the index of each strip's first diagonal
    diagonals: Indices  # pairs: the column of the first row's entry, which may be as low as −3; the place in the table
    table: Floats  # four rates for each distinct diagonal
    roundings: int  # a bound on the relative error of each rate in the table, in unit roundoffs
    long_rows: Indices
    long_starts: Indices  # the index in `long_rows` of each block's first long row
    # The matrix as it was, for the long rows.
    row_starts: Indices
    columns: Indices
    rates: Floats


class _Cutting(NamedTuple):
    """The working memory for cutting a matrix into strips. Rates are viewed as the integers with the same bits."""

    size: int  # in strips
    cursors: Indices  # by row: its next entry
    stops: Indices
    rates: Ints
    table: Ints
    slots: Indices  # by the hash of four rates: the place in the table that last had such a hash


def in_strips(matrix: Any) -> Strips:
    """Cut a square matrix of compressed rows into strips. Its indices are sorted in place."""
    matrix.sort_indices()
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    blocks, long_rows = -(-size // BLOCK), np.flatnonzero(lengths > LONG_ROW).astype(np.int32)
    cursors, stops = np.zeros((2, blocks * BLOCK), np.int32)
    cursors[:size], stops[:size] = matrix.indptr[:-1], matrix.indptr[1:]
    stops[long_rows] = cursors[long_rows]
    # These are for the worst case, of one diagonal for each entry. Memory that is never touched costs nothing.
    diagonals, table = np.empty(2 * matrix.nnz + 2, np.int32), np.zeros(STRIP * (matrix.nnz + 2))
    starts = np.zeros(len(stops) // STRIP + 1, np.int32)
    roundings = _MERGED_ROUNDINGS if matrix.nnz > _SMALL_MATRIX_ENTRIES else 1
    long_starts = np.searchsorted(long_rows, BLOCK * np.arange(blocks + 1)).astype(np.int32)
    strips = Strips(
        starts, diagonals, table, roundings, long_rows, long_starts, matrix.indptr, matrix.indices, matrix.data
    )
    slots = np.zeros(1 << _SLOT_BITS, np.int32)
    _cut(strips, _Cutting(len(starts) - 1, cursors, stops, matrix.data.view(np.int64), table.view(np.int64), slots))
    return strips


@inline
def _next_column(strips: Strips, cutting: _Cutting, strip: int, lane: int) -> int:
    """Where the diagonal of this row's next entry meets the strip's first row."""
    row = STRIP * strip + lane
    return int(strips.columns[cutting.cursors[row]]) - lane if cutting.cursors[row] < cutting.stops[row] else _NO_COLUMN


@inline
def _shared(cutting: _Cutting, place: int) -> int:
    """An earlier place with the same four rates, if one is remembered; else this one."""
    table, mixed, differences = cutting.table, 0, 0
    for lane in range(STRIP):
        mixed = wrapping_mul(mixed ^ shift_right(mixed, 29) ^ table[place + lane], _HASH_MULTIPLIER)
    slot = shift_right(mixed, 64 - _SLOT_BITS)
    for lane in range(STRIP):
        differences |= table[cutting.slots[slot] + lane] ^ table[place + lane]
    if differences:
        cutting.slots[slot] = place
    return int(cutting.slots[slot])


@kernel
def _cut(strips: Strips, cutting: _Cutting) -> int:
    """Merge the four rows of each strip by their diagonals."""
    count, free = 0, STRIP
    for strip in range(cutting.size):
        while True:
            column = _NO_COLUMN
            for lane in range(STRIP):
                column = min(column, _next_column(strips, cutting, strip, lane))
            if column == _NO_COLUMN:
                break
            for lane in range(STRIP):
                row, cutting.table[free + lane] = STRIP * strip + lane, 0
                if _next_column(strips, cutting, strip, lane) == column:
                    rate = cutting.rates[cutting.cursors[row]]
                    cutting.table[free + lane] = (rate + strips.roundings // 2) & -strips.roundings
                    cutting.cursors[row] += 1
            place = _shared(cutting, free)
            strips.diagonals[2 * count], strips.diagonals[2 * count + 1] = column, place
            count, free = count + 1, free + STRIP * (place == free)
        strips.starts[strip + 1] = count
    return 0


def diagonals_per_entry(matrix: Any, order: Ints) -> float:
    """Estimate, from a sample of strips, the diagonals per entry of the matrix if its states were in this order.

    The states that `order` leaves out count as a single one.
    """
    places = np.zeros(matrix.shape[0], np.int64)
    places[order] = np.arange(len(order))
    rows = np.flatnonzero(np.arange(len(order)) // STRIP % (len(order) // _SMALL_MATRIX_ENTRIES * 2 + 1) == 0)
    entries = matrix[order[rows]].tocoo()
    found = np.unique(rows[entries.row] // STRIP * _NO_COLUMN + places[entries.col] - rows[entries.row])
    return len(found) / max(int(entries.nnz), 1)
