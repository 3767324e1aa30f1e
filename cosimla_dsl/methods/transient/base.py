"""What the methods for measures with a deadline share."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from typing import ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.error_terms import RULED_OUT, Cause, ErrorTerm
from cosimla_dsl.inference.readings import Observable, Reading
from cosimla_dsl.inference.solution import Column
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.ir.intervals import Interval, hull
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.transient.forward_pass import PassResult
from cosimla_dsl.methods.transient.lost_probability import UnboundedLoss, lost_probability
from cosimla_dsl.methods.transient.solution import TransientSolution


def observables_of(measures: Sequence[Measure]) -> list[Observable]:
    """List what these measures read, sorted by time."""
    return sorted((each for measure in measures for each in measure.observables), key=lambda each: each.time)


def _within_goal(evidence: Evidence["TransientMethod", TransientSolution]) -> ErrorTerm | None:
    """Implicit steps are refined only as far as the goal needs, so an error within it is no sign of rounding."""
    readings = evidence.solution.readings.values()
    is_estimated = not evidence.once("all proved", lambda: all(reading.proved for reading in readings))
    return RULED_OUT if is_estimated and evidence.estimate.solver_error <= evidence.estimate.goal else None


class TransientMethod(WithoutSample):
    """Answers from the readings of a pass, and simulates nothing. A subclass may add paths for the mass that left.

    With no pass, all the mass is left to paths.
    """

    serves = Need.DEADLINE
    checks: ClassVar[Mapping[Cause, Check]] = {Cause.LOST_PROBABILITY: lost_probability, Cause.ROUNDING: _within_goal}

    def __init__(self, context: Context, measures: Sequence[Measure], result: PassResult | None = None) -> None:
        super().__init__(context, measures)
        self.observables, self.result, self.costs = self._observed(measures), result, np.zeros(0)
        self.states = result.projection.largest if result else 0
        self.readings = result.readings if result else {each: Reading(followed=1.0) for each in self.observables}

    def _observed(self, measures: Sequence[Measure]) -> list[Observable]:
        """What it reads for these measures, sorted by time."""
        return observables_of(measures)

    @property
    def solves_all_states(self) -> bool:
        return self.result is not None and self.result.projection.is_whole

    def solve(self, cell_weights: Floats | None = None) -> TransientSolution:
        return TransientSolution(self.readings, self.ranges)

    def by_start(self, measure: Measure, solution: TransientSolution) -> Column:
        value = measure.solve(solution)
        tape = Tape.of(value)
        errors = tape.solver_error + self.lost_error(solution, tape)[0]
        values, errors = np.broadcast_arrays(np.atleast_1d(value.data), errors)
        return Column(values, errors, value.complement, has_all_errors=True)

    def restricted_to(self, measures: Sequence[Measure]) -> Method:
        other = copy(self)
        other.measures, other.observables = measures, observables_of(measures)
        return other

    @cached_property
    def ranges(self) -> dict[Observable, Interval]:
        """Proved bounds on the function f of each observable."""
        context, by_level = self.context, {}
        for level in dict.fromkeys(observable.level for observable in self.observables):
            seen = self.result.projection.range_of(level) if self.result else None
            by_level[level] = seen or reward_range(context.model, level.operands[0], context.structure.box)
        ranges = {each: by_level[each.level] for each in self.observables}
        return {each: hull([ends, (1.0, 1.0)]) if each.killed else ends for each, ends in ranges.items()}

    @cached_property
    def unbounded_loss(self) -> UnboundedLoss:
        return UnboundedLoss(self.context, self.result, self.observables[-1].time)

    def is_bounded(self, observable: Observable) -> bool:
        """Whether the observable's value has a finite bound, which lost probability can then be multiplied by."""
        most = max(map(abs, self.ranges[observable]))
        return not most or most * observable.span < math.inf

    def lost_error(self, solution: TransientSolution, tape: Tape) -> tuple[Floats, bool]:
        """How far the lost probability could move the result on this tape; and whether that is a proved bound."""
        error, proved = np.zeros(()), True
        for observable, around, power, slope, _ in tape.terms.get(solution.key, []):
            reading = solution.readings[observable]
            proved &= reading.proved
            if not np.any(reading.lost):
                continue
            if self.is_bounded(observable):
                farthest = np.maximum(*(np.abs(end - around) for end in self.ranges[observable]))
                effect = reading.lost * farthest**power * (observable.span if np.any(farthest) else 0.0)
            else:
                effect, proved = self.unbounded_loss.effect(observable, reading, around, power), False
            error = error + np.where(slope != 0, np.abs(slope) * effect, 0.0)
        return error, proved

    def relative_loss(self, measure: Measure) -> float:
        """How far the lost probability could move one measure, as a share of its value."""
        solution = self.solve() if measure.start is None else self.solve().from_start(measure.start)
        value = measure.solve(solution)
        error = float(self.lost_error(solution, Tape.of(value))[0])
        return error / abs(value.data) if value.data else math.inf if error else 0.0
