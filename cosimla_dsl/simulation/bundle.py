"""Paths that move through time together, so that they can be read, or cloned, at any moment."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.sums import Impulse, Score, SinceOpening
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.agenda import TIE
from cosimla_dsl.runtime.deadline import Paths, TimeInterval, run_interval
from cosimla_dsl.runtime.lanes import LANES, STRIDE
from cosimla_dsl.simulation.compiled import CompiledModel
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.wall_clock import OutOfTime, WallClock
from cosimla_dsl.simulation.workspace import KernelFault, Workspace, lanes_for

_STEPS_PER_CALL = 1 << 24  # Ctrl-C is heard only between calls
_FEWEST_JUMPS_PER_CALL = 256  # of a path, so that handing it back and forth costs little
_LONE_STEP = 4  # a step of the last path costs about as much as so many others, since its lanes stand idle


class Timekeeping(NamedTuple):
    """How time passes, and from when a target counts."""

    continuous: bool
    opens: float = 0.0  # a path that is stopped before this time is killed
    stop_column: int = 0  # from that time on, this level stops a path too
    tie: float = 0.0  # with clocks: an event within this share of a time is at that time
    payees: tuple[tuple[int, int], ...] = ()  # the column of each impulse, and of the integral that it is paid into
    since_opening: tuple[int, ...] = ()  # the columns whose integrals begin when the target opens

    @classmethod
    def of(cls, compiled: CompiledModel) -> Timekeeping:
        horizon = compiled.request.horizon
        stop_column = compiled.columns[horizon.stop] if horizon.stop else 0
        columns, continuous = compiled.columns, compiled.model.continuous and not horizon.by_jumps
        paying = (each for each in columns if isinstance(each, Impulse | Score))
        payees = tuple((columns[each], columns[each.payee]) for each in paying if each.payee)
        late = tuple(column for each, column in columns.items() if isinstance(each, SinceOpening))
        return cls(continuous, horizon.opens, stop_column, TIE if compiled.model.has_clocks else 0.0, payees, late)

    @property
    def tick(self) -> int:
        """The time of one step in discrete time, and 0 in continuous time."""
        return 0 if self.continuous else 1

    @property
    def turns(self) -> tuple[float, ...]:
        """The times at which what stops a path changes."""
        return (self.last_kill, self.opens) if self.opens else ()

    def spaced(self, deadline: float, count: int) -> list[float]:
        """Return up to `count` times at equal intervals, whole ones in discrete time. The last is the deadline."""
        times = deadline * (np.arange(1, count + 1) / count)
        return list(np.unique(times if self.continuous else np.ceil(times)).tolist())

    @property
    def last_kill(self) -> float:
        """The last time at which a stopped path is killed. A step or a clock just at the opening is already in time."""
        return self.opens * (1 - 2 * self.tie) - self.tick if self.opens else -math.inf


class PathBundle:
    """Paths on one thread. Their states, levels and integrals are in `paths`, once `start` has been called."""

    def __init__(
        self, program: Program, timekeeping: Timekeeping, stream: tuple[int, ...], general: bool = False
    ) -> None:
        """With `general` it takes the step that serves every model, which is slower but need not be compiled."""
        self._timekeeping, self._width = timekeeping, lanes_for(program, general)
        self._workspace = Workspace(program, self._width)
        self._engine = self._workspace.engine(stream, general)
        self._columns = (program.layout.flows - lanes.SURVIVAL) // STRIDE
        self._running = np.zeros(self._columns * LANES)
        self._record, self._payees = program.timetable.record, np.zeros(self._columns, np.int64)
        for column, payee in timekeeping.payees:
            self._payees[column] = payee
        self.steps = 0

    def start(self, states: Ints, times: Floats) -> None:
        """Start a path in each of these states, at the time that is given for it."""
        count, by_column = len(states), (len(states), self._columns)
        arrays = np.array(states), times.copy(), times.copy(), np.zeros(by_column), np.zeros(by_column)
        agendas = np.zeros((count, self._record), np.int64)
        self.paths = Paths(*arrays, np.zeros(count, np.int64), agendas, np.zeros(count))
        self.births, self.killed = times, np.zeros(count, np.bool_)
        self.time = -math.inf  # the time at which all paths last met

    @property
    def load(self) -> int:
        """The steps that count against a limit: those made, or more if one path has made most of them."""
        return max(self.steps, _LONE_STEP * int(self.paths.jumps.max()))

    def select(self, chosen: Ints) -> None:
        """Keep these paths. One that is chosen twice is cloned."""
        self.paths = Paths._make(array[chosen] for array in self.paths)
        self.births, self.killed = self.births[chosen], self.killed[chosen]

    def turns_before(self, time: float) -> list[float]:
        """List the times at which all paths must meet on the way to this one, which is the last of them."""
        return sorted({*(turn for turn in self._timekeeping.turns if self.time < turn < time), time})

    def move(self, until: float, most_jumps: int) -> int:
        """Move each path on, towards a time, by at most `most_jumps`. Return how many have not got there."""
        timekeeping, paths = self._timekeeping, self.paths
        is_open = self.time >= (timekeeping.last_kill if timekeeping.tie else timekeeping.opens)
        stop_column = timekeeping.stop_column if is_open else 0
        until *= 1 + timekeeping.tie
        count, continuous = len(self.births), timekeeping.continuous
        leg = TimeInterval(count, until, most_jumps, continuous, stop_column, self._width, self._running, self._payees)
        before = int(paths.jumps.sum())
        if status := run_interval(self._engine, paths, leg):
            raise self._workspace.fault(status)
        self.steps += int(paths.jumps.sum()) - before
        stop_if_abandoned()
        return int(np.count_nonzero(paths.clocks <= until))

    def meet(self, time: float) -> None:
        """Note that all paths have got to this time."""
        self.time, timekeeping, paths = time, self._timekeeping, self.paths
        if time == timekeeping.last_kill:
            self.killed = paths.levels[:, KILLED_COLUMN] != 0
        if time == timekeeping.opens and timekeeping.stop_column:
            paths.clocks[paths.levels[:, timekeeping.stop_column] != 0] = math.inf
            paths.integrals[:, list(timekeeping.since_opening)] = 0.0

    def moving_to(self, time: float) -> Iterator[None]:
        """Move all paths to this time. Yield before each call of the kernel in which some path has to jump."""
        for turn in self.turns_before(time):
            left = len(self.births)
            while left:
                if self.paths.clocks.min() <= turn:
                    yield
                left = self.move(turn, max(_STEPS_PER_CALL // max(left, LANES), _FEWEST_JUMPS_PER_CALL))
            self.meet(turn)

    def run_to_own_times(self, times: Floats, step_limit: float, clock: WallClock | None = None) -> None:
        """Move each path to a time of its own. The rules must not depend on time, and no turn may lie on the way."""
        latest, met = float(times.max()), self.time
        for array in self.paths.clocks, self.paths.times:
            array += latest - times
        self.run_to(latest, step_limit, clock)
        for array in self.paths.clocks, self.paths.times:
            array -= latest - times
        self.time = met

    def run_to(self, time: float, step_limit: float, clock: WallClock | None = None) -> None:
        """Move all paths to this time. It is a fault if their `load` passes the limit on the way."""
        for _ in self.moving_to(time):
            if clock and clock.left < 0:
                raise OutOfTime
            if self.load > step_limit:
                raise KernelFault(lanes.STRANDED, tuple(self.paths.states[np.argmin(self.paths.clocks)].tolist()))
