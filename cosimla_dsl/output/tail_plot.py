"""The report's plot of a sojourn's tail."""

import numpy as np
from matplotlib.axes import Axes

from cosimla_dsl.result import table
from cosimla_dsl.result.families import Curve

_LONGEST_TITLE = 50


def draw_tail(name: str, tail: Curve, confidence: float, axes: Axes) -> str:
    """Draw the tail on a log scale with its band, and return the caption."""
    times, shown = np.array(tail.axes["time"]), tail.value > 0
    floor = tail.value[shown].min(initial=1.0) / 10  # where a band that reaches 0 is cut off
    (line,) = axes.plot(times[shown], tail.value[shown])
    band = np.maximum(tail.low, floor), np.maximum(tail.high, floor)
    axes.fill_between(times, *band, color=line.get_color(), alpha=0.2, lw=0)
    title = name if len(name) <= _LONGEST_TITLE else name[: _LONGEST_TITLE - 1] + "…"
    axes.set(title=title, xlabel="time", ylabel="share that lasts longer", yscale="log", ylim=(floor, 1.5))
    return (
        f"The share of the jobs whose {name} is longer than each time, from a run of its own. "
        f"The band, which may be thinner than the line, is the {table.interval_heading(confidence)}."
    )
