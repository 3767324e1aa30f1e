"""Deadlines on infinite, stiff and wide chains, and the ways in which a projection or a sample could mislead."""

import math

import numpy as np
import pytest
from reference import assert_close
from scipy import stats
from scipy.linalg import expm

from cosimla_dsl import CosimlaError, loads

pytestmark = pytest.mark.usefixtures("without_moments")

# From empty, the count at time t is Poisson with the mean arrivals (1 − exp(−t)).
SERVERS = loads("""ctmc servers
param arrivals = 50
param t = 2
param k = 40
state n in 0..
rule arrive rate arrivals: n += 1
rule leave rate n: n -= 1
query present = mean(n at t)
query many = mean(n >= k at t)
""")
# Stage k is Poisson too.
STAGES = loads("""ctmc stages
state n[8] in 0..
rule admit rate 6: n[1] += 1
rule move for i in 1..7 rate n[i]: n[i] -= 1, n[i + 1] += 1
rule leave rate n[8]: n[8] -= 1
""")
IN_STAGES = sum(6 * stats.gamma.cdf(4, k) for k in range(1, 9))
WALK = loads("""dtmc walk
param t = 1000
state x in ..
rule up prob 0.5: x += 1
rule down prob 0.5: x -= 1
query square = mean(x^2 at t)
query far = reach(x >= 50 within t)
""")


def assert_holds(answer, truth, precision):
    assert answer.low <= truth * (1 + 1e-12)
    assert answer.high >= truth * (1 - 1e-12)
    assert answer.high - answer.low <= 2 * precision * truth


@pytest.mark.parametrize(("t", "k"), [(2, 40), (2, 160), (1e-9, 20), (1e9, 170), (1e30, 60)])
def test_a_probability_has_a_proved_bound_however_small_and_late(t, k):
    result, mean = SERVERS.solve(params={"t": t, "k": k}, rtol=1e-7), -50 * math.expm1(-t)
    assert not result.warnings
    assert (result["many"].kind, result["present"].kind) == ("exact", "estimate")
    assert_holds(result["many"], stats.poisson.sf(k - 1, mean), 1e-7)
    assert_holds(result["present"], mean, 1e-7)


def test_a_projection_follows_mass_that_moves_far():
    result = SERVERS.solve(params={"arrivals": 3e4, "t": 1, "k": 19300}, rtol=1e-6)
    assert_holds(result["many"], stats.poisson.sf(19299, -3e4 * math.expm1(-1)), 1e-6)
    assert result.work.states < 12_000  # the mass has passed through 19,000


def test_a_stiff_chain_that_is_too_large_to_square():
    result = SERVERS.solve(params={"arrivals": 4000, "t": 1e7, "k": 4100}, rtol=1e-6)
    assert "implicit steps" in " ".join(result.reasons)
    assert result["many"].kind == "estimate"
    assert_holds(result["many"], stats.poisson.sf(4099, 4000), 1e-6)


def test_what_cannot_happen_in_time_has_no_chance():
    early, late = (WALK.solve(params={"t": t})["far"] for t in (49, 50))
    assert (early.low, early.high) == (0, 0)
    assert_holds(late, 0.5**50, 1e-9)
    assert WALK.solve(params={"t": 0})["square"].high == 0


@pytest.mark.parametrize(("t", "words"), [(-1, "negative"), (2.5, "whole"), (1e300, "too long")])
def test_a_bad_or_hopeless_time_is_refused(t, words):
    with pytest.raises(CosimlaError, match=words):
        WALK.solve(params={"t": t})


def test_an_explosion_is_named():
    model = loads("ctmc m param t = 5 state n in 1.. rule split rate n^2: n += 1")
    for t in (5, 0.01):  # however unlikely it is
        with pytest.raises(CosimlaError, match="explodes"):
            model.solve(query="mean(n at t)", params={"t": t})
    with pytest.raises(CosimlaError, match="explodes"):
        model.solve(query="mean(n at t)", estimator="simulation")
    alone = model.solve(query="x = mean(n == 1 at 1)")
    assert "explodes" in alone.warnings[0]
    assert alone["x"].low <= math.exp(-1) <= alone["x"].high


@pytest.mark.parametrize(
    ("reward", "truth"),
    [
        ("2^n", math.exp(-50 * math.expm1(-2))),
        (
            "n + (if n >= 300 then 1e150 else 0)",
            -50 * math.expm1(-2) + 1e150 * stats.poisson.sf(299, -50 * math.expm1(-2)),
        ),
    ],
)
def test_a_reward_that_lies_far_beyond_the_mass(reward, truth):
    result = SERVERS.solve(query=f"x = mean({reward} at t)")
    assert not result.warnings
    assert_holds(result["x"], truth, 1e-4)


def test_an_unlikely_outbreak_that_then_grows():
    """The mean is 1e-14 (e^40 − 1). No projection and no path could follow it there, so the answer must say so."""
    model = loads("ctmc m state n in 0.. rule spark when n == 0 rate 1e-14: n = 1 rule spread rate n: n += 1")
    result = model.solve(query="x = mean(n at 40)", max_states=300, rtol=1e-3, seed=1)
    assert result.warnings or result["x"].low <= 1e-14 * math.expm1(40) <= result["x"].high


def test_many_dimensions_are_simulated_and_rare_events_cloned():
    query = ["all = mean(sum(n) at 4)", "crowd = mean(sum(n) >= 55 at 4)"]
    result = STAGES.solve(query=query, steps=4e7, max_states=40_000, seed=1)
    assert not result.warnings
    assert "weighted ensembles" in result.sets
    assert_close(result["all"], IN_STAGES, 0.01)
    assert_close(result["crowd"], stats.poisson.sf(54, IN_STAGES), 0.15)


