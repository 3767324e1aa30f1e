"""Elasticities, against closed forms."""

import json

import pytest
from dense import checked

from cosimla_dsl import load, loads
from cosimla_dsl.output.data import to_csv
from cosimla_dsl.result import Estimate
from cosimla_dsl.sensitivity import differences
from cosimla_dsl.sensitivity.smoothness import Smoothness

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


def test_a_probability_that_cannot_change_alone_has_none():
    text = "dtmc m param p = 0.25 param q = 1 - p state s in 0..1 rule go prob p: s = 1 rule wait prob q: stay "
    found = loads(text + "query steps = total(1 until s == 1)").solve(sensitivity=True).sensitivity
    assert {name: each.value for name, each in found["steps"].items()} == pytest.approx({"p": -1})
    assert "q (the probabilities would not add up to 1)" in found.notes[0]


@pytest.mark.parametrize("scale", ["1", "(1 - s)"])
def test_nor_has_such_a_probability_in_prism(scale, tmp_path):
    command = f"[] s=0 -> p:(s'=1) + q*{scale}:true;"
    path = tmp_path / "coin.prism"
    path.write_text(f"dtmc const double p = 0.25; const double q = 1-p; module m s:[0..1]; {command} endmodule")
    found = load(path).solve(query="hit = P=? [F<=1 s=1]", sensitivity=True).sensitivity
    assert {name: each.value for name, each in found["hit"].items()} == pytest.approx({"p": 1})


def test_every_whole_number_of_a_long_schedule_is_at_its_kink():
    text = "ctmc m period 48 param c = [24 for k in 1..48] state n in 0.. rule come rate 1: n += 1 "
    model = checked(text + "rule go rate min(n, schedule(c, 1)): n -= 1 query x = mean(n)")
    obstacles = Smoothness(model).obstacles(model.queries[0])
    assert len(obstacles) == 48
    assert all("kink" in why for why in obstacles.values())


def test_a_difference_at_a_corner_holds_both_slopes():
    values = [max(1 + 0.01 * offset, 1.0) for offset in (0, *differences.OFFSETS)]
    slope, error = differences.scaled_slope([Estimate("exact", value, value, value, 0.0) for value in values], 0.01)
    assert (slope - error, slope + error) == pytest.approx((0, 1))


def test_a_steep_answer_is_differenced_by_its_logarithm():
    values = [(1 + 0.05 * offset) ** 40 for offset in (0, *differences.OFFSETS)]
    runs = [Estimate("estimate", value, 0.99 * value, 1.01 * value, 0.0) for value in values]
    slope, error = differences.scaled_slope(differences.logarithms(runs), 0.05)
    assert abs(slope - 40) <= error < 0.5
