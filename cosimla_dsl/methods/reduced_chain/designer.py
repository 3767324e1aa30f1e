"""What the analysis of a reduced chain asks of its estimator."""

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.sample import Sample
from cosimla_dsl.structure.pilot import PilotRun


class Designer:
    """Decides which rows exist, and does not know what the measures do with them. To change them, it sets `design`."""

    name: str
    design: Design
    can_grow = False
    approximate = False  # its chain is cut off, and nothing is known of the error
    fixed_cycles = False  # the number of cycles is part of its method, so a sample is planned and made in one go

    def __init__(self, context: Context) -> None:
        self.context = context

    def new_sample(self, tilts: tuple[int, ...], planned: Ints, costs: Floats, sections: int) -> Sample:
        return Sample(self.design, self.context.program, tilts, planned, costs, sections)

    def grow(self, scores: Floats, steps_needed: float) -> None:
        """Grow if that costs less than the steps still needed. `scores` is each stratum's part in the error."""

    def search(self, scores: Floats, most_states: int, precaution: bool = False) -> None:
        """Grow towards this size, beyond the strata that score highest, to find what the paths may be missing.

        A mere `precaution` must leave enough of the budget for a whole run on the larger set.
        """

    def close_off(self, escaping: bool = False, cheaply: bool = False, last_resort: bool = False) -> None:
        """Paths are too slow, or some never return. Change to a design that needs none, if there is a good one.

        With `cheaply`, only if no more states are needed to tell. As a `last_resort`, a poor one will do.
        """

    def merge_exits(self, keep: Ints | None = None) -> None:
        """Paths are long. Start none from the exits that the chain hardly ever takes, but for the rows in `keep`."""

    def is_near(self, state: ir.State) -> bool:
        """Whether a few steps can lead from this state to an exact row."""
        return False

    def adopt(self, pilot: PilotRun) -> None:
        """A path has settled where this pilot run was made, and does not come back. Take that place in."""
