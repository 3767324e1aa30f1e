"""What a check is given, and what several checks share."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.estimate import FAR_FROM_GOAL, MENDING, Doubt, QueryEstimate, Remedy
from cosimla_dsl.inference.interval import Spread
from cosimla_dsl.inference.solution import Solution, Term
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.reduced_chain.designer import Designer
from cosimla_dsl.methods.reduced_chain.method import ChainAnalysis

# How many states A may have, to look for what paths are missing: about a second's work; and with good cause, more.
SEARCH, WIDE_SEARCH = 150_000, 600_000
_SOLID, _SOLID_SEARCH = 3, 250_000  # in so many dimensions, the default work pays for careful solves of so many states
RULE_OF_THREE = 3  # an event that n trials never showed has a probability below 3 / n, with 95% confidence
_HARMLESS = 0.25  # of the half-width: a bias of this size takes under 3 points from the coverage
_FIRST_ORDER = 0.01  # of the value: a larger unseen effect cannot be bounded from its first-order term


@dataclass(frozen=True)
class Evidence:
    """An estimate, with the doubts of the checks before this one, and one of the analyses that it draws on."""

    estimate: QueryEstimate
    analysis: Analysis
    solution: Solution
    tape: Tape  # how the estimate depends on the solution
    spread: Spread
    final: bool  # it may be the answer, and is not only for planning
    # The query's value if the analysis had another solution. Each is made once, and known by its key.
    value_with: Callable[[Hashable, Callable[[], Solution]], float]

    @property
    def context(self) -> Context:
        return self.analysis.context

    @property
    def design(self) -> Design | None:
        """That of a reduced chain."""
        return self.analysis.design if isinstance(self.analysis, ChainAnalysis) else None

    @property
    def terms(self) -> list[Term]:
        return self.tape.terms.get(self.solution.key, [])

    @property
    def is_complete(self) -> bool:
        """Whether every state has its exact row, so that nothing is left for a sample to miss."""
        return bool(self.design and not len(self.design.strata) and not self.design.closure)

    @property
    def _search_for_a_rare_state(self) -> int:
        """The most states. Such a state is far out, and needs a solve that is right in every entry.

        That costs more for each state the more dimensions there are.
        """
        dimensions = self.context.program.width
        if dimensions > _SOLID:
            return SEARCH
        return _SOLID_SEARCH if dimensions == _SOLID and self.estimate.options.by_default else WIDE_SEARCH

    def matters(self, error: float) -> bool:
        """Whether an error of this size is large enough to be added to the interval."""
        return error != 0 and not error <= _HARMLESS * self.estimate.width

    def unseen(
        self, error: float, warning: str, scores: Floats, sure: bool = True, lengthening: float | None = None
    ) -> Doubt | None:
        """The doubt for a bound on what the sample has missed. `scores` says beyond which strata A should grow.

        A small bound only widens the interval, if it is `sure` to be one. Unless `lengthening` says otherwise, the
        bound is taken to fall in step with the size of the sample.
        """
        estimate, goal = self.estimate, self.estimate.goal
        if not self.matters(error):
            return None
        if error <= goal / 2:
            return Doubt(error=error)
        loud = not error <= _FIRST_ORDER * estimate.size if sure else error > max(estimate.width, goal)
        near_enough = error <= FAR_FROM_GOAL * goal / 2 and not (estimate.options.has_tolerance or loud)
        most_states = SEARCH if near_enough else WIDE_SEARCH if sure else self._search_for_a_rare_state
        remedy = searching(self.analysis, scores, most_states)
        if lengthening is None:
            lengthening = MENDING * error / goal if goal else math.inf
        return Doubt(warning if loud else None, remedy, max(lengthening, MENDING), error)


Check = Callable[[Evidence], Doubt | None]


def redesigning(analysis: Analysis, action: Callable[[Designer], object]) -> Remedy | None:
    """The remedy that asks the designer of a reduced chain for a change."""
    if not isinstance(analysis, ChainAnalysis):
        return None
    return lambda: analysis if analysis.redesign(lambda: action(analysis.designer)) else None


def searching(analysis: Analysis, scores: Floats, most_states: int, precaution: bool = False) -> Remedy | None:
    """The remedy that grows A beyond the strata with the highest scores."""
    by_row = analysis.by_row(np.nan_to_num(scores)) if isinstance(analysis, ChainAnalysis) else scores
    return redesigning(analysis, lambda designer: designer.search(by_row, most_states, precaution))
