"""Every move from a few given states, with its exact probability: what the rules say where a sample says nothing."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.space import Space
from cosimla_dsl.simulation.workspace import KernelFault

COARSE_CUT = 1e-8  # of a draw's tail: what lies beyond hardly adds to a mean or a variance
_MOST_ENTRIES = 1 << 18  # some milliseconds; the states beyond that go unlisted
_MOST_FAULTS = 8
_SURE = 4.0  # standard errors
_CANCELLED = 1e-13  # of the mean size of a step: a smaller drift is rounding


@dataclass(frozen=True)
class Moves:
    """The first four arrays are by given state, and the others by move. An unlisted state has no moves."""

    listed: Flags
    holds: Floats  # mean holding times
    sums: Floats  # what one step adds to each of a path's sums
    places: Ints  # the state's number in `sources`; equal states share their moves
    sources: Ints
    steps: Ints  # the change in each variable
    chances: Floats

    @property
    def counts(self) -> Ints:
        """How many moves each given state has."""
        return np.bincount(self.sources, minlength=self.places.max() + 1)[self.places]

    def expected(self, amounts: Floats) -> Floats:
        """The mean over one step of amounts that are given by move, for each given state."""
        shape = self.places.max() + 1, len(self.sources)
        weights = sparse.csr_array((self.chances, (self.sources, np.arange(len(self.sources)))), shape=shape)
        return (weights @ amounts)[self.places]


def list_moves(program: Program, states: Ints, cut: float = COARSE_CUT) -> Moves:
    """A state in which the model has a fault goes unlisted: it may be one that the chain never comes near."""
    table = HashTable(program.width)
    places, distinct = table.add(states), table.vectors
    usable = np.ones(len(distinct), np.bool_)
    for _ in range(_MOST_FAULTS):
        space = Space(program, cut)
        space.table.add(distinct)
        try:
            space.explore(distinct[usable], "all", int(usable.sum()), _MOST_ENTRIES)
            break
        except KernelFault as fault:
            if fault.status == lanes.WIDE:
                break
            usable &= np.any(distinct != fault.state, axis=1)
    rows = space.exact_rows()
    entries = rows.moves[: len(distinct)].tocoo()
    steps = space.states[entries.col] - distinct[entries.row]
    by_state = rows.known[places], rows.holds[places], rows.sums[places]
    return Moves(*by_state, places, entries.row.astype(np.int64), steps, entries.data)


@dataclass(frozen=True)
class Motion:
    """How some paths move, per step. Arrays are by path and variable."""

    known: Flags  # by path: whether the moves of all its states could be listed
    drift: Floats  # the mean change, where the path shows its sign beyond doubt; else 0
    diffusion: Floats  # the mean square of the change
    visible: Flags  # whether the drift has outrun the diffusion in this stretch
    moves: Moves

    @classmethod
    def of(cls, program: Program, snapshots: Ints, length: int) -> Motion:
        """`snapshots` is by time, path and variable, and spans `length` steps."""
        count, paths, width = snapshots.shape
        moves = list_moves(program, snapshots.swapaxes(0, 1).reshape(-1, width))
        steps = moves.steps.astype(float)
        drifts, squares = (moves.expected(amounts).reshape(paths, count, width) for amounts in (steps, steps**2))
        drift, diffusion = drifts.mean(axis=1), squares.mean(axis=1)
        stderr = drifts.std(axis=1) / np.sqrt(count) + _CANCELLED * np.sqrt(diffusion)
        travelled = (snapshots[-1] - snapshots[0]).astype(float)
        visible = np.abs(travelled) > _SURE * np.sqrt(length * diffusion) + 1
        # A twin may drift otherwise than its clocks, where those are thrown away.
        drift = np.where(
            (np.abs(drift) > _SURE * stderr) & (not program.has_clocks), drift, visible * travelled / length
        )
        return cls(np.all(moves.listed.reshape(paths, count), axis=1), drift, diffusion, visible, moves)
