"""Independent paths from the initial state, which are made longer until the checks are content."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl.advice import MoreWork
from cosimla_dsl.arrays import Flags, Floats, Ints
from cosimla_dsl.codegen.sums import TIME, Sum
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.derivative import Derivative
from cosimla_dsl.measures.discounted import Discounted
from cosimla_dsl.measures.reward import RewardMeasure
from cosimla_dsl.measures.slopes import SlopeMeasure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves
from cosimla_dsl.methods.remedies import ScalePaths
from cosimla_dsl.methods.replications import checks, discounts
from cosimla_dsl.methods.replications.formulas import FORMULAS, OverPaths
from cosimla_dsl.methods.replications.kernel import DERIVATIVE, WINDOWS, Schedule
from cosimla_dsl.methods.replications.paths import CELLS, HEAD, PathTooLong, Report, Setup, Task, run_task
from cosimla_dsl.methods.replications.solution import PathMeans
from cosimla_dsl.options import Options
from cosimla_dsl.runtime.agenda import USAGE
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation.usage import joined_usage
from cosimla_dsl.structure.closed_boxes import ClosedBoxes, within
from cosimla_dsl.structure.landscape import Mode
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.timing import mark_of
from cosimla_dsl.work import charge

_FEWEST_PATHS = LANES  # fewer would leave lanes empty, and say too little of a skew
_SAMPLES_IN_A_RUN = 8  # paths stop growing where the run could pay for only so many of the smallest samples
_LEAST_PATH_STEPS = 1 << 10  # that a path may have, however small the budget
_PATIENCE = 8  # one path may take this many times the most that paths may take on average
_MOST_SHORTENINGS = 3  # each follows a path that has used up its patience, which may have cost a whole run
_FIRST_SHARE = 16  # the first paths under a discount are meant to take one part in so many of the most steps
_FIRST_WINDOW = 8  # mean holding times. In a shorter one, ending it would cost more than its steps
_LONGEST_WINDOW = 2.0**64  # times the first. Paths that rest on a clock which never ends could be doubled for ever
_TASK_STEPS, _TASK_NUMBERS = 1 << 23, 1 << 19  # the most steps of a task, and the most numbers that its paths report
_KEPT_PATHS, _KEPT_NUMBERS = 4096, 1 << 21  # whose states are kept. They show a class that one path in 100 ends in
_PATHS_IN_A_MODE = 256  # that are searched for one that enters a mode late
# Nanoseconds, as measured: for a step's stay, and for its discount; for each number of a step, and of a window.
_STAY_WORK, _DISCOUNT_WORK, _STEP_NUMBER_WORK, _WINDOW_NUMBER_WORK = 4.0, 3.0, 0.3, 10.0
_PROBE_WORK = 2e4  # nanoseconds, to ask whether one state is absorbing


def _sums_of_slope(measure: Derivative | SlopeMeasure) -> tuple[Sum | None, ...]:
    """The sums of a derivative, in the order of `kernel.DERIVATIVE`."""
    if isinstance(measure, Derivative):
        return measure.reward, measure.reward_slope, measure.time_slope, measure.score, None
    paths, reward = measure.paths, measure.plain.sums[0]
    return reward, paths.totals[reward], paths.totals.get(TIME), paths.score, paths.fading


class Replications(Method):
    """A unit is one path. Any closed class is weighted by the paths that end in it."""

    name = "simulation"
    serves = Need.AVERAGES | Need.SPREAD | Need.FIRST_PASSAGE | Need.PATH_ENDS | Need.SCORES | Need.CLOCKS
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.ABSORPTION: checks.absorption,
        Cause.SEPARATE_REGIONS: checks.separate_regions,
        Cause.RARE_MOVE: checks.unseen_score,
        Cause.UNSETTLED: checks.unsettled,
    }
    weighs_classes = needs_pilot = True

    @classmethod
    def objection(cls, measure: Measure, options: Options) -> str | None:
        if measure.horizon.discount == math.inf:
            return "--estimator simulation cannot give a `discounted` with the factor 0"
        return None if measure.kind in FORMULAS else cls.refusal.format(name=options.estimator, kind=measure.kind)

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        self._most_steps = max(context.run_steps / (_FEWEST_PATHS * _SAMPLES_IN_A_RUN), _LEAST_PATH_STEPS)  # on average
        self._shortenings, self._steps_before = 0, math.inf  # the steps of a path before the last change of its time
        discount = discounts.rate_of(context)
        if discounts.can_undo_end(context) or context.horizon.discount:
            context, measures = discounts.for_paths(context, measures, self._most_steps)
        else:
            discount = 0.0
        super().__init__(context, [OverPaths(measure) for measure in measures])
        self.boxes = ClosedBoxes(context.model)
        columns = context.compiled.columns
        slopes = [_sums_of_slope(measure) for measure in measures if isinstance(measure, Derivative | SlopeMeasure)]
        derivatives = np.array([[columns[each] if each else -1 for each in row] for row in slopes], np.int64)
        rewards = [measure.reward for measure in measures if isinstance(measure, RewardMeasure)]
        self.setup = Setup(
            context.program,
            np.array(context.model.initial, np.int64),
            self._first_schedule(discount, measures),
            derivatives.reshape(-1, DERIVATIVE.length),
            not context.horizon.is_endless,
            np.array([columns[each] for each in rewards if each in columns], np.int64),
            bool(context.horizon.until),
            _PATIENCE * self._most_steps,
        )
        self._longest_window = _LONGEST_WINDOW * self.setup.schedule.window
        self.costs = np.array([min(self.path_time / context.structure.mean_hold + 1, self._most_steps)])
        self.restart(np.zeros(1, np.int64))

    @property
    def path_time(self) -> float:
        """About how long a path lasts."""
        return WINDOWS * (self.setup.schedule.window + self.setup.schedule.spread / 2)

    @property
    def counts(self) -> Ints:
        return np.array([self._paths], np.int64)

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def least(self) -> int:
        return min(_FEWEST_PATHS, self.context.options.paths or _FEWEST_PATHS)

    @property
    def step_work(self) -> float:
        numbers = self.context.program.width + self.context.program.layout.sum_count
        own = _STAY_WORK + _DISCOUNT_WORK * bool(self.setup.schedule.discount) + _STEP_NUMBER_WORK * numbers
        return float(self.context.step_work + own + _WINDOW_NUMBER_WORK * WINDOWS * numbers / self.costs[0])

    @property
    def visited(self) -> Ints:
        return self.kept.reshape(-1, self.context.program.width)

    @property
    def moves_on(self) -> Flags:
        """Which of the kept paths have not been absorbed."""
        return self._can_leave(self.kept[:, -1])

    @property
    def weighs_early_classes(self) -> bool:
        return True

    @property
    def modes_to_weigh(self) -> list[Mode]:
        """The modes beyond a valley, but for those that only the start leads to."""
        structure = self.context.structure
        modes = [mode for mode in structure.landscape.modes if not mode.by_switch]
        home = structure.typical[0]
        return [m for m in modes if not m.from_start or within(self.boxes.around(home), m.pilot.ranked[0])]

    def reaches(self, mode: Mode) -> bool:
        """Whether paths enter or leave the mode in their tails. If they only fall into it early, it is not weighed."""
        paths = spaced(self.kept, _PATHS_IN_A_MODE)
        return any(mode.holds_any(path[[HEAD - 1]]) != mode.holds_any(path[[-1]]) for path in paths)

    def restart(self, planned: Ints) -> None:
        program = self.context.program
        self.description = f"independent paths to the time {self.path_time:.3g}"
        self._paths = self._steps = self.undecided = 0
        self._may_never_end = False
        self._sums = np.zeros((CELLS, WINDOWS, program.layout.sum_count))
        self.changes: Floats = np.zeros(())  # as in a `Report`
        self.kept: Ints = np.zeros((0, WINDOWS, program.width), np.int64)  # the states of the first paths
        self.usage: Floats = np.zeros((program.timetable.size, USAGE.length))

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        context, done, wanted = self.context, self._paths, int(counts[0])
        numbers = WINDOWS * (context.program.width + context.program.layout.sum_count)
        # Two tasks at least, for two cores.
        size = int(max(min(_TASK_STEPS / self.costs[0], _TASK_NUMBERS / numbers, (wanted - done + 1) // 2), LANES))
        kept = min(_KEPT_PATHS, _KEPT_NUMBERS // numbers)
        tasks = [Task((*stream, k), k, min(size, wanted - k), max(kept - k, 0)) for k in range(done, wanted, size)]
        try:
            with context.compiled.explaining():
                for task, report in zip(tasks, context.pool.map(run_task, self.setup, tasks), strict=True):
                    self._add(task, report)
        except PathTooLong:
            context.meter.steps += int(self.setup.step_limit) * LANES
            yield ScalePaths(0.5 ** (1 + self._shortenings), reason="a path took too many steps, so all were shortened")
            raise BudgetError(f"a path needs over {self.setup.step_limit:,.0f} steps", hint=[MoreWork()]) from None
        self.costs = np.array([self._steps / self._paths])

    def solve(self, cell_weights: Floats | None = None) -> PathMeans:
        paths = np.ceil((self._paths - np.arange(CELLS)) / CELLS).clip(0.0)
        is_chance = all(measure.node.kind == "reach" for measure in self.measures)
        weights, columns = 1.0 if cell_weights is None else cell_weights, self.context.compiled.columns
        return PathMeans(self._sums.copy(), paths, self._steps, columns, self._may_never_end, is_chance, weights)

    def sections_of(self, count: int) -> Ints:
        return np.arange(CELLS) % count

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        return checks.forced_moves(evidence)

    def refine(self, remedy: Remedy) -> list[Method]:
        if not isinstance(remedy, ScalePaths):
            return []
        steps = float(self.costs[0])
        if remedy.factor < 1:
            self._shortenings += 1
            is_possible = self._shortenings <= _MOST_SHORTENINGS
        else:  # if the last doubling more than doubled the steps, as in a population that grows, the next will too
            growth = max(steps / self._steps_before, remedy.factor) ** 2 / remedy.factor
            is_possible = not self._shortenings and growth * steps <= self._most_steps
        old = self.setup.schedule
        window = old.window * remedy.factor if old.continuous else float(math.ceil(old.window * remedy.factor))
        if not is_possible or window == old.window or window > self._longest_window:
            return []
        self.setup = self.setup._replace(schedule=old._replace(window=window, spread=window * bool(old.spread)))
        self.costs, self._steps_before = self.costs * remedy.factor, max(steps, _LEAST_PATH_STEPS / _FIRST_SHARE)
        self.restart(np.zeros(1, np.int64))
        return [self]

    def _first_schedule(self, discount: float, measures: Sequence[Measure]) -> Schedule:
        """Steps and clocks can be periodic. Their windows get random lengths, so that the phase averages out."""
        context, model = self.context, self.context.model
        draws_stays = model.continuous and not model.has_clocks
        window = self._first_window() if model.continuous else float(max(math.ceil(self._first_window()), 1))
        spread = 0.0 if draws_stays or context.horizon.discount else window
        unit = discount if model.continuous else -math.expm1(-discount)
        payments = [each for measure in measures if isinstance(measure, Discounted) for each in measure.sums[1:]]
        payments += [measure.paths.score for measure in measures if isinstance(measure, SlopeMeasure)]
        paid_at_end = np.zeros(context.program.layout.sum_count, np.int64)
        paid_at_end[[context.compiled.columns[each] for each in payments]] = 1
        return Schedule(window, spread, int(model.continuous), int(draws_stays), discount, unit, paid_at_end)

    def _first_window(self) -> float:
        context, model = self.context, self.context.model
        if context.horizon.discount:
            # A chain that grows takes ever more steps, so paths that may be long get there by doubling.
            span = discounts.SPAN / context.horizon.discount
            steps = span / context.structure.mean_hold
            return span / WINDOWS / 2.0 ** max(math.ceil(math.log2(_FIRST_SHARE * steps / self._most_steps)), 0)
        context.structure.settled  # noqa: B018 (it is an error if the chain has no long run)
        # Before `time` has come round or to rest, a law that does not change shows nothing.
        end = model.timeline.pieces.end if model.timeline and mark_of(model) is not None else 0.0
        return max(_FIRST_WINDOW * context.structure.mean_hold, end)

    def _add(self, task: Task, report: Report) -> None:
        """Add a task's paths to the sample, and count them."""
        context = self.context
        self._paths, self._steps = self._paths + task.size, self._steps + report.steps
        context.meter.paths += task.size
        context.meter.steps += report.steps
        self._sums += report.sums
        self.changes = self.changes + report.changes
        self.usage = joined_usage([self.usage, report.usage])
        if task.kept:
            self.kept = np.concatenate([self.kept, report.states])
        if context.horizon.until and len(report.survivors):
            rest = report.survivors
            undecided = int(self._can_leave(rest[~self.boxes.cut_off(rest, context.horizon.until)]).sum())
            self.undecided += undecided
            self._may_never_end |= undecided < len(rest)

    def _can_leave(self, states: Ints) -> Flags:
        """Flag the states that are not absorbing. Each distinct one is looked at once."""
        table = HashTable(self.context.program.width)
        places = table.add(states)
        charge(len(table) * _PROBE_WORK)
        return self.context.new_space().can_leave(table.vectors)[places]
