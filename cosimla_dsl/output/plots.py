"""The report's plots. Each function draws on the axes that it is given, and returns the caption."""

import base64
import io
import math
import re
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter
from numpy.typing import NDArray

from cosimla_dsl.arrays import Floats
from cosimla_dsl.errors import printable
from cosimla_dsl.options import spelled
from cosimla_dsl.result import Answer, ByStart, Distribution, Estimate, Point, Result, Sweep, table
from cosimla_dsl.result.families import by_family

T = TypeVar("T")
Drawing = Callable[[Axes], str]

_BLUE, _ORANGE = "#1f6fb2", "#d9480f"
_EDGE_CAPTION = " From the marked values, one step can leave the truncation set A."
_TAILS_CAPTION = " Tails too low to see are cut off."
_MOST_CURVES = 10
_MOST_BINS = 300  # along one axis of a distribution: beyond that, neighbours are pooled
_HEAT_MAP_DECADES = 12  # the powers of ten that its colours tell apart
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is text
    "text.usetex": False,
    "svg.hashsalt": "cosimla",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#7b8794",
    "axes.titlelocation": "left",
    "axes.titleweight": "bold",
    "axes.axisbelow": True,
    "axes.grid": True,
    "grid.color": "#e9ecef",
    "legend.frameon": False,
}


@dataclass(frozen=True)
class Plot:
    """A finished plot. `encoded` is its SVG in base 64, for the report's template."""

    svg: bytes
    caption: str

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.svg).decode()


def drawings(outcome: Result | Sweep) -> list[Drawing]:
    """Return a function for each plot that these results allow."""
    return _sweep_drawings(outcome) if isinstance(outcome, Sweep) else _run_drawings(outcome)


def _run_drawings(result: Result) -> list[Drawing]:
    found = _family_drawings([Point({}, result)], result.confidence)
    found += [
        partial(_bars if law.values.ndim == 1 else _heat_map, law, name)
        for name, law in result.results.items()
        if isinstance(law, Distribution) and len(law.values) and name not in result.members
    ]
    found += [partial(_by_start, result[name], name) for name in result if isinstance(result[name], ByStart)]
    # The members of a family come from one run, so the one with the widest interval stands for all.
    plain = [name for name in result if name not in result.members]
    widest = [max(names, key=lambda name: _error_of(result[name])) for names in by_family(result.members).values()]
    # A distribution has its chart already, so one lone point about its error would add nothing.
    least = {name: 2 if isinstance(result[name], Distribution) else 1 for name in plain + widest}
    found += [partial(_error_against_work, result, name) for name in least if len(_errors(result, name)) >= least[name]]
    return found


def _sweep_drawings(sweep: Sweep) -> list[Drawing]:
    found = _family_drawings(list(sweep), sweep.job.options.confidence)
    for first in sweep.results[:1]:
        for name in (name for name in first if name not in first.members):
            if isinstance(first[name], Estimate):
                found.append(partial(_curves, sweep, name))
            elif isinstance(first[name], Distribution):
                laws = [(each.params, each.result[name]) for each in sweep if each.result and name in each.result]
                found.append(partial(_laws, laws, name, table.counted(sweep.size, "point")))
    return found


def _family_drawings(points: list[Point], confidence: float) -> list[Drawing]:
    """One plot for each family of numbers or of distributions, over all the points of a sweep."""
    families: dict[str, list[tuple[Point, dict[str, int], Any]]] = {}
    for point in points:
        if result := point.result:
            for name, member in result.members.items():
                families.setdefault(member.family, []).append((point, member.indices, result[name]))
    found: list[Drawing] = []
    for name, members in families.items():
        if isinstance(members[0][2], Estimate):
            found.append(partial(_family_curves, members, name, confidence))
        elif isinstance(members[0][2], Distribution):
            laws = [(point.params | indices, law) for point, indices, law in members]
            found.append(partial(_laws, laws, name, table.counted(len(laws), "member")))
    return found


def render(drawing: Drawing) -> Plot:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # the caption has the name in any script
        figure = Figure(figsize=(5.6, 3.6), layout="constrained")
        caption = drawing(figure.add_subplot())
        for text in figure.findobj(Text):
            text.set_text(printable(text.get_text()))
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return Plot(svg.getvalue(), caption)


