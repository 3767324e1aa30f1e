"""A directed graph with labels, and its text in DOT, the language of Graphviz."""

import re
import textwrap
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from cosimla_dsl.errors import printable
from cosimla_dsl.result.html import template

# States and variables are `plain`. A `caption` is a label within an arrow, and `outside` is a loose end of one.
Shape = Literal["plain", "initial", "rule", "caption", "outside"]
# A `stem` leads up to a caption and has no head. An `influence` is dashed. A `reset` sets a variable.
Line = Literal["arrow", "stem", "influence", "reset"]

_LINE_WIDTH = 36  # characters; wider labels push the nodes far apart
_LONGEST_TEXT = 120  # characters of one part of a label; the model's text has the rest
_MOST_COLUMNS = 5  # states or variables in a row that fit across a page; a longer diagram runs down it


class Node(NamedTuple):
    shape: Shape
    label: Sequence[str]  # each part starts a line


class Edge(NamedTuple):
    source: int
    target: int
    label: Sequence[str] = ()
    line: Line = "arrow"


@dataclass
class Diagram:
    """Nodes, and edges that refer to them by position. `legend` tells a reader what the shapes mean."""

    legend: str
    nodes: list[Node] = field(default_factory=list)
    edges: list[Edge] = field(default_factory=list)

    def add(self, shape: Shape, label: Sequence[str] = ()) -> int:
        """Add a node, and return its position."""
        self.nodes.append(Node(shape, label))
        return len(self.nodes) - 1

    def dot(self) -> str:
        """Return the diagram in the DOT language. Its labels are HTML, in which the template escapes all text."""
        page = template("cosimla_dsl.output", "diagram.dot.j2")
        return page.render(diagram=self, across=self._columns() <= _MOST_COLUMNS, lines_of=_lines_of) + "\n"

    def _columns(self) -> int:
        """Estimate the number of states or variables in the longest row, by a depth-first search."""
        targets = defaultdict(list)
        for edge in self.edges:
            targets[edge.source].append(edge.target)
        column: dict[int, int] = {}
        pending = [(source, 0) for source in reversed(targets)]
        while pending:
            node, before = pending.pop()
            if node not in column:
                column[node] = before + (self.nodes[node].shape in ("plain", "initial"))
                pending += [(target, column[node]) for target in reversed(targets[node])]
        return max(column.values(), default=1)


def _lines_of(text: str) -> list[str]:
    """Return a part of a label in short lines, without the characters that Graphviz would obey or refuse."""
    text = printable(text, kept="").replace("\ufffe", "\ufffd").replace("\uffff", "\ufffd")
    if len(text) > _LONGEST_TEXT:
        text = text[: _LONGEST_TEXT - 1] + "…"
    pieces = re.split(r"(?<=\),) | (?=(?:and|or|copies|speed) )", text) if len(text) > _LINE_WIDTH else [text]
    lines = [line for piece in pieces for line in textwrap.wrap(piece, _LINE_WIDTH)]
    # Even in HTML, Graphviz reads a backslash as the start of an escape.
    return [line.replace("\\", "\\\\") for line in lines]
