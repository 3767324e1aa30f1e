"""Whether rounding and the solver's error have made the interval wide."""

from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence

_WORTH_A_WARNING = 1e-6  # of the value: a thousand times what an exact answer promises
# A value within this factor of an error this small has cancelled to 0. It has no relative accuracy, and needs none.
_CANCELLED, _SMALL = 100, 1e-9


def check(evidence: Evidence) -> Doubt | None:
    estimate = evidence.estimate
    error, size = estimate.solver_error, 1.0 if estimate.law else abs(estimate.value)
    is_zero = error <= _SMALL and size <= _CANCELLED * error
    if is_zero or not error > max(_WORTH_A_WARNING * size, estimate.noise.stderr):
        return None
    return Doubt(
        f"rounding and solver error may be as large as {error:.1g}, which the interval covers; "
        "the chain is ill-conditioned, or the query is a small difference of large numbers: centre it, "
        "or use `variance(f)`, which does not cancel"
    )
