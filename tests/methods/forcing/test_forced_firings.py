"""Forced firings, on models whose answers follow from independence, renewal theory or a sum of gamma times."""

import math

import pytest
from scipy import integrate, stats

from cosimla_dsl import loads
from cosimla_dsl.ir.laws import TIME_LAWS
from cosimla_dsl.ir.laws.hazards import HAZARDS, NO_DENSITY

LIFE = 1000 * math.gamma(1.5)
DOWN = 1 / (LIFE + 1)  # the share of the time that one of the PARALLEL parts is down
# No step leaves only fresh clocks. Failures of all three begin at the rate 3 DOWN³, since each repair takes 1.
PARALLEL = """gsmp parallel
state down[3] in bool
rule fail for i in 1..3 when not down[i] after weibull(2, 1000): down[i] = true
rule mend for i in 1..3 when down[i] after 1: down[i] = false
"""
STANDBY = """gsmp standby
state down in 0..2
rule fail when down < 2 after weibull(2, 1000): down += 1
rule mend when down > 0 after 1: down -= 1
"""
# Only a repair that lasts far longer than usual lets the battery run flat.
BATTERY = """gsmp battery
state out, dark in bool
rule cut when not out after weibull(2, 1000): out = true
rule back when out after weibull(1.5, 1): out = false
rule flat when out and not dark after 8: dark = true
"""
# The times add up to one with the shape 9 and the scale 200.
SPARES = "gsmp spares state n in 0.. rule fail after gamma(1.5 * (n + 1), 600 * (n + 1)) speed 2: n += 1"
POOL = "gsmp pool state up in 0..10 init 10 rule fail after weibull(3, 1000) copies up: up -= 1"
SHOCKS = "gsmp shocks state lost in bool rule shock after 0.1 draw e ~ bernoulli(1e-12): lost = e == 1"
MANY = "ctmc many state down[20] in bool rule fail for i in 1..20 when not down[i] rate 1e-6: down[i] = true"
TRIES = "dtmc tries state n in 0.. rule up prob 1e-5: n += 1 rule idle prob rest: n = n"
# In a storm, the total is Poisson with a mean that rises from 6 (1 − exp(−t)) towards 60.
STORM = """ctmc storm
state q[2] in 0..
state storm in bool
rule begin when not storm rate 1e-10: storm = true
rule arrive for i in 1..2 rate if storm then 30 else 3: q[i] += 1
rule leave for i in 1..2 rate q[i]: q[i] -= 1
"""


def full_in_a_storm(lasted):
    return stats.poisson.sf(34, -6 * math.expm1(-1) - 54 * math.expm1(-lasted))


def assert_near(x, truth, precision):
    """A 95% interval is doubled, so that chance alone does not fail the test."""
    assert x.high - x.low <= 2 * precision * truth
    assert x.value - 2 * (x.value - x.low) <= truth <= x.value + 2 * (x.high - x.value)


@pytest.mark.parametrize(
    ("model", "query", "truth", "estimator"),
    [
        (STANDBY, "total(1 until down == 2)", LIFE * (1 - 1 / math.expm1(-1e-6)), "auto"),
        (PARALLEL, "total(1 until sum(down) == 3)", 1 / (3 * DOWN**3), "auto"),
        (PARALLEL, "mean(sum(down) == 3)", DOWN**3, "multilevel"),
        (PARALLEL, "mean(flow(mend) * (sum(down) == 3))", 3 * DOWN**3, "auto"),
        (PARALLEL, "1 - mean(sum(down) < 3 at 8000)", DOWN**3, "multilevel"),
        (STANDBY.replace("0..2", "0..2 init 1"), "reach(down == 2 before down == 0)", -math.expm1(-1e-6), "auto"),
        (BATTERY, "total(1 until dark)", (LIFE + math.gamma(1 + 1 / 1.5)) * math.exp(8**1.5), "auto"),
        (SPARES, "reach(n >= 3 within 20)", stats.gamma.cdf(20, 9, scale=200), "auto"),
        (POOL, "reach(up <= 6 within 50)", stats.binom.sf(3, 10, -math.expm1(-(0.05**3))), "auto"),
        (SHOCKS, "reach(lost within 3)", 30e-12, "auto"),  # the shock at the deadline counts
        (MANY, "mean(sum(down) >= 3 at 10)", stats.binom.sf(2, 20, -math.expm1(-1e-5)), "multilevel"),
        (TRIES, "total(n >= 2 within 20)", stats.binom.sf(1, range(20), 1e-5).sum(), "multilevel"),
    ],
    ids=lambda value: value.split()[1] if isinstance(value, str) and " state " in value.replace("\n", " ") else "",
)
def test_an_event_that_is_a_few_unlikely_firings_away(model, query, truth, estimator):
    result = loads(model).solve(query=f"x = {query}", estimator=estimator, steps=3e5, seed=1)
    assert not result.warnings
    assert_near(result["x"], truth, precision=0.02 if model is SHOCKS else 0.2)


