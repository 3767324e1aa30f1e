"""A table as text for a terminal."""

from __future__ import annotations

from collections.abc import Container
from typing import TYPE_CHECKING, Any

from cosimla_dsl.errors import printable
from cosimla_dsl.result.answers import Distribution
from cosimla_dsl.result.table import ResultTable

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_MOST_BARS = 20
_BAR_WIDTH = 40
_HIDDEN_TAIL_MASS = 5e-4  # the mass at each end that a chart of many values leaves out
_LEAST_REST = 1e-6  # the values that have no bar get a row if their probability is above this
_EIGHTHS = " ▏▎▍▌▋▊▉"


def render(table: ResultTable, *, blocks: bool = True) -> str:
    """Write the table, its families, and a chart of each distribution. Without `blocks`, bars are drawn in ASCII."""
    parts = [_aligned([table.head, *table.rows], numbers=[len(table.head) - 2])] if table.rows else []
    for family in table.families:
        title = [printable(family.title, kept="")] if family.title else []
        parts.append(title + _aligned([family.head, *family.rows], family.numbers))
    for name, law in table.laws.items():
        if len(law.probabilities):
            head = [", ".join(law.names) or name, "probability", f"({name})" if law.names else ""]
            parts.append(_aligned([head, *_chart(law, blocks)], numbers=[1]))
    if table.proof:
        parts.append([printable(line, kept="") for line in table.proof])
    if table.fitted:
        notes = [printable(note, kept="") for note in table.fitted.notes]
        parts[:0] = [_aligned([table.fitted.head, *table.fitted.rows], numbers=[1]), notes]
    return printable("\n\n".join("\n".join(lines) for lines in [*parts, table.notes + table.footer]))


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len

    return cell_len(text)


def _aligned(rows: list[list[str]], numbers: Container[int]) -> list[str]:
    """Pad every cell but a row's last. The columns in `numbers` are aligned to the right."""
    rows = [[printable(cell, kept="") for cell in row] for row in rows]
    widths = [max(_width(row[column]) for row in rows if column < len(row) - 1) for column in range(len(rows[0]) - 1)]

    def padded(column: int, cell: str) -> str:
        gap = " " * (widths[column] - _width(cell))
        return gap + cell if column in numbers else cell + gap

    return ["  ".join([*(padded(*cell) for cell in enumerate(row[:-1])), row[-1]]).rstrip() for row in rows]


def _chart(law: Distribution, blocks: bool) -> list[list[str]]:
    numeric = law.values.ndim == 1 and law.values.dtype.kind in "iuf"
    bars = _binned(law.values, law.probabilities) if numeric else _likeliest(law.values, law.probabilities)
    top = max(mass for _, mass in bars) or 1.0
    rows = []
    for label, mass in bars:
        share = min(max(mass / top, 0), 1)
        whole, part = divmod(round(8 * _BAR_WIDTH * share), 8)
        rows.append([label, f"{mass:#.3g}", "█" * whole + _EIGHTHS[part] if blocks else "#" * whole])
    if (rest := float(law.probabilities.sum()) - sum(mass for _, mass in bars) + law.outside) > _LEAST_REST:
        rows.append(["others", f"{rest:#.3g}", ""])
    return rows


def _binned(values: NDArray[Any], masses: NDArray[np.float64]) -> list[tuple[str, float]]:
    """The label and mass of each bar. Neighbouring values are pooled, and the far tails left out."""
    import numpy as np

    order = np.argsort(values)
    first, last = 0, len(order) - 1
    if len(order) > _MOST_BARS:
        cumulative = np.cumsum(np.abs(masses[order]))
        first, last = np.searchsorted(cumulative, np.array([_HIDDEN_TAIL_MASS, 1 - _HIDDEN_TAIL_MASS]) * cumulative[-1])
    width = (last - first) // _MOST_BARS + 1
    runs = [order[start : start + width] for start in range(first, last + 1, width)]
    labels = ["..".join(dict.fromkeys(f"{values[end]:.10g}" for end in (run[0], run[-1]))) for run in runs]
    return [(label, float(masses[run].sum())) for label, run in zip(labels, runs, strict=True)]


def _likeliest(values: NDArray[Any], masses: NDArray[np.float64]) -> list[tuple[str, float]]:
    """Return the label and mass of a bar for each of the likeliest values, in their own order."""
    kept = sorted((-masses).argsort(kind="stable")[:_MOST_BARS])
    return [(", ".join(map(str, values[row : row + 1].ravel())), float(masses[row])) for row in kept]
