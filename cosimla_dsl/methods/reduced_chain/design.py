"""What an estimator decides: which rows the reduced chain has, and where its paths start and end."""

from __future__ import annotations

from dataclasses import field
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.sampler import Stops
from cosimla_dsl.simulation.space import ExactRows


class MergedExits(NamedTuple):
    """Exits that start no paths, and lead to another row instead."""

    rows: Ints
    distances: Floats  # from each exit to the row that stands in for it, relative to the range of all the stand-ins


class Leak(NamedTuple):
    """The moves that would leave a closed-off set."""

    moves: Any  # their probabilities, as a sparse matrix by row and exit
    exits: Ints  # the states that they lead to
    sums: Floats  # by exit: what one step from there adds to each sum; or, if that is not known, the step before it


@immutable(eq=False)
class Closure:
    """What leaves a closed-off set, and the smaller sets that show how the results converge as it grows."""

    smaller: tuple[Design, Design]  # the chain closed off on two nested smaller sets, the larger first
    shell: Flags  # the rows that are in neither of the smaller sets
    outer: Flags  # the rows that are not in the smallest set
    leak: Leak
    escapes: bool  # some paths are known to stay outside for ever


@immutable(eq=False)
class Design:
    """The rows of a reduced chain. Row i stands for `states[i]`, and paths end where `stops` says."""

    states: Ints  # the state of each row
    start: int  # the row of the initial state
    description: str
    exact: ExactRows | None = None
    # The rows from which paths are started. On one long path the other estimated rows are met on the way.
    strata: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    stops: Stops | None = None
    # If given, paths of the first stratum start in one of these states, with these probabilities.
    pool: tuple[Ints, Floats] | None = None
    merged: MergedExits | None = None
    closure: Closure | None = None
    beyond: int | None = None  # the row that stands for all states outside a closed set, if paths end there
    starts: Ints | None = None  # the rows of the starts, if the answer is wanted from several
    # The rows whose paths go through times that never come again, if a target can end them there.
    early: Flags | None = None
    stand_ins: int = 0  # the exact rows that only pass paths on or end them, and belong to no state of A

    @property
    def exact_count(self) -> int:
        """The number of states in the truncation set A."""
        return int(self.exact.known.sum()) - (len(self.merged.rows) if self.merged else 0) if self.exact else 0

    def holds(self, states: Ints) -> Flags:
        """Return which of these states are in the truncation set A or, if there is none, have a row."""
        rows = self.rows_of(states)
        merged = np.isin(rows, self.merged.rows) if self.merged else np.zeros(len(rows), np.bool_)
        return (rows >= 0) & ~merged & (self.exact.known[rows] if self.exact else True)

    def rows_of(self, states: Ints) -> Ints:
        """Return the row of each state, or -1 if it has none."""
        table = HashTable(states.shape[1])
        places, found = table.add(states), table.find(self.states)
        matches = np.flatnonzero(found >= 0)[::-1]  # in reverse, so that the first row of a state wins
        rows = np.full(len(table), -1)
        rows[found[matches]] = matches
        return rows[places]

    @property
    def size(self) -> int:
        return len(self.states)
