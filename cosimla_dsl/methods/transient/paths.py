"""Independent paths to a deadline, simulated in batches."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import Program
from cosimla_dsl.errors import CosimlaError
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
from cosimla_dsl.methods.transient.solution import CELLS, PathSums, TransientSolution
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.accumulators import add_by_key
from cosimla_dsl.simulation.bundle import PathBundle, Timekeeping
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.explosion import stranded
from cosimla_dsl.structure.survey import SURVEY_TIMES, survey

_FEWEST_PATH_UNITS = 32  # fewer units say too little of a skew
# A first pilot run has few paths. A second has up to the larger number, within these steps and this part of the run's.
_FIRST_PILOT, _LARGEST_PILOT, _TIMED_PILOT_STEPS, _TIMED_PILOT_PARTS = 16, 2048, 1 << 22, 16
_BATCH_STEPS, _BATCH_NUMBERS = 1 << 23, 1 << 18  # the most steps in a batch, and the most paths times columns
_HOLDING_WORK = 2.3  # times a plain step at most, as measured: a path to a deadline draws its holding times too
_HANDOVER_WORK, COLUMN_WORK = 40.0, 4.0  # to pass a path to a kernel and back: once, and for each of its columns
_READOUT_WORK = 25.0  # to read one observable from one path
_SPARSE_RECORD = 16  # only one part in this many of the room for clocks is used, and takes a place in the cache


class Readout(NamedTuple):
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


class BatchSetup(NamedTuple):
    """What all the batches of a sample share."""

    program: Program
    timekeeping: Timekeeping
    exits: Exits
    readouts: list[Readout]  # sorted by time
    step_limit: float  # the most jumps of one path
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


class BatchSums(NamedTuple):
    """What one batch adds to the sample."""

    sums: Floats  # by readout and cell: Σ (f − centre), and Σ (f − centre)²
    visits: dict[int, tuple[Ints, Floats]]  # by readout: distinct rows of a section and two labels' bits; their counts
    steps: int
    paths: int


def run_batch(setup: BatchSetup, batch: Batch) -> BatchSums:
    """Simulate a batch of independent paths, and read each observable at its time."""
    bundle, cells = setup.started(batch.stream, len(batch.cells)), batch.cells
    sums, visits = np.zeros((len(setup.readouts), CELLS, 2)), {}
    for number, readout in enumerate(setup.readouts):
        if bundle.time < readout.time:
            bundle.run_to(readout.time, setup.step_limit)
        begun = bundle.births <= readout.time
        excess = (readout.values(bundle) - readout.centre) * begun
        with np.errstate(over="ignore"):  # only a variance reads the squares, and it is checked
            sums[number] = np.column_stack([np.bincount(cells, part, CELLS) for part in (excess, excess**2)])
        if readout.label_column:
            labels, table = bundle.paths.levels[begun, readout.label_column : readout.label_column + 2], HashTable(3)
            places = table.add(np.column_stack([cells[begun] % SECTIONS, labels.view(np.int64)]))
            visits[number] = table.vectors, np.bincount(places).astype(float)
    return BatchSums(sums, visits, bundle.steps + len(cells), len(cells))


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
    refusal = "--estimator simulation gives only measures with a time bound, not the long-run `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {**TransientMethod.checks, Cause.THINNED_EXITS: thinned_exits}
    paths_in_unit = 1

    def __init__(self, context: Context, measures: Sequence[Measure], result: PassResult | None = None) -> None:
        super().__init__(context, measures, result)
        if self.observables[-1].time == math.inf:
            hint = "give a time after `within`, or use --estimator auto"
            raise CosimlaError("paths cannot be simulated for an infinite time", measures[0].node.span, hint)
        self.name = "cosimla" if result else "simulation"
        self.description = f"A: up to {counted(self.states, 'state')}" if result else "independent paths"
        exits = (result and result.exits) or Exits(context.initial[:1], np.ones(1), np.array([Timing(0.0)]))
        readouts, step_limit = list(map(self._readout, self.observables)), context.budget.path_limit(context.step_work)
        self.setup = BatchSetup(context.program, Timekeeping.of(context.compiled), exits, readouts, step_limit)
        context.log.progress("pilot run", None)
        self._run_pilot(0, _FIRST_PILOT)
        affordable = min(_TIMED_PILOT_STEPS, context.run_steps / _TIMED_PILOT_PARTS) / self._path_steps
        count = int(min(affordable, _LARGEST_PILOT, _BATCH_NUMBERS / context.program.path_width))
        if count > 2 * _FIRST_PILOT:
            self._run_pilot(1, count)
        if not (result or context.program.has_clocks):  # a clock may end at the time 0
            self._read_start()
        self.costs = np.array([self._path_steps * self.paths_in_unit])
        self.restart(np.zeros(1, np.int64))

    @property
    def counts(self) -> Ints:
        return np.array([self.path_sums.units.sum()], np.int64)

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def least(self) -> int:
        return min(_FEWEST_PATH_UNITS, self.context.options.paths or _FEWEST_PATH_UNITS)

    @property
    def step_work(self) -> float:
        readouts, program = self.setup.readouts, self.context.program
        handover = _HANDOVER_WORK + COLUMN_WORK * (program.width + program.layout.sum_count) + program.restart_work
        per_path = handover * len({readout.time for readout in readouts}) + _READOUT_WORK * len(readouts)
        return float(self._timed_step_work + per_path / self.costs[0])

    @property
    def _timed_step_work(self) -> float:
        """The work of a step with its holding time. A model with clocks draws its times in any case."""
        return self.context.step_work * (1.0 if self.context.program.has_clocks else _HOLDING_WORK)

    @property
    def visited(self) -> Ints:
        """The states of the pilot run's paths, at equal intervals up to the deadline."""
        return self._visited

    def restart(self, planned: Ints) -> None:
        centres = {each: readout.centre for each, readout in zip(self.observables, self.setup.readouts, strict=True)}
        self._steps, self.path_sums = 0, PathSums(centres, float(self.setup.exits.weights.sum()), self.paths_in_unit)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        done, wanted = int(self.counts[0]), int(counts[0])
        size = max(int(min(self._largest_batch, (wanted - done + 1) // 2)), 1)  # two batches at least, for two cores
        cells = np.arange(CELLS + size) % CELLS  # each batch has a view of these
        batches = [Batch((*stream, k), cells[k % CELLS :][: min(size, wanted - k)]) for k in range(done, wanted, size)]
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

    def _run_pilot(self, number: int, count: int) -> None:
        """Simulate `count` paths, to find the steps of a path, some states that paths visit, and the centres."""
        context, compiled, setup, states = self.context, self.context.compiled, self.setup, []
        snapshots = setup.timekeeping.spaced(setup.readouts[-1].time, SURVEY_TIMES)

        def observe(bundle: PathBundle, time: float) -> None:
            if time in snapshots:
                states.append(bundle.paths.states.copy())
            for k, readout in enumerate(setup.readouts):
                if readout.time == time and len(values := np.sort(readout.values(bundle)[bundle.births <= time])):
                    # A median is a value that paths really take, so those that take it add exactly nothing.
                    setup.readouts[k] = readout._replace(centre=float(values[len(values) // 2]))

        stream = context.streams.named("timed pilot", number)
        starts, births = setup.exits.draw(count, np.random.default_rng([*stream, 1]))
        times, limit = sorted({*snapshots, *(readout.time for readout in setup.readouts)}), setup.step_limit
        run = survey(compiled, starts, times, limit, stream, observe, births=births, general=False, complete=True)
        if run.fault:
            raise self._explained(run.fault) from None
        context.meter.steps += run.steps + count
        self._visited, self._path_steps = np.concatenate(states), (run.steps + count) / count

    def _explained(self, fault: KernelFault) -> Exception:
        """The error for a path that explodes or is too long. Any other fault is returned as it is."""
        context = self.context
        if fault.status != lanes.STRANDED and not context.compiled.overflowed(fault):
            return fault
        limit = self.setup.step_limit if fault.status == lanes.STRANDED else None
        return stranded(context.program, context.model, fault.state, self.observables[-1].time, limit) or fault

    @property
    def _largest_batch(self) -> float:
        """The most units in a batch: few enough to stay in the cache, but not so few that lanes stand empty."""
        program = self.context.program
        numbers = program.width + program.layout.sum_count + program.timetable.record / _SPARSE_RECORD
        return float(max(min(_BATCH_STEPS / self.costs[0], _BATCH_NUMBERS / numbers), 4 * lanes.LANES))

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
