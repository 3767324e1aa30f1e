"""Verified solutions hold the truth entry by entry, whatever the solver does."""

from fractions import Fraction

import numpy as np
import pytest
from scipy import sparse

from cosimla_dsl.algebra import LinearSolution
from cosimla_dsl.algebra.verified import Unverified, VerifiedChain

SIZE = 60


def walk(up, down, relative=0.0):
    """A walk on 0..SIZE-1 that is killed below 0."""
    moves = sparse.diags_array([np.full(SIZE - 1, up), np.full(SIZE - 1, down)], offsets=[1, -1], format="csr")
    return VerifiedChain(moves, down * np.eye(SIZE)[0], relative, 0.0)


def time_at_top(up, down):
    """From each state, in fractions: a passage down by one level from k spends (up/down)^(top − k) / down there."""
    passages = [(Fraction(up) / Fraction(down)) ** (SIZE - 1 - k) / Fraction(down) for k in range(SIZE)]
    return np.cumsum(passages)


def holds(found, truth):
    entries = zip(found.low, truth, found.high, strict=True)
    return all(Fraction(low) <= exact <= Fraction(high) for low, exact, high in entries)


def test_a_tiny_entry_keeps_its_digits():
    found = walk(0.1, 0.9).solve(np.eye(SIZE)[-1])
    assert holds(found, time_at_top(0.1, 0.9))
    assert found.high[0] < 1e-55
    assert np.all(found.high - found.low < 1e-11 * found.low)


def test_it_covers_the_errors_of_the_rates():
    truth, source = time_at_top(0.1 * (1 + 1e-7), 0.9 * (1 - 1e-7)), np.eye(SIZE)[-1]
    assert holds(walk(0.1, 0.9, relative=1.01e-7).solve(source), truth)
    assert not holds(walk(0.1, 0.9).solve(source), truth)


def test_it_covers_a_solver_that_is_wrong(monkeypatch):
    verified = walk(0.1, 0.9)
    right, noise = verified.chain.right, 1 + 1e-5 * np.random.default_rng(0).standard_normal(SIZE)
    monkeypatch.setattr(verified.chain, "right", lambda source: LinearSolution(right(source).values * noise, np.zeros))
    assert holds(verified.solve(np.eye(SIZE)[-1]), time_at_top(0.1, 0.9))


def test_it_refuses_where_paths_are_too_long():
    with pytest.raises(Unverified):
        walk(0.9, 0.1).solve(np.ones(SIZE))
