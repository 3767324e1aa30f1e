"""Independent paths without a deadline, against the closed forms of a line of pools with infinitely many servers."""

import math

import pytest
from reference import assert_close

from cosimla_dsl import loads

# The switch g is 0 at first. It then goes to 1 at the rate a, or to 2 at the rate b; `back` returns it from 1.
POOLS = """ctmc pools
param lam = 5 param more = 0 param a = 0 param b = 0 param back = 0 param growth = 0
state q[6] in 0..
state g in 0..2
rule on   when g == 0 rate a: g = 1
rule off  when g == 0 rate b: g = 2
rule undo when g == 1 rate back: g = 0
rule arrive rate lam + more * (g == 1) + growth * q[1]: q[1] += 1
rule pass for i in 1..5 rate q[i]: q[i] -= 1, q[i + 1] += 1
rule leave rate q[6]: q[6] -= 1
"""
ENDEMIC = {"lam": 0, "more": 5, "a": 0.3, "b": 0.7}  # with the chance 0.3 the pools fill, and else nothing ever happens
REGIMES = {"more": 5, "a": 0.3, "b": 0.7}
WEEKS = """dtmc weeks
state n in 0..
state day in 0..6
rule go prob 1 draw come ~ poisson(1), gone ~ binomial(n, 0.5): n += come - gone, day = (day + 1) % 7
"""
MACHINES = """gsmp machines
state down[4] in 0..1
rule fail for i in 1..4 when down[i] == 0 after uniform(1, 3): down[i] = 1
rule fix  for i in 1..4 when down[i] == 1 after uniform(0, 2): down[i] = 0
"""


def solved(model, query, steps=2e6, **options):
    return loads(model).solve(query=f"x = {query}", steps=steps, seed=1, **options)


def check(result, expected, precision):
    assert (result.estimator, result.warnings) == ("simulation", ())
    assert_close(result["x"], expected, precision)


@pytest.mark.parametrize("rate", [0.1, 1e-9])
def test_a_discounted_sum(rate):
    expected = sum(5 / rate / (1 + rate) ** k for k in range(1, 7))
    check(solved(POOLS, f"discounted(sum(q) rate {rate})"), expected, 0.02)


def test_a_discounted_sum_that_grows():
    """The first pool's mean is 5 t."""
    check(solved(POOLS, "discounted(q[1] rate 2)", params={"growth": 1}, estimator="simulation"), 5 / 4, 0.03)


@pytest.mark.parametrize(
    ("query", "params", "expected", "precision"),
    [
        ("bias(sum(q))", {}, -5 * 21, 0.05),
        ("bias(sum(q))", ENDEMIC, -0.3 * (30 + 5 * 21), 0.1),
        ("derivative(mean(sum(q)) wrt lam)", {}, 6, 0.3),
        ("derivative(mean(sum(q)) wrt a)", ENDEMIC, 0.7 * 30, 0.05),
        ("mean(sum(q))", REGIMES, 30 + 0.3 * 30, 0.02),
        ("mean(sum(q))", ENDEMIC | {"a": 0.002, "b": 0.998}, 0.002 * 30, 0.2),
        ("reach(g == 1 and q[6] > 3)", REGIMES, 0.3, 0.05),
    ],
)
def test_auto_answers_where_no_state_recurs(query, params, expected, precision):
    check(solved(POOLS, query, params=params), expected, precision)


def test_a_total_is_infinite_if_a_path_is_cut_off_from_its_target():
    result = solved(POOLS, "total(1 until g == 1 and q[6] > 3)", 1e6, params=REGIMES)
    assert (result.estimator, result["x"].value) == ("simulation", math.inf)


def test_paths_that_are_absorbed_after_a_wide_way():
    """Each of the 32 members is as likely as any other to be the ancestor of all."""
    model = """ctmc drift state n[8] in 0.. init 4
    rule copy for i in 1..8, j in 1..8 when i != j rate n[i] * n[j]: n[i] += 1, n[j] -= 1"""
    check(solved(model, "reach(n[1] == 32)", 2e6), 1 / 8, 0.1)


def test_a_periodic_chain_has_the_cesaro_sum_as_its_bias():
    """The mean of n is 2 − 2 / 2^t. The partial sums of day − 3 are −3, −5, −6, −6, −5, −3 and 0."""
    check(solved(WEEKS, "bias(n + day)", 1e6, estimator="simulation"), -4 - 4, 0.1)


def test_a_derivative_through_a_draw():
    model = "ctmc m param p = 2 state n in 0.. rule burst rate 1 draw z ~ poisson(p): n += z rule go rate 2 * n: n -= 1"
    check(solved(model, "derivative(mean(n) wrt p)", 1e6, estimator="simulation"), 0.5, 0.05)


@pytest.mark.parametrize("rate", [0.5, 1e-7])
def test_a_firing_is_discounted_to_its_time(rate):
    """The expected value sums each machine's cycles, by the Laplace transforms of its life and its repair."""
    repair = -math.expm1(-2 * rate) / (2 * rate)
    life = math.exp(-rate) * repair
    expected = 4 * life * (10 + (1 - repair) / rate) / (1 - life * repair)
    result = solved(MACHINES, f"discounted(10 * flow(fail) + sum(down) rate {rate})", 1e6, estimator="simulation")
    check(result, expected, 0.01)


def test_a_discount_with_one_clock_at_a_time_is_exact():
    model = "gsmp m state s in 0..1 rule end when s == 0 after uniform(0, 2): s = 1"
    answer = loads(model).solve(query="x = discounted(s + 3 * flow(end) rate 0.5)")["x"]
    assert (answer.kind, answer.value) == ("exact", pytest.approx(5 * -math.expm1(-1), rel=1e-9))


def test_threads_change_no_digit():
    one, two = (solved(POOLS, "bias(sum(q))", 1e6, threads=threads, estimator="simulation")["x"] for threads in (1, 2))
    assert (one.value, one.low, one.high) == (two.value, two.low, two.high)


@pytest.mark.parametrize(
    ("query", "params", "warning"),
    [
        ("bias(sum(q))", {"more": 5, "a": 5e-3, "back": 5e-3}, "too slowly to settle"),
        ("derivative(mean(sum(q)) wrt a)", {"more": 5, "a": 1e-12, "back": 1}, "parameter acts on are too rare"),
        ("discounted(sum(q) rate 1e-9)", {"more": 5, "a": 1e-8}, "takes g from 0 to 1 is too rare"),
        ("discounted(q[1] rate 0.2)", {"growth": 1.25}, "had not died away"),
        ("reach(g == 1 and q[6] > 3)", {"a": 1e-3, "back": 1}, "had not met the target but still might"),
    ],
)
def test_what_the_paths_cannot_show_is_warned_of(query, params, warning):
    assert warning in " ".join(solved(POOLS, query, 1e6, params=params, estimator="simulation").warnings)


def test_paths_that_rest_on_an_endless_clock_are_not_lengthened_for_ever():
    text = "gsmp cure\nstate dead in bool\nrule die when not dead after empirical([1, 1/0]): dead = true"
    result = loads(text).solve(query="x = reach(dead)", estimator="simulation", steps=2e4, seed=1)
    assert abs(result["x"].value - 0.5) < 4.5 * result["x"].stderr < 0.2
