"""Whether one path unlike all those seen could change the answer."""

from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.methods.evidence import SEARCH, WIDE_SEARCH, Evidence, searching

_ORDINARY_PATHS = 1e4  # from the start that matters most, in a run of ordinary length
_WORTH_A_WARNING = 1e-3  # of the value; a smaller doubt only widens the interval

_UNSEEN = (
    "no simulated path differed from another, so an event may be too rare to have been seen, and the interval is "
    "only a guess; use a truncation set that holds the event, a `tilt`, or more steps"
)


def check(evidence: Evidence) -> Doubt | None:
    estimate, exposures = evidence.estimate, evidence.spread.exposures
    if any(doubt.warning for doubt in estimate.doubts):
        return None
    is_blind = estimate.silent and estimate.noise.unseen > _WORTH_A_WARNING * abs(estimate.value)
    remedy = None
    if exposures.max(initial=0.0) / _ORDINARY_PATHS > estimate.goal:
        most_states = SEARCH if estimate.value else WIDE_SEARCH
        remedy = searching(evidence.analysis, exposures, most_states, precaution=not is_blind)
    if is_blind:
        return Doubt(_UNSEEN, remedy, lengthening=MENDING)
    return Doubt(remedy=remedy) if remedy else None
