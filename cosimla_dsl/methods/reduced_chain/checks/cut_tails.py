"""Whether a result rests on what exact rows cut off: the rarest outcomes of a draw, or the longest times of a clock.

The chain is solved again without the last outcomes that it has. If those mattered, so may the next ones.
"""

from __future__ import annotations

import math
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm, ruled_out
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.extrapolation import extrapolate
from cosimla_dsl.methods.remedies import (
    CutDeeper,
)
from cosimla_dsl.simulation.space import DEEP_CUT, has_tails

if TYPE_CHECKING:
    from cosimla_dsl.methods.reduced_chain.method import ReducedChainMethod


_CUTS = (1e-40, 1e-80, 1e-130, 1e-190, 1e-250, DEEP_CUT)  # in steps, since a reward may overflow at the deepest
_LAST_BAND = 1e5  # the last outcomes are those within this factor of the cut
_FURTHER_OUT = (2, 4, 16)  # times the largest value in the set: where rewards are tried beyond the cut
_WHOLE_TABLE = 1e-280  # a table of ticks that leaves no more probability has lost nothing that a real could hold


def draw_tail(evidence: Evidence[ReducedChainMethod, Chain]) -> ErrorTerm | None:
    """Extrapolate from the results without the last band of outcomes, and without the last two."""
    context, chain, estimate = evidence.context, evidence.solution, evidence.estimate
    if not (evidence.final and evidence.method.design.exact and has_tails(context.model)):
        return None
    if estimate.approximate or estimate.is_law:
        return None

    def without(band: float) -> float:
        return evidence.value_under(band, partial(chain.without_moves_below, context.cut * band))

    value, allowed = estimate.raw_value, estimate.solver_allowance
    deeper = [_cut_at(cut) for cut in _CUTS if cut < context.cut] or [None]
    if not math.isfinite(value) or not value:  # the state that would change that may be anywhere beyond the cut
        return ErrorTerm(Cause.ROUNDING, basis=Basis.PROVED, remedy=deeper[-1])
    middle = without(_LAST_BAND)
    if abs(value - middle) <= max(allowed / 10, 2 * estimate.solver_error):  # no more than solving may lose
        may_hide_a_penalty = context.cut * _largest_reward_beyond(evidence) > allowed
        remedy = deeper[0] if may_hide_a_penalty else None
        return ErrorTerm(Cause.ROUNDING, abs(value - middle), Basis.PROVED, remedy=remedy)
    correction, error = extrapolate(value, middle, without(_LAST_BAND**2), 2 * estimate.solver_error)
    facts, diverges = {"cut": context.cut}, error == math.inf
    return ErrorTerm(Cause.DRAW_TAIL, error, serious=diverges, facts=facts, correction=correction, remedy=deeper[0])


def end_of_tick_table(evidence: Evidence[ReducedChainMethod, Chain]) -> ErrorTerm | None:
    """A rare event may come about mostly through times beyond a clock's table. Solving without them shows that."""
    chain, estimate, tables = evidence.solution, evidence.estimate, evidence.context.model.ticks
    if not tables:
        return None
    error, worst = 0.0, tables[0]
    applies = evidence.final and math.isfinite(estimate.value) and not (estimate.is_law or estimate.approximate)
    for place, ticks in enumerate(tables if applies else ()):
        code = ticks.last * len(tables) + place  # of the last tick, in the variable that counts them
        beyond = chain.rows.states[:, -1] == code
        if ticks.left > _WHOLE_TABLE and beyond.any():
            change = evidence.change_under(("ticks", code), partial(chain.without_moves_into, beyond))
            error, worst = (error, worst) if change <= error else (change, ticks)
    term = evidence.unseen(Cause.TICK_TABLE, error, rule=worst.rule.name, time=worst.last / worst.uniformisation_rate)
    return term or ruled_out(Cause.TICK_TABLE)


def _cut_at(cut: float) -> CutDeeper | None:
    return CutDeeper(cut, reason=f"the tails of draws may matter, so they are cut at {cut:g}")


def _largest_reward_beyond(evidence: Evidence[ReducedChainMethod, Chain]) -> float:
    """The largest reward in the set or some way beyond it. A penalty out there adds nothing to the last outcomes."""
    chain, model, states = evidence.solution, evidence.context.model, evidence.method.design.states
    largest = float(np.abs(chain.rows.exact.sums[:, chain.columns[TIME] :]).max())
    extremes = states[np.unique(np.argmax(np.abs(states), axis=0))[:8]].astype(float)
    lows, highs = np.array([domain(variable) for variable in model.variables], float).T
    for state in (np.clip(factor * extreme, lows, highs) for factor in _FURTHER_OUT for extreme in extremes):
        for measure in evidence.method.measures:
            with suppress(Fault):  # no such state exists
                largest = max(largest, abs(evaluate(model, measure.node.args[0], state)))
    return largest
