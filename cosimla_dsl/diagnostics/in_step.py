"""Whether the paths of a time average rise and fall together, as under a clock that is as slow as a batch is long.

They are then no independent witnesses of the long run, though each agrees with the others.
"""

import numpy as np

from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.methods.evidence import Evidence

_TOGETHER = 3.0  # times the variance of a sum of independent paths; 16 segments show that once in 20,000 runs


def check(evidence: Evidence) -> Doubt | None:
    batches, context = evidence.solution, evidence.context
    if not (context.model.has_clocks and isinstance(batches, Batches) and context.compiled.request.horizon.is_endless):
        return None
    influences = batches.influences(batches.slopes(evidence.tape)).reshape(-1, batches.segments.paths)
    scale = np.abs(influences).max() or 1.0
    together = influences.sum(axis=1) / scale
    if not np.sum(together**2) > _TOGETHER * np.sum((influences / scale) ** 2):
        return None
    warning = (
        "the paths rise and fall together, so a clock is too slow for a run of this length; simulate more steps, "
        "or use --estimator regen if some state has only fresh clocks"
    )
    return evidence.unseen(float(scale * np.abs(together).sum()), warning, np.zeros(1), lengthening=MENDING)
