"""What the estimates say about the next sample: how to share it among the strata, and how long it must be."""

import math
from collections.abc import Sequence

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.control import allocation
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import student
from cosimla_dsl.options import Options

_MOST_STEPS_FOR_A_TERM = (
    1 << 27
)  # steps; an error term that outlasts them, with the tolerance met, is left to a warning
_FRESH = 3  # a sample this many times as long will be a fresh one, with the new shares
_TINY_GOAL = 1e-12  # of the present error: stands in for a goal of 0


class Plan:
    """The shares and the length of the next sample. Arrays are by stratum, over all methods.

    Steps are counted as `Sampling` counts them.
    """

    def __init__(
        self, estimates: Sequence[QueryEstimate], costs: Floats, size: float, limit: float, options: Options
    ) -> None:
        """`size` is the steps of the sample behind the estimates, and `limit` the most that the run may take."""
        simulated = [estimate for estimate in estimates if estimate.simulated]
        deviations = np.array([_in_goals(estimate) for estimate in simulated]).reshape(-1, len(costs))
        self.scores: Floats = deviations.max(axis=0, initial=0.0)  # each stratum's part in the worst error
        self.rates: Floats  # starts per step
        self.needed: float  # the steps that a sample needs; 0 if the one in hand will do
        # A tolerance that the budget cannot meet is no reason to give everything to the worst query.
        for is_fair in (False, True) if options.has_tolerance else (True,):
            if options.allocation == "equal":
                self.rates = np.full(len(costs), 1 / costs.sum())
            else:
                self.rates = allocation.optimal_rates(deviations, costs, is_fair)
            self.needed = max((self._needed_for(estimate, size, limit) for estimate in simulated), default=0.0)
            if self.needed <= limit:
                break

    def _needed_for(self, estimate: QueryEstimate, size: float, limit: float) -> float:
        """The steps that a sample needs to meet one query's goal and remove its error terms; 0 if this one will do."""
        if estimate.is_decided:
            return 0.0
        goal, width = estimate.goal, estimate.width
        factors = [USUAL_LENGTHENING * math.isnan(estimate.value), *(term.lengthening for term in estimate.terms)]
        # A term that needs more steps than are allowed is not worth any.
        factor = max(each for each in factors if each <= max(USUAL_LENGTHENING, limit / max(size, 1)))
        if factor > USUAL_LENGTHENING:  # then the sample will be a fresh one, with better shares
            factor = max(factor * self._gain_of_shares(estimate, size), USUAL_LENGTHENING)
        for_terms = factor * size if width > goal or size < _MOST_STEPS_FOR_A_TERM else 0.0
        # Under an exact control only its floor is left, and that check has said what it needs.
        at_floor = estimate.paths_alike and any(term.covers_skew for term in estimate.terms)
        if width <= goal or at_floor or not (estimate.noisy or estimate.paths_alike):
            return for_terms
        # With no goal in reach of simulation, go on until the fixed error is the larger.
        room = max(goal - estimate.fixed_error, estimate.fixed_error / 4, _TINY_GOAL * width)
        steps = size * (width / room) ** (1 if estimate.paths_alike else 2)
        if steps >= _FRESH * size and not (estimate.law or estimate.paths_alike):
            variance = np.sum((_joined(estimate, "deviations") / room) ** 2 / self.rates)
            steps = student(estimate.options.confidence, math.inf) ** 2 * float(variance)
        return max(for_terms, steps, size)

    def _gain_of_shares(self, estimate: QueryEstimate, size: float) -> float:
        """The factor, up to 1, by which the new shares alone would lessen what one unseen path could change."""
        unseen = float(np.max(_joined(estimate, "exposures") / (self.rates * size)))
        return unseen / estimate.noise.unseen if unseen < estimate.noise.unseen else 1.0


def _in_goals(estimate: QueryEstimate) -> Floats:
    """Each stratum's standard deviation, in units of the query's goal."""
    deviations = allocation.smoothed(*(_joined(estimate, name) for name in ("deviations", "exposures", "started")))
    return deviations / (max(estimate.goal, _TINY_GOAL * deviations.max()) or 1.0)


def _joined(estimate: QueryEstimate, name: str) -> Floats:
    """One field of the estimate's spreads, by stratum over all methods."""
    return np.concatenate([getattr(spread, name) for spread in estimate.spreads])
