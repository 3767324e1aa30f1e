"""A remote outcome of a draw that changes the chain for good is not cut off."""

import pytest

from cosimla_dsl import loads


@pytest.mark.parametrize("arrivals", ["d", "min(d, 1)"])
def test_an_outcome_of_1e_21_that_sets_a_flag_for_good_decides_the_long_run(arrivals):
    model = loads(f"""dtmc flag
state n in 0..
state k in bool
rule slot prob 1 draw d ~ poisson(0.01): n = max(n - 1, 0) + {arrivals}, k = k or d >= 8
query y = mean(n + k)
""")
    assert model.solve(seed=1)["y"].value == pytest.approx(1.01, abs=1e-4)
