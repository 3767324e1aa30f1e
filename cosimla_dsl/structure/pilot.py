"""A pilot run that finds where the chain spends its time, or that it runs away."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk
from cosimla_dsl.structure.drift import Fate, follow_drift
from cosimla_dsl.structure.motion import TRIAL_SNAPSHOTS, Motion
from cosimla_dsl.structure.survey import log_marginals, typical_count

_FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS = 8, 32  # more paths give a sharper test of growth, but each is shorter
_FEWEST_STAGES = 4  # growth is judged over this many stages, in which a random walk goes three times as far
_FIRST_STAGE = 127  # steps; stages have odd lengths and spacings, so that a period of 2 hides nothing
_STAGE_SNAPSHOTS = 128  # of each path in one stage; fewer if states are wide
_STEADY_CORRELATION = 0.99  # of distance with time, in a path that drifts; a random walk's is seldom above 0.95
_GROWTH_Z_SCORE = 2.5  # standard errors by which a distance must have grown; a false alarm costs one more stage
_LEAST_GAIN, _LEAST_SHARE = 0.05, 0.02  # absolute and relative additions to a standard error, as paths may move alike


@dataclass(frozen=True)
class PilotRun:
    """Snapshots of a few paths, and what they show of whether the chain has settled."""

    snapshots: Ints  # by time, path and variable, from the last half of the run
    steps: int = 0  # of all its paths
    length: int = 0  # the steps of its longest path
    growing: int | None = None  # a variable that had not settled at the end
    steady: bool = False  # that variable was moving at a steady speed, and not wandering
    runaway: bool = False  # the drift leads to infinity
    leapt: bool = False  # the drift was followed to a far place, and the snapshots are from there
    unanimous: bool = True  # all paths were heading for that far place
    paths: Ints | None = None  # the last states, each with the record of its clocks
    usage: Floats | None = None  # how often each clock was set, fired and thrown away

    @property
    def is_in_transit(self) -> bool:
        """Whether its paths were still on a steady course, which does not lead to infinity."""
        return self.steady and self.growing is not None and not self.runaway

    @property
    def resumable(self) -> Ints:
        """The last states, with the records of their clocks if there are any, so that the paths can go on."""
        return self.ends if self.paths is None else self.paths

    @property
    def ends(self) -> Ints:
        """The last state of each path."""
        return self.snapshots[-1]

    @cached_property
    def ranked(self) -> Ints:
        """The distinct states seen, the most visited first. Ties go by the product of the marginal frequencies."""
        flat = self.snapshots.reshape(-1, self.snapshots.shape[2])
        table = HashTable(flat.shape[1], len(flat))
        numbers = table.add(flat)
        log_products = np.zeros(len(table))
        log_products[numbers] = log_marginals(flat).sum(axis=1)
        counts = np.bincount(numbers)
        # Up to three visits in a few thousand are luck, not a sign of a likely state.
        return table.vectors[np.lexsort((-log_products, -np.where(counts > 3, counts, 0)))]

    @cached_property
    def regions(self) -> list[Flags]:
        """For each group of paths that kept apart from the others, which of `ranked` lie within its range.

        A group grows from one path, by taking in every path whose bounding box meets that of the group.
        """
        lows, highs = self.snapshots.min(axis=0), self.snapshots.max(axis=0)
        regions, left = [], np.ones(len(lows), np.bool_)
        while left.any():
            group = np.arange(len(left)) == np.argmax(left)
            while True:
                low, high = lows[group].min(axis=0), highs[group].max(axis=0)
                touching = left & np.all((lows <= high) & (highs >= low), axis=1)
                if touching.sum() == group.sum():
                    break
                group = touching
            left &= ~group
            regions.append(np.all((low <= self.ranked) & (self.ranked <= high), axis=1))
        return sorted(regions, key=lambda region: int(np.argmax(region)))

    @cached_property
    def typical_states(self) -> float:
        """Roughly how many states hold most of the probability."""
        return typical_count(self.snapshots.reshape(-1, self.snapshots.shape[2]))


def spaced(states: Ints, most: int) -> Ints:
    """Return at most `most` of these states, evenly spaced through the array."""
    count = min(most, len(states))
    return states[np.arange(count) * len(states) // max(count, 1)]


def run_pilot(program: Program, model: ir.Model, start: ir.State, stream: tuple[int, ...], budget: float) -> PilotRun:
    """Run paths until they have settled. If they are still drifting when `budget` steps are spent, follow the drift.

    With no budget it is one short stage, which tells nothing of settling.
    """
    origin = np.array(start, np.int64)
    pilot = _settle(program, model, origin, stream, budget)
    if pilot.growing is None:
        return pilot
    distances = np.abs(pilot.ends - origin).astype(float)
    leader = int(np.argmax(distances[:, pilot.growing]))
    state = pilot.ends[leader]
    sample = pilot.snapshots[:: len(pilot.snapshots) // TRIAL_SNAPSHOTS or 1, leader : leader + 1]
    outward = Motion.of(program, sample, pilot.length // 2).drift[0] * np.sign(state - np.array(model.initial))
    if not (pilot.steady or outward[pilot.growing] > 0):
        return pilot
    destination = follow_drift(program, model, state, distances[leader], (*stream, 0))
    if destination.fate is Fate.ESCAPES:
        return replace(pilot, growing=destination.variable, runaway=True)
    if destination.fate is Fate.UNKNOWN or program.has_clocks:  # a leap would lose the clocks' ages
        return pilot
    there = _settle(program, model, destination.state, (*stream, 1), budget)
    if there.steady:
        return pilot
    unanimous = len(pilot.regions) == 1
    return replace(there, steps=pilot.steps + there.steps, steady=pilot.steady, leapt=True, unanimous=unanimous)


def pilot_walk(
    program: Program, model: ir.Model, starts: Ints, spacing: int, count: int, stream: tuple[int, ...]
) -> Trajectory:
    """Take `count` snapshots of each path, `spacing` steps apart. A path that ends goes on from the initial state."""
    return run_walk(program, Walk(stream, starts, spacing, count, np.array(model.initial, np.int64)))


def _settle(program: Program, model: ir.Model, origin: Ints, stream: tuple[int, ...], budget: float) -> PilotRun:
    """Run paths in stages that double in length, until no variable's distance from the origin grows."""
    paths = int(np.clip(budget // (_FIRST_STAGE << _FEWEST_STAGES), _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS))
    kept = max(16, min(_STAGE_SNAPSHOTS, 2**16 // program.width))
    ends, usages = np.tile(origin, (paths, 1)), []
    length, stage = 0, _FIRST_STAGE if budget else 4 * _FIRST_STAGE + 3
    means: list[Floats] = []  # mean distances, by stage, path and variable
    while True:
        spacing = max(stage // kept, 1) | 1
        trajectory = pilot_walk(program, model, ends, spacing, stage // spacing, (*stream, length))
        snapshots, ends = trajectory.states, trajectory.ends
        usages.append(trajectory.usage)
        length, stage = length + spacing * len(snapshots), 2 * stage + 1
        distances = np.abs(snapshots.astype(float) - origin)
        means.append(distances.mean(axis=0))
        if budget and len(means) < _FEWEST_STAGES:
            continue
        growing = _growing_variable(means[-1], means[-_FEWEST_STAGES]) if budget else None
        if growing is None or (length + stage) * paths > budget:
            steady = (
                growing is not None and _correlation_with_time(distances[:, :, growing]).max() >= _STEADY_CORRELATION
            )
            return PilotRun(
                snapshots, length * paths, length, growing, bool(steady), paths=ends, usage=joined_usage(usages)
            )


def _growing_variable(now: Floats, before: Floats) -> int | None:
    """Return the variable whose mean distance has grown most significantly, if any has, by a paired z-test on paths."""
    gain = now - before
    stderr = gain.std(axis=0) / np.sqrt(len(gain)) + _LEAST_SHARE * now.mean(axis=0) + _LEAST_GAIN
    z_scores = gain.mean(axis=0) / stderr
    return int(np.argmax(z_scores)) if z_scores.max() > _GROWTH_Z_SCORE else None


def _correlation_with_time(distances: Floats) -> Floats:
    """Return Pearson's correlation of each path's distance with time. `distances` is by time and path."""
    times = np.linspace(-1, 1, len(distances))[:, None]
    spread = distances.std(axis=0) * times.std()
    return np.mean(distances * times, axis=0) / np.where(spread > 0, spread, np.inf)
