"""What the analyses of measures with a deadline share."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.readings import Gauge, Reading
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.ir.intervals import Interval, hull
from cosimla_dsl.ir.ranges import reachable_box, reward_range
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.measures.timed import TimedMeasure
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.transient.beyond import Beyond
from cosimla_dsl.methods.transient.forward import Passage
from cosimla_dsl.methods.transient.solution import Timed


def gauges_of(measures: Sequence[Measure]) -> list[Gauge]:
    """By time."""
    gauges = (gauge for measure in measures if isinstance(measure, TimedMeasure) for gauge in measure.gauges)
    return sorted(gauges, key=lambda gauge: gauge.time)


class DeadlineAnalysis(Analysis):
    """As it stands it simulates nothing, and answers from the readings of a `passage`."""

    readings: Mapping[Gauge, Reading]

    def __init__(self, context: Context, measures: Sequence[Measure], passage: Passage | None) -> None:
        super().__init__(context, measures)
        self.gauges, self.passage, self.costs = gauges_of(measures), passage, np.zeros(0)
        self.states = passage.largest if passage else 0

    @property
    def counts(self) -> Ints:
        return np.zeros(0, np.int64)

    @property
    def steps(self) -> int:
        return 0

    def restart(self, planned: Ints) -> None:
        pass

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> bool:
        return True

    def solve(self, cell_weights: Floats | None = None) -> Timed:
        return Timed(self.readings, self.ranges)

    def sections_of(self, count: int) -> Ints:
        return np.zeros(0, np.int64)

    def narrowed(self, factor: float, must: bool, wanted: Sequence[Measure]) -> list[Analysis] | None:
        """Analyses of the same measures, in which the lost mass costs those that are `wanted` this factor less.

        Unless it `must`, only if that is cheap.
        """
        return None

    @cached_property
    def measure_at(self) -> dict[ir.Measure, Measure]:
        """By its place in the queries."""
        return {measure.leaf: measure for measure in self.measures}

    @cached_property
    def ranges(self) -> dict[Gauge, Interval]:
        """Proved bounds on each gauge's f."""
        context, by_level = self.context, {}
        for level in dict.fromkeys(gauge.level for gauge in self.gauges):
            if self.passage and self.passage.is_whole:
                values = self.passage.window.columns[:, context.compiled.columns[level]]
                by_level[level] = float(values.min()), float(values.max())
            else:
                by_level[level] = reward_range(context.model, level.operands[0], self.box)
        return {gauge: hull([by_level[gauge.level], *[(1.0, 1.0)] * bool(gauge.killed)]) for gauge in self.gauges}

    @cached_property
    def box(self) -> list[Interval]:
        return reachable_box(self.context.model)

    @cached_property
    def beyond(self) -> Beyond:
        return Beyond(self.context, self.passage, self.gauges[-1].time, self.box)

    def is_bounded(self, gauge: Gauge) -> bool:
        most = max(map(abs, self.ranges[gauge]))
        return not most or most * gauge.span < math.inf

    def lost_error(self, solution: Timed, tape: Tape) -> tuple[Floats, bool]:
        """What the mass that was lost could do to a result; and whether that is a bound, or only an estimate."""
        error, proved = np.zeros(()), True
        for gauge, around, power, slope in tape.terms.get(solution.key, []):
            reading = solution.readings[gauge]
            proved &= reading.proved
            if not np.any(reading.lost):
                continue
            if self.is_bounded(gauge):
                farthest = np.maximum(*(np.abs(end - around) for end in self.ranges[gauge]))
                effect = reading.lost * farthest**power * (gauge.span if np.any(farthest) else 0.0)
            else:
                effect, proved = self.beyond.earnings(gauge, reading, around, power), False
            error = error + np.where(slope != 0, np.abs(slope) * effect, 0.0)
        return error, proved

    def relative_loss(self, measure: Measure) -> float:
        """The same for one measure, as a share of its value."""
        solution = self.solve() if measure.start is None else self.solve().from_start(measure.start)
        value = measure.solve(solution)
        error = float(self.lost_error(solution, Tape.of(value))[0])
        return error / abs(value.data) if value.data else math.inf if error else 0.0