def _log_ticks(axis: Any) -> None:
    """Label a logarithmic axis in plain text. Matplotlib's own labels are formulas, which are switched off."""
    low, high = sorted(axis.get_view_interval())
    if high < 200 * low:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axis.set_major_formatter(FuncFormatter(lambda value, _: re.sub(r"e\+?(-?)0*", r"e\1", f"{value:.3g}")))
    axis.set_minor_formatter(NullFormatter())


def _whole_ticks(axis: Any) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, steps=[1, 2, 5, 10], min_n_ticks=1))


def _label(law: Distribution, column: int) -> str:
    return _short(law.names[column], 60) if law.names else "value"


def _short(text: object, most: int = 20) -> str:
    shown = printable(str(text))
    return shown if len(shown) <= most else shown[: most - 1] + "…"


def _spans_decades(numbers: NDArray[np.float64]) -> bool:
    """Whether the numbers are positive and spread widely enough for a logarithmic axis."""
    finite = numbers[np.isfinite(numbers)]
    return bool(len(finite) and finite.min() > 0 and finite.max() > 300 * finite.min())


def _finite(numbers: NDArray[np.float64]) -> NDArray[np.float64]:
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _curves(sweep: Sweep, name: str, axes: Axes) -> str:
    """Plot a query over a sweep. The grid's longest axis runs along x, and each setting of the others has a curve."""
    along = max(sweep.axes, key=lambda axis: len(sweep.axes[axis]))
    others = {axis: values for axis, values in sweep.axes.items() if axis != along}
    curve, values = sweep.curve(name), sweep.axes[along]
    x_axis = list(sweep.axes).index(along)
    value, low, high = (np.moveaxis(each, x_axis, -1) for each in (curve.value, curve.low, curve.high))
    numeric = all(type(each) in (int, float) and np.isfinite(each) for each in values)
    x = np.array(values if numeric else range(len(values)), dtype=float)
    order = np.argsort(x)
    settings = list(np.ndindex(value.shape[:-1]))
    for at in settings[:_MOST_CURVES]:
        label = table.settings({axis: others[axis][index] for axis, index in zip(others, at, strict=True)})
        _curve_with_band(axes, label, x[order], value[at][order], low[at][order], high[at][order])
    if not numeric:
        axes.set_xticks(x, [_short(spelled(each)) for each in values])
    elif _spans_decades(x) and np.median(x) < x.max() / 10:
        axes.set_xscale("log")
        _log_ticks(axes.xaxis)
    elif all(type(each) is int for each in values):
        _whole_ticks(axes.xaxis)
    if _spans_decades(value):
        axes.set_yscale("log")
        _log_ticks(axes.yaxis)
    if others:
        axes.legend()
    axes.set(title=name, xlabel=along)
    caption = f"{name} against {along}.{_band_caption(value, low, high, sweep.job.options.confidence)}"
    if len(settings) > _MOST_CURVES:
        caption += f" These are the first {_MOST_CURVES} of {len(settings)} curves."
    return caption


def _family_curves(
    members: list[tuple[Point, dict[str, int], Estimate]], name: str, confidence: float, axes: Axes
) -> str:
    """Plot a family against its longest index. Each setting of the other indices and of a sweep has a curve."""
    along = max(members[0][1], key=lambda index: len({indices[index] for _, indices, _ in members}))
    curves: dict[str, dict[int, list[float | None]]] = {}
    for point, indices, answer in members:
        others = point.params | {index: value for index, value in indices.items() if index != along}
        curves.setdefault(table.settings(others), {})[indices[along]] = [answer.value, answer.low, answer.high]
    shown = {label: np.array([[x, *row] for x, row in curves[label].items()], float) for label in _spread(list(curves))}
    for label, rows in shown.items():
        _curve_with_band(axes, _short(label, 40), *rows.T)
    _, value, low, high = np.concatenate(list(shown.values())).T
    _whole_ticks(axes.xaxis)
    if _spans_decades(value):
        axes.set_yscale("log")
        _log_ticks(axes.yaxis)
    if any(shown):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))  # beside the curves, which fill the plot
    axes.set(title=name, xlabel=along)
    caption = f"{name} against {along}.{_band_caption(value, low, high, confidence)}"
    return caption + (f" These are {len(shown)} of {len(curves):,} curves." if len(shown) < len(curves) else "")


