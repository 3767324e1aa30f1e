"""Decides how many paths a simulated time course gets, and makes its result.

A tolerance is relative to the peak of each variable's curves. Relative to each value, it could never be met where a
curve sets out from 0.
"""

import math
from collections.abc import Iterator, Mapping
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from cosimla_dsl import ir
from cosimla_dsl.advice import rounded_up
from cosimla_dsl.arrays import Floats
from cosimla_dsl.clocks.atoms import atoms_of
from cosimla_dsl.control.summary import tolerance_warning
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.moments import PowerSums, as_deviation
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.ir.intervals import Intervals, domain
from cosimla_dsl.ir.ranges import reachable_box, reward_range
from cosimla_dsl.methods.context import Context
from cosimla_dsl.result import Result, Work
from cosimla_dsl.result.approach import Approach, Way
from cosimla_dsl.result.course import TimeCourse
from cosimla_dsl.result.table import some_of
from cosimla_dsl.simulation.budget import CORES, SECOND
from cosimla_dsl.simulation.wall_clock import OutOfTime

_AIM = 5e-3  # of a curve's peak: about the width of a line in a plot
_FIRST_PATHS = 1024  # enough to plan the next round by
_FEW_PATHS = 32  # fewer say too little of a skew
_FIRST_ROUND_PARTS = 8  # the first round takes at most one part in so many of the budget
_MOST_GROWTH = 8  # of the sample in one round
_MARGIN = 1.1  # times the paths that seem needed, so that one more round is nearly always the last


class Paths(Protocol):
    """What a course needs of `methods.transient.course.CoursePaths`."""

    context: Context
    costs: Floats  # the steps of one path

    @property
    def least(self) -> int: ...

    @property
    def path_work(self) -> float: ...

    def sample(self, first: int, count: int) -> Iterator[PowerSums]: ...


