"""Whether the chain can stay somewhere else than where the answer takes it to be, or leave for good."""

from cosimla_dsl.inference.error_terms import Cause, ErrorTerm, serious
from cosimla_dsl.inference.solution import Solution
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.remedies import Adopt


def escape(evidence: Evidence[Method, Solution]) -> ErrorTerm | None:
    """Whether the drift leads to infinity from some state that a scout has found."""
    if evidence.method.is_complete or evidence.estimate.approximate:
        return None
    model = evidence.context.model
    for each in evidence.context.structure.landscape.escapes:
        return serious(Cause.ESCAPE, state=model.describe(each.state), variable=model.variables[each.variable].name)
    return None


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
