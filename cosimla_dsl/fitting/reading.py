"""From the cells of a table to `Observations`, in an order that does not depend on that of the rows."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.columns import TRUTH, Columns, Meaning, Role
from cosimla_dsl.fitting.observations import Design, Observations
from cosimla_dsl.languages.spreadsheets import numerals
from cosimla_dsl.languages.spreadsheets.sheet import Row
from cosimla_dsl.languages.spreadsheets.tables import Table, key_of, quoted
from cosimla_dsl.languages.spreadsheets.values import SUMMARY, CellReader
from cosimla_dsl.options import suggest

_MISSING = "", "na", "n/a", "#n/a", "nan"
_ANSWERS = TRUTH | {"no": 0, "yes": 1}
_LIKE_A_TIME = {"t", "time", "times", "timepoint", "date", "day", "days", "week", "weeks", "month", "months"}
_LIKE_A_TIME |= {"year", "years", "hour", "hours", "minute", "minutes", "seconds", "step"}
_LIKE_A_SUBJECT = {"id", "subject", "subjects", "subjectid", "patient", "patientid", "ptnum", "person", "individual"}


def read_observations(columns: Columns, continuous: bool) -> Observations:
    """Read and check every cell that has a meaning. A model that is not `continuous` counts its time in steps."""
    table = columns.table
    _refuse_totals(columns)
    observed, covariates = columns.having(Role.OBSERVED), columns.having(Role.COVARIATE)
    values, settings = _matrix(table, observed), _matrix(table, covariates)
    times, subjects = _times(columns, continuous), _subjects(columns)
    if subjects is not None and times is None:
        raise _subject_without_time(columns)
    if np.isnan(values).all():
        raise CosimlaError(f"{table.sheet.name} has no observation: each cell of a variable is empty or NA")
    keys = [key for key in (subjects, times, *settings.T, *values.T) if key is not None]
    order = np.lexsort(keys[::-1])
    subjects = None if subjects is None else subjects[order]
    return Observations(
        Design.LONG_RUN if times is None else Design.AT_TIMES if subjects is None else Design.PANEL,
        table.sheet.name,
        np.array([row.line for row in table.rows], np.int64)[order],
        tuple(each.name for each in observed.values()),
        values[order],
        tuple(each.name for each in covariates.values()),
        _carried_forward(table, list(covariates), settings[order], order, subjects),
        None if times is None else times[order],
        subjects,
    )


def doubts_on_design(columns: Columns) -> Iterator[str]:
    """Yield a warning for each column that looks like the time or the subject which the design lacks."""
    source, covariates = columns.table.sheet.name, columns.having(Role.COVARIATE).values()
    for role, name, lookalikes, reading in (
        (Role.TIME, "time", _LIKE_A_TIME, "draws from the long-run law"),
        (Role.SUBJECT, "subject", _LIKE_A_SUBJECT, "independent"),
    ):
        if columns.having(role):
            continue
        outcome = f"so the rows are taken to be {reading}; if it is the {name},"
        for ignored in columns.ignored.values():
            if key_of(ignored.partition("(")[0].partition("[")[0]) in lookalikes:
                yield f"the column {quoted(ignored)} of {source} is ignored, {outcome} name it `{name}`"
        for own in covariates:
            if key_of(own.name) in (name, name[0]):
                remedy = "give the parameter another name" if own.name == name else f"name the column `{name}`"
                yield f"the column `{own.name}` of {source} sets the model's parameter, {outcome} {remedy}"


def _error(table: Table, row: Row, column: int, problem: str, hint: str | None = None) -> CosimlaError:
    return table.sheet.error(row, f"{table.place(row, column)} {problem}", hint)


def _column(table: Table, column: int, read: Callable[[Row], float]) -> Floats:
    """Read each distinct text of a column once, at the first row that has it."""
    numbers: dict[str, float] = {}
    for row in table.rows:
        if (text := row.cell(column)) not in numbers:
            numbers[text] = read(row)
    return np.array([numbers[row.cell(column)] for row in table.rows], float)


def _matrix(table: Table, meanings: dict[int, Meaning]) -> Floats:
    """The numbers in these columns, by row and column."""
    found = [_column(table, column, _reader(table, column, meaning)) for column, meaning in meanings.items()]
    return np.array(found, float).reshape(len(found), len(table.rows)).T


def _reader(table: Table, column: int, meaning: Meaning) -> Callable[[Row], float]:
    """Return the function that gives a cell's number or code, or NaN if the cell was not observed."""
    cells, variable = CellReader(table, [column]), meaning.variable
    has_names = bool(meaning.codes) and meaning.codes != TRUTH
    codes = {key_of(name): code for name, code in meaning.codes.items()} if has_names else _ANSWERS

    def read(row: Row) -> float:
        text = row.cell(column)
        if (code := meaning.codes.get(text, codes.get(key_of(text)))) is not None:
            return code
        if text.casefold() in _MISSING:
            return math.nan
        if has_names or (meaning.codes and numerals.number(text) not in (0, 1)):
            problem = f"holds {quoted(text)}, which is no value of `{meaning.name}`"
            raise _error(table, row, column, problem, suggest(text, meaning.codes))
        number = cells.number(row, column)
        if variable and number != int(number):
            raise _error(table, row, column, f"holds {quoted(text)}, but `{meaning.name}` is a whole number")
        if variable and not _is_within(number, variable.low, variable.high):
            domain = "..".join("" if end is None else str(end) for end in (variable.low, variable.high))
            problem = f"holds {quoted(text)}, which is outside the domain {domain} of `{meaning.name}`"
            raise _error(table, row, column, problem, "if it was not observed, leave the cell empty or write NA")
        return number

    return read


