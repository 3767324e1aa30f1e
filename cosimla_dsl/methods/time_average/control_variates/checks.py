"""Whether a control variate can be trusted, and what it may hide where it leaves no variance at all."""

import math

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.inference.interval import Noise
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.time_average.control_variates.method import ControlledMeans
from cosimla_dsl.methods.time_average.control_variates.solution import Control, ControlledBatches
from cosimla_dsl.simulation.workspace import KernelFault
from cosimla_dsl.structure.pilot import spaced

_SURE = 6  # standard errors of the plain average; Student's t on 31 batches passes that once in a million runs
_LEAST_LENGTHENING = 1.2
# If h fits wherever scouts have been, it can fail only in a narrow set, which is no further out than others.
_TRUSTED = 8
_LUMPS = 2  # floors; a larger standard error comes from greater or more terms than the floor stands for
_SLIGHT = 0.01  # of the value; a larger floor could hide that the reward itself is too skewed for the sample
_TYPICAL = 64  # states
_FARTHEST = 1000  # standard deviations; further out, the rounding of the fit would show


def check(evidence: Evidence) -> Doubt | None:
    analysis, batches = evidence.analysis, evidence.solution
    if not isinstance(analysis, ControlledMeans):
        return None
    if analysis.may_control and evidence.context.structure.power_tails:
        why = "the law has a power tail, under which h may have no mean"
        return _giving_up(evidence, analysis, why)
    if not isinstance(batches, ControlledBatches) or not math.isfinite(evidence.estimate.value):
        return None
    floor = _floor(evidence, batches, analysis.steps)
    plain = Noise.of([batches.plain.spread_of(batches.slopes(evidence.tape)[: len(batches.plain.means)])])
    if evidence.final and plain.heavy and floor > _SLIGHT * evidence.estimate.size:
        return _giving_up(evidence, analysis, "a few states carry the reward, and h is fitted to them")
    if _disagrees(evidence, batches, plain, floor):
        return _giving_up(evidence, analysis, "the averages with it and without it disagree")
    return _widening(evidence, floor, analysis.steps)


def _giving_up(evidence: Evidence, analysis: ControlledMeans, why: str) -> Doubt:
    warning = f"the control variate cannot be trusted, because {why}; use --estimator time-average"
    in_use = analysis.control and len(analysis.control.controls.basis)
    return Doubt(warning if in_use else None, lambda: analysis.give_up_control(why))


def _floor(evidence: Evidence, batches: ControlledBatches, steps: int) -> float:
    """What states that no snapshot has shown could add: by a poor fit of h, or by a rare part of the reward."""
    control, slopes = batches.control, batches.slopes(evidence.tape)
    shares = dict(zip(control.columns.tolist(), np.abs(control.shares), strict=True))
    rare = sum(
        evidence.context.structure.largest_switch(term.sum.operands[0]).size
        * abs(term.weights[0])
        * shares[batches.columns[term.sum]]
        for term in evidence.terms
        if batches.columns[term.sum] in shares
    )
    misfit = control.floor(slopes, steps)
    if misfit > evidence.estimate.width and _fits_far_out(evidence.context, control, slopes):
        misfit /= _TRUSTED
    return misfit + RULE_OF_THREE * rare * batches.gap / steps


def _fits_far_out(context: Context, control: Control, slopes: Floats) -> bool:
    """Whether Poisson's equation also holds where scouts have been: at a full buffer, say, that no path has met."""
    typical, far = spaced(context.structure.typical, _TYPICAL), context.structure.scouts.states
    far = far[np.all(np.abs(far - typical[0]) <= _FARTHEST * (typical.std(axis=0) + 1), axis=1)]
    try:
        return len(far) > 0 and control.is_exact(np.concatenate([typical, far]), slopes)
    except KernelFault:  # out there
        return False


def _disagrees(evidence: Evidence, batches: ControlledBatches, noise: Noise, floor: float) -> bool:
    """The mean of Qh is not 0 if h has no mean, if the chain drifts, or if it has moves that no path has made."""
    plain = batches.plain
    slopes = batches.slopes(evidence.tape)[: len(plain.means)]
    difference = np.sum((batches.means[: len(slopes)] - plain.means) * slopes)
    stderr = math.hypot(noise.stderr, evidence.estimate.noise.stderr)
    allowed = _SURE * stderr * (1 + abs(noise.skew)) + floor + evidence.estimate.solver_error
    return evidence.final and abs(difference) > allowed


def _widening(evidence: Evidence, floor: float, steps: int) -> Doubt | None:
    """The interval is made as wide as the floor. A wider one comes from a sample that has shown how h fails.

    If it has shown that only a few times, the floor is added to it.
    """
    estimate, lengthening = evidence.estimate, 0.0
    is_lumpy = estimate.noise.heavy and estimate.noise.stderr < _LUMPS * floor
    error = floor if is_lumpy else floor - estimate.width
    if not error > 0:
        return None
    if (width := estimate.width + error) > estimate.goal:
        # It falls in step with the sample, so it is worth every step that there may be.
        most = max(MENDING, evidence.context.budget.step_limit(evidence.analysis.step_work) / steps / 2)
        lengthening = float(np.clip(width / (estimate.goal or width / most), _LEAST_LENGTHENING, most))
    return Doubt(error=error, lengthening=lengthening, covers_skew=True)
