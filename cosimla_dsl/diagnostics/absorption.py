"""Whether the chain can be absorbed for good, although no run could wait that long."""

import numpy as np

from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence

_LIKELIEST_STATES = 32  # of the pilot run; if none of them can be left, it was absorbed itself


def possible_absorption(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether a scout has found an absorbing state, from where the answer takes the chain to live for ever."""
    context, method, structure = evidence.context, evidence.method, evidence.context.structure
    if not (evidence.final and context.horizon.is_endless) or evidence.estimate.approximate or method.is_complete:
        return None
    scouts, weighs_early_ends = structure.scouts, method.weighs_classes and context.starts_as_written
    ends = scouts.states[scouts.absorbed & ~(scouts.from_start & weighs_early_ends)]
    # If the pilot run was absorbed, so were the paths.
    if not (len(ends) and context.new_space().can_leave(structure.typical[:_LIKELIEST_STATES]).any()):
        return None
    low, high = np.array(structure.box, float).T
    if not len(ends := ends[np.all((low <= ends) & (ends <= high), axis=1)]):
        return None
    nearest = ends[np.argmin(np.abs(ends).sum(axis=1))]
    return serious(Cause.ABSORPTION, state=context.model.describe(nearest), by_clocks=context.model.has_clocks)
