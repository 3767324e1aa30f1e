"""Independent paths that follow their jobs up to a deadline, and on until every sojourn that counts has ended."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.advice import MoreWork
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.clocks.atoms import atoms_of
from cosimla_dsl.errors import BudgetError, CosimlaError
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, Remedy, serious
from cosimla_dsl.inference.interval import Scatter, Spread
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import PATH_ROUNDING, MomentSlope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.clocks import constant_values
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.sojourn import SojournSum
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.forced_moves import ForcedMoves, rare_moves
from cosimla_dsl.methods.jobs.method import JobSimulation, no_sojourn, unseen_switch
from cosimla_dsl.methods.jobs.paths import Outcome, Trip, time_of
from cosimla_dsl.runtime.agenda import TIE, USAGE
from cosimla_dsl.simulation import faults
from cosimla_dsl.simulation.budget import LEAST_PATH_LIMIT
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS

_CELLS = 512  # path k is added to cell k % 512, so memory is flat. So many still show a heavy tail
_TASK_STEPS = 1 << 19  # a twentieth of a second, of which setting up is about 1%
_MISSED_TIMES = 12  # that should have outlasted the longest to end. If none did, something cancels the long ones
_LATE_PARTS = 64  # a sojourn that outlasts the deadline by one part in so many of the budget may never end
_FORCED_PATH_LENGTHS = 2  # times the steps of a usual path, that each forced one may always take
_JUST_AFTER_ZERO = 1e-300


class PathMeans:
    """The mean of each column over independent paths, which have been added up in cells."""

    simulated = True

    def __init__(self, sums: Floats, paths: Ints, columns: Mapping[Any, int], cell_weights: Floats | None) -> None:
        self._sums, self._paths, self._columns, self.key = sums, paths, columns, object()
        weights = np.ones(len(paths)) if cell_weights is None else cell_weights
        self.means: Floats = np.sum(sums * weights[:, None], axis=0) / np.sum(paths * weights)

    def sojourn_sum(self, leaf: ir.Measure) -> Value:
        return self._mean(leaf)

    def moment(self, observable: Observable) -> Value:
        return self._mean(observable)

    def _mean(self, what: ir.Measure | Observable) -> Value:
        column = self._columns[what]

        def backward(slope: Any, tape: Tape) -> None:
            tape.terms[self].append((column, slope))
            tape.solver_error += PATH_ROUNDING * float(abs(slope * self.means[column]))
            if isinstance(what, Observable):
                tape.terms[self.key].append(MomentSlope(what, 0.0, 1, slope))

        return Value(self.means[column], backward)

    def slopes(self, tape: Tape) -> Floats:
        """How a result moves with the mean of each column."""
        slopes = np.zeros(len(self.means))
        for column, slope in tape.terms.get(self, []):
            slopes[column] += slope
        return slopes

    def spread(self, tape: Tape) -> Spread:
        slopes, count = self.slopes(tape), self._paths.sum()
        read = np.flatnonzero(slopes)  # a time course has thousands of columns, and a query reads one or two
        pulls = np.sum((self._sums[:, read] - self._paths[:, None] * self.means[read]) * slopes[read], axis=1) / count
        # A cell pulls the mean towards itself, and so understates its own deviation.
        influences = pulls / np.sqrt(np.maximum(1 - self._paths / count, 1 / count))
        scatter = Scatter(influences, np.zeros(len(pulls), np.int64), len(pulls) - 1)
        exposure = np.sum(np.abs(slopes) * np.where(self.means, np.abs(self.means), 1.0))
        return Spread.of(scatter, np.array([exposure]), np.array([count]))


def _heavy_clock(evidence: Evidence["WholePaths", PathMeans]) -> ErrorTerm | None:
    """Whether a function that grows with the sojourn rests on longer times of a clock than the sample has drawn.

    The deadline does not cut those off, since a sojourn is followed to its end.
    """
    power = max(evidence.method.sojourns.powers.get(each.leaf, 0.0) for each in evidence.measures)
    clocked = [(rule.name, rule.clock) for rule in evidence.context.model.rules if rule.clock]
    terms = []
    for (name, clock), usage in zip(clocked, evidence.method.usage, strict=True) if power else ():
        if clock.law.has_atoms or not usage[USAGE.sets] or not (args := constant_values(clock.args)):
            continue
        atoms, index = atoms_of(clock.law.name, tuple(args)), clock.law.tail_index(args)
        if atoms.beyond(usage[USAGE.longest]) * usage[USAGE.sets] >= _MISSED_TIMES:
            continue
        if index <= 2 * power:
            lacks = "" if index > power else "mean" if index <= 1 else f"moment of order {power:g}"
            return serious(Cause.CLOCK_TAIL, rule=name, index=index, lacks=lacks, is_endless=not index)
        seen = atoms.exceeded_with(1 / usage[USAGE.sets])
        share = atoms.share_beyond(seen, power)
        error = evidence.estimate.size * share / (1 - share) if share < 1 else math.inf
        terms.append(evidence.unseen(Cause.CLOCK_TAIL, error, rule=name, time=seen))
    return max(filter(None, terms), key=lambda term: term.size, default=None)


class WholePaths(JobSimulation):
    """Follows jobs on independent paths from the start, for a deadline. The sample is counted in paths."""

    name, description = "simulation", "independent paths, with single jobs"
    serves = Need.SOJOURNS | Need.DEADLINE | Need.CLOCKS
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.CLOCK_TAIL: _heavy_clock,
        Cause.UNSEEN_REWARD: unseen_switch,
        Cause.UNSEEN_PATH: no_sojourn,
    }

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        if isinstance(measures[0], SojournSum):
            self._deadline = measures[0].deadline
        else:  # the events at an observable's time count
            self._deadline = max(each.time for each in self.observables) * (1 + 4 * TIE) + _JUST_AFTER_ZERO
        first_observable = self.column_count - len(self.observables)
        self._columns: dict[Any, int] = {each: first_observable + k for k, each in enumerate(self.observables)}
        self._columns |= self.column_of
        self._paths = 0
        self.restart(np.zeros(1, np.int64))

    @property
    def counts(self) -> Ints:
        return np.array([self._paths])

    @property
    def visited(self) -> Ints:
        return self._states[: max(self._paths, 1)]

    @property
    def has_long_paths(self) -> bool:
        """They are taken to be long until the first have shown otherwise."""
        return not self._paths or self.costs[0] > max(self.context.budget.path_limit(self.step_work), _TASK_STEPS)

    def restart(self, planned: Ints) -> None:
        if self._paths and self.has_long_paths:  # they have planned nothing but the number of the others
            return
        self._paths, self._sums = 0, np.zeros((_CELLS, self.column_count))
        self._states = self.context.initial.repeat(_CELLS, axis=0)
        self._clear()

    def extend(self, counts: Ints, stream: tuple[int, ...]) -> Iterable[Remedy]:
        wanted, width = int(counts[0]), self.context.program.width
        if wanted <= self._paths:
            return ()
        size, trip = max(int(_TASK_STEPS / self.costs[0]), 1), self._trip(self.context.initial[0], stream)
        trips = [
            replace(trip, stream=(*stream, k), legs=min(size, wanted - first), first_row=first, rows=_CELLS)
            for k, first in enumerate(range(self._paths, wanted, size))
        ]
        for each, outcome in zip(trips, self._run(trips), strict=True):
            cells = (each.first_row + np.arange(min(each.legs, _CELLS))) % _CELLS
            self._sums, self._states[cells] = self._sums + outcome.sums, outcome.readings[cells, :width]
        self.context.meter.paths += wanted - self._paths
        self._paths, self.costs = wanted, np.array([self.steps / wanted])
        return ()

    def solve(self, cell_weights: Floats | None = None) -> PathMeans:
        cells = np.arange(min(self._paths, _CELLS))
        return PathMeans(self._sums[cells], (self._paths - cells - 1) // _CELLS + 1, self._columns, cell_weights)

    def sections_of(self, count: int) -> Ints:
        return np.arange(min(self._paths, _CELLS)) % count

    def force_rare_moves(self, evidence: Evidence[Any, Any]) -> ForcedMoves | None:
        """A move's effect is the gap between the sums of two paths, of which only one has made it."""
        if not evidence.final:
            return None
        jumps, states = float(self.costs[0]), spaced(np.concatenate([self.context.initial, self.visited]), ORIGINS)
        moves = evidence.once("rare moves", lambda: rare_moves(evidence, states, self.steps, self._deadline / jumps))
        if not moves:
            return None
        gaps = evidence.once("forced paths", lambda: self._sums_from(moves.targets) - self._sums_from(moves.origins))
        effects = np.abs(np.sum(gaps * evidence.solution.slopes(evidence.tape), axis=1))
        return ForcedMoves(moves, jumps * np.nan_to_num(effects, nan=math.inf, posinf=math.inf), self.steps)

    def _sums_from(self, starts: Ints) -> Floats:
        """The sums of one path from each of these states, whose jobs count.

        They are NaN from the first path on that meets a fault, or for which too few steps are left.
        """
        stream, sums = self.context.streams.named("forced jobs"), np.full((len(starts), self.column_count), np.nan)
        left = self._forcing_steps + len(starts) * _FORCED_PATH_LENGTHS * float(self.costs[0])
        for k, start in enumerate(starts):
            trip = replace(self._trip(start, stream), counts_start=True, most_steps=left, most_late_steps=left)
            if left <= 0 or not (outcome := self._try(trip)):
                break
            sums[k], left = outcome.sums[0], left - outcome.steps
        return sums

    def _trip(self, start: Ints, stream: tuple[int, ...]) -> Trip:
        budget = self.context.budget
        most = budget.bundle_limit(self.step_work) / self.least
        late = max(LEAST_PATH_LIMIT, budget.step_limit(self.step_work) / _LATE_PARTS)
        return Trip(stream, start, self._time_in(start), 1, most, deadline=self._deadline, most_late_steps=late)

    def _stranded(self, outcome: Outcome, state: str) -> CosimlaError:
        span = self.measures[0].leaf.span
        if outcome.is_late:
            message = f"a sojourn in {self.places} may never end: one still went on long after the deadline, in {state}"
            return CosimlaError(message, span, [f"{self.ways_out}; check the rules", MoreWork()])
        time, steps = time_of(outcome.path), float(outcome.steps)
        needed = steps * self._deadline / time if time else math.inf
        more = faults.more_budget(self.least * needed, self.step_work)
        message = (
            f"a path needs too many steps to get to the deadline, and the budget does not finish {self.least} of them; "
            f"after {steps:.1e} steps, one was at the time {time:.3g}, in {state}"
        )
        return BudgetError(message, span, [*more, "ask for a shorter time"])
