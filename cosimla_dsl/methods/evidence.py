"""What a check is given, and how it turns a bound on what a sample has missed into an error term."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Basis, Cause, ErrorTerm
from cosimla_dsl.inference.estimate import FAR_FROM_GOAL, QueryEstimate
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.remedies import Search

if TYPE_CHECKING:
    from cosimla_dsl.methods.base import Method

M = TypeVar("M", bound="Method", covariant=True)
S = TypeVar("S", bound=Solution, covariant=True)
T = TypeVar("T")

RULE_OF_THREE = 3  # an event that n trials never showed has a probability below 3 / n, with 95% confidence
VISIT = 4  # steps for which a rare condition is guessed to hold, once it does
WORTH_A_WARNING = 0.01  # of the value: a larger unseen effect cannot be bounded from its first-order term

# How many states may be solved to look for what paths are missing: about a second's work; and with good cause, more.
SEARCH, WIDE_SEARCH = 150_000, 600_000
_SEARCH_IN_THREE_DIMENSIONS = 250_000  # for which the default work pays, if every entry must be accurate
_HARMLESS = 0.25  # of the half-width: a bias of this size takes under 3 points from the coverage


@immutable
class Evidence(Generic[M, S]):
    """An estimate, with the terms of the earlier checks, and one of the methods that it draws on."""

    estimate: QueryEstimate
    method: M
    solution: S
    tape: Tape  # how the estimate depends on the solution
    spread: Spread
    final: bool  # it may be the answer, and is not only for planning
    value_under: Callable[[Hashable, Callable[[], Solution]], float]  # the value, if the method had another solution
    value_if_more: Callable[[Measure, float], float]  # the value, if a measure were larger by so much
    farthest: Callable[[], float]  # from the value that the query can be, if each measure keeps to its proved error
    memo: dict[Hashable, Any]  # shared by all queries that draw on this solution

    @property
    def context(self) -> Context:
        return self.method.context

    @property
    def slopes(self) -> list[Any]:
        """How the estimate depends on the solution: each is a `Slope`, or with a deadline a `MomentSlope`."""
        return self.tape.terms.get(self.solution.key, [])

    @property
    def measures(self) -> list[Measure]:
        """The method's measures that the query reads."""
        by_leaf = self.once("measures", lambda: {measure.leaf: measure for measure in self.method.measures})
        return [by_leaf[leaf] for leaf in ir.measures_in(self.estimate.query.value) if leaf in by_leaf]

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """The result of a computation that all queries can share."""
        if key not in self.memo:
            self.memo[key] = compute()
        return self.memo[key]

    def change_under(self, key: Hashable, solve: Callable[[], Solution]) -> float:
        """How far the value would move if the method had this other solution, which is made once for each key."""
        return abs(self.value_under(key, solve) - self.estimate.raw_value)

    def matters(self, error: float) -> bool:
        """Whether an error of this size is large enough to be added to the interval."""
        return error != 0 and not error <= _HARMLESS * self.estimate.width

    def search(self, scores: Floats | None, most_states: int, precaution: bool = False) -> Search | None:
        """The remedy that solves more states beyond the strata with the highest scores, if the method can."""
        return Search(scores, most_states, precaution) if self.method.can_grow else None

    def unseen(
        self,
        cause: Cause,
        error: float,
        scores: Floats | None = None,
        is_bound: bool = True,
        lengthening: float | None = None,
        **facts: object,
    ) -> ErrorTerm | None:
        """The term for what the sample has missed. `scores` says beyond which strata it is likely to lie.

        If the error `is_bound` to first order, it is serious above 1% of the value. A mere guess is serious once it
        decides the width. Unless `lengthening` says otherwise, it is taken to fall in step with the sample's size.
        """
        estimate, goal = self.estimate, self.estimate.goal
        if not self.matters(error):
            return None
        if not estimate.simulated and error <= estimate.solver_allowance:  # no more than solving may lose
            return ErrorTerm(Cause.ROUNDING, error, Basis.PROVED)
        if error <= goal / 2:
            return ErrorTerm(cause, error)
        serious = not error <= WORTH_A_WARNING * estimate.size if is_bound else error > max(estimate.width, goal)
        near_enough = error <= FAR_FROM_GOAL * goal / 2 and not (estimate.options.has_tolerance or serious)
        most_states = SEARCH if near_enough else WIDE_SEARCH if is_bound else self._search_for_a_rare_state
        if lengthening is None:
            lengthening = USUAL_LENGTHENING * error / goal if goal else math.inf
        remedy, lengthening = self.search(scores, most_states), max(lengthening, USUAL_LENGTHENING)
        return ErrorTerm(cause, error, serious=bool(serious), facts=facts, remedy=remedy, lengthening=lengthening)

    @property
    def _search_for_a_rare_state(self) -> int:
        """The most states to solve. A far state needs every entry right, which costs more in more dimensions."""
        dimensions = self.context.program.width
        if dimensions > 3:
            return SEARCH
        return _SEARCH_IN_THREE_DIMENSIONS if dimensions == 3 and self.estimate.options.by_default else WIDE_SEARCH


# Looks for the error of one cause. It returns None if there is none worth a term.
Check = Callable[[Evidence[Any, Any]], ErrorTerm | None]
