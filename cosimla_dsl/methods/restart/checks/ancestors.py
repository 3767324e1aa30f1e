"""Whether enough families of clones got to each rare event, and across each valley that matters.

Clones of one path count as one observation. With weights x, so many families carry an estimate: (Σx)² / Σx².
"""

import math
from functools import partial
from itertools import permutations

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Floats
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.methods.evidence import RULE_OF_THREE, Evidence
from cosimla_dsl.methods.restart.kernel import TALLY
from cosimla_dsl.methods.restart.method import Cloning
from cosimla_dsl.methods.restart.solution import Basins

_FEWEST = 20  # families; a standard error from fewer is itself off by a factor of 2 too often
_UNDERSTATED = 10  # the factor by which a flux from fewer is taken to fall short

_ADVICE = "simulate more, or end the query with a `level` that rises more evenly on the way there"


def check(evidence: Evidence) -> Doubt | None:
    analysis, basins = evidence.analysis, evidence.solution
    if not (isinstance(analysis, Cloning) and isinstance(basins, Basins)):
        return None
    return _crossings(evidence, analysis, basins) or _events(evidence, analysis, basins)


def _events(evidence: Evidence, analysis: Cloning, basins: Basins) -> Doubt | None:
    layout, asked = analysis.layout, ir.measures_in(evidence.estimate.query.value)
    for event in layout.events_aimed_at:
        families = _families(np.sum(analysis.hits(event) * np.nan_to_num(basins.factors, posinf=1.0), axis=1))
        if event.measure.leaf not in asked or families >= _FEWEST:
            continue
        if families:
            warning = (
                f"the clones that got to {event.text} come from a few ancestors, so the interval may be too narrow"
            )
            return Doubt(f"{warning}; {_ADVICE}", lengthening=MENDING)
        warning = f"no clone got to {event.text}, so the value leaves it out; {_ADVICE}"
        return Doubt(warning, lengthening=MENDING, error=math.inf if math.isnan(evidence.estimate.value) else 0.0)
    return None


def _crossings(evidence: Evidence, analysis: Cloning, basins: Basins) -> Doubt | None:
    """A flux that few families carry is harmless if the result hardly moves when it is made much larger."""
    for source, target in permutations(range(analysis.layout.cores), 2):
        flux = basins.tallies[:, source, TALLY.length + target]
        if _families(flux) >= _FEWEST:
            continue
        rungs = max(len(ladder.thresholds) for ladder in analysis.layout.basins[source].ladders)
        larger = _UNDERSTATED * max(flux.mean(), RULE_OF_THREE * 2.0**-rungs / len(flux))
        value = evidence.value_with((source, target), partial(_with_flux, analysis, source, target, larger))
        if evidence.matters(abs(value - evidence.estimate.raw_value)):
            here, there = (evidence.context.model.describe(analysis.layout.modes[k][0]) for k in (source, target))
            carriers = "only the clones of a few ancestors" if flux.any() else "no clone"
            return Doubt(
                f"the chain has several modes, and {carriers} crossed from the one around {here} to the one around "
                f"{there}, so their weights may be far off; simulate more, or use --estimator cosimla",
                lengthening=MENDING,
            )
    return None


def _with_flux(analysis: Cloning, source: int, target: int, flux: float) -> Basins:
    tallies = analysis.tallies.copy()
    tallies[:, source, TALLY.length + target] = flux
    return analysis.solved(tallies)


def _families(weights: Floats) -> float:
    if not weights.any():
        return 0.0
    shares = weights / weights.max()  # the square of a small probability underflows
    return float(shares.sum() ** 2 / np.sum(shares**2))
