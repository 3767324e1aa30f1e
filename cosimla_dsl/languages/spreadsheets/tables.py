"""Find the table in a sheet: the header below any title, and the rows of values below that."""

import re
import unicodedata
from itertools import takewhile

from cosimla_dsl.errors import CosimlaError, suggestion
from cosimla_dsl.immutable import immutable
from cosimla_dsl.languages.spreadsheets.numerals import is_number
from cosimla_dsl.languages.spreadsheets.sheet import Row, Sheet
from cosimla_dsl.languages.text import plain

# A faulty or missing value, which must not pass for a name: 12%, $3, 08:00, about 2.5, #DIV/0!, -, NaN, n/a.
_LIKE_A_VALUE = re.compile(
    r"\W*\d.*|.*\d[.,]\d.*|#\S+|[-?.]+|[-+]?(nan|inf|infinity|∞|n/?a|null|none|true|false)", re.IGNORECASE
)
_LONGEST_QUOTE = 60  # characters of a cell that a message shows


@immutable
class Table:
    """Some rows of a sheet, and the header above them if there is one. Columns are counted from 0."""

    sheet: Sheet
    header: Row | None
    rows: list[Row]

    def __post_init__(self) -> None:
        if self.header and not self.rows:
            raise self.sheet.error(self.header, "there are no values below the header")
        self._refuse_split_numbers()
        self._refuse_long_rows()

    @property
    def columns(self) -> range:
        """The columns from the first to the last that holds anything."""
        rows = [self.header, *self.rows] if self.header else self.rows
        used = {column for row in rows for column, cell in enumerate(row.cells) if cell}
        return range(min(used), max(used) + 1)

    def place(self, row: Row, column: int) -> str:
        """Name a cell for a message, as in "row 4, column `Calls`"."""
        name = self.header.cell(column) if self.header else ""
        return f"row {row.number}, column {quoted(name) if name else column + 1}"

    def _refuse_split_numbers(self) -> None:
        """Refuse lines such as `2,5`, unless the header or a `sep=` line shows that they hold several cells."""
        lines = self.sheet.lines
        if self.sheet.separator != "," or lines is None or (self.header and self.header.cells[1:]):
            return
        split = next((row for row in self.rows if row.cells[1:]), None)
        if split and all(is_number(plain(lines[row.line - 1]).strip()) for row in self.rows):
            raise self.sheet.error(
                split,
                f"{quoted(lines[split.line - 1])} could be one number with a decimal comma, or several cells",
                "add the first line `sep=;` if it is one number, or `sep=,` if the commas separate cells",
            )

    def _refuse_long_rows(self) -> None:
        """Refuse a row that goes on past the header, since its cells may have slipped into other columns."""
        if not self.header:
            return
        named = max(column for column, name in enumerate(self.header.cells) if name) + 1
        for row in self.rows:
            if len(row.cells) > len(self.header.cells) and any(row.cells[named:]):
                raise self.sheet.error(
                    row,
                    f"row {row.number} has {len(row.cells)} cells, but the header has {len(self.header.cells)}",
                    f"put a cell that holds `{self.sheet.separator}` in quotes, or name every column",
                )


def table_with(sheet: Sheet, name: str) -> tuple[Table, int]:
    """Return the table whose header has this name, and the name's column. Case and spaces do not count."""
    key = key_of(name)
    if re.fullmatch(r"\d{1,3}", key) and int(key) <= max(len(row.cells) for row in sheet.rows):
        raise CosimlaError(f"`{name}` could be the position of a column, or a cell", hint=_choice(sheet, name))
    found: tuple[int, list[int]] | None = None
    for position, row in enumerate(sheet.rows):
        if found and _has_number(row):
            break
        # A title may have the name too, so the last row that has it before the values is the header.
        if columns := [column for column, cell in enumerate(row.cells) if cell and key_of(cell) == key]:
            found = position, columns
    if not found:
        raise CosimlaError(f"{sheet.name} has no column {quoted(name)}", hint=_choice(sheet, name))
    position, (column, *others) = found
    header = sheet.rows[position]
    if others:
        message = f"columns {column + 1} and {others[0] + 1} are both named {quoted(name)}"
        raise sheet.error(header, message, "rename one; letter case and spaces do not count")
    return Table(sheet, header, sheet.rows[position + 1 :]), column


def whole_table(sheet: Sheet) -> Table:
    """Return the table when no name is known. Only what cannot be a row of values is taken for a title or a header."""
    words = list(takewhile(lambda row: not _has_number(row), sheet.rows))
    if len(words) == len(sheet.rows):
        words = words[:1]  # so that the message is about the first cell below the header
    width = max(len(row.filled) for row in sheet.rows[len(words) :] or words)
    for position, row in enumerate(words):
        below = words[position + 1 : position + 2]
        if below and (below[0].number > row.number + 1 or row.cells[0].startswith("# ")):
            continue  # a title that is set apart from more words
        if all(map(_LIKE_A_VALUE.fullmatch, row.filled)):
            return Table(sheet, None, sheet.rows[position:])
        if len(row.filled) >= width or _is_header_of_labels(row, width):
            return Table(sheet, row, sheet.rows[position + 1 :])
    return Table(sheet, None, sheet.rows[len(words) :])


def quoted(cell: str) -> str:
    """A cell's text as a message shows it: on one line, and not too long."""
    text = " ".join(cell.split())
    return f"`{text}`" if len(text) <= _LONGEST_QUOTE else f"`{text[:_LONGEST_QUOTE]}…`"


def _is_header_of_labels(row: Row, width: int) -> bool:
    """Whether the row names all the columns but the first, which then holds the labels of the rows."""
    return not row.cells[0] and len(row.filled) == width - 1


def _has_number(row: Row) -> bool:
    return any(map(is_number, row.cells))


def key_of(name: str) -> str:
    """One spelling for the names that differ only in letter case, spaces or typography."""
    return "".join(unicodedata.normalize("NFKC", plain(name)).casefold().replace("_", " ").split())


def _choice(sheet: Sheet, name: str) -> str:
    """A hint that lists the columns, after the one that is nearest to this name."""
    width = max(len(row.filled) for row in sheet.rows)
    above_values = list(takewhile(lambda row: not _has_number(row) or len(row.filled) < width, sheet.rows))
    words = [row for row in above_values if not _has_number(row)]
    names = max(words or sheet.rows, key=lambda row: len(row.filled)).filled
    listed = f"{'the columns are' if words else 'the first row holds'} {', '.join(map(quoted, names))}"
    nearest = suggestion(name, names)
    return f"{nearest} {listed[0].upper()}{listed[1:]}" if nearest else listed