def _is_within(number: float, low: int | None, high: int | None) -> bool:
    return (low is None or low <= number) and (high is None or number <= high)


def _times(columns: Columns, continuous: bool) -> Floats | None:
    table, column = columns.table, next(iter(columns.having(Role.TIME)), None)
    if column is None:
        return None
    cells = CellReader(table, [column])

    def read(row: Row) -> float:
        if (text := row.cell(column)).casefold() in _MISSING:
            raise _error(table, row, column, "has no time", "give the time, or delete the row")
        if not numerals.is_number(text) or (time := cells.number(row, column)) < 0:
            hint = "a time is a number from 0 on: the time since the start, in the model's unit"
            raise _error(table, row, column, f"holds {quoted(text)}, which is no time", hint)
        if not continuous and time != int(time):
            raise _error(table, row, column, f"holds {quoted(text)}, but a dtmc counts whole steps")
        return time

    return _column(table, column, read)


def _subjects(columns: Columns) -> Ints | None:
    """Number the subjects in the order of their names."""
    table, column = columns.table, next(iter(columns.having(Role.SUBJECT)), None)
    if column is None:
        return None
    if nameless := next((row for row in table.rows if row.cell(column) in ("", "NA")), None):
        raise _error(table, nameless, column, "names no subject", "repeat the subject in each of its rows")
    names = [row.cell(column) for row in table.rows]
    numbers = {name: number for number, name in enumerate(sorted(set(names)))}
    return np.array([numbers[name] for name in names], np.int64)


def _subject_without_time(columns: Columns) -> CosimlaError:
    assert columns.table.header
    hint = "name the column of times `time`; or if the rows are independent, rename `subject`"
    if any(meaning.name == "time" for meaning in columns.meanings.values()):
        hint = "the column `time` stands for the model's own `time`, so give that another name in the model"
    return columns.table.sheet.error(columns.table.header, "there is a column `subject`, but none for the time", hint)


def _carried_forward(table: Table, columns: list[int], settings: Floats, order: Ints, subjects: Ints | None) -> Floats:
    """Fill each gap in the sorted covariates from the subject's row before it, and refuse a gap that has none."""
    for row, place in np.argwhere(np.isnan(settings)):
        if subjects is None or row == 0 or subjects[row] != subjects[row - 1]:
            which = "each row" if subjects is None else "a subject's first row"
            hint = f"{which} needs a value for a parameter that has a column"
            raise _error(table, table.rows[order[row]], columns[place], "has no value", hint)
        settings[row, place] = settings[row - 1, place]
    return settings


def _refuse_totals(columns: Columns) -> None:
    """Refuse a last row with a label such as `Total`, which no other row has. It would pass for an observation."""
    table = columns.table
    *others, last = table.rows
    for column, label in enumerate(last.cells):
        is_label = column not in columns.meanings or columns.meanings[column].role is Role.SUBJECT
        if is_label and SUMMARY.match(label) and all(row.cell(column) != label for row in others):
            message = f"row {last.number} is labelled {quoted(label)}, like a row of totals"
            raise table.sheet.error(last, message, "delete the row, or if it is an observation, label it otherwise")
