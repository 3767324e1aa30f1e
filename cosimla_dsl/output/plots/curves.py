"""Plots of numbers with their intervals: over a sweep, over a family, against the start, and a sojourn's tail."""

import math

import numpy as np
from matplotlib.axes import Axes

from cosimla_dsl.arrays import Floats
from cosimla_dsl.output.plots import scales
from cosimla_dsl.output.plots.canvas import BLUE
from cosimla_dsl.output.plots.scales import MOST_BINS, finite
from cosimla_dsl.output.plots.series import Arrangement
from cosimla_dsl.result import ByStart, Estimate, table
from cosimla_dsl.result.families import Curve

_UNSEEN_WIDTH = 0.001  # of an interval, relative to its value: less than a pixel on an axis that starts at 0
_MOST_MARKERS = 50  # on one curve, before they touch


def estimates(name: str, arranged: Arrangement, confidence: float, axes: Axes) -> str:
    """Draw a curve with a band for each series."""
    places = {repr(place): place for series in arranged.series for place in series.places}
    position = dict(zip(places, scales.lay_out_x(axes, list(places.values()), arranged.label), strict=True))
    drawn = []
    for series in arranged.series:
        x = np.array([position[repr(place)] for place in series.places])
        drawn.append(np.array(list(map(_numbers, series.answers)), dtype=float))
        _curve_with_band(axes, scales.short(series.setting, 40), x, *drawn[-1].T)
    value, low, high = np.concatenate(drawn).T
    scales.lay_out_y(axes, value, name)
    if any(series.setting for series in arranged.series):
        scales.add_legend(axes)
    return (_band_note(value, low, high, confidence) + arranged.omission).strip()


def _numbers(answer: Estimate | None) -> list[float | None]:
    return [answer.value, answer.low, answer.high] if answer else [None] * 3


def _curve_with_band(axes: Axes, label: str, x: Floats, value: Floats, low: Floats, high: Floats) -> None:
    # A legend skips a label that begins with an underscore, as a name may.
    (line,) = axes.plot(x, finite(value), "o-" if len(x) <= _MOST_MARKERS else "-", ms=3.5, label=f" {label}")
    band, is_dense = (x, finite(low), finite(high)), len(x) > MOST_BINS
    axes.fill_between(*band, color=line.get_color(), alpha=0.2, lw=0, rasterized=is_dense)
    if not is_dense:  # a point with no neighbour has no band
        axes.vlines(*band, color=line.get_color(), alpha=0.5, lw=1)


def _band_note(value: Floats, low: Floats, high: Floats, confidence: float) -> str:
    note, interval = "", table.interval_heading(confidence)
    if (high - low > _UNSEEN_WIDTH * np.abs(value)).any():
        note += f" The band, which may be thinner than the line, is the {interval}."
    elif np.isfinite(low).any():
        note += f" No {interval} is wider than {_UNSEEN_WIDTH:.1%} of its value."
    if (np.isfinite(value) & np.isnan(low)).any():
        note += " Approximations have no interval."
    if not np.isfinite(value).all() or np.isinf(low).any() or np.isinf(high).any():
        note += " What is missing or infinite is left out: see the table."
    return note


def by_start(name: str, answer: ByStart, axes: Axes) -> str:
    """Plot the answer from each start: against the one variable in which the starts differ, or else by row."""
    varying = np.flatnonzero(np.any(answer.starts != answer.starts[0], axis=0))
    on_a_line = len(varying) == 1 and type(answer.starts[:1].tolist()[0][varying[0]]) is int
    x = answer.starts[:, varying[0]].astype(float) if on_a_line else np.arange(1.0, len(answer) + 1)
    shown = slice(None, None, math.ceil(len(answer) / MOST_BINS))
    axes.plot(x[shown], finite(answer.value[shown]), ".-" if on_a_line else ".", color=BLUE)
    if answer.low is not None and answer.high is not None:
        axes.vlines(x[shown], finite(answer.low[shown]), finite(answer.high[shown]), color=BLUE, alpha=0.5, lw=1)
    scales.whole_ticks(axes.xaxis)
    scales.lay_out_y(axes, answer.value[shown], name)
    axes.set_xlabel(f"initial {answer.variables[varying[0]]}" if on_a_line else "start, by its row")
    which = "each" if len(x[shown]) == len(x) else len(x[shown])
    return f"The answer, with its interval, from {which} of {table.counted(len(answer), 'start')}."


def sojourn_tail(name: str, tail: Curve, confidence: float, axes: Axes) -> str:
    """Draw the share of the sojourns that outlast each time, on a logarithmic scale."""
    times, shown = np.array(tail.axes["time"]), tail.value > 0
    floor = tail.value[shown].min(initial=1.0) / 10  # where a band that reaches 0 is cut off
    axes.plot(times[shown], tail.value[shown], color=BLUE)
    axes.fill_between(times, np.maximum(tail.low, floor), np.maximum(tail.high, floor), color=BLUE, alpha=0.2, lw=0)
    axes.set(xlabel="time", ylabel="share that stays longer", yscale="log", ylim=(floor, 1.5))
    scales.log_ticks(axes.yaxis)
    return (
        f"The share of the jobs whose {name} is longer than each time, from a run of its own. "
        f"The band, which may be thinner than the line, is the {table.interval_heading(confidence)}."
    )