def _spread(curves: Sequence[T]) -> list[T]:
    """As many curves as a plot can tell apart, evenly spaced from the first to the last."""
    places = np.linspace(0, len(curves) - 1, min(len(curves), _MOST_CURVES))
    return [curves[round(place)] for place in places]


def _curve_with_band(axes: Axes, label: str, x: Floats, value: Floats, low: Floats, high: Floats) -> None:
    (line,) = axes.plot(x, _finite(value), "o-" if len(x) <= 40 else "-", ms=4, label=f" {label}")
    band, is_dense = (x, _finite(low), _finite(high)), len(x) > _MOST_BINS
    axes.fill_between(*band, color=line.get_color(), alpha=0.2, lw=0, rasterized=is_dense)
    if not is_dense:  # a point with no neighbour has no band
        axes.vlines(*band, color=line.get_color(), alpha=0.5, lw=1)


def _band_caption(value: Floats, low: Floats, high: Floats, confidence: float) -> str:
    caption = ""
    if np.isfinite(low).any():
        caption += f" The band, which may be thinner than the line, is the {table.interval_heading(confidence)}."
    if (np.isfinite(value) & np.isnan(low)).any():
        caption += " Approximations have no interval."
    if not np.isfinite(value).all() or np.isinf(low).any() or np.isinf(high).any():
        caption += " What is missing or infinite is left out: see the table."
    return caption


def _by_start(answer: ByStart, name: str, axes: Axes) -> str:
    """Plot the answer from each start: against the one variable in which the starts differ, or else by row."""
    varying = np.flatnonzero(np.any(answer.starts != answer.starts[0], axis=0))
    on_a_line = len(varying) == 1 and type(answer.starts[:1].tolist()[0][varying[0]]) is int
    x = answer.starts[:, varying[0]].astype(float) if on_a_line else np.arange(1.0, len(answer) + 1)
    shown = slice(None, None, math.ceil(len(answer) / _MOST_BINS))
    axes.plot(x[shown], _finite(answer.value[shown]), ".-" if on_a_line else ".", color=_BLUE)
    if answer.low is not None and answer.high is not None:
        axes.vlines(x[shown], _finite(answer.low[shown]), _finite(answer.high[shown]), color=_BLUE, alpha=0.5, lw=1)
    _whole_ticks(axes.xaxis)
    axes.set(title=name, xlabel=f"initial {answer.variables[varying[0]]}" if on_a_line else "start, by its row")
    return f"{name} from {len(x[shown]):,} of its {table.counted(len(answer), 'start')}, with their intervals."


def _laws(laws: list[tuple[dict[str, Any], Distribution]], name: str, whole: str, axes: Axes) -> str:
    """Plot a distribution at some points of a sweep, or members of a family. Of a joint one, draw the first marginal.

    Each law comes with its setting, and `whole` says how many there are, as in "48 members".
    """
    shown = _spread(laws)
    ends = []
    for setting, law in shown:
        values, where = np.unique(_column(law.values, 0), return_inverse=True)
        masses = np.bincount(where, law.probabilities)
        axes.plot(values, masses, ".-" if len(values) <= 60 else "-", label=f" {table.settings(setting)}")
        ends += list(values[_bulk(masses)][[0, -1]]) if len(values) and values.dtype.kind == "f" else []
    if ends:
        axes.set_xlim(min(ends) - 0.5, max(ends) + 0.5)
    axes.legend()
    axes.set(title=name, ylabel="probability", xlabel=_label(law, 0))
    return f"The distribution {name} at {len(shown)} of {whole}."


