"""Fits whose maxima and intervals have closed forms."""

import math

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.optimize import brentq
from scipy.stats import binom

import cosimla_dsl
from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.result import Estimate
from cosimla_dsl.result.digits import rounded_parameter

Z = 1.959963984540054
GENE = """ctmc gene
param make = 1
param lose = 1
param idle = 1
state n in 0..
rule produce rate make: n += 1
rule decay rate lose * n: n -= 1
"""
COUNTS = {"n": [3, 5, 4, 7, 2, 4, 6, 5]}  # Poisson, with 36 in all
COIN = """dtmc coin
param p = 0.3
param q = 0.3
state x in 0..2
rule one when x == 0 prob p: x = 1
rule two when x == 0 prob q: x = 2
rule wait prob rest: stay
"""


def poisson_interval(total=36, rows=8):
    """The means at which the log-likelihood is z² / 2 below its maximum."""

    def excess(mean):
        return total * math.log(total / (rows * mean)) - total + rows * mean - Z**2 / 2

    return brentq(excess, 0.1, total / rows), brentq(excess, total / rows, 50)


@pytest.mark.parametrize("start", [4.5, 0.045, 200, 0])
def test_any_start_leads_to_the_maximum_and_its_interval(start):
    result = loads(GENE).fit(COUNTS, "make", params={"make": start})
    make, fit = result.fit.params["make"], result.fit
    assert (make.value, result.params["make"], make.stderr) == pytest.approx((4.5, 4.5, 0.75), rel=1e-4)
    assert (make.low, make.high) == pytest.approx(poisson_interval(), rel=2e-3)
    truth = sum(n * math.log(4.5) - 4.5 - math.lgamma(n + 1) for n in COUNTS["n"])
    assert (fit.log_likelihood, fit.aic, fit.observations) == pytest.approx((truth, 2 - 2 * truth, 8), rel=1e-8)
    assert not result.warnings


def test_a_flat_direction_is_named_and_spares_the_queries_that_are_identified():
    result = loads(GENE).fit(COUNTS, "make,lose,idle", query=["level = mean(n)", "turnover = mean(lose * n)"], seed=1)
    assert {(each.low, each.high, each.stderr) for each in result.fit.params.values()} == {(0, math.inf, None)}
    level = result["level"]
    assert (level.low, level.high) == pytest.approx(poisson_interval(), rel=0.03)
    assert (level.stderr, level.errors[0].cause) == (pytest.approx(0.75, rel=0.01), "fit")
    assert result["turnover"].high == math.inf
    ridge, unused, query = result.warnings
    assert "`make` and `lose` apart" in ridge
    assert "nothing about `idle`" in unused
    assert "do not determine turnover" in query


@pytest.mark.parametrize("asked", ["p", "p=0..1"])
def test_a_probability_runs_to_its_bound(asked):
    result = loads(COIN).fit({"time": [1] * 10, "x": [1] * 10}, asked, params={"q": 0})
    p = result.fit.params["p"]
    assert (p.value, p.low, p.high) == pytest.approx((1, math.exp(-(Z**2) / 20), 1), rel=2e-3)
    assert ["`p` ran to its bound 1" in each for each in result.warnings] == [True]


def binomial_interval(hits, rows):
    def excess(p):
        return binom.logpmf(hits, rows, hits / rows) - binom.logpmf(hits, rows, p) - Z**2 / 2

    return brentq(excess, 1e-9, hits / rows), brentq(excess, hits / rows, 1 - 1e-9)


def test_probabilities_run_to_the_edge_that_they_share():
    result = loads(COIN).fit({"time": [1] * 30, "x": [1] * 10 + [2] * 20}, "p,q")
    for each, hits in zip(result.fit.params.values(), (10, 20), strict=True):
        assert (each.value, each.low, each.high) == pytest.approx((hits / 30, *binomial_interval(hits, 30)), rel=5e-3)
    assert ["`p + q` ran to its bound 1" in each for each in result.warnings] == [True]


def test_a_row_of_a_transition_matrix_keeps_its_sum():
    text = "dtmc m\nparam P = [0.5, 0.25, 0.25]\nstate x in 1..3\nrule step for j in 1..3 prob P[j]: x = j"
    result = loads(text).fit({"x": [1] * 5 + [2] * 15 + [3] * 10}, "P")
    for each, hits in zip(result.fit.params.values(), (5, 15, 10), strict=True):
        assert (each.value, each.low, each.high) == pytest.approx((hits / 30, *binomial_interval(hits, 30)), rel=5e-3)
        assert each.stderr == pytest.approx(math.sqrt(hits * (30 - hits) / 30**3), rel=1e-3)
    assert (result.fit.aic, result.warnings) == (pytest.approx(4 - 2 * result.fit.log_likelihood), ())
    with pytest.raises(CosimlaError, match=r"`P\[2\]` cannot change alone"):
        loads(text).fit({"x": [1, 2]}, "P[2]")


def test_a_hazard_may_be_infinite_at_the_start():
    text = "ctmc m\nparam k = 1\nstate dead in bool\nrule die when not dead rate k * time^(k - 1): dead = true"
    result = loads(text).fit({"time": [4] * 100, "dead": [True] * 90 + [False] * 10}, "k")
    assert result.params["k"] == pytest.approx(math.log(math.log(10), 4), rel=1e-4)


def test_a_slope_that_overflows_just_after_the_start_does_no_harm():
    text = (
        "ctmc m\nparam k = 1\nstate dead in bool\nrule die when not dead rate 1 + 1 / (1 + (k / time)^h): dead = true"
    )
    k = loads(text + "\nparam h = 4").fit({"time": [1] * 300, "dead": [True] * 240 + [False] * 60}, "k").params["k"]
    assert quad(lambda time: 1 + time**4 / (time**4 + k**4), 0, 1)[0] == pytest.approx(math.log(5), rel=1e-4)


