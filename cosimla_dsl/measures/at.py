"""`mean`, `variance` and `distribution` `at` a time, and `next`: functions of the law at that time."""

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ONE, Horizon
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import AtDeadlines
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.measures.base import NOT_NEGATIVE
from cosimla_dsl.measures.distribution import with_names
from cosimla_dsl.measures.timed import TimedMeasure, level_of


class MeanAt(TimedMeasure):
    kind = "mean at"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.reads(Observable(level_of(self.f), self.time))
        if self.f.type is ir.Type.BOOL:
            self.reads(*self.observables, Observable(level_of(ONE, unless=self.f), self.time))

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return reward_range(model, self.f, box)

    def solve(self, solution: AtDeadlines) -> Value:
        return chance(solution, *self.observables) if self.observables[1:] else solution.moment(self.observables[0])


class Next(MeanAt):
    """The mean after one step. In a ctmc that is one jump, however long it takes."""

    kind = "next"
    allows_clocks = False
    horizon = Horizon(timed=True, by_jumps=True)


class VarianceAt(TimedMeasure):
    """E(f − m)² − (E(f − m))², which holds for any m, and loses no digits if m is near the mean."""

    kind = "variance at"
    reward_power = 2

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.reads(Observable(level_of(self.f), self.time, squared=True))

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return NOT_NEGATIVE

    def solve(self, solution: AtDeadlines) -> Value:
        (observable,) = self.observables
        mean = solution.moment(observable).data
        drift = solution.moment(observable, mean, 1)
        return solution.moment(observable, mean, 2) - drift * drift


class DistributionAt(TimedMeasure):
    kind = "distribution at"
    reward_power = 0

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        self.labels = node.args[:-1]
        self.reads(Observable(level_of(ONE), self.time, labels=self.labels))

    def solve(self, solution: AtDeadlines) -> Value:
        """The whole mass, which stands for the law when a run is planned."""
        return solution.moment(self.observables[0])

    def law(self, solution: AtDeadlines, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        return with_names(solution.law(self.observables[0], confidence, stream), self.node, len(self.labels))


def chance(solution: AtDeadlines, hit: Observable, miss: Observable) -> Value:
    """The probability of a hit, given observables for a hit and for a miss."""
    return Value.probability(solution.moment(hit), lambda: solution.moment(miss))
