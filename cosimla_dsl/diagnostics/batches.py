"""Whether the batches of a sample are many enough, independent enough and Gaussian enough for its interval."""

from cosimla_dsl.inference.estimate import MENDING, Doubt, QueryEstimate
from cosimla_dsl.methods.evidence import Evidence

# Past these two limits, intervals were measured to cover too rarely.
_FEWEST_PATHS = 250.0
MOST_CORRELATION = 0.25
_MOST_BIAS = 2  # standard errors; the correction itself is only good to about half

CORRELATED = (
    "neighbouring batches are correlated, so the interval is too narrow: the run is too short, or the chain drifts "
    "and has no stationary law; simulate more steps, or use --estimator cosimla"
)
_FEW = "the estimate rests on too few paths for its interval to be trusted; simulate more"
_SKEWED = (
    "a few long paths carry the estimate, so the interval may be too narrow; simulate more, or enlarge the "
    "truncation set. If this persists, the reward's tail is too heavy or there is no stationary law, and the mean "
    "may not be finite"
)
_SKEWED_IN_TIME = (
    "a few paths carry the estimate, so the interval may be too narrow; simulate more, or use --estimator multilevel "
    "for a rare event. If this persists, the reward's tail is too heavy, and the mean may not be finite"
)
_TILTED = (
    "a few likelihood ratios carry the estimate, so the interval may be far too narrow; "
    "use a milder tilt, end it sooner with `tilt until`, or simulate more"
)
_BIASED = "there are so few paths from each start that the bias exceeds the standard error; simulate more"


def check(evidence: Evidence) -> Doubt | None:
    estimate = evidence.estimate
    if (
        estimate.silent
        or not (estimate.noisy and estimate.noise.stderr)
        or any(doubt.covers_skew or (doubt.lengthening and doubt.warning) for doubt in estimate.doubts)
    ):
        return None
    warning = _flaw(estimate)
    if warning in (_SKEWED, _TILTED) and evidence.context.compiled.request.horizon.timed:
        warning = _SKEWED_IN_TIME
    return Doubt(warning, lengthening=MENDING) if warning else None


def look_unsettled(estimate: QueryEstimate) -> bool:
    """Whether the batches have a flaw that a chain with no stationary law would cause."""
    return any(doubt.warning in (CORRELATED, _SKEWED, _TILTED) for doubt in estimate.doubts)


def _flaw(estimate: QueryEstimate) -> str | None:
    noise = estimate.noise
    if noise.correlation > MOST_CORRELATION:
        return CORRELATED
    if noise.paths < _FEWEST_PATHS:
        return _FEW
    if noise.heavy:
        return _SKEWED if estimate.options.importance == "off" else _TILTED
    return _BIASED if abs(estimate.bias) > _MOST_BIAS * noise.stderr else None
