"""Sweeps in two halves and a seam: against dense triangular solves, product forms, and one thread."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
from chains import assert_right, closed, queues

from cosimla_dsl.algebra.iterative import krylov
from cosimla_dsl.algebra.iterative.triangles import SplitOperator
from cosimla_dsl.algebra.structure import ChainStructure

pytestmark = pytest.mark.usefixtures("in_halves")


@pytest.mark.parametrize("left", [False, True])
@pytest.mark.parametrize("reach", [3, 60])
def test_a_sweep_solves_with_a_triangle_of_the_order_that_puts_the_seam_last(left, reach):
    size, random = 60, np.random.default_rng(reach)
    distances = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    rates = random.random((size, size)) * (random.random((size, size)) < 2 / reach) * (distances > 0)
    structure = ChainStructure(sp.csr_array(rates * (distances <= reach)), np.ones(size))
    stopped, ones = np.arange(size) % 17 == 0, np.ones(size)
    with ThreadPoolExecutor(1) as helper:
        halves = SplitOperator(structure.graph, stopped, helper).halves(left)
        source = random.random(size)
        halves.forwards(krylov._solve_lower, ones, forward := source.copy())
        halves.backwards(krylov._solve_upper, ones, source, backward := source.copy(), np.empty(size))
    assert 0 < halves.in_seam.sum() < size / 2
    order = np.argsort(halves.in_seam, kind="stable")
    moves = (structure.moves().toarray() * np.outer(~stopped, ~stopped))[np.ix_(order, order)]
    operator = np.eye(size) - (moves.T if left else moves)
    for found, triangle in ((forward, np.tril(operator)), (backward, np.triu(operator))):
        np.testing.assert_allclose(found[order], np.linalg.solve(triangle, source[order]), rtol=1e-13)


@pytest.mark.parametrize(("shape", "method"), [((5, 14, 0.7), "preconditioned"), ((2, 250, 0.99), "multilevel")])
def test_threads_change_no_digit_of_an_iteration(shape, method):
    moves, states, law = queues(*shape)
    one, two = (closed(moves, threads=threads) for threads in (1, 2))
    assert two.method.startswith(method)
    assert np.abs(two.stationary().values - law).sum() < 1e-10
    assert np.array_equal(one.stationary().values, two.stationary().values)
    assert np.array_equal(*(chain.right(states[:, 0] + 0.0).values for chain in (one, two)))


@pytest.mark.parametrize("shape", [(3, 30, 0.01), (4, 14, 30.0)])
def test_tiny_tails_are_right_across_the_seam(shape):
    moves, _, law = queues(*shape)
    assert_right(closed(moves, careful=True, threads=2).stationary(), law)
