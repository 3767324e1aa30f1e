"""The errors from what a design approximates: the far tails of draws and clocks, and unlikely exits' paths.

For a tail, the chain is solved again with still more left out. If that part mattered, so may the next one.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.inference.error_terms import RULED_OUT, Basis, Cause, ErrorTerm
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.methods.reduced_chain.checks import ChainEvidence
from cosimla_dsl.methods.remedies import CutDeeper, MergeExits
from cosimla_dsl.simulation.space import DEEP_CUT, has_tails

_SLOWEST_CONVERGENCE = 0.95  # a ratio of successive differences above this cannot be told from divergence
# The probabilities at which a draw's tail may be cut. They are tried in turn, as a reward may overflow at the deepest.
_CUTS = (1e-40, 1e-80, 1e-130, 1e-190, 1e-250, DEEP_CUT)
_LAST_BAND = 1e5  # the last band of outcomes are those whose probability is within this factor of the cut
_REWARD_PROBES = (2, 4, 16)  # beyond the cut, rewards are evaluated at these multiples of the set's extreme states
_NEGLIGIBLE_TABLE_TAIL = 1e-280  # a table of ticks that leaves out no more probability is complete, in floating point
_STEEPEST_SLOPE = 4  # the potential changes at most this many times as fast near an exit as it does on average


def draw_tail(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error from cutting off a draw's tail, from the results without the last band of outcomes and the last two."""
    context, chain, estimate = evidence.context, evidence.solution, evidence.estimate
    has_cut_rows = chain.design.exact and has_tails(context.model)
    if estimate.approximate or estimate.is_law or not (evidence.final and has_cut_rows):
        return None

    def without(band: float) -> float:
        return evidence.value_under(band, partial(chain.without_moves_below, context.cut * band))

    value, allowed = estimate.raw_value, estimate.solver_allowance
    reason = "the tails of draws may matter, so they are cut at {:g}"
    deeper = [CutDeeper(cut, reason=reason.format(cut)) for cut in _CUTS if cut < context.cut]
    next_cut, deepest_cut = (deeper[0], deeper[-1]) if deeper else (None, None)
    if not math.isfinite(value) or not value:  # the state that would change that may be anywhere beyond the cut
        return ErrorTerm(Cause.ROUNDING, basis=Basis.PROVED, remedy=deepest_cut)
    middle = without(_LAST_BAND)
    if abs(value - middle) <= max(allowed / 10, 2 * estimate.solver_error):  # no more than solving may lose
        largest = evidence.once("largest reward beyond", partial(_largest_reward_beyond, evidence))
        may_hide_a_penalty = context.cut * largest > allowed
        remedy = next_cut if may_hide_a_penalty else None
        return ErrorTerm(Cause.ROUNDING, abs(value - middle), Basis.PROVED, remedy=remedy)
    correction, error = extrapolate(value, middle, without(_LAST_BAND**2), 2 * estimate.solver_error)
    facts, diverges = {"cut": context.cut}, error == math.inf
    return ErrorTerm(Cause.DRAW_TAIL, error, serious=diverges, facts=facts, correction=correction, remedy=next_cut)


def end_of_tick_table(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error from the end of a clock's table of ticks: how far the result moves if the last tick never comes.

    A rare event may come about mostly through times beyond the table.
    """
    chain, estimate, tables = evidence.solution, evidence.estimate, evidence.context.model.ticks
    if not tables:
        return None
    error, worst = 0.0, tables[0]
    applies = evidence.final and math.isfinite(estimate.value) and not (estimate.is_law or estimate.approximate)
    for place, ticks in enumerate(tables if applies else ()):
        code = ticks.last * len(tables) + place  # the value of the counting variable at the last tick
        beyond = chain.rows.states[:, -1] == code
        if ticks.left > _NEGLIGIBLE_TABLE_TAIL and beyond.any():
            change = evidence.change_under(("ticks", code), partial(chain.without_moves_into, beyond))
            error, worst = (error, worst) if change <= error else (change, ticks)
    term = evidence.unseen(Cause.TICK_TABLE, error, rule=worst.rule.name, time=worst.last / worst.uniformisation_rate)
    return term or RULED_OUT


def _largest_reward_beyond(evidence: ChainEvidence) -> float:
    """The largest reward in the set or some way beyond it. A penalty out there adds nothing to the last outcomes."""
    chain, model, states = evidence.solution, evidence.context.model, evidence.method.design.states
    largest = float(np.abs(chain.rows.exact.sums[:, chain.columns[TIME] :]).max())
    extremes = states[np.unique(np.argmax(np.abs(states), axis=0))[:8]].astype(float)
    lows, highs = np.array([domain(variable) for variable in model.variables], float).T
    for state in (np.clip(factor * extreme, lows, highs) for factor in _REWARD_PROBES for extreme in extremes):
        for measure in evidence.method.measures:
            with suppress(Fault):  # no such state exists
                largest = max(largest, abs(evaluate(model, measure.node.args[0], state)))
    return largest


def borrowed_paths(evidence: ChainEvidence) -> ErrorTerm | None:
    """The error from merged exits. Each is off by the change in the potential between it and its stand-in.

    The potential of a row is what the result gains from one more visit to it, such as the solution of Poisson's
    equation.
    """
    estimate = evidence.estimate
    if not (merged := evidence.method.design.merged):
        return None
    errors = np.zeros(len(merged.rows))
    for slope in evidence.slopes:
        if slope.ends is not None:
            errors += np.abs(slope.weights[merged.rows]) * np.ptp(slope.ends)
    # Beyond the exits that have paths, the potential may grow like the square of the distance.
    errors *= _STEEPEST_SLOPE * np.maximum(merged.distances, merged.distances**2)
    order = np.argsort(errors, kind="stable")
    keep = merged.rows[order[np.cumsum(errors[order]) >= estimate.goal / 4]]
    # A result of 0 may be one only because the event lies beyond such an exit.
    harmless = estimate.value and errors.sum() <= estimate.goal / 2
    return ErrorTerm(Cause.MERGED_EXITS, float(errors.sum()), remedy=None if harmless else MergeExits(keep))


def extrapolate(fine: float, middle: float, coarse: float, noise: float) -> tuple[float, float]:
    """Estimate the limit of three ever finer approximations, by Aitken's Δ² method.

    Return the correction to `fine`, and its error: the whole remainder, and at least the last difference. The error is
    infinite if the values do not converge. A last difference within `noise` is not extrapolated.
    """
    last, before = fine - middle, middle - coarse
    if fine == middle or abs(last) <= noise:
        return 0.0, 0.0 if fine == middle else abs(last)
    if not (math.isfinite(last) and abs(last) < _SLOWEST_CONVERGENCE * abs(before)):
        return 0.0, math.inf
    ratio = abs(last / before)
    remainder = last * ratio / (1 - ratio)
    return remainder if last * before > 0 else 0.0, max(abs(remainder), abs(last))
