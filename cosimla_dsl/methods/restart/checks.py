"""Checks of what splitting assumes: settled basins, no rare leaps, one way to the event, and enough ancestors."""

from __future__ import annotations

import math
from functools import partial
from itertools import permutations
from typing import TYPE_CHECKING, Any

import numpy as np

from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.ir import Expr
from cosimla_dsl.methods.evidence import RULE_OF_THREE, VISIT, Evidence
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.solution import JoinedBasins
from cosimla_dsl.methods.settling import unsettled_term
from cosimla_dsl.structure.rare_events import Event
from cosimla_dsl.structure.reward_parts import quoted

if TYPE_CHECKING:
    from cosimla_dsl.methods.restart.method import Restart


_NEGLIGIBLE_LEAK = 1e-6  # a chance of leaving a basin within a relaxation time; splitting is never so precise
# A family is one segment of a main path with all its clones.
FEWEST_FAMILIES = 20  # a standard error from fewer is itself off by a factor of 2 too often
FLUX_SHORTFALL = 10  # the factor by which a flux from fewer families is taken to fall short


def unsettled_basin(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether the chain settles in each basin long before it leaves. The method takes it to be settled at once."""
    method = evidence.method
    if method.design.has_target and not method.design.mixes:  # with no target, `unsettled` tests longer paths
        return serious(Cause.UNSETTLED_BASIN)
    if not method.design.has_target and method.tallies[:, :, TALLY.absorbed].any():
        return serious(Cause.UNSETTLED_BASIN, absorbed=True)
    error = sum(_settling_error(evidence, number) for number in range(len(method.samples)))
    return ErrorTerm(Cause.UNSETTLED_BASIN, error) if evidence.matters(error) else None


def unsettled(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether the main paths of a long-run mean are too short for a variable, or the clocks' offsets, to settle."""
    if evidence.method.design.has_target or not evidence.final:
        return None
    return unsettled_term(evidence, evidence.once("unsettled", evidence.method.unsettled))


def rare_leap(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether a rare event, or another mode, is often reached by one move that is too rare even for the clones."""
    method, estimate = evidence.method, evidence.estimate
    if not (evidence.final and math.isfinite(estimate.value)):
        return None
    missed, worst = 0.0, (0.0, "")
    for basin, per_step, shares in method.design.leaps:
        moves = per_step._replace(firings=per_step.firings * method.samples[basin].steps)
        share, numbers = moves.missed(np.nan_to_num(shares / moves.frequencies))
        if share:
            missed, worst = missed + share, max(worst, (share, moves.describe(evidence.context.model, numbers[0])))
    error = missed * (1 + min(missed, 1.0)) * estimate.size  # a way there may have several such moves
    return evidence.unseen(Cause.RARE_LEAP, error, lengthening=USUAL_LENGTHENING, move=worst[1])


def second_route(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether a rare event has a second way to it, along which no level rises. Clones on the first would hide that."""
    method, estimate = evidence.method, evidence.estimate
    if not (evidence.final and math.isfinite(estimate.value)):
        return None
    for _, event, probability, part in method.design.blind_routes:
        if event.measure not in evidence.measures or not (frequency := method.frequency(event)):
            continue
        if term := unseen_route(evidence, event, part, probability / method.plain_steps / frequency):
            return term
    return None


def unseen_route(evidence: Evidence[Any, Any], event: Event, part: Expr, share: float) -> ErrorTerm | None:
    """The term for a few unseen visits to the event through this part, if each step there adds this share to it."""
    error, way = RULE_OF_THREE * VISIT * share * evidence.estimate.size, quoted([part], "a condition")
    return evidence.unseen(Cause.SECOND_ROUTE, error, lengthening=USUAL_LENGTHENING, event=event.text, part=way)


def few_ancestors(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether enough families of clones got across each valley that matters, and to each rare event."""
    return _few_crossings(evidence) or _few_arrivals(evidence)


def _few_arrivals(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether too few families, in effect, reached a rare event that the query reads."""
    method, basin_weights = evidence.method, np.nan_to_num(evidence.solution.basin_weights, posinf=1.0)
    for event in method.design.events_aimed_at:
        families = effective_count(np.sum(method.hits(event) * basin_weights, axis=1))
        if event.measure in evidence.measures and families < FEWEST_FAMILIES:
            error = math.inf if math.isnan(evidence.estimate.value) and not families else 0.0
            facts = {"event": event.text, "families": families}
            return ErrorTerm(Cause.FEW_ANCESTORS, error, serious=True, facts=facts, lengthening=USUAL_LENGTHENING)
    return None


def _few_crossings(evidence: Evidence[Restart, JoinedBasins]) -> ErrorTerm | None:
    """Whether few families carry a flux between two modes, and the result would move if that flux were much larger."""
    method, design = evidence.method, evidence.method.design
    for source, target in permutations(range(design.cores), 2):
        column = TALLY.length + target
        flux = method.tallies[:, source, column]
        if effective_count(flux) >= FEWEST_FAMILIES:
            continue
        least_weight = 2.0 ** -design.basins[source].most_thresholds
        larger = FLUX_SHORTFALL * max(flux.mean(), RULE_OF_THREE * least_weight / len(flux))
        larger_flux = partial(method.solve_with, source, column, larger)
        if evidence.matters(evidence.change_under((source, target), larger_flux)):
            here, there = (evidence.context.model.describe(design.modes[k][0]) for k in (source, target))
            carriers = "only the clones of a few ancestors" if flux.any() else "no clone"
            return serious(Cause.FEW_ANCESTORS, None, USUAL_LENGTHENING, carriers=carriers, origin=here, target=there)
    return None


def _settling_error(evidence: Evidence[Restart, JoinedBasins], number: int) -> float:
    """Return how far the result moves if each stay in this basin is shorter by the basin's relaxation time."""
    method = evidence.method
    basin, tallies = method.design.basins[number], method.tallies[:, number]
    killed = method.design.first_sum + KILLED_COLUMN
    exits = [*range(TALLY.length, TALLY.length + basin.exits), killed]
    leak = basin.relaxation * tallies[:, exits].sum() / tallies[:, TALLY.steps].sum()
    if basin.lifespan or not leak > _NEGLIGIBLE_LEAK:
        return 0.0
    shorter_stays = partial(method.solve_with, number, exits, (1 + leak) * tallies[:, exits])
    return evidence.change_under(("leak", number), shorter_stays)


def effective_count(weights: Floats) -> float:
    """Kish's effective sample size, (Σx)² / Σx². The clones of one path count as one observation."""
    if not weights.any():
        return 0.0
    shares = weights / weights.max()  # the square of a small probability underflows
    return float(shares.sum() ** 2 / np.sum(shares**2))
