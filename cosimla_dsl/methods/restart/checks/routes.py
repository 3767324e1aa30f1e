"""Whether a rare event has a second way to it, along which no level rises. Clones on the first would hide that."""

import math

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.diagnostics.conditions import VISIT
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.restart.method import Cloning
from cosimla_dsl.structure.rare_events import quoted


def check(evidence: Evidence) -> Doubt | None:
    analysis, estimate = evidence.analysis, evidence.estimate
    if not (isinstance(analysis, Cloning) and evidence.final and math.isfinite(estimate.value)):
        return None
    asked = ir.measures_in(estimate.query.value)
    for event, side in analysis.layout.blind_sides:
        if event.measure.leaf not in asked or not (frequency := analysis.frequency(event)):
            continue
        unseen = side.weight * RULE_OF_THREE * VISIT / analysis.plain_steps
        warning = (
            f"{event.text} may also come about through {quoted([side.part], 'a condition')}, where no clone got, so "
            "the value may be far off; end the query with a `level` that rises on the way there too, or use "
            "--estimator cosimla"
        )
        if doubt := evidence.unseen(unseen / frequency * estimate.size, warning, np.zeros(1), lengthening=MENDING):
            return doubt
    return None
