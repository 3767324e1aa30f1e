"""Whether the answer could depend on what no path has met: another value of a reward, a steep rise, or a rare move.

A penalty for a rare event is the usual case. The paths' other rewards vary, so the sample looks healthy. By the rule of
three, up to 3 of n paths could have met it.
"""

import math
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.error_terms import USUAL_LENGTHENING, Cause, ErrorTerm
from cosimla_dsl.inference.readings import Observable
from cosimla_dsl.inference.solution import AtDeadlines, LongRun, Solution
from cosimla_dsl.ir.ranges import reward_range
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import RULE_OF_THREE, VISIT, Evidence
from cosimla_dsl.methods.remedies import Clone, ForceSlowRules
from cosimla_dsl.structure.pilot import spaced
from cosimla_dsl.structure.rare_moves import ORIGINS, SEEN
from cosimla_dsl.structure.rises import as_switch
from cosimla_dsl.structure.switches import Switch

_PATHS_TO_CALL_RARE = 1000  # an event that fewer paths have missed need not be rare
_CLONING_PAYS = 1e3  # the variance of one path over the square of the mean: past this, cloning is faster
_LEFT_TO_PATHS = 0.1  # of the value; an event that no path has met, and that can add no more, is left to more paths
_SAFETY_FACTOR = 2  # for the noise of so few forced paths, and for rates that differ along the way
_ORDINARY_EFFECT = 0.5  # standard errors; a firing that moves the estimate by less is like any other path


def in_the_long_run(evidence: Evidence[Method, LongRun]) -> ErrorTerm | None:
    """The error is what a few visits to such a state would add, from the stratum where they would add most."""
    estimate, context, solution = evidence.estimate, evidence.context, evidence.solution
    # A tilt is there to make the rare event common, and the weight of a step says nothing then.
    if not solution.simulated or context.is_tilted or not math.isfinite(estimate.value):
        return None
    wholly_unseen = estimate.paths_alike and estimate.noise.unseen > estimate.size  # `UNSEEN_PATH` says that better
    if wholly_unseen or estimate.has_serious_term:
        return None
    scores, worst = np.zeros(len(solution.strata)), Switch()
    for slope in evidence.slopes:
        if slope.ends is None and slope.sum.term:
            switch = context.structure.largest_switch(slope.sum.term, evidence.method.pursued)
            if rises := context.structure.rises(slope.sum.term, evidence.method.pursued):
                switch = max(switch, as_switch(context.model, rises, _unseen_share(evidence, slope.weights)))
            effects = np.nan_to_num(switch.size * np.abs(slope.weights[solution.strata]) / evidence.spread.started)
            scores, worst = scores + effects, max(worst, switch._replace(size=float(effects.max())))
    error = RULE_OF_THREE * VISIT * float(scores.max())
    return evidence.unseen(Cause.UNSEEN_REWARD, error, scores, is_bound=False, part=worst.part, state=worst.place)


def _unseen_share(evidence: Evidence[Method, LongRun], weights: Floats) -> float:
    """The share of all steps, exact or simulated, that a few visits from the weightiest stratum stand for."""
    started, of_strata = evidence.spread.started, np.abs(weights[evidence.solution.strata])
    further_steps = max(evidence.method.steps / started.sum() - 1, 0.0)  # of a path, after its first
    all_steps = float(np.abs(weights).sum() + further_steps * of_strata.sum())
    return RULE_OF_THREE * VISIT * float((of_strata / started).max()) / all_steps if all_steps else 0.0


def before_deadline(evidence: Evidence[Method, AtDeadlines]) -> ErrorTerm | None:
    """The error is what a few paths would add if the part had its other value all the way."""
    context, method = evidence.context, evidence.method
    if not evidence.solution.simulated:
        return None
    pursued, until = method.pursued, context.horizon.until
    if until and evidence.once("all stopped", lambda: context.new_space().holds("target", method.visited).all()):
        pursued |= frozenset(ir.walk(until))  # the target changed before the paths were first seen
    error, worst = 0.0, Switch()
    states = evidence.once("some visited", lambda: spaced(method.visited, ORIGINS))
    for observable, _, power, slope, simulated in evidence.slopes:
        if observable.reward.type is ir.Type.BOOL or (
            evidence.estimate.paths_alike and _is_bounded(evidence, observable)
        ):
            continue  # the interval has allowed for its whole range
        switch = context.structure.largest_switch(observable.reward, pursued, states)
        chance = RULE_OF_THREE * simulated / float(evidence.spread.started.sum())
        rises = context.structure.rises(observable.reward, method.pursued, method.visited)
        switch = max(switch, as_switch(context.model, rises, chance, power))
        with np.errstate(over="ignore"):
            error += abs(slope) * chance * float(np.power(switch.size, power)) * observable.span
        worst = max(worst, switch)
    term = evidence.unseen(Cause.UNSEEN_REWARD, error, part=worst.part, timed=True)
    if term and evidence.estimate.has(Cause.RARE_MOVE) and evidence.estimate.has_serious_term:
        term = replace(term, serious=False)  # the move that would switch the part has been named already
    if term and term.lengthening > USUAL_LENGTHENING and _has_looked_long_enough(evidence):
        return replace(term, remedy=Clone(evidence.measures))
    return term


def rare_event(evidence: Evidence[Method, AtDeadlines]) -> ErrorTerm | None:
    """Whether the whole answer rests on an event that paths hardly ever meet, so that clones would pay."""
    estimate = evidence.estimate
    if not (evidence.solution.simulated and _has_looked_long_enough(evidence)):
        return None
    never_met = estimate.paths_alike and estimate.width > max(estimate.goal, _LEFT_TO_PATHS * estimate.size)
    relative_error = estimate.noise.stderr / estimate.size if estimate.size else 0.0
    seldom_met = evidence.spread.started.sum() * relative_error**2 > _CLONING_PAYS
    if never_met or seldom_met or math.isnan(estimate.value):
        return ErrorTerm(Cause.RARE_EVENT, remedy=Clone(evidence.measures))
    return None


def _has_looked_long_enough(evidence: Evidence[Method, AtDeadlines]) -> bool:
    return evidence.final or evidence.spread.started.sum() >= _PATHS_TO_CALL_RARE


def _is_bounded(evidence: Evidence[Method, AtDeadlines], observable: Observable) -> bool:
    ends = reward_range(evidence.context.model, observable.reward, evidence.context.structure.box)
    return all(map(math.isfinite, ends))


def rare_move(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """The error from moves too rare for the sample: each one's frequency times its effect when it is forced."""
    estimate, context = evidence.estimate, evidence.context
    if not (evidence.solution.simulated and math.isfinite(estimate.value)) or estimate.has_serious_term:
        return None
    if context.is_tilted or not (forced := evidence.method.force_rare_moves(evidence)):
        return None
    error, missed = forced.moves.missed(forced.effects, _ORDINARY_EFFECT * estimate.noise.stderr * forced.steps)
    if not len(missed):
        return None
    lengthening = _SAFETY_FACTOR * SEEN / forced.moves.firings[missed].sum()
    move = forced.moves.describe(context.model, missed[0])
    term = evidence.unseen(Cause.RARE_MOVE, _SAFETY_FACTOR * error, forced.scores, lengthening=lengthening, move=move)
    if term and term.serious and term.remedy:  # a larger set may not reach far enough
        return replace(term, remedy=ForceSlowRules(term.remedy))
    return term
