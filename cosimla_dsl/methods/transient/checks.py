"""What the mass that a window has lost could do to a measure with a deadline."""

from dataclasses import replace
from functools import partial

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.transient.base import DeadlineAnalysis
from cosimla_dsl.methods.transient.solution import Timed
from cosimla_dsl.methods.transient.stepped import LEAST_LEAK
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.structure.explosion import explodes

_WORTH_A_WARNING = 0.01  # of the value
_UNDERFLOW = 1e6 * LEAST_LEAK  # a pass that may lose next to nothing still loses about so much
_FIRST_ORDER = 1e-3  # of a measure; the next order then adds less to the error than the bound's own slack
_NOT_LINEAR = (
    "so much mass was not followed to the end that the interval of arithmetic on these measures is only a guess; "
    "ask for each of them alone, or raise --max-states or --max-steps"
)
_OSCILLATES = (
    "the law moves like a wave, and the implicit steps that so long a time needs may have smoothed that away; "
    "try a shorter time, or raise --max-steps until the law is stepped"
)


def check(evidence: Evidence) -> Doubt | None:
    analysis, solution, estimate = evidence.analysis, evidence.solution, evidence.estimate
    assert isinstance(analysis, DeadlineAnalysis)
    assert isinstance(solution, Timed)
    gauges = [term.gauge for term in evidence.tape.terms.get(solution.key, [])]
    if not all(map(analysis.is_bounded, gauges)) and (variable := analysis.beyond.exploding) is not None:
        raise explodes(analysis.context.model, variable, f"so {estimate.query.name} has no value")
    bound, proved = analysis.lost_error(solution, evidence.tape)
    error, lost = float(bound), max((solution.readings[gauge].lost for gauge in gauges), default=0.0)
    wanted = [analysis.measure_at[leaf] for leaf in ir.measures_in(estimate.query.value) if leaf in analysis.measure_at]
    if doubt := _beyond_first_order(analysis, estimate.query, wanted):
        return replace(doubt, error=error)
    if not error and proved:
        return None

    size, query = estimate.size, estimate.query
    undecided = bool(query.bound and abs(estimate.value - query.bound[1]) <= error) and lost > _UNDERFLOW
    remedy = None
    if undecided or not error <= min(EXACT_RTOL * size / 8, estimate.goal / 2):
        must = not error <= estimate.goal / 2
        factor = (
            0.0 if undecided or not error < size else (estimate.goal / 2 if must else EXACT_RTOL * size / 8) / error
        )
        remedy = partial(analysis.narrowed, factor, must, wanted)
    is_wide = not error <= max(_WORTH_A_WARNING * size, estimate.goal, estimate.width)
    warning = _warning(analysis, lost, proved, is_linear(query.value)) if is_wide else None
    if analysis.passage and analysis.passage.may_oscillate:
        warning = warning or _OSCILLATES
    return Doubt(warning, remedy, error=error, extrapolated=not proved, cut_off=lost > _UNDERFLOW, undecided=undecided)


def _beyond_first_order(analysis: DeadlineAnalysis, query: ir.Query, wanted: list[Measure]) -> Doubt | None:
    """The slopes of a product or a ratio say nothing while its measures are far from known, as where one is still 0."""
    if is_linear(query.value) or not any(
        np.max(analysis.readings[gauge].lost) > _UNDERFLOW for gauge in analysis.gauges
    ):
        return None
    worst = max(map(analysis.relative_loss, wanted))
    if worst <= _FIRST_ORDER:
        return None
    return Doubt(_NOT_LINEAR, partial(analysis.narrowed, _FIRST_ORDER / worst, True, wanted), extrapolated=True)


def _warning(analysis: DeadlineAnalysis, lost: float, proved: bool, linear: bool) -> str | None:
    """A proved interval needs none, however wide, unless its cause is the model's."""
    if analysis.passage and analysis.passage.exploding is not None:
        name = analysis.context.model.variables[analysis.passage.exploding].name
        return f"the chain explodes: {name} passes every bound in finite time, with a probability of up to {lost:.2g}"
    if proved or lost < _UNDERFLOW:
        return None if linear or lost < _UNDERFLOW else _NOT_LINEAR
    return (
        f"a probability of {lost:.1g} was not followed to the end, and the reward has no bound, so the interval is "
        "only a guess and the mean may be infinite; raise --max-states or --max-steps, or bound the reward"
    )
