"""Convert between the protocol's positions in an editor's text and offsets into the normalised text."""

import re
from bisect import bisect_right
from itertools import accumulate

from lsprotocol import types
from pygls.workspace import PositionCodec

from cosimla_dsl.errors import Span


class Positions:
    """The map between positions and offsets for one text.

    Normalising drops a byte-order mark, and makes each line ending one character. All else keeps its place. pygls's own
    lines are of no use here: it also breaks them at a form feed or U+2028, and editors do not.
    """

    def __init__(self, text: str, codec: PositionCodec) -> None:
        self._lines = re.split(r"\r\n|\r|\n", text)
        mark = len(text) - len(text.lstrip("\ufeff"))
        self._starts = list(accumulate((len(line) + 1 for line in self._lines[:-1]), initial=-mark))
        self._units = codec.client_num_units

    def position(self, offset: int) -> types.Position:
        line = bisect_right(self._starts, offset) - 1
        return types.Position(line, self._units(self._lines[line][: offset - self._starts[line]]))

    def range(self, span: Span) -> types.Range:
        return types.Range(self.position(span.start), self.position(span.end))

    def offset(self, position: types.Position) -> int:
        """Return the offset of a position. One that is past the end of its line, or of the text, means that end."""
        if position.line >= len(self._lines):
            return self._starts[-1] + len(self._lines[-1])
        ends = list(accumulate(map(self._units, self._lines[position.line])))
        return max(self._starts[position.line] + bisect_right(ends, position.character), 0)
