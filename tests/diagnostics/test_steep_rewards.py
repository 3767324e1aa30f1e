"""A reward that rises smoothly where no path goes gets the right answer, or a warning. A mild one gets neither."""

import numpy as np
import pytest

from cosimla_dsl import loads

LINE = """ctmc line
state a, b in 0..
rule come rate 0.75: a += 1
rule move when a > 0 rate 1: a -= 1, b += 1
rule go when b > 0 rate 1: b -= 1
"""
STEEP = {
    "logistic": "1e12 / (1 + exp(4 * (100 - a)))",
    "gentle": "1e12 / (1 + exp(0.35 * (100 - a)))",
    "hill": "1e12 * a^80 / (100^80 + a^80)",
    "bump": "1e13 * exp(-(a - 100)^2)",
    "capped": "min(1e12, exp(4 * (a - 93)))",
    "exponential": "exp(4 * (a - 100))",
    "high_power": "(a / 140)^100",
    "pole": "1 / (1e-13 + (a - 100)^2)",
    "diagonal": "1e11 * (1 + tanh(a + b - 100))",
}
MILD = {
    "ratio": "a / (1 + b)",
    "slow": "exp(0.08 * a)",
    "concave": "log(1 + a) + sqrt(b)",
    "near": "10 / (1 + exp(10 - a))",
    "low": "1 / (1 + exp(100 - a))",
    "remote": "1e12 / (1 + exp(1000 - a))",
}


@pytest.mark.parametrize(("when", "estimator"), [("", "time-average"), ("at 100", "simulation")])
def test_plain_paths_warn_of_the_steep_rewards_alone(when, estimator):
    queries = "".join(f"query {name} = mean(a + b + {term} {when})\n" for name, term in (STEEP | MILD).items())
    result = loads(LINE + queries).solve(estimator=estimator, steps=2e6, seed=1)
    assert {warning.split(":")[0] for warning in result.warnings} == set(STEEP)


@pytest.mark.parametrize(("estimator", "rtol"), [("cosimla", 1e-3), ("multilevel", 0.03)])
def test_a_set_grows_to_a_far_step_and_clones_climb_to_it(estimator, rtol):
    lengths = np.arange(400)
    truth = 6 + np.sum(0.25 * 0.75**lengths * 1e17 / (1 + np.exp(4.0 * (130 - lengths))))
    query = "x = mean(a + b + 1e17 / (1 + exp(4 * (130 - a))))"
    result = loads(LINE).solve(query=query, estimator=estimator, rtol=rtol, seed=1)
    assert not result.warnings
    assert result["x"].value == pytest.approx(truth, rel=2 * rtol)


def test_a_set_that_is_closed_off_grows_to_a_far_step():
    model = loads("ctmc heavy state n in 0.. rule come rate 0.9999: n += 1 rule go when n > 0 rate 1: n -= 1")
    result = model.solve(query="x = mean(n + 5e11 * (1 + tanh(n - 200000)))", rtol=0.02, seed=1)
    assert not result.warnings
    assert result["x"].value == pytest.approx(9999 + 1e12 * 0.9999**200000, rel=0.02)
