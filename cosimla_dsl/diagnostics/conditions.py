"""Whether a part of a reward that kept one value in the typical states has another where the chain can go.

A penalty for a rare event is the usual case. The paths' other rewards vary, so the sample looks healthy.
"""

import math

import numpy as np

from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain
from cosimla_dsl.structure.switches import (
    Switch,
)

VISIT = 4  # steps for which a rare condition holds once it does, as a guess


def check(evidence: Evidence) -> Doubt | None:
    estimate, context, solution = evidence.estimate, evidence.context, evidence.solution
    # A tilt is there to make the rare event common, and the weight of a step says nothing then.
    if not solution.simulated or context.options.importance != "off" or not math.isfinite(estimate.value):
        return None
    wholly_unseen = estimate.silent and estimate.noise.unseen > estimate.size  # the next check words that better
    if wholly_unseen or any(doubt.warning for doubt in estimate.doubts):
        return None
    rows = solution.rows.sample.rows if isinstance(solution, Chain) else np.zeros(1, np.int64)
    scores, worst = np.zeros(len(rows)), Switch()
    for term in evidence.terms:
        if term.ends is None and term.sum.term:
            jump = context.structure.largest_switch(term.sum.operands[0], evidence.analysis.pursued)
            effects = np.nan_to_num(jump.size * np.abs(term.weights[rows]) / evidence.spread.started)
            scores, worst = scores + effects, max(worst, Switch(float(effects.max()), jump.part, jump.place))
    return evidence.unseen(RULE_OF_THREE * VISIT * float(scores.max()), missing_part(worst), scores, sure=False)


def missing_part(jump: Switch) -> str:
    where = f"changes in states such as {jump.place}" if jump.place else "can change"
    return (
        f"{jump.part} {where}. Paths get there too seldom or never, so that part of the reward may be missing; "
        "use a truncation set that holds such states, or a `tilt`"
    )
