"""The scales, ticks and labels that the plots share."""

import re
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import printable
from cosimla_dsl.options import spelled

T = TypeVar("T")

MOST_CURVES = 10  # as many as have colours of their own
MOST_BINS = 300  # along one axis: about one for each pixel or two
_LEGEND_WIDTH = 68  # characters on a line above the axes, where a sample of a curve counts as five
LONGEST_LABEL = 60  # characters that fit along an axis


def log_ticks(axis: Any) -> None:
    """Label a logarithmic axis in plain text. Matplotlib's own labels are formulas, which are switched off."""
    low, high = sorted(axis.get_view_interval())
    if high < 40 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))
    axis.set_minor_formatter(NullFormatter())


def _tick(value: float) -> str:
    """Write a number as 0.02, 5000 or 2.5e-7."""
    return re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.6g}")


def whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def are_numbers(values: Sequence[object]) -> bool:
    return all(type(each) in (int, float) and abs(each) < 1e300 for each in values)  # type: ignore[arg-type]


def lay_out_x(axes: Axes, values: Sequence[Any], label: str) -> Floats:
    """Give the horizontal axis a scale and ticks that suit these values, and return their positions on it."""
    axes.set_xlabel(short(label, LONGEST_LABEL))
    if not are_numbers(values):
        axes.set_xticks(range(len(values)), [short(spelled(each)) for each in values])
        return np.arange(len(values), dtype=float)
    x = np.array(values, dtype=float)
    if _spans(x, 30) and np.median(x) < x.max() / 4:  # nearer to a geometric grid than to an even one
        axes.set_xscale("log")
        axes.set_xlim(x.min() / 1.2, x.max() * 1.2)
        log_ticks(axes.xaxis)
    elif (x == x.round()).all():
        whole_ticks(axes.xaxis)
    return x


def lay_out_y(axes: Axes, values: Floats, label: str) -> None:
    """Give the vertical axis, once all is drawn, a logarithmic scale if the values span several powers of ten."""
    axes.set_ylabel(short(label, 40))
    if _spans(values, 300):
        axes.set_yscale("log")
        log_ticks(axes.yaxis)
        return
    known = values[np.isfinite(values)]
    if _spans(known, 1.5):  # 0 is near enough to be shown, and without it a change looks larger than it is
        axes.set_ylim(bottom=min(0, axes.get_ylim()[0]))
    if len(known) and not 1e-4 < np.abs(known).max() < 1e6:  # a common factor in the corner is easily missed
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))


def _spans(numbers: Floats, ratio: float) -> bool:
    """Whether the finite numbers are positive, and the largest is more than `ratio` times the least."""
    known = numbers[np.isfinite(numbers)]
    return bool(len(known) and known.min() > 0 and known.max() > ratio * known.min())


def described(name: str, description: str) -> str:
    """Return a name with its description, if that fits along an axis and the font has its letters."""
    label = f"{name} ({description.rstrip('.')})"
    font = font_manager.get_font(font_manager.findfont("DejaVu Sans"))
    fits = len(label) <= LONGEST_LABEL and all(font.get_char_index(ord(letter)) for letter in label)
    return label if description and fits else name


def short(text: object, most: int = 20) -> str:
    shown = printable(str(text))
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def finite(numbers: Floats) -> Floats:
    return np.where(np.isfinite(numbers), numbers, np.nan)


def spread(items: Sequence[T], most: int = MOST_CURVES) -> list[T]:
    """Return at most `most` of the items, evenly spaced from the first to the last."""
    places = np.linspace(0, len(items) - 1, min(len(items), most))
    return [items[round(place)] for place in places]


def add_legend(axes: Axes) -> None:
    """Put the legend outside the curves: above them if it fits on one line, and otherwise beside them."""
    _, labels = axes.get_legend_handles_labels()
    if sum(len(label) + 5 for label in labels) <= _LEGEND_WIDTH:
        spacing = {"columnspacing": 1, "handlelength": 1.5, "handletextpad": 0.4, "borderaxespad": 0}
        axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=len(labels), fontsize=9, **spacing)
    else:
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize=9)
