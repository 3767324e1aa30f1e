"""The memory in which a kernel adds up the sums of its paths."""

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime import sampler
from cosimla_dsl.runtime.agenda import Clocks
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.lanes import LANES, STRIDE
from cosimla_dsl.runtime.sampler import ENTRIES_PER_SWEEP, ENTRY, VISIT, PathTotals
from cosimla_dsl.simulation.growing import longer
from cosimla_dsl.simulation.usage import usage_of

_SWEEP_WORK_PER_CALL = 1 << 22  # sweeps times their cost; Ctrl-C is heard only between calls


@immutable
class Report:
    """What the paths of one task added up: the contents of its `sampler.PathTotals`, as arrays."""

    entries: Ints  # rows of `sampler.ENTRY`
    sums: Floats  # by entry
    visits: Ints  # rows of `sampler.VISIT`
    times: Floats  # by visit
    absorbing: Ints  # the absorbing states that paths met
    usage: Floats  # how often each clock was set, fired and thrown away


class Accumulators:
    """Owns the memory of a `sampler.PathTotals`, and enlarges it between calls of the kernel."""

    def __init__(self, program: Program) -> None:
        layout = program.layout
        self._labels = (layout.flows - layout.labels) // STRIDE
        self._entries = HashTable(ENTRY.length, 1024)
        self._visits = HashTable(VISIT.length, 1)
        self._absorbing = HashTable(program.width, LANES)
        self._sums = np.zeros((0, sampler.SUMS + layout.sum_count))
        self._times = np.zeros(0)
        self._factors = np.array(program.factors_at_end, np.int64).ravel()

    def ledger(self) -> PathTotals:
        """Return the ledger for a kernel, with room for at least one more sweep of the lanes."""
        self._entries.reserve(ENTRIES_PER_SWEEP)
        self._absorbing.reserve(LANES)
        self._visits.reserve(self._labels * LANES)
        if len(self._sums) < self._entries.slots.capacity:
            self._sums = longer(self._sums, self._entries.slots.capacity)
        if len(self._times) < self._visits.slots.capacity:
            self._times = longer(self._times, self._visits.slots.capacity)
        vector = np.zeros(VISIT.length, np.int64)
        tables = self._entries.slots, self._sums, self._visits.slots, self._times, self._absorbing.slots
        return PathTotals(*tables, vector, self._factors, int(np.any(self._factors >= 0)))

    def report(self, clocks: Clocks) -> Report:
        entries, visits = self._entries.vectors, self._visits.vectors
        tallies = entries, self._sums[: len(entries)], visits, self._times[: len(visits)]
        return Report(*tallies, self._absorbing.vectors, usage_of(clocks))


def sweeps_per_call(program: Program) -> int:
    """Return how many sweeps a kernel may make in one call, so that it returns several times a second."""
    sweep_cost = LANES + len(program.tables.weights) + program.width
    return max(256, _SWEEP_WORK_PER_CALL // sweep_cost)


def add_by_key(table: HashTable, totals: Floats, keys: Ints, amounts: Floats) -> Floats:
    """Add amounts to the totals of their keys, which must be distinct. Return the totals, enlarged if need be."""
    places = table.add(keys)
    if len(totals) < len(table):
        totals = longer(totals, table.slots.capacity)
    totals[places] += amounts
    return totals
