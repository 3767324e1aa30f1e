"""Turns a long tally into a few shapes of code and a list of instructions, so that more queries need no more code.

The tally is cut into *parts*, one for each sum. Parts that differ only in their rows and constants have one *shape*: a
loop over the lanes, which vectorises. An *instruction* is the number of a shape, and then its operands. A value that
several parts read is computed once, and passed on in a spare row of the lane.

Only the commonest shapes are compiled. The other parts are cut into single lines, of which there are few shapes.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.line_types import assigned_types
from cosimla_dsl.codegen.printer import decoded, word_of
from cosimla_dsl.ir import Type
from cosimla_dsl.runtime.lanes import STRIDE

Part = Sequence[str]  # lines

# Compiling a line takes as long as cutting it from its neighbours costs in about a million steps.
_MOST_COMPILED_LINES = 200
_LEAST_USES = 4  # a shape with fewer would take too large a share of those lines

_NAME = re.compile(r"\bv\d+\b")
_NUMBER = re.compile(r"(?<![\w.])(-?\d+(?:\.\d+)?(?:e[-+]\d+)?)")
_WORDS = {Type.BOOL: "select({}, 1, 0)", Type.INT: "{}", Type.REAL: "bits_of({})"}


class Shape(NamedTuple):
    """The code of some parts."""

    prelude: list[str]  # loads of operands, which belong before the loop
    lines: list[str]


class LongTally(NamedTuple):
    shapes: list[Shape]
    operands: Ints  # the printer's own words, with the instructions among them
    spare_rows: int


def share_code(parts: Sequence[Part], prelude: Sequence[str], words: Ints, first_spare: int) -> LongTally:
    """The shapes and instructions that run these parts in turn.

    `prelude` and `words` are those of the printer, and the lane's spare rows start at `first_spare`. The operands
    that come back are: where the instructions start, how many there are, the printer's words, and the instructions.
    """
    parts = _with_loads(parts, prelude)
    types = _types_of(line for part in parts for line in part)
    passed, spare_rows = _passing_values(parts, types, first_spare)
    patterns = [_pattern(part)[0] for part in passed]
    if not (common := _commonest(patterns)).issuperset(patterns):
        pairs = zip(parts, patterns, strict=True)
        parts = [each for part, pattern in pairs for each in ([part] if pattern in common else _statements(part))]
        passed, spare_rows = _passing_values(parts, types, first_spare)
    shapes, instructions = _instructions(passed)
    operands = np.concatenate([[2 + len(words), len(passed)], words, instructions]).astype(np.int64)
    return LongTally(shapes, operands, spare_rows)


def _with_loads(parts: Sequence[Part], prelude: Sequence[str]) -> list[Part]:
    """The parts that have lines, with each name of the prelude replaced by its definition."""
    loads = dict(line.split(" = ") for line in prelude)

    def loaded(line: str) -> str:
        return _NAME.sub(lambda name: f"({loads[name[0]]})" if name[0] in loads else name[0], line)

    return [[loaded(line) for line in part] for part in parts if part]


def _types_of(lines: Iterable[str]) -> dict[str, Type]:
    types: dict[str, Type] = {}
    for line in lines:
        text, names = _renamed(line.lstrip())
        text = _NUMBER.sub(lambda number: "0" if _number_type(number[0]) is Type.INT else "0.0", text)
        known = tuple((f"v{k}", types[name]) for k, name in enumerate(names) if name in types)
        for name, kind in assigned_types(text, known).items():
            types.setdefault(names[int(name[1:])], kind)
    return types


def _passing_values(parts: Sequence[Part], types: dict[str, Type], first_spare: int) -> tuple[list[str], int]:
    """The text of each part, with lines that pass values through spare rows; and how many rows that takes."""
    texts = ["\n".join(part) for part in parts]
    names = [list(dict.fromkeys(_NAME.findall(text))) for text in texts]
    last_reader = {name: number for number, used in enumerate(names) for name in used}
    rows: dict[str, int] = {}
    free: list[int] = []
    passed, count = [], 0
    for number, (text, used) in enumerate(zip(texts, names, strict=True)):
        given = [name for name in used if name in rows]
        has_loop = "\n " in text  # only a loop changes a value that it is given
        made = [name for name in used if last_reader[name] > number and (has_loop or name not in rows)]
        for name in made:
            if name not in rows:
                rows[name], count = (free.pop(), count) if free else (first_spare + count * STRIDE, count + 1)
        loads = [f"{name} = {decoded(f'lane[{rows[name]}]', types[name])}" for name in given]
        stores = [f"lane[{rows[name]}] = {_WORDS[types[name]].format(name)}" for name in made]
        passed.append("\n".join([*loads, text, *stores]))
        free += [rows.pop(name) for name in given if last_reader[name] == number]
    return passed, count


def _renamed(text: str) -> tuple[str, list[str]]:
    """The text with its names numbered from 0, and the names that it had."""
    names: dict[str, int] = {}
    return _NAME.sub(lambda name: f"v{names.setdefault(name[0], len(names))}", text), list(names)


def _pattern(text: str) -> tuple[str, list[str]]:
    """A part's text with a gap for each number, and those numbers. A gap tells whether its number is whole."""
    pieces = _NUMBER.split(_renamed(text)[0])
    numbers = pieces[1::2]
    pieces[1::2] = ["{!s}" if _number_type(number) is Type.INT else "{}" for number in numbers]
    return "".join(pieces), numbers


