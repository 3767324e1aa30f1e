"""Plots of one distribution: bars for one expression, and a heat map for two."""

import math
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from numpy.typing import NDArray

from cosimla_dsl.output.plots.canvas import BLUE, ORANGE
from cosimla_dsl.output.plots.scales import LONGEST_LABEL, MOST_BINS, log_ticks, short, whole_ticks
from cosimla_dsl.result import Distribution

_EDGE_NOTE = " From the marked values, one step can leave the states that were solved exactly."
_TAILS_NOTE = " Tails too low to see are cut off."
_HEAT_MAP_DECADES = 12  # the powers of ten that its colours tell apart


def label_of(law: Distribution, column: int) -> str:
    return short(law.names[column], LONGEST_LABEL) if law.names else "value"


def column_of(values: NDArray[Any], column: int) -> NDArray[Any]:
    """One expression's values, as reals or else as names."""
    picked = values if values.ndim == 1 else values[:, column]
    named = len(picked) and isinstance(picked[:1].tolist()[0], str | bool)
    return picked.astype(str if named else float)


def _bulk(masses: NDArray[Any]) -> slice:
    """Return the slice of the masses that is left when the tails too low to see are cut off."""
    (seen,) = np.nonzero(masses >= 1e-4 * max(masses.max(), 0))
    return slice(seen[0], seen[-1] + 1) if len(seen) else slice(None)


def _bins(values: NDArray[Any], axis: Any) -> tuple[NDArray[np.intp], NDArray[Any]]:
    """Lay values out along an axis and set its ticks. Return the bin of each value, and the bins' borders."""
    distinct, where = np.unique(values, return_inverse=True)
    if distinct.dtype.kind != "f" or not np.isfinite(distinct).all():
        step = math.ceil(len(distinct) / 20)
        axis.set_ticks(range(0, len(distinct), step), list(map(short, distinct[::step])))
        return where, np.arange(len(distinct) + 1) - 0.5
    if (distinct == distinct.round()).all():
        whole_ticks(axis)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    width = gap * np.ceil(((distinct[-1] - distinct[0]) / gap + 1) / MOST_BINS)
    bins = ((values - distinct[0] + gap / 2) // width).astype(np.intp)
    return bins, distinct[0] - gap / 2 + width * np.arange(bins.max() + 2)


def _pooling(values: NDArray[Any], bins: NDArray[np.intp]) -> str:
    return " Neighbouring values are pooled." if len(np.unique(bins)) < len(np.unique(values)) else ""


def bars(law: Distribution, axes: Axes) -> str:
    """Plot the distribution of one expression as a bar chart."""
    values = column_of(law.values, 0)
    kept = np.argsort(values)
    if values.dtype.kind == "f" and len(values) > 30:
        kept = kept[_bulk(law.probabilities[kept])]
    bins, borders = _bins(values[kept], axes.xaxis)
    masses, on_edge = np.bincount(bins, law.probabilities[kept]), np.bincount(bins, law.on_edge[kept]) > 0
    # In a marginal distribution every value may occur on the edge, and then the marks would say nothing.
    marked = on_edge & (not on_edge.all())
    width = np.diff(borders) * (0.85 if len(masses) <= 80 else 1)
    centres = (borders[1:] + borders[:-1]) / 2
    axes.bar(centres, masses, width, color=BLUE)
    if marked.any():
        _mark_edge(axes, centres[marked], masses[marked])
    axes.set(xlabel=label_of(law, 0), ylabel="probability")
    axes.grid(axis="x", visible=False)
    note = f"The probability of each value of {label_of(law, 0)}.{_pooling(values[kept], bins)}"
    if len(kept) < len(values):
        note += _TAILS_NOTE
    return note + (_EDGE_NOTE if marked.any() else "")


def _mark_edge(axes: Axes, x: NDArray[Any], y: NDArray[Any]) -> None:
    axes.scatter(
        x, y, s=10, color=ORANGE, lw=0, label="edge of the solved states", rasterized=True, clip_on=False, zorder=3
    )
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, markerscale=2, handletextpad=0)


def heat_map(law: Distribution, axes: Axes) -> str:
    """Plot the joint distribution of two expressions, with probability on a logarithmic scale of colour."""
    columns = column_of(law.values, 0), column_of(law.values, 1)
    visible = law.probabilities >= min(law.probabilities.max(), law.probabilities.max() * 10.0**-_HEAT_MAP_DECADES)
    kept = np.ones_like(visible)
    for column in columns:
        if column.dtype.kind == "f":
            kept &= (column[visible].min() <= column) & (column <= column[visible].max())
    first, second, on_edge = columns[0][kept], columns[1][kept], law.on_edge[kept]
    (x, x_borders), (y, y_borders) = _bins(first, axes.xaxis), _bins(second, axes.yaxis)
    masses = np.zeros((len(y_borders) - 1, len(x_borders) - 1))
    np.add.at(masses, (y, x), law.probabilities[kept])
    top = max(masses.max(), 1e-290)
    floor = min(max(masses[masses > 0].min(initial=top), top * 10.0**-_HEAT_MAP_DECADES), top / 10)
    shown = np.where(masses > 0, masses, np.nan)
    mesh = axes.pcolormesh(x_borders, y_borders, shown, norm=LogNorm(floor, top), cmap="YlGnBu", rasterized=True)
    log_ticks(axes.figure.colorbar(mesh, label="probability").ax.yaxis)
    axes.set(xlabel=label_of(law, 0), ylabel=label_of(law, 1))
    axes.grid(visible=False)
    note = f"The probability of each pair of values of {label_of(law, 0)} and {label_of(law, 1)}."
    note += _pooling(first, x) or _pooling(second, y)
    if not kept.all():
        note += _TAILS_NOTE
    if on_edge.any():
        across, up = np.unique(np.array([x, y])[:, on_edge], axis=1)
        centres = (x_borders[across] + x_borders[across + 1]) / 2, (y_borders[up] + y_borders[up + 1]) / 2
        _mark_edge(axes, *centres)
        note += _EDGE_NOTE
    return note
