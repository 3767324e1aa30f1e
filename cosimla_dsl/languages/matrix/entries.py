"""A square matrix as it was read, before anything is known of its sums."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import limits
from cosimla_dsl.languages.spreadsheets.tables import quoted


@immutable(eq=False)
class Matrix:
    """The entries of a file, and what its messages need. Rows and columns are counted from 0."""

    file: str
    entries: Any  # a square CSR array of reals, with no duplicates and no stored zeros
    names: Sequence[str] = ()  # of the states; empty if they are only numbered
    line_of: Callable[[int], int | None] = lambda row: None
    start: int = 0
    is_emitted: bool = False  # `--emit matrix` wrote it, so its digits are complete

    def __post_init__(self) -> None:
        if self.names and len(self.names) != self.size:
            raise CosimlaError(f"{self.file}: there are {len(self.names):,} names for {self.size:,} states")
        seen: set[str] = set()
        for row, name in enumerate(self.names):
            if not name or name in seen:
                problem = "has the name of an earlier row" if name else "has no name"
                raise self.error(row, f"{self.label('row', row)} {problem}", "give each state a name of its own")
            seen.add(name)

    @property
    def size(self) -> int:
        return int(self.entries.shape[0])

    def label(self, kind: str, state: int) -> str:
        """Name a row or a column for a message, as in "row 2 (`cloudy`)"."""
        return f"{kind} {state + 1}" + (f" ({quoted(self.names[state])})" if self.names and self.names[state] else "")

    def place(self, row: int) -> str:
        line = self.line_of(row)
        return self.file if line is None else f"{self.file}:{line}"

    def error(self, row: int, message: str, hint: str | None = None) -> CosimlaError:
        return CosimlaError(f"{self.place(row)}: {message}", hint=hint)


def check_shape(file: str, shape: tuple[int, ...]) -> None:
    """Refuse a shape that is not square, or is too large."""
    if len(shape) != 2:
        raise CosimlaError(f"{file}: a matrix has rows and columns, but this has the shape {shape}")
    if shape[0] != shape[1]:
        message = f"{file}: the matrix is not square: it is {shape[0]:,} by {shape[1]:,}"
        raise CosimlaError(message, hint="each state needs one row and one column")
    if not shape[0]:
        raise CosimlaError(f"{file}: the matrix is empty")
    if shape[0] > limits.MATRIX_STATES:
        raise limits.exceeded(f"{file} has too many states", limits.MATRIX_STATES, None)


def check_count(file: str, entries: int) -> None:
    if entries > limits.MATRIX_ENTRIES:
        raise limits.exceeded(f"{file} has too many entries", limits.MATRIX_ENTRIES, None)


def compressed(file: str, numbers: Any) -> Any:
    """Return a dense or sparse matrix as a new CSR array of reals. Entries that are given twice are added."""
    check_shape(file, numbers.shape)
    if numbers.dtype.kind not in "biuf":
        kind = "complex numbers" if numbers.dtype.kind == "c" else "text or other objects"
        raise CosimlaError(f"{file}: the matrix holds {kind}", hint="its entries must be real numbers")
    check_count(file, numbers.nnz if sparse.issparse(numbers) else int(np.count_nonzero(numbers)))
    entries = sparse.csr_array(numbers.astype(float))
    entries.sum_duplicates()
    entries.eliminate_zeros()
    return entries


def rows_of(entries: Any) -> Any:
    """The row of each stored entry."""
    return np.repeat(np.arange(entries.shape[0], dtype=np.int32), np.diff(entries.indptr))


def off_diagonal(entries: Any) -> Any:
    moves = entries.copy()
    moves.data[rows_of(moves) == moves.indices] = 0
    moves.eliminate_zeros()
    return moves
