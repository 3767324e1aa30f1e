"""`regen`: cycles from one return state (Glynn 2006, §3 and §4). Each closed class gets one of its own."""

from cosimla_dsl.arrays import Ints
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.reduced_chain.semi_regen import SemiRegen
from cosimla_dsl.methods.reduced_chain.sets import members


class Regen(SemiRegen):
    name = "regen"
    serves = SemiRegen.serves & ~Need.SEVERAL_STARTS
    size = 1

    def _given_set(self) -> Ints | None:
        """The model's K, if it has one state."""
        if not self.context.model.regeneration:
            return None
        space, seeds = self.context.new_space(), members(self.context, "regeneration")
        finished = space.explore(seeds, "regeneration", 2)
        return seeds[:1] if finished and space.row_count == 1 else None
