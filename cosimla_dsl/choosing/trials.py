"""Solves points and compares them, each no more accurately than its comparisons need.

There are a few levels of accuracy. A point starts at the coarsest, and goes up only while it might be the best of those
that it is compared with. All runs have one seed, so the simulations of a level use common random numbers.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.choosing.problem import Problem
from cosimla_dsl.choosing.quantities import HIGH, LOW, VALUE
from cosimla_dsl.choosing.space import Point
from cosimla_dsl.choosing.trial import Failure, Standing, Trial
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.options import Options
from cosimla_dsl.result import Result

# Makes the runs at some points. In any order, it yields each point with its result or its failure,
# and its counted work in seconds.
Solver = Callable[[Sequence[Point], Options], Iterator[tuple[Point, Result | Failure, float]]]

# Each level's tolerance, which a solved answer meets, and its steps, which a simulated one uses up; and its states.
_LEVELS = [(1e-3, 400_000, 100_000), (1e-5, 3_000_000, 400_000), (1e-7, 24_000_000, 1_500_000), (1e-8, 120_000_000, 0)]
_LAST_FOR_UNSTABLE = 2  # a point that still seems to have no steady state at this level is taken to have none
_SAME_COST = 1e-7  # the relative error of a cost that is never worth another run
_FINER_THAN_ASKED = 8  # costs are compared this many times more accurately than the user's tolerance
_BATCH = 4  # runs whose results decide which come next. It must not depend on the number of threads
_FAILURE = 0.2  # the least seconds that a failed run counts for, since the diagnosis of its cause is not counted
MOST_WORK = 150.0  # counted seconds of one core, for a whole search


class OutOfWork(Exception):
    """The search has used up its work or its time."""


@dataclass(frozen=True)
class _Searching(Options):
    """The options of a search's own run. Its limit on steps is not the user's wish for a simulation."""

    is_simulation_asked: bool = False
    known_marks: tuple[tuple[str, float], ...] = ()  # each with the name of its query or family

    @property
    def asks_for_paths(self) -> bool:
        return self.is_simulation_asked

    @property
    def needs_steady_state(self) -> bool:
        return True

    def marks(self, query: str) -> list[float]:
        return [mark for name, mark in self.known_marks if name == query]


class Trials:
    """All that a search knows of its points. `stage` is the highest level that a comparison may ask for."""

    def __init__(self, problem: Problem, solve: Solver, seed: int, most_work: float) -> None:
        self.problem, self.space, self._solve, self._most_work = problem, problem.space, solve, most_work
        self.levels = _levels(problem, seed)
        self.stage, self.work = 0, 0.0
        self.first_work: dict[Point, float] = {}  # of each point's coarsest run
        self.is_unsettled = False  # some comparison has needed a higher level than the stage's
        self.latest: dict[Point, Trial] = {}  # of each point that was run
        self._by_level: dict[tuple[Point, int], Trial] = {}
        self._lasting: set[Hashable] = set()  # the kinds of warning that the highest level has not removed
        self._margins: Floats = np.empty(0)  # the slack that is demanded where a final run has fallen short
        self._foreseen: dict[Point, Trial] = {}

    def __getitem__(self, point: Point) -> Trial:
        """The most that is known of a point."""
        trial = self.latest.get(point) or self.foreseen(point)
        if trial.result and len(self._margins) == trial.slack.shape[1]:
            return replace(trial, slack=trial.slack - self._margins)
        return trial

    @property
    def best(self) -> Point:
        """The best point so far; or if none was worth a run, the one that is nearest to that."""
        points = self.latest or [point for point, trial in self._foreseen.items() if trial.trouble]
        return min(points, key=self.rank, default=self.space.given)

    def foreseen(self, point: Point) -> Trial:
        """What the parameters alone say of a point. Its `trouble` is None if it is worth a run."""
        if point not in self._foreseen:
            self._foreseen[point] = self._from_constants(point)
        return self._foreseen[point]

    def _from_constants(self, point: Point) -> Trial:
        problem = self.problem
        try:
            constants = problem.constants(point)
        except CosimlaError as error:
            return Trial(-1, trouble=Standing.INVALID, reason=error.message)
        trial = Trial(-1, slack=problem.slack(constants, None))
        if not problem.objective.is_measured:
            trial = replace(trial, cost=problem.cost(constants, None))
        return replace(trial, trouble=Standing.RULED_OUT) if trial.violation() else trial

    def measure(self, points: Sequence[Point], level: int) -> list[Trial]:
        """The trials of these points at one level. Those that are new are run side by side."""
        level = min(level, len(self.levels) - 1)
        valid = (point for point in dict.fromkeys(points) if self.foreseen(point).trouble is not Standing.INVALID)
        if new := [point for point in valid if (point, level) not in self._by_level]:
            if self.work > self._most_work:
                raise OutOfWork
            works, earlier = {}, self.latest.keys() & new
            try:
                for point, outcome, work in self._solve(new, self.levels[level]):
                    self._keep(point, level, outcome)
                    works[point] = max(work, _FAILURE) if isinstance(outcome, Failure) else work
            finally:  # in the order of the points, whichever ended first
                self.latest |= {
                    point: self.latest.pop(point) for point in new if point in works and point not in earlier
                }
                self.work += math.fsum(works.values())
                self.first_work |= {point: works[point] for point in new if point in works and point not in earlier}
        return [self._by_level.get((point, level)) or self.foreseen(point) for point in points]

    def _keep(self, point: Point, level: int, outcome: Result | Failure) -> None:
        trial = self._by_level[point, level] = self.judged(point, level, outcome)
        if point not in self.latest or self.latest[point].level < level:
            self.latest[point] = trial
        if trial.trouble is Standing.DOUBTFUL and level == len(self.levels) - 1:
            self._lasting.add(trial.kind_of_warning)

    def judged(self, point: Point, level: int, outcome: Result | Failure) -> Trial:
        """The trial that a result or an error amounts to."""
        problem, foreseen = self.problem, self.foreseen(point)
        if isinstance(outcome, Result) and (reasons := problem.unanswered(outcome)):
            return replace(foreseen, level=level, trouble=Standing.UNANSWERED, reason=reasons[0])
        if isinstance(outcome, Failure):
            return replace(foreseen, level=level, trouble=outcome.standing, reason=outcome.message)
        constants, doubts = problem.constants(point), problem.doubts(outcome)
        cost, slack = problem.cost(constants, outcome), problem.slack(constants, outcome)
        trial = Trial(level, cost, slack, outcome, Standing.EXCLUDED if foreseen.trouble else None)
        if not doubts:
            return trial
        drifts = [doubt for doubt in doubts if doubt.drifts]
        is_last_run = foreseen.trouble or level >= min(_LAST_FOR_UNSTABLE, len(self.levels) - 1)
        trouble = Standing.UNSTABLE if drifts and is_last_run else trial.trouble or Standing.DOUBTFUL
        doubt = (drifts or doubts)[0]
        return replace(trial, trouble=trouble, reason=doubt, kind_of_warning=doubt.kind)

    def overrule(self, point: Point, final: Trial) -> None:
        """Take the word of a final run that has not confirmed a point.

        Near a real point lie others that would fail likewise. So from here on, each requirement that the run has missed
        must hold with more slack than this point had.
        """
        earlier = self.latest[point]
        if self.space.reals and final.result and final.slack.shape == earlier.slack.shape:
            needed = np.where(final.slack[LOW] < 0, earlier.slack[LOW] - 2 * final.slack[LOW], 0)
            needed[~np.isfinite(needed)] = 0
            self._margins = np.maximum(needed, self._margins) if len(self._margins) == len(needed) else needed
        self.latest[point] = replace(final, level=len(self.levels))

    def rank(self, point: Point) -> tuple[int, float, float]:
        """A key by which the best point is the least. A warning counts only once more work has failed to remove one."""
        trial = self[point]
        standing = trial.standing
        if standing is Standing.EXCLUDED:
            return standing, self.foreseen(point).violation(), trial.violation()
        if standing > Standing.DOUBTFUL:
            return standing, trial.violation(VALUE), trial.violation()
        if trial.level < len(self.levels) and trial.kind_of_warning not in self._lasting:
            standing = Standing.FEASIBLE
        return standing, float(trial.cost[VALUE]), -float(trial.slack[VALUE].min(initial=math.inf))

    def best_of(self, points: Iterable[Point]) -> Point:
        """The best of some points, after all the runs that the stage allows. Of equals, the first is taken."""
        points = list(dict.fromkeys(points))
        while True:
            self._run_promising(points)  # each time, since a finer run may have shown that the cheapest is infeasible
            known = [point for point in points if point in self.latest or self.foreseen(point).trouble]
            leader = min(known, key=self.rank)
            unsure = self._unsure(leader, known)
            below = [point for point in unsure if self[point].level < self.stage]
            if not below:
                self.is_unsettled |= bool(unsure)
                return leader
            level = min(self[point].level for point in below)
            below = sorted((point for point in below if self[point].level == level), key=lambda p: self[p].least_cost)
            self.measure(below[:_BATCH], level + 1)

    def is_promising(self, point: Point, than: float) -> bool:
        """Whether a point has not been run, and might cost less than this."""
        foreseen = self.foreseen(point)
        return point not in self.latest and not foreseen.trouble and foreseen.cost[LOW] < than

    def cost_to_beat(self, points: Iterable[Point]) -> float:
        """The least cost among those of the points that have been found feasible."""
        ranks = (self.rank(point) for point in points if point in self.latest)
        return min((cost for standing, cost, _ in ranks if standing == Standing.FEASIBLE), default=math.inf)

    def _run_promising(self, points: list[Point]) -> None:
        """Run the points. If their costs are known beforehand, the cheapest go first, until one is feasible."""
        waiting = sorted(points, key=lambda point: self.foreseen(point).cost[LOW])
        batch = 16 * _BATCH if self.problem.objective.is_measured else _BATCH
        than = self.cost_to_beat(points)
        while waiting := [point for point in waiting if self.is_promising(point, than)]:
            self.measure(waiting[:batch], 0)
            than = min(than, self.cost_to_beat(waiting[:batch]))

    def might_beat(self, point: Point, leader: Point) -> bool:
        """Whether the runs so far leave it open that a point is better than the leader."""
        trial, best = self[point], self[leader]
        if point == leader or point not in self.latest:
            return False
        if not (trial.is_undecided or trial.standing is Standing.FEASIBLE):
            return False
        hope = self.rank(point)[0] if trial.standing is Standing.DOUBTFUL else Standing.FEASIBLE
        return self.rank(leader)[0] > hope or trial.least_cost < best.cost[HIGH]

    def is_precise(self, trial: Trial) -> bool:
        """Whether a trial's cost is as accurate as any comparison needs."""
        options, size = self.problem.job.options, abs(float(trial.cost[VALUE]))
        asked = max((options.rtol or 0) * size, options.atol or 0)
        return trial.error <= max(_SAME_COST * size, asked / _FINER_THAN_ASKED)

    def _unsure(self, leader: Point, points: list[Point]) -> list[Point]:
        """The points that need a higher level, before the leader can be called the best."""
        rivals = [point for point in points if self.might_beat(point, leader)]
        unsure = [point for point in (leader, *rivals) if self[point].is_undecided]
        if rivals and self[leader].result:
            unsure += [point for point in (leader, *rivals) if not self.is_precise(self[point])]
        return list(dict.fromkeys(unsure))


def _levels(problem: Problem, seed: int) -> list[Options]:
    """The options of each level. None has more steps or states than the user allows a run."""
    given = replace(problem.job.options, seed=seed, seconds=None)
    given = _Searching(**asdict(given), is_simulation_asked=given.asks_for_paths, known_marks=problem.marks())
    if given.paths:
        return [given]
    most_steps, levels = given.steps or given.max_steps or math.inf, list[Options]()
    # A number that is only held against a limit needs no more digits for being far below it.
    limits = [each.limit for each in problem.requirements if each.is_measured]
    limit = 0.0 if problem.objective.is_measured else min(limits, default=0.0)
    for rtol, steps, states in _LEVELS:
        states = min(states, given.max_states) if states and given.estimator == "auto" else given.max_states
        steps = int(min(steps, most_steps))
        levels.append(
            replace(given, steps=None, rtol=rtol, atol=rtol * limit or None, max_steps=steps, max_states=states)
        )
    return levels