def _number_type(number: str) -> Type:
    return Type.INT if number.lstrip("-").isdigit() else Type.REAL


def _commonest(patterns: Sequence[str]) -> set[str]:
    """The patterns that are worth compiling whole."""
    chosen, room = set(), _MOST_COMPILED_LINES
    for pattern, uses in Counter(patterns).most_common():
        length = pattern.count("\n") + 1
        if uses >= _LEAST_USES and length <= room:
            chosen.add(pattern)
            room -= length
    return chosen


def _statements(part: Part) -> Iterator[Part]:
    """Each line by itself, except that a loop keeps its body."""
    starts = [number for number, line in enumerate(part) if not line.startswith(" ")]
    return (part[start:stop] for start, stop in zip(starts, [*starts[1:], len(part)], strict=True))


def _instructions(texts: Sequence[str]) -> tuple[list[Shape], Ints]:
    """The shapes of these parts, and their instructions end to end."""
    uses: dict[str, dict[int, list[str]]] = {}  # by pattern and by part: its numbers
    for place, (pattern, numbers) in enumerate(map(_pattern, texts)):
        uses.setdefault(pattern, {})[place] = numbers
    shapes, instructions = list[Shape](), dict[int, list[int]]()
    for pattern, numbers_of in sorted(uses.items()):
        shape, columns = _shape(pattern, list(zip(*numbers_of.values(), strict=True)))
        for k, place in enumerate(numbers_of):
            instructions[place] = [len(shapes), *(_word(column[k]) for column in columns)]
        shapes.append(shape)
    return shapes, np.array([word for place in range(len(texts)) for word in instructions[place]], np.int64)


def _shape(pattern: str, columns: Sequence[tuple[str, ...]]) -> tuple[Shape, list[tuple[str, ...]]]:
    """The code of a pattern, given the numbers that fill each of its gaps; and the numbers of each of its operands.

    A gap that always has the same number gets that. Gaps that always agree share an operand, so that LLVM sees it.
    """
    varying = [column for column in dict.fromkeys(columns) if len(set(column)) > 1]
    names = {column: f"c{k}" for k, column in enumerate(varying)}
    prelude = [f"c{k} = {decoded(f'given[{k}]', _number_type(column[0]))}" for k, column in enumerate(varying)]
    lines = pattern.format(*(names.get(column, column[0]) for column in columns)).split("\n")
    return Shape(prelude, lines), varying


def _word(number: str) -> int:
    return int(number) if _number_type(number) is Type.INT else word_of(float(number), Type.REAL)
