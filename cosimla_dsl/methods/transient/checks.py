"""The errors that only a finite state projection has: the probability that it lost, and the exits that it thinned."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from cosimla_dsl.inference.error_terms import Basis, Cause, ErrorTerm
from cosimla_dsl.ir.rewriting import is_linear
from cosimla_dsl.methods.evidence import WORTH_A_WARNING, Evidence
from cosimla_dsl.methods.remedies import (
    LoseLess,
)
from cosimla_dsl.methods.transient.limits import LEAST_LEAK
from cosimla_dsl.methods.transient.solution import TransientSolution
from cosimla_dsl.result.answers import EXACT_RTOL
from cosimla_dsl.structure.explosion import explodes

if TYPE_CHECKING:
    from cosimla_dsl.methods.transient.base import TransientMethod
    from cosimla_dsl.methods.transient.paths import IndependentPaths


_UNDERFLOW = 1e6 * LEAST_LEAK  # a pass that may lose next to nothing still loses about so much
_FIRST_ORDER = 1e-3  # of a measure; the next order then adds less to the error than the bound's own slack


def lost_probability(evidence: Evidence[TransientMethod, TransientSolution]) -> ErrorTerm | None:
    """The lost probability times the range of what it could have earned. That is a bound if the reward has one."""
    method, solution, estimate = evidence.method, evidence.solution, evidence.estimate
    query, size, observables = estimate.query, estimate.size, [slope.observable for slope in evidence.slopes]
    if not all(map(method.is_bounded, observables)) and (variable := method.beyond.exploding) is not None:
        raise explodes(method.context.model, variable, f"so {query.name} has no value")
    bound, proved = method.lost_error(solution, evidence.tape)
    error, lost = float(bound), max((solution.readings[observable].lost for observable in observables), default=0.0)
    if (loss := _nonlinear_loss(evidence)) > _FIRST_ORDER:
        remedy = LoseLess(evidence.measures, _FIRST_ORDER / loss, needed=True)
        return ErrorTerm(Cause.LOST_PROBABILITY, error, serious=True, facts={"nonlinear": True}, remedy=remedy)
    if not error and proved:
        return None
    facts = (
        _unbounded_by(evidence, lost, proved)
        if not error <= max(WORTH_A_WARNING * size, estimate.goal, estimate.width)
        else {}
    )
    is_serious = bool(facts) or bool(method.passage and method.passage.may_oscillate)
    cause = Cause.LOST_PROBABILITY if lost > _UNDERFLOW or is_serious or not proved else Cause.ROUNDING
    basis = Basis.PROVED if proved else Basis.HEURISTIC
    return ErrorTerm(cause, error, basis, is_serious, facts, remedy=_remedy(evidence, error, lost))


def thinned_exits(evidence: Evidence[IndependentPaths, TransientSolution]) -> ErrorTerm | None:
    """Exits that were too many to keep were thinned at random. More paths cannot undo that."""
    grain, payoffs = evidence.method.exits.grain, evidence.method.payoffs
    if not grain:
        return None
    # The thinning is like a sample of scale / grain paths, and its error is two standard errors of that.
    stderr = evidence.estimate.noise.stderr * math.sqrt(payoffs.units.sum() * grain / payoffs.scale)
    return ErrorTerm(Cause.THINNED_EXITS, 2 * stderr, Basis.STATISTICAL)


def _nonlinear_loss(evidence: Evidence[TransientMethod, TransientSolution]) -> float:
    """The largest relative loss among the measures of a product or a ratio; 0 for a linear query.

    Its slopes say nothing while its measures are far from known, as where one is still 0.
    """
    method = evidence.method
    if is_linear(evidence.estimate.query.value):
        return 0.0
    has_lost = any(np.max(method.readings[observable].lost) > _UNDERFLOW for observable in method.observables)
    return max(map(method.relative_loss, evidence.measures)) if has_lost else 0.0


def _remedy(evidence: Evidence[TransientMethod, TransientSolution], error: float, lost: float) -> LoseLess | None:
    """Lose less if that is needed for the goal or for a verdict; or if it is cheap, for all the digits of `exact`."""
    estimate, bound = evidence.estimate, evidence.estimate.query.bound
    undecided = bound and abs(estimate.value - bound[1]) <= error and lost > _UNDERFLOW
    needed = not error <= estimate.goal / 2
    aim = estimate.goal / 2 if needed else EXACT_RTOL * estimate.size / 8
    if error <= aim and not undecided:
        return None
    return LoseLess(evidence.measures, 0.0 if undecided or not error < estimate.size else aim / error, needed)


def _unbounded_by(
    evidence: Evidence[TransientMethod, TransientSolution], lost: float, proved: bool
) -> dict[str, object]:
    """The facts that make a wide term serious. A proved interval has none, unless its cause is the model's."""
    passage = evidence.method.passage
    if passage and passage.exploding is not None:
        return {"exploding": evidence.context.model.variables[passage.exploding].name, "lost": lost}
    if lost < _UNDERFLOW or (proved and is_linear(evidence.estimate.query.value)):
        return {}
    return {"nonlinear": True} if proved else {"unbounded": True, "lost": lost}
