"""What is known of one point after a run, and how that ranks."""

import math
from collections.abc import Hashable
from dataclasses import field
from enum import IntEnum
from typing import NamedTuple, Self

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.quantities import HIGH, LOW, VALUE
from cosimla_dsl.errors import BudgetError, CosimlaError, NoSteadyState
from cosimla_dsl.immutable import immutable
from cosimla_dsl.result import Result


class Standing(IntEnum):
    """The kinds of point, from the best to the worst."""

    FEASIBLE = 0
    DOUBTFUL = 1  # it seems feasible, but an answer carries a warning
    INFEASIBLE = 2
    EXCLUDED = 3  # it breaks a requirement on the parameters alone, but has answers that may lead to a better point
    UNANSWERED = 4  # its run needed more work or more states than it had
    UNSTABLE = 5
    INVALID = 6
    RULED_OUT = 7  # it breaks a requirement on the parameters alone, and has not been run


class Failure(NamedTuple):
    """A run that has ended in an error."""

    standing: Standing
    message: str

    @classmethod
    def of(cls, error: CosimlaError) -> Self:
        if isinstance(error, BudgetError) or error.lacks_work:
            return cls(Standing.UNANSWERED, error.message)
        return cls(Standing.UNSTABLE if isinstance(error, NoSteadyState) else Standing.INVALID, error.message)


@immutable
class Trial:
    """A point at one level of accuracy. `cost` and `slack` are as `Problem` gives them."""

    level: int
    cost: Floats = field(default_factory=lambda: np.array([math.inf, -math.inf, math.inf]))
    slack: Floats = field(default_factory=lambda: np.empty((3, 0)))
    result: Result | None = None
    trouble: Standing | None = None  # if it has no answer that can be trusted
    reason: str = ""  # the error or the warning behind that
    kind_of_warning: Hashable = None  # as `Doubt` has it

    def violation(self, row: int = LOW) -> float:
        """The total by which the trial misses the requirements. `row` picks the worst case, the best or the values."""
        return float(-np.minimum(self.slack[row], 0).sum())

    @property
    def standing(self) -> Standing:
        if self.trouble and self.trouble is not Standing.DOUBTFUL:
            return self.trouble
        return Standing.INFEASIBLE if self.violation() else self.trouble or Standing.FEASIBLE

    @property
    def is_undecided(self) -> bool:
        """Whether a more accurate run might show that it is feasible."""
        if self.standing is Standing.INFEASIBLE:
            return not self.violation(VALUE if self._is_unbounded else HIGH)
        return self.standing in (Standing.DOUBTFUL, Standing.UNANSWERED) and not self.violation()

    @property
    def least_cost(self) -> float:
        """The least that its cost can be."""
        return float(self.cost[VALUE if self._is_unbounded else LOW])

    @property
    def _is_unbounded(self) -> bool:
        """Whether a warning leaves some interval endless. That says nothing, so the values stand for the intervals."""
        return self.trouble is Standing.DOUBTFUL and not (
            np.isfinite(self.cost).all() and np.isfinite(self.slack).all()
        )

    @property
    def error(self) -> float:
        """The half-width of its cost's interval."""
        low, high = self.cost[[LOW, HIGH]].tolist()
        return 0.0 if low == high else (high - low) / 2
