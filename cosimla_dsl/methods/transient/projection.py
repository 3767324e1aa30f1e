"""A finite state projection: the states on which a law or a reward is moved through time, with their rates."""

from contextlib import AbstractContextManager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreStates
from cosimla_dsl.algebra.memory import factors_within
from cosimla_dsl.algebra.transient.adjoint import Moves
from cosimla_dsl.algebra.transient.rates import Rates
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.solutions import declared_volume
from cosimla_dsl.methods.context import Context, too_many_for_exact
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.simulation.prices import PROJECTED, Room
from cosimla_dsl.simulation.space import Space, has_tails
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.work import charge

_MATRIX_WORK, _MATRIX_ENTRY_WORK = 1e6, 45.0  # to build the rate matrix: once, and for each entry
_SPARE_RATE_FACTOR = 4.0  # a state that is added ahead of need may be at most this many times as fast as the needed
_MOST_ENTRIES = 1 << 26  # transitions; each step through time then takes a tenth of a second
# A projection that is free to grow may take this many bytes for the variables of its states and exits. One that needs
# more has so many dimensions that it holds little of the mass.
_MOST_NUMBER_BYTES = 512 << 20
_LEAST_GROWTH = 1.05  # a projection is full if there is no room for this factor, which would not pay for a new matrix
_LEAST_FACTOR_BYTES = 256 << 20  # elimination may always take so much


class Ceiling(NamedTuple):
    """A chain is held still where the sum of these variables is above the height."""

    variables: list[int]
    height: int
    risk: float  # bounds the chance that a path which is held would have been read differently


