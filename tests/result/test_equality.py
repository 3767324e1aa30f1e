"""`==` compares results by their numbers, with arrays and NaN inside."""

import math
import pickle
from dataclasses import replace

from cosimla_dsl import Estimate, loads

QUERIES = ["x = mean(n)", "law = distribution(n)", "table from n > 0 = total(1 until n == 0)"]


def outcomes(rate):
    model = loads(f"ctmc m param p = 1 state n in 0..3 rule a when n < 3 rate {rate} * p: n += 1 rule b rate n: n -= 1")
    result, sweep = model.solve(query=QUERIES, seed=1), model.sweep({"p": [1, -1]}, query=QUERIES[0], seed=1)
    parts = [result["x"], result["law"], result["table"], sweep[0], sweep.curve("x")]
    return [result, sweep, *parts, model.matrix(), model.simulate(5, seed=1)]


def test_runs_with_one_seed_are_equal_and_others_are_not():
    for one, again, other in zip(outcomes(1), outcomes(1), outcomes(2), strict=True):
        assert (one == again, one != again, one == other, one != other) == (True, False, False, True)
        assert one == pickle.loads(pickle.dumps(one))
        assert one != 1


def test_nan_is_equal_to_nan():
    one, other = (Estimate("estimate", float("nan"), None, math.inf, float("nan")) for _ in range(2))
    assert len({one, other}) == 1
    assert one != replace(one, low=0.0)
