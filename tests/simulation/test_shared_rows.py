"""Exact rows share their memory with the space and with solvers, so nothing may reorder their entries."""

import numpy as np
import pytest
from reference import checked

from cosimla_dsl.algebra.reduced_chain import ReducedChain
from cosimla_dsl.codegen.program import compile_model
from cosimla_dsl.codegen.sums import Horizon
from cosimla_dsl.codegen.tally import Request
from cosimla_dsl.simulation.space import Space

QUEUES = """ctmc m
state a, b in 0..12
rule arrive when a < 12 rate 1: a += 1
rule pass when a > 0 and b < 12 rate 2: a -= 1, b += 1
rule leave when b > 0 rate 3: b -= 1
"""


@pytest.mark.parametrize("kill", [0.0, 0.1], ids=["weights shared", "weights copied"])
@pytest.mark.parametrize(
    "sorts", [lambda moves: moves > 0, abs, lambda moves: moves.max(axis=1)], ids=["comparison", "abs", "max"]
)
def test_an_operation_that_sorts_the_rows_leaves_a_solver_its_chain(sorts, kill):
    space = Space(compile_model(checked(QUEUES), Request(Horizon())))
    space.explore(np.array([[0, 0]]))
    moves = space.exact_rows().moves
    assert not moves.has_sorted_indices
    dense, targets = moves.toarray(), moves.indices.copy()
    chain = ReducedChain(moves, np.full(len(space), kill))
    sorts(moves)
    sorts(chain.jumps)
    assert np.array_equal(moves.toarray(), dense)
    assert np.array_equal(chain.jumps.indices, targets)
    np.testing.assert_allclose(chain.jumps.toarray(), dense / (1 + kill), rtol=1e-14)
