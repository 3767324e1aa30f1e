"""Bounds on the sum of a reward along a path, from the rows of A and the values of V at its exits."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.algebra.verified import UNDERFLOW, VerifiedChain
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.methods.proved.region import Rows


class PathSum(NamedTuple):
    """The expected sum of a reward that is not negative. It lies between `low` and `high + beyond`."""

    low: float
    high: float  # these two enclose the sum until the path ends or leaves A
    beyond: float  # a bound on what it adds after leaving

    def within_set(self) -> PathSum:
        return self._replace(beyond=0.0)


class Trapped(Exception):
    """From the state of this row, a path neither ends nor leaves A."""

    def __init__(self, row: int) -> None:
        self.row = row


class Unconnected(Exception):
    """From some state of C, no path within A comes to an end. So G is infinite."""


class PathSums:
    """The paths from the row `origin`. Besides a target or a discount, any move into the rows `stops` ends them."""

    def __init__(self, rows: Rows, origin: int, stops: Flags, threads: int) -> None:
        self.rows, self._origin = rows, origin
        moves = rows.moves.multiply(~stops).tocsr()
        moves.eliminate_zeros()
        ending, leaving = rows.ending + rows.moves @ stops.astype(float), rows.leaving.sum(axis=1)
        ending[stops & (np.diff(rows.moves.indptr) == 0) & (leaving == 0)] = 1.0  # an absorbing state returns at once
        if not (can_go := _lead_to(moves, ending + leaving > 0)).all():
            raise Trapped(int(np.flatnonzero(~can_go)[-1]))
        if not _lead_to(moves, ending > 0)[rows.core].all():
            raise Unconnected
        self._reached = csgraph.breadth_first_order(moves, origin, return_predecessors=False)
        self.stay_within = bool(rows.is_uncut[self._reached].all() and not leaving[self._reached].any())
        # A kill and a source are sums over a row, whose rounding `rows.rounding` covers a second time.
        self._solver = solver = VerifiedChain(moves, ending + leaving, 2 * rows.rounding, rows.cut_mass, threads)
        self._ends = solver.solve(ending).low[rows.core]  # h
        if not self._ends.all():  # it is too small for floating point
            raise Unconnected
        self._leaves = float(solver.solve(leaving).high[origin])  # Σ ν(origin, d)
        self._heights = solver.solve(rows.leaving @ rows.heights + rows.cut_share).high  # Σ ν(y, d) V(d)
        self._own_visits = self._visits(self._at(origin))
        self._times = solver.solve(rows.times)
        self.time = self._bounded(*self._times, 1.0)

    def of(self, reward: Floats, scale: float) -> PathSum:
        """The sum of a reward with these values in A, which is at most `scale` times the 1 + |f| of the proof."""
        if not (reward[self._reached] if self.stay_within else reward).any():
            return self._bounded(0 * reward, 0 * reward, scale)
        return self._bounded(*self._solver.solve(reward * self.rows.times), scale)

    @property
    def leak(self) -> float:
        """The mean of V at the exit, as a share of the sums within A. No bound can be much sharper than that."""
        sizes = self._own_visits * self.rows.times
        return float(self._heights[self._origin] / (sizes @ (1 + np.abs(self.rows.rewards).max(axis=1)) or 1.0))

    @property
    def is_at_floor(self) -> bool:
        """Whether leaving A is so rare that the bounds are decided by underflow, or by the cut tails of draws."""
        floor = self._own_visits.sum() * (self.rows.cut_mass + UNDERFLOW)
        return bool((self._own_visits @ self.rows.leaving).sum() <= floor)

    @property
    def most_visited(self) -> int:
        return int(np.argmax(self._own_visits))

    def exit_scores(self) -> Floats:
        """Roughly what each exit adds to the bounds: on paths from the origin, and through G."""
        ratios = self._ratios(self._times.high, 1.0)
        worst = np.argmax(ratios)
        restarts = min(self._leaves / self._ends[worst], 1.0)
        visits = self._visits(self._at(self._origin) + restarts * self._at(self.rows.core[worst]))
        return np.asarray(visits @ self.rows.leaving * (self.rows.heights + ratios[worst]))

    def _bounded(self, low: Floats, high: Floats, scale: float) -> PathSum:
        from_core = float(self._ratios(high, scale).max())  # G
        beyond = 0.0 if self.stay_within else scale * float(self._heights[self._origin]) + self._leaves * from_core
        return PathSum(float(low[self._origin]), float(high[self._origin]), beyond)

    def _ratios(self, sums: Floats, scale: float) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray((sums + scale * self._heights)[self.rows.core] / self._ends)

    def _at(self, row: int) -> Floats:
        return np.asarray(np.arange(len(self.rows.times)) == row, float)

    def _visits(self, starts: Floats) -> Floats:
        return self._solver.chain.left(starts, rough=True).values


def _lead_to(moves: Any, goals: Flags) -> Flags:
    """Which rows have a path to one of the goals."""
    steps = csgraph.dijkstra(moves.T, indices=np.flatnonzero(goals), unweighted=True, min_only=True)
    return np.asarray(np.isfinite(steps))


def return_state(rows: Rows, start: Ints) -> int:
    """A row in which the chain is often found in the long run, if each exit leads back to where it enters C."""
    home = rows.core[np.argmin(np.abs(rows.states[rows.core] - start).sum(axis=1))]
    leaving = rows.leaving.sum(axis=1)
    leaving[home] = 0.0
    leavers = np.flatnonzero(leaving).astype(np.int32)
    back = sparse.csr_array((leaving[leavers], (leavers, np.full_like(leavers, home))), shape=rows.moves.shape)
    moves = rows.moves + back
    reached = csgraph.breadth_first_order(moves, home, return_predecessors=False)
    law = ReducedChain(moves, np.zeros(len(leaving))).stationary().values
    return int(reached[np.argmax(law[reached])])


def idle_classes(rows: Rows) -> Flags:
    """Which rows lie in a closed class that earns nothing. A sum for ever is complete when it gets there."""
    _, labels = csgraph.connected_components(rows.moves, connection="strong")
    sources, targets = rows.moves.nonzero()
    is_busy = (rows.leaving.sum(axis=1) > 0) | rows.rewards.any(axis=1) | (rows.ending > 0)
    is_busy |= ~rows.is_uncut  # an outcome that was cut off may lead out of the class
    is_busy[sources[labels[sources] != labels[targets]]] = True
    return ~np.isin(labels, labels[is_busy])
