"""Plots of a time course: each mean against time, in a band of one standard deviation."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
from matplotlib.axes import Axes

from cosimla_dsl.output.plots import scales
from cosimla_dsl.output.plots.canvas import Drawing
from cosimla_dsl.result.course import TimeCourse

_OWN_PLOTS = 6  # up to so many variables have a plot each
_IN_A_PLOT, _SHARED_PLOTS = 5, 8  # beyond that, variables of like size share one. More bands would hide each other
_BAND = "The band is one standard deviation either side of the mean: the spread between runs, and not an error."


def drawings(courses: Mapping[str, TimeCourse]) -> Iterator[Drawing]:
    """Yield the plots of one course, or of those at the points of a sweep, which are given by their settings."""
    peaks: dict[str, float] = {}
    for course in courses.values():
        sizes = np.fmax.reduce(np.abs(course.mean.value) + course.sd.value, axis=0)
        peaks |= {name: max(size, peaks.get(name, 0.0)) for name, size in zip(course, sizes, strict=True)}
    largest = sorted(peaks, key=lambda name: -peaks[name])
    if len(courses) > 1:
        settings = scales.spread(list(courses), _IN_A_PLOT)
        for name in peaks if len(peaks) <= _SHARED_PLOTS else largest[:_SHARED_PLOTS]:
            curves = {each: courses[each][name] for each in settings if name in courses[each].variables}
            note = _share(len(settings), len(courses), "points") + _share(_SHARED_PLOTS, len(peaks), "variables")
            yield Drawing(name, partial(_bands, curves, name, note))
        return
    for course in courses.values():
        if len(peaks) <= _OWN_PLOTS:
            yield from (Drawing(name, partial(_bands, {"": course[name]}, name, "")) for name in course)
            continue
        shown = largest[: _IN_A_PLOT * _SHARED_PLOTS]
        if len(shown) < len(peaks):
            yield Drawing("all variables", partial(_overview, course, len(shown)))
        for first in range(0, len(shown), _IN_A_PLOT):
            curves = {name: course[name] for name in shown[first : first + _IN_A_PLOT]}
            yield Drawing(", ".join(curves), partial(_bands, curves, "mean", ""))


def _share(shown: int, count: int, noun: str) -> str:
    return f" {shown} of the {count:,} {noun} are drawn." if shown < count else ""


def _bands(curves: Mapping[str, TimeCourse], label: str, note: str, axes: Axes) -> str:
    for name, course in curves.items():
        mean, sd = scales.finite(course.mean.value), scales.finite(course.sd.value)
        # A legend skips a label that begins with an underscore, as a name may.
        (line,) = axes.plot(course.times, mean, "-" if len(mean) > 1 else "o", label=f" {scales.short(name, 30)}")
        is_dense = len(mean) > scales.MOST_BINS
        axes.fill_between(course.times, mean - sd, mean + sd, color=line.get_color(), alpha=0.2, rasterized=is_dense)
    axes.set(xlabel="time", ylabel=scales.short(label, 40))
    if any(curves):
        scales.add_legend(axes)
    return _BAND + note


def _overview(course: TimeCourse, shown: int, axes: Axes) -> str:
    """Draw every variable's mean as a row of colours, each on the scale of its own peak."""
    peaks = np.abs(course.mean.value).max(axis=0)
    shares = (np.abs(course.mean.value) / np.where(peaks > 0, peaks, np.nan)).T
    rows = range(len(course.variables))
    mesh = axes.pcolormesh(course.times, rows, shares, shading="nearest", vmin=0, vmax=1, rasterized=True)
    ticks = scales.spread(rows)
    axes.set_yticks(ticks, [scales.short(course.variables[row]) for row in ticks])
    axes.invert_yaxis()
    axes.set_xlabel("time")
    axes.figure.colorbar(mesh, ax=axes, label="mean, as a share of its peak")
    return f"A row for each variable, which is blank if it was always 0. The {shown} largest have curves of their own."
