"""Which points a search tries.

It first finds a local optimum from each of a few starts, with coarse runs. If few points are then left that might be
better, it tries them all. While errors leave some comparison open, it searches again from the best point with more
accurate runs, which is known as retrospective approximation.
"""

import numpy as np

from cosimla_dsl.choosing.descent import descend
from cosimla_dsl.choosing.starts import starts
from cosimla_dsl.choosing.trials import Trials

_ALWAYS_ALL = 40  # points, which a local search would mostly try anyway
_MOST_LISTED = 5000  # points, whose parameters are checked to see which are worth a run
_WORK_FOR_ALL = 12.0  # the counted seconds that it is worth to make a search exhaustive
_LATER_SHARE = 1 / 16  # of a real axis: the first step from a point that coarser runs have found


class Strategy:
    """The course of one search."""

    def __init__(self, trials: Trials) -> None:
        self._trials = trials
        self.has_looked = False  # the coarse search has come to its end
        self.is_exhaustive = False

    def search(self) -> None:
        """Search until the best point is as sure as it can be. Called again, it goes on from what is known."""
        trials = self._trials
        if not self.has_looked:
            if trials.space.size > _ALWAYS_ALL:
                for point, share in starts(trials):
                    descend(trials, point, share)
            self.is_exhaustive = self._is_worth_trying_all()
        while True:
            trials.is_unsettled = False
            if self.is_exhaustive:
                trials.best_of(trials.space)
            elif self.has_looked:
                self._descend_from_the_best()
            self.has_looked, found = True, trials.best
            if trials.best_of([found, *trials.latest]) != found:  # finer runs have overturned it
                continue
            if not trials.is_unsettled or trials.stage == len(trials.levels) - 1:
                return
            trials.stage += 1

    def _descend_from_the_best(self) -> None:
        trials = self._trials
        descend(trials, trials.best_of([trials.best, *trials.latest]), _LATER_SHARE if trials.space.reals else 0.0)

    def _is_worth_trying_all(self) -> bool:
        trials = self._trials
        if trials.space.size > _MOST_LISTED:
            return False
        if not trials.first_work:
            return True
        than, work = trials.cost_to_beat(trials.latest), 0.0
        known, works = np.array([*map(trials.space.shares, trials.first_work)]), [*trials.first_work.values()]
        for count, point in enumerate(point for point in trials.space if trials.is_promising(point, than)):
            work += works[abs(known - trials.space.shares(point)).sum(axis=1).argmin()]  # as its nearest has taken
            if work > _WORK_FOR_ALL and count >= _ALWAYS_ALL:
                return False
        return True
