"""Whether a reward lacks a variance under the stationary law. Any sample then looks more precise than it is."""

import math

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.inference.solution import LongRun
from cosimla_dsl.ir.graph import ONE
from cosimla_dsl.ir.growth import degrees
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.measures.base import Need
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.remedies import CloseOff
from cosimla_dsl.structure.tails import POWER_ACCURACY


def power_tail(evidence: Evidence[Method, LongRun]) -> ErrorTerm | None:
    """Under a tail P(X > x) ~ x^-b, a reward that grows like x^g has a mean if g < b.

    Its sum over a cycle, or up to a target, has a variance if b exceeds 2g by the power of x in the time that x takes
    to come back.
    The k-th power of a time to a target is like a reward that grows as the (k − 1)-th power of that time.
    A sojourn is taken to grow like x, as the wait behind x jobs does.
    """
    time_power = max((each.time_power for each in evidence.measures if Need.DURATIONS in each.needs), default=0)
    of_sojourns = [each for each in evidence.measures if each.needs is Need.SOJOURNS]
    sojourn_power = max((each.time_power for each in of_sojourns if each.node.args[0] is not ONE), default=0)
    sums_reward = _sums_reward_without_limit(evidence)
    if not (evidence.solution.simulated and (sums_reward or time_power)):
        return None
    for tail in evidence.context.structure.power_tails:
        of_reward = _largest_growth(evidence, tail.growth) if sums_reward else 0.0
        growth = max(of_reward, (time_power - 1) * tail.memory, sojourn_power)
        if tail.power <= 2 * growth + tail.memory + POWER_ACCURACY:
            surplus = tail.power - growth if tail.power > growth + POWER_ACCURACY else 0.0
            facts = {"variable": tail.variable, "power": tail.power, "is_flat": tail.power <= POWER_ACCURACY}
            return _without_variance(evidence, Cause.POWER_TAIL, surplus, **facts)
    return None


def steep_reward(evidence: Evidence[Method, LongRun]) -> ErrorTerm | None:
    """Under a tail P(X > x) ~ exp(−θx), a reward like exp(γx) has a mean if γ < θ, and a variance if 2γ < θ."""
    context, model = evidence.context, evidence.context.model
    if not (evidence.solution.simulated and _sums_reward_without_limit(evidence)):
        return None
    if context.options.importance != "off" or evidence.estimate.has_serious_term:
        return None
    degree = evidence.once("degrees", lambda: degrees(model, [domain(variable) for variable in model.variables]))
    if all(degree(measure.node.args[0]) < math.inf for measure in evidence.measures):
        return None
    for tail in context.structure.geometric_tails:
        if tail.decay < 2 * (growth := _largest_growth(evidence, tail.growth)):
            return _without_variance(evidence, Cause.STEEP_REWARD, tail.decay / growth - 1, variable=tail.variable)
    return None


def _sums_reward_without_limit(evidence: Evidence[Method, LongRun]) -> bool:
    """Whether a reward is added up in the long run or until a target, with no discount or deadline to end that."""
    return evidence.context.horizon.is_endless or any(each.node.plain.kind == "total" for each in evidence.measures)


def _largest_growth(evidence: Evidence[Method, LongRun], by_column: Floats) -> float:
    """The fastest growth among the sums that the estimate depends on."""
    columns = [evidence.context.compiled.columns[slope.sum] for slope in evidence.slopes if slope.sum.term]
    return float(by_column[columns].max(initial=0.0))


def _without_variance(evidence: Evidence[Method, LongRun], cause: Cause, surplus: float, **facts: object) -> ErrorTerm:
    """The term for a reward that has moments only up to about the order 1 + `surplus`, which is below 2."""
    has_mean = surplus > 0
    # All that trips outside the exact rows add is within the exposure: their value grows as fast as the tail falls.
    error = float(evidence.spread.exposures.sum()) / min(surplus, 1.0) if has_mean else math.inf
    if error <= evidence.estimate.goal / 2 and len(evidence.method.exact_states):
        return ErrorTerm(cause, error)
    return serious(cause, CloseOff(), 0.0, has_mean=has_mean, **facts)
