"""A time average over long paths, with the warm-up removed."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.codegen.tally import TIME_COLUMN
from cosimla_dsl.inference.batches import Batches, Segments
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.interval import MOST_CORRELATION
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, without_path_count
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, forced_in_time_average
from cosimla_dsl.methods.settling import (
    MOST_READ_PATHS,
    Unsettled,
    by_periods,
    find_unsettled,
    readings_of,
    readings_wanted,
    separate_regions,
    steps_of_period,
    unsettled_term,
)
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.accumulators import add_by_key
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.simulation.walks import Trajectory, Walk, run_walk, with_records
from cosimla_dsl.simulation.workspace import lanes_for
from cosimla_dsl.structure.pilot import walk_to_marks
from cosimla_dsl.structure.timing import has_own_clocks, mark_of

_FEWEST_SEGMENTS = 256  # over all paths: each is then short enough to show a correlation before that of batches matters
_SEGMENTS_PER_WARM_UP = 16  # a path discards one segment for each 16 that it keeps
_SHORTEST_PATH = 1 << 20  # steps; more and shorter paths would vectorise better, but mix less
_MOST_PATHS = 8 * LANES
_FAST_PATHS = LANES // 2  # fewer would be longer, and so settle better, but each step would cost far more
# One thread moves this many paths side by side as fast as two threads would, unless a step takes this many nanoseconds.
_PATHS_PER_VECTOR, _COSTLY_STEP = 4, 60
_FEWEST_PERIODIC_PATHS = 8  # fewer would take about as long
_LEAD_SHARE = 4  # a sample has at least this many times the steps that new paths take until time has no more effect
_LONG_RECORD = 1024  # numbers. With more clocks than that holds, each lives for more steps, so paths must be longer


def _tasks_for(paths: int, program: Program) -> int:
    """Return the number of tasks among which the paths are divided."""
    if paths <= _PATHS_PER_VECTOR and program.step_work < _COSTLY_STEP:
        return 1
    return max(min(paths, 2), paths // lanes_for(program))


def _unsettled(evidence: Evidence["BatchMeans", Batches]) -> ErrorTerm:
    """Whether a variable, or the offset between two clocks, has not settled on the sample's paths."""
    return unsettled_term(evidence, evidence.method.unsettled)


