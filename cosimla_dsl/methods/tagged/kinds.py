"""Sorts entering jobs into kinds, within which the functions of a sojourn read the same of the state and the time."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.ir import Expr
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.intervals import Intervals
from cosimla_dsl.methods.tagged.chain import Endings
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.polynomials import Shape
from cosimla_dsl.methods.tagged.values import Moment, Values
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.runtime.hash_table import HashTable

_MOST_SHAPES = 20_000  # each takes a fraction of a millisecond


class Case(NamedTuple):
    """One function, for the sojourns of some kinds that end in one way."""

    function: int
    kinds: Ints
    ending: int
    shape: Shape


class Sums(NamedTuple):
    """The sum of each function over the sojourns, and what it may be off by."""

    values: Floats
    rounding: Floats
    quadrature: Floats  # an estimate of that error
    sizes: Floats  # about the most that one sojourn adds
    lost: float  # the expected number of sojourns that were not followed to their end


class Kinds:
    """The kinds of the jobs that enter from some states at some moments, and the `cases` of the functions for them."""

    def __init__(self, counts: CountSet, endings: Endings, entries: Sequence[tuple[Moment, Floats]]) -> None:
        """Each of `entries` has the rate of entry by state. Only where that is not 0 is a kind needed."""
        self._schedule, self._size, self._points = counts.schedule, counts.size, counts.points
        self._parts = _entry_parts(*self._schedule.functions)
        self._table, self._sorted = HashTable(len(self._parts) + 1), []
        for moment, rates in entries:
            states = np.flatnonzero(rates)
            values = Values(self._schedule.model, counts.points[states], moment)
            columns = np.column_stack([np.zeros(len(states)), *map(values.of, self._parts)])
            self._sorted.append((self._table.add(columns.view(np.int64)), states))
        self.cases: list[Case] = []
        for case in self._cases(endings):
            self.cases.append(case)
            if len(self.cases) > _MOST_SHAPES:
                raise Unsolvable("a function of the sojourn depends on too many values of the state")
        self.degree = max((case.shape.degree for case in self.cases), default=0)

    def __len__(self) -> int:
        return len(self._table)

    def sorter(self, entry: int) -> Any:
        """The matrix that adds up a vector over the states by kind, for one of the `entries`."""
        kinds, states = self._sorted[entry]
        return sparse.csr_array((np.ones(len(states)), (kinds, states)), (len(self), self._size))

    def sizes(self, reach: float) -> Floats:
        """For each function, a bound on its size up to this far beyond its last threshold."""
        sizes = np.array([self._size_if_switched(f, reach) for f in self._schedule.functions])
        for case in self.cases:
            sizes[case.function] = max(sizes[case.function], case.shape.size(reach))
        return sizes

    def _size_if_switched(self, f: Expr, reach: float) -> float:
        """How large f could be if its conditions on the state went either way, as they may beyond the set; else 0."""
        switches = [
            node for node in ir.walk(*_entry_parts(f)) if node.type is ir.Type.BOOL and isinstance(node, ir.Call)
        ]
        box = [*zip(self._points.min(axis=0).tolist(), self._points.max(axis=0).tolist(), strict=True)]
        length, either_way = ir.Var(ir.Type.REAL, len(box)), ir.Var(ir.Type.BOOL, len(box) + 1)
        known: dict[Expr, Expr] = {node: length for node in ir.walk(f) if isinstance(node, ir.Sojourn)}
        free = substituted(f, known | dict.fromkeys(switches, either_way))
        size = max(map(abs, Intervals([*box, (0, reach), (0, 1)].__getitem__).of(free)))
        return float(size) if switches and size < np.inf else 0.0

    def _cases(self, endings: Endings) -> Iterator[Case]:
        table = self._table.vectors.view(float)[:, 1:]
        for number, f in enumerate(self._schedule.functions):
            parts = _entry_parts(f)
            groups: dict[bytes, list[int]] = {}
            for kind, row in enumerate(own := table[:, [self._parts.index(part) for part in parts]]):
                groups.setdefault(row.tobytes(), []).append(kind)
            for kinds in groups.values():
                given = dict(zip(parts, own[kinds[0]].tolist(), strict=True))
                for ending, facts in enumerate(endings.facts):
                    yield Case(number, np.array(kinds), ending, Shape(f, given | facts))


def _entry_parts(*functions: Expr) -> list[Expr]:
    """The largest parts of the functions that read the state or the time, and nothing of the sojourn."""
    found: dict[Expr, None] = {}
    pending = list(functions)
    while pending:
        node = pending.pop()
        below = list(ir.walk(node))
        if any(isinstance(part, ir.Sojourn | ir.LeftBy) for part in below):
            if isinstance(node, ir.Reduce):
                raise Unsolvable("a sojourn is read within a range that depends on the state")
            pending += node.operands
        elif any(isinstance(part, ir.Var | ir.Time | ir.Slot | ir.Flow) for part in below):
            found[node] = None
    return list(found)
