"""Elasticities, against closed forms."""

import json

import pytest

from cosimla_dsl import loads
from cosimla_dsl.output.data import to_csv

QUEUE = """
ctmc queue
param lam = 3
param rho = 0.75
param mu = lam / rho
param fees = [2.0, 0.0]
param room = 400
state n in 0..
rule arrive when n < room rate lam: n += 1
rule serve when n > 0 rate mu: n -= 1
query jobs = fees[1] * mean(n) + fees[2]
query spread = variance(n)
query first = total(1 until n == 2)
query later = discounted(flow(arrive) rate rho)
query nothing = mean(n < 0)
query law = distribution(n)
"""


@pytest.fixture(scope="module")
def result():
    return loads(QUEUE).solve(sensitivity=True, seed=1)


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("jobs", {"rho": 4, "mu": -4, "fees[1]": 1, "lam": 0}),  # rho / (1 − rho), where mu follows lam
        ("spread", {"rho": 7, "mu": -7, "lam": 0}),  # rho / (1 − rho)²
        ("first", {"lam": -1, "rho": -0.4, "mu": 0.4}),  # 2 / lam + mu / lam²
        ("later", {"lam": 1, "rho": -1, "mu": 0}),  # lam / rho
    ],
)
def test_one_backward_solve_gives_every_parameter(result, query, expected):
    found = result.sensitivity[query]
    assert {name: each.value for name, each in found.items()} == pytest.approx(expected, abs=1e-8)
    assert all(each.low <= expected[name] <= each.high < each.low + 1e-6 for name, each in found.items())
    sizes = [round(abs(each.value), 6) for each in found.values()]
    assert sizes == sorted(sizes, reverse=True)


def test_what_has_no_elasticity_is_named_in_notes(result):
    assert set(result.sensitivity) == {"jobs", "spread", "first", "later"}
    notes = " ".join(result.sensitivity.notes)
    assert all(words in notes for words in ("of nothing", "of law", "room (it is in a condition", "fees[2] (it is 0"))
    assert not result.warnings


def test_the_outputs_hold_the_elasticities(result):
    assert json.loads(json.dumps(result.to_dict()))["sensitivity"]["jobs"]["rho"]["value"] == pytest.approx(4)
    assert "\nfirst,elasticity," in to_csv(result)
    assert "elasticity" in str(result)


def test_a_quantile_has_its_elasticity_by_differences():
    text = "ctmc m param r = 2.0 state s in 0..1 rule go when s == 0 rate r^3: s = 1 "
    found = loads(text + "query q = quantile(time_to(s == 1), 0.5)").solve(sensitivity=True).sensitivity["q"]["r"]
    assert found.low <= -3 <= found.high < found.low + 0.1
