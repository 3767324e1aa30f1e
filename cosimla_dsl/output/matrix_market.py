"""The chain's matrix in the Matrix Market format."""

from __future__ import annotations

import io
import textwrap
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from scipy.sparse import csr_array

    from cosimla_dsl import ir

# The format allows 1,024 characters to a line, `%` and its ending included. Readers in C count bytes.
_LINE_BYTES = 1020
_BYTES_PER_CHARACTER = 4  # at most, in UTF-8


def render(model: ir.Model, matrix: csr_array, states: NDArray[np.int64]) -> str:
    """Write the matrix in the Matrix Market format, with comments that list the state of each row."""
    from scipy.io import mmwrite

    entries = "rates" if model.continuous else "probabilities"
    names = " ".join(variable.name.replace(" ", "") for variable in model.variables)
    rows = (f" {row} {' '.join(map(str, state))}" for row, state in enumerate(states.tolist(), 1))
    first = int((states == model.initial).all(axis=1).argmax())
    start = [f" start {first + 1}"] if first else []
    comments = map(_folded, [f" transition {entries}", f" row {names}", *rows, *start])
    text = io.BytesIO()
    mmwrite(text, matrix, "\n".join(comments), symmetry="general")
    return text.getvalue().decode()


def _folded(comment: str) -> str:
    """Fold a comment that is too long for the format. It goes on in lines that start with `+`."""
    width = _LINE_BYTES if comment.isascii() else _LINE_BYTES // _BYTES_PER_CHARACTER
    return comment if len(comment) <= width else textwrap.fill(comment, width, subsequent_indent=" + ")
