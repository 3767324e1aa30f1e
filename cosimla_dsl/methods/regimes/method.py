"""The method that forces slow rules: calm paths in each regime, and excursions from each."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.inference.error_terms import Cause, Remedy
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, forced_in_time_average
from cosimla_dsl.methods.regimes import checks
from cosimla_dsl.methods.regimes.design import RegimeDesign
from cosimla_dsl.methods.regimes.discovery import OutOfReach
from cosimla_dsl.methods.regimes.excursions import ExcursionTask, run_excursions
from cosimla_dsl.methods.regimes.slow_rules import SlowRules
from cosimla_dsl.methods.regimes.solution import JoinedRegimes, Sample
from cosimla_dsl.methods.remedies import ForceSlowRules
from cosimla_dsl.methods.restart.method import Restart
from cosimla_dsl.result.approach import Way
from cosimla_dsl.result.table import counted
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.landscape import Mode
from cosimla_dsl.structure.pilot import spaced

_ROWS = 32  # independent tallies of the excursions. More would give more degrees of freedom, and a larger least sample
_TASK_STEPS = 1 << 24  # some tenths of a second
_LARGEST_SIZE = 64  # excursions in one row of a task; a larger task would be no faster
_SEEN_STATES = 256  # of the excursions, that are kept for the checks


class ForcedRegimes(Method):
    """Forces the slow rules of a chain, and weighs the regimes between which they switch.

    Its strata are the steps of the calm paths, if there is a regime, and units of excursions.
    A unit is one excursion for each source and slow rule, with its clones and its later generations.
    """

    name = "multilevel"
    way = Way.FORCING
    serves = Need.AVERAGES | Need.SPREAD | Need.FIRST_PASSAGE
    may_force = False
    checks: ClassVar[Mapping[Cause, Check]] = checks.BY_CAUSE

    @classmethod
    def start(cls, context: Context, measures: Sequence[Measure]) -> list[Method]:
        """Return this method for those of the measures that it can give; or nothing, if it does not suit the chain."""
        model = context.model
        own = [measure for measure in measures if not cls.objection(measure, context.options)]
        is_plain = not (model.has_clocks or model.timeline or context.horizon.discount or context.is_tilted)
        if not (own and is_plain and context.starts is None and (slow := SlowRules.of(context))):
            return []
        context.log.progress("forcing the slow rules", None)
        try:
            forced = cls(context, own, RegimeDesign(context, own, slow))
        except (OutOfReach, KernelFault) as obstacle:
            why = obstacle if isinstance(obstacle, OutOfReach) else "the model has a fault where they lead"
            context.log.reasons.append(f"the slow rules are not forced, because {why}")
            return []
        names = ", ".join(dict.fromkeys(f"`{model.rules[k].name.partition('[')[0]}`" for k in slow.numbers))
        context.log.reasons.append(f"multilevel with forced firings, because paths would too seldom see {names} fire")
        return [forced]

    def __init__(self, context: Context, measures: Sequence[Measure], design: RegimeDesign) -> None:
        super().__init__(context, measures)
        self.design = design
        self.calm = Restart(design.context, measures, design) if design.regimes else None
        self.costs = np.ones(2 if self.calm else 1)
        self.description = "forced slow rules" + f", {counted(len(design.regimes), 'regime')}" * (
            len(design.regimes) > 1
        )
        columns = design.columns.payoffs.stop + design.program.layout.sum_count
        self._tallies = np.zeros((_ROWS, len(design.sources), columns))  # summed over each row's units
        self._units = self._steps = 0  # of the excursions
        self._overhead = 0.0  # their work beyond that of their steps
        self._seen = context.initial[:0]
        self.strays = context.initial[:0]  # where excursions were given up
        self._may_discover = True

    @property
    def counts(self) -> Ints:
        return np.array([self.calm.steps, self._units] if self.calm else [self._units])

    @property
    def steps(self) -> int:
        return self._steps + (self.calm.steps if self.calm else 0)

    @property
    def step_work(self) -> float:
        calm_work = self.calm.steps * self.calm.step_work if self.calm else 0.0
        work = calm_work + self._steps * self.design.context.step_work + self._overhead
        return work / self.steps if self.steps else self.design.context.step_work

    @property
    def visited(self) -> Ints:
        return np.concatenate([self._seen, *(spaced(each.states, _SEEN_STATES) for each in self.design.regimes)])

    @cached_property
    def pursued(self) -> frozenset[ir.Expr]:
        return frozenset(node for each in self.design.events if each not in self.design.unforced for node in each.nodes)

    @property
    def modes_to_weigh(self) -> list[Mode]:
        """All the chain's modes. Even one behind a slow switch should be a regime, or lie on an excursion's way."""
        return self.context.structure.landscape.modes

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        """Force the moves that are rare in the calm chain too, such as the unlikely outcome of a draw."""
        return (
            forced_in_time_average(replace(evidence, method=self.calm, solution=evidence.solution.calm))
            if self.calm
            else None
        )

    def restart(self, planned: Ints) -> None:
        if self.calm:
            self.calm.restart(np.maximum(planned[:1], self.design.least_calm_steps))
        self._tallies, self.strays = np.zeros_like(self._tallies), self.strays[:0]
        self._units, self._steps, self._overhead = 0, 0, 0.0

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        if self.calm:
            yield from self.calm.extend(np.maximum(counts[:1], self.design.least_calm_steps), (*stream, 0))
        if self.costs[-1] == 1:  # the cost of a unit is not known yet
            self._add_excursions([1], (*stream, 1))
        if (wanted := max(round((int(counts[-1]) - self._units) / _ROWS), int(not self._units))) > 0:
            size = int(np.clip(_TASK_STEPS * len(self.design.sources) / (_ROWS * self.costs[-1]), 1, _LARGEST_SIZE))
            tasks = min(max(-(-wanted // size), 2), wanted)
            self._add_excursions([(wanted + k) // tasks for k in range(tasks)], (*stream, 2))
        if len(self.strays) and self._may_discover:
            yield ForceSlowRules()

    def refine(self, remedy: Remedy) -> list[Method]:
        """Take in the regime in which an excursion has stayed, if it is one."""
        if isinstance(remedy, ForceSlowRules):
            self._may_discover = False
            with suppress(OutOfReach, KernelFault):
                return [ForcedRegimes(self.context, self.measures, self.design.with_regime_at(self.strays[0]))]
        return []

    def solve(self, cell_weights: Floats | None = None) -> JoinedRegimes:
        design = self.design
        none = np.zeros((0, 0, design.first_sum + design.program.layout.sum_count))
        cells, calm = (self.calm.cells(), self.calm.tallies) if self.calm else (None, none)
        excursions = self._tallies * (_ROWS / self._units)
        return JoinedRegimes(design, Sample(cells, calm, excursions, self._units, self._steps), cell_weights)

    def sections_of(self, count: int) -> Ints:
        rows = np.arange(_ROWS) % count
        return np.concatenate([self.calm.sections_of(count), rows]) if self.calm else rows

    def _add_excursions(self, sizes: list[int], stream: tuple[int, ...]) -> None:
        """Run one task of each size from every source, and add their tallies. Stop early if a path strays."""
        design, count = self.design, len(self.design.sources)
        tasks = [
            ExcursionTask((*stream, k, number), design.plans[number], source, _ROWS, size)
            for k, size in enumerate(sizes)
            for number, source in enumerate(design.sources)
        ]
        seen = [self._seen]
        with self.context.compiled.explaining():
            for k, result in enumerate(self.context.pool.map(run_excursions, design.programs, tasks)):
                self._tallies[:, k % count] += sizes[k // count] * result.tallies
                self._steps += result.steps
                self._overhead += design.charge_excursions(result)
                self.strays = np.concatenate([self.strays, result.strays])[:1]
                seen.append(spaced(result.seen, _SEEN_STATES))
                if len(self.strays) and (k + 1) % count == 0:
                    sizes = sizes[: (k + 1) // count]
                    break
        self._seen = spaced(np.concatenate(seen), _SEEN_STATES)
        self._units += _ROWS * sum(sizes)
        self.context.meter.paths += _ROWS * sum(sizes) * count
        self.costs = np.append(self.costs[:-1], self._steps / self._units)
