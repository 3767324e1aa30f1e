"""`time_to` inside `mean` and `variance`, against closed forms and dense linear algebra."""

from math import exp, gamma, inf

import numpy as np
import pytest

from cosimla_dsl import CosimlaError, loads

pytestmark = pytest.mark.filterwarnings("ignore")

STAY = "ctmc once state n in 0..1 param p = 1 rule go when n == 0 rate p: n = 1 let T = time_to(n == 1)"
RACE = """ctmc race state n in 0..2
rule win when n == 0 rate 1: n = 1
rule lose when n == 0 rate 3: n = 2
let T = time_to(n == 1) let U = time_to(n == 1 before n == 2)"""
RUIN = """dtmc ruin state x in 0..10 init 3
rule up when 0 < x < 10 prob 0.5: x += 1
rule down when 0 < x < 10 prob 0.5: x -= 1
let T = time_to(x == 10 or x == 0) let U = time_to(x == 10 before x == 0)"""
ALARM = """ctmc alarm state n in 0..1
rule ring when n == 0 at 1: n = 1
rule wake when n == 0 rate 1: n = 1
let T = time_to(n == 1) let U = time_to(n == 1 before false)"""
WEIBULL = "ctmc life state n in 0..1 rule die when n == 0 rate 2 * time: n = 1 let T = time_to(n == 1)"


def busy_period(arrivals="0.5", service="rate 1"):
    return f"""{"gsmp" if "after" in service else "ctmc"} busy state n in 0.. init 1
    rule arrive rate {arrivals}: n += 1
    rule serve when n > 0 {service}: n -= 1
    let T = time_to(n == 0) let U = time_to(n == 0 before n == 4) let F = time_to(n == 0 before false)
    """


def solve(text, query, **options):
    return loads(text).solve(query=query if query.startswith("x ") else f"x = {query}", threads=1, seed=1, **options)


def race_moments():
    """From 1, 2 and 3: the mean and the variance of a busy period that stays below 4, as k! (−Q)^−(k+1) r / m₀."""
    inverse = np.linalg.inv(1.5 * np.eye(3) - 0.5 * np.eye(3, k=1) - np.eye(3, k=-1))
    chance, first, half_second = (np.linalg.matrix_power(inverse, k)[:, 0] for k in (1, 2, 3))
    return first / chance, 2 * half_second / chance - (first / chance) ** 2