def _column(values: NDArray[Any], column: int) -> NDArray[Any]:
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
        axis.set_ticks(range(0, len(distinct), step), list(map(_short, distinct[::step])))
        return where, np.arange(len(distinct) + 1) - 0.5
    if (distinct == distinct.round()).all():
        _whole_ticks(axis)
    gap = np.diff(distinct).min() if len(distinct) > 1 else 1.0
    width = gap * np.ceil(((distinct[-1] - distinct[0]) / gap + 1) / _MOST_BINS)
    bins = ((values - distinct[0] + gap / 2) // width).astype(np.intp)
    return bins, distinct[0] - gap / 2 + width * np.arange(bins.max() + 2)


def _pooling(values: NDArray[Any], bins: NDArray[np.intp]) -> str:
    return " Neighbouring values are pooled." if len(np.unique(bins)) < len(np.unique(values)) else ""


def _bars(law: Distribution, name: str, axes: Axes) -> str:
    """Plot the distribution of one expression as a bar chart."""
    values = _column(law.values, 0)
    kept = np.argsort(values)
    if values.dtype.kind == "f" and len(values) > 30:
        kept = kept[_bulk(law.probabilities[kept])]
    bins, borders = _bins(values[kept], axes.xaxis)
    masses, on_edge = np.bincount(bins, law.probabilities[kept]), np.bincount(bins, law.on_edge[kept]) > 0
    # In a marginal distribution every value may occur on the edge, and then the marks would say nothing.
    marked = on_edge & (not on_edge.all())
    width = np.diff(borders) * (0.85 if len(masses) <= 80 else 1)
    centres = (borders[1:] + borders[:-1]) / 2
    axes.bar(centres, masses, width, color=_BLUE)
    if marked.any():
        _mark_edge(axes, centres[marked], masses[marked])
    axes.set(title=name, xlabel=_label(law, 0), ylabel="probability")
    axes.grid(axis="x", visible=False)
    caption = f"The distribution {name}: {table.law_summary(law)}.{_pooling(values[kept], bins)}"
    if len(kept) < len(values):
        caption += _TAILS_CAPTION
    return caption + (_EDGE_CAPTION if marked.any() else "")


def _mark_edge(axes: Axes, x: NDArray[Any], y: NDArray[Any]) -> None:
    axes.scatter(x, y, s=10, color=_ORANGE, lw=0, label="edge of A", rasterized=True, clip_on=False, zorder=3)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), borderaxespad=0, markerscale=2, handletextpad=0)


def _heat_map(law: Distribution, name: str, axes: Axes) -> str:
    """Plot the joint distribution of two expressions, with probability on a logarithmic scale of colour."""
    columns = _column(law.values, 0), _column(law.values, 1)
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
    _log_ticks(axes.figure.colorbar(mesh, label="probability").ax.yaxis)
    axes.set(title=name, xlabel=_label(law, 0), ylabel=_label(law, 1))
    axes.grid(visible=False)
    caption = f"The joint distribution {name}: {table.law_summary(law)}.{_pooling(first, x) or _pooling(second, y)}"
    if not kept.all():
        caption += _TAILS_CAPTION
    if on_edge.any():
        across, up = np.unique(np.array([x, y])[:, on_edge], axis=1)
        centres = (x_borders[across] + x_borders[across + 1]) / 2, (y_borders[up] + y_borders[up + 1]) / 2
        _mark_edge(axes, *centres)
        caption += _EDGE_CAPTION
    return caption


def _error_of(answer: Answer | None) -> float:
    """An answer's half-width, or a distribution's total error; 0 if it has neither."""
    if isinstance(answer, Distribution):
        return answer.tv_error or 0
    if isinstance(answer, Estimate) and answer.low is not None and answer.high is not None:
        return answer.high / 2 - answer.low / 2
    return 0


def _errors(result: Result, name: str) -> NDArray[np.float64]:
    """Return a row (steps, error) for each checkpoint that has an error."""
    stages = {stage.steps: stage.results.get(name) for stage in result.history} | {result.work.steps: result[name]}
    rows = [(steps, _error_of(stages[steps])) for steps in sorted(stages)]
    return np.array([row for row in rows if row[0] > 0 and 0 < row[1] < np.inf], dtype=float)


def _error_against_work(result: Result, name: str, axes: Axes) -> str:
    """Plot a query's error against the simulated steps, beside the Monte Carlo rate 1 / √steps."""
    steps, errors = _errors(result, name).T
    what = "total error" if isinstance(result[name], Distribution) else "half-width"
    guide = np.array([min(steps[0], steps[-1] / 10), steps[-1]])
    axes.loglog(guide, errors[-1] * np.sqrt(steps[-1] / guide), "--", color="#9aa5b1", label="1 / √steps")
    axes.loglog(steps, errors, "o-", color=_BLUE, ms=4, label="this run")
    _log_ticks(axes.xaxis)
    _log_ticks(axes.yaxis)
    axes.legend()
    axes.set(title=f"{name}: error against work", xlabel="simulated steps", ylabel=what)
    return (
        f"The {what} of {name} as the run went on. The dashed line is the rate of more paths alone. "
        "The last point also covers the solver's rounding."
    )
