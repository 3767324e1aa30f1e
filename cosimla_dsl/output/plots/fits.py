"""Plots of a fit: how often each value was seen, beside how often the fitted model expects it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cosimla_dsl.output.plots import scales
from cosimla_dsl.output.plots.canvas import BLUE, ORANGE, Drawing

if TYPE_CHECKING:
    from cosimla_dsl.fitting.likelihood import Comparison

_MOST_PLOTS = 12  # which leaves room for those of the answers
_MOST_BARS = 60  # beyond that, neighbouring values share one
_TAIL_ROWS = 0.2  # values at either end that were never seen are left out, as long as so few rows are expected there
_NOTE = "Bars count the rows. Dots are what the fitted model expects, with two standard deviations of chance."


def drawings(comparisons: Sequence[Comparison]) -> list[Drawing]:
    return [
        Drawing(", ".join(filter(None, [f"{each.column}: data and fit", each.group])), partial(_counts, each))
        for each in scales.spread(list(comparisons), _MOST_PLOTS)
    ]


def _counts(comparison: Comparison, axes: Axes) -> str:
    weight = comparison.observed + comparison.expected
    is_shown = (weight.cumsum() > _TAIL_ROWS) & (weight[::-1].cumsum()[::-1] > _TAIL_ROWS)
    values, observed, expected = (
        each[is_shown] for each in (comparison.values, comparison.observed, comparison.expected)
    )
    places, width = values, np.diff(values).min(initial=np.ptp(values) or 1.0)
    if comparison.labels:
        places, width = np.arange(len(values), dtype=float), 1.0
        axes.set_xticks(places, [scales.short(comparison.labels.get(int(value), f"{value:g}")) for value in values])
    elif (pooled := np.ptp(values) // width // _MOST_BARS + 1) > 1:
        bins = ((values - values[0]) / width + 0.5) // pooled
        observed, expected = (np.bincount(bins.astype(int), each).astype(float) for each in (observed, expected))
        places, width = values[0] + width * (pooled * np.arange(len(observed)) + (pooled - 1) / 2), width * pooled
    if not comparison.labels and (values % 1 == 0).all():
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    chance = 2 * np.sqrt(expected * np.maximum(1 - expected / comparison.observed.sum(), 0.0))
    axes.bar(places, observed, 0.85 * width, color=BLUE, alpha=0.45, label="data")
    axes.errorbar(places, expected, chance, fmt="o", color=ORANGE, markersize=3.5, linewidth=0.9, label="fitted model")
    axes.set(xlabel=scales.short(comparison.column, 40), ylabel="rows")
    axes.set_ylim(bottom=0)
    axes.legend()
    return _NOTE
