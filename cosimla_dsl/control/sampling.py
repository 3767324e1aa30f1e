"""The samples of all the methods of a run, as one. Arrays are by stratum, over all of them.

Unless the run is limited in steps, each step counts by its work, as a share of the costliest step in the run.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.control.controller import PROBE_STEPS
from cosimla_dsl.control.refinement import refine
from cosimla_dsl.methods.base import Method
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.budget import SECOND, Budget

_FIRST_UNITS = 8  # from each stratum, to learn what a path costs
_MANY_STRATA = 4096  # from so many, the fewest that they may have will do
_PROBE_SHARE = 64  # a probe takes about one part in so many of a small budget
_ONE_TASK = 512  # paths; so few are not shared out, so their cost need not be known
_INSTALMENT = SECOND  # of work
_INSTALMENTS_IN_TIME = 8  # at least, within --seconds, since only between two can a sample end early
_WORTH_TIMING = 0.02  # seconds; a shorter instalment is mostly setting up


class SampleLost(Exception):
    """A method has been refined because its paths could not finish, so the sample has to begin again."""


class Instalment(NamedTuple):
    """How far a sample has got."""

    done: int
    total: int


class Sampling:
    """Each way to simulate yields before every instalment, for the caller to show progress. It may lose the sample."""

    def __init__(self, methods: list[Method], options: Options, budget: Budget, streams: str) -> None:
        self.methods, self._options, self._budget, self._streams = methods, options, budget, streams
        self.closing_seconds = 0.0  # a sample must end this long before the time is up, to be assessed
        self.work_per_second = SECOND  # the work that was simulated in a second, as last timed
        self.cut_short = False  # --max-steps did not allow the paths asked for
        self._instalments = 0  # so far; each has a random stream of its own

    @property
    def step_work(self) -> float:
        """The largest cost of one step among the methods that simulate, in nanoseconds."""
        return max((method.step_work for method in self.methods if len(method.costs)), default=1.0)

    def price(self, method: Method) -> float:
        """What one of a method's steps counts for."""
        return 1.0 if self._options.counts_steps else method.step_work / self.step_work

    @property
    def size(self) -> float:
        """The steps of the sample in hand."""
        return sum(method.steps * self.price(method) for method in self.methods)

    @property
    def costs(self) -> Floats:
        """The steps that one more unit takes, by stratum."""
        return self._joined(lambda method: method.costs * self.price(method))

    @property
    def strata(self) -> list[int]:
        """How many strata of each method have a sample."""
        return [len(method.costs) if method.counts.any() else 0 for method in self.methods]

    @property
    def is_least(self) -> bool:
        """Whether the strata are very many, and each has the fewest units that it may have."""
        return len(self.least) >= _MANY_STRATA and np.array_equal(self._counts, self.least)

    def work_of(self, counts: Ints) -> float:
        """The work of simulating these numbers of units."""
        return float(np.sum(counts * self._joined(lambda method: method.costs * method.step_work)))

    def probe(self, budget: float) -> Iterator[Instalment]:
        """Learn what paths cost. A few short ones say little of the long ones, so cheap strata get more."""
        counts = self._first
        allowance = min(PROBE_STEPS, budget / _PROBE_SHARE) / len(counts)
        self._restart(np.maximum(counts, int(allowance)))
        yield from self._extend(counts)
        while (cheap := counts * self.costs < allowance).any():
            counts = np.where(cheap, 4 * counts, counts)
            yield from self._extend(counts)

    def afresh(self, wanted: Floats) -> Iterator[Instalment]:
        """Make a new sample, with about these numbers of units."""
        counts = np.maximum(np.ceil(wanted).astype(np.int64), self.least)
        self._restart(counts)
        return self._extend(counts)

    def lengthen(self, steps: float) -> Iterator[Instalment]:
        """Add to the sample, in its present shares, until it has about this many steps."""
        return self._extend(np.ceil(self._counts * (steps / self.size)).astype(np.int64))

    def run_paths(self, paths: int, rates: Floats | None) -> Iterator[Instalment]:
        """The sample that --paths asks for. `rates` are the planned starts per step, if there was a pilot sample."""
        options, wanted = self._options, np.full(len(self.costs), float(paths))
        if rates is None:  # equal shares need no plan, so the first paths count too
            self._restart(wanted.astype(np.int64))
            if wanted.sum() > _ONE_TASK or options.max_steps:
                yield from self._extend(np.minimum(self._first, paths))
        elif options.allocation == "optimal":
            wanted = rates / rates.sum() * wanted.sum()
        elif options.allocation not in (None, "equal"):  # the paths are counted in all
            wanted = rates / np.sum(rates * self._joined(lambda method: method.paths_per_unit)) * paths
        steps = np.sum(wanted * self.costs)
        if options.max_steps and steps > options.max_steps:
            wanted, self.cut_short = wanted * options.max_steps / steps, True
        counts = np.maximum(np.rint(wanted).astype(np.int64), self.least)
        yield from self._extend(counts) if rates is None else self.afresh(counts.astype(float))

    def split(self, array: Any) -> list[tuple[Method, Any]]:
        """Each method with its own part of an array."""
        ends = np.cumsum([len(method.costs) for method in self.methods])
        return list(zip(self.methods, np.split(array, ends), strict=False))

    def _restart(self, counts: Ints) -> None:
        for method, share in self.split(counts):
            method.restart(share)

    def _extend(self, counts: Ints) -> Iterator[Instalment]:
        """Simulate up to these counts in instalments, so that a run that is cut short has an estimate."""
        before, clock = self._counts, self._budget.clock
        work = self.work_of(counts - before)
        instalment = min(_INSTALMENT, clock.limit * SECOND / _INSTALMENTS_IN_TIME)
        instalments = max(round(work / instalment), 1) if all(each.divisible for each in self.methods) else 1
        for done in range(instalments):
            if done and not clock.allows(self.closing_seconds):
                return
            yield Instalment(done, instalments)
            due = before + np.ceil((counts - before) * ((done + 1) / instalments)).astype(np.int64)
            self._simulate(np.minimum(np.maximum(due, self.least), counts))

    def _simulate(self, counts: Ints) -> None:
        """Make one instalment, and time it for --seconds and for the progress line."""
        budget = self._budget
        began, work_before = budget.clock.elapsed, budget.simulated
        self._instalments += 1
        for number, (method, share) in enumerate(self.split(counts)):
            if method.steps and np.all(share <= method.counts):  # it works in larger pieces, and is ahead
                continue
            method.context.turn_to(method.measures)
            meter = method.context.meter
            steps_before = meter.steps
            for remedy in method.extend(share, self._stream(method)):
                if refine(self.methods, number, remedy):
                    raise SampleLost
            meter.overhead += (meter.steps - steps_before) * (method.step_work - method.context.step_work)
        seconds = budget.clock.elapsed - began
        if seconds > _WORTH_TIMING:
            self.work_per_second = max(budget.simulated - work_before, 1.0) / seconds

    def _stream(self, method: Method) -> tuple[int, ...]:
        """A method's random stream for this instalment.

        Methods that share a context must not share paths, since their errors are added as independent.
        """
        streams = method.context.streams
        rank = [other for other in self.methods if other.context.streams == streams].index(method)
        return streams.named(self._streams, self._instalments, *[rank] * (rank > 0))

    @property
    def _counts(self) -> Ints:
        return self._joined(lambda method: method.counts).astype(np.int64)

    @property
    def least(self) -> Ints:
        """The fewest units that each stratum may have."""
        return self._joined(lambda method: np.full(len(method.costs), method.least)).astype(np.int64)

    @property
    def _first(self) -> Ints:
        """The units with which a probe begins."""
        least = self.least
        if len(least) >= _MANY_STRATA or any(method.has_long_paths for method in self.methods):
            return least
        return np.maximum(least, _FIRST_UNITS)

    def _joined(self, part: Callable[[Method], Floats | Ints]) -> Floats:
        return np.concatenate([np.zeros(0), *map(part, self.methods)])
