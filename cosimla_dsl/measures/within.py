"""`reach` and `total` `within` a time: on the chain that stops at the target."""

from cosimla_dsl import ir
from cosimla_dsl.codegen.sums import ONE, Horizon, Impulse, either, impulse
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import AtDeadlines
from cosimla_dsl.inference.tape import Value
from cosimla_dsl.ir.graph import FALSE
from cosimla_dsl.ir.interpret import evaluate
from cosimla_dsl.ir.intervals import Interval
from cosimla_dsl.ir.ranges import Box, reward_range
from cosimla_dsl.measures.at import chance
from cosimla_dsl.measures.base import scaled
from cosimla_dsl.measures.timed import TimedMeasure, level_of


class ReachWithin(TimedMeasure):
    """The chance of being at the target at the deadline. Until the target opens, the chain passes through it."""

    kind = "reach within"
    reward_power = None

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        target, failure, opening, _ = node.args
        if opens := float(evaluate(model, opening)):
            self.horizon = Horizon(
                None if failure is FALSE else failure, timed=True, opens=opens, stop=level_of(target)
            )
        else:
            self.horizon = Horizon(target if failure is FALSE else either(target, failure), timed=True)
        self.reads(
            Observable(level_of(target), self.time), Observable(level_of(ONE, unless=target), self.time, killed=1.0)
        )

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        return 0.0, 1.0

    def solve(self, solution: AtDeadlines) -> Value:
        return chance(solution, *self.observables)


class TotalWithin(TimedMeasure):
    kind = "total within"

    def __init__(self, node: ir.Measure, model: ir.Model) -> None:
        super().__init__(node, model)
        target = None if node.args[1] is FALSE else node.args[1]
        self.horizon = Horizon(target, timed=True)
        self.reads(Observable(level_of(self.f, unless=target), self.time, cumulative=True))
        if paid := impulse(model, self.observables[0].reward):
            self.sums += (Impulse(paid, adds=False, payee=self.observables[0].level),)

    def bounds(self, model: ir.Model, box: Box) -> Interval:
        low, high = reward_range(model, self.f, box)
        return scaled((min(low, 0.0), max(high, 0.0)), self.time)  # a path that stops earns nothing more

    def solve(self, solution: AtDeadlines) -> Value:
        return solution.moment(self.observables[0])
