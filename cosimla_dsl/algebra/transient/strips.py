"""A sparse matrix cut into strips of four rows, and each strip into its diagonals.

If the states are sorted, neighbouring rows have their entries on the same few diagonals. A product then takes a vector
operation for nearly four entries, and reads no index for three of them. Most chains have few distinct rates, so the
diagonals share one table.
"""

from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.native import Floats, Indices

BLOCK, STRIP = 256, 4  # rows
LONG_ROW = 128  # entries; a longer row stays as it is, and is added up with compensation
ROUNDINGS = 8  # of a rate in a shared table: those that differ only in their last three bits are one
_IN_CACHE = 4096  # diagonals; so few gain nothing from a shared table


class Strips(NamedTuple):
    order: Indices  # of the strips, by their length within each block, so that the end of a loop can be predicted
    starts: Indices  # of each strip's diagonals
    diagonals: Indices  # pairs: the column of the first row's entry, which may be as low as −3; the place in the table
    table: Floats
    is_shared: int
    long_rows: Indices
    long_starts: Indices  # of each block's long rows
    # The matrix as it was, for the long rows.
    row_starts: Indices
    columns: Indices
    rates: Floats


def in_strips(matrix: Any) -> Strips:
    size, lengths = matrix.shape[0], np.diff(matrix.indptr)
    blocks, long_rows = -(-size // BLOCK), np.flatnonzero(lengths > LONG_ROW).astype(np.int32)
    short = np.repeat(lengths <= LONG_ROW, lengths) if len(long_rows) else slice(None)
    rows = np.repeat(np.arange(size), lengths)[short]
    # Diagonals are numbered as they are met, so those of a strip are neighbours.
    found, lanes = HashTable(1), rows & STRIP - 1
    numbers = found.add(((rows // STRIP << 32) + (matrix.indices[short] - lanes + STRIP))[:, None])
    strips, columns = np.divmod(found.vectors[:, 0], 1 << 32)
    table, places = np.zeros((len(found), STRIP)), np.arange(len(found))
    table.ravel()[STRIP * numbers + lanes] = matrix.data[short]
    if is_shared := len(found) > _IN_CACHE:
        distinct = HashTable(STRIP)
        places = distinct.add((table.view(np.int64) + ROUNDINGS // 2) & -ROUNDINGS)
        table = distinct.vectors.view(np.float64).copy()

    counts = np.bincount(strips, minlength=blocks * BLOCK // STRIP)
    order = np.argsort(counts.reshape(blocks, -1), axis=1, kind="stable") + BLOCK // STRIP * np.arange(blocks)[:, None]
    indices = order, np.append(0, np.cumsum(counts)), np.column_stack([columns - STRIP, STRIP * places])
    order, starts, diagonals = (array.astype(np.int32) for array in indices)
    long_starts = np.searchsorted(long_rows, BLOCK * np.arange(blocks + 1)).astype(np.int32)
    packed = order, starts, diagonals, table, int(is_shared), long_rows, long_starts
    return Strips(*packed, matrix.indptr, matrix.indices, matrix.data)
