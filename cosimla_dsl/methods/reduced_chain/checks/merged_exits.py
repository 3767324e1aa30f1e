"""What it can change that the least likely exits of A start no paths of their own."""

import numpy as np

from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import Evidence, redesigning

_STEEPEST = 4  # the potential changes at most this many times as fast near an exit as it does on average


def check(evidence: Evidence) -> Doubt | None:
    estimate = evidence.estimate
    if not (evidence.design and (merger := evidence.design.merger)):
        return None
    errors = np.zeros(len(merger.rows))
    for term in evidence.terms:
        if term.ends is not None:
            errors += np.abs(term.weights[merger.rows]) * np.ptp(term.ends)
    # Beyond the exits that have paths, the potential may grow like the square of the distance.
    errors *= _STEEPEST * np.maximum(merger.distances, merger.distances**2)
    order = np.argsort(errors, kind="stable")
    # A result of 0 may be one only because the event lies beyond such an exit.
    keep = merger.rows[order[np.cumsum(errors[order]) >= estimate.goal / 4]]
    harmless = estimate.value and errors.sum() <= estimate.goal / 2
    remedy = None if harmless else redesigning(evidence.analysis, lambda designer: designer.merge_exits(keep))
    return Doubt(remedy=remedy, error=float(errors.sum()))
