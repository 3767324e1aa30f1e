"""A pilot run that finds where the chain spends its time, or that it runs away."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import KILLED_COLUMN, TIME_COLUMN
from cosimla_dsl.immutable import immutable
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk
from cosimla_dsl.structure.drift import Fate, follow_drift
from cosimla_dsl.structure.motion import TRIAL_SNAPSHOTS, Motion
from cosimla_dsl.structure.survey import log_marginals, typical_count
from cosimla_dsl.structure.timing import has_own_clocks, is_periodic, mark_of, never_repeats

_FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS = 8, 32  # more paths give a sharper test of growth, but each is shorter
_FEWEST_STAGES = 4  # growth is judged over this many stages, in which a random walk goes three times as far
_FIRST_STAGE = 127  # steps; stages have odd lengths and spacings, so that a period of 2 hides nothing
_STAGE_SNAPSHOTS = 128  # of each path in one stage; fewer if states are wide
_STEADY_CORRELATION = 0.99  # of distance with time, in a path that drifts; a random walk's is seldom above 0.95
_GROWTH_Z_SCORE = 2.5  # standard errors by which a distance must have grown; a false alarm costs one more stage
_LEAST_GAIN, _LEAST_SHARE = 0.05, 0.02  # absolute and relative additions to a standard error, as paths may move alike
# A path needs this many periods: one to the first mark, two stages to compare, and one to see the states between marks.
_FEWEST_PERIODS = 5
_PATIENCE = 8  # times the usual steps of a stage; if its periods take more, they grow ever busier
_FEWEST_STEADY_SNAPSHOTS = 8  # with fewer, any path would look steady


@immutable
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
    # If the model depends on time; `timing` explains marks.
    to_mark: float = 0.0  # the usual steps of a period; or the most that a path took until time had no more effect
    at_marks: Ints | None = None  # snapshots at the starts of periods, if there is a period
    endings: float = 0.0  # how often its paths met a target on their way to marks
    is_early: bool = False  # its paths had too few steps to get to their marks, so it says nothing of the long run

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
    if pilot.growing is None or pilot.is_early or never_repeats(model):
        return pilot
    ends = pilot.ends if pilot.at_marks is None else pilot.at_marks[-1]
    distances = _distances(model, ends, origin)
    leader = int(np.argmax(distances[:, pilot.growing]))
    state = ends[leader]
    sample = pilot.snapshots[:: len(pilot.snapshots) // TRIAL_SNAPSHOTS or 1, leader : leader + 1]
    outward = Motion.of(program, model, sample, pilot.length // 2).drift[0] * np.sign(state - np.array(model.initial))
    if not (pilot.steady or outward[pilot.growing] > 0 or is_periodic(model)):
        return pilot
    destination = follow_drift(program, model, state, distances[leader], (*stream, 0), pilot.to_mark)
    if destination.fate is Fate.ESCAPES:
        return replace(pilot, growing=destination.variable, runaway=True)
    if destination.fate is Fate.UNKNOWN or has_own_clocks(model):  # a leap would lose the clocks' ages
        return pilot
    there = _settle(program, model, destination.state, (*stream, 1), budget)
    if there.steady or there.is_early:
        return pilot
    unanimous = len(pilot.regions) == 1
    there = replace(there, steps=pilot.steps + there.steps, to_mark=max(pilot.to_mark, there.to_mark))
    return replace(there, steady=pilot.steady, leapt=True, unanimous=unanimous)


def pilot_walk(
    program: Program, model: ir.Model, starts: Ints, spacing: int, count: int, stream: tuple[int, ...]
) -> Trajectory:
    """Take `count` snapshots of each path, `spacing` steps apart. A path that ends goes on from the initial state."""
    return run_walk(program, Walk(stream, starts, spacing, count, np.array(model.initial, np.int64)))


def walk_to_marks(
    program: Program, model: ir.Model, starts: Ints, spacing: int, count: int, stream: tuple[int, ...], most: float
) -> Trajectory:
    """Do as `pilot_walk` does, but let each snapshot wait for a mark. No path takes more than `most` steps."""
    restart = np.array(model.initial, np.int64)
    return run_walk(program, Walk(stream, starts, spacing, count, restart, mark=mark_of(model), most_sweeps=int(most)))


def _settle(program: Program, model: ir.Model, origin: Ints, stream: tuple[int, ...], budget: float) -> PilotRun:
    """Run paths from the origin until they have settled. If the model has marks, they go to the first one first."""
    starts = np.tile(origin, (_paths_for(budget, _FIRST_STAGE), 1))
    if not budget or mark_of(model) is None:
        return _in_stages(program, model, origin, starts, stream, budget)
    most = budget / _FEWEST_PILOT_PATHS / (_FEWEST_PERIODS if is_periodic(model) else 2)
    leads = [walk_to_marks(program, model, starts[:_FEWEST_PILOT_PATHS], 1, 1, (*stream, 2), most)]
    if leads[0].finished.all() and (more := _paths_for(budget, leads[0].steps.max()) - _FEWEST_PILOT_PATHS):
        leads.append(walk_to_marks(program, model, starts[:more], 1, 1, (*stream, 3), _PATIENCE * most))
    starts, steps = np.concatenate([each.ends for each in leads]), np.concatenate([each.steps[0] for each in leads])
    if not steps.all():
        return replace(_in_stages(program, model, origin, starts, stream, 0), to_mark=most, is_early=True)
    if is_periodic(model):
        pilot = _in_periods(program, model, origin, starts, stream, budget - steps.sum(), float(steps.mean()))
    else:  # the chain begins anew there, perhaps far from where it will settle
        origins, left = starts[:, : program.width], max(budget - steps.sum(), budget / 2)
        pilot = _in_stages(program, model, origins, starts, stream, left)
        pilot = replace(pilot, to_mark=float(steps.max()))
    endings = pilot.endings + sum(each.sums[:, :, KILLED_COLUMN].sum() for each in leads)
    return replace(pilot, steps=pilot.steps + int(steps.sum()), endings=endings)


def _paths_for(budget: float, first_stage: int) -> int:
    """How many paths can make the fewest stages within the budget."""
    affordable = budget // (max(first_stage, _FIRST_STAGE) << _FEWEST_STAGES)
    return int(np.clip(affordable, _FEWEST_PILOT_PATHS, _MOST_PILOT_PATHS))


def _snapshots_for(program: Program) -> int:
    return max(16, min(_STAGE_SNAPSHOTS, 2**16 // program.width))


def _in_stages(
    program: Program, model: ir.Model, origin: Ints, ends: Ints, stream: tuple[int, ...], budget: float
) -> PilotRun:
    """Run paths on in stages that double in length, until no variable's distance from the origin grows."""
    paths, kept, usages = len(ends), _snapshots_for(program), []
    length, stage = 0, _FIRST_STAGE if budget else 4 * _FIRST_STAGE + 3
    means: list[Floats] = []  # mean distances, by stage, path and variable
    while True:
        spacing = max(stage // kept, 1) | 1
        trajectory = pilot_walk(program, model, ends, spacing, stage // spacing, (*stream, length))
        snapshots, ends = trajectory.states, trajectory.ends
        usages.append(trajectory.usage)
        length, stage = length + spacing * len(snapshots), 2 * stage + 1
        distances = _distances(model, snapshots, origin)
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


def _in_periods(
    program: Program, model: ir.Model, origin: Ints, ends: Ints, stream: tuple[int, ...], budget: float, period: float
) -> PilotRun:
    """Do as `_in_stages` does, but judge by the starts of periods alone. `period` is a guess at the steps of one.

    A last stage sees the states in between.
    """
    assert model.timeline
    paths, kept, usages = len(ends), _snapshots_for(program), []
    length, stage, endings = 0, max(_FIRST_STAGE, int(period)), 0.0
    means: list[Floats] = []
    while True:
        count = int(np.clip(stage // period, 1, kept))
        spacing, most = max(int(stage / count - period / 2), 1), _PATIENCE * stage + budget / paths
        trajectory = walk_to_marks(program, model, ends, spacing, count, (*stream, length), most)
        distances = _distances(model, trajectory.states, origin)
        if not trajectory.finished.all():
            return PilotRun(trajectory.states, int(most) * paths, int(most), to_mark=most / count, is_early=True)
        ends, steps, time = trajectory.ends, trajectory.steps, trajectory.sums[:, :, TIME_COLUMN].sum()
        usages.append(trajectory.usage)
        endings += trajectory.sums[:, :, KILLED_COLUMN].sum()
        means.append(distances.mean(axis=0))
        # A path that ends at a target starts again, and may never make a whole period.
        period = max(min(steps.mean(), steps.sum() * model.timeline.pieces.end / time if time else np.inf), 1.0)
        length, stage = length + int(steps.sum(axis=0).max()), max(2 * stage + 1, int(period))
        is_spent = len(means) > 1 and (length + stage + period) * paths > budget
        growing = _growing_variable(means[-1], means[-_FEWEST_STAGES:][0])
        if is_spent or (growing is None and len(means) >= _FEWEST_STAGES):
            break
    steady = growing is not None and count >= _FEWEST_STEADY_SNAPSHOTS
    steady = steady and _correlation_with_time(distances[:, :, growing]).max() >= _STEADY_CORRELATION
    spacing = int(max(steps.max(), min(stage / 2, kept * kept))) // kept + 1 | 1
    last = pilot_walk(program, model, ends, spacing, kept, (*stream, length))
    length, usage = length + spacing * kept, joined_usage([*usages, last.usage])
    pilot = PilotRun(last.states, length * paths, length, growing, bool(steady), paths=last.ends, usage=usage)
    return replace(pilot, to_mark=float(period), at_marks=trajectory.states, endings=endings)


def _distances(model: ir.Model, states: Ints, origin: Ints) -> Floats:
    """How far each variable of these states is from the origin. The time counts for nothing."""
    distances = np.abs(states.astype(float) - origin)
    if model.timeline:
        distances[..., -1] = 0.0
    return distances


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
