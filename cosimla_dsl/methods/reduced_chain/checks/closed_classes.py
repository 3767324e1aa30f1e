"""Closed classes that may be closed only because no path happened to leave them."""

import numpy as np

from cosimla_dsl import ir
from cosimla_dsl.arrays import Ints
from cosimla_dsl.codegen.sums import TIME
from cosimla_dsl.inference.estimate import MENDING, Doubt
from cosimla_dsl.ir.ranges import may_hold, reachable_box
from cosimla_dsl.methods.evidence import WIDE_SEARCH, Evidence, searching
from cosimla_dsl.methods.reduced_chain.chain import Chain

_MOST_PROOFS = 32  # each may take a second
_MOST_SHIFT = 0.02  # of the probability, that one path into a transient part could move there


def check(evidence: Evidence) -> Doubt | None:
    chain = evidence.solution
    if not isinstance(chain, Chain):
        return None
    warning = _unproved(evidence.context.model, evidence.context.compiled.request.horizon.until, chain)
    if not warning:
        return None
    # The result says nothing of where to look, so look where the chain goes.
    traffic = chain.traffic[chain.rows.sample.rows]
    return Doubt(warning, searching(evidence.analysis, traffic, WIDE_SEARCH), lengthening=MENDING)


def _unproved(model: ir.Model, until: ir.Expr | None, chain: Chain) -> str | None:
    """A warning, unless every simulated closed class can be shown to be closed from the rules alone."""
    rows = chain.rows
    simulated = np.unique(chain.classes[rows.estimated & (chain.classes >= 0)])
    if until and len(simulated):
        simulated = simulated[chain.reached[simulated]]
    if not len(simulated):
        return None
    elsewhere = [] if until else [*chain.algebra.anchors, *_lasting_transient(chain)]
    if len(elsewhere) == 1:
        return None
    states = np.concatenate([rows.sample.design.states, rows.sample.absorbed.states])
    for number, anchor in enumerate(states[chain.algebra.anchors[simulated]]):
        if number < _MOST_PROOFS and _is_closed(model, anchor, until, states[elsewhere]):
            continue
        if until:
            return (
                f"no path from around {model.describe(anchor)} reached the target, so it counts as never reached from "
                "there, but it may only be rare; use a larger truncation set that holds it, a `tilt`, or more steps"
            )
        return (
            f"no path from around {model.describe(anchor)} was seen to leave for the other parts of the chain, so that "
            "part counts as a closed class, but leaving may only be rare; use a truncation set that joins them, or "
            "more steps"
        )
    return None


def _lasting_transient(chain: Chain) -> list[int]:
    """A row that seems transient, but where the chain stays so long that one path back to it would change the law.

    That is how a second mode looks when paths have crossed the valley in one direction only.
    """
    rows, transient = chain.rows, chain.classes < 0
    if not transient.any():
        return []
    times, law = chain.total(TIME).data, chain.stationary.data
    stays = chain.algebra.right(times * transient, rough=True).values
    leverage = np.max(law[rows.estimated] / rows.paths[rows.estimated]) / np.sum(law * times)
    return [int(np.argmax(stays))] if leverage * stays.max() > _MOST_SHIFT else []


def _is_closed(model: ir.Model, anchor: Ints, until: ir.Expr | None, elsewhere: Ints) -> bool:
    """Whether the anchor surely leads neither to the target nor to any of the places but its own."""
    box = reachable_box(model, [tuple(anchor.tolist())])
    if until:
        return not may_hold(until, box)
    low, high = np.array(box, float).T
    return int(np.all((low <= elsewhere) & (elsewhere <= high), axis=1).sum()) == 1
