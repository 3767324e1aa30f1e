"""Whether the crossings that weigh one mode against another are too rare for the paths outside A to show."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.ir.intervals import ANY, Intervals
from cosimla_dsl.methods.evidence import RULE_OF_THREE, WIDE_SEARCH, Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.design import Design

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod


_NEAR_THE_GOAL = 30  # A grows beyond every exit whose bound is within this factor of the goal


def unweighed_crossings(evidence: Evidence[ReducedChainMethod, Chain]) -> ErrorTerm | None:
    """Of n paths from an exit, a share of 3 / n could have ended in another mode. That must not matter."""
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
    if (
        _cannot_go_round(evidence.context.model, design)
        or not bounds.max(initial=0.0) > estimate.width - estimate.fixed_error
    ):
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
