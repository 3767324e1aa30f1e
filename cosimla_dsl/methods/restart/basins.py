"""A basin: where some paths start, what ends them, and what is read of their states. And plain moves within one."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.methods.restart import kernel as cloning
from cosimla_dsl.methods.restart.kernel import Gauge
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.runtime.suspension import RECORD
from cosimla_dsl.simulation.accumulators import sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.walks import with_records
from cosimla_dsl.simulation.workspace import Workspace, lanes_for

FOR_EVER = 2**60  # steps
_SNAPSHOTS = 8  # of each path, at each spacing
_FORGOTTEN = 0.37  # a correlation of 1 / e, so that a memory is a relaxation time; its noise is about 0.05


@dataclass(frozen=True)
class Ladder:
    """A level, and the values of it that are each half as likely as the last."""

    formula: int
    thresholds: Floats  # the chance that the level is at `thresholds[k]` or above is about 2^-(k + 1)
    interval: int  # the steps in which the level moves by about a rung
    clones: float  # about how many steps clones take for each of a trunk


@dataclass(frozen=True)
class Basin:
    """Formulas are those of the program's kernel `functions`."""

    starts: Ints  # when a path has ended, the next starts in one of these states; they may have records of clocks
    events: Ints  # the formulas of their indicators
    exits: int = 0  # so many of the events, the first, end a path; and so does a target
    lifespan: int = 0  # if not 0, paths are followed from their start, for at most so many steps
    memory: int = 1  # the steps in which a path forgets where it was
    ladders: list[Ladder] = field(default_factory=list)

    def gauge(self, program: Program, levels: list[int]) -> Gauge:
        formulas = np.array([*levels, *self.events], np.int64)
        sizes = len(levels), len(self.events), self.exits
        return Gauge(program.code("functions"), formulas, *sizes, np.zeros(len(formulas)))


class Moved(NamedTuple):
    places: Ints
    levels: Floats  # by path and level
    events: Floats  # by path and event
    ended: Flags


def places_of(program: Program, states: Ints) -> Ints:
    """Each state between its key and the record of its clocks, as kernels keep it."""
    return np.column_stack([keys_of(np.ascontiguousarray(states[:, : program.width])), with_records(program, states)])


class Mover:
    """Moves any number of paths, with no cloning."""

    def __init__(self, program: Program, basin: Basin, levels: list[int], stream: tuple[int, ...]) -> None:
        self.steps = self.looks = 0
        self.random = np.random.default_rng(stream)
        self._starts, self._width = places_of(program, basin.starts), lanes_for(program)
        self.program = program
        self._workspace, self._gauge = Workspace(program, self._width), basin.gauge(program, levels)
        self._engine = self._workspace.engine((*stream, 0))

    def starts(self, count: int) -> Ints:
        return self._starts[self.random.integers(len(self._starts), size=count)]

    def move(self, places: Ints, steps: int) -> Moved:
        gauge, places = self._gauge, places.copy()
        readings, ended = np.empty((len(places), len(gauge.formulas))), np.zeros(len(places), np.bool_)
        most = sweeps_per_call(self.program)
        for done in range(0, max(steps, 1), most):
            stop_if_abandoned()
            paths = self._width, places, len(places), min(steps - done, most)
            if status := cloning.move_places(self._engine, gauge, *paths, readings, ended):
                raise self._workspace.fault(status)
        self.steps += steps * len(places)
        self.looks += len(places)
        return Moved(places, readings[:, : gauge.levels], readings[:, gauge.levels :], ended)

    def states(self, places: Ints) -> Ints:
        return places[:, 1 : 1 + self.program.width]

    def ages(self, places: Ints) -> Floats:
        """A column with the age of each path's oldest clock, if there are clocks."""
        column = 1 + self.program.width + RECORD.oldest
        return places[:, column : column + 1].view(np.float64)

    def renewed(self, moved: Moved) -> Ints:
        """The places, with a fresh start for each path that has ended."""
        places = moved.places.copy()
        places[moved.ended] = self.starts(int(moved.ended.sum()))
        return places


class Settling(NamedTuple):
    memory: int  # in steps
    states: Ints  # where the paths were at last
    mixes: bool  # if not, the memory is longer than could be measured


def settle(mover: Mover, budget: float) -> Settling:
    """Space snapshots ever further apart, until no variable, level or age is much correlated from one to the next."""
    places, spacing, limit = mover.starts(LANES), 1, mover.steps + budget
    while True:
        snapshots, readings = [], []
        for _ in range(_SNAPSHOTS):
            moved = mover.move(places, spacing)
            snapshots.append(places := mover.renewed(moved))
            readings.append(np.column_stack([mover.states(moved.places), mover.ages(moved.places), moved.levels]))
        mixes = _correlations(np.array(readings)).max() < _FORGOTTEN
        if mixes or mover.steps + 2 * spacing * _SNAPSHOTS * LANES > limit:
            return Settling(spacing, np.concatenate(snapshots)[:, 1:], bool(mixes))
        spacing = 2 * spacing + 1  # no period divides two of these in a row


def _correlations(readings: Floats) -> Floats:
    """Of each column, from one snapshot to the next. `readings` is by time, path and column."""
    deviations = np.nan_to_num(readings - readings.mean(axis=(0, 1)), posinf=0.0, neginf=0.0)
    deviations /= np.maximum(np.abs(deviations).max(axis=(0, 1)), 1e-300)
    variances = np.mean(deviations**2, axis=(0, 1))
    return np.asarray(np.mean(deviations[1:] * deviations[:-1], axis=(0, 1)) / np.maximum(variances, 1e-300))
