"""What the analyses say about one query, how sure that is, and how sure it has to be."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from cosimla_dsl import ir
from cosimla_dsl.inference.interval import Noise, Spread
from cosimla_dsl.inference.law import Law
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.options import Options
from cosimla_dsl.result.answers import EXACT_RTOL

DEFAULT_RTOL = 1e-4
FAR_FROM_GOAL = 10  # times the default goal: a whole digit is missing
_PATH_ROUNDING = 1e-13  # of the value; paths that differ by less are alike
_ALIKE = 1e-6  # and so are paths that differ by this share of what one unseen path could change
_NEGLIGIBLE = 0.1  # an error of this share of another adds nothing that matters
MENDING = 4.0  # the lengthening for a doubt that cannot tell what it needs; it halves the skew

# Returns an analysis in which a doubt should be gone, with no sample yet; or None if there is none to be had. It may
# also return several, which share out the measures of the one that they replace.
Remedy = Callable[[], Analysis | list[Analysis] | None]


@dataclass(frozen=True)
class Doubt:
    """What a check has found. A remedy is tried first; the warning is for a doubt that remains at the end."""

    warning: str | None = None
    remedy: Remedy | None = None
    lengthening: float = 0.0  # a sample this many times as long may remove it
    error: float = 0.0  # what the sample has not shown may move the value this far, so the interval is that much wider
    correction: float = 0.0  # to be added to the value
    extrapolated: bool = False  # the error is itself an estimate, so the answer is not exact
    cut_off: bool = False  # the error bounds states that were left out, and so is more than rounding
    undecided: bool = False  # and those could turn the verdict on the query's bound
    covers_skew: bool = False  # the error is as large as the few terms that make the sample look skewed


@dataclass(frozen=True)
class QueryEstimate:
    query: ir.Query
    options: Options
    value: float  # NaN if the arithmetic on its measures has no value
    sources: list[int]  # the numbers of the analyses that it draws on
    simulated: bool
    approximate: bool
    solver_error: float
    spreads: list[Spread]  # one for every analysis
    noise: Noise
    bounds: tuple[float, float] = (-math.inf, math.inf)  # of any value that it could have
    is_law: bool = False  # then `value` is only a proxy to plan by
    law: Law | None = None
    bias: float = 0.0  # already taken out of the value
    doubts: tuple[Doubt, ...] = ()

    def with_doubt(self, doubt: Doubt) -> QueryEstimate:
        return replace(self, value=self.value + doubt.correction, doubts=(*self.doubts, doubt))

    @property
    def raw_value(self) -> float:
        """As the solutions gave it, before any correction."""
        return self.value + self.bias - sum(doubt.correction for doubt in self.doubts)

    @property
    def fixed_error(self) -> float:
        """The part of the error that more steps of the same kind do not reduce."""
        return self.solver_error + sum(doubt.error for doubt in self.doubts)

    @property
    def extrapolated(self) -> bool:
        return any(doubt.extrapolated for doubt in self.doubts)

    @property
    def rounding_only(self) -> bool:
        """Whether its error is only that of rounding and solving, which no more work would lessen."""
        return not (self.simulated or any(doubt.extrapolated or doubt.cut_off for doubt in self.doubts))

    @property
    def presentable(self) -> bool:
        return bool(self.law) if self.is_law else not math.isnan(self.value)

    @property
    def silent(self) -> bool:
        """No path differed from another, though one could have mattered. That is not an exact answer."""
        floor = max(self.solver_error, _PATH_ROUNDING * abs(self.value))
        alike = self.noise.stderr <= min(floor, _ALIKE * self.noise.unseen)
        return alike and self.noise.unseen > floor and not self.law

    @property
    def noisy(self) -> bool:
        """Whether simulation, and no fixed error, decides the width of the interval."""
        return (self.law.noise if self.law else self.noise.stderr) > _NEGLIGIBLE * self.fixed_error

    @property
    def reach(self) -> tuple[float, float]:
        """How far the interval goes below and above the value."""
        if self.law:
            return (self.law.noise * (1 + abs(self.noise.skew)) + self.fixed_error,) * 2
        below, above = self.noise.reach(self.options.confidence)
        if self.silent:  # the rule of three
            below = above = -math.log1p(-self.options.confidence) * self.noise.unseen
        margin = self.fixed_error + abs(self.bias) / 2
        return below + margin, above + margin

    @property
    def width(self) -> float:
        return max(self.reach)

    @property
    def size(self) -> float:
        """What a relative error is relative to."""
        return 1.0 if self.is_law else abs(self.value) if math.isfinite(self.value) else 0.0

    @property
    def goal(self) -> float:
        """The half-width to aim for."""
        rtol = (self.options.rtol or 0.0) if self.options.has_tolerance else DEFAULT_RTOL
        return max(rtol * self.size, self.options.atol or 0.0)

    @property
    def meets_goal(self) -> bool:
        return self.width <= self.goal

    @property
    def solver_allowance(self) -> float:
        """A solver's error below this does not matter."""
        if self.simulated:
            return _NEGLIGIBLE * max(self.goal, self.noise.stderr)
        return min(EXACT_RTOL * self.size / 2, self.goal)