SOLVED = {
    STAY: {
        "mean(T)": 1,
        "variance(3 * T + 1)": 9,
        "mean(T^2)": 2,
        "mean((T - 3) * (T - 3))": 5,
        "mean(T > 30)": exp(-30),
        "mean(T < 1e-15)": 1e-15,
        "mean(30 < T <= 31)": exp(-30) - exp(-31),
        "mean(not (T > 1e-15 and T <= 2e-15))": 1 - 1e-15,
        "mean(T == 1 or T <= 0)": 0,
        "mean(min(T, 2))": 1 - exp(-2),
        "mean(max(T, 2))": 2 + exp(-2),
        "mean(abs(T - 1))": 2 * exp(-1),
        "mean(T given T > 2)": 3,
        "mean(T > 31 given T > 30)": exp(-1),
        "variance(T given T > 2)": 1,
        "variance(T > 1)": exp(-1) - exp(-2),
        "variance(max(T - 2, 0))": 2 * exp(-2) - exp(-4),
        "mean(time_to(n == 0) <= 0)": 1,
        "variance(time_to(n == 0))": 0,
        "variance(time_to(flow(go) == 0))": 1,
        "total(1 until flow(go) == 0)": 1,
    },
    RACE: {
        **dict.fromkeys(["mean(T)", "variance(T)", "mean(T^2 - 5 * T)", "variance(max(T, 1))"], inf),
        "mean(-T)": -inf,
        "mean(T > 1)": 1 - (1 - exp(-4)) / 4,
        "mean(T == 1/0)": 3 / 4,
        "mean(T given T < 1/0)": 1 / 4,
        "mean(U^2)": 1 / 8,
        "variance(U + 1e9)": 1 / 16,
        "mean(U > 7.5)": exp(-30),
    },
    RUIN: {
        "mean(U)": (10**2 - 3**2) / 3,
        "variance(U)": 2 * (10**4 - 3**4) / 45 - 2 * (10**2 - 3**2) / 9,
        "variance(T)": 3 * 7 * (3**2 + 7**2 - 2) / 3,
        "total(1 until flow(up) == 0)": 3 * 7,
        "mean(time_to(flow(up) == 0) <= 3)": 1 / 8,
        "mean(T < 3)": 0,
        "mean(T / 10 <= 0.3)": 1 / 8,
        "mean(T != 3)": 7 / 8,
        "mean(min(T, 3.5))": 3 / 8 + 3.5 * 7 / 8,
        "variance(min(T, 4))": 7 / 64,
        "mean(min(U, 8))": 8 - 2**-7 / 0.3,
    },
    ALARM: {"mean(T < 1)": 1 - exp(-1), "mean(T <= 1)": 1, "mean(T == 1)": exp(-1), "mean(U >= 1)": exp(-1)},
    WEIBULL: {"mean(T)": gamma(1.5), "mean(T > 5)": exp(-25)},
    # A busy period of M/G/1 has the variance (Var S + ρ (E S)²) / (1 − ρ)³.
    busy_period(): {"variance(T)": 12, "mean(U)": race_moments()[0][0], "variance(U)": race_moments()[1][0]},
    busy_period(service="after erlang(2, 1)"): {"variance(T)": 8},
    # Given that it ends, an overloaded one is like that with the two rates exchanged.
    busy_period(arrivals="2"): {"variance(T)": inf, "mean(F)": 1, "variance(F)": 3},
}


@pytest.mark.parametrize(
    ("text", "query", "expected"),
    [pytest.param(text, *case, id=f"{text.split()[1]}: {case[0]}") for text in SOLVED for case in SOLVED[text].items()],
)
def test_solved(text, query, expected):
    result = solve(text, query, rtol=1e-8)
    assert result["x"].value == pytest.approx(expected, rel=1e-8, abs=0)
    assert not result.warnings


def test_a_small_chance_of_a_range_has_a_narrow_interval():
    answer = solve(STAY, "mean(30 < T <= 31)")["x"]
    assert answer.high - answer.low < 1e-9 * answer.value


def test_the_time_to_a_very_rare_state_is_exponential():
    query = "variance(time_to(n == 200)) / mean(time_to(n == 200))^2"
    assert solve(busy_period(), query)["x"].value == pytest.approx(1, rel=1e-10)


@pytest.mark.parametrize(
    ("text", "query", "expected", "estimator"),
    [
        *[(busy_period(), "variance(T)", 12, each) for each in ("regen", "semi-regen", "splitting")],
        (busy_period() + "truncation n < 3", "variance(T)", 12, "cosimla"),
        (busy_period() + "tilt arrive = 0.55", "variance(T)", 12, "semi-regen"),
        (busy_period(), "variance(U)", race_moments()[1][0], "semi-regen"),
        (RUIN, "mean(U)", 91 / 3, "regen"),
        (busy_period(service="after 1"), "variance(T)", 4, "auto"),
        (WEIBULL, "variance(T)", 1 - gamma(1.5) ** 2, "auto"),
        (ALARM.replace("alarm", "alarm period 2"), "mean(T^2)", 2 - 4 * exp(-1), "auto"),
        (RACE, "mean(min(U, 1))", (1 - exp(-4)) / 4, "auto"),
        *[(busy_period(service=f"after {law}"), "mean(T == 1)", exp(-0.5), "auto") for law in ("1", "uniform(1, 1)")],
    ],
)
def test_simulated(text, query, expected, estimator):
    answer = solve(text, query, estimator=estimator, max_steps=10**6)["x"]
    assert abs(answer.value - expected) < 4 * answer.stderr < 0.08 * expected


