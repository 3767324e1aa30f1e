"""A basis and its drifts, on paths that each stop at a time of their own."""

import math
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.bases.basis import Observer, ProductBasis
from cosimla_dsl.methods.bases.kernel import Observation
from cosimla_dsl.methods.transient.paths import BatchSetup
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.simulation.workspace import KernelFault


class Unobservable(Exception):
    """The moves from some state cannot be listed. Plain paths need no such list, and may never enter that state."""


class Snapshot(NamedTuple):
    """Where paths are at one time each. Arrays are by path."""

    states: Ints  # in a ctmc, the next ones
    speeds: Floats  # the rate at which those are replaced
    levels: Floats  # by column; with none, they are those of the states

    @classmethod
    def of(cls, states: Ints) -> "Snapshot":
        """A snapshot of these states, each of which takes one step in a unit of time."""
        return cls(states, np.ones(len(states)), np.zeros(0))


class SnapshotPaths:
    """Paths from the start, whose snapshots are taken in the order of their times."""

    def __init__(self, setup: BatchSetup, stream: tuple[int, ...], count: int, seconds: float = math.inf) -> None:
        self._setup, self._clock, self.bundle = setup, WallClock(seconds), setup.started(stream, count)
        self._read = 0.0, self.bundle.paths.states.copy()  # the last time at which they were read, and their states

    def at(self, times: Floats | float) -> Snapshot:
        """Move each path on to its time, and take its snapshot."""
        setup, paths = self._setup, self.bundle.paths
        times = np.broadcast_to(times, len(paths.states))
        self.bundle.run_to_own_times(times - setup.timekeeping.tick, setup.step_limit, self._clock)
        if setup.timekeeping.continuous:
            return Snapshot(paths.states.copy(), paths.totals.copy(), paths.levels.copy())
        # Reading a path has taken it one step beyond the state that was read.
        read_time, read_states = self._read
        return Snapshot.of(np.where(times[:, None] == read_time, read_states, paths.states))

    def read_at(self, time: float) -> Snapshot:
        """Take a snapshot of all paths at this time, and leave the bundle ready for its readouts there."""
        snapshot = self.at(time)
        self.bundle.run_to(time, self._setup.step_limit, self._clock)
        self._read = time, snapshot.states
        return snapshot


class SnapshotObserver:
    """Evaluates a basis in snapshots. Each thread needs its own."""

    def __init__(self, basis: ProductBasis) -> None:
        self._observer = Observer(basis)

    @property
    def work(self) -> float:
        return self._observer.work

    def values(self, states: Ints) -> Floats:
        """Return the basis, by state and function."""
        return self.observe(Snapshot.of(states)).values

    def observe(self, snapshot: Snapshot) -> Observation:
        """Return the levels as `sums`, the basis as `values`, and its drifts for a unit of time."""
        try:
            seen = self._observer.observe(snapshot.states)
        except KernelFault:
            raise Unobservable from None
        levels = snapshot.levels if snapshot.levels.size else seen.sums
        return seen._replace(sums=levels, drifts=seen.drifts * snapshot.speeds[:, None])
