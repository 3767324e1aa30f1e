"""Whether a rare event, or another mode, is often reached by one move that is too rare even for the clones."""

import math

import numpy as np

from cosimla_dsl.diagnostics.rare_moves import SEEN, describe_move
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.restart.method import Cloning


def check(evidence: Evidence) -> Doubt | None:
    analysis, estimate = evidence.analysis, evidence.estimate
    if not (isinstance(analysis, Cloning) and evidence.final and math.isfinite(estimate.value)):
        return None
    missed, worst = 0.0, (0.0, "")
    for basin, routes in analysis.layout.leaps.items():
        steps = analysis.groves[basin].steps / len(routes)
        for leaps in routes:
            shares = leaps.shares * (np.cumsum(leaps.frequencies) * steps < SEEN)
            if shares.any():
                k = np.argmax(shares)
                move = describe_move(evidence.context.model, leaps.origins[k], leaps.targets[k])
                missed, worst = missed + shares.sum(), max(worst, (shares.sum(), move))
    warning = (
        f"a move that takes {worst[1]} is too rare even for the clones, yet may be a main way to the rare event, "
        "so the value may be far off; use --estimator cosimla, or a `tilt`"
    )
    share = missed * (1 + min(missed, 1.0))  # a way there may have several such moves
    return evidence.unseen(share * estimate.size, warning, np.zeros(1), lengthening=MENDING)
