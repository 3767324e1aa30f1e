"""A matrix that is a Python object: nested lists, an array, a sparse matrix or a DataFrame."""

from collections.abc import Iterable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.errors import CosimlaError, Source, UsageError
from cosimla_dsl.languages.matrix.archive import packed
from cosimla_dsl.languages.matrix.entries import compressed
from cosimla_dsl.languages.matrix.labels import matched

_FILE = "matrix.npz"


def source_of(matrix: Any, names: Iterable[str | int] | None) -> Source:
    """Return a copy of the matrix as the text of an `.npz` file, which a record can hold."""
    if isinstance(matrix, str | bytes) or not isinstance(matrix, Iterable):
        raise UsageError("from_matrix takes lists, an array, a sparse matrix or a DataFrame", hint="load reads a file")
    if isinstance(names, str) or not isinstance(names, Iterable | None):
        raise UsageError(f"names must be a list with a name for each state, not {names!r}")
    entries, labels = compressed(_FILE, matrix if sparse.issparse(matrix) else _array(matrix)), list[str]()
    if hasattr(matrix, "columns") and hasattr(matrix, "index"):
        found, columns = matched(_FILE, _labels(matrix.index), _labels(matrix.columns))
        entries, labels = entries[:, list(columns)] if columns else entries, list(found)
    return packed(_FILE, entries, labels if names is None else list(map(str, names)))


def _array(matrix: Any) -> Any:
    try:
        array = np.asarray(matrix)
    except ValueError:
        raise CosimlaError(f"{_FILE}: the matrix is not square: its rows differ in length") from None
    is_real = array.dtype == object and all(isinstance(entry, Real) for entry in array.flat)  # fractions, say
    return array.astype(float) if is_real else array


def _labels(index: Any) -> Sequence[str]:
    """The labels of a DataFrame's rows or columns; none if pandas has only counted them."""
    is_default = getattr(index, "start", None) == 0 and getattr(index, "step", None) == 1
    return [] if is_default else [str(label) for label in index]