def test_plain_paths_own_up_to_what_they_cannot_see():
    rare = STAGES.solve(query="x = mean(sum(n) >= 55 at 4)", estimator="simulation", steps=1e6, seed=1)
    assert "too rare" in rare.warnings[0]
    fined = STAGES.solve(
        query="x = mean(sum(n) + 1e9 * (sum(n) >= 55) at 4)", estimator="simulation", steps=1e6, seed=1
    )
    assert "may change the result" in fined.warnings[0]
    flooded = loads("ctmc m state n in 0.. rule come rate 5: n += 1 rule flood rate 1e-9: n += 10000000000")
    result = flooded.solve(query="x = mean(n at 1)", estimator="simulation", steps=1e6, seed=1)
    assert "too rare" in result.warnings[0]
    assert_holds(flooded.solve(query="x = mean(n at 1)")["x"], 15, 1e-4)


def test_a_first_step_that_is_rarer_than_the_leak():
    model = loads("ctmc m state n in 0.. rule come rate 1e-40: n += 1")
    assert_holds(model.solve(query="x = mean(n >= 2 at 1)")["x"], 0.5e-80, 1e-4)


def test_the_tail_of_a_draw_counts_as_lost():
    model = loads("dtmc m state n in 0.. rule slot prob 1 draw z ~ poisson(0.5): n += z")
    assert_holds(model.solve(query="x = mean(n >= 45 at 3)")["x"], stats.poisson.sf(44, 1.5), 1e-4)


def test_the_digits_do_not_depend_on_the_threads():
    options = {"query": "x = mean(sum(n) >= 55 at 4)", "estimator": "multilevel", "steps": 1e6, "seed": 3}
    assert STAGES.solve(threads=1, **options)["x"] == STAGES.solve(threads=2, **options)["x"]


@pytest.mark.parametrize(
    ("estimator", "query"), [("regen", "present"), ("simulation", "tavc(n)"), ("exact", "present")]
)
def test_an_estimator_refuses_what_it_cannot_give(estimator, query):
    with pytest.raises(CosimlaError, match=r"--estimator .*cosimla"):
        SERVERS.solve(query=query, estimator=estimator, max_states=1000)


def test_a_product_of_chances_that_the_first_projection_takes_for_0():
    answer = SERVERS.solve(query="x = mean(n >= 200 at t) * mean(n >= 201 at t)")["x"]
    assert_holds(answer, math.prod(stats.poisson.sf([199, 200], -50 * math.expm1(-2))), 1e-4)


def test_a_wave_is_not_smoothed_away_in_silence():
    ring = loads("ctmc ring state x in 0..9999 rule turn rate 1: x = (x + 1) % 10000")
    for query in ("p = mean(x < 5000 at 20002500)", "p from x <= 1 = mean(x < 5000 at 20002500)"):
        assert "wave" in ring.solve(query=query, rtol=1e-3).warnings[0]


@pytest.mark.parametrize(
    ("reward", "values"),
    [("k + (k % 200 < 100)", lambda k: k + (k % 200 < 100)), ("k + (2000 <= k < 2040)", lambda k: k + (k // 40 == 50))],
)
def test_a_ripple_or_a_pulse_on_a_trend_is_covered_and_called_a_wave(reward, values):
    """The count is Poisson, and the flag is true half of the time."""
    model = loads("""ctmc m state k in 0..6000 state flag in bool
    rule count when k < 6000 rate 1000: k += 1
    rule flip rate 1e9: flag = not flag""")
    result, counts = model.solve(query=f"x = mean(({reward}) * 2 * flag at 2.02)"), np.arange(6001)
    assert "wave" in result.warnings[0]
    assert result["x"].low <= stats.poisson.pmf(counts, 2020) @ values(counts) <= result["x"].high


def test_a_front_under_implicit_steps_is_no_wave_and_its_errors_cancel_in_a_mean():
    """The promoter flips so fast that the count is Poisson."""
    model = loads("""ctmc m state on in bool state n in 0..
    rule flip rate 1e8: on = not on
    rule make when on rate 2000: n += 1
    rule lose rate n: n -= 1""")
    result = model.solve(query=["m = mean(n at 2)", "t = total(n within 2)"])
    mean = -1000 * math.expm1(-2)
    assert not result.warnings
    for name, truth in {"m": mean, "t": 2000 - mean}.items():
        assert result[name].value == pytest.approx(truth, rel=1e-6)
        assert result[name].high - result[name].low < 2e-6 * truth


def test_a_first_projection_that_loses_far_less_than_it_may_can_still_be_too_small():
    assert_holds(WALK.solve(query="x = mean(2^x at 200)")["x"], 1.25**200, 1e-4)


def test_a_long_wait_for_a_rare_failure_is_bounded_by_its_decay():
    """Two queues that do not interact. Only the first can fill, so a small matrix has the answer."""
    model = loads("""ctmc m state a, b in 0..
    rule come_a rate 0.5: a += 1 rule go_a when a > 0 rate 1: a -= 1
    rule come_b rate 20: b += 1 rule go_b rate b: b -= 1""")
    result = model.solve(query="x = reach(a >= 20 + 0 * b within 3000)", rtol=1e-6)
    assert "decay" in " ".join(result.reasons)
    rates = np.diag([0.5] * 20, 1) + np.diag([1.0] * 19 + [0], -1)
    assert result["x"].kind == "exact"
    assert_holds(result["x"], expm(3000 * (rates - np.diag(rates.sum(axis=1))))[0, -1], 1e-6)
