"""A sparse matrix laid out for products that are limited by memory and by mispredicted branches.

Within a block, rows of about equal length form strips of four, whose entries are interleaved (sliced ELLPACK). An entry
is one 32-bit word: its column, and above that the place of its rate in a table. Most chains have few distinct rates.
"""

from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.native import Floats, Indices

BLOCK, STRIP = 256, 4  # rows
LONG_ROW = 32  # entries; a longer row stays as it is, and is added up with compensation
MOST_ROWS = 1 << 24  # that leaves the bits for a place within a strip
ROUNDINGS = 8  # of a rate in a shared table: those that differ only in their last three bits are one
_IN_CACHE = 20_000  # entries; so few gain nothing from a shared table
_SAMPLE = 1 << 16


class Strips(NamedTuple):
    rows: Indices  # four for each strip. The last block is filled up with empty rows
    starts: Indices  # of each strip's words
    words: Indices
    table: Floats
    column_bits: int
    own_tables: int  # 1 if each strip's rates lie in the table where its words lie; 0 if the table is shared
    long_rows: Indices
    long_starts: Indices  # of each block's long rows
    # The matrix as it was, for the long rows.
    row_starts: Indices
    columns: Indices
    rates: Floats


def in_strips(matrix: Any) -> Strips:
    size, full = matrix.shape[0], np.diff(matrix.indptr)
    blocks, long_rows = -(-size // BLOCK), np.flatnonzero(full > LONG_ROW).astype(np.int32)
    lengths = np.zeros(blocks * BLOCK, np.int8)
    lengths[:size] = np.where(full > LONG_ROW, 0, full)
    by_length = np.argsort(lengths.reshape(blocks, BLOCK), axis=1, kind="stable")
    rows = (by_length + BLOCK * np.arange(blocks)[:, None]).ravel().astype(np.int32)
    starts = np.append(0, np.cumsum(STRIP * lengths[rows[STRIP - 1 :: STRIP]].astype(np.int64))).astype(np.int32)

    firsts = np.empty(len(rows), np.int32)  # by row: the place of its first word
    firsts[rows] = (starts[:-1, None] + np.arange(STRIP)).ravel()
    short = np.repeat(full <= LONG_ROW, full) if len(long_rows) else slice(None)
    places = (np.repeat(firsts[:size] - STRIP * matrix.indptr[:-1], full) + STRIP * np.arange(matrix.nnz))[short]
    bits, words = size.bit_length(), np.zeros(starts[-1], np.int32)
    words[places] = matrix.indices[short]
    if shared := _shared_table(matrix.data[short], 1 << 31 - bits):
        table, codes = shared
        words[places] |= codes << bits
    else:
        table = np.zeros(len(words))
        table[places] = matrix.data[short]
        words |= (np.arange(len(words), dtype=np.int32) - np.repeat(starts[:-1], np.diff(starts))) << bits
    long_starts = np.searchsorted(long_rows, BLOCK * np.arange(blocks + 1)).astype(np.int32)
    packed = rows, starts, words, table, bits, int(not shared), long_rows, long_starts
    return Strips(*packed, matrix.indptr, matrix.indices, matrix.data)


def _shared_table(rates: Floats, most: int) -> tuple[Floats, Indices] | None:
    """The distinct rates after a first 0, and the place of each; None if they are too many."""
    if len(rates) <= _IN_CACHE:
        return None
    rounded, distinct = ((rates.view(np.int64) + 4) & ~7)[:, None], HashTable(1)
    distinct.add(np.zeros((1, 1), np.int64))
    codes = np.empty(len(rates), np.int32)
    for first in range(0, len(rates), _SAMPLE):
        codes[first : first + _SAMPLE] = distinct.add(rounded[first : first + _SAMPLE])
        if len(distinct) > min(most, _SAMPLE):
            return None
    return distinct.vectors.ravel().view(np.float64).copy(), codes
