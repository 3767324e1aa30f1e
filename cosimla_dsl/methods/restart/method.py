"""Long paths in each basin, with their clones. A cell is one segment of one trunk in every basin."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.batches import Segments
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, without_path_count
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.restart import checks
from cosimla_dsl.methods.restart.basins import FOR_EVER, Basin
from cosimla_dsl.methods.restart.families import Growth, Harvest, new_trunks, run_growth, states_of
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.layout import SETTLED, Layout
from cosimla_dsl.methods.restart.solution import Basins, Joining
from cosimla_dsl.options import Options
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.lanes import LANES
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.landscape import Mode
from cosimla_dsl.structure.rare_events import Event

_SEGMENTS, _FEWEST_SEGMENTS = 16, 2  # of each trunk in a sample, as planned
_TRUNKS = 16, 16 * LANES  # the fewest and the most
_MEMORIES = 4  # in a segment, if the sample can afford it; neighbours are then nearly independent
_YOUNG_SHARE = 1 / 8  # of the settled paths' work, for the paths from the initial state; they seldom matter
_LONGEST_INTERVAL = 64  # steps between looks where nothing is cloned; looks then cost next to nothing
# One task may take so many times its expected steps, or this share of the run's steps if that is more.
_OVERRUN, _TASK_SHARE = 16, 1 / 4


class Grove:
    """The trunks of one basin."""

    def __init__(self, program: Program, basin: Basin, share: float) -> None:
        self._program, self.basin, self.share = program, basin, share
        self.interval = min((each.interval for each in basin.ladders), default=min(basin.memory, _LONGEST_INTERVAL))
        self.brood = 1 + sum(ladder.clones for ladder in basin.ladders)  # all steps, for each of a trunk
        self.length = 1  # of a segment, in intervals
        self.trunks = new_trunks(program, basin.starts, 0)
        self.steps = 0

    def restart(self, trunks: int, steps: float, segments: int) -> None:
        """`steps` are those of a trunk and its clones in one segment; `segments` are those of the last sample."""
        if self.steps:
            self.brood = self.steps / (len(self.trunks) * self.segment_steps * segments)
        self.length, self.steps = max(round(max(steps / self.brood, self.basin.memory) / self.interval), 1), 0
        warm_up = 0 if self.basin.lifespan else -(-SETTLED * self.basin.memory // self.interval) + self.length
        self.trunks = new_trunks(self._program, states_of(self.trunks)[np.arange(trunks) % len(self.trunks)], warm_up)
        self.warm_up = warm_up * self.interval * trunks

    @property
    def segment_steps(self) -> int:
        return self.length * self.interval


class Restart(Method):
    """Its one stratum counts steps, those of clones too. The budget, not the cores, sets the number of trunks."""

    name = "multilevel"
    serves = Need.AVERAGES | Need.SPREAD | Need.FIRST_PASSAGE | Need.CLOCKS | Need.CLONES | Need.ONE_PATH
    refusal = "--estimator multilevel gives only `mean`, `variance`, `total` and `reach`, not `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.UNSETTLED_BASIN: checks.unsettled_basin,
        Cause.RARE_LEAP: checks.rare_leap,
        Cause.SECOND_ROUTE: checks.second_route,
        Cause.FEW_ANCESTORS: checks.few_ancestors,
    }

    @classmethod
    def settle(cls, options: Options) -> Options:
        return without_path_count(options)

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        self.layout = layout = Layout(context, measures)
        self.joining = Joining(len(layout.basins[0].events), layout.has_target)
        shares = [_YOUNG_SHARE if 0 < basin.lifespan < FOR_EVER else 1.0 for basin in layout.basins]
        self.groves = [
            Grove(context.program, *each) for each in zip(layout.basins, np.divide(shares, sum(shares)), strict=True)
        ]
        self._done = self._steps = self._trunks = 0  # segments of each trunk; steps in all; trunks in each basin
        self._clones_per_step = 0.0
        self.tallies = np.zeros((0, len(shares), TALLY.length + self.joining.events + context.program.layout.sum_count))
        rungs = max((len(ladder.thresholds) for basin in layout.basins for ladder in basin.ladders), default=0)
        self.description = f"{layout.cores} modes, " * bool(layout.cores) + counted(rungs, "level")

    @property
    def counts(self) -> Ints:
        return np.array([self._steps])

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def step_work(self) -> float:
        looks = sum(grove.share / grove.interval for grove in self.groves)
        return self.context.step_work + looks * self.layout.look_work + self._clones_per_step * self.layout.clone_work

    @property
    def visited(self) -> Ints:
        return np.concatenate([states_of(grove.trunks) for grove in self.groves])[:, : self.context.program.width]

    @property
    def plain_steps(self) -> float:
        return float(self._done * self._trunks * min(grove.segment_steps for grove in self.groves))

    @cached_property
    def pursued(self) -> frozenset[ir.Expr]:
        return frozenset(node for event in self.layout.events for node in event.nodes)

    def reaches(self, mode: Mode) -> bool:
        """Each mode that the pilot runs have found is a basin, with paths of its own."""
        return True

    def hits(self, event: Event) -> Floats:
        """By cell and basin: the weight of the looks at which it held."""
        return np.abs(self.tallies[:, :, TALLY.length + self.layout.cores + self.layout.events.index(event)])

    def frequency(self, event: Event) -> float:
        """The share of looks at which it holds, in the basin where that is largest."""
        looks = self.tallies[:, :, TALLY.steps].sum(axis=0) / [grove.interval for grove in self.groves]
        return float(np.max(self.hits(event).sum(axis=0) / np.maximum(looks, 1)))

    def restart(self, planned: Ints) -> None:
        steps = int(planned[0]) / _SEGMENTS
        affordable = min(steps * each.share / (each.brood * _MEMORIES * each.basin.memory) for each in self.groves[-1:])
        self._trunks = 1 << int(np.clip(affordable, *_TRUNKS)).bit_length() - 1  # a power of two
        for grove in self.groves:
            grove.restart(self._trunks, steps * grove.share / self._trunks, self._done)
        self._done = self._steps = 0
        self.tallies = self.tallies[:0]

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        """The first segments show what one costs, since the ladders may be wrong about that."""
        if not self._done:
            self._grow(_FEWEST_SEGMENTS, (*stream, 0))
        each = sum(grove.steps for grove in self.groves) / self._done
        if (more := round((int(counts[0]) - self._steps) / max(each, 1))) > 0:
            self._grow(self._done + more, (*stream, 1))
        return ()

    def solve(self, cell_weights: Floats | None = None) -> Basins:
        return self.solved(self.tallies, cell_weights)

    def solved(self, tallies: Floats, cell_weights: Floats | None = None) -> Basins:
        return Basins(tallies, self.joining, self._segments(), self.context.compiled.request.columns, cell_weights)

    def sections_of(self, count: int) -> Ints:
        segments = self._segments()
        segments.sums = self.tallies[:, 0]
        return segments.sections_of(count)

    def _segments(self) -> Segments:
        length = min(grove.segment_steps for grove in self.groves[self.layout.has_target * -1 :])
        return Segments(self._trunks, length, self.context.program.layout.sum_count)

    def _grow(self, stop: int, stream: tuple[int, ...]) -> None:
        """Run every trunk up to this segment."""
        budget, groups = self.context.budget, np.split(np.arange(self._trunks), max(2, self._trunks // LANES))
        expected = max(each.brood * each.segment_steps for each in self.groves) * len(groups[0]) * (stop - self._done)
        # Clones that multiply without bound must be stopped, however much the run may take.
        affordable = _TASK_SHARE * budget.step_limit(self.step_work)
        allowance = max(_OVERRUN * expected, affordable, _OVERRUN * LEAST_PATH_LIMIT / 2)
        limits = int(max(budget.path_limit(self.context.step_work), LEAST_PATH_LIMIT / 4)), allowance
        tasks = [
            Growth(
                (*stream, b, k), each.basin, each.trunks[group], each.interval, each.length, self._done, stop, *limits
            )
            for b, each in enumerate(self.groves)
            for k, group in enumerate(groups)
        ]
        harvests, cells = self._run(tasks), []
        for b, grove in enumerate(self.groves):
            own = harvests[b * len(groups) : (b + 1) * len(groups)]
            grove.trunks = np.concatenate([harvest.trunks for harvest in own])
            grove.steps += sum(harvest.steps for harvest in own) - (0 if self._done else grove.warm_up)
            cells.append(np.concatenate([harvest.cells for harvest in own], axis=1))
        self.tallies = np.concatenate([self.tallies, np.stack(cells, axis=2).reshape(-1, *self.tallies.shape[1:])])
        steps, clones = sum(each.steps for each in harvests), sum(each.clones for each in harvests)
        self._clones_per_step = clones / max(steps, 1)
        self.context.meter.steps += steps
        self.context.meter.paths += clones
        self.context.meter.paths += 0 if self._done else self._trunks * len(self.groves)
        self._done, self._steps = stop, self._steps + steps

    def _run(self, tasks: list[Growth]) -> list[Harvest]:
        try:
            return list(self.context.pool.map(run_growth, self.layout.program, tasks))
        except KernelFault as fault:
            place = self.context.model.describe(fault.state)
            if fault.status == lanes.STRANDED:
                raise CosimlaError(
                    f"a path stayed around {place} for {tasks[0].step_limit:,} steps, and neither ended nor came back: "
                    "the chain has a mode there that the pilot runs did not find, or drifts away",
                    hint="--estimator cosimla takes in such places",
                ) from None
            if fault.status in (lanes.PAUSED, lanes.FULL):
                raise CosimlaError(
                    f"clones multiplied without bound around {place}: the pilot run was too short to place the "
                    "levels, or the level misses something that makes the event likely, such as a slow switch",
                    hint="allow more steps, end the query with a better `level EXPRESSION`, or use --estimator cosimla",
                ) from None
            raise self.context.compiled.explain(fault) from None
