"""The method `multilevel`: long main paths in each basin, with their clones.

A cell of the sample is one segment of one main path in every basin, with all the clones born in it.
"""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreSteps, MoreWork, Use
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.batches import Segments
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, without_path_count
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.remedies import ForceSlowRules
from cosimla_dsl.methods.restart import checks
from cosimla_dsl.methods.restart.basins import FOR_EVER
from cosimla_dsl.methods.restart.design import SplittingDesign
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.solution import JoinedBasins
from cosimla_dsl.methods.restart.splitting import BasinSample, SplittingResult, SplittingTask, run_main_paths
from cosimla_dsl.methods.settling import Unsettled, by_periods, find_unsettled, readings_of, readings_wanted
from cosimla_dsl.options import Options
from cosimla_dsl.result.approach import Way
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.simulation.walks import Walk, run_walk
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.landscape import Mode
from cosimla_dsl.structure.rare_events import Event

_PLANNED_SEGMENTS, _FEWEST_SEGMENTS = 16, 2  # of each main path in a sample
_MAIN_PATHS = 16, 16 * lanes.LANES  # the fewest and the most; more fill the lanes better, but each needs a warm-up
_PERIODIC_PATHS = 32  # the fewest if the model has a period: one for each batch
_DELAY_TERMS = 3  # a sum of so many uniform shares of a period is uniform within it, even if its length is a little off
_SEGMENT_RELAXATIONS = 4  # in a segment, if the sample can afford it; neighbouring segments are then nearly independent
_READ_PATHS = 8  # of a basin, to test that it settles: fewer could not show growth, and more would cost steps
_YOUNG_SHARE = 1 / 8  # of the settled paths' work, for the paths from the initial state; they seldom matter
# One task may take this many times its expected steps, or this share of the run's steps if that is more.
_OVERRUN, _TASK_SHARE = 16, 1 / 4


class _ClonesLost(CosimlaError):
    """Paths went where the pilot runs had not been, and did not come back or multiplied there."""


