"""The error of a closed-off set: the probability of leaving it, times the range of what a path could still add.

With a target or a discount and a finite range, that is a proved bound. Otherwise, or to do better, the results on three
nested sets are extrapolated. They show only what comes back from nearby, so they are trusted only for exits from which
the chain is seen to go away for good, and for a probability that is small already.
"""

import math
from collections.abc import Mapping
from functools import partial
from typing import NamedTuple

import numpy as np

from cosimla_dsl.codegen.tally import KILLED_COLUMN
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.ir.ranges import may_hold
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import WORTH_A_WARNING
from cosimla_dsl.methods.reduced_chain.chain import ChainSolution
from cosimla_dsl.methods.reduced_chain.checks import ChainEvidence
from cosimla_dsl.methods.reduced_chain.checks.approximations import extrapolate
from cosimla_dsl.methods.reduced_chain.design import Closure
from cosimla_dsl.methods.reduced_chain.leak import SMALL_LEAK, Exits, Outflow
from cosimla_dsl.methods.reduced_chain.sets import CHEAP_STATES
from cosimla_dsl.structure.rises import as_switch

_SOLVER_NOISE = 4  # results within this many solver errors count as equal: two solves' worth, and a margin
_SPREADING = 0.1  # the share of time in the newest states that marks a critical load. A flat law has a third or more
_SHARE_OF_GOAL = 0.9  # closing off may use this share of the tolerance; the rest is left for the solver


class _Remainder(NamedTuple):
    """What closing off has left out of a value: the correction, give or take the error."""

    correction: float
    error: float
    basis: Basis = Basis.HEURISTIC
    facts: Mapping[str, object] = {}  # for the words of a warning


