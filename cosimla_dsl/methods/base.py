"""The protocol through which the controller steers an analysis, whatever its kind."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context

_SECTIONS = 16  # for --interval sectioning: Student's quantile is then within 9% of the normal one
_FEWEST_UNITS = 4  # in a stratum: two halves, each with a variance
_COUNTLESS_STRATA = 1 << 16  # of so many, most cannot matter, and their fewest units would be most of the memory


class Analysis(ABC):
    """Answers one group of measures. Its work comes in units, such as paths, from one or more strata.

    To keep within the run's budget, it does three things. Work is in the nanoseconds of `cosimla_dsl.work`.

    - It adds the steps that it simulates to `context.meter.steps`.
    - It overrides `step_work`, if its steps cost more than plain ones.
    - It calls `cosimla_dsl.work.charge` for what else it computes outside `context.pool`, such as a fit.
      Enumeration, `algebra` and `run_walk` do that for themselves.

    The controller then asks for no more than the rest can pay for, in instalments of about a second. Before a costly
    step of its own, an analysis can ask `context.budget.affords`.
    """

    name: str  # of its estimator
    description: str  # of its sets, for the line under the table
    states = 0  # in those sets
    costs: Floats  # the steps of one more unit, by stratum. With no strata, nothing is simulated
    approximate = False  # its error is unknown
    needs_pilot = False  # even a run with equal shares has to be planned
    divisible = True  # a sample may be made in instalments
    weighs_modes = False  # it has paths in each mode that the pilot runs have found
    pursued: frozenset[ir.Expr] = frozenset()  # the rare parts of its rewards to which it steers paths
    usage: Floats | None = None  # of the clocks in its sample, if it keeps count

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        self.context, self.measures = context, measures

    @property
    @abstractmethod
    def counts(self) -> Ints:
        """The units in the sample, by stratum."""

    @property
    @abstractmethod
    def steps(self) -> int:
        """The steps in the sample."""

    @abstractmethod
    def restart(self, planned: Ints) -> None:
        """Begin a fresh sample of about these counts, so that the paths which planned a run have no part in it."""

    @abstractmethod
    def extend(self, counts: Ints, stream: tuple[int, ...]) -> bool:
        """Simulate up to these counts. Return False if it had to change its design instead, and so lost its sample."""

    @abstractmethod
    def solve(self, cell_weights: Floats | None = None) -> Solution:
        """What the sample says. `cell_weights` repeats or leaves out parts of it."""

    def let_go(self) -> None:  # noqa: B027 (most analyses keep nothing)
        """Keep no more of the last solution than helps the next."""

    @abstractmethod
    def sections_of(self, count: int) -> Ints:
        """For each cell of the sample, which of this many independent sections it belongs to."""

    def grow(self, scores: Floats, steps_needed: float) -> bool:
        """Change the design if that costs less than these steps. `scores` is each stratum's part in the error."""
        return False

    def solve_carefully(self, careful: bool) -> bool:
        """From now on, solve for every entry to full relative accuracy, or not. Return whether that is a change."""
        return False

    @property
    def ends(self) -> Ints:
        """Where its long paths are, if it has any."""
        return np.zeros((0, self.context.program.width), np.int64)

    @property
    def plain_steps(self) -> float:
        """The steps of the sample that follow the chain's own law, and are not steered to rare states."""
        return self.steps

    @property
    def step_work(self) -> float:
        """The work of one step of its sample, with its share of all else that `extend` has the pool do."""
        return self.context.step_work

    @property
    def paths_per_unit(self) -> Floats:
        return np.ones(len(self.costs))

    @property
    def least(self) -> int:
        """Every stratum has at least this many units, so that each section has some."""
        options = self.context.options
        fewest = _FEWEST_UNITS if len(self.costs) < _COUNTLESS_STRATA else _FEWEST_UNITS // 2
        return min(_SECTIONS if options.interval == "sectioning" else fewest, options.paths or _SECTIONS)

    @property
    def reasons(self) -> list[str]:
        return self.context.log.reasons
