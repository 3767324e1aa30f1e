"""Checks of how the chain's parts are joined: late absorption, falsely closed classes, and valleys between modes."""

import math
from dataclasses import replace

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.error_terms import RULED_OUT, USUAL_LENGTHENING, Basis, Cause, ErrorTerm, Remedy, serious
from cosimla_dsl.ir.intervals import ANY, Intervals
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.methods.evidence import RULE_OF_THREE, WIDE_SEARCH
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution
from cosimla_dsl.methods.reduced_chain.checks import ChainEvidence
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.methods.remedies import MergeExits
from cosimla_dsl.order import distinct

_MOST_PROOFS = 32  # the most classes that range analysis tries to prove closed; each may take a second
_MOST_SHIFT = 0.02  # the most probability that one path into a transient part may be able to move there
_ENDLESS_STEPS = 1e12  # absorption that takes longer gets a warning. This is a thousand times the longest default run
_NEAR_THE_GOAL = 30  # A grows beyond every exit whose bound is within this factor of the goal


def late_absorption(evidence: ChainEvidence) -> ErrorTerm | None:
    """Warn if every path ends in an absorbing state, but only after longer than any run.

    That state is the long run, but it may not be what the user had in mind.
    """
    chain = evidence.solution
    if not (evidence.final and evidence.context.horizon.is_endless) or evidence.estimate.approximate:
        return None
    # A closed class of one estimated row is a cycle of paths, and no absorbing state.
    if np.any(np.bincount(chain.classes + 1)[1:] != 1) or chain.estimated[chain.algebra.anchors].any():
        return None
    try:
        steps = chain.algebra.right((chain.classes < 0).astype(float), rough=True).values[chain.start]
    except CosimlaError:  # too many for floating point
        steps = np.inf
    if steps < _ENDLESS_STEPS:
        return RULED_OUT
    state = evidence.context.model.describe(chain.rows.states[chain.algebra.anchors[0]])
    wait = f"about {steps:.0e}" if steps < 1e299 else "more than 1e299"
    return ErrorTerm(Cause.ABSORPTION, basis=Basis.PROVED, serious=True, facts={"state": state, "wait": wait})


def early_end(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error from a target that is met while time still has an effect. The paths through that time may be very few.

    By the rule of three, a share of 3 / n of n such paths could have met it.
    """
    design, spread = evidence.method.design, evidence.spread
    if design.early is None or evidence.estimate.paths_alike or not math.isfinite(evidence.estimate.value):
        return None
    bounds = RULE_OF_THREE * spread.exposures / spread.started
    return evidence.unseen(Cause.EARLY_END, float(bounds[design.early[evidence.method.sample.rows]].max(initial=0.0)))


def unproved_class(evidence: ChainEvidence) -> ErrorTerm | None:
    """Warn of a class that no path has left, unless the rules alone show that it is closed."""
    chain, model, until = evidence.solution, evidence.context.model, evidence.context.horizon.until
    simulated = distinct(chain.classes[chain.estimated & (chain.classes >= 0)])
    if until and len(simulated):
        simulated = simulated[chain.reached[simulated]]
    if not len(simulated):
        return None
    elsewhere = [] if until else [*chain.algebra.anchors, *_lasting_transient(chain)]
    if len(elsewhere) == 1:
        return None
    states = chain.rows.states
    for number, anchor in enumerate(states[chain.algebra.anchors[simulated]]):
        if number >= _MOST_PROOFS or not _is_closed(model, anchor, until, states[elsewhere]):
            facts = {"state": model.describe(anchor), "has_target": bool(until)}
            term = serious(Cause.CLOSED_CLASS, _opening_remedy(evidence), USUAL_LENGTHENING, **facts)
            if not math.isinf(evidence.estimate.value):
                return term
            finite_part = evidence.value_under("no class", chain.without_lasting_classes)
            return replace(term, size=math.inf, finite_part=finite_part if math.isfinite(finite_part) else None)
    return None


def _opening_remedy(evidence: ChainEvidence) -> Remedy | None:
    """The change of design that is likeliest to open a class that only seems closed."""
    chain, merged = evidence.solution, evidence.method.design.merged
    # A merged exit may lead back upstream, and so close a circle that the chain does not have.
    if merged and len(inside := merged.rows[chain.classes[merged.rows] >= 0]) and evidence.context.horizon.until:
        return MergeExits(inside)
    # The result says nothing of where to look, so look where the chain goes.
    return evidence.search(chain.traffic[chain.strata], WIDE_SEARCH)


def _lasting_transient(chain: ChainSolution) -> list[int]:
    """Find a row that seems transient, but where the chain stays so long that one path to it would change the law.

    That is how a second mode looks when paths have crossed the valley in one direction only.
    """
    rows, transient = chain.rows, chain.classes < 0
    if not transient.any():
        return []
    times, law = chain.total(TIME).data, chain.stationary.data
    stays = chain.algebra.right(times * transient, rough=True).values
    leverage = np.max(law[rows.estimated] / rows.paths[rows.estimated]) / np.sum(law * times)
    return [int(np.argmax(stays))] if leverage * stays.max() > _MOST_SHIFT else []


def _is_closed(model: ir.Model, anchor: Ints, until: ir.Expr | None, elsewhere: Ints) -> bool:
    """Whether range analysis shows that the anchor leads neither to the target nor to another state of `elsewhere`."""
    box = reachable_box(model, [tuple(anchor.tolist())])
    if until:
        return not may_hold(until, box)
    low, high = np.array(box, float).T
    return int(np.all((low <= elsewhere) & (elsewhere <= high), axis=1).sum()) == 1


def unweighed_crossings(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error from crossings between modes that are too rare for the paths to show.

    By the rule of three, a share of 3 / n of the n paths from an exit could have ended in another mode.
    """
    method, estimate, structure = evidence.method, evidence.estimate, evidence.context.structure
    if method.is_complete or estimate.approximate or estimate.has(Cause.ESCAPE, Cause.MISSED_MODE):
        return None
    design, modes = method.design, method.modes_to_weigh
    if not modes and len(structure.regions) < 2:
        return None
    if design.closure:  # closed off: its growth shows the error, if the modes are joined at all
        rows = design.rows_of(np.concatenate([structure.typical[:1], *(mode.pilot.ranked[:1] for mode in modes)]))
        joined = len(set(evidence.solution.classes[rows]) - {-1}) <= 1
        return None if joined else serious(Cause.VALLEY, evidence.search(None, WIDE_SEARCH))
    bounds = RULE_OF_THREE * evidence.spread.exposures / evidence.spread.started
    exceeds_noise = bounds.max(initial=0.0) > estimate.width - estimate.fixed_error
    if not exceeds_noise or _cannot_go_round(evidence.context.model, design):
        return None
    return evidence.unseen(Cause.VALLEY, float(bounds.max()), (bounds > estimate.goal / _NEAR_THE_GOAL).astype(float))


def _cannot_go_round(model: ir.Model, design: Design) -> bool:
    """Whether the chain moves by single steps on a line, and A is an interval: a path then returns where it left."""
    updates = [rule.updates for rule in model.rules]
    if len(model.variables) > 1 or not design.exact or any(len(each) > 1 for each in updates):
        return False
    intervals = Intervals(lambda _: ANY)
    single = all(update.adds and max(map(abs, intervals.of(update.value))) <= 1 for each in updates for update in each)
    inside = design.states[design.exact.known]
    return single and not model.regeneration and np.ptp(inside) + 1 == len(inside)