def test_a_maximum_may_lie_beside_unstable_values():
    text = "ctmc q\nparam a = 0.5\nstate n in 0..\nrule come rate a: n += 1\nrule go when n > 0 rate 1: n -= 1"
    sheet = {"n": [0, 10, 20, 46]}
    assert loads(text).fit(sheet, "a").params["a"] == pytest.approx(0.95, rel=1e-4)


def test_a_slope_stays_positive_if_a_rate_would_be_negative_in_far_states():
    result = loads(GENE.replace("rate make", "rate make + idle * n")).fit(COUNTS, "make,idle", params={"idle": 0})
    assert (result.params["make"], result.fit.params["idle"].low) == (pytest.approx(4.5, rel=1e-4), 0)
    assert ["`idle` ran to its bound 0" in each for each in result.warnings] == [True]


def test_a_covariate_far_from_0_leaves_a_wide_interval_that_has_ends():
    text = GENE.replace("rate make", "rate make * exp(idle * year)") + "param year = 2000"
    data = {"n": [20, 20, 20, 20], "year": [2000, 2000, 2020, 2020]}
    result = loads(text).fit(data, "make,idle", params={"make": 20, "idle": 0}, query="level = mean(n)", seed=1)
    make, level = result.fit.params["make"], result["level"]
    stderr = math.hypot(101, 100) / math.sqrt(40)  # of log(make), from the logarithms of the two means
    assert np.log([make.low / 20, make.high / 20]) == pytest.approx([-Z * stderr, Z * stderr], rel=0.05)
    assert (level.low, level.high) == pytest.approx(poisson_interval(40, 2), rel=0.1)
    assert not result.warnings


def test_only_an_end_that_is_0_is_shown_as_0():
    assert rounded_parameter(Estimate("estimate", 73.2, 0.0894, math.inf, None)) == ("73.2", "[0.089, inf]")


def test_a_rate_runs_to_infinity():
    text = "ctmc m\nparam k = 1\nstate on in bool\nrule r when not on rate k: on = true"
    result = loads(text).fit({"time": [1] * 5, "on": [True] * 5}, "k")
    k = result.fit.params["k"]
    assert (k.low, k.high) == pytest.approx((-math.log(1 - math.exp(-(Z**2) / 10)), math.inf), rel=0.01)
    assert "`k` ran towards infinity" in result.warnings[0]


def test_a_symmetric_start_does_not_end_on_the_saddle():
    text = """dtmc mixture
    param p = [0.5, 0.5]
    state kind in 0..2
    state n in 0..
    rule pick for k in 1..2 when kind == 0 prob 0.5: kind = k
    rule toss when kind > 0 prob p[kind]: n += 1
    rule wait prob rest: stay"""
    result = loads(text).fit({"time": [21] * 20, "n": [2] * 10 + [18] * 10}, "p=0..1")
    assert sorted(result.params["p"]) == pytest.approx([0.1, 0.9], rel=1e-4)


def test_a_fit_that_does_not_converge_says_so(cosimlac, tmp_path):
    (model := tmp_path / "coin.chain").write_text(COIN.replace("prob q", "prob q * (1 + p)"))  # a curved edge
    (data := tmp_path / "d.csv").write_text("time,x\n1,1\n1,2\n1,2\n")
    done = cosimlac(model, "--data", data, "--fit", "p,q", "--json")
    assert (done.status, done.json["fit"]["converged"], done.json["fit"]["params"]["p"]["low"]) == (3, False, None)
    assert "did not converge" in done.err


def test_an_impossible_row_is_named():
    with pytest.raises(CosimlaError, match="data:3: the model cannot produce this row"):
        loads(COIN).fit({"time": [1, 0], "x": [1, 2]}, "p")


def test_an_interruption_gives_the_best_so_far():
    calls = iter(range(100))

    def interrupt(phase, fraction):
        if next(calls) == 4:
            raise KeyboardInterrupt

    result = loads(GENE).fit(COUNTS, "make", progress=interrupt)
    assert (result.partial, result.fit.converged) == (True, False)
    assert 1 < result.params["make"] < 10


def test_a_record_holds_the_data_and_the_order_of_rows_does_not_count(cosimlac, tmp_path):
    (model := tmp_path / "gene.chain").write_text(GENE)
    data, record, page = tmp_path / "d.csv", tmp_path / "run.json", tmp_path / "run.html"
    data.write_text("n,site\n" + "".join(f"{n},x\n" for n in sorted(COUNTS["n"])))
    done = cosimlac(model, "--data", data, "--fit", "make", "--csv", "--record", record, "--report", page)
    assert f"make,parameter,{loads(GENE).fit(COUNTS, 'make').params['make']}," in done.out
    assert "n: data and fit" in page.read_text(encoding="utf-8")
    data.unlink()
    replay = cosimla_dsl.replay(record)
    assert replay.verdict == "same"
    assert "ignored columns: site" in str(replay.outcome)
    record.write_text(record.read_text().replace("7,x", "70,x"))
    assert cosimla_dsl.replay(record).verdict == "differ"


def test_a_course_includes_the_uncertainty_of_the_fit():
    course = loads(GENE).fit(COUNTS, "make", times=[0, 1], seed=1).course["n"]
    low, high = np.array(poisson_interval()) * (1 - math.exp(-1))
    assert [*course.mean.low, *course.mean.high] == pytest.approx([0, low, 0, high], rel=0.03)
