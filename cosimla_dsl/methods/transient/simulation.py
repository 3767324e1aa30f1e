"""`simulation`: independent paths to a deadline. The plain baseline for those measures."""

from collections.abc import Sequence

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import Estimator
from cosimla_dsl.methods.transient.paths import TimedPaths


class Simulation(Estimator):
    name = "simulation"
    serves = Need.DEADLINE
    refusal = "--estimator simulation gives only measures with a time bound, not the long-run `{kind}`"
    allocations = ("equal", "optimal")
    takes_tilts = False
    runs_clocks = True

    @classmethod
    def start_timed(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        return [TimedPaths(context, measures, None, clones=False)]
