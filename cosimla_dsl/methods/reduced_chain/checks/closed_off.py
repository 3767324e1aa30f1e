"""The error of a chain that was closed off, from how its results move as the set grows."""

from __future__ import annotations

import math
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.ir.ranges import may_hold
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain, exact_chain
from cosimla_dsl.methods.reduced_chain.design import Closure
from cosimla_dsl.methods.reduced_chain.extrapolation import extrapolate

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod


_SOLVER_NOISE = 4  # times the solver's error: two solves' worth, and a margin
_LARGE_SET = 500_000  # states
_SHARE_OF_GOAL = 0.9  # the rest is left for the solver


def remainder(evidence: Evidence[ReducedChainMethod, Chain]) -> ErrorTerm | None:
    """Extrapolate from the results on three nested sets. The remainder corrects the value, and is also its error."""
    design, estimate, context = evidence.method.design, evidence.estimate, evidence.context
    if not (closure := design.closure):
        return None
    if estimate.value == math.inf:
        return ErrorTerm(Cause.CLOSED_OFF, basis=Basis.PROVED if closure.escapes else Basis.HEURISTIC)
    grow, aim = evidence.search(None, 0), _SHARE_OF_GOAL * estimate.goal
    if _misses_target(evidence, closure):
        return ErrorTerm(Cause.CLOSED_OFF, math.inf, serious=True, facts={"misses_target": True}, remedy=grow)
    if estimate.is_law:
        error = 2 * _time_in_shell(evidence.solution, closure)  # no law has changed by more in the last growth
        return ErrorTerm(Cause.CLOSED_OFF, error, remedy=grow if error > aim else None)
    fine, solve = estimate.raw_value, partial(exact_chain, program=context.program, columns=context.compiled.columns)
    middle, coarse = (evidence.value_under(smaller, partial(solve, smaller)) for smaller in closure.smaller)
    correction, error = extrapolate(fine, middle, coarse, _SOLVER_NOISE * estimate.solver_error)
    error += _hidden_reward(evidence, closure)
    # Under a power tail the error falls so slowly that the largest sets would gain a digit at most.
    slow = design.size > _LARGE_SET and not estimate.options.has_tolerance and context.structure.power_tails
    remedy = grow if error > aim and not slow else None
    if error < math.inf:
        return ErrorTerm(Cause.CLOSED_OFF, error, correction=correction, remedy=remedy)
    facts = {"coarse": coarse, "middle": middle, "fine": fine, "states": design.size}
    facts["unbounded"] = estimate.bounds[1] == math.inf
    return ErrorTerm(Cause.CLOSED_OFF, math.inf, serious=True, facts=facts, remedy=remedy)


def _misses_target(evidence: Evidence[ReducedChainMethod, Chain], closure: Closure) -> bool:
    """With no target in the smallest set, the results could agree only because all of them are 0."""
    until, smallest = evidence.context.horizon.until, closure.smaller[-1].exact
    if not until or (smallest and smallest.sums[:, KILLED_COLUMN].any()):
        return False
    return may_hold(until, evidence.context.structure.box)


def _hidden_reward(evidence: Evidence[ReducedChainMethod, Chain], closure: Closure) -> float:
    """A part of the reward may start only beyond the set. It would add less than if it started in the last shell."""
    chain, structure = evidence.solution, evidence.context.structure
    exact = chain.rows.exact
    extra = np.zeros(exact.sums.shape[1])
    for total, column in chain.columns.items():
        extra[column] = structure.largest_switch(total.term).size / structure.mean_hold if total.term else 0.0
    if not extra.any():
        return 0.0
    return evidence.change_under(
        closure, lambda: chain.with_sums(exact.sums + np.outer(exact.holds * closure.shell, extra))
    )


def _time_in_shell(chain: Chain, closure: Closure) -> float:
    """The long-run share of time in the states that the last growth has added."""
    times = chain.stationary.data * chain.rows.exact.holds
    return float(times[closure.shell].sum() / times.sum() * chain.class_count)
