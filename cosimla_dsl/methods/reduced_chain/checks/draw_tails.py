"""Whether a result rests on outcomes of a draw that the exact rows cut off.

The chain is solved again without the last outcomes that it has. If those mattered, so may the next ones.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.interpret import Fault, evaluate
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods import selection as estimators
from cosimla_dsl.methods.base import Analysis
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.methods.reduced_chain.extrapolation import extrapolate
from cosimla_dsl.simulation.space import has_tails

_CUTS = (1e-40, 1e-80, 1e-130, 1e-190, 1e-250, 1e-300)  # in steps, since a reward may overflow at the deepest
_BAND = 1e5  # the last outcomes are those within this factor of the cut
_FURTHER = (2, 4, 16)  # times the largest value in the set: where rewards are tried beyond the cut


def check(evidence: Evidence) -> Doubt | None:
    context, chain, estimate = evidence.context, evidence.solution, evidence.estimate
    design = evidence.design
    if not (design and design.exact and isinstance(chain, Chain) and has_tails(context.model)):
        return None
    if estimate.approximate or estimate.is_law or not evidence.final:
        return None
    measures, allowed = evidence.analysis.measures, estimate.solver_allowance
    deeper = partial(_cut_deeper, context, measures, _CUTS)

    def without(band: float) -> float:
        return evidence.value_with(band, partial(chain.without_moves_below, context.cut * band))

    if not math.isfinite(estimate.raw_value) or not estimate.raw_value:
        # The state that would change that may be anywhere beyond the cut.
        return Doubt(remedy=partial(_cut_deeper, context, measures, _CUTS[-1:]))
    middle = without(_BAND)
    if abs(estimate.raw_value - middle) <= max(allowed / 10, 2 * estimate.solver_error):
        hidden = context.cut * _largest_reward_beyond(evidence, chain) > allowed
        return Doubt(remedy=deeper if hidden else None, error=abs(estimate.raw_value - middle))
    remainder, error = extrapolate(estimate.raw_value, middle, without(_BAND**2), 2 * estimate.solver_error)
    warning = (
        f"the rarest outcomes of a draw still add to the result where they are cut off, at a probability of "
        f"{context.cut:g}: the reward grows as fast as they get rare, so the mean may be infinite"
    )
    return Doubt(warning if error == math.inf else None, deeper, error=error, correction=remainder, extrapolated=True)


def _cut_deeper(context: Context, measures: Sequence[Measure], cuts: Sequence[float]) -> Analysis | None:
    cut = next((cut for cut in cuts if cut < context.cut), None)
    if not cut:
        return None
    try:
        analysis = estimators.start(replace(context, cut=cut), measures)
    except CosimlaError as error:
        if isinstance(error, Fault) and not error.overflow:
            raise
        return None  # numbers overflow out there, or the states are too many: the doubt stands
    context.log.reasons.append(f"the tails of draws may matter, so they are cut at {cut:g}")
    return analysis


def _largest_reward_beyond(evidence: Evidence, chain: Chain) -> float:
    """Some way beyond the states of the set. A penalty that starts out there adds nothing to the last outcomes."""
    model, states = evidence.context.model, chain.rows.sample.design.states
    largest = float(np.abs(chain.rows.exact.sums[:, chain.rows.columns[TIME] :]).max())
    extremes = states[np.unique(np.argmax(np.abs(states), axis=0))[:8]]
    lows = [-math.inf if variable.low is None else variable.low for variable in model.variables]
    highs = [math.inf if variable.high is None else variable.high for variable in model.variables]
    for state in (np.clip(factor * extreme.astype(float), lows, highs) for factor in _FURTHER for extreme in extremes):
        for measure in evidence.analysis.measures:
            try:
                largest = max(largest, abs(evaluate(model, measure.node.args[0], state)))
            except Fault:  # no such state exists
                continue
    return largest
