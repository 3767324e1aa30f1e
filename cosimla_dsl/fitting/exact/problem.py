"""What the stages of the likelihood share: the rows with their conditions, the limits, and what a solve gives."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.fitting.exact.variants import Variant
from cosimla_dsl.fitting.observations import Observations
from cosimla_dsl.immutable import immutable

TOLERANCE = 1e-10  # of a row's probability: what the states outside the set may change
ROUNDING = 1e-13  # of a row's probability, and of its logarithm
MOST_NUMBERS = 1 << 26  # in one array: half a gigabyte
_NO_ROWS = np.zeros(0, np.int64)


class Inadmissible(CosimlaError):
    """At these values of the parameters the model is invalid, has no steady state, or cannot be solved."""


class Invalid(Inadmissible):
    """A rule has no valid weight or update in some state that can be reached."""


class TooLarge(Inadmissible):
    """The exact likelihood would take too much time or memory."""

    def __init__(self, reason: str) -> None:
        hint = (
            "a model that can only be simulated cannot be fitted; start nearer to the data, or make the model smaller"
        )
        super().__init__(f"the exact likelihood is out of reach: {reason}", hint=hint)


def require_room(numbers: float, what: str) -> None:
    if numbers > MOST_NUMBERS:
        raise TooLarge(f"{what} would take {8 * numbers / 1e9:,.1f} GB")


@immutable(eq=False)
class Problem:
    """Rows that share one set of states. A *condition* is a distinct row of the covariates."""

    observations: Observations
    rows: Ints  # their numbers in the observations
    conditions: Ints  # by row of this problem
    settings: Floats  # by condition and covariate
    variant_numbers: Ints  # by condition
    variants: Sequence[Variant]  # they have the same variables
    covariates: Sequence[str]
    fitted: Sequence[str]

    @property
    def model(self) -> ir.Model:
        """The first variant's model, for what all variants share."""
        return self.variants[0].model

    def variant(self, condition: int) -> Variant:
        return self.variants[int(self.variant_numbers[condition])]

    def given(self, condition: int) -> dict[str, float]:
        """The values of the covariates, by name."""
        return dict(zip(self.covariates, self.settings[condition], strict=True))

    def start(self, condition: int) -> ir.State:
        """The model's initial state."""
        variant = self.variant(condition)
        if variant.has_several_starts:
            message = "the model has several initial states, so it does not give the data one probability"
            raise CosimlaError(message, hint="give it one initial state")
        return variant.model.initial


class Instants(NamedTuple):
    """The circumstances under which weights are needed. The arrays are by instant."""

    conditions: Ints
    times: Floats  # within the period
    firings: Ints  # the number of the `at` rule that is due, or NO_RULE


class Solved(NamedTuple):
    """The rows' probabilities on one set of states."""

    logs: Floats  # by row: its term of the log-likelihood
    gradient: Floats
    error: float
    work: float = 0.0  # predicted nanoseconds
    unmatched: Ints = _NO_ROWS  # the rows of the problem that have no probability within the set
    leaks: Floats | None = None  # by edge: how much it loses to the outside; None if the set is large enough
    # How far the unmatched rows are from the states that can be reached; infinite while much probability is lost.
    distance: float = np.inf
    drift: float = 0.0  # the share by which a periodic law still changes from one period to a later one
    at_best: float = np.inf  # if the set is too small, about the highest log-likelihood that a larger one could give

    @classmethod
    def unfinished(cls, fitted: int, unmatched: Ints, leaks: Floats | None, distance: float = np.inf) -> Solved:
        """The outcome if the set is too small, or some row is impossible."""
        return cls(np.array([-np.inf]), np.zeros(fitted), 0.0, 0.0, unmatched, leaks, distance)

    @property
    def value(self) -> float:
        return float(self.logs.sum())


def kinds_of(states: Floats) -> Ints:
    """Number some states from 0, so that equal ones have the same number."""
    kinds = np.zeros(len(states), np.int64)
    for column in states.T:
        values, codes = np.unique_inverse(column)
        kinds = np.unique_inverse(kinds * len(values) + codes)[1] if kinds.any() else codes
    return kinds


def distinct_rows(table: Floats) -> tuple[Ints, Ints]:
    """The first row of each kind, and the kind of each row. NaN equals NaN."""
    if not table.shape[1]:
        return np.zeros(min(len(table), 1), np.int64), np.zeros(len(table), np.int64)
    comparable = np.where(np.isnan(table), np.inf, table) + 0.0
    _, first, kinds = np.unique(comparable, axis=0, return_index=True, return_inverse=True)
    return first, kinds.ravel()
