"""Pilot runs to a deadline, and the count of typical states."""

import numpy as np
import pytest

from cosimla_dsl.structure.survey import typical_count


def test_independent_uniform_variables_count_all_their_states():
    grid = np.indices((5, 7)).reshape(2, -1).T
    assert typical_count(grid) == pytest.approx(35)


def test_a_variable_that_copies_another_hardly_adds_to_the_count():
    diagonal = np.repeat(np.arange(100)[:, None], 2, axis=1)
    assert 100 <= typical_count(diagonal) < 300  # the marginals alone would give 10,000
