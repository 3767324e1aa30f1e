"""An interval stays inside the range that its query can have, and `errors` says what it is made of."""

import json
import math

import pytest
from reference import assert_close

from cosimla_dsl import loads

LOSSY = """ctmc lossy
state n in 0..60
rule arrive when n < 60 rate 0.5: n += 1
rule lost when n == 60 rate 0.5: stay
rule serve when n > 0 rate 1: n -= 1
"""
QUEUE = "ctmc queue\nstate n in 0..\nrule arrive rate 0.8: n += 1\nrule serve when n > 0 rate 1: n -= 1\n"
EPIDEMIC = """ctmc epidemic
param N = 300000
state s in 0..N init N - 1
state i in 0..N init 1
rule infect rate 1.5 * s * i / N: s -= 1, i += 1
rule recover rate i: i -= 1
"""
# In so short a run nothing happens near n = 60, so the interval of each of these would reach beyond the end given.
ENDS = {
    "mean(n * (n == 60))": ("low", 0),
    "mean(flow(lost))": ("low", 0),
    "100 * mean(n < 60)": ("high", 100),
    "mean(flow(arrive)) / (mean(flow(arrive)) + mean(flow(lost)))": ("high", 1),
    "mean(flow(arrive)) / mean(flow(lost) + flow(arrive))": ("high", 1),
    "mean(n > 0 and n < 60) / mean(n > 0)": ("high", 1),
    "mean(n * (n < 60)) / mean(n)": ("high", 1),
    "mean(n < 60)^2": ("high", 1),
    "exp(-mean(n == 60))": ("high", 1),
    "discounted(n == 60 rate 0.1)": ("low", 0),
    "total(n == 60 within 5)": ("low", 0),
}


@pytest.mark.parametrize("query", ENDS)
def test_an_interval_ends_where_the_range_does(query):
    estimator = "simulation" if "within" in query else "regen"
    x = loads(LOSSY).solve(query=f"x = {query}", estimator=estimator, steps=1e4, seed=1)["x"]
    end, limit = ENDS[query]
    assert getattr(x, end) == limit
    assert x.low < x.high


@pytest.mark.parametrize(
    ("query", "truth"),
    [
        ("mean(n) / mean(n > 0)", 2),
        ("mean(n * (n > 0)) / mean(n > 0)", 2),
        ("mean(n > 0) / mean(n > 0 and n > 1)", 2),
        ("mean(n) / mean(n + (n > 0) - 1)", 2),
        ("mean(n + n) / mean(n + (n > 0))", 4 / 3),
        ("mean(n - 3)", -2),
        ("total(-1 until n == 1)", -2),
        ("total(-2 within 3)", -6),
    ],
)
def test_what_only_looks_like_a_share_is_not_cut(query, truth):
    assert loads(LOSSY).solve(query=f"x = {query}")["x"].value == pytest.approx(truth, rel=1e-9)


def test_a_target_that_no_path_has_met_gives_no_infinite_value():
    """The mean time is about 25 × 1.25³⁰⁰."""
    result = loads(QUEUE).solve(query="x = total(1 until n == 300)", estimator="regen", steps=1e5, seed=1)
    assert math.isfinite(result["x"].value)
    assert (result["x"].low, result["x"].high) == (0, math.inf)
    assert "may only be rare" in result.warnings[0]


def test_a_large_outbreak_has_a_finite_size():
    """A third of the outbreaks take off, and reach the share z = 1 − exp(−1.5 z)."""
    result = loads(EPIDEMIC).solve(query="x = total(flow(infect) until i == 0)", steps=1.5e8, seed=1)
    assert_close(result["x"], 300000 * 0.582812 / 3, 0.1)


def test_the_errors_add_up_to_the_longer_half_of_the_interval():
    x = loads(QUEUE).solve(query="x = mean(n)", estimator="regen", steps=1e6, seed=1)["x"]
    assert (x.errors[0].cause, x.errors[0].basis) == ("sampling", "statistical")
    assert sum(part.size for part in x.errors) == pytest.approx(max(x.high - x.value, x.value - x.low))


def test_each_kind_of_answer_has_its_errors_in_json_and_under_verbose(tmp_path, cosimlac):
    path = tmp_path / "lossy.chain"
    path.write_text(LOSSY + "query a = mean(n)\nquery b = distribution(n)\nquery c from n <= 3 = total(1 until n == 0)")
    status, out, err = cosimlac(path, "--json", "--verbose")
    assert status == 0
    for name, answer in json.loads(out)["results"].items():
        (part,) = answer["errors"]
        assert (part["cause"], part["basis"]) == ("rounding", "proved")
        assert 0 < part["size"] < 1e-9
        assert f"note: the error of {name}: rounding {part['size']:.2g} (proved)" in err