def remainder(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error term of a closed-off chain. Its correction moves the value to the middle of what is possible."""
    design, estimate, context = evidence.method.design, evidence.estimate, evidence.context
    if not (closure := design.closure):
        return None
    if estimate.value == math.inf:
        return _of_infinite_value(evidence, closure)
    facts = dict[str, object](states=design.size)
    if context.horizon.is_endless:
        correction, error, basis, found = _in_the_long_run(evidence, closure)
    else:
        correction, error, basis, found = _after_leaving(evidence, closure, _SHARE_OF_GOAL * estimate.goal)
        facts["leaves"] = _exits(evidence, closure).probability
    facts.update(found)
    # The correction may be all of the value, if the target lies beyond the set.
    estimate = estimate.with_term(ErrorTerm(Cause.CLOSED_OFF, correction=correction))
    aim = _SHARE_OF_GOAL * estimate.goal
    # Under a power tail the error falls so slowly that the largest sets would gain a digit at most.
    slow = design.size > CHEAP_STATES and not estimate.options.has_tolerance and context.structure.power_tails
    remedy = evidence.search(None, 0) if error > aim and (error == math.inf or not slow) else None
    is_wide = error > max(estimate.goal, WORTH_A_WARNING * estimate.size)
    serious = error == math.inf or "spreads" in facts or (is_wide and bool(facts.keys() & {"leaves", "far_state"}))
    return ErrorTerm(Cause.CLOSED_OFF, error, basis, serious, facts, correction, remedy=remedy)


def _exits(evidence: ChainEvidence, closure: Closure) -> Exits:
    chain = evidence.solution
    return evidence.once(("exits", chain.start), lambda: Exits(evidence.context, chain, closure, [chain.start]))


def _of_infinite_value(evidence: ChainEvidence, closure: Closure) -> ErrorTerm:
    """An infinite total stands if it comes from a closed class within the set, or from an exit that escapes."""
    chain, beyond = evidence.solution, evidence.method.design.beyond
    if beyond is None or not closure.escapes:
        return ErrorTerm(Cause.CLOSED_OFF)
    exits, has_own_class = _exits(evidence, closure), np.delete(chain.reached, chain.classes[beyond]).any()
    finite_part = evidence.value_under("no class", chain.without_lasting_classes)
    if has_own_class or math.isinf(finite_part) or any(outflow.escapes for outflow in exits.outflows):
        return ErrorTerm(Cause.CLOSED_OFF, basis=Basis.PROVED)
    facts, grow = {"leaves": exits.probability, "states": chain.design.size}, evidence.search(None, 0)
    return ErrorTerm(Cause.CLOSED_OFF, math.inf, serious=True, facts=facts, finite_part=finite_part, remedy=grow)


def _in_the_long_run(evidence: ChainEvidence, closure: Closure) -> _Remainder:
    """The remainder of a long-run measure, for which a step out of the set is not taken."""
    chain = evidence.solution
    if evidence.estimate.is_law:
        # The last growth has changed no law by more than twice the share of time in the states that it added.
        near = _Remainder(0.0, 2 * _time_in_shell(chain, closure) * chain.class_count)
    else:
        near = _extrapolated(evidence, closure, _hidden_reward(evidence, closure))
    far, state = evidence.once("far jumps", lambda: _far_jumps(evidence.context, chain, closure))
    if (error := far * max(evidence.estimate.size, 1.0)) > near.error:
        far_state = evidence.context.model.describe(closure.leak.exits[state])
        near = near._replace(facts={**near.facts, "far_state": far_state})
    # While the newest states hold so much of the time, the three results follow no trend that could be extrapolated.
    is_extrapolated = not evidence.estimate.is_law and evidence.estimate.goal < near.error < math.inf
    matters = is_extrapolated or evidence.estimate.options.needs_steady_state
    if matters and (share := _time_in_shell(chain, closure)) > _SPREADING:
        near = near._replace(facts={**near.facts, "spreads": share})
    return near._replace(error=near.error + error)


def _time_in_shell(chain: ChainSolution, closure: Closure) -> float:
    """The long-run share of time in the states that the last growth of the set has added."""
    times = chain.stationary.data * chain.rows.exact.holds
    return float(times[closure.shell].sum() / times.sum())


def _far_jumps(context: Context, chain: ChainSolution, closure: Closure) -> tuple[float, int]:
    """Estimate the relative effect of the jumps that clear the set by more than its width, and so no set would show.

    The way back is taken to last as long as a random walk's, and the reward to grow like the square of the distance.
    Return the effect, and the exit that has most of it.
    """
    low, high, exits = chain.design.states.min(axis=0), chain.design.states.max(axis=0), closure.leak.exits
    beyond = np.maximum(low - exits, exits - high).astype(float)
    widths = np.max(beyond / np.maximum(high - low, 1), axis=1)
    shares_of_time = (chain.traffic @ closure.leak.moves) * context.structure.steps_to_walk(beyond)
    effects = np.where(widths > 1, shares_of_time * widths**2, 0.0)
    return float(effects.sum()), int(np.argmax(effects)) if len(effects) else 0


def _after_leaving(evidence: ChainEvidence, closure: Closure, aim: float) -> _Remainder:
    """The remainder of a measure with a target or a discount, for which a step out of the set ends the path."""
    chain, exits = evidence.solution, _exits(evidence, closure)
    bound = _by_ranges(evidence, [exits.everything], small_leak=0.0)
    if bound.error <= aim:
        return bound
    if any(outflow.end for outflow in exits.outflows):  # these do not come back, so there is no trend to allow for
        passing = [each if each.end else each._replace(boxes=exits.everything.boxes) for each in exits.outflows]
        by_ends = _by_ranges(evidence, passing, small_leak=0.0)._replace(basis=Basis.HEURISTIC)
        bound = min(bound, by_ends, key=lambda each: each.error)
    if bound.error <= aim or _misses_target(evidence, closure):
        return bound
    rest = _by_ranges(evidence, exits.outflows, SMALL_LEAK)
    if rest.error >= bound.error:
        return bound
    trend = _extrapolated(evidence, closure)
    error = rest.error + trend.error
    if _has_unbounded_part(evidence, exits.outflows):
        error += evidence.change_under(("onward", chain.start), exits.with_onward_rewards)
        error += _hidden_reward(evidence, closure)
    if bound.error < math.inf and not error < bound.error:
        return bound
    return _Remainder(rest.correction + trend.correction, error, facts=trend.facts)


def _by_ranges(evidence: ChainEvidence, outflows: list[Outflow], small_leak: float) -> _Remainder:
    """Multiply each outflow by the range of each measure in its box, and find how far that could move the query.

    An outflow whose range is infinite is left to the caller if its probability is at most `small_leak`.
    """
    estimate, unknown = evidence.estimate, _Remainder(0.0, math.inf)
    least = most = 0.0
    for measure in evidence.measures:
        added = np.zeros(2)
        for outflow in outflows:
            ends = outflow.range_of(measure, evidence.context.model)
            if np.isfinite(ends).all():
                amounts = np.outer([max(outflow.probability - outflow.slack, 0.0), outflow.probability], ends)
                added += amounts.min(), amounts.max()
            elif outflow.probability > small_leak:
                return unknown
        changes = [evidence.value_if_more(measure, amount) - estimate.raw_value for amount in added]
        least, most = least + np.min(changes), most + np.max(changes)
        # The ends of a range bound a query that is not linear only while the range is narrow.
        if not is_linear(estimate.query.value) and np.ptp(added) > SMALL_LEAK * _size(evidence, measure):
            return unknown
    if not math.isfinite(most - least):
        return unknown
    return _Remainder(float(least + most) / 2, float(most - least) / 2, Basis.PROVED)


def _size(evidence: ChainEvidence, measure: Measure) -> float:
    return abs(float(measure.solve(evidence.solution).data))


def _has_unbounded_part(evidence: ChainEvidence, outflows: list[Outflow]) -> bool:
    model = evidence.context.model
    return not all(np.isfinite(part.range_of(each, model)).all() for each in evidence.measures for part in outflows)


def _extrapolated(evidence: ChainEvidence, closure: Closure, further_error: float = 0.0) -> _Remainder:
    """Extrapolate the results on the three nested sets. If the error is infinite, the facts quote all three."""
    estimate, solve = evidence.estimate, evidence.method.solve_design
    fine = estimate.raw_value
    middle, coarse = (evidence.value_under(smaller, partial(solve, smaller)) for smaller in closure.smaller)
    correction, error = extrapolate(fine, middle, coarse, _SOLVER_NOISE * estimate.solver_error)
    error += further_error
    if error != math.inf:
        return _Remainder(correction, error)
    results = {"coarse": coarse, "middle": middle, "fine": fine}
    unbounded = estimate.bounds[1] == math.inf
    return _Remainder(correction, error, facts={**results, "diverges": True, "unbounded": unbounded})


def _misses_target(evidence: ChainEvidence, closure: Closure) -> bool:
    """Whether the smallest set lacks a target that may exist. The results could then agree only by all being 0."""
    until, smallest = evidence.context.horizon.until, closure.smaller[-1].exact
    if not until or (smallest and smallest.sums[:, KILLED_COLUMN].any()):
        return False
    return may_hold(until, evidence.context.structure.box)


def _hidden_reward(evidence: ChainEvidence, closure: Closure) -> float:
    """Bound the effect of a reward that switches on or rises only beyond the set, by doing so in the last shell."""
    chain, structure = evidence.solution, evidence.context.structure
    exact = chain.rows.exact
    extra = np.zeros(exact.sums.shape[1])
    for total, column in chain.columns.items():
        if total.term:
            switch = structure.largest_switch(total.term)
            if rises := structure.rises(total.term):
                share = float(chain.traffic[closure.shell].sum() / chain.traffic.sum())
                switch = max(switch, as_switch(evidence.context.model, rises, share))
            extra[column] = switch.size / structure.mean_hold
    if not extra.any():
        return 0.0
    shell_times = exact.holds * closure.shell
    return evidence.change_under(closure, lambda: chain.with_sums(exact.sums + np.outer(shell_times, extra)))
