"""A `max` of measures whose losing side is within its error of winning."""

import pytest

from cosimla_dsl import loads

QUEUE = """ctmc queue
state n in 0..
rule arrive rate {load}: n += 1
rule serve when n > 0 rate 1: n -= 1
"""


@pytest.mark.parametrize("seed", range(6))
def test_a_side_that_has_lost_by_chance_is_inside_the_interval(seed):
    """The mean is 1, and its standard error about 0.01, so each side wins in about half of the runs."""
    model = loads(QUEUE.format(load=0.5) + "query over = max(0, mean(n) - 0.999)\nquery far = max(0, mean(n) - 2)")
    result = model.solve(estimator="time-average", steps=1e5, confidence=0.9999, seed=seed)
    assert result["over"].low <= 0.001 <= result["over"].high
    assert result["far"].high == 0


def test_a_side_that_has_lost_by_a_closed_off_set_is_inside_the_interval():
    over = loads(QUEUE.format(load=0.99)).solve(query="y = max(0, mean(n) - 98.99999)", max_states=1000, seed=1)["y"]
    assert over.low <= 1e-5 <= over.high


@pytest.mark.parametrize(("query", "truth"), [("mean(n)", 99), ("max(0, mean(n) - 90)", 9)])
@pytest.mark.parametrize("estimator", ["auto", "cosimla"])
def test_a_set_that_is_far_too_small_gives_no_false_interval(query, truth, estimator):
    result = loads(QUEUE.format(load=0.99)).solve(query=f"y = {query}", estimator=estimator, max_states=300, seed=1)
    assert result.warnings or result["y"].low <= truth <= result["y"].high
