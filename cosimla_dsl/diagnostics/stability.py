"""When a run looks for a proof of stability of its own accord, and which doubts a proof removes.

A proof rules out an escape to infinity, and an infinite long-run mean of a reward that it covers. It says nothing of
other modes, slow mixing, rare events, closed classes or variances. So most checks stay, and only their words change.

The searches are paid for beside the budget, so they take no path from the sample.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from cosimla_dsl import ir
from cosimla_dsl.diagnostics.wording import wording_of
from cosimla_dsl.inference.error_terms import ErrorTerm
from cosimla_dsl.measures.base import Measure
from cosimla_dsl.methods.base import Method
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.proofs import Proof
from cosimla_dsl.result.proof import Stability
from cosimla_dsl.simulation.budget import SECOND
from cosimla_dsl.work import charged_to

_IMPORT_WORK = 0.25 * SECOND  # of SciPy's linear programming, which the first search pays
_USUAL_ALLOWANCE = 0.15 * SECOND  # enough for most models of a few counts
_LEAST_ALLOWANCE = 0.025 * SECOND  # enough for a queue or two, and so worth a try before a warning
_MOST_ALLOWANCE = 1.0 * SECOND  # more would seldom find more
_MOST_VARIABLES = 32  # a search in more would seldom end within that


def seek_proof(method: Method) -> None:
    """Look for a proof of stability, if the run is long enough to pay for an ordinary search. --prove has its own."""
    if not (method.is_proved or method.is_complete or method.context.options.prove):
        _proof(method.context, (), _USUAL_ALLOWANCE)


def rules_out_escape(context: Context) -> bool:
    """Whether there is a proof. Its drift turns back before it gets to where the checks take it for infinite."""
    return _proof(context, (), _LEAST_ALLOWANCE) is not None


def with_what_is_proved(term: ErrorTerm, evidence: Evidence[Any, Any]) -> ErrorTerm:
    """The term with the facts `stable` and `finite`, if its warning would doubt them and a proof shows them."""
    if not (term.serious and evidence.final):
        return term
    context, wording, facts = evidence.context, wording_of(term), dict(term.facts)
    if wording.if_finite and _proof(context, evidence.measures, _LEAST_ALLOWANCE):
        facts.update(finite=True)
    if wording.if_stable and _proof(context, (), _LEAST_ALLOWANCE):
        facts.update(stable=True)
    return replace(term, facts=facts)


def proof_of_whole(model: ir.Model, methods: Sequence[Method]) -> Stability | None:
    """A proof that these methods have found for the user's model, and not for a slice or a rewritten form of it."""
    if model.has_clocks or model.initial_set or any(variable.is_internal for variable in model.variables):
        return None
    for context in (method.context for method in methods if not method.is_proved):
        proof, own = context.structure.proofs.covering(), context.model
        if proof and _names(own) == _names(model) and own.initial == model.initial:
            return Stability(True, proof.function_text, proof.outside_text)
    return None


def _names(model: ir.Model) -> list[str]:
    return [variable.name for variable in model.variables]


def _proof(context: Context, measures: Sequence[Measure], least_allowance: float) -> Proof | None:
    """A proof that covers these measures. One is sought if none is known, and the run can spare this much work."""
    proofs, budget, allowance = context.structure.proofs, context.budget, _allowance(context)
    if allowance >= least_allowance and proofs.is_worth_a_search(measures, allowance) and _is_within_reach(context):
        context.log.progress("searching for a proof", None)
        budget.pay_for_proofs(_import_work(context))
        with charged_to(budget.pay_for_proofs):
            proofs.search(measures, allowance)
        if proof := proofs.covering(measures):
            context.log.reasons.append(_reason(proof))
    return proofs.covering(measures)


def _allowance(context: Context) -> float:
    """The work that a search may take now. Under --seconds there is none, since the clock would have to decide."""
    if context.structure.proofs.asked_for:
        return math.inf
    if context.options.estimator != "auto" or context.options.seconds or len(context.model.variables) > _MOST_VARIABLES:
        return 0.0
    return min(context.budget.spare_for_proofs - _import_work(context), _MOST_ALLOWANCE)


def _import_work(context: Context) -> float:
    return 0.0 if context.budget.proving else _IMPORT_WORK


def _is_within_reach(context: Context) -> bool:
    """Whether the chain is a plain one, is followed with no deadline, and may have infinitely many states."""
    model = context.model
    if context.horizon.timed or model.timeline or model.has_clocks or model.ticks:
        return False
    return any(abs(end) == math.inf for ends in context.structure.box for end in ends)


def _reason(proof: Proof) -> str:
    claim = "stable, and a mean finite" if proof.rewards else "stable"
    return f"the chain is proved {claim}: V = {proof.function_text} drifts down wherever {proof.outside_text}"
