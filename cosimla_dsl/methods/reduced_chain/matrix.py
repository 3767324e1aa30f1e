"""The matrix of a model on its truncation set, for users who want to work with it themselves."""

from typing import Any

import numpy as np
from scipy import sparse

from cosimla_dsl.arrays import Ints
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.methods.context import Context
from cosimla_dsl.methods.reduced_chain.cosimla import Cosimla
from cosimla_dsl.methods.reduced_chain.exact import Exact, whole_space
from cosimla_dsl.runtime import lanes
from cosimla_dsl.simulation.workspace import KernelFault


def matrix_of(context: Context) -> tuple[Any, Ints]:
    """The rates or probabilities on A, with the diagonal, and A's states. Rows that can leave A lose that mass.

    A is the model's truncation set; or else the whole chain, if that fits; or else the first set of `cosimla`.
    """
    try:
        space = None if context.model.truncation else whole_space(context)
        design = (Cosimla(context, []) if space is None else Exact(context, [], space)).design
    except KernelFault as fault:
        if fault.status == lanes.WIDE:
            raise CosimlaError("there is no matrix to give: a draw has too many outcomes to list them") from None
        raise context.compiled.explain(fault) from None
    assert design.exact
    exact, continuous = design.exact, context.model.continuous
    moves, inside = exact.moves, np.flatnonzero(exact.known)
    if continuous:
        moves = sparse.diags_array(1 / np.where(exact.known, exact.holds, 1.0)) @ moves
    leaving = moves.sum(axis=1)
    diagonal = -leaving if continuous else np.where(1 - leaving > 1e-15, 1 - leaving, 0.0)
    whole = sparse.csr_array(moves + sparse.diags_array(diagonal))[inside][:, inside]
    whole.sort_indices()
    return whole, design.states[inside]
