"""What it can change that the least likely exits of A start no paths of their own."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.inference.error_terms import Cause, ErrorTerm
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.remedies import (
    MergeExits,
)

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod


_STEEPEST_SLOPE = 4  # the potential changes at most this many times as fast near an exit as it does on average


def borrowed_paths(evidence: Evidence[ReducedChainMethod, Chain]) -> ErrorTerm | None:
    """Each merged exit is off by the change in the potential between it and the row whose paths it borrows."""
    estimate = evidence.estimate
    if not (merger := evidence.method.design.merger):
        return None
    errors = np.zeros(len(merger.rows))
    for slope in evidence.slopes:
        if slope.ends is not None:
            errors += np.abs(slope.weights[merger.rows]) * np.ptp(slope.ends)
    # Beyond the exits that have paths, the potential may grow like the square of the distance.
    errors *= _STEEPEST_SLOPE * np.maximum(merger.distances, merger.distances**2)
    order = np.argsort(errors, kind="stable")
    keep = merger.rows[order[np.cumsum(errors[order]) >= estimate.goal / 4]]
    # A result of 0 may be one only because the event lies beyond such an exit.
    harmless = estimate.value and errors.sum() <= estimate.goal / 2
    return ErrorTerm(Cause.MERGED_EXITS, float(errors.sum()), remedy=None if harmless else MergeExits(keep))
