"""Plots of how a distribution changes over time, a family or a sweep."""

from dataclasses import replace

import numpy as np
from matplotlib.axes import Axes

from cosimla_dsl.arrays import Floats
from cosimla_dsl.output.plots import scales
from cosimla_dsl.output.plots.canvas import BLUE, ORANGE
from cosimla_dsl.output.plots.laws import column_of, label_of
from cosimla_dsl.output.plots.series import Arrangement, Series
from cosimla_dsl.result import Distribution, law_summary

_LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_BANDS = {"1% to 99%": (0, 6, "#dbe8f4"), "5% to 95%": (1, 5, "#b3cfe8"), "25% to 75%": (2, 4, "#7fafd8")}
_HOW_TO_READ_A_FAN = "At least half of the outcomes lie in the darkest band, and at least 98 in 100 in some band."
_FEW_VALUES = 6  # the quantiles of so few hardly move, so the probability of each is drawn
_VISIBLE_ERROR = 0.002  # in probability: a fifth of what lies beyond the outer band


def course(series: Series, column: int, arranged: Arrangement, axes: Axes) -> str:
    """Plot one expression's distribution along a series: as a fan of quantiles, or as each value's probability."""
    x = scales.lay_out_x(axes, series.places, arranged.label)
    laws = [_marginal(law, column) if law else None for law in series.answers]
    known = [law for law in laws if law]
    values = np.unique(np.concatenate([law.values for law in known]))
    label = label_of(known[0], 0)
    setting = f", at {series.setting}" if series.setting else ""
    if values.dtype.kind == "f" and len(values) > _FEW_VALUES:
        _fan(axes, x, laws)
        axes.set_ylabel(scales.short(label, 40))
        note = f"The quantiles of {label} against {arranged.along}{setting}. {_HOW_TO_READ_A_FAN}"
    else:
        shown = _shares(axes, x, laws, values.tolist(), label)
        which = "each value" if shown == len(values) else f"the {shown} likeliest of the {len(values):,} values"
        note = f"The probability of {which} of {label} against {arranged.along}{setting}."
    return note + _accuracy_note(known)


def _marginal(law: Distribution, column: int) -> Distribution:
    """Return the distribution of one of the expressions, with its values in order."""
    values, where = np.unique(column_of(law.values, column), return_inverse=True)
    masses = np.bincount(where, law.probabilities, len(values)).astype(float)
    names = law.names[column : column + 1]
    return replace(law, values=values, probabilities=masses, on_edge=np.zeros(len(values), bool), names=names)


def _fan(axes: Axes, x: Floats, laws: list[Distribution | None]) -> None:
    missing = [np.nan] * len(_LEVELS)
    quantiles = np.array([law_summary.quantiles(law, _LEVELS) if law else missing for law in laws], dtype=float).T
    means = np.array([law_summary.mean(law) if law else np.nan for law in laws], dtype=float)
    for label, (lower, upper, colour) in _BANDS.items():
        axes.fill_between(x, *scales.finite(quantiles[[lower, upper]]), color=colour, lw=0.5, label=label)
    marker = "o" if len(x) < 10 else ""
    axes.plot(x, scales.finite(quantiles[_LEVELS.index(0.5)]), color=BLUE, lw=2, marker=marker, ms=4, label="median")
    axes.plot(x, scales.finite(means), "--", color=ORANGE, lw=1.2, label="mean")
    axes.margins(x=0.01)
    scales.add_legend(axes)


def _shares(axes: Axes, x: Floats, laws: list[Distribution | None], values: list[object], label: str) -> int:
    """Draw the probability of each of the likeliest values, and return how many they are."""
    masses = [dict(zip(law.values.tolist(), law.probabilities, strict=True)) if law else None for law in laws]
    curves = {value: np.array([np.nan if at is None else at.get(value, 0.0) for at in masses]) for value in values}
    likeliest = sorted(values, key=lambda value: -np.nanmax(curves[value]))[: scales.MOST_CURVES]
    for value in (value for value in values if value in likeliest):
        name = f"{value:.12g}" if isinstance(value, float) else scales.short(value)
        axes.plot(x, curves[value], ".-" if len(x) <= 50 else "-", label=f" {scales.short(label)} = {name}")
    axes.set_ylabel("probability")
    if likeliest:
        scales.add_legend(axes)
    return len(likeliest)


def _accuracy_note(laws: list[Distribution]) -> str:
    """Say how far the distributions may be off, if that could be seen."""
    if any(law.tv_error is None for law in laws):
        return " It is an approximation, whose error is unknown."
    error = max((law.tv_error or 0) + law.outside for law in laws)
    return f" Its probabilities may be off by {error:.2g} in all: see the table." if error > _VISIBLE_ERROR else ""
