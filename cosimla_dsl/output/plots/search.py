"""The plots of a search: the points that it tried, and the lists that it chose."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from cosimla_dsl.output.plots.canvas import BLUE, ORANGE, Drawing
from cosimla_dsl.output.plots.scales import log_ticks
from cosimla_dsl.result.search import Search, Tried

_GREY = "#9aa5b1"
_STAR: dict[str, Any] = {"marker": "*", "ms": 14, "color": ORANGE, "ls": "", "label": "chosen", "zorder": 5}
_WIDE = 30  # positive values that differ by a larger factor get a logarithmic scale


def drawings(search: Search) -> Iterator[Drawing]:
    for name, value in search.best.items():
        if np.ndim(value) == 1 and len(value) > 2:
            yield Drawing(f"{name}, as chosen", partial(_list, name, value))
    draw = {1: _along_a_line, 2: _in_a_plane}.get(len(_numbers(search.best)), _in_turn)
    yield Drawing("The points that were tried", partial(draw, search))


def _numbers(params: dict[str, Any]) -> dict[str, float]:
    """Each number that the search could change, by its name."""
    return {
        f"{name}{[index + 1 for index in indices] or ''}": number
        for name, value in params.items()
        for indices, number in np.ndenumerate(np.array(value))
    }


def _list(name: str, values: list[float], axes: Axes) -> str:
    axes.bar_label(axes.bar(range(1, len(values) + 1), values, color=BLUE), fmt="%.3g" if len(values) <= 24 else "")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(xlabel="element", ylabel=name)
    return f"The elements of {name} at the best point."


def _along_a_line(search: Search, axes: Axes) -> str:
    ((name, best),) = _numbers(search.best).items()
    _objectives(search, [_numbers(each.params)[name] for each in search.tried], axes)
    axes.plot(best, search.objective.value, **_STAR)
    axes.set(xlabel=name)
    axes.legend()
    return f"The objective at each value of {name} that was tried, as accurately as the search needed it."


def _in_turn(search: Search, axes: Axes) -> str:
    _objectives(search, list(range(1, len(search.tried) + 1)), axes)
    axes.plot(1 + [each.params for each in search.tried].index(search.best), search.objective.value, **_STAR)
    axes.set(xlabel="the points, in the order in which they were tried")
    axes.legend()
    return "The objective at each point that was tried, as accurately as the search needed it."


def _objectives(search: Search, places: list[float], axes: Axes) -> None:
    """Plot the objective of each point at its place. One that has none is marked at the foot of the plot."""
    across, values = np.array(places), np.array([_value(each) for each in search.tried])
    is_feasible = np.array([each.status == "feasible" for each in search.tried])
    is_known = np.isfinite(values)
    if is_feasible.any():
        axes.plot(across[is_feasible], values[is_feasible], "o", ms=3.5, color=BLUE, label="feasible")
    if (others := is_known & ~is_feasible).any():
        axes.plot(across[others], values[others], "x", ms=4, color=_GREY, label="not feasible")
    if not is_known.all():
        foot = np.full((~is_known).sum(), 0.02)
        axes.plot(across[~is_known], foot, "|", color=_GREY, transform=axes.get_xaxis_transform(), label="no answer")
    if 0 < _WIDE * values[is_known].min(initial=np.inf) < values[is_known].max(initial=0):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
    axes.set(ylabel=search.goal.objective)


def _in_a_plane(search: Search, axes: Axes) -> str:
    best, points = _numbers(search.best), np.array([[*_numbers(each.params).values()] for each in search.tried])
    is_feasible = np.array([each.status == "feasible" for each in search.tried])
    values = np.array([_value(each) for each in search.tried])[is_feasible]
    if not is_feasible.all():
        axes.plot(*points[~is_feasible].T, "x", ms=4, color=_GREY, label="not feasible")
    colours = "viridis" if search.goal.maximises else "viridis_r"
    dots = axes.scatter(points[is_feasible, 0], points[is_feasible, 1], c=values, s=16, cmap=colours, zorder=3)
    axes.figure.colorbar(dots, label=search.goal.objective)
    axes.plot(*best.values(), **_STAR)
    axes.set(**dict(zip(("xlabel", "ylabel"), best, strict=True)))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    return "The points that were tried. The lighter a feasible one is, the better is its objective."


def _value(tried: Tried) -> float:
    return tried.objective.value if tried.objective else np.nan
