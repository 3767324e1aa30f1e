"""`truncation`: exits from A return to the initial state (Zheng, Infanger and Glynn 2022, eq. 6). An approximation."""

from collections.abc import Sequence

from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.closing import returning
from cosimla_dsl.methods.reduced_chain.growth import GrowingSet
from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod
from cosimla_dsl.methods.reduced_chain.sets import counted, enumerate_set


class Truncation(ReducedChainMethod):
    name = "truncation"
    approximate = True
    serves = Need.LONG_RUN

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        given = context.model.truncation
        if given and not context.new_space().holds("truncation", context.initial)[0]:
            raise CosimlaError(
                "--estimator truncation sends exits to the initial state, which is not in the truncation set",
                given.span,
                "--estimator cosimla works with any set",
            )
        if given:
            space = context.new_space()
            # Only what the initial state leads to within A belongs to this chain.
            if not space.explore(context.initial, "truncation", context.options.max_states):
                enumerate_set(context, "truncation")
        else:
            space = GrowingSet(context).space
        description = f"A: {counted(space.row_count)}{' (chosen automatically)' * (not given)}"
        self.use(returning(space, int(space.table.find(context.initial)[0]), description))
