"""Whether the chain can stay somewhere else than where the answer takes it to be, be absorbed, or leave for good."""

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.diagnostics.stability import rules_out_escape
from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.remedies import Adopt
from cosimla_dsl.structure.timing import are_stuck, has_own_clocks

_LIKELIEST_STATES = 32  # of the pilot run; if none of them can be left, it was absorbed itself


def escape(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the drift leads to infinity from some state that a scout has found."""
    if evidence.method.is_complete or evidence.estimate.approximate:
        return None
    model, escapes = evidence.context.model, evidence.context.structure.landscape.escapes
    if not escapes or rules_out_escape(evidence.context):
        return None
    first = escapes[0]
    return serious(Cause.ESCAPE, state=model.describe(first.state), variable=model.variables[first.variable].name)


def missed_mode(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the chain has a mode, beyond a valley, that the method does not reach."""
    method, estimate = evidence.method, evidence.estimate
    if method.is_complete or estimate.approximate or estimate.has(Cause.ESCAPE):
        return None
    for mode in method.modes_to_weigh:
        if not method.reaches(mode):
            state = evidence.context.model.describe(mode.pilot.ranked[0])
            return serious(Cause.MISSED_MODE, Adopt(mode.pilot), state=state)
    return None


def possible_absorption(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether a scout has found an absorbing state, from where the answer takes the chain to live for ever."""
    context, method, structure = evidence.context, evidence.method, evidence.context.structure
    if not (evidence.final and context.horizon.is_endless) or evidence.estimate.approximate or method.is_complete:
        return None
    scouts, weighs_early_ends = structure.scouts, method.weighs_early_classes
    ends = scouts.states[scouts.absorbed & ~(scouts.from_start & weighs_early_ends)]
    # If the pilot run was absorbed, so were the paths.
    if not len(ends) or _are_absorbing(context, structure.typical[:_LIKELIEST_STATES]):
        return None
    low, high = np.array(structure.box, float).T
    if not len(ends := ends[np.all((low <= ends) & (ends <= high), axis=1)]):
        return None
    nearest = ends[np.argmin(np.abs(ends).sum(axis=1))]
    return serious(Cause.ABSORPTION, state=context.model.describe(nearest), by_clocks=has_own_clocks(context.model))


def _are_absorbing(context: Context, states: Ints) -> bool:
    """Whether the chain can leave none of these states. The passing of time does not count."""
    if context.model.timeline:
        return bool(are_stuck(context.program, context.model, states).all())
    return not context.new_space().can_leave(states).any()
