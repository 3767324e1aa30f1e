"""A table from Python as the text of a CSV file, so that one reader serves both, and a record can hold it."""

import csv
import io
import math
from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

from cosimla_dsl.errors import Source, UsageError
from cosimla_dsl.languages.spreadsheets.numerals import ambiguous_mark

NAME = "data"


def as_source(table: Any) -> Source:
    """Write a pandas DataFrame, or a mapping from names to columns. The header is line 1, and the first row line 2."""
    if not (isinstance(table, Mapping) or hasattr(table, "columns")):
        raise UsageError(f"data must be a path, a DataFrame or a dict of columns, not {type(table).__name__}")
    if named := [name for name in getattr(getattr(table, "index", None), "names", ()) if name is not None]:
        table = table.reset_index([name for name in named if name not in table.columns])
    pairs = [(str(name), _cells(str(name), column)) for name, column in table.items()]
    if len({len(cells) for _, cells in pairs}) > 1:
        lengths = ", ".join(f"`{name}` has {len(cells):,}" for name, cells in pairs)
        raise UsageError(f"the columns of the data differ in length: {lengths}")
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(zip(*([name, *cells] for name, cells in pairs), strict=True))
    return Source(NAME, text.getvalue())


def _cells(name: str, column: Any) -> list[str]:
    if isinstance(column, str | Mapping) or not hasattr(column, "__len__") or getattr(column, "ndim", 1) != 1:
        raise UsageError(f"the column `{name}` of the data must be a list or an array with one dimension")
    if hasattr(column, "isna"):  # pandas has several kinds of missing value
        return ["NA" if is_missing else _cell(value) for value, is_missing in zip(column, column.isna(), strict=True)]
    return list(map(_cell, column))


def _cell(value: Any) -> str:
    if getattr(getattr(value, "dtype", None), "kind", None) in ("m", "M"):  # NumPy counts a duration as an integer
        return str(value)
    if isinstance(value, Real) and not isinstance(value, Integral):
        text = repr(float(value))
        return "NA" if math.isnan(value) else text + "0" if ambiguous_mark(text) else text
    # A separator in a text could pass for that of the file.
    return "NA" if value is None else " ".join(str(value).replace(";", ",").split())
