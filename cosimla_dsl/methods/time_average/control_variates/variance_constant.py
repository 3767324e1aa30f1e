"""Whether a `tavc` that was taken from batches has seen all that it depends on.

It is a sum of squares of long excursions, so it needs more of the chain than a mean does.
"""

import numpy as np

from cosimla_dsl.diagnostics.batches import CORRELATED, MOST_CORRELATION
from cosimla_dsl.diagnostics.conditions import VISIT, missing_part
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.time_average.control_variates.method import ControlledMeans
from cosimla_dsl.methods.time_average.control_variates.rewards import VarianceConstant
from cosimla_dsl.methods.time_average.control_variates.solution import ControlledBatches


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
    for tail in evidence.context.structure.power_tails:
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
    jump = evidence.context.structure.largest_switch(constant.reward.operands[0])
    error = RULE_OF_THREE * slope * (VISIT * jump.size) ** 2 * batches.gap / evidence.analysis.steps
    return evidence.unseen(error, missing_part(jump), np.zeros(1), sure=False)
