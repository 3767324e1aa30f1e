"""The work that independent paths need to reach the tolerance, as far as their pilot run shows it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.estimate import DEFAULT_RTOL
from cosimla_dsl.methods.transient.paths import IndependentPaths

_STANDARD_ERRORS = 2  # in half an interval
_LEAST_SIZE = 0.03  # of its standard deviation. A mean that seems nearer to 0 is not known from a pilot run


class Needs(NamedTuple):
    """Each moment is taken for a query of its own. Arrays are by observable's mean, and then its variance if wanted."""

    variances: Floats  # of one path
    goals: Floats  # the half-widths to aim for
    path_work: float
    most_work: float  # that the budget allows
    spends_budget: bool  # the run goes on when it has reached the goals

    @classmethod
    def of(cls, paths: IndependentPaths) -> Needs:
        context, options, pilot = paths.context, paths.context.options, paths.pilot_sums
        mass, moments = float(paths.setup.exits.weights.sum()), []
        for observable, readout, sums in zip(paths.observables, paths.setup.readouts, pilot.sums, strict=True):
            reading, (first, second) = paths.readings[observable], sums.sum(axis=0) / pilot.paths
            variance = max(second - first * first, 0.0)
            moments.append((reading.total.value + reading.followed * readout.centre + mass * first, variance))
            if observable.squared:  # as for a normal law
                moments.append((reading.second.value + mass * variance, 2 * variance * variance))
        means, variances = np.array(moments).T * [[1.0], [mass**2]]
        sizes, rtol = np.maximum(np.abs(means), _LEAST_SIZE * np.sqrt(variances)), options.rtol or 0.0
        goals = np.maximum((rtol if options.has_tolerance else DEFAULT_RTOL) * sizes, options.atol or 0.0)
        steps = options.paths * float(paths.costs[0]) if options.paths else context.budget.run_steps(paths.step_work)
        path_work, is_fixed = paths.step_work * float(paths.costs[0]), bool(options.steps or options.paths)
        return cls(variances, np.where(goals > 0, goals, 1.0), path_work, steps * paths.step_work, is_fixed)

    @property
    def work_to_goal(self) -> float:
        return paths_for(self.variances, self.goals) * self.path_work

    @property
    def work(self) -> float:
        """The work that the run will take."""
        return self.work_within_budget(self.work_to_goal)

    @property
    def harmless_shifts(self) -> Floats:
        """The errors that leave the goals in reach, or that plain paths would have anyway at the end of the budget."""
        at_the_end = _STANDARD_ERRORS * np.sqrt(self.variances * self.path_work / self.most_work)
        return at_the_end if self.spends_budget else np.maximum(at_the_end, self.goals / 2)

    def work_within_budget(self, work_to_goal: float) -> float:
        return self.most_work if self.spends_budget else min(work_to_goal, self.most_work)


def paths_for(variances: Floats, goals: Floats) -> float:
    """How many paths with these variances it takes to reach every goal."""
    return float(np.max(_STANDARD_ERRORS**2 * variances / goals**2))
