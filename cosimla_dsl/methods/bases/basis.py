"""A basis of functions of the state, and their values and mean changes in given states."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.bases import kernel
from cosimla_dsl.methods.bases.kernel import SPARE, Observation, ProductTable
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.workspace import Workspace

_CHUNK_NUMBERS = 1 << 18  # states times functions that are observed at once
MOST_STATE_NUMBERS = 1 << 22  # in one array of states, such as the successors of a state: 32 MiB
# The nanoseconds that a state takes, fitted on the queueing and particle models of the benchmarks.
_PER_STATE, _PER_RULE, _PER_SUCCESSOR, _PER_NUMBER, _PER_COORDINATE, _PER_FUNCTION = 150, 5, 25, 1.5, 5, 3


@immutable(eq=False)
class ProductBasis:
    """Functions φ that are products of two coordinates. It is plain data, so it can travel to another process."""

    program: Program  # its kernel `functions` computes the coordinates
    cut: float  # where the tail of a draw ends
    formulas: Ints  # by coordinate
    works: Floats  # the nanoseconds that each coordinate takes
    centres: Floats
    scales: Floats
    reads: Any  # sparse, by variable and coordinate
    factors: Ints  # by function: two coordinates, of which -1 is the constant 1
    snapshot_work: float = 0.0  # the nanoseconds that observing one state takes, once that has been counted

    def __len__(self) -> int:
        return len(self.factors)

    def of(self, factors: Ints) -> ProductBasis:
        """Return the basis of these products. It has only the coordinates that they use."""
        used = np.unique(factors[factors >= 0])
        by_coordinate = {name: getattr(self, name)[used] for name in ("formulas", "works", "centres", "scales")}
        renumbered = np.where(factors < 0, -1, np.searchsorted(used, factors))
        return replace(self, **by_coordinate, reads=self.reads[:, used], factors=renumbered)

    def products(self) -> ProductTable:
        """Return the tables that the kernel reads."""
        count = len(self.formulas)
        factors = self.factors % (count + 1)
        coordinate = np.arange(count + 1, dtype=np.int32)
        places = len(self) + (coordinate[:, None] + coordinate) % SPARE
        places[factors[:, 0], factors[:, 1]] = places[factors[:, 1], factors[:, 0]] = np.arange(len(self))
        readers = self.reads.indptr.astype(np.int32), self.reads.indices.astype(np.int32)
        coordinates = self.formulas, self.centres, self.scales, count
        return ProductTable(self.program.code("functions"), *coordinates, *readers, factors, len(self), places)


class Observer:
    """Evaluates a basis and its mean changes in given states. Each thread needs its own."""

    def __init__(self, basis: ProductBasis) -> None:
        self._basis, self._products = basis, basis.products()
        self._workspace = Workspace(basis.program)
        capacity = self._workspace.rules.size + 1 if len(basis) else 0
        successors = self._workspace.successors(capacity, 256, basis.cut)
        self._engine = self._workspace.engine((0,), stepping=False)._replace(successors=successors)
        size = len(basis.formulas) + 1
        raw, z, drift, changes = np.zeros((4, size))
        listed, touched, formulas = np.zeros((3, size), np.int64)
        z[-1] = 1.0
        self._room = kernel.ObserverMemory(raw, z, drift, listed, touched, formulas, changes, np.zeros(2, np.int64))
        self._observed = 0

    @property
    def work(self) -> float:
        """About how many nanoseconds a state has taken. It is counted, not timed."""
        successors, touched = self._room.effort / max(self._observed, 1)
        listing = _PER_RULE * self._workspace.rules.size
        listing += successors * (_PER_SUCCESSOR + _PER_NUMBER * self._basis.program.width)
        works, readings = _PER_COORDINATE + self._basis.works, self._basis.reads.indices
        coordinates = works.sum() + touched * works[readings].sum() / max(len(readings), 1)
        return float(_PER_STATE + listing + coordinates + _PER_FUNCTION * len(self._basis))

    def observe(self, states: Ints) -> Observation:
        return self.add_up(states, np.arange(len(states)), len(states), with_values=True)

    def add_up(self, states: Ints, places: Ints, rows: int, with_values: bool = False) -> Observation:
        """Add what is seen in `states[k]` to row `places[k]`. The values are 0 unless they are asked for."""
        size = len(self._basis)
        sums = np.zeros((rows, self._basis.program.layout.sum_count))
        totals = Observation(np.zeros(1, np.int64), sums, with_values, *np.zeros((2, rows, size + SPARE)))
        states = np.ascontiguousarray(states)
        while status := kernel.observe(self._engine, self._products, self._room, states, places, len(states), totals):
            self._widen(status)
        self._observed += len(states)
        return totals._replace(values=totals.values[:, :size], drifts=totals.drifts[:, :size])

    def in_chunks(self, states: Ints) -> Iterator[Observation]:
        chunk = max(_CHUNK_NUMBERS // (len(self._basis) + 1), 256)
        return (self.observe(states[first : first + chunk]) for first in range(0, len(states), chunk))

    def _widen(self, status: int) -> None:
        """Make room for more successors or outcomes, if that is what the kernel lacked."""
        if status not in (lanes.FULL, lanes.WIDE):
            raise self._workspace.fault(status)
        capacity = self._engine.successors.capacity * (2 if status == lanes.FULL else 1)
        room = self._engine.successors.room * (4 if status == lanes.WIDE else 1)
        if max(capacity * self._basis.program.width, room) > MOST_STATE_NUMBERS:
            raise self._workspace.fault(lanes.WIDE)
        self._engine = self._engine._replace(successors=self._workspace.successors(capacity, room, self._basis.cut))
