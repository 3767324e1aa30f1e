"""What a method offers to the measures. A measure reads sums and solves linear systems, and knows no method."""

from collections.abc import Mapping
from typing import Any, NamedTuple, Protocol

from cosimla_dsl import ir
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.tape import Tape, Value

PATH_ROUNDING = 2.0**-45  # the relative rounding error of a sum over many steps and paths: 128 units in the last place


@immutable
class Slope:
    """How a long-run result depends on one sum. A solution leaves these on the tape.

    The result moves by `weights[row]` times a change in the sum's mean, and times `ends[end] - ends[row]` if given.
    """

    sum: Sum
    weights: Floats
    ends: Floats | None = None


class MomentSlope(NamedTuple):
    """How a result with a deadline depends on one moment: it moves by `slope` times a change in E(f − around)^power."""

    observable: Observable
    around: Any
    power: int
    slope: Any
    simulated: float = 1.0  # the probability that paths stand for; the rest was computed


class Column(NamedTuple):
    """A measure from each of several starts."""

    values: Floats
    errors: Floats  # those of the solver
    complements: Floats | None = None  # 1 − values, where that is known better than by subtracting
    certain: Flags | bool = False  # the starts from which no path could have gone otherwise
    has_all_errors: bool = False  # `errors` also holds what the checks would find from each start


class Solution(Protocol):
    """What the controller needs of any solution."""

    key: object  # stands for it on a tape
    simulated: bool

    def spread(self, tape: Tape) -> Spread:
        """How the sample bears on the result that this tape was made from."""


class AtDeadlines(Solution, Protocol):
    """A solution for the measures with a deadline."""

    def moment(self, observable: Observable, around: Any = 0.0, power: int = 1) -> Value:
        """E(f − around)^power. Walking back through it leaves a `MomentSlope` on the tape."""

    def law(self, observable: Observable, confidence: float, stream: tuple[int, ...]) -> Law:
        """The joint law of the observable's labels."""


class OverSojourns(Solution, Protocol):
    """A solution for sums over the sojourns of jobs."""

    def sojourn_sum(self, leaf: ir.Measure) -> Value:
        """The value of one of its method's measures, which is given by its place in the queries."""


class LongRun(Solution, Protocol):
    """A solution for long-run averages. Vectors are by row. A time average has one row of single steps."""

    estimated: Flags  # the rows that come from paths
    strata: Ints  # the row of each stratum
    columns: Mapping[Sum, int]

    def total(self, what: Sum) -> Value:
        """The mean of a sum over a path, for each row. Walking back through it leaves a `Slope` on the tape."""

    def long_run(self, amounts: Value) -> Value:
        """How fast amounts that are given by row pile up in the long run."""

    def law(self, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        """The long-run law of the request's labels with this number."""

    def law_proxy(self) -> Value:
        """One number that moves with the same paths as a law does. A law has too many entries to plan a run by."""


class RowMeans(Protocol):
    """The means of sums over the paths from each row; or the derivatives of those means."""

    def total(self, what: Sum) -> Value: ...

    def across(self, what: Sum, values: Value) -> Value:
        """The mean of a sum times the change in `values` from a path's start to its end, for each row."""


class FiniteChain(LongRun, RowMeans, Protocol):
    """A solution that knows where each path starts and ends, and so can solve linear systems on its rows."""

    start: int  # the row of the initial state
    classes: Any  # the closed class of each row, or -1 for a transient one
    class_count: int

    @property
    def starts(self) -> Ints:
        """The rows of the starts, if there are several."""

    @property
    def reached(self) -> Flags:
        """Which closed classes the chain may end in, from its start."""

    def may_never_end(self) -> Flags:
        """Flag each start from which the chain may end in a closed class, and so never reach its target."""

    def covariance(self, a: Sum, b: Sum, product: Sum) -> Value:
        """The covariance of two sums over each row's paths."""

    def solve(self, gains: Value) -> Value:
        """From each row, the expected sum of `gains` until the chain is killed or meets a closed class's anchor."""

    def solve_shifted(self, gains: Value) -> Value:
        """What `solve` gives, less a constant, so that the differences between rows keep their digits."""

    def solved(self, gains: Value) -> Column:
        """What `solve` gives at each start, with the solver's errors and no tape."""

    def solver_errors(self, gains: Value) -> Floats:
        """For each row, a bound on the solver's error in what `solve` gives."""

    def at_start(self, values: Value) -> Value:
        """The entry of the initial state."""

    def class_rates(self, amounts: Value) -> Value:
        """For each closed class, how fast amounts that are given by row pile up in it."""

    def expected(self, by_class: Value) -> Value:
        """From each row, the expected value of the class in which the chain ends."""

    def outcome(self, by_class: Value) -> Value:
        """From the initial state, the expected value of the class in which the chain ends."""

    def centred(self, amount: Sum, time: Sum, means: Value) -> Value:
        """A sum, less what the rates `means` would add up to in that time. Both are by row."""