class Projection:
    """A finite set of states, which keep their numbers as it grows. An exit is a state one step outside it.

    `rates` has the transitions within the set, and `outflow` those to the exits.
    """

    def __init__(self, context: Context, cut: float, states: Ints, member: str | None = None) -> None:
        """Begin with these distinct states. The tail of a draw ends at the probability `cut`.

        `member` names the set that it must come to hold, if there is one: "all", or "truncation".
        """
        self._compiled, self._cut, self._member = context.compiled, cut, member or "all"
        self._continuous = Timekeeping.of(context.compiled).continuous
        self._stop_column, self._has_tails = 0, has_tails(context.model)
        self._most_states, self.volume = context.options.max_states, declared_volume(context.model)
        self.chain_fits = self.volume <= self._most_states
        self._context, self._is_given = context, member is not None
        # The last pass keeps its states and its rates, about half of what it had, until this one has done better.
        self._earlier_bytes = context.budget.memory.held_by(context.streams.group) / 2
        self._space = Space(context.program, cut)
        self.is_filled = self._space.explore(states, self._member, len(states))
        self.largest = self.size  # the greatest size that it has had
        self.ceiling: Ceiling | None = None
        self.pruned = False  # states that held mass have been dropped
        self._build()

    @property
    def size(self) -> int:
        return self._space.row_count

    @property
    def fastest(self) -> float:
        """The largest rate of jumps."""
        return self.rates.uniformisation_rate

    @property
    def has_room(self) -> bool:
        """Whether --max-states, the memory and the time allow more states."""
        return self.size < self._most_states and self.room().admits(self._space.sizes.times(_LEAST_GROWTH))

    @property
    def _is_required(self) -> bool:
        """Whether it is a given set, or can come to hold all of a finite chain. Only the machine limits those."""
        whole_entries = self.volume * self._space.entry_count / max(self.size, 1)
        return self._is_given or (self.chain_fits and whole_entries <= _MOST_ENTRIES)

    def room(self) -> Room:
        """The memory and the time that there are for it now."""
        room, sizes = self._context.room(PROJECTED, self._is_required), self._space.sizes
        room.most_bytes -= min(self._earlier_bytes, room.most_bytes / 2)
        if not (self._is_required or self._context.budget.memory.is_lifted):
            share_of_numbers = PROJECTED.memory.numbers * max(sizes.numbers, 1) / self.bytes
            room.most_bytes = min(room.most_bytes, _MOST_NUMBER_BYTES / share_of_numbers)
        return room

    def limiting_factors(self) -> AbstractContextManager[None]:
        """Keep the factors of the linear systems that are solved inside within the memory that it leaves."""
        room = self._context.most_bytes(self._is_required)
        return factors_within(max(room - self.bytes, _LEAST_FACTOR_BYTES))

    @property
    def bytes(self) -> float:
        """The memory that it takes at its peak."""
        return self._space.sizes.at(PROJECTED.memory)

    @property
    def is_whole(self) -> bool:
        """Whether it holds every state that the chain can reach, and has never dropped any mass."""
        return not (self.exit_count or self.cut_off or self.pruned or self.ceiling)

    @property
    def states(self) -> Ints:
        return self._space.states[self._space.order]

    @property
    def exit_count(self) -> int:
        return len(self._exits)

    @property
    def stopped(self) -> Flags:
        """Flag each state of the projection in which a path ends."""
        return np.asarray(self.columns[:, KILLED_COLUMN] != 0)

    @property
    def cut_off(self) -> float:
        """A bound on the probability that a step takes an outcome of a draw that the rows leave out."""
        return self._cut * self._space.outcomes_per_state * self._has_tails

    def exit_states(self, chosen: Ints) -> Ints:
        """The states of the exits with these numbers."""
        return self._space.states[self._exits[chosen]]

    def values_of(self, level: Sum) -> Floats:
        """The value of a level in each state."""
        return self.columns[:, self._compiled.columns[level]]

    def moves_with_slopes(self) -> tuple[Moves, Floats]:
        """The moves; and by move and parameter, the derivative of its chance times the total rate of its state."""
        steps = self._space.steps_in_order()
        speeds, targets = np.repeat(self._speeds, np.diff(steps.starts)), self._places[steps.targets]
        moves = Moves(self.size, steps.starts, np.minimum(targets, self.size), steps.chances * speeds)
        return moves, steps.slopes * speeds[:, None]

    def range_of(self, level: Sum) -> Interval | None:
        """The least and the largest value of a level, if the projection holds every state."""
        return (float(self.values_of(level).min()), float(self.values_of(level).max())) if self.is_whole else None

    def law_of(self, labels: tuple[ir.Expr, ...], law: Floats) -> tuple[Floats, Floats]:
        """The distinct pairs of values that the labels take under a law on the states, and the mass of each pair."""
        first, table = self._compiled.label_column(labels), HashTable(2)
        places = table.add(np.ascontiguousarray(self.columns[law > 0, first : first + 2]).view(np.int64))
        return table.vectors.view(np.float64), np.bincount(places, law[law > 0], len(table)).astype(float)

    def stop_at(self, column: int) -> None:
        """Make the chain stop also in the states where this column is not 0. A column of 0 undoes that."""
        self._stop_column = column
        self._build()

    def hold_above(self, ceiling: Ceiling) -> None:
        """Make the chain stand still above this ceiling."""
        self.ceiling = ceiling
        self._build()

    def fill(self, size: int, room: Room | None = None) -> bool:
        """Add the states that can be reached, nearest first, up to this size. Return whether that was all of them."""
        rows = min(size, self._most_states)
        self.is_filled = self.is_filled or self._space.resume(self._member, rows, _MOST_ENTRIES, room or self.room())
        self.largest = self.size
        self._build()
        return self.is_filled

    def fill_safely(self, size: int) -> bool:
        """Call `fill`. Return False if it stopped at a state so far out that a number overflows there."""
        try:
            self.fill(size)
        except KernelFault as fault:
            if not self._compiled.overflowed(fault):
                raise
            self.largest = self.size
            self._build()
            return False
        return True

    def grow(self, exits: Ints, more: int) -> bool:
        """Add up to `more` states: these exits, and then the nearest beyond them. Return whether any was added."""
        before, seeds = self.size, self.exit_states(exits[:more])
        try:
            self._space.explore(seeds, "all", before + more, _MOST_ENTRIES, self.room())
        except KernelFault as fault:  # the mass may never come near a state in which a number overflows
            if not self._compiled.overflowed(fault):
                raise
        if self.size == before:
            return False
        self._build()
        # One needless fast state would set the uniformisation rate of all.
        needed = np.arange(self.size) < before + len(seeds)
        wanted = needed | (self.rates.totals <= _SPARE_RATE_FACTOR * self.rates.totals[needed].max())
        if self._continuous and not wanted.all():
            self.keep(wanted)
        self.largest = max(self.largest, self.size)
        return True

    def keep(self, kept: Flags | Ints) -> None:
        """Keep only these states, and number them in this order."""
        states, self._space = self.states[kept], Space(self._compiled.program, self._cut)
        self._space.explore(states, "all", len(states))
        self._build()

    def _build(self) -> None:
        """Make `columns`, `rates` and `outflow` from the rows of the states."""
        space, size, steps = self._space, self.size, self._space.steps_in_order()
        charge(_MATRIX_WORK + _MATRIX_ENTRY_WORK * len(steps.targets))
        self._context.hold(self.bytes, self._is_required)
        self._exits = np.flatnonzero(~space.known)
        places = np.empty(len(space), np.int32)
        places[space.order], places[self._exits] = np.arange(size), np.arange(size, len(space))
        self.columns: Floats = steps.columns  # by state: the tally's sums and labels
        moving = (steps.holds > 0) & ~(bool(self._stop_column) & (steps.columns[:, self._stop_column] != 0))
        if self.ceiling:
            moving &= self.states[:, self.ceiling.variables].sum(axis=1) <= self.ceiling.height
        speeds = np.divide(1.0, steps.holds, out=np.zeros(size), where=moving) if self._continuous else moving
        self.holds, self._speeds, self._places = steps.holds, speeds, places
        rates = steps.chances * np.repeat(speeds, np.diff(steps.starts))
        rows = sparse.csr_array((rates, places[steps.targets], steps.starts), shape=(size, len(space)))
        arriving = rows.T.tocsr()
        if self._stop_column or self.ceiling:
            arriving.eliminate_zeros()
        self.outflow = arriving[size:]  # entry (i, j) is the rate from state j to exit i
        leaks = np.ones(len(self._exits)) @ self.outflow
        stays = None if self._continuous else np.where(moving, steps.stays, 1.0)
        self.rates = Rates(arriving[:size], leaks, rows @ np.ones(len(space)), stays)


def fits(model: ir.Model, options: Options) -> bool:
    """Whether the variables' domains alone show that a projection can hold every state."""
    return declared_volume(model) <= options.max_states


def given_projection(context: Context, cut: float) -> Projection | None:
    """The projection onto all states under `exact`, or onto the truncation set. None if it is free to grow.

    A truncation set that is too large for the memory or the time is passed over. The error is bounded on any other.
    """
    estimator, limit, truncation = context.options.estimator, context.options.max_states, context.model.truncation
    if estimator == "auto" or not (estimator == "exact" or truncation):
        return None
    projection = Projection(context, cut, context.seeds, "all" if estimator == "exact" else "truncation")
    context.log.progress("enumerating", None)
    if projection.fill(limit, room := projection.room()):
        return projection
    if estimator == "exact" or not truncation:
        raise too_many_for_exact(limit, room)
    if room.lacks:
        context.log.reasons.append(f"the model's truncation set is not used, because there is too little {room.lacks}")
        return None
    raise CosimlaError(
        f"the truncation set has more than {limit:,} states; it must be finite, and fit",
        truncation.span,
        ["bound every variable", MoreStates(), "leave the set out"],
    )
