"""Lattices with product-form laws, for the solvers that only large chains reach."""

import numpy as np
import pytest
import scipy.sparse as sp
from chains import assert_right, birth_death, closed, matrix, queues

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.algebra.iterative.convergence import Approximation
from cosimla_dsl.errors import CosimlaError
from cosimla_dsl.work import charged_to


def assert_certified(solution, exact):
    assert np.all(np.abs(solution.values - exact) <= solution.error + 1e-13 * np.abs(exact))
    assert solution.error.sum() <= 1e-9 * np.abs(exact).sum()


@pytest.mark.parametrize(
    ("shape", "method"),
    [
        ((1, 30_000, 1.01), "direct"),
        ((2, 250, 0.9), "direct"),
        ((5, 20, 0.7), "preconditioned"),
        ((3, 90, 0.97), "multilevel"),
    ],
)
def test_the_shape_of_the_graph_chooses_the_solver(shape, method):
    moves, _, law = queues(*shape)
    chain = closed(moves)
    assert chain.method.startswith(method)
    assert_certified(chain.stationary(), law)


@pytest.mark.parametrize("shape", [(2, 100, 0.01), (3, 30, 0.01), (4, 14, 30.0)])
def test_tiny_tails_are_right_in_relative_terms(solver, shape):
    moves, _, law = queues(*shape)
    assert_right(closed(moves, careful=True).stationary(), law)


@pytest.mark.parametrize("shape", [(2, 150, 0.98), (4, 18, 0.8)])
def test_solves_recover_a_chosen_vector(solver, shape):
    moves, states, law = queues(*shape)
    chain = closed(moves)
    operator = sp.diags_array(moves.sum(axis=1)) - moves
    chosen = (states**2).sum(axis=1) - (states[chain.anchors[0]] ** 2).sum() + 0.0
    weighted = chosen * law
    for solve, source, exact in ((chain.right, operator @ chosen, chosen), (chain.left, weighted @ operator, weighted)):
        solution, size = solve(source), np.abs(exact).max()
        assert np.all(np.abs(solution.values - exact) <= solution.error + 1e-11 * size)  # the source is rounded
        assert solution.error.max() < 1e-7 * size
        assert np.abs(solve(source, rough=True).values - exact).max() < 1e-3 * size


def test_a_drift_that_zigzags_through_the_states_is_followed(no_elimination, monkeypatch):
    # State 2k has k failures that wait for an inspection; in state 2k + 1 one of them is under repair.
    states, waiting = np.arange(400), np.arange(2, 400, 2)
    sources, targets = np.r_[states[:-2], waiting, waiting + 1, 1], np.r_[states[2:], waiting + 1, waiting - 2, 0]
    shop = matrix(400, sources, targets, np.r_[np.full(398, 0.02), np.full(199, 10.0), np.full(200, 2.0)])
    shop = sp.csr_array(shop + matrix(400, [0], [1], [0.02]))
    operator = np.diag(shop.sum(axis=1)) - shop.toarray()
    law = np.r_[1, np.linalg.solve(operator[1:, 1:].T, -operator[0, 1:])]

    def work():
        charges = []
        with charged_to(charges.append):
            solution = closed(sp.csr_array(sp.kronsum(shop, shop))).stationary()
        np.testing.assert_allclose(solution.values, np.outer(law, law).ravel() / law.sum() ** 2, rtol=0, atol=1e-10)
        return sum(charges)

    downstream = work()
    monkeypatch.setattr(Approximation, "_downstream", lambda *_: None)
    assert downstream < work() / 2


def blocks(count, coupling):
    """A 4-D lattice beside an independent, very slow line: nearly decomposable, and linked everywhere."""
    moves, _, law = queues(4, 12, 0.8)
    slow = birth_death(np.full(count - 1, coupling), np.full(count - 1, 3 * coupling))
    shares = 3.0 ** -np.arange(count)
    return sp.csr_array(sp.kronsum(moves, slow)), np.outer(shares / shares.sum(), law).ravel()


