"""What saves time or memory on a large chain must not change what is found out about it."""

import numpy as np
import pytest
import scipy.sparse as sp
from chains import closed, queues
from scipy.sparse.csgraph import connected_components

from cosimla_dsl.algebra.direct.dissection import dissect
from cosimla_dsl.algebra.graph import is_plainly_irreducible, jump_chain, strong_components
from cosimla_dsl.work import charged_to


def graph_of(moves, kill=0.0):
    return jump_chain(sp.csr_array(moves), np.full(moves.shape[0], kill), in_place=False)[0]


def test_only_an_irreducible_graph_passes_the_quick_test():
    random, passed, reducible = np.random.default_rng(1), 0, 0
    for _ in range(400):
        size = random.integers(2, 12)
        moves = (random.random((size, size)) < 1.5 / size) * (1 - np.eye(size))
        moves[random.integers(np.arange(1, size)), np.arange(1, size)] = random.random(size - 1) < 0.95
        is_irreducible = connected_components(moves, connection="strong")[0] == 1
        passes = is_plainly_irreducible(graph_of(moves))
        assert is_irreducible or not passes
        passed, reducible = passed + passes, reducible + (not is_irreducible)
    assert min(passed, reducible) > 50


@pytest.mark.parametrize("kill", [0.0, 0.1])
def test_a_large_lattice_is_one_component_which_is_closed_unless_it_is_killed(kill):
    graph = graph_of(queues(2, 200, 0.9)[0], kill)
    assert is_plainly_irreducible(graph)
    components = strong_components(graph)
    assert (components.sizes.tolist(), components.closed.tolist()) == ([graph.size], [kill == 0])


def test_a_dissection_whose_earliest_states_cost_too_much_is_given_up_early():
    graph = graph_of(queues(6, 12, 0.7)[0])
    components, late = strong_components(graph), np.zeros(graph.size, np.bool_)

    def work(most_flops):
        charges = []
        with charged_to(charges.append):
            return dissect(graph, components, late, most_flops) is not None, sum(charges)

    (early, early_work), (whole, whole_work) = work(1e5), work(1e13)
    assert (early, whole) == (False, True)
    assert early_work < whole_work / 10


def test_a_matrix_of_probabilities_is_shared_and_one_of_rates_is_left_alone():
    rates, _, law = queues(2, 20, 0.9)
    totals, before = rates.sum(axis=1), rates.data.copy()
    chances = sp.csr_array(sp.diags_array(1 / totals) @ rates)
    by_rates, by_chances = closed(rates), closed(chances)
    assert np.array_equal(rates.data, before)
    assert np.shares_memory(by_chances.jumps.data, chances.data)
    np.testing.assert_allclose(by_rates.stationary().values, law, rtol=1e-12)
    np.testing.assert_allclose(by_chances.stationary().values, law * totals / (law @ totals), rtol=1e-12)
