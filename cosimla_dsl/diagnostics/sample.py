"""Whether a sample is large enough, independent enough and Gaussian enough for its interval; and whether it rounds."""

from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Basis, Cause, ErrorTerm, serious
from cosimla_dsl.inference.estimate import QueryEstimate
from cosimla_dsl.inference.interval import MOST_CORRELATION
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import SEARCH, WIDE_SEARCH, Evidence
from cosimla_dsl.structure.timing import has_own_clocks

_FEWEST_EFFECTIVE_PATHS = 250.0  # with fewer, intervals were measured to cover too rarely
_MOST_BIAS = 2  # standard errors; the correction itself is only good to about half
_ORDINARY_PATHS = 1e4  # from the start that matters most, in a run of ordinary length
_SERIOUS_UNSEEN = 1e-3  # of the value; if one unseen path could change less, that only widens the interval
_UNSEEN_SHARE_OF_ATOL = 0.01  # the same for --atol, which is all that a value of 0 can be held against
_SERIOUS_ROUNDING = 1e-6  # of the value: a thousand times what an exact answer promises
# A value within this factor of an error this small has cancelled to 0. It has no relative accuracy, and needs none.
_CANCELLED_FACTOR, _CANCELLED_ERROR = 100, 1e-9


def unseen_path(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether one path unlike all those seen could change the answer."""
    estimate, exposures = evidence.estimate, evidence.spread.exposures
    if estimate.has_serious_term or estimate.is_decided:
        return None
    harmless = max(_SERIOUS_UNSEEN * abs(estimate.value), _UNSEEN_SHARE_OF_ATOL * (estimate.options.atol or 0.0))
    is_blind = estimate.paths_alike and estimate.noise.unseen > harmless
    remedy = None
    if exposures.max(initial=0.0) / _ORDINARY_PATHS > estimate.goal:
        remedy = evidence.search(exposures, SEARCH if estimate.value else WIDE_SEARCH, precaution=not is_blind)
    if is_blind:
        return serious(Cause.UNSEEN_PATH, remedy, USUAL_LENGTHENING)
    return ErrorTerm(Cause.UNSEEN_PATH, remedy=remedy) if remedy else None


def correlation(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether neighbouring batches are correlated, so that their variance understates that of their mean."""
    estimate = evidence.estimate
    return _flaw(estimate, Cause.CORRELATION) if estimate.noise.correlation > MOST_CORRELATION else None


def few_paths(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the strata that carry the variance have too few paths between them."""
    estimate = evidence.estimate
    return _flaw(estimate, Cause.FEW_PATHS) if estimate.noise.paths < _FEWEST_EFFECTIVE_PATHS else None


def skew(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the batches are too skewed, or too heavy in their tail, to be taken as Gaussian."""
    estimate = evidence.estimate
    facts = {"timed": evidence.context.horizon.timed, "tilted": estimate.options.importance != "off"}
    return _flaw(estimate, Cause.SKEW, **facts) if estimate.noise.heavy else None


def bias(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the bias that resampling has taken out is too large for so rough a correction."""
    estimate = evidence.estimate
    return _flaw(estimate, Cause.SAMPLE_BIAS) if abs(estimate.bias) > _MOST_BIAS * estimate.noise.stderr else None


def synchrony(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether long paths rise and fall together, as under a clock that is as slow as a batch is long.

    They are then no independent witnesses of the long run, though each agrees with the others.
    """
    if not (has_own_clocks(evidence.context.model) and evidence.context.horizon.is_endless):
        return None
    return evidence.unseen(Cause.SYNCHRONY, evidence.spread.scatter.common_swing, lengthening=USUAL_LENGTHENING)


def unsettled(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether a variable never settles. That is worth a pilot run once the batches have looked wrong."""
    if not (evidence.final and evidence.estimate.has(Cause.CORRELATION, Cause.SKEW)):
        return None
    structure = evidence.context.structure
    variable = structure.unsettled_variable
    return serious(Cause.UNSETTLED, variable=variable.name, steps=structure.settled.length) if variable else None


def rounding(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether rounding and the solver's error, which the interval already holds, have made it wide."""
    estimate = evidence.estimate
    error, size = estimate.solver_error, estimate.law.scale if estimate.law else abs(estimate.value)
    is_zero = not estimate.law and error <= _CANCELLED_ERROR and size <= _CANCELLED_FACTOR * error
    if is_zero or not error > max(_SERIOUS_ROUNDING * max(size, estimate.query.least_size), estimate.noise.stderr):
        return None
    shown = error / max(size, error / 2) if estimate.law else error  # two laws differ by at most 2
    return ErrorTerm(Cause.ROUNDING, basis=Basis.PROVED, serious=True, facts={"error": shown})


def _flaw(estimate: QueryEstimate, cause: Cause, **facts: object) -> ErrorTerm | None:
    """The term for a flaw of the batches, unless their noise is beside the point or an earlier term explains it."""
    explained = any(term.covers_skew or (term.serious and term.lengthening) for term in estimate.findings)
    if cause is not Cause.CORRELATION and estimate.is_decided:  # these flaws change an interval by a small factor
        return None
    if explained or estimate.paths_alike or not (estimate.noisy and estimate.noise.stderr):
        return None
    return serious(cause, None, USUAL_LENGTHENING, **facts)