def test_the_longest_repairs_carry_the_risk():
    """A life is shorter than a repair R with the chance E (R / 1e5)³, and E R³ is (1 + 2²)³ for this lognormal law."""
    model = STANDBY.replace("weibull(2,", "weibull(3,").replace("after 1:", "after lognormal(1, 2):")
    result = loads(model.replace("1000", "1e5")).solve(query="x = total(1 until down == 2)", steps=6e5, seed=1)
    assert not result.warnings
    assert_near(result["x"], 1e5 * math.gamma(4 / 3) * 1e15 / 125, precision=0.3)


def test_a_storm_before_a_deadline():
    truth = 1e-10 * integrate.quad(full_in_a_storm, 0, 1)[0] + full_in_a_storm(0)
    result = loads(STORM).solve(query="x = mean(sum(q) >= 35 at 1)", estimator="multilevel", steps=1e6, seed=1)
    assert not result.warnings
    assert_near(result["x"], truth, precision=0.3)


def test_several_deadlines_and_a_common_measure_share_a_model():
    queries = ["early = reach(up <= 6 within 10)", "late = reach(up <= 6 within 50)", "left = mean(up at 900)"]
    result = loads(POOL).solve(query=queries, steps=6e5, seed=1)
    assert not result.warnings
    for name, time in (("early", 10), ("late", 50)):
        assert_near(result[name], stats.binom.sf(3, 10, -math.expm1(-((time / 1000) ** 3))), precision=0.3)
    assert_near(result["left"], 10 * math.exp(-(0.9**3)), precision=0.05)


def test_threads_change_no_digit():
    run = {"query": "x = total(1 until sum(down) == 3)", "steps": 2e5, "seed": 1}
    assert loads(PARALLEL).solve(threads=1, **run).results == loads(PARALLEL).solve(threads=3, **run).results


def test_parts_that_start_in_step_and_hardly_drift_apart_are_warned_of():
    """Their repairs overlap far more often at first than in the long run, which takes thousands of lives to come."""
    model = PARALLEL.replace("weibull(2, 1000)", "uniform(990, 1010)").replace("after 1:", "after 0.001:")
    result = loads(model).solve(query="x = mean(sum(down) == 3)", steps=3e5, seed=1)
    assert "too slowly to settle" in " ".join(result.warnings)


LAWS = [
    ("exponential", [2], stats.expon(scale=2)),
    ("gamma", [0.3, 0.6], stats.gamma(0.3, scale=2)),
    ("erlang", [400, 2], stats.gamma(400, scale=1 / 200)),
    ("hyperexponential", [1, 3, 2, 2], stats.expon(scale=2)),
    ("lognormal", [math.exp(0.125), math.exp(0.125) * math.sqrt(math.expm1(0.25))], stats.lognorm(0.5)),
    ("weibull", [3, 2], stats.weibull_min(3, scale=2)),
    ("pareto", [3, 2], stats.pareto(3, scale=2)),
    ("loglogistic", [3, 2], stats.fisk(3, scale=2)),
    ("gompertz", [0.5, 2], stats.gompertz(4, scale=2)),
    ("uniform", [0, 3], stats.uniform(0, 3)),
    ("triangular", [0, 1, 4], stats.triang(0.25, 0, 4)),
]


@pytest.mark.parametrize(("name", "args", "law"), LAWS, ids=[each[0] for each in LAWS])
def test_a_hazard_keeps_its_digits_in_both_tails(name, args, law):
    prepared = list(map(float, args))
    TIME_LAWS[name].prepare(prepared)
    for age in law.ppf([1e-30, 1e-6, 0.1, 0.4, 0.6, 0.9, 1 - 1e-6]):
        expected = -math.log1p(-law.cdf(age)) if law.cdf(age) < 0.5 else -law.logsf(age)
        assert HAZARDS[name](prepared, len(args), age) == pytest.approx(expected, rel=1e-8, abs=0)


def test_every_law_without_atoms_has_a_hazard_unless_its_time_is_fixed():
    assert {name for name, law in TIME_LAWS.items() if not law.has_atoms} == {name for name, _, _ in LAWS}
    assert HAZARDS["uniform"]([1.0, 1.0], 2, 0.0) == HAZARDS["lognormal"]([0.0, 0.0], 2, 0.0) == NO_DENSITY
