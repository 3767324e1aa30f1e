"""The least width of an interval under a control variate. Its *floor* is what unseen states could add to the value."""

from typing import Any

import numpy as np

from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm
from cosimla_dsl.methods.evidence import Evidence

_LEAST_LENGTHENING = 1.2  # a sample that is too short grows by at least this factor, so that the rounds are few
_LUMPY_NOISE = 2  # floors; a larger standard error comes from greater or more terms than the floor stands for


def widening(evidence: Evidence[Any, Any], floor: float) -> ErrorTerm | None:
    """Return the term that makes the interval as wide as the floor.

    A wider interval comes from a sample that shows how the control fails. If it shows that only a few times, the floor
    is added.
    """
    estimate, method, lengthening = evidence.estimate, evidence.method, 0.0
    is_lumpy = estimate.noise.heavy and estimate.noise.stderr < _LUMPY_NOISE * floor
    error = floor if is_lumpy else floor - estimate.width
    if not error > 0:
        return None
    if (width := estimate.width + error) > estimate.goal:
        # The floor falls in step with the sample, so it is worth every step that there may be.
        most = max(USUAL_LENGTHENING, evidence.context.budget.step_limit(method.step_work) / method.steps / 2)
        lengthening = float(np.clip(width / (estimate.goal or width / most), _LEAST_LENGTHENING, most))
    return ErrorTerm(Cause.CONTROL_MISFIT, error, lengthening=lengthening, covers_skew=True)
