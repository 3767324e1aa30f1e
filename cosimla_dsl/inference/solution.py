"""What an analysis offers to measures: the mean of each sum, and the long-run averages that follow."""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

from cosimla_dsl.arrays import Flags, Floats
from cosimla_dsl.codegen.sums import Sum
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.tape import Tape, Value


class Column(NamedTuple):
    """A measure from each of several starts."""

    values: Floats
    errors: Floats  # those of the solver
    complements: Floats | None = None  # 1 − values, where that is known better than by subtracting


class Solution(Protocol):
    """What the controller needs of any solution."""

    key: object  # stands for it on a tape
    simulated: bool

    def spread(self, tape: Tape) -> Spread:
        """How the sample bears on the result that this tape was made from."""


class LongRun(Solution, Protocol):
    """Vectors are by row. A time average has one row, whose paths are single steps."""

    estimated: Flags  # the rows that come from paths

    def total(self, what: Sum) -> Value:
        """The mean of a sum over a path, for each row."""

    def long_run(self, amounts: Value) -> Value:
        """How fast amounts that are given by row pile up in the long run."""

    def law(self, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        """The long-run law of the request's labels with this number."""

    def law_proxy(self) -> Value:
        """A law has too many entries to plan a run by. This one number moves with the same paths."""


@dataclass(frozen=True)
class Term:
    """A result moves by `weights[row]` times a change in this sum's mean, times `ends[end] - ends[row]` if given."""

    sum: Sum
    weights: Floats
    ends: Floats | None = None


PATH_ROUNDING = 128 * 2.0**-52  # of a sum over many steps and paths
