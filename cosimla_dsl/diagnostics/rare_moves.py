"""Whether a move that is too rare for the sample, such as a slow switch or a flood, could change the answer."""

import math

from cosimla_dsl.inference.error_terms import Cause, ErrorTerm
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.structure.rare_moves import SEEN

_SAFETY_FACTOR = 2  # for the noise of so few forced paths, and for rates that differ along the way
_ORDINARY_EFFECT = 0.5  # standard errors; a firing that moves the estimate by less is like any other path


def rare_move(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """The error is each such move's frequency times its effect, which the method measures by forcing it."""
    estimate, context = evidence.estimate, evidence.context
    if not (evidence.solution.simulated and math.isfinite(estimate.value)) or estimate.has_serious_term:
        return None
    if context.is_tilted or not (forced := evidence.method.force_rare_moves(evidence)):
        return None
    error, missed = forced.moves.missed(forced.effects, _ORDINARY_EFFECT * estimate.noise.stderr * forced.steps)
    if not len(missed):
        return None
    lengthening = _SAFETY_FACTOR * SEEN / forced.moves.firings[missed].sum()
    move = forced.moves.describe(context.model, missed[0])
    return evidence.unseen(Cause.RARE_MOVE, _SAFETY_FACTOR * error, forced.scores, lengthening=lengthening, move=move)
