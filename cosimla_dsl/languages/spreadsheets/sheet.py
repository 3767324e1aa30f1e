"""Split a CSV file into rows of cells, whichever separator it has."""

import csv
import io
import os
import re
from typing import NamedTuple

from cosimla_dsl.errors import CosimlaError, Source
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import limits
from cosimla_dsl.languages import text
from cosimla_dsl.languages.spreadsheets.numerals import is_number

# The comma is last, so that it loses a tie: in `1,5;2,5` it is decimal.
_SEPARATORS = "\t;,"
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[\t;, ]*\n', re.IGNORECASE)
# How much of a file is tried with each separator: far more than any title, and quick to split.
_SAMPLED_CHARACTERS = 50_000


class Row(NamedTuple):
    """A row that is not empty. Its cells have no spaces around them."""

    number: int  # as a spreadsheet counts rows
    line: int  # as an editor counts lines, of which a quoted cell may take several
    cells: list[str]

    def cell(self, column: int) -> str:
        """The text in a column, counted from 0. A short row ends in empty cells."""
        return self.cells[column] if column < len(self.cells) else ""

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


@immutable
class Sheet:
    """The rows of a file, without the empty ones."""

    name: str
    rows: list[Row]
    separator: str
    lines: list[str] | None  # the text that was split, or None if a `sep=` line leaves no doubt about the separator

    def error(self, row: Row, message: str, hint: str | None = None) -> CosimlaError:
        return CosimlaError(f"{self.name}:{row.line}: {message}", hint=hint)


def read_sheet(path: str) -> Sheet:
    return sheet_of(read_source(path))


def read_source(path: str) -> Source:
    """Read the text of a CSV file."""
    if os.path.exists(path) and not (os.path.isfile(path) or os.path.isdir(path)):
        raise CosimlaError(f"{path} is a device or a pipe, not a file")
    return text.read(path, remedy="save the sheet as CSV")


def sheet_of(source: Source) -> Sheet:
    """Split a text whose cells are separated by commas, semicolons or tabs, or by what its `sep=` line says."""
    path, content = source.name, source.text
    declared = _SEPARATOR_LINE.match(content)
    separator = declared[1] if declared else _likeliest_separator(content[:_SAMPLED_CHARACTERS])
    rows = _rows(path, content[declared.end() :] if declared else content, separator, 2 if declared else 1)
    if not rows:
        raise CosimlaError(f"{path} is empty")
    return Sheet(path, rows, separator, None if declared else content.split("\n"))


def _likeliest_separator(sample: str) -> str:
    """The separator that splits a number off in the most rows. `csv.Sniffer` takes decimal commas for separators."""

    def rows_with_a_number(separator: str) -> int:
        rows = csv.reader(io.StringIO(sample), delimiter=separator, skipinitialspace=True)
        return sum(len(cells) > 1 and any(is_number(_tidy(cell)) for cell in cells) for cells in rows)

    return max((each for each in _SEPARATORS if each in sample), key=rows_with_a_number, default=",")


def _rows(path: str, content: str, separator: str, first_line: int) -> list[Row]:
    # Windows programs that end each line twice leave an empty line after every row, which is no missing value.
    step = 2 if content.count("\n") == 2 * content.count("\n\n") else 1
    rows: list[Row] = []
    line = first_line
    try:
        reader = csv.reader(io.StringIO(content), delimiter=separator, skipinitialspace=True, strict=True)
        for count, cells in enumerate(reader):
            if any(cells) and any(tidy := [_tidy(cell) for cell in cells]):
                rows.append(Row(count // step + 1, line, tidy))
            if len(rows) > limits.ELEMENTS:
                raise limits.exceeded(f"{path} has too many rows", limits.ELEMENTS, None)
            line = first_line + reader.line_num
    except (csv.Error, ValueError) as error:
        hint = 'a cell that starts with a quote must end with one, and a quote inside it is written ""'
        raise CosimlaError(f"{path}:{line}: cannot split this row into cells: {error}", hint=hint) from None
    return rows


def _tidy(cell: str) -> str:
    return (cell if cell.isascii() and cell.isprintable() else text.plain(cell)).strip()
