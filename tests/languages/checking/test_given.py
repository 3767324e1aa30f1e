"""Measures under a condition, and averages up to a time, against closed forms."""

import math

import numpy as np
import pytest
from dense import refusal

from cosimla_dsl import loads
from cosimla_dsl.errors import CosimlaError

# The length is geometric, cut off far out. So given n >= k, it is k plus the same geometric.
QUEUE = """\
ctmc m
param rho = 0.5
state n in 0..399
rule come when n < 399 rate rho: n += 1
rule go when n > 0 rate 1: n -= 1
"""
ARRIVALS = "ctmc m state n in 0.. rule come rate 1: n += 1\n"
# The machine is new only at first. In the long run it is up for 2/3 of the time.
MACHINE = """\
ctmc m
state s in {new, up, slow, down}
rule start when s == new rate 1: s = up
rule tire when s == up rate 1: s = slow
rule fail when s == slow rate 3: s = down
rule mend when s == down rate 1: s = up
"""


def answer(model, query, **options):
    return loads(f"{model}query x = {query}").solve(threads=1, seed=1, **options)["x"]


@pytest.mark.parametrize(
    ("model", "query", "expected"),
    [
        (QUEUE, "mean(n given n > 0)", 2),
        (QUEUE, "mean(1 / n given n > 0)", math.log(2)),
        (QUEUE, "mean(n > 4 given n > 1)", 1 / 8),
        (QUEUE, "mean(n given true)", 1),
        (QUEUE, "mean(n given n >= 300)", 301),
        (QUEUE, "mean(flow(go) given n > 0)", 1),
        (QUEUE, "variance(n given n >= 300)", 2),
        (QUEUE, "variance(1e9 - n given n > 0)", 2),
        (QUEUE, "derivative(mean(n given n > 0) wrt rho)", 4),
        (ARRIVALS, "mean(n given n > 0 at 2)", 2 / (1 - math.exp(-2))),
        (ARRIVALS, "variance(n at 1 given n < 2)", 1 / 4),
        (ARRIVALS, "mean(n within 6)", 3),
        (ARRIVALS, "mean(n given n < 2 within 1)", (1 - 2 / math.e) / (2 - 3 / math.e)),
        ("dtmc m state n in 0.. rule come prob 1: n += 1 ", "mean(n within 4)", 1.5),
    ],
)
def test_the_answer_is_right_and_its_interval_narrow(model, query, expected):
    found = answer(model, query, rtol=1e-9)
    assert found.value == pytest.approx(expected, rel=1e-9)
    assert found.low <= expected <= found.high
    assert found.high - found.low < 1e-8 * expected


@pytest.mark.parametrize(
    ("query", "least", "most"),
    [("mean(n < 99 given n > 1)", 0, 1), ("mean(n given n == 3)", 3, 3), ("mean(n < 99 within 3)", 0, 1)],
)
def test_an_interval_stays_within_the_range_of_the_reward(query, least, most):
    found = answer(QUEUE, query)
    assert least <= found.low <= found.high == most


def test_a_conditional_law_is_renormalised_and_keeps_its_names():
    law = answer(MACHINE, "distribution(s given s != down)")
    assert (list(law.values), law.names) == (["up", "slow"], ("s",))
    assert np.abs(law.probabilities - [3 / 4, 1 / 4]).sum() <= law.tv_error < 1e-10


def test_a_conditional_law_of_two_expressions_at_a_time():
    law = answer(ARRIVALS, "distribution(n, 6 // n given 0 < n < 4 at 1)")
    assert law.values.tolist() == [[1, 6], [2, 3], [3, 2]]
    assert np.abs(law.probabilities - [0.6, 0.3, 0.1]).sum() <= law.tv_error < 1e-4


def test_a_law_under_a_rare_condition_is_solved_further_out():
    law = answer(ARRIVALS, "distribution(n given n >= 10 at 1)")
    masses = np.array([1 / math.factorial(k) for k in range(10, 60)])
    expected = (masses / masses.sum())[law.values - 10]
    assert np.abs(law.probabilities - expected).sum() <= law.tv_error < 1e-4


def test_a_law_under_a_condition_that_rounding_hides_is_warned_of():
    result = loads(QUEUE + "query x = distribution(n given n >= 300)").solve(threads=1)
    assert result["x"].probabilities[:2] == pytest.approx([1 / 2, 1 / 4], rel=1e-9)
    assert "rounding" in result.warnings[0]


def test_the_error_of_a_simulated_law_grows_with_the_rarity_of_its_condition():
    options = {"estimator": "time-average", "steps": 1_000_000}
    law, whole = (answer(QUEUE, f"distribution(n{given})", **options) for given in (" given n >= 5", ""))
    error = np.abs(law.probabilities - 0.5 ** (law.values - 4)).sum()
    assert whole.tv_error < error <= law.tv_error < 0.5


@pytest.mark.parametrize(
    "query",
    [
        "mean(s == up given s == new)",
        "variance(s == up given s == new)",
        "distribution(s given s == new)",
        "1 - mean(s == up given s == down at 0)",
    ],
)
def test_a_condition_with_no_probability_is_an_error(query):
    with pytest.raises(CosimlaError, match="its condition has no probability"):
        answer(MACHINE, query)


def test_a_condition_that_no_path_has_met_is_not_called_impossible():
    with pytest.raises(CosimlaError, match="no path has met its condition"):
        answer(QUEUE, "mean(n given n >= 300)", estimator="time-average", steps=100_000)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("mean(n given n < 0)", "holds in no state, so it has no probability"),
        ("mean(n given n)", "expected a condition"),
        ("mean(n * mean(n) given n > 1)", "cannot depend on a measure"),
        ("mean(n within 0)", "above 0, and finite"),
        ("mean(n within 1/0)", "above 0, and finite"),
        ("variance(n given n > 0 within 1)", "only the variance of a sojourn"),
        ("total(n given n > 0)", "wrong arguments"),
        ("mean(n given flow(tick) > 0)", "no `flow` at an instant"),
        ("variance(flow(tick) given n > 0)", "no `flow` at an instant"),
    ],
)
def test_a_misuse_is_refused(query, words):
    assert words in refusal(f"gsmp m state n in 0.. rule tick after 1: n += 1 query x = {query}").message
