"""A matrix in a CSV file, with or without a header and a column of names."""

import contextlib
import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import takewhile

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import Source
from cosimla_dsl.languages.matrix import labels
from cosimla_dsl.languages.matrix.entries import Matrix, compressed
from cosimla_dsl.languages.spreadsheets import numerals
from cosimla_dsl.languages.spreadsheets.sheet import Row, Sheet, sheet_of
from cosimla_dsl.languages.spreadsheets.tables import Table, quoted
from cosimla_dsl.languages.spreadsheets.values import CellReader

_LIKE_AN_ENTRY = re.compile(r"[-+]?[\d.,' ]*([eE][-+]?\d+)? ?(%|/ ?\d+)?|#[A-Z/0]+[!?A]|[-+]?(?i:nan|inf)|NA")
_FRACTION = re.compile(r"([-+]?\d{1,15}) ?/ ?([1-9]\d{0,14})")
_AMBIGUOUS = re.compile(r" [-+]?[1-9]\d{0,2}\.\d{3} ")
_DATA = (
    "a CSV file in the place of the model is a matrix, with a row and a column for each state. If this one holds data, "
    "name a model first, and give the file to `--data` or to `--set NAME=@FILE:COLUMN`"
)


def read(source: Source) -> Matrix:
    sheet = sheet_of(source)
    table, columns = _layout(sheet, _with_names_first(_below_titles(sheet.rows)))
    rows, header = table.rows, table.header
    row_names = [row.cell(columns.start - 1) for row in rows] if columns.start else []
    row_names = row_names if any(row_names) else []
    column_names = [header.cell(column) for column in columns] if header else []
    if len(rows) != len(columns):
        detail = labels.mismatch(row_names, column_names) if set(row_names) & set(column_names) else None
        message = f"the matrix is not square: its entries are {len(rows):,} by {len(columns):,}"
        if detail:
            hint = "each state needs a row and a column; delete totals and notes"
            raise sheet.error(header or rows[0], f"{message}, and {detail}", hint)
        raise sheet.error(header or rows[0], message, _DATA)
    names, order = labels.matched(f"{sheet.name}:{(header or rows[0]).line}", row_names, column_names)
    reader, lines = CellReader(table, columns), [row.line for row in rows]
    numbers = np.array([_numbers(table, reader, row, columns) for row in rows])
    return Matrix(sheet.name, compressed(sheet.name, numbers[:, order] if order else numbers), names, lines.__getitem__)


def _is_word(cell: str) -> bool:
    return not _LIKE_AN_ENTRY.fullmatch(cell)


def _below_titles(rows: list[Row]) -> list[Row]:
    """Leave out the comments at the top, and the rows there that hold a lone piece of text."""
    titles = takewhile(lambda row: row.cells[0].startswith("# ") or _is_lone_word(row.filled), rows[:-2])
    return rows[len(list(titles)) :]


def _is_lone_word(cells: list[str]) -> bool:
    return len(cells) == 1 and _is_word(cells[0])


def _with_names_first(rows: list[Row]) -> list[Row]:
    """Move the names of the rows to the first column, if they stand further right and repeat the header's."""
    top, *body = rows
    names = set(top.filled)
    for column in range(1, len(body) + 1):
        if top.cells[0] and all(_is_word(row.cell(column)) and row.cell(column) in names for row in body):
            return [
                row._replace(cells=[row.cell(column), *row.cells[:column], *row.cells[column + 1 :]]) for row in rows
            ]
    return rows


def _layout(sheet: Sheet, rows: list[Row]) -> tuple[Table, range]:
    """Return the table and the columns of its entries. Any names of rows are in the column before those."""
    left = min(next(column for column, cell in enumerate(row.cells) if cell) for row in rows)
    right = max(len(row.cells) - next(k for k, cell in enumerate(reversed(row.cells)) if cell) for row in rows)
    top, *body = rows
    first_column = [row.cell(left) for row in body]
    has_named_rows = any(map(_is_word, first_column))
    if body and _is_header(top, first_column, range(left, right), has_named_rows):
        # R's `write.table` leaves out the corner, so that its header is one cell short.
        if len(top.cells) == len(body) and all(len(row.cells) == len(body) + 1 for row in body) and top.cells[0]:
            top, right = top._replace(cells=["", *top.cells]), len(body) + 1
        is_wider = right - left == len(body) + 1 and _are_distinct_whole(first_column)
        has_names = has_named_rows or not top.cell(left) or is_wider
        return Table(sheet, top, body), range(left + has_names, right)
    is_counted = right - left == len(rows) + 1 and _count([top.cell(left), *first_column])
    start = left + (has_named_rows or is_counted)
    # Without a header, a first or last column may be empty because all its entries are 0.
    start = 0 if start == left and right - left < len(rows) == len(top.cells) else start
    stop = len(top.cells) if right < len(top.cells) == start + len(rows) else right
    return Table(replace(sheet, lines=None), None, rows), range(start, stop)


def _is_header(top: Row, first_column: Sequence[str], columns: range, has_named_rows: bool) -> bool:
    """Whether the first row names the columns: by words, or by whole numbers that cannot be a row of entries."""
    corner, *others = (top.cell(column) for column in columns)
    if any(map(_is_word, others)):
        return True
    if len(columns) == len(first_column) and _are_distinct_whole([corner, *others]):
        return True
    is_corner = not corner or (_is_word(corner) and not has_named_rows)
    return is_corner and len(others) > 1 and _are_distinct_whole(others) and set(others) == set(first_column)


def _are_distinct_whole(cells: Sequence[str]) -> bool:
    return all(re.fullmatch(r"-?\d+", cell) for cell in cells) and len(set(cells)) == len(cells)


def _count(cells: list[str]) -> bool:
    """Whether the cells count up from 0 or 1."""
    return any(cells == [str(first + k) for k in range(len(cells))] for first in (0, 1))


def _numbers(table: Table, reader: CellReader, row: Row, columns: range) -> Floats:
    if len(row.cells) < columns.stop:
        message = f"this row has {len(row.cells)} cells, but others have {columns.stop}"
        raise table.sheet.error(
            row, message, "give it a cell for each state, so that no entry slips into another column"
        )
    cells = row.cells[columns.start : columns.stop]
    text = f" {' '.join(cells)} "
    # The quick way, for numerals that have one reading. Python alone would take `1_0` for 10.
    if "_" not in text and (table.sheet.separator == "," or not _AMBIGUOUS.search(text)):
        with contextlib.suppress(ValueError):
            return np.array([float(cell) if cell else 0.0 for cell in cells])
    return np.array([_number(table, reader, row, column) for column in columns])


def _number(table: Table, reader: CellReader, row: Row, column: int) -> float:
    """Read a numeral, a percentage or a fraction. An empty cell is 0."""
    if not (cell := row.cells[column]):
        return 0.0
    if fraction := _FRACTION.fullmatch(cell):
        return int(fraction[1]) / int(fraction[2])
    if cell.endswith("%") and (percent := numerals.number(cell[:-1].rstrip())) is not None:
        return percent / 100
    if numerals.number(cell) is None:
        message = f"{table.place(row, column)} holds {quoted(cell)}, which is not a finite number"
        raise table.sheet.error(row, message, "write a number, with 0 where there is no transition")
    return reader.number(row, column)
