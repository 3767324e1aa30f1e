"""Whether a reward grows so fast, as 2^n can, that it has no variance even under a geometric tail.

Far out along a variable x, let θ be the exponent for which exp(θx) has no drift. Then P(X > x) falls like exp(−θx).
A reward that grows like exp(γx) there has a mean if γ < θ, and a variance if 2γ < θ.
"""

import math

from cosimla_dsl.diagnostics.power_tail import largest_growth, without_variance
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.methods.evidence import Evidence


def check(evidence: Evidence) -> Doubt | None:
    context, model = evidence.context, evidence.context.model
    if not (evidence.solution.simulated and context.compiled.request.horizon.is_endless):
        return None
    if context.options.importance != "off" or any(doubt.warning for doubt in evidence.estimate.doubts):
        return None
    degree = degrees(model, [domain(variable) for variable in model.variables])
    if all(degree(measure.node.args[0]) < math.inf for measure in evidence.analysis.measures):
        return None
    for slope in context.structure.geometric_tails:
        if slope.decay < 2 * (growth := largest_growth(evidence, slope.growth)):
            cause = f"the reward grows nearly as fast as far values of {slope.variable} get rare, or faster"
            return without_variance(evidence, cause, slope.decay / growth - 1)
    return None
