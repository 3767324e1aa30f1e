"""A basin says where some paths start and what ends them. This module also runs plain paths in one."""

from dataclasses import field, replace
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.immutable import immutable
from cosimla_dsl.methods.restart.kernel import MovingPaths, Observables, move_places
from cosimla_dsl.runtime.hash_table import keys_of
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.runtime.suspension import RECORD
from cosimla_dsl.simulation.accumulators import sweeps_per_call
from cosimla_dsl.simulation.pool import stop_if_abandoned
from cosimla_dsl.simulation.walks import with_records
from cosimla_dsl.simulation.workspace import Workspace, lanes_for

FOR_EVER = 2**60  # a lifespan, in steps, that no path reaches
WARM_UP_RELAXATIONS = 8  # relaxation times after which a path has forgotten its start, to 3 parts in 10,000
_SNAPSHOTS_PER_SPACING = 8  # of each path; a correlation then has a noise of about 0.05
_RELAXED_CORRELATION = 0.37  # 1 / e, which defines the relaxation time


@immutable
class ThresholdSequence:
    """A level, and the values of it that are each half as likely to be reached as the last."""

    formula: int  # the level's
    thresholds: Floats  # the chance that the level is at `thresholds[k]` or above is about 2^-(k + 1)
    interval: int  # the steps in which the level moves by about one threshold
    clone_steps: float  # about how many steps clones take for each step of a main path


@immutable
class Basin:
    """A part of the state space with paths of its own. Formulas are numbers in the program's kernel `functions`."""

    starts: Ints  # when a path has ended, the next starts in one of these states; they may have records of clocks
    events: Ints  # the formulas of the events' indicators
    exits: int = 0  # the first `exits` events end a path, and so does a target
    lifespan: int = 0  # if not 0, paths are followed from their start, for at most this many steps
    relaxation: int = 1  # the relaxation time: the steps in which a path forgets where it was
    sequences: list[ThresholdSequence] = field(default_factory=list)

    @property
    def most_thresholds(self) -> int:
        return max((len(sequence.thresholds) for sequence in self.sequences), default=0)

    def observables(self, program: Program, levels: list[int]) -> Observables:
        formulas = np.array([*levels, *self.events], np.int64)
        sizes = len(levels), len(self.events), self.exits
        return Observables(program.code("functions"), formulas, *sizes, np.zeros(len(formulas)))


class MovedPaths(NamedTuple):
    """Where some paths are after a move, and what was observed there."""

    places: Ints
    levels: Floats  # by path and level
    events: Floats  # by path and event
    ended: Flags
    sums: Floats  # what each added on the way
    places_on_way: Ints  # where each was at the step that was asked for
    events_on_way: Floats  # there; 0 if it had ended


def places_of(program: Program, states: Ints) -> Ints:
    """Put each state between its key and the record of its clocks. The kernels call such a row a place."""
    return np.column_stack([keys_of(np.ascontiguousarray(states[:, : program.width])), with_records(program, states)])


class PlainSimulator:
    """Moves any number of paths in a basin, with no splitting. It counts its steps and observations."""

    def __init__(self, program: Program, basin: Basin, levels: list[int], stream: tuple[int, ...]) -> None:
        self.program, self.basin, self.random = program, basin, np.random.default_rng(stream)
        self.steps = self.observations = 0
        self._starts, self._width = places_of(program, basin.starts), lanes_for(program)
        self._workspace, self._observables = Workspace(program, self._width), basin.observables(program, levels)
        self._engine = self._workspace.engine((*stream, 0))

    def starts(self, count: int) -> Ints:
        """Draw this many places from the basin's starts."""
        return self._starts[self.random.integers(len(self._starts), size=count)]

    def move(self, places: Ints, steps: int, read_at: Ints | None = None) -> MovedPaths:
        """Move a path on from each place, and observe it at the end. With 0 steps it is only observed.

        `read_at` says for each path after how many of these steps it is observed as well.
        """
        observables, places = self._observables, places.copy()
        readings, ended = np.empty((len(places), len(observables.formulas))), np.zeros(len(places), np.bool_)
        sums, most = np.zeros((len(places), self.program.layout.sum_count)), sweeps_per_call(self.program)
        due = np.full(len(places), -1) if read_at is None else read_at.copy()
        places_on_way, on_way = np.zeros(places.shape, np.int64), np.zeros(readings.shape)
        moving = MovingPaths(places, len(places), readings, sums, ended, due, places_on_way, on_way)
        for done in range(0, max(steps, 1), most):
            stop_if_abandoned()
            if status := move_places(self._engine, observables, self._width, moving, min(steps - done, most)):
                raise self._workspace.fault(status)
            due -= most
        self.steps += steps * len(places)
        self.observations += len(places)
        levels, events = readings[:, : observables.levels], readings[:, observables.levels :]
        return MovedPaths(places, levels, events, ended, sums, places_on_way, on_way[:, observables.levels :])

    def states(self, places: Ints) -> Ints:
        return places[:, 1 : 1 + self.program.width]

    def renewed(self, moved: MovedPaths) -> Ints:
        """Return the places, with a fresh start for each path that has ended."""
        places = moved.places.copy()
        places[moved.ended] = self.starts(int(moved.ended.sum()))
        return places


def settle(simulator: PlainSimulator, budget: float) -> tuple[Basin, bool]:
    """Measure the relaxation time of the simulator's basin, in at most about `budget` steps.

    Snapshots are spaced ever further apart, until no variable, level or age of the oldest clock is much correlated from
    one to the next. Return the basin with that spacing as its relaxation time and the last snapshots as its starts; and
    whether the paths mixed. If they did not, the relaxation time is longer than could be measured.
    """
    places, spacing = simulator.starts(LANES), 1
    oldest = 1 + simulator.program.width + RECORD.oldest
    while True:
        snapshots, readings = [], []
        for _ in range(_SNAPSHOTS_PER_SPACING):
            moved = simulator.move(places, spacing)
            snapshots.append(places := simulator.renewed(moved))
            ages = moved.places[:, oldest : oldest + 1].view(np.float64)  # no column, if there are no clocks
            readings.append(np.column_stack([simulator.states(moved.places), ages, moved.levels]))
        mixes = bool(_correlations(np.array(readings)).max() < _RELAXED_CORRELATION)
        if mixes or simulator.steps + 2 * spacing * _SNAPSHOTS_PER_SPACING * LANES > budget:
            return replace(simulator.basin, starts=np.concatenate(snapshots)[:, 1:], relaxation=spacing), mixes
        spacing = 2 * spacing + 1  # no period divides two of these in a row


def _correlations(readings: Floats) -> Floats:
    """Return each column's autocorrelation at lag 1. `readings` is by time, path and column."""
    deviations = np.nan_to_num(readings - readings.mean(axis=(0, 1)), posinf=0.0, neginf=0.0)
    deviations /= np.maximum(np.abs(deviations).max(axis=(0, 1)), 1e-300)
    variances = np.mean(deviations**2, axis=(0, 1))
    return np.asarray(np.mean(deviations[1:] * deviations[:-1], axis=(0, 1)) / np.maximum(variances, 1e-300))
