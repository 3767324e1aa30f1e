"""Whether a control variate can be trusted, and what it may hide where it leaves no variance at all."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.batches import Batches
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.inference.interval import MOST_CORRELATION, Noise
from cosimla_dsl.inference.tape import Tape
from cosimla_dsl.methods.bases.floor import widening
from cosimla_dsl.methods.bases.functions import FAR_OUT
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE, VISIT, WORTH_A_WARNING, Evidence
from cosimla_dsl.methods.remedies import DropControl
from cosimla_dsl.methods.settling import unsettled_term
from cosimla_dsl.methods.time_average.control_variates.control import VarianceConstant
from cosimla_dsl.methods.time_average.control_variates.solution import Control
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS

if TYPE_CHECKING:
    from cosimla_dsl.methods.time_average.control_variates.method import ControlVariates


_MOST_DISAGREEMENT = 6  # standard errors; Student's t on 31 batches passes that once in a million runs
# If h fits wherever scouts have been, it can fail only in a narrow set, which is no further out than others.
# The floor is then divided by this.
_TRUSTED_FIT_DISCOUNT = 8


def misfit(evidence: Evidence[ControlVariates, Batches]) -> ErrorTerm | None:
    """Give the control up if it cannot be trusted; else widen the interval to what unseen states could change."""
    method, batches, estimate = evidence.method, evidence.solution, evidence.estimate
    if method.may_control and evidence.context.structure.power_tails:
        return _giving_up(method, "the law has a power tail, under which h may have no mean")
    if not (method.control and math.isfinite(estimate.value)):
        return None
    floor, plain = _floor(evidence, method.control), batches.plain
    slopes = batches.slopes(evidence.tape)[: len(plain.means)]
    noise = Noise.of([plain.spread_of(slopes)])
    # A large floor could hide that the reward itself is too skewed for the sample.
    if evidence.final and noise.heavy and floor > WORTH_A_WARNING * estimate.size:
        return _giving_up(method, "a few states carry the reward, and h is fitted to them")
    # The mean of Qh is not 0 if h has no mean, if the chain drifts, or if it has moves that no path has made.
    difference = np.sum((batches.means[: len(slopes)] - plain.means) * slopes)
    stderr = math.hypot(noise.stderr, estimate.noise.stderr) * (1 + abs(noise.skew))
    # Until the paths have settled, the plain average has a bias that its standard error does not show.
    bias = WORTH_A_WARNING * estimate.size if evidence.final and method.unsettled else 0.0
    if evidence.final and abs(difference) > _MOST_DISAGREEMENT * stderr + floor + estimate.solver_error + bias:
        return _giving_up(method, "the averages with it and without it disagree")
    return widening(evidence, floor)


def unseen_excursions(evidence: Evidence[ControlVariates, Batches]) -> ErrorTerm | None:
    """Whether a `tavc` lacks long excursions. It sums their squares, so it needs more of them than a mean does."""
    batches, structure = evidence.solution, evidence.context.structure
    for constant, slope in _variance_constants(evidence):
        for tail in structure.power_tails:
            # The square of an excursion's reward has a variance only under a tail that is this light.
            if tail.power <= 4 * tail.growth[batches.columns[constant.reward]] + 3 * tail.memory:
                return serious(Cause.VARIANCE_CONSTANT, variable=tail.variable, power=max(tail.power, 0))
        switch = structure.largest_switch(constant.reward.operands[0])
        error = RULE_OF_THREE * slope * (VISIT * switch.size) ** 2 * batches.gap / evidence.method.steps
        facts = {"part": switch.part, "state": switch.place}
        if term := evidence.unseen(Cause.VARIANCE_CONSTANT, error, None, False, None, **facts):
            return term
    return None


def correlated_reward(evidence: Evidence[ControlVariates, Batches]) -> ErrorTerm | None:
    """Whether the reward of a `tavc` is correlated from batch to batch. Only neighbouring cells enter its estimate."""
    plain = evidence.solution.plain
    means = [plain.long_run(plain.total(constant.reward)) for constant, _ in _variance_constants(evidence)]
    spreads = [plain.spread(Tape.of(mean)) for mean in means]
    correlated = any(spread.scatter.correlation > MOST_CORRELATION for spread in spreads)
    return serious(Cause.CORRELATION, lengthening=USUAL_LENGTHENING) if correlated else None


def unsettled(evidence: Evidence[ControlVariates, Batches]) -> ErrorTerm:
    """Whether a variable has not settled, where that matters.

    An exact control gives the same value in every state. It needs only that there is a stationary law, and so it is
    enough that a slow variable drifts back from far out. A `tavc` is an average over the states even then.
    """
    context, control, found = evidence.context, evidence.method.control, evidence.method.unsettled
    if not (found and evidence.final and control) or evidence.estimate.is_law or _variance_constants(evidence):
        return unsettled_term(evidence, found)
    if _fits_far_out(context, control, evidence.solution.slopes(evidence.tape)):
        returning = {tail.variable for tail in context.structure.geometric_tails}
        found = [each for each in found if each.widens or each.variable not in returning]
    return unsettled_term(evidence, found)


def _variance_constants(evidence: Evidence[ControlVariates, Batches]) -> list[tuple[VarianceConstant, float]]:
    """List each `tavc` that the query reads, with the size of the query's slope in it."""
    batches, constants = evidence.solution, evidence.method.rewards.constants
    slopes = batches.slopes(evidence.tape)
    sizes = [abs(slopes[batches.columns[constant.amounts]]) for constant in constants]
    return [(constant, size) for constant, size in zip(constants, sizes, strict=True) if size]


def _giving_up(method: ControlVariates, why: str) -> ErrorTerm:
    """Return the term whose remedy drops the control. It is serious if the sample used any function."""
    in_use = bool(method.control and len(method.control.functions.basis))
    remedy = DropControl(reason=f"the control was given up, because {why}")
    return ErrorTerm(Cause.CONTROL_MISFIT, serious=in_use, facts={"why": why}, remedy=remedy)


def _floor(evidence: Evidence[ControlVariates, Batches], control: Control) -> float:
    """Return the *floor*: what states in no snapshot could add, by a poor fit of h or by a rare part of the reward."""
    batches, steps, structure = evidence.solution, evidence.method.steps, evidence.context.structure
    shares = dict(zip(control.columns.tolist(), np.abs(control.shares), strict=True))
    rare = sum(
        structure.largest_switch(slope.sum.term).size * abs(slope.weights[0]) * shares[batches.columns[slope.sum]]
        for slope in evidence.slopes
        if batches.columns[slope.sum] in shares
    )
    slopes = batches.slopes(evidence.tape)
    poor_fit = control.floor(slopes, steps)
    if poor_fit > evidence.estimate.width and _fits_far_out(evidence.context, control, slopes):
        poor_fit /= _TRUSTED_FIT_DISCOUNT
    return poor_fit + RULE_OF_THREE * rare * batches.gap / steps


def _fits_far_out(context: Context, control: Control, slopes: Floats) -> bool:
    """Whether Poisson's equation also holds where scouts have been: at a full buffer, say, that no path has met."""
    typical, far = spaced(context.structure.typical, ORIGINS), context.structure.scouts.states
    far = far[np.all(np.abs(far - typical[0]) <= FAR_OUT * (typical.std(axis=0) + 1), axis=1)]
    try:
        return len(far) > 0 and control.is_exact(np.concatenate([typical, far]), slopes)
    except KernelFault:  # in a state that far out, the model may have no meaning
        return False
