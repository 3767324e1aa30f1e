"""From a function that draws on Matplotlib's axes to an image, in the report's style."""

import base64
import io
from collections.abc import Callable
from typing import Any, NamedTuple

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from cosimla_dsl.errors import printable
from cosimla_dsl.immutable import immutable

BLUE, ORANGE = "#1f6fb2", "#d9480f"
_STYLE: Any = {
    "text.parse_math": False,  # a dollar sign in a name is text
    "svg.hashsalt": "cosimla",
    "font.size": 9.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.edgecolor": "#7b8794",
    "axes.axisbelow": True,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e9ecef",
    "legend.frameon": False,
}


class Drawing(NamedTuple):
    """A plot that is yet to be drawn. `draw` fills the axes, and returns a note on how to read them."""

    query: str
    draw: Callable[[Axes], str]


@immutable
class Plot:
    """A finished plot. `encoded` is its SVG in base 64, for the report's template."""

    query: str
    svg: bytes
    note: str

    @property
    def encoded(self) -> str:
        return base64.b64encode(self.svg).decode()


def render(drawing: Drawing) -> Plot:
    with matplotlib.style.context(["default", _STYLE]):  # the user's own settings might ask for TeX or missing fonts
        figure = Figure(figsize=(5.6, 3.4), layout="constrained")
        note = drawing.draw(figure.add_subplot())
        for text in figure.findobj(Text):
            text.set_text(printable(text.get_text()))
        svg = io.BytesIO()
        figure.savefig(svg, format="svg", dpi=200, metadata=dict.fromkeys(["Creator", "Date", "Format", "Type"]))
    return Plot(drawing.query, svg.getvalue(), note)
