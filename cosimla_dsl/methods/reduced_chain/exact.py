"""`exact`: every reachable state has its exact row."""

from collections.abc import Sequence

from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context, too_many_for_exact
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.sets import counted
from cosimla_dsl.simulation.space import Space


class Exact(ReducedChainMethod):
    name = "exact"
    serves = Need.LONG_RUN | Need.SEVERAL_STARTS

    def __init__(self, context: Context, measures: Sequence[Measure], space: Space | None = None) -> None:
        """`space` has all reachable states, if they have been enumerated already."""
        super().__init__(context, measures)
        if space is None:
            space, limit = context.new_space(), context.options.max_states
            context.log.progress("enumerating", None)
            if not space.explore(context.seeds, "all", limit):
                raise too_many_for_exact(limit)
        self.use(Design(space.states, 0, f"all {counted(len(space))}", space.exact_rows()))
