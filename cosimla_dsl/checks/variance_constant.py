"""Whether a `tavc` that was taken from batches has seen all that it depends on.

It is a sum of squares of long excursions, so it needs more of the chain than a mean does.
"""

import numpy as np

from cosimla_dsl.analyses.control_variates.analysis import ControlledMeans
from cosimla_dsl.analyses.control_variates.rewards import VarianceConstant
from cosimla_dsl.analyses.estimate import MENDING, Doubt
from cosimla_dsl.checks.base import RULE_OF_THREE, Evidence
from cosimla_dsl.checks.batches import CORRELATED, MOST_CORRELATION
from cosimla_dsl.checks.conditions import VISIT, largest_jump, missing_part
from cosimla_dsl.checks.power_tail import tails_of
from cosimla_dsl.inference.controlled import ControlledBatches
from cosimla_dsl.inference.tape import Tape


def check(evidence: Evidence) -> Doubt | None:
    analysis, batches = evidence.analysis, evidence.solution
    if not (isinstance(analysis, ControlledMeans) and isinstance(batches, ControlledBatches)):
        return None
    slopes = batches.slopes(evidence.tape)
    for constant in analysis.rewards.constants:
        if (slope := abs(slopes[batches.columns[constant.amounts]])) and (
            doubt := _doubt(evidence, batches, constant, slope)
        ):
            return doubt
    return None


def _doubt(evidence: Evidence, batches: ControlledBatches, constant: VarianceConstant, slope: float) -> Doubt | None:
    plain = batches.plain
    for tail in tails_of(evidence.context):
        # The square of an excursion's reward has a variance only under a tail that is this light.
        if tail.power <= 4 * tail.growth[plain.columns[constant.reward]] + 3 * tail.memory:
            return Doubt(
                f"the law of {tail.variable} has a heavy tail, like a power -{max(tail.power, 0):.2g}, so the variance "
                "constant may be infinite, or far less precise than the sample looks"
            )
    # Only neighbouring cells enter the estimate, so the reward must be forgotten within one.
    mean = plain.long_run(plain.total(constant.reward))
    if plain.spread(Tape.of(mean)).scatter.correlation > MOST_CORRELATION:
        return Doubt(CORRELATED, lengthening=MENDING)
    jump = largest_jump(evidence.context, constant.reward)
    error = RULE_OF_THREE * slope * (VISIT * jump.size) ** 2 * batches.gap / evidence.analysis.steps
    return evidence.unseen(error, missing_part(jump), np.zeros(1), sure=False)
