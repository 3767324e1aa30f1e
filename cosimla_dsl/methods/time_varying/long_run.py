"""Measures with no deadline: the long run, `total` and `reach`, from the sums that `unending` finds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats, Ints
from cosimla_dsl.codegen.sums import HOLD, TIME, ZERO, Firing, Sum
from cosimla_dsl.inference.error_terms import RULED_OUT, Basis, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.interval import Scatter, Spread
from cosimla_dsl.inference.law import Law
from cosimla_dsl.inference.solution import Slope
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.ir.graph import substituted
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.ir.solutions import volume
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import WORTH_A_WARNING, Check, Evidence
from cosimla_dsl.methods.remedies import Adopt, LoseLess
from cosimla_dsl.methods.time_varying.earnings import Rewards
from cosimla_dsl.methods.time_varying.frozen import Unsolvable, as_written
from cosimla_dsl.methods.time_varying.unending import Totals, Unending
from cosimla_dsl.methods.transient.growth import relative_goal
from cosimla_dsl.result.table import counted
from cosimla_dsl.runtime.hash_table import HashTable
from cosimla_dsl.structure.pilot import spaced

_FIRST_LEAK_SHARE = 1e-5  # of the goal. One solve then serves a reward that is 10,000 times below its largest value
_LEAK_MARGIN = 8  # a repeat aims this many times lower than seems needed
_LOSS_MARGIN = 10.0  # for rewards and ways back that are larger beyond the sets than in them
_FIRST_ORDER_LOSS = 1e-3  # above this relative loss, the slopes of a ratio say little
_SMALL_CHAIN = 4096  # states; a chain with no more is solved whole, so that no mode of it can be missed
_WIDENING, _MOST_WIDENED = 4, 50_000  # the factor by which the sets grow to take in another mode, and up to what size
_SWITCH_STATES = 16  # how many states of the sets a reward's switches are tried in


class OneRow:
    """The sums as a reduced chain of one row, whose path is a whole period, or the whole way to the target."""

    simulated, start, class_count = False, 0, 1
    estimated, strata, classes = np.ones(1, np.bool_), np.zeros(0, np.int64), np.full(1, -1)

    def __init__(self, totals: Totals, columns: Mapping[Sum, int]) -> None:
        self._totals, self.columns, self.key = totals, columns, object()
        self.reached = np.array([totals.never > 0])

    def total(self, what: Sum) -> Value:
        totals, place = self._totals, self.columns.get(what)
        value, error = (totals.earned[place], totals.errors[place]) if place is not None else (0.0, 0.0)
        if what is TIME:
            value, error = totals.time, totals.share * totals.time

        def backward(gradient: Floats, tape: Tape) -> None:
            tape.terms[self.key].append(Slope(what, gradient))
            tape.solver_error += abs(float(gradient[0])) * error

        return Value(np.array([value]), backward)

    def long_run(self, amounts: Value) -> Value:
        return (amounts / self.total(TIME)).at(0)

    def solve(self, gains: Value) -> Value:
        return gains

    def at_start(self, values: Value) -> Value:
        return values.at(0)

    def across(self, what: Sum, values: Value) -> Value:
        """The chance of ending in a closed class, which is all that `reach` asks of this."""
        return Value(np.array([self._totals.never]))

    def law(self, number: int, confidence: float, stream: tuple[int, ...]) -> Law:
        (values, times), table = self._totals.laws[number], HashTable(2)
        table.add(values.view(np.int64))
        return Law.of(
            table, np.append(times / times.sum(), 0.0), np.zeros(len(table), np.bool_), 0.0, 2 * self._totals.share
        )

    def law_proxy(self) -> Value:
        return Value(1.0)

    def spread(self, tape: Tape) -> Spread:
        nothing = np.zeros(0)
        return Spread.of(Scatter(nothing, self.strata, 0), nothing, self.strata)


def _lost_probability(evidence: Evidence[PeriodicSolve, Any]) -> ErrorTerm:
    """The mass that the sets have lost, times what it could have earned. It is an estimate, and no bound."""
    method, estimate, lost = evidence.method, evidence.estimate, evidence.method.totals.lost
    if not is_linear(estimate.query.value) and lost > method.least_loss:
        loss = max(method.relative_loss(measure, evidence.solution) for measure in evidence.measures)
        if loss > _FIRST_ORDER_LOSS:
            remedy = LoseLess(evidence.measures, _FIRST_ORDER_LOSS / loss, needed=True)
            return ErrorTerm(Cause.LOST_PROBABILITY, serious=True, facts={"nonlinear": True}, remedy=remedy)
    error = 2 * _LOSS_MARGIN * lost if estimate.is_law else method.lost_error(evidence.slopes)
    if error <= estimate.goal / 2 or lost <= method.least_loss:
        return ErrorTerm(Cause.LOST_PROBABILITY, error)
    remedy = LoseLess(evidence.measures, estimate.goal / 2 / error if error < estimate.size else 0.0, needed=True)
    is_serious = not error <= WORTH_A_WARNING * estimate.size and not method.is_bounded(evidence.slopes)
    facts = {"unbounded": True, "lost": lost}
    return ErrorTerm(Cause.LOST_PROBABILITY, error, Basis.HEURISTIC, is_serious, facts, remedy=remedy)


def _counted_as_lost(evidence: Evidence[PeriodicSolve, Any]) -> ErrorTerm | None:
    """On the way to a target, all that leaves the sets is lost, wherever it goes. So no pilot run need look there."""
    return RULED_OUT if evidence.context.horizon.until else None


class PeriodicSolve(WithoutSample):
    """Solves a model that depends on time, with no deadline. It raises `Unsolvable` if no set holds the mass."""

    name = "cosimla"
    serves = Need.TIME_AVERAGES | Need.FIRST_PASSAGE
    checks: ClassVar[Mapping[Cause, Check]] = {
        Cause.LOST_PROBABILITY: _lost_probability,
        Cause.CLOCK_TAIL: lambda evidence: RULED_OUT,  # the only clocks are those that tell the time
        Cause.ESCAPE: _counted_as_lost,
        Cause.MISSED_MODE: _counted_as_lost,
    }
    weighs_classes = True
    least_loss = 1e-120  # restarts and floors leave no meaning in a smaller one

    def __init__(
        self, context: Context, measures: Sequence[Measure], leak: float | None = None, least_size: int = 0
    ) -> None:
        super().__init__(context, measures)
        assert context.model.timeline
        self._timeline, self.costs = context.model.timeline, np.zeros(0)
        self._leak, self._exhausted = leak or _FIRST_LEAK_SHARE * relative_goal(context.options), False
        whole = volume(context.structure.box[:-1])
        self._least_size = least_size or int(whole if whole <= _SMALL_CHAIN else 0)
        request = context.compiled.request
        self._places = {each: k for k, each in enumerate(each for each in request.sums if each.adds)}
        self._rewards = self._as_rewards([each.operands[0] for each in self._places])
        labels = [as_written(self._timeline, pair) for pair in request.labels]
        self.totals = Unending(context, self._rewards, labels, self._leak, self._least_size).run()
        self.states, self.is_complete = self.totals.largest, self.totals.is_whole
        self.description = f"A: {'all' if self.is_complete else 'up to'} {counted(self.states, 'state')}"
        context.log.reasons.append("the law was moved through time stage by stage, until it repeated or had ended")

    def _as_rewards(self, terms: Sequence[ir.Expr]) -> Rewards:
        """Split what a step adds to each sum: what grows with its stay, what a firing pays, and what a target does."""
        unfired: dict[ir.Expr, ir.Expr] = {node: ZERO for node in ir.walk(*terms) if isinstance(node, Firing)}
        has_firings = [any(isinstance(node, Firing) for node in ir.walk(term)) for term in terms]
        plain = [substituted(term, unfired) for term in terms]
        is_final = [HOLD not in ir.walk(term) for term in terms]
        rates, at_once = as_written(self._timeline, plain), as_written(self._timeline, terms, hold=ZERO)
        return Rewards(
            [ZERO if final else rate for rate, final in zip(rates, is_final, strict=True)],
            [paid if fires else None for paid, fires in zip(at_once, has_firings, strict=True)],
            [paid if final else None for paid, final in zip(at_once, is_final, strict=True)],
        )

    @property
    def visited(self) -> Ints:
        return self.totals.visited

    def solve(self, cell_weights: Floats | None = None) -> OneRow:
        return OneRow(self.totals, self._places)

    def refine(self, remedy: Remedy) -> list[Method]:
        match remedy:
            case LoseLess(factor=factor) if not self._exhausted:
                present = min(self._leak, self.totals.lost)
                leak = max(present * min(factor, 1.0) / _LEAK_MARGIN, present**2, self.least_loss)
                return [each for each in self._again(leak, self._least_size) if each.totals.lost < self.totals.lost / 2]
            case Adopt() if self.states < _MOST_WIDENED and not self._exhausted:
                return [each for each in self._again(self._leak, _WIDENING * self.states) if each.states > self.states]
        return []

    def _again(self, leak: float, least_size: int) -> list[PeriodicSolve]:
        """Solve again, once. Return nothing if that is too much."""
        self._exhausted = True
        try:
            with self.context.compiled.explaining():
                return [PeriodicSolve(self.context, self.measures, leak, least_size)]
        except Unsolvable:
            return []

    def lost_error(self, slopes: Sequence[Slope]) -> float:
        """How far the lost mass could move a result with these slopes."""
        return sum(abs(float(slope.weights[0])) * self._stake(slope.sum) for slope in slopes) * self.totals.lost

    def relative_loss(self, measure: Measure, solution: OneRow) -> float:
        value = measure.solve(solution)
        error = self.lost_error(Tape.of(value).terms.get(solution.key, []))
        return error / abs(value.data) if value.data else math.inf if error else 0.0

    def is_bounded(self, slopes: Sequence[Slope]) -> bool:
        return all(self._bounds.get(slope.sum, 0.0) < math.inf for slope in slopes)

    def _stake(self, what: Sum) -> float:
        """The most that one unit of lost mass could have added to a sum."""
        if what not in self._places:
            return self.totals.time
        place, bound = self._places[what], self._bounds[what]
        if self._rewards.finals[place]:
            return bound
        if bound < math.inf:
            return _LOSS_MARGIN * bound * self.totals.time
        states = spaced(self.visited, _SWITCH_STATES)
        switch = self.context.structure.largest_switch(what.operands[0], states=states).size
        # A reward that was 0 wherever it was evaluated has no size to go by.
        return _LOSS_MARGIN * (float(self.totals.peaks[place]) + switch * self.totals.time or self.totals.time)

    @cached_property
    def _bounds(self) -> dict[Sum, float]:
        """A proved bound on the size of each sum's reward. It is infinite for one that firings pay."""
        source, box, rewards = self._timeline.source, self.context.structure.box, self._rewards
        parts = zip(self._places, rewards.rates, rewards.impulses, rewards.finals, strict=True)
        return {
            what: math.inf if impulse else max(map(abs, reward_range(source, final or rate, box)))
            for what, rate, impulse, final in parts
        }