class Restart(Method):
    """RESTART splitting. Its one stratum counts steps, those of clones too.

    The budget sets the number of main paths, so the number of cores changes no digit.
    """

    name = "multilevel"
    way = Way.CLONING
    serves = Need.AVERAGES | Need.SPREAD | Need.FIRST_PASSAGE | Need.CLOCKS | Need.CLONES | Need.ONE_PATH
    refusal = "--estimator multilevel gives only `mean`, `variance`, `total` and `reach`, not `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.UNSETTLED_BASIN: checks.unsettled_basin,
        Cause.RARE_LEAP: checks.rare_leap,
        Cause.SECOND_ROUTE: checks.second_route,
        Cause.FEW_ANCESTORS: checks.few_ancestors,
        Cause.UNSETTLED: checks.unsettled,
    }

    @classmethod
    def settle(cls, options: Options) -> Options:
        return without_path_count(options)

    def __init__(self, context: Context, measures: Sequence[Measure], design: SplittingDesign | None = None) -> None:
        super().__init__(context, measures)
        self.design = design = design or SplittingDesign(context, measures)
        shares = np.array([_YOUNG_SHARE if 0 < basin.lifespan < FOR_EVER else 1.0 for basin in design.basins])
        self.samples = [BasinSample(design.program, *x) for x in zip(design.basins, shares / shares.sum(), strict=True)]
        self._done = self._steps = self._paths = 0  # segments of each main path; steps in all; main paths in a basin
        self._clones_per_step = 0.0
        # The tallies are by cell, basin and column.
        self.tallies = np.zeros((0, len(shares), design.first_sum + context.program.layout.sum_count))
        levels = counted(max(basin.most_thresholds for basin in design.basins), "level")
        self.description = f"{design.cores} modes, {levels}" if design.cores else levels

    @property
    def counts(self) -> Ints:
        return np.array([self._steps])

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def step_work(self) -> float:
        observing = sum(sample.share / sample.interval for sample in self.samples) * self.design.observation_work
        return self.context.step_work + observing + self._clones_per_step * self.design.clone_work

    @property
    def visited(self) -> Ints:
        return np.concatenate([sample.states for sample in self.samples])[:, : self.context.program.width]

    @property
    def plain_steps(self) -> float:
        return float(self._done * self._paths * min(sample.segment_steps for sample in self.samples))

    def unsettled(self, least: int = 0) -> list[Unsettled]:
        """Find what does not settle in as many steps as a main path has, by running a few on without their clones.

        They take at `least` so many steps.
        """
        context, found = self.context, []
        for number, sample in enumerate(self.samples):
            steps, starts = max(self._done * sample.segment_steps, least), sample.states[:_READ_PATHS]
            stream = context.streams.named("settling", number, steps)
            walk = Walk(stream, starts, steps, 1, readings=readings_wanted(context.program, len(starts)))
            trajectory = run_walk(context.program, by_periods(context, walk) if self.design.period else walk)
            found += find_unsettled(context, readings_of(context, trajectory), steps)
        return found

    @cached_property
    def pursued(self) -> frozenset[ir.Expr]:
        return frozenset(node for event in self.design.events for node in event.nodes)

    def reaches(self, mode: Mode) -> bool:
        """Each mode that the pilot runs have found is a basin, with paths of its own."""
        return True

    def hits(self, event: Event) -> Floats:
        """Return, by cell and basin, the weight of the observations at which the event held."""
        return np.abs(self.tallies[:, :, TALLY.length + self.design.cores + self.design.events.index(event)])

    def frequency(self, event: Event) -> float:
        """Return the share of observations at which the event held, in the basin where that is largest."""
        observations = self.tallies[:, :, TALLY.steps].sum(axis=0) / [sample.interval for sample in self.samples]
        return float(np.max(self.hits(event).sum(axis=0) / np.maximum(observations, 1)))

    def restart(self, planned: Ints) -> None:
        steps, last = int(planned[0]) / _PLANNED_SEGMENTS, self.samples[-1]
        affordable = steps * last.share / (last.multiplicity * _SEGMENT_RELAXATIONS * last.basin.relaxation)
        self._paths = 1 << (int(np.clip(affordable, *_MAIN_PATHS)).bit_length() - 1)  # a power of two
        if self.design.period:  # a path that is cut in two would make batches that depend on each other
            self._paths = max(self._paths, _PERIODIC_PATHS)
        random = np.random.default_rng(self.context.streams.named("delays", self.context.meter.steps))
        for sample in self.samples:
            # Paths are cut off after a number of steps, so they must be at independent and random times of the period.
            delays = self.design.period * random.random((_DELAY_TERMS, self._paths)).sum(axis=0)
            sample.restart(self._paths, steps * sample.share / self._paths, self._done, delays)
        self._done = self._steps = 0
        self.tallies = self.tallies[:0]

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        try:
            self._extend(counts, stream)
        except _ClonesLost:
            if self.may_force:  # a slow rule that does fire is the usual reason
                yield ForceSlowRules()
            raise

    def _extend(self, counts: Ints, stream: tuple[int, ...]) -> None:
        """Run a few segments first to see what one costs, since the pilot runs may be wrong about that."""
        if not self._done:
            self._run_until(_FEWEST_SEGMENTS, (*stream, 0))
        steps_per_segment = sum(sample.steps for sample in self.samples) / self._done
        if (more := round((int(counts[0]) - self._steps) / max(steps_per_segment, 1))) > 0:
            self._run_until(self._done + more, (*stream, 1))

    def solve(self, cell_weights: Floats | None = None) -> JoinedBasins:
        return JoinedBasins(self.design, self.tallies, self.cells(), cell_weights)

    def solve_with(self, basin: int, columns: int | list[int], values: Floats | float) -> JoinedBasins:
        """Return the solution if these tallies of one basin had other values."""
        tallies = self.tallies.copy()
        tallies[:, basin, columns] = values
        return JoinedBasins(self.design, tallies, self.cells(), None)

    def sections_of(self, count: int) -> Ints:
        return self.cells().sections_of(count)

    def cells(self) -> Segments:
        """Return the arrangement of the cells. With a target, the last basin alone sets their length."""
        samples = self.samples[-1:] if self.design.basins[0].lifespan else self.samples
        cells = Segments(self._paths, min(sample.segment_steps for sample in samples), 0)
        cells.sums = self.tallies[:, 0]
        return cells

    def _run_until(self, stop: int, stream: tuple[int, ...]) -> None:
        """Run every main path up to the segment `stop`, and add the new cells to the tallies."""
        budget, groups = self.context.budget, np.split(np.arange(self._paths), max(2, self._paths // lanes.LANES))
        expected = max(s.multiplicity * s.segment_steps for s in self.samples) * len(groups[0]) * (stop - self._done)
        # Clones that multiply without bound must be stopped, however much the run may take.
        affordable = _TASK_SHARE * budget.step_limit(self.step_work)
        allowance = max(_OVERRUN * expected, affordable, _OVERRUN * LEAST_PATH_LIMIT / 2)
        step_limit = int(max(budget.path_limit(self.context.step_work), LEAST_PATH_LIMIT / 4))
        tasks = []
        for b, sample in enumerate(self.samples):
            plan = sample.plan(len(groups[0]), self._done, stop, step_limit)
            for k, group in enumerate(groups):
                tasks += [SplittingTask((*stream, b, k), sample.basin, sample.main_paths[group], plan, allowance)]
        results, cells = self._run(tasks, step_limit), []
        for b, sample in enumerate(self.samples):
            own = results[b * len(groups) : (b + 1) * len(groups)]
            sample.main_paths = np.concatenate([result.main_paths for result in own])
            sample.steps += sum(result.steps for result in own) - (0 if self._done else sample.warm_up_steps)
            cells.append(np.concatenate([result.cells for result in own], axis=1))
        self.tallies = np.concatenate([self.tallies, np.stack(cells, axis=2).reshape(-1, *self.tallies.shape[1:])])
        steps, clones = sum(result.steps for result in results), sum(result.clones for result in results)
        self._clones_per_step = clones / max(steps, 1)
        self.context.meter.steps += steps
        self.context.meter.paths += clones + (0 if self._done else self._paths * len(self.samples))
        self._done, self._steps = stop, self._steps + steps

    def _run(self, tasks: list[SplittingTask], step_limit: int) -> list[SplittingResult]:
        """Run the tasks on the pool, and turn a fault into an error for the user."""
        try:
            return list(self.context.pool.map(run_main_paths, self.design.program, tasks))
        except KernelFault as fault:
            place = self.context.model.describe(fault.state)
            if fault.status == lanes.STRANDED:
                raise _ClonesLost(
                    f"a path stayed around {place} for {step_limit:,} steps, and neither ended nor came back: "
                    "the chain has a mode there that the pilot runs did not find, or drifts away",
                    hint=[Use("cosimla", purpose="to take in such places"), MoreWork()],
                ) from None
            if fault.status in (lanes.PAUSED, lanes.FULL):
                raise _ClonesLost(
                    f"clones multiplied without bound around {place}: the pilot run was too short to place the "
                    "levels, or the level misses something that makes the event likely, such as a slow switch",
                    hint=[MoreSteps(), "end the query with a better `level EXPRESSION`", Use("cosimla", "semi-regen")],
                ) from None
            raise self.context.compiled.explain(fault) from None
