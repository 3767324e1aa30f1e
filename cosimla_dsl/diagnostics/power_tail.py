"""Whether the stationary law has a power-law tail, under which every finite sample looks more precise than it is.

Far out along a variable x, let a be the power for which x^a has no drift. If a is the same at two very different
distances, the tail is a power: P(X > x) ~ x^-b, where b is a plus the power of x in the rate at which x changes by
a fixed share. A reward that grows like x^g then has a mean if g < b. Under a geometric tail, a grows with x.
"""

import math

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence, redesigning
from cosimla_dsl.structure.tails import (
    _SLACK,
)


def check(evidence: Evidence) -> Doubt | None:
    if not (evidence.solution.simulated and evidence.context.compiled.request.horizon.is_endless):
        return None
    for tail in evidence.context.structure.power_tails:
        growth = largest_growth(evidence, tail.growth)
        if tail.power > 2 * growth + tail.memory + _SLACK:
            continue  # a cycle's reward has a variance
        cause = f"the law of {tail.variable} has a heavy tail, like a power -{max(tail.power, 0):.2g}"
        return without_variance(evidence, cause, tail.power - growth if tail.power > growth + _SLACK else 0.0)
    return None


def largest_growth(evidence: Evidence, by_column: Floats) -> float:
    """Among the sums that the estimate depends on."""
    columns = [evidence.context.compiled.request.columns[term.sum] for term in evidence.terms if term.sum.term]
    return float(by_column[columns].max(initial=0.0))


def without_variance(evidence: Evidence, cause: str, surplus: float) -> Doubt:
    """The doubt for a reward that has moments only up to about the order 1 + `surplus`, which is below 2."""
    design, finite = evidence.design, surplus > 0
    # All that the trips outside A add is within the exposure, since h grows as fast as the tail falls.
    error = float(evidence.spread.exposures.sum()) / min(surplus, 1.0) if finite else math.inf
    if design and design.exact and error <= evidence.estimate.goal / 2:
        return Doubt(error=error)
    verdict = "the sample looks more precise than it is" if finite else "the mean may be infinite"
    return Doubt(
        f"{cause}, so {verdict}"
        + ("; with no sets given, --estimator auto extrapolates such a tail in one variable" if finite else ""),
        redesigning(evidence.analysis, lambda designer: designer.close_off()),
    )
