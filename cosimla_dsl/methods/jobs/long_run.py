"""Batch means over long paths that follow their jobs, with the warm-up removed."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.errors import CosimlaError, UsageError
from cosimla_dsl.inference.batches import Batches, Segments
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, Remedy, serious
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, forced_in_time_average
from cosimla_dsl.methods.jobs.legs import NO_MARK
from cosimla_dsl.methods.jobs.method import JobSimulation, no_sojourn, unseen_switch
from cosimla_dsl.methods.jobs.paths import Outcome, Trip, longest_ended, oldest_open, time_of
from cosimla_dsl.methods.jobs.records import Path
from cosimla_dsl.methods.settling import (
    MOST_READ_PATHS,
    Unsettled,
    find_unsettled,
    readings_wanted,
    separate_regions,
    steps_of_period,
    unsettled_term,
)
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.structure.timing import mark_of

_FEWEST_PATHS, _MOST_PATHS = 8, 256  # fewer could not show that clocks keep the offsets with which they started
_SHORTEST_PATH = 1 << 25  # steps, of a sample with more than the fewest paths: a few seconds
_FEWEST_SEGMENTS = 256  # over all paths, as in a plain time average
_SEGMENTS_PER_WARM_UP = 16  # a path discards one segment for each 16 that it keeps
_PATIENCE = 16  # times its usual steps may a leg take, if it has to wait for a mark
_FORCED_LEGS, _LONGEST_WAY_BACK = 16, 1 << 20  # of a path after a forced move: its legs at one go, and its steps


class SojournBatches(Batches):
    """Batch means in which some columns are sums over sojourns."""

    def __init__(
        self, segments: Segments, columns: Mapping[Sum, int], sums: Mapping[ir.Measure, Sum], weights: Floats | None
    ) -> None:
        super().__init__(segments, columns, weights)
        self._sums = sums

    def sojourn_sum(self, leaf: ir.Measure) -> Value:
        return self.long_run(self.total(self._sums[leaf]))


def _unsettled(evidence: Evidence["LongPaths", Batches]) -> ErrorTerm:
    return unsettled_term(evidence, evidence.method.unsettled)


def _long_sojourn(evidence: Evidence["LongPaths", Batches]) -> ErrorTerm | None:
    """Whether a sojourn has been longer than all the time before the sample.

    Those that are cut off at the end of a path are made up for by those that began before the sample. For one so long,
    none can have.
    """
    method = evidence.method
    if not (evidence.final and method.sojourns.inside):
        return None
    for path, warm_up in zip(method.paths, method.warm_up_times, strict=True):
        if path and max(age := oldest_open(path), longest_ended(path)) > warm_up:
            state = evidence.context.model.describe(path.state)
            facts = {"places": method.places, "state": state, "ways_out": method.ways_out, "is_open": age > warm_up}
            length = age if age > warm_up else longest_ended(path)
            return serious(Cause.LONG_SOJOURN, None, USUAL_LENGTHENING, length=length, **facts)
    return None


class LongPaths(JobSimulation):
    """Follows jobs on long paths. The sample is counted in steps, and the budget sets the number of paths.

    A segment is some legs of the event loop, each of which ends in a reading. With a period, they are whole periods.
    """

    name, description = "time-average", "batch means, with single jobs"
    serves = Need.SOJOURNS | Need.AVERAGES | Need.SPREAD | Need.CLOCKS
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.SEPARATE_REGIONS: separate_regions,
        Cause.LONG_SOJOURN: _long_sojourn,
        Cause.UNSEEN_REWARD: unseen_switch,
        Cause.UNSEEN_PATH: no_sojourn,
        Cause.UNSETTLED: _unsettled,
    }

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        if context.options.paths:
            raise UsageError("jobs are followed into the long run on a few long paths: give --steps, not --paths")
        super().__init__(context, measures)
        with self.context.compiled.explaining():
            self._pilot = self.context.structure.settled
        self._period, mark = steps_of_period(self.context), mark_of(self.context.model)
        self._mark = NO_MARK if mark is None else mark
        self._sums = {leaf: Sum(None) for leaf in self.column_of}
        self._columns = self.context.compiled.columns | {self._sums[leaf]: k for leaf, k in self.column_of.items()}
        self.paths: list[Path | None] = []  # each sample goes on from where the last one has left them
        self.warm_up_times: list[float] = []  # by path: its time when the warm-up ended
        self.segments, self._done = Segments(1, 1, 0), 0
        self._shortest_path = _SHORTEST_PATH
        self._readings: list[Floats] = []  # by instalment; each is by leg, path and quantity
        self._unsettled: list[Unsettled] | None = None

    @property
    def counts(self) -> Ints:
        return np.array([self.steps])

    @property
    def visited(self) -> Ints:
        if not self._readings:
            return self.context.initial
        width = self.context.program.width
        return np.concatenate(self._readings)[:, :, :width].reshape(-1, width).astype(np.int64)

    @property
    def unsettled(self) -> list[Unsettled]:
        """What has not settled in the sample."""
        if self._unsettled is None and self._readings:
            self._unsettled = find_unsettled(self.context, np.concatenate(self._readings), self._path_steps)
        return self._unsettled or []

    @property
    def _path_steps(self) -> int:
        return self._done * self.segments.length

    def restart(self, planned: Ints) -> None:
        steps = int(planned[0])
        if self.unsettled:  # more paths of the same length would not settle either
            self._shortest_path = max(self._shortest_path, int(USUAL_LENGTHENING * self._path_steps))
        paths = int(np.clip(1 << max((steps // self._shortest_path).bit_length() - 1, 0), _FEWEST_PATHS, _MOST_PATHS))
        wanted = min(_FEWEST_SEGMENTS, int(steps / max(self._period, 1)))
        segments = max(_SEGMENTS_PER_WARM_UP, wanted // paths)
        self._warm_up, self._done = segments // _SEGMENTS_PER_WARM_UP, 0
        length = max(-(-steps // (paths * (segments + self._warm_up))), math.ceil(self._period))
        readings = -(-readings_wanted(self.context.program, paths) // segments)
        self._legs = int(np.clip(length // max(self._period, 1), 1, readings))  # in a segment
        # A leg goes on for half a period, on average, after its least length.
        self._leg_length = max(round(length / self._legs - self._period / 2), 1)
        self.segments = Segments(paths, length, self.column_count)
        self.paths = [*self.paths, *[None] * paths][:paths]
        self._readings, self._unsettled = [], None
        self._clear()

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        kept = self.segments
        wanted = max(round(int(counts[0]) / (kept.length * kept.paths)), 3 * self._warm_up + 1)
        if not self._done:
            self.warm_up_times = [time_of(outcome.path) for outcome in self._walk(self._warm_up, (*stream, 0))]
            self.context.meter.paths += kept.paths
        if wanted > self._done:  # an instalment may be less than a segment
            outcomes = self._walk(wanted - self._done, (*stream, 1))
            by_leg = np.stack([outcome.sums for outcome in outcomes], axis=1)
            by_segment = by_leg.reshape(-1, self._legs, kept.paths, self.column_count).sum(axis=1)
            kept.sums = np.concatenate([kept.sums, by_segment.reshape(-1, self.column_count)])
            kept.length = round(self.steps / (wanted * kept.paths))
            self._readings.append(np.stack([outcome.readings for outcome in outcomes[:MOST_READ_PATHS]], axis=1))
            self._unsettled = None
        return ()

    def solve(self, cell_weights: Floats | None = None) -> SojournBatches:
        return SojournBatches(self.segments, self._columns, self._sums, cell_weights)

    def sections_of(self, count: int) -> Ints:
        return self.segments.sections_of(count)

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        return forced_in_time_average(evidence, cut_short=True, ways_back=self._ways_back)

    def _walk(self, segments: int, stream: tuple[int, ...]) -> list[Outcome]:
        """Move every path on by this many segments."""
        start, most = self.context.initial[0], _PATIENCE * (self._leg_length + self._pilot.to_mark) + LEAST_PATH_LIMIT
        trip = Trip(
            stream, start, self._time_in(start), segments * self._legs, most, None, self._leg_length, self._mark
        )
        outcomes = self._run([replace(trip, stream=(*stream, k), path=path) for k, path in enumerate(self.paths)])
        self.paths, self._done = [outcome.path for outcome in outcomes], self._done + segments
        return outcomes

    def _ways_back(self, context: Context, starts: Ints, low: Ints, high: Ints) -> tuple[Floats, Floats]:
        """The sums and the steps of a path from each start until it is in this box. Infinitely many, if it never is.

        It goes on for as long again, so that the sojourns which began on the way can end.
        """
        sums, lengths = np.zeros((len(starts), self.column_count)), np.zeros(len(starts))
        for k in np.flatnonzero(np.any((starts < low) | (starts > high), axis=1)).tolist():
            if lengths.sum() > self._forcing_steps:  # also once a path has not come back, which decides the check
                lengths[k] = math.inf
                continue
            trip = Trip((), starts[k], self._time_in(starts[k]), _FORCED_LEGS, math.inf, counts_start=True)
            is_back = is_over = False
            while not is_over:
                outcome = self._try(replace(trip, stream=context.streams.named("forced jobs", k, trip.length)))
                if not outcome or (lengths[k] > _LONGEST_WAY_BACK and not is_back):
                    lengths[k] = math.inf
                    break
                sums[k], lengths[k] = sums[k] + outcome.sums.sum(axis=0), lengths[k] + outcome.steps
                states = outcome.readings[:, : len(low)]
                is_over, is_back = is_back, bool(np.all((low <= states) & (states <= high), axis=1).any())
                trip = replace(trip, path=outcome.path, length=2 * trip.length)
        return sums, lengths

    def _stranded(self, outcome: Outcome, state: str) -> CosimlaError:
        return faults.time_too_slow(outcome.steps, bool(self._period))
