"""The states on which a law is moved through time, with their rates."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.space import Space, has_tails
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.work import charge

_ENTRY_WORK, _CALL_WORK = 45.0, 1e6  # to make a matrix of the rows
_FASTER = 4.0  # a state that is taken in on spec may be at most this many times as fast as those that are needed
_MOST_ENTRIES = 1 << 26  # about two gigabytes, with the matrix


class Window:
    """Its states keep their numbers as it grows. An exit is a state one step outside it."""

    def __init__(self, compiled: CompiledModel, cut: float, states: Ints, member: str | None = None) -> None:
        """It holds these states, which are distinct; or with a `member`, what they lead to within that set."""
        self._compiled, self.cut = compiled, cut
        self._continuous = compiled.model.continuous and not compiled.request.horizon.by_jumps
        self._stop_column, self._has_tails = 0, has_tails(compiled.model)
        self._space = Space(compiled.program, cut)
        self.is_whole = self._space.explore(states, member or "all", len(states))
        self._member = member or "all"
        self._build()

    @property
    def size(self) -> int:
        return self._space.row_count

    @property
    def numbers(self) -> int:
        """The memory of its states and exits."""
        return len(self._space) * self._space.program.width

    @property
    def states(self) -> Ints:
        return self._space.states[self._space.order]

    @property
    def exit_count(self) -> int:
        return len(self._exits)

    @property
    def stopped(self) -> Flags:
        """Which states end a path."""
        return np.asarray(self.columns[:, KILLED_COLUMN] != 0)

    @property
    def cut_off(self) -> float:
        """A bound on the probability that a step takes an outcome of a draw that the rows leave out."""
        return self.cut * self._space.outcomes_per_state * self._has_tails

    def exit_states(self, chosen: Ints) -> Ints:
        return self._space.states[self._exits[chosen]]

    def stop_at(self, column: int) -> None:
        """From now on the chain also stops where this column is not 0; with a column of 0, no longer."""
        self._stop_column = column
        self._build()

    def fill(self, most: float) -> bool:
        """Take in all that it leads to, up to this size. Return whether that was all."""
        self.is_whole = self.is_whole or self._space.resume(self._member, most, _MOST_ENTRIES)
        self._build()
        return self.is_whole

    def fill_safely(self, most: float) -> bool:
        """The same; but return False if it stopped at a state so far out that a number overflows there."""
        try:
            self.fill(most)
        except KernelFault as fault:
            if not self._compiled.overflowed(fault):
                raise
            self._build()
            return False
        return True

    def grow(self, exits: Ints, more: int) -> bool:
        """Take in so many states: these exits, and then the nearest beyond. Return whether it has grown."""
        before, seeds = self.size, self.exit_states(exits[:more])
        try:
            self._space.explore(seeds, "all", before + more, _MOST_ENTRIES)
        except KernelFault as fault:  # the mass may never come near a state in which a number overflows
            if not self._compiled.overflowed(fault):
                raise
        if self.size == before:
            return False
        self._build()
        # One needless fast state would set the pace of all.
        needed = np.arange(self.size) < before + len(seeds)
        wanted = needed | (self.rates.totals <= _FASTER * self.rates.totals[needed].max())
        if self._continuous and not wanted.all():
            self.keep(wanted)
        return True

    def keep(self, kept: Flags | Ints) -> None:
        """Only these states, in this order."""
        states, self._space = self.states[kept], Space(self._compiled.program, self.cut)
        self._space.explore(states, "all", len(states))
        self._build()

    def _build(self) -> None:
        space, size, steps = self._space, self.size, self._space.steps_in_order()
        charge(_CALL_WORK + _ENTRY_WORK * len(steps.targets))
        self._exits = np.flatnonzero(~space.known)
        places = np.empty(len(space), np.int32)
        places[space.order], places[self._exits] = np.arange(size), np.arange(size, len(space))
        self.columns: Floats = steps.columns  # by state: the tally's sums and labels
        moving = (steps.holds > 0) & ~(bool(self._stop_column) & (steps.columns[:, self._stop_column] != 0))
        speeds = np.divide(1.0, steps.holds, out=np.zeros(size), where=moving) if self._continuous else moving
        rates = steps.chances * np.repeat(speeds, np.diff(steps.starts))
        rows = sparse.csr_array((rates, places[steps.targets], steps.starts), shape=(size, len(space)))
        arriving = rows.T.tocsr()
        if self._stop_column:
            arriving.eliminate_zeros()
        self.outflow = arriving[size:]  # entry (i, j) is the rate from state j to exit i
        leaks = np.ones(len(self._exits)) @ self.outflow
        stays = None if self._continuous else np.where(moving, steps.stays, 1.0)
        self.rates = Rates(arriving[:size], leaks, rows @ np.ones(len(space)), stays)
