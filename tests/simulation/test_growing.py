"""Arrays that grow in place."""

import numpy as np
import pytest
from scipy import sparse

from cosimla_dsl.simulation import growing
from cosimla_dsl.simulation.growing import grown, unattached


@pytest.mark.parametrize("addresses_are_free", [False, True])
def test_a_large_array_moves_only_if_unused_addresses_count(monkeypatch, addresses_are_free):
    monkeypatch.setattr(growing, "unused_addresses_are_free", lambda: addresses_are_free)
    first = grown(np.ones((3, 2)), 100_000)
    first[-1] = 2
    second = grown(first, 200_000)
    assert np.shares_memory(first, second) == addresses_are_free
    assert second.shape == (200_000, 2)
    assert np.flatnonzero(second[:, 1]).tolist() == [0, 1, 2, 99_999]


def test_scipy_does_not_copy_a_small_part_of_an_array():
    weights, targets = np.ones(100), np.zeros(100, np.int32)
    matrix = sparse.csr_array((unattached(weights[:2]), unattached(targets[:2]), np.arange(3, dtype=np.int32)))
    assert np.shares_memory(matrix.data, weights)
    assert np.shares_memory(matrix.indices, targets)
