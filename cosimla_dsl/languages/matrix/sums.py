"""Decide from the sums of its rows whether a matrix is a `dtmc` or a `ctmc`, or say why it is neither.

A row of rates is judged against its own size, so rates of very different sizes neither hide nor cause a fault.
"""

from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.ir import PROBABILITY_SLACK
from cosimla_dsl.languages.matrix.entries import Matrix, off_diagonal, rows_of

_NOISE = 1e-13  # what arithmetic in doubles leaves in the sum of a row of size 1
_MENDED = 1e-5  # the largest gap that is closed with a warning: that of single precision, or of six decimals
_ROUNDED = 0.03  # a gap up to this may come from entries with two decimals


@immutable(eq=False)
class Chain:
    """A matrix whose rows add up."""

    continuous: bool
    moves: Any  # a CSR array of the rates or probabilities off the diagonal
    staying: Floats  # by state, the probability of no move; 0 in a ctmc
    warnings: tuple[str, ...]


def chain_of(matrix: Matrix) -> Chain:
    entries = matrix.entries
    with np.errstate(all="ignore"):  # a sum that overflows is refused
        _refuse_entries(matrix, ~np.isfinite(entries.data), "which is not a finite number", _if_not_finite)
        moves, diagonal, sums = off_diagonal(entries), entries.diagonal(), entries.sum(axis=1)
        is_stochastic = np.mean(abs(sums - 1) <= _ROUNDED) > 0.5
        continuous = not entries.nnz or bool(diagonal.min() < 0 and not is_stochastic)
        # A probability that was found as 1 minus the others may be a little below 0.
        is_diagonal = rows_of(entries) == entries.indices
        least = np.where(is_diagonal, -np.inf if continuous else -_NOISE, 0.0)
        _refuse_entries(matrix, entries.data < least, "which is negative", _if_negative)
        leaving = moves.sum(axis=1)
        gaps = _gaps(sums, leaving, continuous)
        if matrix.is_emitted:
            _refuse_truncated(matrix, gaps, sums, continuous)
        if len(wrong := np.flatnonzero(~(abs(gaps) <= _MENDED))):
            hint = _likely_cause(matrix, continuous, gaps, sums)
            raise matrix.error(int(wrong[0]), _complaint(matrix, wrong, sums, continuous), hint)
    if continuous:
        doubtful, remedy = abs(gaps) > PROBABILITY_SLACK, "the diagonal is replaced by minus the sum of the other rates"
        staying = np.zeros(matrix.size)
    else:
        # Where a state is seldom left, even a tiny loss could be a missing move that matters.
        doubtful = (abs(gaps) > PROBABILITY_SLACK) | (-gaps > _NOISE + _MENDED * leaving)
        remedy = "each row is divided by its sum"
        moves.data /= np.repeat(sums, np.diff(moves.indptr))
        staying = np.maximum(diagonal, 0) / sums
    warnings = []
    if len(rows := np.flatnonzero(doubtful)):
        complaint = _complaint(matrix, rows, sums, continuous)
        warnings.append(f"{matrix.place(int(rows[0]))}: {complaint}. That is taken for rounding, and {remedy}")
    return Chain(continuous, moves, staying, tuple(warnings))


def _gaps(sums: Floats, leaving: Floats, continuous: bool) -> Floats:
    """By how much each sum is too large: for rates, as a share of the rate of leaving."""
    return np.where(sums == 0, 0.0, sums / leaving) if continuous else sums - 1


def _complaint(matrix: Matrix, rows: Any, sums: Floats, continuous: bool) -> str:
    others = len(rows) - 1
    more = f", and {others:,} other {'row is' if others == 1 else 'rows are'} off too" if others else ""
    return f"{matrix.label('row', int(rows[0]))} adds up to {sums[rows[0]]:.13g}, not {int(not continuous)}{more}"


def _refuse_entries(matrix: Matrix, faulty: Any, problem: str, hint: Any) -> None:
    if faulty.any():
        entries, entry = matrix.entries, int(faulty.argmax())
        row, column = int(rows_of(entries)[entry]), int(entries.indices[entry])
        cell = f"{matrix.label('row', row)}, {matrix.label('column', column)}"
        raise matrix.error(row, f"{cell} holds {entries.data[entry]:.13g}, {problem}", hint(entries))


def _if_not_finite(entries: Any) -> str:
    return "write 0 where there is no transition. A row of counts that is divided by a sum of 0 gives NaN"


def _if_negative(entries: Any) -> str:
    if off_diagonal(entries).max() <= 0 <= entries.diagonal().min():
        return "all the signs seem to be reversed: in a matrix of rates, only the diagonal is negative"
    return "no probability is negative, and a matrix of rates has negative entries only on its diagonal"


def _refuse_truncated(matrix: Matrix, gaps: Floats, sums: Floats, continuous: bool) -> None:
    if len(losing := np.flatnonzero(gaps < -_NOISE)):
        raise CosimlaError(
            f"{matrix.place(int(losing[0]))}: {_complaint(matrix, losing, sums, continuous)}",
            hint="`--emit matrix` wrote a truncated chain, whose rows lose the mass of the moves that leave the set. "
            "Solve the model itself; or if it is finite, emit it with no `truncation` and a larger --max-states",
        )


def _likely_cause(matrix: Matrix, continuous: bool, gaps: Floats, sums: Floats) -> str:
    entries = matrix.entries
    columns = _gaps(entries.sum(axis=0), off_diagonal(entries).sum(axis=0), continuous)
    worst, worst_column = abs(gaps).max(), abs(columns).max()
    if worst_column <= _MENDED or worst_column <= _ROUNDED < worst:
        return (
            f"the columns add up to {int(not continuous)}, so the matrix seems to be transposed: "
            "a row must hold the transitions out of its state"
        )
    if continuous:
        rounding = "the rates seem to be rounded; " if worst <= _ROUNDED else ""
        return f"{rounding}in a matrix of rates, the diagonal is minus the sum of the row's other entries"
    return _cause_without_negatives(entries, gaps, sums)


def _cause_without_negatives(entries: Any, gaps: Floats, sums: Floats) -> str:
    is_right = abs(gaps) <= _MENDED
    if abs(gaps).max() <= _ROUNDED:
        return (
            "the entries seem to be rounded: give more digits or fractions such as 1/3, or divide each row by its sum"
        )
    if (abs(sums / 100 - 1) <= _ROUNDED).all():
        return "the entries seem to be percentages: divide them by 100, or in a CSV file write them with `%`"
    if (is_right | (sums == 0)).all():
        return "a state that is never left needs a 1 on the diagonal"
    if is_right.mean() < 0.5 and not entries.diagonal().any():
        return (
            "the diagonal is missing. For rates, it is minus the sum of the row's other entries; "
            "for probabilities, 1 minus that sum"
        )
    if is_right.mean() < 0.5 and (entries.data % 1 == 0).all():
        return (
            "the entries seem to be counts: divide each row by its sum. "
            "If the file holds data and not a matrix, name a model first, and give the file to `--data`"
        )
    if np.allclose(2 * entries.diagonal(), sums, rtol=_MENDED, atol=0):
        return "if these are rates, the diagonal lacks its minus signs"
    return "rows of probabilities add up to 1, and rows of rates to 0: look for a missing or mistyped entry"
