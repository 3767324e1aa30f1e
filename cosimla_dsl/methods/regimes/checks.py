"""Checks of what forced firings assume: excursions that end, regimes that hold their paths, and events that are met."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.codegen.tally import KILLED_COLUMN, TIME_COLUMN
from cosimla_dsl.inference.error_terms import RULED_OUT, USUAL_LENGTHENING, Cause, ErrorTerm, serious
from cosimla_dsl.ir.graph import TRUE
from cosimla_dsl.methods.evidence import RULE_OF_THREE, VISIT, Check, Evidence
from cosimla_dsl.methods.regimes.solution import JoinedRegimes
from cosimla_dsl.methods.restart import checks as of_splitting
from cosimla_dsl.methods.restart.checks import FEWEST_FAMILIES, FLUX_SHORTFALL, effective_count
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.settling import unsettled_term
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_events import Event
from cosimla_dsl.structure.rare_moves import ORIGINS
from cosimla_dsl.structure.switches import Switch, largest_switch

if TYPE_CHECKING:
    from cosimla_dsl.methods.regimes.method import ForcedRegimes

    OfRegimes = Evidence[ForcedRegimes, JoinedRegimes]

_SETTLING_RELAXATIONS = (
    256  # of the test for settling. Calm paths start settled, and are short where they hardly matter
)


def open_excursion(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether an excursion was given up, or the target was never reached from some regime."""
    method, nodes, describe = evidence.method, evidence.solution.nodes, evidence.context.model.describe
    if len(method.strays):
        return serious(Cause.OPEN_EXCURSION, state=describe(method.strays[0]))
    if method.design.has_target:
        ways = np.linalg.matrix_power((nodes.rates > 0) | np.eye(len(nodes.rates), dtype=np.bool_), len(nodes.rates))
        for number in np.flatnonzero(ways[-1] & ~ways[:, -1]):
            state = describe(method.design.modes[number][0])
            return ErrorTerm(
                Cause.OPEN_EXCURSION, math.inf, serious=True, facts={"state": state}, lengthening=USUAL_LENGTHENING
            )
    return None


