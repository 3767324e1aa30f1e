"""Lark's parse tree, with the offsets of each node.

Lark's own `propagate_positions` tracks lines and columns through every reduction, which takes half the time of a parse.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import Any

import lark
from lark.grammar import Rule

_Reduction = Callable[[list[Any]], Any]


class ParseNode:
    """What one rule of a grammar has matched. Its offsets are None if it has matched no text."""

    __slots__ = ("children", "end_pos", "offsets", "rule", "start_pos")

    def __init__(self, rule: str, children: list[Any]) -> None:
        self.rule = rule
        self.children = children
        self.offsets: tuple[int, int] | None = None
        # The offsets with any parentheses around the match. A token has the same two fields.
        self.start_pos: int | None = None
        self.end_pos: int | None = None


def track_offsets(parser: lark.Lark, start: str) -> None:
    """Make a parser whose `tree_class` is `ParseNode` fill in the offsets."""
    reductions: dict[Any, _Reduction] = parser.parse_interactive("", start).parser_state.parse_conf.callbacks
    for rule in parser.rules:
        reductions[rule] = itemgetter(0) if _passes_through(rule) else _with_offsets(reductions[rule])


def _passes_through(rule: Rule) -> bool:
    """Whether the rule only hands on its single child, as `?sum: product` does. Most reductions do that."""
    if rule.alias or not rule.options.expand1 or rule.options.empty_indices or len(rule.expansion) != 1:
        return False
    return not rule.expansion[0].is_term and not rule.expansion[0].name.startswith("_")


def _with_offsets(reduction: _Reduction) -> _Reduction:
    """Wrap a reduction so that it records the offsets of the first and last parts that hold text."""

    def reduce(parts: list[Any]) -> ParseNode:
        node: ParseNode = reduction(parts)
        if written := [part for part in parts if part.start_pos is not None]:
            start, end = written[0].start_pos, written[-1].end_pos
            node.start_pos, node.end_pos = start, end
            node.offsets = node.offsets or (start, end)
        return node

    return reduce
