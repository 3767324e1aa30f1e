"""The error term of a control: a floor on the width for what the sample has missed, or a reason to give it up."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.methods.bases.floor import widening
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.remedies import DropControl
from cosimla_dsl.methods.transient.controlled.control import Control
from cosimla_dsl.methods.transient.controlled.origins import Origins
from cosimla_dsl.methods.transient.controlled.snapshots import Unobservable
from cosimla_dsl.methods.transient.controlled.unseen import leap_shifts
from cosimla_dsl.methods.transient.solution import TransientSolution

if TYPE_CHECKING:
    from cosimla_dsl.methods.transient.controlled.method import ControlledPaths

UNSEEN_SPREADS = 4  # on a path unlike all those seen, the martingale is taken to be off by so many of its deviations
_FEWEST_JUDGED = 256  # paths; fewer say less of a control than its trial did
_MOST_DISAGREEMENT = 6  # standard errors, by which the mean of a martingale may differ from 0
_MOST_ADDED_NOISE = 2  # times the plain standard error; below that, starting again would cost more than it gains
UNLISTED = "the moves from some state cannot be listed"
UNSEEN = "a move or a brief state that is too rare for the sample would change it too much"
_NO_ERROR = ErrorTerm(Cause.CONTROL_MISFIT)


def misfit(evidence: Evidence[ControlledPaths, TransientSolution]) -> ErrorTerm | None:
    """Give the control up if the sample belies its trial; else widen the interval to what unseen paths could change."""
    method, estimate, paths = evidence.method, evidence.estimate, int(evidence.method.counts[0])
    if not (method.control and math.isfinite(estimate.value)):
        return None
    means, squares = method.powers / paths
    slopes = np.zeros(len(method.places))  # of the estimate, by moment
    for slope in evidence.slopes:
        slopes[method.places[slope.observable, slope.power]] += abs(slope.slope)
    spread, plain_spread = np.sqrt(np.abs(squares - means**2)) @ slopes  # of one path's martingale, and its plain value
    surprise = max(UNSEEN_SPREADS * spread, np.sum(slopes * method.control.spikes))
    floor = widening(evidence, float(RULE_OF_THREE * surprise / paths))
    if not evidence.final:
        return floor
    if paths >= _FEWEST_JUDGED:
        if slopes @ np.abs(means[0]) > _MOST_DISAGREEMENT * spread / math.sqrt(paths) + estimate.solver_error:
            why = "the averages with it and without it disagree"
            return serious(Cause.CONTROL_MISFIT, giving_up(why), why=why)
        # A heavy tail draws a warning, so it is not worth keeping for anything less than a gain.
        most_spread = plain_spread * (1 if estimate.noise.heavy else _MOST_ADDED_NOISE)
        is_noisier = len(estimate.sources) == 1 and estimate.noise.stderr * math.sqrt(paths) > most_spread > 0
        if is_noisier and (estimate.noise.heavy or not estimate.meets_goal):
            return replace(floor or _NO_ERROR, remedy=giving_up("it has added more noise than it removed"))
    return _with_unseen_moves(evidence, method.control, slopes, floor)


def _with_unseen_moves(
    evidence: Evidence[ControlledPaths, TransientSolution], control: Control, slopes: Floats, floor: ErrorTerm | None
) -> ErrorTerm | None:
    """Raise the floor to the shift from moves that no path has made. Give the control up if plain paths do better."""
    method = evidence.method

    def find_shifts() -> Floats:
        origins = Origins.merged(method.origins)
        moves = origins.moves(evidence.context.program, control.basis.cut)
        return leap_shifts(control, origins, moves, method.counts[0])

    try:
        shift, term = float(slopes @ evidence.once("shifts", find_shifts)), floor or _NO_ERROR
    except Unobservable:
        return serious(Cause.CONTROL_MISFIT, giving_up(UNLISTED), why=UNLISTED)
    if shift <= term.size or not evidence.matters(shift):
        return floor
    is_harmless = shift <= slopes @ method.needs.harmless_shifts
    return replace(term, size=shift, remedy=None if is_harmless else giving_up(UNSEEN))


def giving_up(why: str) -> DropControl:
    return DropControl(reason=f"the control was given up, because {why}")