class BatchMeans(Method):
    """The plain time average. Its one stratum counts steps. The budget, not the cores, sets the number of paths.

    If the model has a period, each segment is a number of whole periods.
    """

    name, description = "time-average", "batch means"
    serves = Need.TIME_AVERAGES | Need.CLOCKS | Need.ONE_PATH
    refusal = "--estimator time-average gives only means, variances and distributions, not `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {Cause.SEPARATE_REGIONS: separate_regions, Cause.UNSETTLED: _unsettled}

    @classmethod
    def settle(cls, options: Options) -> Options:
        return without_path_count(options)

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self._ends = context.structure.settled.resumable  # where each path is; the warm-up starts with the pilot run
        self._period = steps_of_period(context)
        self._done = self._steps = 0  # segments of each path; steps of all
        self.segments = Segments(1, 1, 0)
        self._shortest_path = _SHORTEST_PATH
        self._readings: list[Floats] = []  # of the first paths, by instalment
        self._unsettled: list[Unsettled] | None = None  # what they show, once that has been asked

    @property
    def counts(self) -> Ints:
        return np.array([self.steps])

    @property
    def step_work(self) -> float:
        return self.context.program.walk_work

    @property
    def visited(self) -> Ints:
        return self._ends[:, : self.context.program.width]

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def unsettled(self) -> list[Unsettled]:
        """What has not settled in the sample, after the warm-up."""
        if self._unsettled is None and self._done:
            readings = np.concatenate(self._readings)
            readings = readings[len(readings) * self._warm_up // self._done :]
            self._unsettled = find_unsettled(self.context, readings, self._path_steps)
        return self._unsettled or []

    @property
    def _path_steps(self) -> int:
        return self._done * self.segments.length

    @property
    def _is_correlated(self) -> bool:
        """Whether neighbouring segments of a sample with no control are correlated in some reward."""
        segments = self.segments
        if not len(segments.sums) or segments.sums.shape[1] != self.context.program.layout.sum_count:
            return False
        columns = self.context.compiled.columns
        rewards = np.array([columns[each] for measure in self.measures for each in measure.sums], np.int64)
        return bool(np.any(segments.correlations(rewards, TIME_COLUMN) > MOST_CORRELATION))

    def restart(self, planned: Ints) -> None:
        program = self.context.program
        paths = self._paths_for(int(planned[0]) // (1 + program.timetable.record // _LONG_RECORD))
        if has_own_clocks(self.context.model):
            paths = self._add_independent_paths(paths, int(planned[0]))
        segments = max(_SEGMENTS_PER_WARM_UP, _FEWEST_SEGMENTS // paths)
        if self._period:
            paths, segments = self._in_periods(paths, int(planned[0]) / self._period)
        self._warm_up, self._done, self._steps = segments // _SEGMENTS_PER_WARM_UP, 0, 0
        self._readings, self._unsettled = [], None
        self._readings_per_segment = -(-readings_wanted(program, paths) // segments)
        length = -(-int(planned[0]) // (paths * (segments + self._warm_up)))
        self.segments = Segments(paths, max(length, int(self._period)), program.layout.sum_count)
        self._length = self.segments.length  # as planned; whole periods may take more steps or fewer
        self._ends = self._ends[np.arange(paths) % len(self._ends)]
        self.usage: Floats = np.zeros((program.timetable.size, USAGE.length))

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        paths, length, steps = self.segments.paths, self.segments.length, self.steps
        wanted = max(round(int(counts[0]) / (length * paths)), 3 * self._warm_up + 1)
        if wanted <= self._done:  # an instalment may be less than a segment
            return ()
        groups = np.split(np.arange(paths), _tasks_for(paths, self.context.program))
        segments, staggered = wanted - self._done, has_own_clocks(self.context.model) and not self._done
        walks = []
        for k, group in enumerate(groups):
            readings = segments * self._readings_per_segment if group[0] < MOST_READ_PATHS or self._period else 0
            walks.append(Walk((*stream, k), self._ends[group], self._length, segments, None, staggered, readings))
        with self.context.compiled.explaining():
            trajectories = self._walk_periods(walks) if self._period else self._walk(walks)
        self._keep(groups, trajectories)
        self._steps += sum(int(trajectory.steps.sum()) for trajectory in trajectories)
        self.segments.length = round(self._steps / (wanted * paths))
        self.context.meter.paths += 0 if self._done else paths
        self._ends, self._done = np.concatenate([trajectory.ends for trajectory in trajectories]), wanted
        self.usage = joined_usage([self.usage, *(trajectory.usage for trajectory in trajectories)])
        self.context.meter.steps += self.steps - steps + sum(trajectory.lead for trajectory in trajectories)
        return ()

    def solve(self, cell_weights: Floats | None = None) -> Batches:
        return Batches(self.segments, self.context.compiled.request.columns, cell_weights)

    def sections_of(self, count: int) -> Ints:
        return self.segments.sections_of(count)

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        return forced_in_time_average(evidence, cut_short=True)

    def _paths_for(self, steps: int) -> int:
        """Return the number of paths for a fresh sample of this many steps. It is a power of two.

        If the paths in hand have not settled, or their segments are correlated, more of that length would not help.
        """
        if self.unsettled or self._is_correlated:
            self._shortest_path = max(self._shortest_path, int(USUAL_LENGTHENING * self._path_steps))
        affordable = max(steps // self._shortest_path, min(steps // _SHORTEST_PATH, _FAST_PATHS), 1)
        return min(1 << (affordable.bit_length() - 1), _MOST_PATHS)

    def _in_periods(self, paths: int, periods: float) -> tuple[int, int]:
        """Return the paths, and the segments of each, for a sample of about this many periods."""
        affordable = max(int(periods / (_SEGMENTS_PER_WARM_UP + 1)), 1)
        paths = min(max(paths, _FEWEST_PERIODIC_PATHS), 1 << (affordable.bit_length() - 1))
        return paths, max(_SEGMENTS_PER_WARM_UP, min(_FEWEST_SEGMENTS, int(periods)) // paths)

    def _add_independent_paths(self, paths: int, steps: int) -> int:
        """Make ready at least `paths` paths with no common past, for a sample of these steps, and return how many.

        Periodic clocks keep for ever the offset that chance gave them at the start. Only such paths can show that.
        """
        context, pilot = self.context, self.context.structure.settled
        comes_to_rest = bool(mark_of(context.model))
        if comes_to_rest:
            paths = min(paths, 1 << max(int(steps / (_LEAD_SHARE * pilot.to_mark)).bit_length() - 1, 0))
        paths = max(paths, 1 << (len(pilot.ends).bit_length() - 1))
        fresh = with_records(context.program, context.initial).repeat(max(paths - len(self._ends), 0), axis=0)
        for first in range(0, len(fresh), LANES):
            starts = fresh[first : first + LANES]
            self._ends = np.concatenate([self._ends, self._at_rest(starts) if comes_to_rest else starts])
        return paths

    def _at_rest(self, starts: Ints) -> Ints:
        """Move new paths on until time has no more effect."""
        context, stream = self.context, self.context.streams.named("to rest", len(self._ends), self.context.meter.steps)
        with context.compiled.explaining():
            trajectory = walk_to_marks(context.program, context.model, starts, 1, 1, stream, context.run_steps)
        context.meter.steps += int(trajectory.steps.sum())
        return self._finished(trajectory).ends

    def _walk_periods(self, walks: list[Walk]) -> list[Trajectory]:
        """Make these walks with whole periods in each segment."""
        trajectories = map(self._finished, self._walk([by_periods(self.context, walk) for walk in walks]))
        read = (replace(each, readings=readings_of(self.context, each)) for each in trajectories)
        return [each.joined(len(each.steps) // walks[0].segments) for each in read]

    def _finished(self, trajectory: Trajectory) -> Trajectory:
        """Return the trajectory, or raise an error if one of its paths did not get to its marks."""
        if not trajectory.finished.all():
            raise faults.time_too_slow(self.context.structure.settled.to_mark, bool(self._period))
        return trajectory

    def _walk(self, walks: list[Walk]) -> list[Trajectory]:
        return list(self.context.pool.map(run_walk, self.context.program, walks))

    def _keep(self, groups: list[Ints], trajectories: list[Trajectory]) -> None:
        """Add the readings, and the segments that come after the warm-up."""
        readings = [trajectory.readings for trajectory in trajectories if len(trajectory.readings)]
        self._readings.append(np.concatenate(readings, axis=1)[:, :MOST_READ_PATHS])
        self._unsettled = None
        kept, first = self.segments, self._done - self._warm_up
        sums = np.concatenate([trajectory.sums for trajectory in trajectories], axis=1)[max(-first, 0) :]
        kept.sums = np.concatenate([kept.sums, sums.reshape(-1, sums.shape[2])])
        for group, trajectory in zip(groups, trajectories, strict=True):
            path, segment = trajectory.visits[:, :2].T
            cells = (first + segment) * kept.paths + group[path]
            visits = np.column_stack([cells, trajectory.visits[:, 2:]])
            kept.times = add_by_key(kept.visits, kept.times, visits[cells >= 0], trajectory.times[cells >= 0])
