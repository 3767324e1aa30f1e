"""The method whose answers lie between proved bounds."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm, Remedy
from cosimla_dsl.inference.tape import Tape, Value
from cosimla_dsl.inference.unsampled import Unsampled
from cosimla_dsl.measures.base import Measure, Need
from cosimla_dsl.methods.base import Method, WithoutSample
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Check, Evidence
from cosimla_dsl.methods.proved.growth import Growth
from cosimla_dsl.proofs import Proof
from cosimla_dsl.result.table import counted

REASON = "nothing is simulated, because the proof bounds all that lies beyond the states that were solved"
_MARGIN = 4  # a remedy aims this far below the goal, which other methods and rounding may share


@immutable(eq=False)
class Tighten(Remedy):
    """Solve more states, until those left out cost each measure at most its aim."""

    aims: Mapping[Measure, float]


def _left_out(evidence: Evidence[Bounded, Unsampled]) -> ErrorTerm:
    """What the states beyond A can do to a query.

    Its slopes share that among the methods. Interval arithmetic adds what they miss, if the query is not linear.
    """
    estimate, growth = evidence.estimate, evidence.method.growth
    left_out = {measure: growth.brackets[measure].left_out for measure in evidence.measures}
    if not math.isfinite(estimate.value):  # perhaps it divides by a measure that is not yet told from 0
        return ErrorTerm(Cause.CLOSED_OFF, basis=Basis.PROVED, remedy=Tighten(dict.fromkeys(left_out, 0.0)))
    linear = evidence.tape.terms[Cause.CLOSED_OFF]
    of_all = estimate.solver_error + sum(size for _, size in linear)
    whole = evidence.farthest()
    size = sum(size for owner, size in linear if owner is growth) + max(whole - of_all, 0.0)
    if estimate.query.bound:  # what hides in the rounding may decide a tie, as it does for `S>=1`
        size += estimate.solver_error
    elif size <= estimate.solver_error and not any(left_out.values()):
        return ErrorTerm(Cause.ROUNDING, size, Basis.PROVED)
    remedy = None
    if size and max(whole, of_all) > estimate.goal and growth.can_grow:
        factor = min(estimate.goal / size, 1.0) / _MARGIN
        remedy = Tighten({measure: factor * part for measure, part in left_out.items()})
    return ErrorTerm(Cause.CLOSED_OFF, size, Basis.PROVED, remedy=remedy)


class Bounded(WithoutSample):
    """Solves a finite set exactly, and bounds the rest by a Lyapunov function. It raises `NoBounds` if it cannot."""

    name = "exact"
    serves = Need.AVERAGES | Need.SPREAD | Need.FIRST_PASSAGE | Need.PATH_ENDS | Need.DEADLINE
    is_proved = True
    checks: ClassVar[Mapping[Cause, Check]] = {Cause.CLOSED_OFF: _left_out}

    def __init__(self, context: Context, measures: Sequence[Measure], proof: Proof) -> None:
        super().__init__(context, measures)
        self.growth, self.costs = Growth(context, measures, proof), np.zeros(0)
        self._describe()
        context.log.reasons.append(REASON)

    def solve(self, cell_weights: Floats | None = None) -> Unsampled:
        return Unsampled()

    def value_of(self, measure: Measure, solution: Unsampled) -> Value:
        found = self.growth.brackets[measure]

        def backward(gradient: float, tape: Tape) -> None:
            tape.solver_error += abs(float(gradient)) * found.rounding
            tape.terms[Cause.CLOSED_OFF].append((self.growth, abs(float(gradient)) * found.left_out))

        return Value(np.float64(found.value), backward)

    def refine(self, remedy: Remedy) -> list[Method]:
        if not (isinstance(remedy, Tighten) and self.growth.tighten(remedy.aims)):
            return []
        self._describe()
        return [self]

    def _describe(self) -> None:
        self.states = self.growth.states
        self.description = f"A: {counted(self.states, 'state')} (chosen automatically), and proved bounds beyond"
