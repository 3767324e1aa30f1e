"""Whether the chain can be absorbed for good, although no run could wait that long."""

import numpy as np

from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.inference.estimate import Doubt
from cosimla_dsl.ir.ranges import reachable_box
from cosimla_dsl.methods.evidence import Evidence
from cosimla_dsl.methods.reduced_chain.chain import Chain

_FEW = 32  # typical states
_AGES = 1e12  # steps: a thousand times the longest default run


def check(evidence: Evidence) -> Doubt | None:
    context, chain = evidence.context, evidence.solution
    if not (evidence.final and context.compiled.request.horizon.is_endless) or evidence.estimate.approximate:
        return None
    if isinstance(chain, Chain) and np.all(np.bincount(chain.classes + 1)[1:] == 1) and not _lives_on(chain):
        return _absorbed_late(evidence, chain)
    if evidence.is_complete or (end := _possible_end(evidence)) is None:
        return None
    allowed = ", if the clocks can end in the order that leads there" * context.model.has_clocks
    return Doubt(
        f"the chain can be absorbed in the state {context.model.describe(end)}, which no path came near{allowed}. "
        "In the long run it may well end there; the value is that of the chain while it survives. "
        "If it should never die out, add a rule that leaves that state"
    )


def _lives_on(chain: Chain) -> bool:
    """Whether a closed class of one row is a cycle of paths, and not an absorbing state."""
    return bool(chain.estimated[chain.algebra.anchors].any())


def _absorbed_late(evidence: Evidence, chain: Chain) -> Doubt | None:
    """Every path ends in an absorbing state. That is the long run, but it may not be what the user had in mind."""
    try:
        steps = chain.algebra.right((chain.classes < 0).astype(float), rough=True).values[chain.start]
    except CosimlaError:  # too many for floating point
        steps = np.inf
    if steps < _AGES:
        return None
    states = np.concatenate([chain.rows.sample.design.states, chain.rows.sample.absorbed.states])
    end = evidence.context.model.describe(states[chain.algebra.anchors[0]])
    wait = f"about {steps:.0e}" if steps < 1e299 else "more than 1e299"
    return Doubt(
        f"this is the value once the chain has been absorbed, as in the state {end}. That is certain, but takes {wait} "
        "steps; for its behaviour until then, add a rule that leaves that state"
    )


def _possible_end(evidence: Evidence) -> Ints | None:
    """An absorbing state that a scout has found from where the answer takes the chain to live for ever."""
    context, chain, scouts = evidence.context, evidence.solution, evidence.context.structure.scouts
    # A reduced chain that starts where the model does has weighed the chances of an early end.
    weighed = isinstance(chain, Chain) and context.starts_as_written
    ends = scouts.states[scouts.absorbed & ~(scouts.from_start & weighed)]
    # If the pilot run was absorbed, so were the paths.
    if not (len(ends) and context.new_space().can_leave(context.structure.typical[:_FEW]).any()):
        return None
    low, high = np.array(reachable_box(context.model), float).T
    ends = ends[np.all((low <= ends) & (ends <= high), axis=1)]
    return ends[np.argmin(np.abs(ends).sum(axis=1))] if len(ends) else None
