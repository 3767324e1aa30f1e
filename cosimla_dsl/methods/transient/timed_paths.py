"""Independent paths to a deadline, in batches, and what they read at the times that are asked for."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.methods.transient.exits import Exits
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping

CELLS = 256  # that the paths are dealt to in turn: enough to show a skew and a tail
SECTIONS = 32  # of the cells, for the error of a law
LOOKS = 8  # at a pilot's paths, at equal intervals


class Dial(NamedTuple):
    """A gauge, as plain data."""

    time: float
    column: int
    cumulative: bool
    killed: float
    label_column: int  # the first of two; 0 if no law is wanted
    centre: float = 0.0


class Experiment(NamedTuple):
    program: Program
    timekeeping: Timekeeping
    exits: Exits
    dials: tuple[Dial, ...]  # by time
    step_limit: float  # the most jumps of one path


class Batch(NamedTuple):
    stream: tuple[int, ...]
    first: int  # the number of its first unit in the sample
    size: int  # in units


class Harvest(NamedTuple):
    sums: Floats  # by dial and cell: Σ (f − centre), and Σ (f − centre)²
    visits: dict[int, tuple[Ints, Floats]]  # by dial: distinct rows of a section and two labels' bits; their counts
    steps: int
    paths: int


class Pilot(NamedTuple):
    """A few paths, looked at closely."""

    states: Ints  # by look, path and variable
    readings: list[Floats]  # by dial, of the paths that had started by then
    steps: int


def started(experiment: Experiment, stream: tuple[int, ...], count: int) -> PathBundle:
    bundle = PathBundle(experiment.program, experiment.timekeeping, stream)
    bundle.start(*experiment.exits.draw(count, np.random.default_rng([*stream, 1])))
    return bundle


def read(bundle: PathBundle, dial: Dial) -> tuple[Floats, Flags]:
    """By path: its f, and whether it has started."""
    values = (bundle.paths.integrals if dial.cumulative else bundle.paths.levels)[:, dial.column]
    return np.where(bundle.killed, dial.killed, values), bundle.births <= dial.time


def by_time(dials: Sequence[Dial]) -> Iterator[tuple[float, list[int]]]:
    return ((time, list(numbers)) for time, numbers in groupby(range(len(dials)), lambda k: dials[k].time))


def run_batch(experiment: Experiment, batch: Batch) -> Harvest:
    bundle, cells = started(experiment, batch.stream, batch.size), (batch.first + np.arange(batch.size)) % CELLS
    sums, visits = np.zeros((len(experiment.dials), CELLS, 2)), {}
    for time, numbers in by_time(experiment.dials):
        bundle.run_to(time, experiment.step_limit)
        for number in numbers:
            dial = experiment.dials[number]
            values, begun = read(bundle, dial)
            excess = (values - dial.centre) * begun
            with np.errstate(over="ignore"):  # only a variance reads the squares, and it is checked
                sums[number] = np.column_stack([np.bincount(cells, part, CELLS) for part in (excess, excess**2)])
            if dial.label_column:
                labels = bundle.paths.levels[begun, dial.label_column : dial.label_column + 2]
                table = HashTable(3)
                places = table.add(np.column_stack([cells[begun] % SECTIONS, labels.view(np.int64)]))
                visits[number] = table.vectors, np.bincount(places).astype(float)
    return Harvest(sums, visits, bundle.steps + batch.size, batch.size)


def run_pilot(experiment: Experiment, stream: tuple[int, ...], count: int) -> Pilot:
    bundle, due = started(experiment, stream, count), dict(by_time(experiment.dials))
    looks = experiment.timekeeping.spaced(experiment.dials[-1].time, LOOKS)
    states, readings = [], []
    for time in sorted({*looks, *due}):
        bundle.run_to(time, experiment.step_limit)
        states += [bundle.paths.states.copy()] * (time in looks)
        readings += [np.extract(*read(bundle, experiment.dials[number])[::-1]) for number in due.get(time, ())]
    return Pilot(np.array(states), readings, bundle.steps + count)
