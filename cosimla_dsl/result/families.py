"""Families of queries, `query NAME for i in A..B`: their members, and their numbers as arrays."""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

from cosimla_dsl.errors import UsageError
from cosimla_dsl.result.answers import Answer, Distribution, Estimate
from cosimla_dsl.result.equality import ComparedByValue

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

_MOST_NAMED_RUNS = 3  # of one family in a message, which would otherwise be lost behind its names
_MOST_SPELLED_OUT = 5  # names with consecutive numbers
_MOST_CELLS = 10**8  # of a curve, whose four arrays then take 3 GB


class Member(NamedTuple):
    """A query's place in its family: `load[1,2]` has the family `load` and the indices `{"i": 1, "j": 2}`."""

    family: str
    indices: dict[str, int]


@dataclass(frozen=True, eq=False)
class Curve(ComparedByValue):
    """A query's numbers over a sweep, over the indices of a family, or both. NaN stands where there is no number.

    Each array has one axis for each entry of `axes`, which gives the values along it.
    """

    value: NDArray[np.float64]
    low: NDArray[np.float64]
    high: NDArray[np.float64]
    stderr: NDArray[np.float64]
    axes: dict[str, tuple[Any, ...]]


def by_family(members: Mapping[str, Member]) -> dict[str, list[str]]:
    """The names of each family's members, in their order."""
    families: dict[str, list[str]] = {}
    for name, member in members.items():
        families.setdefault(member.family, []).append(name)
    return families


def curve_of(
    name: str, swept: Mapping[str, tuple[Any, ...]], answers: Sequence[tuple[int, Mapping[str, int], Answer]]
) -> Curve:
    """Lay answers out as arrays. Each comes with its position in the grid of `swept`, and its indices in its family."""
    import numpy as np

    index_names = answers[0][1] if answers else {}
    ranges = {index: tuple(sorted({indices[index] for _, indices, _ in answers})) for index in index_names}
    places = {index: {value: place for place, value in enumerate(values)} for index, values in ranges.items()}
    grid, shape = tuple(map(len, swept.values())), tuple(map(len, ranges.values()))
    if math.prod(grid + shape) > _MOST_CELLS:
        raise UsageError(f"the arrays of {name} would be too large", hint="take each member by its name")
    numbers = np.full((math.prod(grid), *shape, 4), np.nan)
    for position, indices, answer in answers:
        if not isinstance(answer, Estimate):
            what = "a distribution" if isinstance(answer, Distribution) else "a table of starts"
            hint = "take each member by its name" if indices else "take it from each point"
            raise UsageError(f"{name} is {what}, not a number", hint=hint)
        cell = position, *(places[index][value] for index, value in indices.items())
        numbers[cell] = np.array([answer.value, answer.low, answer.high, answer.stderr], dtype=float)
    axes = dict(swept) | {f"{name}:{index}" if index in swept else index: values for index, values in ranges.items()}
    value, low, high, stderr = np.moveaxis(numbers.reshape(*grid, *shape, 4), -1, 0)
    return Curve(value, low, high, stderr, axes)


def short_list(names: Iterable[str], members: Mapping[str, Member]) -> str:
    """List queries for a message, with neighbours in a family as one run: `lost, queue[1..12], queue[40]`."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(members[name].family if name in members else name, []).append(name)
    listed = [_runs([members[name] for name in group]) if group[1:] else group[0] for group in groups.values()]
    return ", ".join(_numbered_runs(listed))


def _numbered_runs(names: list[str]) -> Iterator[str]:
    """Write each long run of numbered names, as the species of a generated network have, as `S1..S350`."""

    def run_of(entry: tuple[int, str]) -> object:
        place, name = entry
        numbered = re.fullmatch(r"(\w*\D)(\d{1,9})", name)
        return (numbered[1], int(numbered[2]) - place) if numbered else place

    for _, entries in groupby(enumerate(names), run_of):
        run = [name for _, name in entries]
        yield from [f"{run[0]}..{run[-1]}"] if len(run) > _MOST_SPELLED_OUT else run


def _runs(members: list[Member]) -> str:
    """Name some members of one family, by the runs of their last index."""
    runs: list[list[tuple[int, ...]]] = []
    for member in members:
        *outer, last = indices = tuple(member.indices.values())
        if not (runs and runs[-1][-1] == (*outer, last - 1)):
            runs.append([])
        runs[-1].append(indices)
    family = members[0].family
    named = [
        f"{family}[{','.join(map(str, run[0]))}{f'..{run[-1][-1]}' if run[1:] else ''}]"
        for run in runs[:_MOST_NAMED_RUNS]
    ]
    others = sum(map(len, runs[_MOST_NAMED_RUNS:]))
    return ", ".join(named) + (f" and {others:,} more of {family}" if others else "")