@pytest.mark.parametrize("coupling", [1e-5, 1e-9, 1e-13, 1e-17, 1e-60])
def test_weakly_coupled_blocks_without_elimination(no_elimination, coupling):
    moves, law = blocks(3, coupling)
    assert_certified(closed(moves).stationary(), law)


def test_elimination_takes_over_from_a_stalled_iteration():
    moves, law = blocks(6, 1e-17)
    chain = closed(moves)
    assert chain.method.startswith("direct")
    assert_right(chain.stationary(), law)


def test_a_rare_exit_without_elimination(no_elimination):
    moves, states, _ = queues(3, 24, 0.05)
    kill = 0.05 * (states.sum(axis=1) == 24)
    chain = ReducedChain(moves, kill)
    assert_right(chain.right(kill), np.ones(len(kill)))  # the exit is certain, after some 1e30 steps
    assert "pinned" in chain.method


def test_too_many_traps_are_refused(no_elimination):
    ring = matrix(3, [0, 1, 2], [1, 2, 0], np.ones(3))
    with pytest.raises(CosimlaError, match="does not converge"):
        closed(sp.csr_array(sp.kronsum(ring, birth_death(np.full(1100, 1e-17), np.full(1100, 1e-17)))))


def with_exits(seed, absorbing):
    """A lattice whose outermost rows are redrawn at random, and lead far along its edge."""
    moves, states, _ = queues(2, 120, 0.97)
    rng, jobs = np.random.default_rng(seed), states.sum(axis=1)
    exits, edge, size = np.flatnonzero(jobs == 120), np.flatnonzero(jobs == 119), len(states) + absorbing
    moves = sp.csr_array(sp.diags_array(1.0 * (jobs < 120)) @ moves)
    moves.resize(size, size)
    sources = np.repeat(exits, 20)
    moves += matrix(size, sources, rng.choice(edge, len(sources)), rng.random(len(sources)))
    return moves, np.isin(np.arange(size), exits)


@pytest.mark.parametrize("absorbing", [0, 2])
def test_an_earlier_chain_changes_no_answer(solver, absorbing):
    moves, estimated = with_exits(0, 0)
    earlier = closed(moves, estimated=estimated)
    moves, estimated = with_exits(1, absorbing)
    law = closed(moves, estimated=estimated, like=earlier.hand_on()).stationary().values
    inner = len(law) - absorbing
    operator = (sp.diags_array(moves.sum(axis=1)) - moves).T.tocsc()[:inner, :inner]
    exact = np.r_[1, sp.linalg.spsolve(operator[1:, 1:], -operator[1:, [0]].toarray())]
    np.testing.assert_allclose(law, np.r_[exact / exact.sum(), np.ones(absorbing)], rtol=1e-8)


def test_an_earlier_chain_still_answers_after_it_gave_up_its_memory():
    moves, states, _ = queues(2, 400, 0.9)
    earlier, source = closed(moves), states[:, 0] + 0.0
    before = earlier.right(source).values
    later = closed(2 * moves + moves.T, like=earlier.hand_on())
    theirs = later.right(source).values
    assert np.array_equal(earlier.right(source).values, before)
    assert np.array_equal(later.right(source).values, theirs)


def test_threads_change_no_digit():
    moves, _, _ = queues(2, 300, 0.99)
    moves = sp.csr_array(sp.block_diag([moves, queues(3, 30, 0.9)[0]]))
    one, *more = (closed(moves, threads=threads).stationary().values for threads in (1, 2, 5))
    assert all(np.array_equal(one, values) for values in more)


def test_a_mode_at_the_far_end_of_a_long_line():
    moves, _, law = queues(1, 1_000_000, 1.05)
    assert_right(closed(moves).stationary(), law)


def test_two_modes_beyond_a_deep_valley_without_elimination(no_elimination):
    moves, _, law = queues(3, 8, 0.8)
    up = np.r_[np.full(20, 0.1), np.ones(19)]
    heights = np.cumprod(np.r_[1, up * up / 0.1])
    chain = closed(sp.csr_array(sp.kronsum(moves, birth_death(up, 0.1 / up))))
    assert "pinned" in chain.method
    assert_right(chain.stationary(), np.outer(heights / heights.sum(), law).ravel())
