"""Independent paths to a deadline, simulated in batches."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import ClassVar, NamedTuple, Self

import numpy as np

from cosimla_dsl.advice import Advice, Use
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.law import SECTIONS
from cosimla_dsl.inference.readings import Bounded, Observable, Reading
from cosimla_dsl.inference.solution import PATH_ROUNDING
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.transient.base import TransientMethod
from cosimla_dsl.methods.transient.exits import Exits, Timing
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.long_paths import FEWEST_LONG_PATHS, PathWatch, TooLongError
from cosimla_dsl.methods.transient.solution import CELLS, PathSums, TransientSolution
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.accumulators import add_by_key
from cosimla_dsl.simulation.budget import CORES, LEAST_PATH_LIMIT, SECOND
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.simulation.wall_clock import WallClock
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.explosion import explosion_from
from cosimla_dsl.structure.survey import SURVEY_TIMES

_FEWEST_PATH_UNITS = 32  # fewer units say too little of a skew
# A first pilot run has few paths. A second has up to the larger number, within these steps and this part of the run's.
_FIRST_PILOT, _LARGEST_PILOT, _TIMED_PILOT_STEPS, _TIMED_PILOT_PARTS = 16, 2048, 1 << 22, 16
_SPARE_PARTS = 64  # paths are *long* if the first pilot run would take more than one part in so many of the budget
_LONG_BATCH = 16  # long paths in a batch, if the budget allows. With fewer, idle lanes cost more than the others
_WIDEST_VECTOR = 8  # lanes. Those beyond a multiple of it move one at a time, at up to ten times the cost
_FEWEST_IN_BATCH = 4 * lanes.LANES  # no limit makes a batch smaller, since its lanes would often stand empty
_BATCH_STEPS, _BATCH_NUMBERS = 1 << 23, 1 << 18  # the most steps in a batch, and the most paths times columns
# A path to a deadline draws its holding times too, and integrates each column. As measured, that adds a share of the
# step's work, a fixed amount, and an amount for each column.
_HOLDING_SHARE, _HOLDING_WORK, _INTEGRAL_WORK = 0.15, 5.0, 0.5
_HANDOVER_WORK, COLUMN_WORK = 40.0, 4.0  # to pass a path to a kernel and back: once, and for each of its columns
_READOUT_WORK = 25.0  # to read one observable from one path
_SPARSE_RECORD = 16  # only one part in this many of the room for clocks is used, and takes a place in the cache


class NeedsPaths(Exception):
    """Ends a run that may only solve, once it is clear that solving will not do."""


@immutable
class Readout:
    """How to read an observable from paths. It is plain data, so that it can be sent to a worker."""

    time: float
    column: int
    cumulative: bool
    killed: float
    label_column: int  # the first of two; 0 if no law is wanted
    centre: float = 0.0  # is subtracted from each value, so that nothing cancels in a variance

    def values(self, bundle: PathBundle) -> Floats:
        """The observable's value on each path of a bundle that is at its time."""
        values = (bundle.paths.integrals if self.cumulative else bundle.paths.levels)[:, self.column]
        return np.where(bundle.killed, self.killed, values)

    def centred(self, bundle: PathBundle) -> Self:
        """The readout with its centre from these paths, of which some must have started."""
        values = np.sort(self.values(bundle)[bundle.births <= self.time])
        # A median is a value that paths really take, so those that take it add exactly nothing.
        return replace(self, centre=float(values[len(values) // 2]))


class BatchSetup(NamedTuple):
    """What all the batches of a sample share."""

    program: Program
    timekeeping: Timekeeping
    exits: Exits
    readouts: list[Readout]  # sorted by time
    step_limit: float  # the most steps of one batch
    importances: Ints | None = None  # for ensembles: the program's functions that steer them, one for each route

    def started(self, stream: tuple[int, ...], count: int) -> PathBundle:
        """Start this many paths, at exits that are drawn at random."""
        bundle = PathBundle(self.program, self.timekeeping, stream)
        bundle.start(*self.exits.draw(count, np.random.default_rng([*stream, 1])))
        return bundle


class Batch(NamedTuple):
    """One task of the pool: some consecutive units of the sample."""

    stream: tuple[int, ...]
    cells: Ints  # the cell of each unit
    seconds: float = math.inf  # the most time that it may take, under --seconds


class BatchSums(NamedTuple):
    """What one batch adds to the sample."""

    sums: Floats  # by readout and cell: Σ (f − centre), and Σ (f − centre)²
    visits: dict[int, tuple[Ints, Floats]]  # by readout: distinct rows of a section and two labels' bits; their counts
    steps: int
    paths: int


def run_batch(setup: BatchSetup, batch: Batch) -> BatchSums:
    """Simulate a batch of independent paths, and read each observable at its time."""
    bundle, clock = setup.started(batch.stream, len(batch.cells)), WallClock(batch.seconds)
    return _read(setup, bundle, batch.cells, lambda time: bundle.run_to(time, setup.step_limit, clock))


def _read(setup: BatchSetup, bundle: PathBundle, cells: Ints, run_to: Callable[[float], None]) -> BatchSums:
    """Move a bundle's paths to the time of each readout with `run_to`, and add up their values by cell."""
    sums, visits = np.zeros((len(setup.readouts), CELLS, 2)), {}
    for number in range(len(setup.readouts)):
        if bundle.time < setup.readouts[number].time:
            run_to(setup.readouts[number].time)
        readout = setup.readouts[number]  # a pilot run has only just found its centre
        begun = bundle.births <= readout.time
        excess = (readout.values(bundle) - readout.centre) * begun
        with np.errstate(over="ignore"):  # only a variance reads the squares, and it is checked
            sums[number] = np.column_stack([np.bincount(cells, part, CELLS) for part in (excess, excess**2)])
        if readout.label_column:
            labels, table = bundle.paths.levels[begun, readout.label_column : readout.label_column + 2], HashTable(3)
            places = table.add(np.column_stack([cells[begun] % SECTIONS, labels.view(np.int64)]))
            visits[number] = table.vectors, np.bincount(places).astype(float)
    return BatchSums(sums, visits, bundle.steps + len(cells), len(cells))


def even_share(count: int, largest: float) -> int:
    """The size of the fewest batches, of at most `largest` units, that give each core an equal part of `count`."""
    rounds = max(math.ceil(count / (CORES * int(largest))), 1)
    return math.ceil(count / (CORES * rounds))


def thinned_exits(evidence: Evidence[IndependentPaths, TransientSolution]) -> ErrorTerm | None:
    """The error from thinning the exits at random, when they were too many to keep. More paths cannot undo it."""
    least_weight, sums = evidence.method.setup.exits.least_weight, evidence.method.path_sums
    if not least_weight:
        return None
    # The thinning is like a sample of scale / least_weight paths, and its error is two standard errors of that.
    stderr = evidence.estimate.noise.stderr * math.sqrt(sums.units.sum() * least_weight / sums.scale)
    return ErrorTerm(Cause.THINNED_EXITS, 2 * stderr, Basis.STATISTICAL)


class IndependentPaths(TransientMethod):
    """Plain Monte Carlo: a unit is one path. Paths start at the exits of a pass, or with none in the initial state."""

    serves = Need.DEADLINE | Need.CLOCKS
    refusal = "--estimator simulation cannot give this `{kind}` without a time bound"
    checks: ClassVar[Mapping[Cause, Check]] = {**TransientMethod.checks, Cause.THINNED_EXITS: thinned_exits}
    paths_in_unit = 1

    def __init__(self, context: Context, measures: Sequence[Measure], result: PassResult | None = None) -> None:
        if not context.options.simulates:
            raise NeedsPaths
        super().__init__(context, measures, result)
        if self.observables[-1].time == math.inf:
            hint: list[Advice] = ["give a time after `within`", Use("auto")]
            raise CosimlaError("paths cannot be simulated for an infinite time", measures[0].node.span, hint)
        self.name = "cosimla" if result else "simulation"
        self.description = f"A: up to {counted(self.states, 'state')}" if result else "independent paths"
        exits = (result and result.exits) or Exits(context.initial[:1], np.ones(1), np.array([Timing(0.0)]))
        readouts, limit = list(map(self._readout, self.observables)), context.budget.bundle_limit(self._timed_step_work)
        self.setup = BatchSetup(context.program, Timekeeping.of(context.compiled), exits, readouts, limit)
        self._keeps_sample = False
        first_paths = self._run_pilots()
        if not (result or context.program.has_clocks):  # a clock may end at the time 0
            self._read_start()
        self.costs = np.array([self._path_steps * self.paths_in_unit])
        self.restart(np.zeros(1, np.int64))
        if first_paths and self.paths_in_unit == 1:
            self._add(first_paths)
            self.path_sums.units[: first_paths.paths], self._keeps_sample = 1.0, True

    @property
    def counts(self) -> Ints:
        return np.array([self.path_sums.units.sum()], np.int64)

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def least(self) -> int:
        fewest = self._fewest_long_paths if self.has_long_paths else _FEWEST_PATH_UNITS
        return min(fewest, self.context.options.paths or fewest)

    @property
    def has_long_paths(self) -> bool:
        return self._keeps_sample

    @property
    def _fewest_long_paths(self) -> int:
        options = self.context.options
        fewest = SECTIONS if options.interval == "sectioning" else FEWEST_LONG_PATHS
        return min(fewest, options.paths or fewest)

    @property
    def step_work(self) -> float:
        readouts = self.setup.readouts
        per_path = self._handover_work * len({readout.time for readout in readouts}) + _READOUT_WORK * len(readouts)
        return float(self._timed_step_work + per_path / self.costs[0])

    @property
    def _handover_work(self) -> float:
        """The work of stopping one path to read it, and of starting it again."""
        program = self.context.program
        return _HANDOVER_WORK + COLUMN_WORK * (program.width + program.layout.sum_count) + program.restart_work

    @property
    def _timed_step_work(self) -> float:
        """The work of a step with its holding time. A model with clocks draws its times in any case."""
        program = self.context.program
        holding = _HOLDING_SHARE * program.step_work + _HOLDING_WORK + _INTEGRAL_WORK * program.layout.sum_count
        return program.step_work + (0.0 if program.has_clocks else holding)

    @property
    def visited(self) -> Ints:
        """The states of the pilot run's paths, at equal intervals up to the deadline."""
        return self._visited

    def restart(self, planned: Ints) -> None:
        if self._keeps_sample:  # with one stratum, the paths so far have planned nothing but the number of the others
            return
        centres = {each: readout.centre for each, readout in zip(self.observables, self.setup.readouts, strict=True)}
        self._steps, self.path_sums = 0, PathSums(centres, float(self.setup.exits.weights.sum()), self.paths_in_unit)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        done, wanted = int(self.counts[0]), int(counts[0])
        if self.has_long_paths or (self.paths_in_unit == 1 and self.costs[0] * _FEWEST_IN_BATCH > _BATCH_STEPS):
            wanted = done + self._filling_lanes(wanted - done) if wanted > done else done
        size = max(even_share(wanted - done, self._largest_batch), FEWEST_LONG_PATHS if self.has_long_paths else 1)
        cells = np.arange(CELLS + size) % CELLS  # each batch has a view of these
        batches = [Batch((*stream, k), cells[k % CELLS :][: min(size, wanted - k)]) for k in range(done, wanted, size)]
        batches = [batch._replace(seconds=self.context.budget.clock.left_with_grace) for batch in batches]
        with self.context.compiled.explaining():
            try:
                reports = self._run(batches)
            except KernelFault as fault:
                raise self._explained(fault) from None
        for report in reports:
            self._add(report)
        self.path_sums.units = np.ceil((wanted - np.arange(CELLS)) / CELLS).clip(0.0).astype(float)
        self.costs = np.array([self._steps / wanted])
        return ()

    def solve(self, cell_weights: Floats | None = None) -> TransientSolution:
        weights = 1.0 if cell_weights is None else cell_weights
        return TransientSolution(self.readings, self.ranges, self.path_sums, weights)

    def sections_of(self, count: int) -> Ints:
        return np.arange(CELLS) % count

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        return IndependentPaths(self.context, measures, self.result)

    def _readout(self, each: Observable) -> Readout:
        compiled = self.context.compiled
        labels = compiled.label_column(each.labels) if each.labels else 0
        return Readout(each.time, compiled.columns[each.level], each.cumulative, each.killed, labels)

    def _read_start(self) -> None:
        """Take what is read at the time 0 as known. Every path has that value, and no unseen one could differ."""
        for observable, readout in zip(self.observables, self.setup.readouts, strict=True):
            if observable.time == 0 and not observable.labels:
                total = Bounded(readout.centre, PATH_ROUNDING * abs(readout.centre))
                self.readings[observable] = Reading(total, mass=1.0, centre=readout.centre)

    def _run_pilots(self) -> BatchSums | None:
        """Learn about the paths from some that are then set aside. If they are long, return the sums of a few."""
        context = self.context
        context.log.progress("pilot run", None)
        spare = max(context.budget.run_steps(self._timed_step_work) / _SPARE_PARTS, LEAST_PATH_LIMIT)
        if not self._try_pilot(0, _FIRST_PILOT, spare):
            return self._run_long_paths()
        affordable = min(_TIMED_PILOT_STEPS, context.run_steps / _TIMED_PILOT_PARTS) / self._path_steps
        count = int(min(affordable, _LARGEST_PILOT, _BATCH_NUMBERS / context.program.path_width))
        if count > 2 * _FIRST_PILOT:
            self._try_pilot(1, count, spare)
        return None

    def _try_pilot(self, number: int, count: int, limit: float) -> bool:
        """Make a pilot run of `count` paths, and return whether they have finished within these steps."""
        bundle = self.setup.started(self.context.streams.named("timed pilot", number), count)
        try:
            self._observe(bundle, lambda time: bundle.run_to(time, limit))
        except KernelFault as fault:
            if fault.status != lanes.STRANDED:
                raise self._explained(fault) from None
            return False
        finally:
            self.context.meter.steps += bundle.steps + count
        return True

    def _run_long_paths(self) -> BatchSums:
        """Simulate the fewest paths that give an interval. They serve as the pilot run too."""
        context, setup = self.context, self.setup
        bundle = setup.started(context.streams.named("timed pilot", 2), self._fewest_long_paths)
        watch = PathWatch(context, bundle, setup.readouts[-1].time, setup.step_limit, self._timed_step_work)
        try:
            return self._observe(bundle, watch.run_to)
        except KernelFault as fault:
            raise self._explained(fault) from None

    def _observe(self, bundle: PathBundle, run_to: Callable[[float], None]) -> BatchSums:
        """Run a bundle to the deadline, to find the steps of a path, some states that paths visit, and the centres."""
        readouts, states = self.setup.readouts, []
        snapshots = self.setup.timekeeping.spaced(readouts[-1].time, SURVEY_TIMES)

        def run_and_note(time: float) -> None:
            for stop in sorted({time, *(each for each in snapshots if bundle.time < each < time)}):
                run_to(stop)
                if stop in snapshots:
                    states.append(bundle.paths.states.copy())
            for k, readout in enumerate(readouts):
                if readout.time == time and np.any(bundle.births <= time):
                    readouts[k] = readout.centred(bundle)

        sums = _read(self.setup, bundle, np.arange(len(bundle.births)) % CELLS, run_and_note)
        self._visited, self._path_steps, self.pilot_sums = np.concatenate(states), sums.steps / sums.paths, sums
        return sums

    def _explained(self, fault: KernelFault) -> Exception:
        """The error for a path that explodes or is too long. Any other fault is returned as it is."""
        context, deadline, limit = self.context, self.observables[-1].time, self.setup.step_limit
        if fault.status != lanes.STRANDED and not context.compiled.overflowed(fault):
            return fault
        if explosion := explosion_from(context.program, context.model, fault.state, deadline):
            return explosion
        if fault.status != lanes.STRANDED:
            return fault
        more = faults.more_budget(faults.FAR_LONGER * limit, self._timed_step_work)
        return TooLongError(
            f"a path needs far more steps than the first ones did: after {limit:.1e} steps, one was still short of "
            f"the time {deadline:g}, in {context.model.describe(fault.state)}",
            hint=[*more, "ask for a shorter time"],
        )

    def _filling_lanes(self, count: int) -> int:
        """Round a number of costly paths up to whole vectors of lanes on each core, as far as the budget pays."""
        budget, options, work = self.context.budget, self.context.options, self.step_work
        steps = min(budget.steps_left(work), budget.clock.left * SECOND / work / 2)
        full = CORES * max(_WIDEST_VECTOR * math.ceil(count / (CORES * _WIDEST_VECTOR)), _LONG_BATCH)
        allowed = options.paths - int(self.counts[0]) if options.paths else math.inf
        return max(int(min(full, allowed, steps / self.costs[0])), count)

    @property
    def _largest_batch(self) -> float:
        """The most units in a batch: few enough to stay in the cache, but not so few that lanes stand empty."""
        program = self.context.program
        numbers = program.width + program.layout.sum_count + program.timetable.record / _SPARSE_RECORD
        return float(max(min(_BATCH_STEPS / self.costs[0], _BATCH_NUMBERS / numbers), _FEWEST_IN_BATCH))

    def _run(self, batches: list[Batch]) -> list[BatchSums]:
        return list(self.context.pool.map(run_batch, self.setup, batches))

    def _add(self, report: BatchSums) -> None:
        """Add a batch to the sample, and count its steps and paths."""
        sample, meter = self.path_sums, self.context.meter
        self._steps += report.steps
        meter.steps, meter.paths = meter.steps + report.steps, meter.paths + report.paths
        for observable, sums in zip(self.observables, report.sums, strict=True):
            sample.sums[observable] += sums
        for number, (visits, weights) in report.visits.items():
            table, counts = sample.visits.get(self.observables[number]) or (HashTable(3), np.zeros(0))
            sample.visits[self.observables[number]] = table, add_by_key(table, counts, visits, weights)
