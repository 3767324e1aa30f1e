"""A diagram as an image for the report, laid out by the program `dot` of Graphviz."""

import shutil
import subprocess
from typing import NamedTuple

from cosimla_dsl.output.drawing.diagram import Diagram

_MOST_EDGES = 200  # with more, no label could be read on a page
_MOST_SECONDS = 10


class Image(NamedTuple):
    """The text of an SVG file, with its caption. If `svg` is empty, the caption says why there is no image."""

    svg: str
    caption: str


def image_of(diagram: Diagram) -> Image:
    """Lay out the diagram, if it is small enough to be read and Graphviz is installed."""
    if max(len(diagram.edges), len(diagram.nodes)) > _MOST_EDGES:
        return _left_out("it is too large to be read on a page")
    if not (program := shutil.which("dot")):
        return _left_out("it needs the program `dot` on the PATH, which comes with Graphviz (graphviz.org/download)")
    try:
        text = diagram.dot().encode()
        done = subprocess.run([program, "-Tsvg"], input=text, capture_output=True, timeout=_MOST_SECONDS, check=True)
    except subprocess.TimeoutExpired:
        return _left_out(f"Graphviz did not lay it out within {_MOST_SECONDS} seconds")
    except (OSError, subprocess.CalledProcessError):
        return _left_out("the program `dot` of Graphviz failed")
    return Image(done.stdout.decode(errors="replace"), diagram.legend)


def _left_out(reason: str) -> Image:
    return Image("", f"The diagram of the model is left out: {reason}. The option --emit dot prints it as text.")
