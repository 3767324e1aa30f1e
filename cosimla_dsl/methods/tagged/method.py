"""The method that solves for sums over sojourns. Its set of counts grows until few enough sojourns are lost."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from copy import copy
from typing import ClassVar, cast

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.algebra.solution import StalledError
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.interval import Scatter, Spread
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.measures.sojourn import SojournSum
from cosimla_dsl.methods.base import Method, WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import WORTH_A_WARNING, Check, Evidence
from cosimla_dsl.methods.remedies import Adopt, LoseLess
from cosimla_dsl.methods.tagged.chain import Endings, tagged_chains
from cosimla_dsl.methods.tagged.counts import CountSet
from cosimla_dsl.methods.tagged.kinds import Sums
from cosimla_dsl.methods.tagged.laws import CountLaw, count_law
from cosimla_dsl.methods.tagged.schedule import Schedule
from cosimla_dsl.methods.tagged.steady import Steady
from cosimla_dsl.methods.tagged.stepping import Effort
from cosimla_dsl.methods.tagged.varying import Varying
from cosimla_dsl.methods.time_varying.frozen import Unsolvable
from cosimla_dsl.methods.transient.growth import pass_allowance, relative_goal
from cosimla_dsl.result.table import counted
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.survey import typical_count

_FIRST_LOSS = 1e-4  # of the relative goal. One solve then serves a chance down to a few in a thousand
_LOSS_MARGIN = 10.0  # for functions, rates and ways back that are larger beyond the set than in it
_LEAST_LOSS = 1e-150  # with the margins below it, a smaller one would come near underflow
_FIRST_SIZE, _GROWTH = 64, 1.5  # of the set. A larger factor saves solves, and ends with more states than are needed
_SMALL_SET = 5000  # states. Up to here the set grows even if nothing shows that this will help
# The most states, by the number of variables that take more than a few values. Beyond them a simulation is quicker.
_MOST_STATES, _FEW_VALUES = (200_000, 200_000, 200_000, 60_000, 10_000), 3
_MOST_NUMBERS = 1.6e7  # in the table of one rule's steps. It takes about a second to list, each time that the set grows
_LARGE_CHAIN = 100_000  # states of a tagged job. From here on, the set grows only while that halves the loss
_MOST_WORK, _WORK_IF_EXACT = 3e10, 1e12  # of the passes through time in one solve. It also bounds their memory
_SHOWN_STATES = 256  # to the checks that look for other modes


class Solved:
    """The sums, as a solution. Each leaves its number and its slope on the tape."""

    simulated = False

    def __init__(self, sums: Sums, numbers: Mapping[ir.Measure, int]) -> None:
        self._sums, self._numbers, self.key = sums, numbers, object()

    def sojourn_sum(self, leaf: ir.Measure) -> Value:
        number = self._numbers[leaf]

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[self.key].append((number, float(gradient)))
            tape.solver_error += abs(float(gradient)) * self._sums.rounding[number]

        return Value(self._sums.values[number], backward)

    def spread(self, tape: Tape) -> Spread:
        nothing, strata = np.zeros(0), np.zeros(0, np.int64)
        return Spread.of(Scatter(nothing, strata, 0), nothing, strata)


def _lost_sojourns(evidence: Evidence[TaggedJob, Solved]) -> ErrorTerm | None:
    """The sojourns that were not followed, times what they could have added; and the error of quadrature."""
    method, estimate = evidence.method, evidence.estimate
    sums = method.sums
    stakes = _LOSS_MARGIN * method.lost * np.where(sums.sizes > 0, sums.sizes, 1.0) + sums.quadrature
    error = float(sum(abs(slope) * stakes[number] for number, slope in evidence.slopes))
    if math.isnan(estimate.value) or (error > estimate.goal and not estimate.value):
        # A sum of 0 may only mean that the set is too small, but it is more often true.
        remedy = LoseLess(evidence.measures, 0.0, needed=True) if method.count_states < _SMALL_SET else None
        return ErrorTerm(Cause.LOST_PROBABILITY, error, remedy=remedy) if method.lost else None
    if error <= estimate.goal / 2:
        is_rounding = method.is_complete and error <= estimate.solver_allowance and not sums.quadrature.any()
        return (
            ErrorTerm(Cause.ROUNDING, error, Basis.PROVED) if is_rounding else ErrorTerm(Cause.LOST_PROBABILITY, error)
        )
    remedy = LoseLess(evidence.measures, estimate.goal / 2 / error, needed=True)
    is_serious = not error <= WORTH_A_WARNING * estimate.size
    return ErrorTerm(Cause.LOST_PROBABILITY, error, serious=is_serious, facts={"of_jobs": True}, remedy=remedy)


class TaggedJob(WithoutSample):
    """Solves the chain of one tagged job. It raises `Unsolvable` if there is none, or if that is too large."""

    name = "cosimla"
    serves = Need.SOJOURNS
    checks: ClassVar[Mapping[Cause, Check]] = {Cause.LOST_PROBABILITY: _lost_sojourns}
    weighs_classes = True

    def __init__(self, context: Context, measures: Sequence[Measure]) -> None:
        super().__init__(context, measures)
        sums = cast(Sequence[SojournSum], measures)
        self.costs, self._numbers = np.zeros(0), {each.leaf: number for number, each in enumerate(sums)}
        self._schedule = Schedule(sums[0].source, sums[0].inside, [each.f for each in sums], sums[0].deadline)
        self._endings, self._is_exhausted = Endings(self._schedule.functions), False
        self._must_solve, self._last_lost = context.options.estimator == "exact", math.inf
        self._tolerated: float = _FIRST_LOSS * relative_goal(context.options)
        if not self._must_solve:
            _require_few_typical_states(context, self._schedule)
        self._counts = CountSet(self._schedule, self._effort().cut, math.inf if self._must_solve else _MOST_NUMBERS)
        self._counts.grow(np.array([self._schedule.model.initial]), _FIRST_SIZE)
        self._solve()
        context.log.reasons.append("the sojourns were solved for, by the chain of one tagged job")

    def _effort(self) -> Effort:
        if self._must_solve:
            return Effort(_WORK_IF_EXACT, self._tolerated)
        return Effort(min(pass_allowance(self.context, alone=False).work, _MOST_WORK), self._tolerated)

    def _solve(self) -> None:
        """Grow the set until no more than the tolerated share of the sojourns is lost, and find the sums."""
        try:
            while not self._solved_on_present_set():
                pass
        except StalledError:
            raise Unsolvable("a linear system is too large to solve") from None

    def _solved_on_present_set(self) -> bool:
        counts, effort = self._counts, self._effort()
        law, can_grow = count_law(counts, effort), len(counts.border) > 0
        if can_grow and law.exits.sum() > self._tolerated:
            self._grow(counts.border[law.exits >= self._tolerated / len(law.exits)])
            return False
        chains = tagged_chains(counts, self._endings)
        rates = [chains[stretch.regime].entry_rates for stretch in law.stretches]
        per = self._schedule.last_entry if self._schedule.is_long_run and self._schedule.varies else 1.0
        entering = sum(stay @ rate for stay, rate in zip(law.stays, rates, strict=True)) / per
        if not entering:
            if can_grow and counts.size < _SMALL_SET and law.stretches:
                self._grow(counts.border)
                return False
            raise self._no_sojourns()
        sojourns = (
            Varying(counts, chains, self._endings, law, effort)
            if self._schedule.varies
            else Steady(counts, chains[0], self._endings, law, effort)
        )
        if can_grow and sojourns.lost > _LOSS_MARGIN * self._tolerated * entering:
            if chains[0].size > _LARGE_CHAIN and sojourns.lost > self._last_lost / 2 and not self._must_solve:
                raise Unsolvable("a job can stay while the counts grow far beyond their usual values")
            self._last_lost = sojourns.lost
            self._grow(counts.border)
            return False
        sums = sojourns.sums()
        if np.isnan(sums.values).any():
            raise Unsolvable("a function of the sojourn has no mean")
        self.sums, self.lost = sums, sums.lost + _misplaced(counts, law, rates) / per
        self._lost_share, self._states = float(self.lost / entering), counts.points[: counts.size]
        self._likeliest = np.argsort(-sum(law.stays))
        self.count_states, self.states = counts.size, counts.size + chains[0].size
        self.is_complete = not (can_grow or counts.cuts_draws)
        self.name = "exact" if self.is_complete else "cosimla"
        self.description = f"A: {counted(counts.size, 'state')}, and {chains[0].size:,} of a tagged job"
        return True

    def _grow(self, seeds: Ints) -> None:
        counts, context = self._counts, self.context
        dimensions = int(np.count_nonzero(np.ptp(counts.points, axis=0) >= _FEW_VALUES))
        if counts.size >= _most_states(dimensions) and not self._must_solve:
            raise Unsolvable(f"more than {counts.size:,} states of the counts matter")
        if counts.size >= context.options.max_states:
            raise Unsolvable("more states matter than --max-states allows")
        if self._schedule.is_long_run and counts.size > _SMALL_SET // 8 and context.structure.landscape.escapes:
            raise Unsolvable("the chain can drift away for ever")
        counts.grow(seeds, math.ceil(_GROWTH * counts.size))

    def _no_sojourns(self) -> CosimlaError:
        schedule = self._schedule
        places = ", ".join(f"`{schedule.model.variables[index].name}`" for index in schedule.inside)
        when = "in the long run" if schedule.is_long_run else f"before the time {schedule.deadline:g}"
        hint = "the jobs that `init` puts there do not count"
        hint += "; `within t` asks about those that enter before t" if schedule.is_long_run else ""
        message = f"there is no sojourn to measure: no job enters {places} from elsewhere {when}"
        return CosimlaError(message, self.measures[0].leaf.span, hint)

    def refine(self, remedy: Remedy) -> list[Method]:
        if self._is_exhausted or not isinstance(remedy, LoseLess | Adopt) or self._lost_share <= _LEAST_LOSS:
            return []
        self._is_exhausted = True  # its set is handed on, and may grow whether or not that helps
        better, present = copy(self), min(self._tolerated, self._lost_share)
        factor = remedy.factor if isinstance(remedy, LoseLess) else 0.0
        better._tolerated = max(present * min(factor, 1.0) / _LOSS_MARGIN, present**2, _LEAST_LOSS)
        try:
            self._counts.tail = better._effort().cut
            self._counts.grow(self._counts.border[:0], 0)
            better._solve()
        except Unsolvable:
            return []
        better._is_exhausted = False
        return [better] if better.lost < self.lost / 2 else []

    @property
    def visited(self) -> Ints:
        """Some states of the set, in the variables of the model that the checks look at."""
        states = self._states[spaced(self._likeliest, _SHOWN_STATES)]
        columns = {
            variable.name: column for variable, column in zip(self._schedule.model.variables, states.T, strict=True)
        }
        own = self.context.model.variables
        return np.column_stack([columns.get(each.name, np.full(len(states), each.initial)) for each in own])

    def solve(self, cell_weights: Floats | None = None) -> Solved:
        return Solved(self.sums, self._numbers)


def _most_states(dimensions: int) -> int:
    return _MOST_STATES[min(dimensions, len(_MOST_STATES) - 1)]


def _require_few_typical_states(context: Context, schedule: Schedule) -> None:
    """Give up at once if a pilot run shows that even the bulk of the long-run law has too many states for a set.

    With few variables the pilot run is not made, since it would cost more than the attempt that it could save.
    """
    model = schedule.model
    written = {index for rule in model.rules for update in rule.updates for index in update.written}
    if not schedule.is_long_run or len(written) < len(_MOST_STATES) - 1:
        return
    names = {model.variables[index].name for index in written}
    columns = [number for number, variable in enumerate(context.model.variables) if variable.name in names]
    states = context.structure.settled.snapshots[:, :, columns].reshape(-1, len(columns))
    most = _most_states(int(np.count_nonzero(np.ptp(states, axis=0) >= _FEW_VALUES)))
    if typical_count(states) > most:
        raise Unsolvable(f"more than {most:,} states of the counts matter")


def _misplaced(counts: CountSet, law: CountLaw, entry_rates: Sequence[Floats]) -> float:
    """About how many sojourns may be wrong because the counts leave their set.

    These are the ones that would begin beyond it, at its highest rate of entry, and those that are under way then.
    """
    jobs, total = counts.points[: counts.size, counts.schedule.inside].sum(axis=1), 0.0
    for stretch, stay, rates in zip(law.stretches, law.stays, entry_rates, strict=True):
        total += law.lost * stay.sum() * rates.max() + stay @ (counts.matrices[stretch.regime].leaks * jobs)
    return float(total)
