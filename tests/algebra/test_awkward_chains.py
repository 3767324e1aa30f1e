"""Chains of each awkward shape, with answers in closed form."""

import numpy as np
import pytest
import scipy.sparse as sp
from chains import assert_right, birth_death, closed, matrix, queues
from scipy.special import gammaln

from cosimla_dsl.algebra import ReducedChain
from cosimla_dsl.errors import CosimlaError


def test_the_anchor_is_found_from_a_start_that_underflows():
    n = np.arange(1500)
    chain = closed(birth_death(np.full(1499, 1000.0), n[1:]))
    assert abs(chain.anchors[0] - 1000) < 120
    law = np.exp(n * np.log(1000) - 1000 - gammaln(n + 1))
    np.testing.assert_allclose(chain.stationary().values, law, rtol=1e-10, atol=1e-290)


@pytest.mark.parametrize("rate", [1e-300, 1e300])
def test_rates_at_the_edge_of_the_range(rate):
    assert_right(closed(birth_death([rate], [2 * rate])).stationary(), np.array([2, 1]) / 3)


def test_a_hitting_time_of_1e30_through_a_hub(solver):
    steps = np.arange(100)
    moves = matrix(100, np.r_[steps[:-1], steps[1:]], np.r_[steps[1:], 0 * steps[1:]], np.full(198, 0.5))
    times = ReducedChain(moves, 0.5 * (steps == 99), careful=True).right(np.ones(100))
    assert_right(times, 2.0**101 - 2.0 ** (steps + 1))  # the wait for 100 heads in a row


def test_a_hub_does_not_widen_the_fronts():
    ages = np.arange(20_000)
    moves = birth_death(np.ones(19_999), np.ones(19_999)) + matrix(20_000, ages[2:], 0 * ages[2:], 1e-3 + 0 * ages[2:])
    chain = closed(moves)
    law = chain.stationary().values
    assert chain.method == "direct elimination, fronts of up to 10 states"
    assert law[101] / law[100] == pytest.approx(1.0005 - (1.0005**2 - 1) ** 0.5, rel=1e-12, abs=0)


def test_a_dense_acyclic_chain_needs_no_fill():
    moves, states, _ = queues(4, 25, 1.0)
    onward = sp.csr_array(sp.triu(moves))
    levels = states @ np.arange(1, 5)
    chain = ReducedChain(onward, np.ones(len(states)))
    assert chain.method == "direct elimination, fronts of up to 1 states"
    source = levels - onward.sum(axis=1)  # each move goes up one level
    np.testing.assert_allclose(chain.right(source).values, levels, atol=1e-11)


def test_very_many_closed_classes(solver):
    count = 50_000
    first = 1 + 2 * np.arange(count)
    weights = np.r_[np.ones(2 * count), first]
    chain = closed(matrix(2 * count + 1, np.r_[0 * first, first, first + 1], np.r_[first, first + 1, first], weights))
    assert len(chain.anchors) == count
    assert_right(chain.stationary(), np.r_[0, (np.column_stack([first, first**0]) / (first[:, None] + 1)).ravel()])


def test_a_periodic_ring(solver):
    states = np.arange(999)
    chain = closed(matrix(999, states, (states - 1) % 999, states + 1))
    assert_right(chain.stationary(), 1 / (states + 1) / (1 / (states + 1)).sum())


def test_an_infinite_source_is_refused():
    with pytest.raises(CosimlaError, match="beyond the range"):
        closed(birth_death([1.0], [1.0])).right(np.array([1.0, np.inf]))


def test_a_run_of_near_ties_leaves_no_state_without_a_lump():
    from cosimla_dsl.algebra.graph import JumpGraph
    from cosimla_dsl.algebra.iterative import multilevel

    weights = 0.3 * 0.8 ** np.arange(6)  # each nearly ties with the last, and goes to an earlier state
    start, targets = np.array([0, *[6] * 8], np.int32), np.arange(7, 1, -1, dtype=np.int32)
    lump = np.full(8, multilevel._FREE, np.int32)
    multilevel._pair(JumpGraph(8, start, targets, weights, np.zeros(8)), lump)
    assert lump[0] >= 0
    assert multilevel._FREE not in lump
