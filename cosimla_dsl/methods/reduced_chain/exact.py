"""`exact`: every reachable state has its exact row."""

from collections.abc import Sequence

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.estimator import ChainEstimator
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.sets import counted
from cosimla_dsl.methods.transient.estimators import too_many_for_exact, with_window
from cosimla_dsl.simulation.space import Space


class Exact(ChainEstimator):
    name = "exact"
    allocations = ("equal", "optimal")
    takes_tilts = False
    serves = Need.ALL | Need.DEADLINE
    shares_starts = True

    @classmethod
    def start_timed(cls, context: Context, measures: Sequence[Measure]) -> list[Analysis]:
        return with_window(context, measures, cls.name, "all", follows=False)

    def __init__(self, context: Context, space: Space | None = None) -> None:
        super().__init__(context)
        if space is None:
            space, limit = context.new_space(), context.options.max_states
            context.log.progress("enumerating", None)
            if not space.explore(context.seeds, "all", limit):
                raise too_many_for_exact(limit)
        self.design = Design(space.states, 0, f"all {counted(len(space))}", space.exact_rows())
