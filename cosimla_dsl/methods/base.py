"""The protocol that every method follows. `control` and `diagnostics` know a method only through it."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import UsageError
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.inference.solution import Column, Solution
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, forced_before_deadline, forced_in_time_average
from cosimla_dsl.options import Options
from cosimla_dsl.result.approach import Way
from cosimla_dsl.structure.landscape import Mode

_SECTIONS = 16  # for --interval sectioning: Student's quantile is then within 9% of the normal one
_FEWEST_UNITS = 4  # in a stratum: two halves, each with a variance
_COUNTLESS_STRATA = 1 << 16  # with more strata, most cannot matter, and their fewest units would be most of the memory

# The queries' values when the sample is dealt into some number of sections, each with a weight given by its number.
Reweighted = Callable[[int, Callable[[Ints], Floats]], Floats]


class Method(ABC):
    """Answers one group of measures. Its sample comes in units, such as paths, from one or more strata.

    To keep within the run's budget, it does three things. Work is in the nanoseconds of `cosimla_dsl.work`.

    - It adds the steps that it simulates to `context.meter.steps`.
    - It overrides `step_work`, if its steps cost more than plain ones.
    - It calls `cosimla_dsl.work.charge` for what else it computes outside `context.pool`, such as a fit.
      Enumeration, `algebra` and `run_walk` do that for themselves.

    The controller then asks for no more than the rest can pay for, in instalments of about a second. Before a costly
    step of its own, a method can ask `context.budget.affords`.
    """

    name: str  # the estimator that a result names, if `auto` chose it
    description: str  # of its sets, for --verbose and the JSON
    states = 0  # in those sets
    solve_work = 0.0  # roughly the work of one solve, to a factor that changes little as the sets grow

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        self.context, self.measures = context, measures
        self.costs: Floats = np.ones(1)  # the steps of one more unit, by stratum. With no strata, nothing is simulated

    @property
    def reasons(self) -> list[str]:
        """The sentences in which --verbose explains how the method and its sets were chosen."""
        return self.context.log.reasons

    @property
    def solved_states(self) -> int:
        """The number of states whose equations it solves."""
        return self.states

    @property
    def way(self) -> Way:
        """What it solves and what it simulates, for the line under the table."""
        if self.approximate:
            return Way.CUT_OFF
        if len(self.costs):
            return Way.STATES_AND_PATHS if self.solved_states else Way.PATHS
        return Way.ALL_STATES if self.solves_all_states else Way.SOME_STATES

    @property
    def solves_all_states(self) -> bool:
        return self.is_complete

    # Whether it can serve a problem.

    serves: ClassVar[Need]
    refusal: ClassVar[str] = "--estimator {name} cannot give a `{kind}`"

    @classmethod
    def objection(cls, measure: Measure, options: Options) -> str | None:
        """Why it cannot give this measure, or None if it can."""
        if measure.needs in cls.serves:
            return None
        return cls.refusal.format(name=options.estimator, kind=measure.kind)

    @classmethod
    def settle(cls, options: Options) -> Options:
        """Fill in or refuse the options that only this method has a view on."""
        return options

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        """Do what comes before the first sample, and return the methods that between them answer the measures."""
        return [cls(context, measures)]

    # Doing more work.

    needs_pilot = False  # even a run with equal shares has to be planned
    divisible = True  # a sample may be made in instalments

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
    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        """Simulate up to these counts.

        If paths cannot finish, it may yield remedies. The caller stops at the first that `refine` carries out, since
        the sample is lost then. If none is carried out, the method goes on as it was.
        """

    @property
    def step_work(self) -> float:
        """The work of one step of its sample, with its share of all else that `extend` has the pool do."""
        return self.context.step_work

    @property
    def paths_per_unit(self) -> Floats:
        """How many paths one unit of each stratum holds, so that --paths can be turned into units."""
        return np.ones(len(self.costs))

    @property
    def least(self) -> int:
        """The fewest units of a stratum, so that each section of the sample has some."""
        options = self.context.options
        fewest = _FEWEST_UNITS if len(self.costs) < _COUNTLESS_STRATA else _FEWEST_UNITS // 2
        return min(_SECTIONS if options.interval == "sectioning" else fewest, options.paths or _SECTIONS)

    @property
    def section_count(self) -> int:
        """How many sections an interval by sectioning has. None of them may be empty."""
        return self.least

    @property
    def has_long_paths(self) -> bool:
        """Whether the budget pays for so few units that none can be spared to learn what they cost."""
        return False

    # The estimate.

    @abstractmethod
    def solve(self, cell_weights: Floats | None = None) -> Solution:
        """What the sample says. `cell_weights` repeats or leaves out parts of it."""

    @abstractmethod
    def sections_of(self, count: int) -> Ints:
        """For each cell of the sample, which of this many independent sections it belongs to."""

    def value_of(self, measure: Measure, solution: Any) -> Value:
        """The value of one of its measures, which mostly computes that itself."""
        return measure.solve(solution)

    def by_start(self, measure: Measure, solution: Any) -> Column:
        """A measure's value from each of `context.seeds`."""
        value = self.value_of(measure, solution)
        return Column(np.array([value.data], float), np.array([Tape.of(value).solver_error]))

    def biases(self, values: Floats, reweighted: Reweighted) -> Floats | None:
        """The bias of each query's value, if it has a way of its own to find that by resampling."""
        return None

    def let_go(self) -> None:  # noqa: B027 (most methods keep nothing)
        """Keep no more of the last solution than helps the next."""

    # Its error terms, and what the general checks need to know.

    # Its own check for each cause. A term from one of these takes the place of the general check of that cause.
    checks: ClassVar[Mapping[Cause, Check]] = {}
    approximate = False  # it cuts the chain off, and knows nothing of the error
    is_proved = False  # it has shown from the rules that rounding is its only error
    is_complete = False  # every state has its exact row, so nothing is left for a sample to miss
    weighs_classes = False  # it knows the chance of ending in each closed class that branches off from its start
    usage: Floats | None = None  # of the clocks in its sample, if it keeps count

    @property
    def visited(self) -> Ints:
        """Some states of its paths. Unless it says otherwise, only its start is known."""
        return self.context.initial

    @property
    def exact_states(self) -> Ints:
        """The states that have exact rows in the long run."""
        return self.context.initial[:0]

    @property
    def plain_steps(self) -> float:
        """The steps of the sample that follow the chain's own law, and are not steered to rare states."""
        return self.steps

    @property
    def pursued(self) -> frozenset[ir.Expr]:
        """The rare parts of its rewards to which it steers paths."""
        return frozenset()

    @property
    def weighs_early_classes(self) -> bool:
        """Whether it can be trusted with the closed classes that branch off from the model's own start.

        If time passes before a class is chosen, simulated paths from the start are long, and so may be very few.
        """
        has_few_paths = self.context.model.timeline and self.steps and not len(self.exact_states)
        return self.weighs_classes and self.context.starts_as_written and not has_few_paths

    @property
    def modes_to_weigh(self) -> list[Mode]:
        """The chain's other modes that lie beyond a valley. One behind a slow switch counts as a rare move instead."""
        modes = self.context.structure.landscape.modes
        return [mode for mode in modes if not (mode.by_switch or (mode.from_start and self.weighs_early_classes))]

    def reaches(self, mode: Mode) -> bool:
        """Whether its sets or its paths take in this mode of the chain."""
        return mode.holds_any(self.visited)

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        """Force the moves that are too rare for its sample, and measure what each would do to the estimate."""
        has_deadline = self.context.horizon.timed
        return forced_before_deadline(evidence) if has_deadline else forced_in_time_average(evidence)

    # Refining itself. Only `control` calls these.

    can_grow = False  # it can solve more states exactly
    may_force = True  # forcing the slow rules in its place has not been ruled out

    def refine(self, remedy: Remedy) -> list[Method]:
        """Carry out a remedy. Return the methods that take its place, with no sample yet; or none, if it cannot."""
        return []

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        """A method like it for some of its measures, since another has taken over the rest."""
        other = copy(self)
        other.measures = measures
        return other

    def solve_carefully(self, careful: bool) -> bool:
        """From now on, solve for every entry to full relative accuracy, or not. Return whether that is a change."""
        return False


def without_path_count(options: Options) -> Options:
    """Refuse --paths, for a method whose sample is a number of steps."""
    if options.paths:
        raise UsageError(f"--estimator {options.estimator} takes --steps, not --paths")
    return options


class WithoutSample(Method):
    """A method whose sample is empty, since linear algebra gives its answer. A subclass may add one."""

    @property
    def counts(self) -> Ints:
        return np.zeros(0, np.int64)

    @property
    def steps(self) -> int:
        return 0

    def restart(self, planned: Ints) -> None:
        pass

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        return ()

    def sections_of(self, count: int) -> Ints:
        return np.zeros(0, np.int64)
