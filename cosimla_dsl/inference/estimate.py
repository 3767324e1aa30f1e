"""What the methods say about one query, how sure that is, and how sure it has to be."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

from cosimla_dsl import ir
from cosimla_dsl.immutable import immutable
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.inference.interval import Noise, Spread
from cosimla_dsl.inference.law import Law
from cosimla_dsl.options import Options
from cosimla_dsl.result.answers import EXACT_RTOL

DEFAULT_RTOL = 1e-4
FAR_FROM_GOAL = 10  # times the default goal: a whole digit is missing
LEFT_OUT = Cause.LOST_PROBABILITY, Cause.CLOSED_OFF  # errors that come from states with no row, and may be proved
_ROUNDING_SPREAD = 1e-13  # of the value; paths that differ by less are alike
_UNSEEN_SHARE = 1e-6  # paths are alike only if they also differ by less than this share of an unseen path's effect
_MINOR_SHARE = 0.1  # an error of this share of another adds nothing that matters


@immutable
class QueryEstimate:
    """One query's value and its error terms."""

    query: ir.Query
    options: Options
    value: float  # NaN if the arithmetic on its measures has no value
    sources: list[int]  # the numbers of the methods that it draws on
    simulated: bool
    approximate: bool  # a method has cut the chain off, and knows nothing of the error
    solver_error: float
    spreads: list[Spread]  # one for every method of the run
    noise: Noise
    bounds: tuple[float, float] = (-math.inf, math.inf)  # of any value that it could have
    is_law: bool = False  # then `value` is only a proxy to plan by
    law: Law | None = None
    bias: float = 0.0  # a rough estimate, which has been taken out of the value
    findings: tuple[ErrorTerm, ...] = ()  # the terms that the checks have found

    def with_term(self, term: ErrorTerm) -> QueryEstimate:
        return replace(self, value=self.value + term.correction, findings=(*self.findings, term))

    @cached_property
    def terms(self) -> list[ErrorTerm]:
        """All parts of the error: those of solving and sampling, and then the findings of the checks."""
        own = [ErrorTerm(Cause.ROUNDING, self.solver_error, Basis.PROVED)]
        if self.simulated:
            own.append(ErrorTerm(Cause.SAMPLING, max(self._sampling_reach), Basis.STATISTICAL))
            own.append(ErrorTerm(Cause.SAMPLE_BIAS, abs(self.bias) / 2, Basis.STATISTICAL))
        return [*own, *self.findings]

    def has(self, *causes: Cause) -> bool:
        """Whether a check has found an error with one of these causes."""
        return any(term.cause in causes for term in self.findings)

    @property
    def has_serious_term(self) -> bool:
        return any(term.serious for term in self.findings)

    @property
    def is_exact(self) -> bool:
        return all(term.basis is Basis.PROVED for term in self.terms)

    @property
    def rounding_only(self) -> bool:
        """Whether its error is only that of rounding and solving, which no more work would lessen."""
        return self.is_exact and not any(term.size for term in self.findings if term.cause in LEFT_OUT)

    @property
    def raw_value(self) -> float:
        """The value as the solutions gave it, before any correction."""
        return self.value + self.bias - sum(term.correction for term in self.findings)

    @property
    def finite_part(self) -> float | None:
        """What to show in place of an infinite value that the rules do not prove; else None."""
        return next((term.finite_part for term in self.findings if term.finite_part is not None), None)

    @property
    def fixed_error(self) -> float:
        """The part of the error that more steps of the same kind do not reduce."""
        return self.solver_error + sum(term.size for term in self.findings)

    @property
    def presentable(self) -> bool:
        """Whether there is a number or a law to show."""
        return bool(self.law) if self.is_law else not math.isnan(self.value)

    @property
    def paths_alike(self) -> bool:
        """Whether no path differed from another, though one could have mattered. That is not an exact answer."""
        floor = max(self.solver_error, _ROUNDING_SPREAD * abs(self.value))
        alike = self.noise.stderr <= min(floor, _UNSEEN_SHARE * self.noise.unseen)
        return alike and self.noise.unseen > floor and not self.law

    @property
    def noisy(self) -> bool:
        """Whether simulation, and no fixed error, decides the width of the interval."""
        return (self.law.noise if self.law else self.noise.stderr) > _MINOR_SHARE * self.fixed_error

    @cached_property
    def reach(self) -> tuple[float, float]:
        """How far the interval goes below and above the value: the sum of the terms, of which only noise is skewed."""
        margin = sum(term.size for term in self.terms if term.cause is not Cause.SAMPLING)
        below, above = self._sampling_reach
        return below + margin, above + margin

    @property
    def width(self) -> float:
        """The longer half of the interval."""
        return max(self.reach)

    @property
    def size(self) -> float:
        """What a relative error is relative to."""
        return 1.0 if self.is_law else abs(self.value) if math.isfinite(self.value) else 0.0

    @property
    def goal(self) -> float:
        """The half-width to aim for. A law under a condition has the errors of the whole law, so it aims lower."""
        rtol = (self.options.rtol or 0.0) if self.options.has_tolerance else DEFAULT_RTOL
        goal = max(rtol * max(self.size, self.query.least_size), self.options.atol or 0.0, self._leeway)
        return goal * (self.law.scale if self.law else 1.0)

    @property
    def _leeway(self) -> float:
        """The half-width that is enough to show on which side of the sought value it lies."""
        return 0.0 if self.query.sought is None else _MINOR_SHARE * abs(self.value - self.query.sought)

    @property
    def is_decided(self) -> bool:
        """Whether only its side of a sought value matters, and that is far beyond doubt."""
        return self.width < self._leeway

    @property
    def meets_goal(self) -> bool:
        return self.width <= self.goal

    @property
    def solver_allowance(self) -> float:
        """The size below which a solver's error does not matter."""
        if self.simulated:
            return _MINOR_SHARE * max(self.goal, self.noise.stderr)
        return min(EXACT_RTOL * self.size / 2, self.goal)

    @cached_property
    def _sampling_reach(self) -> tuple[float, float]:
        if self.law:
            return (self.law.noise * (1 + abs(self.noise.skew)),) * 2
        if self.paths_alike:  # the rule of three, at this confidence
            return (-math.log1p(-self.options.confidence) * self.noise.unseen,) * 2
        return self.noise.reach(self.options.confidence)
