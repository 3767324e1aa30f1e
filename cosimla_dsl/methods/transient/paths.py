"""Paths to the deadline: from the exits of a window, or with none, from the initial state."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.program import with_functions
from cosimla_dsl.codegen.sums import when
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.ir.rewriting import Numbering
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check
from cosimla_dsl.methods.transient.base import TransientMethod
from cosimla_dsl.methods.transient.checks import thinned_exits
from cosimla_dsl.methods.transient.exits import Exits
from cosimla_dsl.methods.transient.forward import Passage
from cosimla_dsl.methods.transient.solution import Payoffs, TransientSolution
from cosimla_dsl.methods.transient.timed_clones import ARRIVED, BROOD, Ascent, run_ensembles
from cosimla_dsl.methods.transient.timed_paths import (
    CELLS,
    Batch,
    Dial,
    Experiment,
    Harvest,
    Pilot,
    run_batch,
    run_pilot,
)
from cosimla_dsl.options import Options
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime import lanes
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.simulation.accumulators import add_by_key
from cosimla_dsl.simulation.bundle import Timekeeping
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.explosion import stranded
from cosimla_dsl.structure.rare_events import Event, rare_events

_FEWEST = 32  # units; fewer say too little of a skew
_FIRST_PILOT, _LARGEST_PILOT, _PILOT_STEPS, _PILOT_SHARE = 16, 2048, 1 << 22, 16
_BATCH_STEPS, _BATCH_NUMBERS = 1 << 23, 1 << 18  # a batch has at most about so many steps, and states times columns
_HOLDING_WORK = 2.3  # times a plain step at most, as measured: a path to a deadline draws its holding times too
_PATH_WORK, _COLUMN_WORK, _DIAL_WORK = 40.0, 4.0, 25.0  # to start a path or hand it back; and to read one dial
_LOOK_WORK = 250.0  # to find a clone's level on one route, and to resample it
_SPARSE_RECORD = 16  # most of the room for clocks stays empty, and takes no place in the cache
_ENSEMBLES = 8  # in a batch


class IndependentPaths(TransientMethod):
    """A unit is one path. Paths start at the exits of a `passage`, or with none, in the initial state."""

    serves = Need.DEADLINE | Need.CLOCKS
    refusal = "--estimator simulation gives only measures with a time bound, not the long-run `{kind}`"
    checks: ClassVar[Mapping[Cause, Check]] = {**TransientMethod.checks, Cause.THINNED_EXITS: thinned_exits}
    paths_in_unit = 1

    def __init__(self, context: Context, measures: Sequence[Measure], passage: Passage | None = None) -> None:
        super().__init__(context, measures, passage)
        if self.observables[-1].time == math.inf:
            hint = "give a time after `within`, or use --estimator auto"
            raise CosimlaError("paths cannot be simulated for an infinite time", measures[0].node.span, hint)
        self.name = "cosimla" if passage else "simulation"
        self.description = f"A: up to {counted(self.states, 'state')}" if passage else "independent paths"
        self.readings = (
            passage.readings if passage else {observable: Reading(followed=1.0) for observable in self.observables}
        )
        self.exits = (passage and passage.exits) or Exits.at_the_start(context.initial[0])
        dials = tuple(map(self._dial, self.observables))
        self.experiment = Experiment(
            context.program,
            Timekeeping.of(context.compiled),
            self.exits,
            dials,
            context.budget.path_limit(context.step_work),
        )
        self.pilot = self._run_pilot()
        # A median is a value that paths really take, so those that take it add exactly nothing.
        centres = [float(np.sort(each)[len(each) // 2]) if len(each) else 0.0 for each in self.pilot.readings]
        self._centres = dict(zip(self.observables, centres, strict=True))
        dials = tuple(dial._replace(centre=centre) for dial, centre in zip(dials, centres, strict=True))
        self.experiment = self.experiment._replace(dials=dials)
        self.costs = np.array([self.pilot.steps / self.pilot.states.shape[1]])
        self.restart(np.zeros(1, np.int64))

    @property
    def counts(self) -> Ints:
        return np.array([self.payoffs.units.sum()], np.int64)

    @property
    def steps(self) -> int:
        return self._steps

    @property
    def least(self) -> int:
        return min(_FEWEST, self.context.options.paths or _FEWEST)

    @property
    def step_work(self) -> float:
        dials, program = self.experiment.dials, self.context.program
        handing = _PATH_WORK + _COLUMN_WORK * (program.width + program.layout.sum_count) + program.restart_work
        each = handing * len({dial.time for dial in dials}) + _DIAL_WORK * len(dials)
        return float(self._timed_step_work + each / self.costs[0])

    @property
    def _timed_step_work(self) -> float:
        """Clocks draw their times in any case."""
        return self.context.step_work * (1.0 if self.context.program.has_clocks else _HOLDING_WORK)

    @property
    def visited(self) -> Ints:
        """States of the pilot's paths, over the whole time."""
        return self.pilot.states.reshape(-1, self.context.program.width)

    def restart(self, planned: Ints) -> None:
        self._steps = 0
        self.payoffs = Payoffs.empty(self._centres, CELLS, float(self.exits.weights.sum()), self.paths_in_unit)

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        done, wanted, meter = int(self.counts[0]), int(counts[0]), self.context.meter
        size = self._batch_size(wanted - done)
        batches = [Batch((*stream, first), first, min(size, wanted - first)) for first in range(done, wanted, size)]
        with self.context.compiled.explaining():
            try:
                harvests = self._run(batches)
            except KernelFault as fault:
                raise self._explained(fault) from None
        for harvest in harvests:
            self._keep(harvest)
            self._steps += harvest.steps
            meter.steps, meter.paths = meter.steps + harvest.steps, meter.paths + harvest.paths
        self.payoffs.units = np.ceil((wanted - np.arange(CELLS)) / CELLS).clip(0.0).astype(float)
        self.costs = np.array([self._steps / wanted])
        return ()

    def solve(self, cell_weights: Floats | None = None) -> TransientSolution:
        return TransientSolution(self.readings, self.ranges, self.payoffs, cell_weights)

    def sections_of(self, count: int) -> Ints:
        return np.arange(CELLS) % count

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        return IndependentPaths(self.context, measures, self.passage)

    def _dial(self, observable: Observable) -> Dial:
        compiled = self.context.compiled
        labels = compiled.label_column(observable.labels) if observable.labels else 0
        return Dial(
            observable.time, compiled.columns[observable.level], observable.cumulative, observable.killed, labels
        )

    def _run_pilot(self) -> Pilot:
        context = self.context
        context.log.progress("pilot run", None)
        try:
            pilot = run_pilot(self.experiment, context.streams.named("timed pilot", 0), _FIRST_PILOT)
            steps = min(_PILOT_STEPS, context.run_steps / _PILOT_SHARE)
            count = int(
                min(steps * _FIRST_PILOT / pilot.steps, _LARGEST_PILOT, _BATCH_NUMBERS / context.program.path_width)
            )
            if count > 2 * _FIRST_PILOT:
                context.meter.steps += pilot.steps
                pilot = run_pilot(self.experiment, context.streams.named("timed pilot", 1), count)
        except KernelFault as fault:
            raise self._explained(fault) from None
        context.meter.steps += pilot.steps
        return pilot

    def _explained(self, fault: KernelFault) -> Exception:
        context = self.context
        if fault.status != lanes.STRANDED and not context.compiled.overflowed(fault):
            return fault
        limit = self.experiment.step_limit if fault.status == lanes.STRANDED else None
        return stranded(context.program, context.model, fault.state, self.observables[-1].time, limit) or fault

    def _batch_size(self, count: int) -> int:
        """At least two batches, for two cores; and not so small that lanes stand empty."""
        program = self.context.program
        numbers = program.width + program.layout.sum_count + program.timetable.record / _SPARSE_RECORD
        most = min(_BATCH_STEPS / self.costs[0], _BATCH_NUMBERS / numbers)
        return max(int(min(max(most, 4 * lanes.LANES), (count + 1) // 2)), 1)

    def _run(self, batches: list[Batch]) -> list[Harvest]:
        return list(self.context.pool.map(run_batch, self.experiment, batches))

    def _keep(self, harvest: Harvest) -> None:
        payoffs = self.payoffs
        for observable, sums in zip(self.observables, harvest.sums, strict=True):
            payoffs.sums[observable] += sums
        for number, (visits, weights) in harvest.visits.items():
            table, counts = payoffs.visits.get(self.observables[number]) or (HashTable(3), np.zeros(0))
            payoffs.visits[self.observables[number]] = table, add_by_key(table, counts, visits, weights)


class WeightedEnsembles(IndependentPaths):
    """A unit is one weighted ensemble, from the initial state."""

    serves = Need.DEADLINE | Need.CLOCKS | Need.CLONES
    paths_in_unit = BROOD

    @classmethod
    def objection(cls, measure: Measure, options: Options) -> str | None:
        """Clones carry weights and need a last time, so they give no law, no `next` and no infinite deadline."""
        if measure.labels or measure.horizon.by_jumps or measure.horizon.for_ever:
            return f"--estimator {options.estimator} cannot give this measure with a time bound"
        return super().objection(measure, options)

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        paths = IndependentPaths(context, measures)
        return cls.taking_over(paths, measures) or [paths]

    @classmethod
    def taking_over(cls, method: Method, wanted: Sequence[Measure]) -> list[Method]:
        """Clones for those of the wanted measures that have a rare event; and what is left of the method for the rest.

        Measures that differ from those only in their times get clones too. If none has a rare event, it is empty.
        """
        context, numbering, events = method.context, Numbering(), dict[int, list[Event]]()

        def reward_of(measure: Measure) -> int:
            return numbering.of(measure.node.args[0])

        for measure in wanted:
            if not measure.labels and reward_of(measure) not in events:
                found = rare_events(context.model, measure, method.visited)
                events[reward_of(measure)] = [event for event in found if event.levels]
        rare = [measure for measure in method.measures if events.get(reward_of(measure)) and not measure.labels]
        others = [measure for measure in method.measures if measure not in rare]
        if not rare:
            return []
        clones = cls(context, rare, [event for each in events.values() for event in each])
        return [clones, method.restricted_to(others)] if others else [clones]

    def __init__(self, context: Context, measures: Sequence[Measure], events: Sequence[Event]) -> None:
        super().__init__(context, measures)
        self.name, self.description = "multilevel", "weighted ensembles"
        self._routes = [(event, level) for event in events for level in event.levels]
        there = ir.Const(ir.Type.REAL, ARRIVED)
        levels = [when(event.condition, there, level) if event.condition else level for event, level in self._routes]
        program, formulas = with_functions(context.program, context.model, levels)
        self._ascent = Ascent(self.experiment._replace(program=program), formulas)
        self.costs = self.costs * BROOD
        self._looks_per_step = 0.0

    @property
    def step_work(self) -> float:
        handing = _LOOK_WORK * len(self._routes) + _COLUMN_WORK * self.context.program.width
        return self._timed_step_work + self._looks_per_step * (handing + self.context.program.restart_work)

    @property
    def plain_steps(self) -> float:
        return float(self.counts[0] * BROOD * self.pilot.steps / self.pilot.states.shape[1])

    @property
    def pursued(self) -> frozenset[ir.Expr]:
        """The parts of the rewards that belong to the events which clones have got to."""
        pairs = zip(self._routes, self._arrivals, strict=True)
        return frozenset(node for (event, _), arrivals in pairs if arrivals for node in event.nodes)

    def restart(self, planned: Ints) -> None:
        super().restart(planned)
        self._arrivals: Ints = np.zeros(1, np.int64)

    def _batch_size(self, count: int) -> int:
        return max(min(_ENSEMBLES, (count + 1) // 2), 1)

    def _run(self, batches: list[Batch]) -> list[Harvest]:
        broods = list(self.context.pool.map(run_ensembles, self._ascent, batches))
        self._arrivals = self._arrivals + sum(brood.arrivals for brood in broods)
        self._looks_per_step = sum(each.looks for each in broods) / sum(each.harvest.steps for each in broods)
        return [brood.harvest for brood in broods]
