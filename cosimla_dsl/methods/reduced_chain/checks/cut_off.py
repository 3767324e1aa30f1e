"""The error of a chain that was closed off, from how its results move as the set grows."""

import math
from functools import partial

import numpy as np

from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.methods.evidence import Evidence, searching
from cosimla_dsl.methods.reduced_chain.chain import Chain, exact_chain
from cosimla_dsl.methods.reduced_chain.design import Closure
from cosimla_dsl.methods.reduced_chain.extrapolation import extrapolate

_NOISE = 4  # times the solver's error: two solves' worth, and a margin
_LARGE = 500_000  # states
_AIM = 0.9  # of the goal; the rest is left for the solver


def check(evidence: Evidence) -> Doubt | None:
    design, estimate, context, chain = evidence.design, evidence.estimate, evidence.context, evidence.solution
    if not (design and (closure := design.closure) and isinstance(chain, Chain)):
        return None
    if estimate.value == math.inf:
        return Doubt(extrapolated=not closure.escapes)
    grow = searching(evidence.analysis, np.zeros(0), 0)
    if _misses_target(evidence, closure):
        warning = "the set could not be grown to hold the target, and paths are too slow; raise --max-states"
        return Doubt(warning, grow, error=math.inf, extrapolated=True)
    if estimate.is_law:
        error = 2 * _time_in_shell(chain, closure)  # no law has changed by more than that in the last growth
        return Doubt(None, grow if error > _AIM * estimate.goal else None, error=error, extrapolated=True)

    value, columns = estimate.raw_value, context.compiled.request.columns
    solves = {each: partial(exact_chain, each, context.program, columns) for each in closure.smaller}
    middle, coarse = (evidence.value_with(each, solve) for each, solve in solves.items())
    remainder, error = extrapolate(value, middle, coarse, _NOISE * estimate.solver_error)
    error += _hidden_reward(evidence, chain, closure)
    # Under a power tail the error falls so slowly that the largest sets would gain a digit at most.
    slow = design.size > _LARGE and not estimate.options.has_tolerance and context.structure.power_tails
    remedy = grow if error > _AIM * estimate.goal and not slow else None
    if error < math.inf:
        return Doubt(None, remedy, error=error, correction=remainder, extrapolated=True)
    cause = "it may be infinite" if estimate.bounds[1] == math.inf else "it may converge very slowly"
    warning = (
        f"the result does not converge as the set grows: it is {coarse:.6g}, {middle:.6g} and {value:.6g} on sets of "
        f"up to {design.size:,} states. The chain may have no stationary law, and {cause}"
    )
    return Doubt(warning, remedy, error=math.inf, extrapolated=True)


def _misses_target(evidence: Evidence, closure: Closure) -> bool:
    """With no target in the smallest set, the results could agree only because all of them are 0."""
    model, until = evidence.context.model, evidence.context.compiled.request.horizon.until
    smallest = closure.smaller[-1].exact
    if not until or (smallest and smallest.sums[:, KILLED_COLUMN].any()):
        return False
    return may_hold(until, reachable_box(model))


def _hidden_reward(evidence: Evidence, chain: Chain, closure: Closure) -> float:
    """A part of the reward may start only beyond the set. It would add less than if it started in the last shell."""
    context, exact = evidence.context, chain.rows.exact
    extra = np.zeros(exact.sums.shape[1])
    for total, column in chain.rows.columns.items():
        extra[column] = (
            context.structure.largest_switch(total.operands[0]).size / context.structure.mean_hold
            if total.term
            else 0.0
        )
    if not extra.any():
        return 0.0

    def with_extra() -> Chain:
        return chain.with_sums(exact.sums + np.outer(exact.holds * closure.shell, extra))

    return abs(evidence.value_with(closure, with_extra) - evidence.estimate.raw_value)


def _time_in_shell(chain: Chain, closure: Closure) -> float:
    times = chain.stationary.data * chain.rows.exact.holds
    return float(times[closure.shell].sum() / times.sum() * chain.class_count)
