"""The list or the matrix that a CSV file gives a parameter."""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

from cosimla_dsl.ir import limits
from cosimla_dsl.languages.spreadsheets import numerals
from cosimla_dsl.languages.spreadsheets.sheet import Row, read_sheet
from cosimla_dsl.languages.spreadsheets.tables import Table, quoted, table_with, whole_table

Numbers = list[int | float]

SUMMARY = re.compile(r"(grand |sub-?)?(total[es]?|totaal|sum|summe|somme|suma|gesamt|average|mean)\b", re.IGNORECASE)
# A spreadsheet adds before it rounds, so the total that it shows may differ a little from the sum of its cells.
_TOTAL_RTOL = 0.01


def read_values(path: str, name: str | None) -> Numbers | list[Numbers]:
    """Read the named column as a list. With no name, read a file of one column as a list, and any other as a matrix."""
    sheet = read_sheet(path)
    if name is not None:
        table, column = table_with(sheet, name)
        return [value for (value,) in _numbers(_down_to_last_value(table, column), [column])]
    table = whole_table(sheet)
    columns = table.columns[1:] if _has_labels(table) else table.columns
    matrix = _numbers(table, columns)
    return matrix if columns[1:] else [value for (value,) in matrix]


def _down_to_last_value(table: Table, column: int) -> Table:
    """The table without the rows below the column's end: other columns may be longer, or a note may follow."""
    length = max((count for count, row in enumerate(table.rows, 1) if row.cell(column)), default=1)
    return replace(table, rows=table.rows[:length])


def _has_labels(table: Table) -> bool:
    """Whether the first column labels the rows: it has no name, or it repeats the names of the other columns."""
    first, *others = table.columns
    if not (table.header and others):
        return False
    names = [table.header.cell(column) for column in others]
    return not table.header.cell(first) or names == [row.cell(first) for row in table.rows]


def _numbers(table: Table, columns: Sequence[int]) -> list[Numbers]:
    """The numbers in these columns, row by row."""
    if len(table.rows) * len(columns) > limits.ELEMENTS:
        raise limits.exceeded(f"{table.sheet.name} has too many cells", limits.ELEMENTS, None)
    reader = CellReader(table, columns)
    matrix = [[reader.number(row, column) for column in columns] for row in table.rows]
    if len(table.columns) == 1:
        _refuse_empty_rows(table, columns[0])
    _refuse_totals(table, columns, matrix)
    return matrix


class CellReader:
    """Reads the cells of some columns. The other cells decide whether the mark in `1,234` or `1.234` is decimal."""

    def __init__(self, table: Table, columns: Sequence[int]) -> None:
        self._table, self._columns = table, columns

    def number(self, row: Row, column: int) -> int | float:
        table, text = self._table, row.cell(column)
        if (value := numerals.number(text)) is None:
            problem = f"holds {quoted(text)}, which is not a finite number" if text else "is empty"
            raise table.sheet.error(row, f"{table.place(row, column)} {problem}", self._remedy(row, column))
        if (mark := numerals.ambiguous_mark(text)) is None or mark == self._decimal_mark:
            return value
        thousands = int(text.replace(mark, ""))
        if mark in self._shown.thousands - self._shown.decimal:
            return thousands
        doubt = f"whose {numerals.MARKS[mark]} could be decimal or mark thousands"
        raise table.sheet.error(
            row,
            f"{table.place(row, column)} holds `{text}`, {doubt}",
            f"write `{text}0` for the decimal number, or `{thousands}` for the whole one",
        )

    @cached_property
    def _shown(self) -> numerals.Marks:
        return numerals.marks_in(row.cell(column) for row in self._table.rows for column in self._columns)

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The one mark that is decimal in these columns, or None if the file leaves it open."""
        decimal, thousands = self._shown
        if not decimal and self._table.sheet.separator == "," and self._table.rows[0].cells[1:]:
            decimal = {"."}  # where commas separate cells, the decimal mark is the point
        elif not decimal:
            # A point in another column proves nothing: it may be that of a date, or of a time such as 8.30.
            decimal = numerals.marks_in(cell for row in self._table.rows for cell in row.cells).decimal & {","}
        return next(iter(decimal)) if len(decimal) == 1 and not decimal & thousands else None

    def _remedy(self, row: Row, column: int) -> str | None:
        """A hint for a cell that holds no number."""
        header, text = self._table.header, row.cell(column)
        if not text:
            return "fill the gap, with 0 if that is meant: leaving it out would shift the values after it"
        if text.endswith("%"):
            return "write a share as a plain number, such as 0.12 for 12%"
        if header and self._columns[1:]:
            return f"to read one column, add `:` and its name; the columns are {', '.join(map(quoted, header.filled))}"
        return None


def _refuse_empty_rows(table: Table, column: int) -> None:
    """In a table of one column, an empty row cannot be told from a missing value."""
    rows_above = [row for row in table.sheet.rows if row.number < table.rows[0].number]
    top = rows_above[-1] if rows_above else Row(0, 0, [])
    for above, row in pairwise([top, *table.rows]):
        if empty_rows := row.number - above.number - 1:
            gap = Row(above.number + 1, row.line - empty_rows, [])
            message = f"{table.place(gap, column)} is empty, which could be a missing value or only a gap"
            raise table.sheet.error(gap, message, "fill the row, or delete it")


def _refuse_totals(table: Table, columns: Sequence[int], matrix: list[Numbers]) -> None:
    """Refuse a row that is labelled as a total, and a last row that stands out and holds the sums of the others."""
    hint = "delete the row, or if it holds ordinary values, label it like the others"
    for row in table.rows:
        label = next((cell for cell in row.cells if cell[:1].isalpha()), "")
        if SUMMARY.match(label):
            raise table.sheet.error(row, f"row {row.number} is labelled {quoted(label)}, like a row of totals", hint)
    if len(matrix) < 3:
        return
    *_, above, last = table.rows
    stands_out = last.number > above.number + 1 or _label_kind(last, columns) != _label_kind(above, columns)
    sums = [sum(column) for column in zip(*matrix[:-1], strict=True)]
    if stands_out and all(math.isclose(*pair, rel_tol=_TOTAL_RTOL) for pair in zip(sums, matrix[-1], strict=True)):
        raise table.sheet.error(last, f"row {last.number} holds the sum of those above it, like a row of totals", hint)


def _label_kind(row: Row, columns: Sequence[int]) -> tuple[bool, bool]:
    """Whether the first cell outside these columns is empty, and whether it starts with a letter."""
    label = row.cell(0 if columns[0] else columns[-1] + 1)
    return not label, label[:1].isalpha()
