"""Match the names of a matrix's columns to those of its rows."""

import re
from collections.abc import Sequence

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.languages.spreadsheets.tables import quoted


def matched(place: str, rows: Sequence[str], columns: Sequence[str]) -> tuple[Sequence[str], Sequence[int]]:
    """Return the names of the states, and for each state its column. Either list of names may be empty."""
    in_order = range(len(rows or columns))
    for spelling in (str, _key):
        position = {spelling(name): column for column, name in enumerate(columns)}
        if len(position) == len(columns) and set(position) == set(map(spelling, rows)):
            return rows, [position[spelling(name)] for name in rows]
    if _only_count(columns) and _only_count(rows):
        given = rows or columns
        return given if given[:1] == ["0"] and not (rows and columns) else (), in_order
    if _only_count(columns) or _only_count(rows):
        return rows if _only_count(columns) else columns, in_order
    if list(rows) == list(columns):  # `Matrix` says which name comes twice
        return rows, in_order
    raise CosimlaError(
        f"{place}: {mismatch(rows, columns) or 'two states have the same name'}",
        hint="the rows and the columns need the same names, in any order",
    )


def mismatch(rows: Sequence[str], columns: Sequence[str]) -> str | None:
    """Say which name is only that of a column, or only that of a row."""
    for names, others, kind, other in ((columns, rows, "column", "row"), (rows, columns, "row", "column")):
        keys = set(map(_key, others))
        if lone := [name for name in names if _key(name) not in keys]:
            return f"the {kind} {quoted(lone[0])} has no {other} of that name"
    return None


def _key(name: str) -> str:
    """One spelling for names that differ in case, or as `very.wet` and `X2`, which R makes of `very wet` and `2`."""
    return "".join(filter(str.isalnum, re.sub(r"^X(?=\d)", "", name).casefold()))


def _only_count(names: Sequence[str]) -> bool:
    """Whether these are no names, or those that R and pandas make up: 1, 2, …, or V1, V2, …, or 0, 1, …."""
    series = (("", 0), ("", 1), ("V", 1), ("X", 1))
    return any(all(name == f"{stem}{k}" for k, name in enumerate(names, first)) for stem, first in series)
