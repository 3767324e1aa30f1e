"""How much work a run may do, and how much it has done. Every limit on a part of a run is derived here.

`cosimla_dsl.work` defines the unit.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from cosimla_dsl.options import Options
from cosimla_dsl.simulation.memory import Memory
from cosimla_dsl.simulation.pool import Pool, Report, Shared, Task
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.work import charged_to

SECOND = 1e9  # of one core
# The default aims at about 30 s on two cores. A slow processor, or a costly model, takes up to twice as long.
DEFAULT_WORK = 36 * SECOND
TIMED_WORK = DEFAULT_WORK / 2  # less for measures with a deadline, whose projection has an allowance of its own
CORES = 2  # serial work keeps all but one of them idle, so it counts this many times
USUAL_STEPS = 10**9  # a run with a tolerance may take at least so many, however slow they are
CLOSING_SOLVES = 2  # the last assessment costs about as much as so many others, for its errors and resampling
_ORDINARY_PATHS = 512  # a sample of fewer paths gives only a rough interval
_IDLE_LANES_WORK = 50.0  # added to each step of a path that is the last one in a kernel's lanes
_USUAL_PATH_STEPS = USUAL_STEPS // 16  # one path may take so many under --steps, however few those are
LEAST_PATH_LIMIT = 1 << 22  # steps that a path which runs alone may always take: some hundredths of a second
_LEAST_TASK_LIMIT = 1 << 28  # steps that one task may always take, unless the default budget is less
_FOR_PROOFS = 0.1  # of the work so far may go, on top of it, into proofs that nobody has asked for
_FOR_SIMULATION = 0.25  # of the default is kept for paths, however much the algebra has taken


@dataclass
class Meter:
    """The simulation so far on one compiled model, pilot runs and discarded samples included."""

    steps: int = 0
    paths: int = 0
    overhead: float = 0.0  # the work that they took beyond that of as many plain steps


_watched: ContextVar[list[Budget] | None] = ContextVar("watched", default=None)


@contextmanager
def watching() -> Iterator[list[Budget]]:
    """Yield a list that collects the budget of each run that this thread makes inside, even of one that fails."""
    budgets: list[Budget] = []
    token = _watched.set(budgets)
    try:
        yield budgets
    finally:
        _watched.reset(token)


class Budget:
    """The budget of a whole run. Only a run that was given no limit and no tolerance is bound to the default work."""

    def __init__(
        self, options: Options, timed: bool = False, clock: WallClock | None = None, memory: Memory | None = None
    ) -> None:
        """A run is `timed` if all its measures have deadlines."""
        work = TIMED_WORK if timed and not options.has_tolerance else DEFAULT_WORK
        self._options, self._default = options, work * options.work_share
        self._meters: list[tuple[Meter, float]] = []  # each with the work of a plain step
        self.memory = memory or Memory(options)
        self.serial = 0.0  # the work of enumeration and algebra
        self.proving = 0.0  # the work of searches for proofs that were not asked for; it is no part of `spent`
        self.assessment_work = 0.0  # the serial work of the last solve and its checks
        self.round_work = 0.0  # of the smallest sample that the designs allow, and its assessment; the most so far
        self.clock = clock or WallClock(options.seconds)
        self.at_work: Sequence[Any] = ()  # the measures on which the run is working just now
        if (budgets := _watched.get()) is not None:
            budgets.append(self)

    def new_meter(self, step_work: float) -> Meter:
        """A meter for one compiled model, whose plain step takes this work."""
        self._meters.append((Meter(), step_work))
        return self._meters[-1][0]

    def pay(self, serial: float) -> None:
        """Count serial work, and break off if the time is long up."""
        self.serial += serial
        self.clock.break_off_if_late()

    def pay_for_proofs(self, serial: float) -> None:
        self.proving += serial

    @property
    def spare_for_proofs(self) -> float:
        """The serial work that may still go into proofs that were not asked for."""
        return _FOR_PROOFS * self.spent / CORES - self.proving

    @property
    def steps(self) -> int:
        return sum(meter.steps for meter, _ in self._meters)

    @property
    def paths(self) -> int:
        return sum(meter.paths for meter, _ in self._meters)

    @property
    def simulated(self) -> float:
        """The work of all simulation so far."""
        return sum(meter.steps * step_work + meter.overhead for meter, step_work in self._meters)

    @property
    def spent(self) -> float:
        """All work so far. Serial work counts for every core."""
        return self.simulated + CORES * self.serial

    def step_limit(self, step_work: float) -> float:
        """About how many steps of this cost the whole run may take. It does not read the clock."""
        options = self._options
        if options.counts_steps:
            return options.max_steps or max(USUAL_STEPS, options.steps or 0)
        if options.seconds:
            return options.seconds * CORES * SECOND / step_work
        return max(self._default / step_work, USUAL_STEPS * options.has_tolerance)

    @property
    def most_steps(self) -> float:
        """The largest `step_limit` among the compiled models."""
        limits = (self.step_limit(step_work) for _, step_work in self._meters)
        return max(limits, default=self._options.max_steps or USUAL_STEPS)

    def run_steps(self, step_work: float) -> float:
        """About how many steps of this cost the run will take, at most. Pilot runs take their shares of that."""
        return self._options.steps or self.step_limit(step_work)

    def path_limit(self, step_work: float, alone: bool = False) -> float:
        """The most steps of each path in a sample of ordinary size; or of a path that runs on `alone`.

        That one may have the whole budget, since it can be neither dropped nor cut short.
        """
        options, limit = self._options, self.step_limit(step_work)
        if not alone:
            return max(limit, TIMED_WORK / step_work) / _ORDINARY_PATHS
        if options.steps and not options.max_steps:
            return max(options.steps, _USUAL_PATH_STEPS)
        share = 1.0 if options.counts_steps else step_work / (step_work + _IDLE_LANES_WORK)
        return max(share * limit, LEAST_PATH_LIMIT)

    def bundle_limit(self, step_work: float) -> float:
        """The most steps of some paths to a deadline that run together. Once begun, they may overrun the budget."""
        options = self._options
        paths = 1 if options.max_steps else options.paths or 1
        return max(2 * paths * self.step_limit(step_work), _LEAST_TASK_LIMIT)

    def task_limit(self, step_work: float) -> float:
        """The most steps of one task. A plan keeps within the budget, but the first paths come before any plan."""
        options, limit = self._options, self.step_limit(step_work)
        if (options.paths or options.seconds) and not options.max_steps:
            return math.inf
        return limit if options.by_default else max(2 * limit, _LEAST_TASK_LIMIT)

    def steps_left(self, step_work: float) -> float:
        """How many more steps of this cost there may be, with enough kept to assess them."""
        options, limit = self._options, self.step_limit(step_work)
        if options.counts_steps:
            return min(options.steps or limit, limit) - self.steps
        if options.seconds:
            return math.inf
        reserve = CLOSING_SOLVES * CORES * self.assessment_work
        if options.has_tolerance:  # paths get all of the default, whatever the algebra has taken
            return max((self._default - self.simulated) / step_work, USUAL_STEPS - self.steps)
        work = max(self._default - self.spent - reserve, _FOR_SIMULATION * self._default - self.simulated)
        return work / step_work

    def affords(self, work: float) -> bool:
        """Whether the rest can pay for this much more, counted as in `spent`. A limit on steps does not bind it."""
        if self._options.by_default and self.spent + work > self._default:
            return False
        return self.clock.allows(work / CORES / SECOND)

    def affords_rounds(self, count: float) -> bool:
        """Whether the rest can pay for this many of the smallest samples of the present designs, each assessed."""
        return self.affords(count * self.round_work)


class Allowance:
    """A part of the budget, for one piece of linear algebra that has something else to fall back on."""

    def __init__(self, budget: Budget, work: float) -> None:
        self._budget, self.work, self._began = budget, work, budget.serial
        self._began_at = budget.clock.elapsed

    @property
    def spent(self) -> float:
        """The work charged since it was made. Under --seconds the time since then counts too."""
        clock = self._budget.clock
        seconds = clock.elapsed - self._began_at if clock.limit < math.inf else 0.0
        return max(self._budget.serial - self._began, seconds * SECOND)

    @property
    def left(self) -> float:
        return self.work - self.spent


class Uncharged:
    """A pool whose tasks charge no work. Otherwise those on the caller's thread would, and the others would not."""

    def __init__(self, pool: Pool, clock: WallClock) -> None:
        self._pool, self._clock = pool, clock

    def map(
        self, function: Callable[[Shared, Task], Report], shared: Shared, tasks: Iterable[Task]
    ) -> Iterator[Report]:
        reports = self._pool.map(function, shared, list(tasks))
        while True:
            try:
                with charged_to(None):
                    report = next(reports)
            except StopIteration:
                return
            self._clock.break_off_if_late()
            yield report
