"""A tornado plot: a bar for the elasticity of each parameter, the largest on top."""

from collections.abc import Iterator, Mapping
from functools import partial

from matplotlib.axes import Axes

from cosimla_dsl.output.plots import scales
from cosimla_dsl.output.plots.canvas import Drawing
from cosimla_dsl.result import Estimate
from cosimla_dsl.result.sensitivity import Sensitivity

_MOST_BARS, _MOST_PLOTS = 12, 12


def drawings(by_point: Mapping[str, Sensitivity]) -> Iterator[Drawing]:
    """Yield the plots of one run, or of some points of a sweep, which are given by their settings."""
    found = [(query, place, own) for place, each in by_point.items() for query, own in each.items()]
    for query, place, own in scales.spread(found, _MOST_PLOTS):
        yield Drawing(f"sensitivity of {query}" + (f" at {place}" if place else ""), partial(_bars, own))


def _bars(elasticities: Mapping[str, Estimate], axes: Axes) -> str:
    shown = dict(list(elasticities.items())[:_MOST_BARS])
    rows, values = range(len(shown)), [each.value for each in shown.values()]
    axes.barh(rows, values, color=["C0" if value > 0 else "C1" for value in values])
    for row, each in enumerate(shown.values()):
        axes.plot([each.low or 0.0, each.high or 0.0], [row, row], color="black", linewidth=1)
    axes.set_yticks(rows, [scales.short(name) for name in shown])
    axes.invert_yaxis()
    axes.axvline(0, color="black", linewidth=0.8)
    axes.set(xlabel="elasticity")
    rest = f" The largest {len(shown)} of {len(elasticities):,} are drawn." if len(shown) < len(elasticities) else ""
    return "A bar is the change in percent if the parameter grows by 1%, and a line is its interval." + rest
