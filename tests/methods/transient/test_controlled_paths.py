"""Control variates with a deadline, against closed forms: what they gain, and that they hide nothing."""

import math

import pytest
from dense import checked

from cosimla_dsl import loads
from cosimla_dsl.ir.intervals import domain
from cosimla_dsl.ir.jumps import has_all_moments

# From an empty start, n is Poisson with the mean 200 (1 − exp(−t)). The `min` never bites, but rules out
# moment equations.
ARRIVALS = """
ctmc arrivals
state n in 0..
rule arrive rate 200: n += 1
rule leave rate min(n, 1000): n -= 1
"""
# The urn of Ehrenfest: the mean of n is 100 (1 − 0.99^t). Its `max` never bites either.
URN = """
dtmc urn
state n in 0..200
rule enter when n < 200 weight max(200 - n, n / 100 - 1.9): n += 1
rule leave weight n: n -= 1
"""


def poisson_mean(time):
    return -200 * math.expm1(-time)


def assert_controlled(result, truths):
    assert "controlled by" in result.sets
    assert not result.warnings
    for name, (truth, widest) in truths.items():
        assert abs(result[name].value - truth) <= result[name].high - result[name].low <= widest


def test_means_totals_and_variances_gain_on_plain_paths():
    queries = """
    query start = mean(n at 0)
    query early = mean(n at 0.5)
    query late = mean(n at 8)
    query area = total(n within 8)
    query spread = variance(n at 8)
    """
    result = loads(ARRIVALS + queries).solve(estimator="control-variates", paths=8000, seed=1)
    # The intervals of as many plain paths are 0.39, 0.62, 2.2 and 12 wide.
    truths = {"early": (poisson_mean(0.5), 0.1), "late": (poisson_mean(8), 0.15), "spread": (poisson_mean(8), 4)}
    assert_controlled(result, {**truths, "area": (1600 - poisson_mean(8), 0.2)})
    assert result["start"].value == 0


def test_a_dtmc_is_controlled_at_each_of_its_times_and_is_not_called_exact():
    queries = "query early = mean(n at 50)\nquery late = mean(n at 3000)\nquery area = total(n within 3000)"
    result = loads(URN + queries).solve(estimator="control-variates", paths=8000, seed=1)
    late = 100 * (1 - 0.99**3000)
    assert_controlled(
        result, {"early": (100 * (1 - 0.99**50), 0.03), "late": (late, 0.06), "area": (3e5 - 100 * late, 40)}
    )
    assert all(result[name].high - result[name].low > 1e-3 for name in result)


def test_sectioning_keeps_the_control():
    model = loads(ARRIVALS + "query late = mean(n at 8)")
    result = model.solve(estimator="control-variates", paths=8000, interval="sectioning", seed=1)
    assert_controlled(result, {"late": (poisson_mean(8), 0.15)})


def test_the_digits_do_not_depend_on_the_threads():
    model = loads(ARRIVALS + "query late = mean(n at 8)")
    one, two = (model.solve(estimator="control-variates", paths=3000, seed=2, threads=count) for count in (1, 2))
    assert "controlled by" in one.sets
    assert one["late"].value == two["late"].value


def test_auto_controls_the_paths_that_follow_a_projection():
    result = loads(ARRIVALS + "query late = mean(n at 8)").solve(max_states=20, rtol=3e-4, seed=1)
    assert result.estimator == "control-variates"
    assert_controlled(result, {"late": (poisson_mean(8), 0.121)})


@pytest.mark.parametrize(("query", "why"), [("mean(n % 2 at 3)", "no control"), ("reach(n > 9 within 0.05)", "target")])
def test_paths_stay_plain_where_a_control_cannot_help(query, why):
    result = loads(ARRIVALS).solve(query=query, estimator="control-variates", steps=2e6, seed=1)
    assert result.sets == "independent paths"
    assert any(why in reason for reason in result.reasons)


@pytest.mark.parametrize(
    ("rules", "is_safe"),
    [
        ("rule bind rate a * b: a -= 1, b += 3\nrule part rate b: a += 5, b -= 1", True),
        ("rule bind rate a * b: a -= 1, b += 2\nrule part rate a * b: a += 2, b -= 1", False),
        ("rule breed rate a * a: a += 1", False),
        ("rule induce rate 9 * a^2 / (25 + a^2): b += 1\nrule make rate 1: a += 1", True),
    ],
)
def test_fast_rules_must_conserve_some_mass(rules, is_safe):
    model = checked(f"ctmc pair\nstate a in 0..\nstate b in 0..\n{rules}\nquery x = mean(b at 1)")
    assert has_all_moments(model, [domain(variable) for variable in model.variables]) is is_safe


@pytest.mark.parametrize(
    ("rules", "added"),
    [
        # No path leaps, but the leap's part of the drift of n is 0.3. It would be undone at once.
        ("rule leap rate 3e-6: n += 100000\nrule purge when n > 5000 rate 1e4: n = 200", 0.0),
        # Dozens of paths leap, and no snapshot sees them come back.
        ("rule leap rate 4e-4: n += 1000\nrule purge when n > 500 rate 1e7: n -= 1000", 0.0),
        # No snapshot sees the steps after a trigger. Each of those adds 1, which decays at the rate 1.
        ("state k in 0..\nrule set rate 0.004: k += 50\nrule add rate 1e9 * k: k -= 1, n += 1", 0.2 * -math.expm1(-3)),
    ],
)
def test_what_the_snapshots_miss_does_not_shift_the_answer(rules, added):
    result = loads(f"{ARRIVALS}{rules}\nquery late = mean(n at 3)").solve(
        estimator="control-variates", paths=20000, seed=1
    )
    late = result["late"]
    assert abs(late.value - poisson_mean(3) - added) <= late.high - late.low < 0.5


@pytest.mark.parametrize(
    "rule",
    [
        "when n == 245 rate 100: n = 0",
        "rate if n % 49 == 0 and n > 200 then 100 else 0: n -= 245",
        "when n == 245 rate 100 draw d ~ binomial(n, 0.9): n -= d",
    ],
)
def test_a_leap_from_one_far_state_rules_the_control_out(rule):
    """A few paths make it, and no snapshot sees its state. A control would hide what it does to the mean."""
    model = loads(f"{ARRIVALS}rule reset {rule}\nquery late = mean(n at 3)")
    result = model.solve(estimator="control-variates", paths=8000, seed=2)
    assert result.sets == "independent paths"
    assert any("brief state" in reason for reason in result.reasons)
