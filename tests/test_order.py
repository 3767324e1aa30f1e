"""The stand-ins for NumPy's `unique` and `median` give what those do."""

import numpy as np
import pytest

from cosimla_dsl.order import distinct, median


@pytest.mark.parametrize("values", [[2.0], [3.0, -1.0], [5.0, 1.0, 5.0], [4.0, np.inf, 0.0, 1.0], [1.0, np.nan, 2.0]])
def test_they_agree_with_numpy(values):
    np.testing.assert_equal(distinct(np.array(values)), np.unique(values))
    np.testing.assert_equal(median(np.array(values)), np.median(values))