def test_a_simulated_variance_leaves_the_mean_solved():
    result = loads(busy_period(service="after 1")).solve(
        query=["average = mean(T)", "spread = variance(T)"], threads=1, seed=1, max_steps=10**5
    )
    assert result["average"].value == pytest.approx(2, rel=1e-9)


def test_several_starts():
    means, variances = race_moments()
    assert solve(busy_period(), "x from 0 < n < 4 = mean(U)")["x"].value == pytest.approx(means, rel=1e-12)
    assert solve(busy_period(), "x from 0 < n < 4 = variance(U)")["x"].value == pytest.approx(variances, rel=1e-12)
    assert solve(busy_period(), "x from n < 50 = variance(T)")["x"].value == pytest.approx(12 * np.arange(50), rel=1e-8)
    assert list(solve(RACE, "x from true = variance(T)")["x"].value) == [inf, 0, inf]


def test_a_family_follows_a_parameter():
    result = loads(STAY.replace("p = 1", "p = 2")).solve(query="late for k in 0..3 = mean(p * T > k)", threads=1)
    assert [result[f"late[{k}]"].value for k in range(4)] == pytest.approx(np.exp(-np.arange(4)), rel=1e-10)


@pytest.mark.parametrize(
    ("service", "words"),
    [
        ("rate 1 + 2 / n", "may be infinite"),  # P(T > t) falls like t^−1.5
        ("rate 1 + 3.5 / n", "more precise than it is"),  # like t^−2.25, so T² has a mean but no variance
        ("after pareto(1.5, 0.2)", "infinite variance"),
    ],
)
def test_a_heavy_tail_gets_a_warning(service, words):
    result = solve(busy_period("1", service), "variance(T)", estimator="regen", max_steps=10**5)
    assert any(words in warning for warning in result.warnings)


def test_a_function_of_the_model_hides_the_built_in_one():
    assert solve(STAY + " let time_to(c) = 7", "mean(T)")["x"].value == pytest.approx(7)


@pytest.mark.parametrize(
    ("query", "words"),
    [
        *[(each, "cannot be computed") for each in ("mean(exp(T))", "variance(T^2)", "mean(1 / T)", "mean(T / 0)")],
        *[(each, "cannot be mixed") for each in ("mean(T + n)", "mean(n given T > 1)")],
        *[(each, "cannot stand beside") for each in ("mean(T at 1)", "mean(T within 1)")],
        *[(each, "depend on `time_to`") for each in ("T", "reach(T > 1)", "mean(time_to(T > 1))", "mean(n) level T")],
        *[(f"{each}(time_to(n == 1 before n == 0))", "has no probability") for each in ("mean", "variance")],
        ("mean(T given T < 0)", "has no probability"),
        ("mean(T + time_to(n == 0))", "two different"),
        ("mean(T * mean(n))", "cannot depend on a measure"),
        ("mean(time_to(n == 1, 2))", "wrong arguments"),
        ("derivative(mean(n) * mean(p + 0 * T) wrt p)", "a function of a `time_to`"),
    ],
)
def test_refused_queries(query, words):
    with pytest.raises(CosimlaError, match=words):
        solve(STAY, query)


@pytest.mark.parametrize(
    ("text", "query", "estimator", "words"),
    [
        (busy_period(service="after 1"), "variance(T)", "cosimla", "needs exact rows"),
        (WEIBULL, "variance(T)", "exact", "lengths of whole paths"),
        (STAY, "variance(T)", "multilevel", "variance of time_to"),
        (ALARM.replace("alarm", "alarm period 2"), "variance(min(T, 3))", "auto", "first period"),
    ],
)
def test_what_a_method_cannot_give_is_refused(text, query, estimator, words):
    with pytest.raises(CosimlaError, match=words):
        solve(text, query, estimator=estimator)
