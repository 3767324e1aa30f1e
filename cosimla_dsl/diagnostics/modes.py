"""Whether the answer has missed a mode of the chain, or the rare crossings that weigh one mode against another."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.intervals import ANY, Intervals
from cosimla_dsl.methods.evidence import RULE_OF_THREE, WIDE_SEARCH, Evidence, redesigning, searching
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.design import Design
from cosimla_dsl.structure.landscape import Mode

_SPREAD = 30  # A grows beyond every exit whose bound is within this factor of the goal


def check(evidence: Evidence) -> Doubt | None:
    context, design, chain = evidence.context, evidence.design, evidence.solution
    if evidence.is_complete or evidence.estimate.approximate:
        return None
    landscape = context.structure.landscape
    if escape := next(iter(landscape.escapes), None):
        return Doubt(
            f"from around {context.model.describe(escape.state)}, {context.model.variables[escape.variable].name} "
            "drifts away for ever, so there is no stationary law; the value is that of the chain until it gets there"
        )
    # A mode behind a slow switch is the business of the check of rare moves.
    modes = [mode for mode in landscape.modes if not mode.by_switch]
    if not (design and isinstance(chain, Chain)):
        return next((_missed(evidence, mode) for mode in modes if not _is_visited(evidence, mode)), None)
    if context.starts_as_written:  # then the chain has weighed what branches off early
        modes = [mode for mode in modes if not mode.from_start]
    for mode in modes:
        if not design.holds(mode.pilot.ranked).any():
            return _missed(evidence, mode)
    return _valley(evidence, design, chain, modes) if modes or len(context.structure.regions) > 1 else None


def _is_visited(evidence: Evidence, mode: Mode) -> bool:
    analysis = evidence.analysis
    return analysis.weighs_modes or mode.holds_any(analysis.ends)


def _missed(evidence: Evidence, mode: Mode) -> Doubt:
    place = evidence.context.model.describe(mode.pilot.ranked[0])
    return Doubt(
        f"the chain has another mode, around {place}, which paths reach too seldom or never, so the value may be far "
        "off; if few enough states hold both modes and the valley, a truncation set of those would weigh them",
        redesigning(evidence.analysis, lambda designer: designer.adopt(mode.pilot)),
    )


def _valley(evidence: Evidence, design: Design, chain: Chain, modes: list[Mode]) -> Doubt | None:
    """Of n paths from an exit, a share of 3 / n could have ended in another mode. That must not matter."""
    warning = (
        "the chain has several modes, and paths that cross between them are too rare for the sample to weigh them; "
        "the truncation set could not be grown to hold the valley"
    )
    if design.closure:  # closed off: its growth shows the error, if the modes are joined at all
        rows = design.rows_of(
            np.concatenate([evidence.context.structure.typical[:1], *(m.pilot.ranked[:1] for m in modes)])
        )
        joined = len(set(chain.classes[rows]) - {-1}) <= 1
        return None if joined else Doubt(warning, searching(evidence.analysis, np.zeros(0), WIDE_SEARCH))
    if _cannot_go_round(evidence.context.model, design):
        return None
    bounds = RULE_OF_THREE * evidence.spread.exposures / evidence.spread.started
    if not bounds.max(initial=0.0) > evidence.estimate.width - evidence.estimate.fixed_error:
        return None
    return evidence.unseen(float(bounds.max()), warning, (bounds > evidence.estimate.goal / _SPREAD).astype(float))


def _cannot_go_round(model: ir.Model, design: Design) -> bool:
    """Whether the chain moves by single steps on a line, and A is an interval: a path then returns where it left."""
    updates = [rule.updates for rule in model.rules]
    if len(model.variables) > 1 or not design.exact or any(len(each) > 1 for each in updates):
        return False
    intervals = Intervals(lambda _: ANY)
    single = all(update.adds and max(map(abs, intervals.of(update.value))) <= 1 for each in updates for update in each)
    inside = design.states[design.exact.known]
    return single and not model.regeneration and np.ptp(inside) + 1 == len(inside)