def unsettled_regime(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether paths stay in each regime, and for so long that they have its stationary law when they leave.

    Paths leave more often from where the hazard is high. To first order, that changes a result by the covariance of
    the hazard with it. Paths that reach the target before they have settled are charged as in `restart`.
    """
    method, solution = evidence.method, evidence.solution
    if not (method.calm and solution.calm and math.isfinite(evidence.estimate.value)):
        return None
    tallies, design = solution.sample.calm, method.design
    if not design.has_target and tallies[:, :, TALLY.absorbed].any():
        return serious(Cause.UNSETTLED_BASIN, absorbed=True)
    hazards, times = tallies[:, :, -1], tallies[:, :, design.first_sum + TIME_COLUMN]
    excess = hazards - times * hazards.sum(axis=0) / times.sum(axis=0)
    influences = solution.calm.influences(solution.slopes(evidence.tape))
    error = float(np.abs(np.sum(excess * influences[:, None], axis=0)).sum())
    if design.has_target:
        relaxations = np.array([regime.relaxation for regime in design.regimes])
        error += float(np.sum(_leaks(evidence) * relaxations)) * evidence.estimate.size
    return ErrorTerm(Cause.UNSETTLED_BASIN, error) if evidence.matters(error) else None


def _leaks(evidence: OfRegimes) -> Floats:
    """Return by regime the chance that a calm step ends at the target, times the share of paths that end so."""
    nodes, sample, design = evidence.solution.nodes, evidence.solution.sample, evidence.method.design
    tallies = sample.calm.sum(axis=0)
    chances = tallies[:, design.first_sum + KILLED_COLUMN] / tallies[:, TALLY.steps]
    return np.asarray(chances * np.minimum(chances * nodes.weights[:-1], 1.0))


def unsettled(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether the calm paths are too short for a variable to settle."""
    calm = evidence.method.calm
    if not (calm and evidence.final and evidence.context.horizon.is_endless):
        return RULED_OUT
    least = _SETTLING_RELAXATIONS * max(regime.relaxation for regime in evidence.method.design.regimes)
    return unsettled_term(evidence, evidence.once("unsettled", partial(calm.unsettled, least)))


def rare_leap(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether the calm chain has a move that is too rare for its clones, such as the unlikely outcome of a draw."""
    calm = evidence.method.calm
    return of_splitting.rare_leap(replace(evidence, method=calm)) if calm else None  # type: ignore[arg-type]


def few_arrivals(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether enough paths got to each regime and rare event, and whether they may have missed a way there."""
    design, estimate = evidence.method.design, evidence.estimate
    entries = (evidence.solution.nodes.rates > 0) & ~np.eye(len(design.sources), dtype=np.bool_)
    for number in range(not design.has_target, len(design.regimes)):  # with no target, the chain begins in the first
        if not entries[:, number].any():
            place = f"the regime around {evidence.context.model.describe(design.modes[number][0])}"
            return serious(Cause.FEW_ANCESTORS, None, USUAL_LENGTHENING, event=place)
    for event in design.events:
        if event not in design.unforced and event.measure not in evidence.measures:
            continue
        calm, forced = _payoffs(evidence, event)
        total, families = calm.sum() + forced.sum(), effective_count(np.append(calm.sum(axis=1), forced))
        if event not in design.unforced and families < FEWEST_FAMILIES:
            error = math.inf if math.isnan(estimate.value) and not families else 0.0
            facts = {"event": event.text, "families": families}
            return ErrorTerm(Cause.FEW_ANCESTORS, error, serious=True, facts=facts, lengthening=USUAL_LENGTHENING)
        missed = _missed_payoff(evidence, event, calm)
        error = min(missed / total if total else float(missed > 0), 1 / np.finfo(float).eps) * estimate.size
        if term := evidence.unseen(Cause.FEW_ANCESTORS, error, lengthening=USUAL_LENGTHENING, unforced=event.text):
            return term
    return None


def _payoffs(evidence: OfRegimes, event: Event) -> tuple[Floats, Floats]:
    """Return the parts of the event's whole weight: by calm cell and regime, and by row of the excursions."""
    method, nodes, sample = evidence.method, evidence.solution.nodes, evidence.solution.sample
    column = method.design.columns.payoffs.start + method.design.events.index(event)
    forced = np.sum(sample.excursions[:, :, column] * nodes.forced * nodes.weights, axis=1) / len(sample.excursions)
    if not method.calm:
        return np.zeros((0, 0)), forced
    is_target = any(node is event.condition for node in ir.walk(evidence.context.horizon.until or TRUE))
    steps = [1 if is_target else each.interval for each in method.calm.samples]  # that one observation stands for
    per_step = method.calm.hits(event) * steps / sample.calm[:, :, TALLY.steps].sum(axis=0)
    return per_step * nodes.weights[: len(steps)], forced


def _missed_payoff(evidence: OfRegimes, event: Event, calm: Floats) -> float:
    """Return the weight of the event that may lie beyond the thresholds, or where its slow rule was not forced."""
    method, design, nodes = evidence.method, evidence.method.design, evidence.solution.nodes
    begun = nodes.forced * evidence.solution.sample.excursions[:, :, design.columns.forced].mean(axis=0)
    missed = VISIT * float(np.sum(begun * nodes.weights * 0.5 ** design.depths[:, design.events.index(event)]))
    missed *= event not in design.unforced or bool(calm.any())
    for number in design.unforced.get(event, range(len(design.regimes))):
        if not (method.calm and design.may_show(number, event)):
            continue
        steps = float(evidence.solution.sample.calm[:, number, TALLY.steps].sum())
        if effective_count(calm[:, number]) < FEWEST_FAMILIES:
            unseen = math.ldexp(RULE_OF_THREE * VISIT / steps, -design.thresholds_to(number, event))
            missed += FLUX_SHORTFALL * (unseen * nodes.weights[number] + calm[:, number].sum())
        elif event in design.unforced:
            missed += calm[:, number].sum()
    return missed


def second_route(evidence: OfRegimes) -> ErrorTerm | None:
    """Whether a rare event has a second way to it within a regime, along which no level rises."""
    method, estimate = evidence.method, evidence.estimate
    if not (method.calm and evidence.final and math.isfinite(estimate.value)):
        return None
    for basin, event, probability, part in method.design.blind_routes:
        if event.measure in evidence.measures and (total := sum(each.sum() for each in _payoffs(evidence, event))):
            share = evidence.solution.nodes.weights[basin] * probability / total
            if term := of_splitting.unseen_route(evidence, event, part, share / method.calm.plain_steps):
                return term
    return None


def unseen_reward(evidence: OfRegimes) -> ErrorTerm | None:
    """The error is what a few visits would add, in each regime, if a part of the reward took another value there."""
    method, context, estimate = evidence.method, evidence.context, evidence.estimate
    if not (method.calm and math.isfinite(estimate.value)) or estimate.has_serious_term:
        return RULED_OUT
    skipped, error, worst = method.pursued.union(ir.walk(context.horizon.until or TRUE)), 0.0, Switch()
    for number, regime in enumerate(method.design.regimes):
        tallies = evidence.solution.sample.calm[:, number].sum(axis=0)
        chance = RULE_OF_THREE * VISIT / tallies[TALLY.steps] * evidence.solution.nodes.weights[number]
        hold = tallies[method.design.first_sum + TIME_COLUMN] / tallies[TALLY.steps]
        states = spaced(regime.states, ORIGINS)
        for slope in evidence.slopes:
            if term := slope.sum.term:
                search = partial(largest_switch, context.model, term, states, regime.box.copy, skipped, None, hold)
                switch = evidence.once(("switch", number, term), search)
                effect = float(np.nan_to_num(switch.size * chance * abs(slope.weights[0])))
                error, worst = error + effect, max(worst, switch._replace(size=effect))
    return evidence.unseen(Cause.UNSEEN_REWARD, error, is_bound=False, part=worst.part, state=worst.place) or RULED_OUT


BY_CAUSE: dict[Cause, Check] = {
    Cause.OPEN_EXCURSION: open_excursion,
    Cause.UNSETTLED_BASIN: unsettled_regime,
    Cause.RARE_LEAP: rare_leap,
    Cause.SECOND_ROUTE: second_route,
    Cause.FEW_ANCESTORS: few_arrivals,
    Cause.UNSEEN_REWARD: unseen_reward,
    Cause.UNSETTLED: unsettled,
}