class SimulatedCourse:
    """The time course of some expressions, by their names. The `model` is as it was written."""

    def __init__(
        self, model: ir.Model, subjects: Mapping[str, ir.Expr], times: tuple[float, ...], paths: Paths
    ) -> None:
        self._model, self._names, self._times, self._paths = model, tuple(subjects), times, paths
        self._options, self._budget = paths.context.options, paths.context.budget
        box, jumps = reachable_box(model), _largest_jumps(model)
        self._lowest, self._highest = np.array([reward_range(model, each, box) for each in subjects.values()]).T
        self._jumps = np.array([jumps[each.index] if isinstance(each, ir.Var) else 1 for each in subjects.values()])
        at_start = (np.array(times) == 0) & starts_as_written(model)
        self._is_certain = at_start[:, None] | (self._lowest == self._highest)

    def result(self) -> Result:
        """Simulate until the goal is met or the budget is spent. Ctrl-C leaves the course so far."""
        sums, is_partial = None, False
        try:
            while count := self._next_round(sums):
                done = sums.paths if sums else 0
                for batch in self._paths.sample(done, count):
                    sums = sums.merged(batch) if sums else batch
                    self._paths.context.log.progress("simulating", (sums.paths - done) / count)
        except (KeyboardInterrupt, OutOfTime) as cause:
            if not sums or sums.paths < 2:
                raise
            is_partial = isinstance(cause, KeyboardInterrupt)
            self._budget.clock.has_decided |= not is_partial
        assert sums
        return self._result(sums, is_partial)

    def _next_round(self, sums: PowerSums | None) -> int:
        """How many more paths to simulate."""
        options, paths, clock = self._options, self._paths, self._budget.clock
        done, steps = sums.paths if sums else 0, float(paths.costs[0])
        most = self._budget.run_steps(paths.path_work / steps) / steps
        if options.paths:
            most = min(options.paths, (options.max_steps or math.inf) / steps)
        if not sums:
            return int(max(min(_FIRST_PATHS, most / _FIRST_ROUND_PARTS), paths.least))
        wanted = _MOST_GROWTH * float(done)
        if not (options.paths or options.steps):
            if (excess := self._excess(sums)) <= 1:
                return 0
            wanted = min(wanted, _MARGIN * done * excess**2)
        count = min(wanted, most) - done
        if options.seconds:
            in_time = min(clock.left * done / clock.elapsed, clock.left * CORES * SECOND / paths.path_work)
            clock.has_decided |= in_time < count
            count = 0 if in_time < min(count, done / _MOST_GROWTH) else min(count, in_time)
        return max(int(count), 0)

    def _numbers(self, sums: PowerSums) -> Floats:
        """The numbers of a `TimeCourse`, with each interval kept to what the rules allow."""
        mean, variance = sums.estimates(self._jumps, self._options.confidence)
        mean[1:3] = mean[1:3].clip(self._lowest, self._highest)
        numbers = np.array([mean, as_deviation(variance)])
        numbers[:, 1:3] = np.where(self._is_certain, numbers[:, :1], numbers[:, 1:3])
        if overflowing := self._named(~np.isfinite(numbers).all(axis=(0, 1, 2))):
            raise CosimlaError(f"the values of {overflowing} are too large for a standard deviation")
        return numbers

    def _errors(self, sums: PowerSums) -> tuple[Floats, Floats]:
        """For each variable that has varied: the largest error of its mean, and the peak of its mean and deviation."""
        (mean, low, high, _), (deviation, *_) = self._numbers(sums)
        errors, peaks = np.maximum(high - mean, mean - low).max(axis=0), np.maximum(abs(mean), deviation).max(axis=0)
        has_varied = deviation.any(axis=0)
        # If no variable has varied, only more paths can show whether any does.
        return (errors[has_varied], peaks[has_varied]) if has_varied.any() else (errors, np.maximum(peaks, 1.0) / 100)

    def _excess(self, sums: PowerSums) -> float:
        """The largest ratio of an error to its goal."""
        options, (errors, peaks) = self._options, self._errors(sums)
        rtol = (options.rtol or 0.0) if options.has_tolerance else _AIM
        return float((errors / np.maximum(rtol * peaks, options.atol or 0.0)).max())

    def _named(self, chosen: ArrayLike) -> str:
        return some_of([name for name, is_chosen in zip(self._names, np.ravel(chosen), strict=True) if is_chosen])

    def _remarks(self, sums: PowerSums) -> Iterator[str]:
        """Say how accurate the means are, and which intervals rest on no spread at all."""
        is_still = (sums.least == sums.most).all(axis=0)
        if not is_still.all():
            errors, peaks = self._errors(sums)
            typical, worst = (f"{rounded_up(100 * each(errors / peaks))}%" for each in (np.median, np.max))
            half = f", and for half of the variables within {typical}" if typical != worst and len(errors) > 2 else ""
            more = f"; for more digits, give --paths {rounded_up(10 * sums.paths)}" * self._options.by_default
            yield f"from {sums.paths:,} paths, each mean is within about {worst} of its variable's peak{half}{more}"
        if still := self._named(is_still & ~self._is_certain.all(axis=0)):
            yield f"all paths agree on {still}: those intervals allow for an unseen path that differs by one firing"

    def _warnings(self, sums: PowerSums, is_partial: bool) -> Iterator[str]:
        if heavy := self._named((sums.has_heavy_tail | sums.rests_on_few_paths(self._jumps)).any(axis=0)):
            yield (
                f"at some times, a very few paths make up most of the variance of {heavy}: "
                "rare large values matter there, and the intervals may be too narrow"
            )
        if self._options.has_tolerance and not is_partial and (excess := self._excess(sums)) > 1:
            steps = rounded_up(_MARGIN * excess**2 * self._budget.steps)
            yield tolerance_warning(
                TimeCourse.NAME, f"it needs about {steps} steps: allow more --max-steps or --seconds"
            )
        if sums.paths < _FEW_PATHS:
            yield f"the time course rests on only {sums.paths} paths, so its intervals are rough: give more --paths"

    def _result(self, sums: PowerSums, is_partial: bool) -> Result:
        model, options, budget = self._model, self._options, self._budget
        is_short = self._excess(sums) > 1
        return Result(
            model.name,
            "simulation",
            options.seed or 0,
            options.confidence,
            dict(model.params),
            {},
            Work(0, budget.steps, budget.paths, budget.clock.elapsed),
            (*model.warnings, *self._warnings(sums, is_partial)),
            "independent paths",
            tuple(self._paths.context.log.reasons),
            missed_tolerance=options.has_tolerance and is_short,
            partial=is_partial,
            missed_aim=options.by_default and is_short,
            out_of_time=budget.clock.has_decided,
            approaches=(Approach(Way.PATHS, 0, False, (TimeCourse.NAME,)),),
            course=TimeCourse.of("estimate", self._times, self._names, self._numbers(sums), tuple(self._remarks(sums))),
        )


def _largest_jumps(model: ir.Model) -> list[float]:
    """How far one firing can move each variable, as far as the rules bound that, and at least 1."""
    jumps, domains = [1.0] * len(model.variables), list(map(domain, model.variables))
    for rule in model.rules:
        intervals = Intervals(domains.__getitem__, rule.draws)
        for update in rule.updates:
            if any(isinstance(node, ir.Var) for node in ir.walk(update.value)):
                continue  # the range that the variables' domains give may be far wider than any real jump
            low, high = intervals.of(update.value)
            for place in update.written:
                start = 0 if update.adds else model.variables[place].initial
                jumps[place] = max([jumps[place], *(abs(end - start) for end in (low, high) if math.isfinite(end))])
    return jumps


def starts_as_written(model: ir.Model) -> bool:
    """Whether it is certain that no rule fires at the time 0."""

    def may_end_at_once(clock: ir.Clock) -> bool:
        if not clock.law.has_atoms:
            return False
        args = constant_values(clock.args)
        return args is None or atoms_of(clock.law.name, tuple(args)).times[0] <= 0

    return not any(0 in rule.at or (rule.clock and may_end_at_once(rule.clock)) for rule in model.rules)
