"""The samples of all the analyses of a run, as one. Arrays are by stratum, over all of them.

Unless the run is limited in steps, each step counts by its work, as a share of the dearest step in the run.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.control.controller import PROBE_STEPS
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.options import Options, Progress
from cosimla_dsl.simulation.budget import SECOND, Budget

_FIRST_UNITS = 8  # from each stratum, to learn what a path costs
_MANY_STRATA = 4096  # from so many, the fewest that they may have will do
_PROBE_SHARE = 64  # a probe takes about one part in so many of a small budget
_ONE_TASK = 512  # paths; so few are not shared out, so their cost need not be known
_INSTALMENT = SECOND  # of work
_INSTALMENTS_IN_TIME = 8  # at least, within --seconds, since only between two can a sample end early
_WORTH_TIMING = 0.02  # seconds; a shorter instalment is mostly setting up
_CHECKPOINT_DIGITS = 3


class Sampling:
    """Each method that simulates returns False if an analysis changed its design instead."""

    def __init__(
        self,
        analyses: Sequence[Analysis],
        options: Options,
        budget: Budget,
        progress: Progress,
        checkpoint: Callable[[], None],
    ) -> None:
        """`checkpoint` is called now and then during a long sample."""
        self.analyses, self._options, self._progress, self._checkpoint = analyses, options, progress, checkpoint
        self._budget = budget
        self.closing_seconds = 0.0  # a sample must end this long before the time is up, to be assessed
        self.pace = SECOND  # the work that was simulated in a second, as last timed
        self.cut_short = False  # --max-steps did not allow the paths asked for
        self._instalments = 0  # so far; each has a random stream of its own

    @property
    def step_work(self) -> float:
        """Of the dearest step."""
        return max((analysis.step_work for analysis in self.analyses if len(analysis.costs)), default=1.0)

    def price(self, analysis: Analysis) -> float:
        """What one of its steps counts for."""
        return 1.0 if self._options.counts_steps else analysis.step_work / self.step_work

    @property
    def size(self) -> float:
        """The steps of the sample in hand."""
        return sum(analysis.steps * self.price(analysis) for analysis in self.analyses)

    @property
    def costs(self) -> Floats:
        return self._joined(lambda analysis: analysis.costs * self.price(analysis))

    @property
    def is_least(self) -> bool:
        return len(self.least) >= _MANY_STRATA and np.array_equal(self._counts, self.least)

    def work_of(self, counts: Ints) -> float:
        return float(np.sum(counts * self._joined(lambda analysis: analysis.costs * analysis.step_work)))

    def probe(self, budget: float) -> bool:
        """Learn what paths cost. A few short ones say little of the long ones, so cheap strata get more."""
        counts = self._first
        allowance = min(PROBE_STEPS, budget / _PROBE_SHARE) / len(counts)
        self._restart(np.maximum(counts, int(allowance)))
        while self._extend(counts):
            cheap = counts * self.costs < allowance
            if not cheap.any():
                return True
            counts = np.where(cheap, 4 * counts, counts)
        return False

    def afresh(self, wanted: Floats) -> bool:
        counts = np.maximum(np.ceil(wanted).astype(np.int64), self.least)
        self._restart(counts)
        return self._extend(counts)

    def lengthen(self, steps: float) -> bool:
        return self._extend(np.ceil(self._counts * (steps / self.size)).astype(np.int64))

    def run_paths(self, paths: int, rates: Floats | None) -> bool:
        """The sample that --paths asks for. `rates` are the planned starts per step, if there was a pilot sample."""
        options, wanted = self._options, np.full(len(self.costs), float(paths))
        if rates is None:  # equal shares need no plan, so the first paths count too
            self._restart(wanted.astype(np.int64))
            if (wanted.sum() > _ONE_TASK or options.max_steps) and not self._extend(np.minimum(self._first, paths)):
                return False
        elif options.allocation == "optimal":
            wanted = rates / rates.sum() * wanted.sum()
        elif options.allocation not in (None, "equal"):  # the paths are counted in all
            wanted = rates / np.sum(rates * self._joined(lambda analysis: analysis.paths_per_unit)) * paths
        steps = np.sum(wanted * self.costs)
        if options.max_steps and steps > options.max_steps:
            wanted, self.cut_short = wanted * options.max_steps / steps, True
        counts = np.maximum(np.rint(wanted).astype(np.int64), self.least)
        return self._extend(counts) if rates is None else self.afresh(counts.astype(float))

    def split(self, array: Any) -> list[tuple[Analysis, Any]]:
        """Each analysis with its own part of an array."""
        ends = np.cumsum([len(analysis.costs) for analysis in self.analyses])
        return list(zip(self.analyses, np.split(array, ends), strict=False))

    def _restart(self, counts: Ints) -> None:
        for analysis, share in self.split(counts):
            analysis.restart(share)

    def _extend(self, counts: Ints) -> bool:
        """In instalments, so that a long run shows progress and an interrupted one has an estimate."""
        before, clock = self._counts, self._budget.clock
        work = self.work_of(counts - before)
        instalment = min(_INSTALMENT, clock.limit * SECOND / _INSTALMENTS_IN_TIME)
        instalments = max(round(work / instalment), 1) if all(each.divisible for each in self.analyses) else 1
        for done in range(1, instalments + 1):
            self._progress("simulating", (done - 1) / instalments)
            due = before + np.ceil((counts - before) * (done / instalments)).astype(np.int64)
            if not self._instalment(np.minimum(np.maximum(due, self.least), counts)):
                return False
            if done == instalments or not clock.allows(self.closing_seconds):
                break
            if _is_round(done):
                self._checkpoint()
        return True

    def _instalment(self, counts: Ints) -> bool:
        budget = self._budget
        began, work_before = budget.clock.elapsed, budget.simulated
        self._instalments += 1
        for analysis, share in self.split(counts):
            if analysis.steps and np.all(share <= analysis.counts):  # it works in larger pieces, and is ahead
                continue
            meter = analysis.context.meter
            steps_before = meter.steps
            if not analysis.extend(share, self._stream(analysis)):
                return False
            meter.overhead += (meter.steps - steps_before) * (analysis.step_work - analysis.context.step_work)
        seconds = budget.clock.elapsed - began
        if seconds > _WORTH_TIMING:
            self.pace = max(budget.simulated - work_before, 1.0) / seconds
        return True

    def _stream(self, analysis: Analysis) -> tuple[int, ...]:
        """Analyses that share a context must not share paths: their errors are added as independent."""
        streams = analysis.context.streams
        rank = [other for other in self.analyses if other.context.streams == streams].index(analysis)
        return streams.named("paths", self._instalments, *[rank] * (rank > 0))

    @property
    def _counts(self) -> Ints:
        return self._joined(lambda analysis: analysis.counts).astype(np.int64)

    @property
    def least(self) -> Ints:
        return self._joined(lambda analysis: np.full(len(analysis.costs), analysis.least)).astype(np.int64)

    @property
    def _first(self) -> Ints:
        least = self.least
        return np.maximum(least, _FIRST_UNITS) if len(least) < _MANY_STRATA else least

    def _joined(self, part: Callable[[Analysis], Floats | Ints]) -> Floats:
        return np.concatenate([np.zeros(0), *map(part, self.analyses)])


def _is_round(number: int) -> bool:
    """Whether it has only a few binary digits before its zeros. Such numbers thin out as a run goes on."""
    return number % (1 << max(number.bit_length() - _CHECKPOINT_DIGITS, 0)) == 0
