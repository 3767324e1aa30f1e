"""What leaves a closed-off set counts as error, until the rules show that it adds less."""

import math

import pytest
from reference import assert_close

from cosimla_dsl import loads

QUEUE = """ctmc queue
param rho = 2
state n in 0.. init 1
rule arrive rate rho: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
# It dies out from any start, but one start in twenty lies beyond every set.
FOUNDERS = """ctmc founders
state n in 0.. init 5
state begun in bool
rule few when not begun rate 0.95: begun = true
rule many when not begun rate 0.05: begun = true, n = 1000000
rule birth when begun rate 0.9999 * n: n += 1
rule death when begun rate n: n -= 1
"""
# A fair coin decides whether the walk drifts away, or back from a start so far out that no set holds the way.
REGIMES = """ctmc regimes
state n in 0.. init 1
state regime in 0..2
rule grow when regime == 0 rate 1: regime = 1
rule shrink when regime == 0 rate 1: regime = 2, n = 100000000
rule up when regime > 0 rate if regime == 1 then 2 else 0.5: n += 1
rule down when regime > 0 and n > 0 rate 1: n -= 1
"""
SALES = "ctmc sales\nstate sold in 0..\nrule sell rate 1e6: sold += 1\n"
SWITCHED = QUEUE.replace("rate rho", "rate 4 * on") + "state on in bool\nrule flip rate 1: on = not on\n"
TANDEM = """ctmc tandem
state a in 0.. init 2
state b in 0..
rule arrive rate 2: a += 1
rule move when a > 0 rate 1: a -= 1, b += 1
rule depart when b > 0 rate 3: b -= 1
"""
BRANCHING = "dtmc m\nstate n in 0.. init 1\nrule generation prob 1 draw z ~ poisson(1.5 * n): n = z\n"
DOWN = (3 + 1e-9 - math.sqrt((3 + 1e-9) ** 2 - 8)) / 4  # the discounted chance that QUEUE goes down one level


def solve(text, query, **options):
    result = loads(text).solve(query=f"x = {query}", **{"seed": 1, "max_states": 1e5, **options})
    assert "closed off" in result.sets
    return result


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (FOUNDERS, "reach(n == 0)", 1),
        (FOUNDERS, "1 - reach(n == 0)", 0),
        (REGIMES, "reach(n == 0)", 0.5 * 0.5 + 0.5),
        (REGIMES, "reach(n == 0) * (1 - reach(n == 0))", 0.75 * 0.25),
        (SALES, "discounted(sold >= 1e7 rate 0.05)", (1 + 0.05 / 1e6) ** -1e7 / 0.05),
        (SALES, "discounted(max(sold - 1e7, 0) rate 0.05)", (1 + 0.05 / 1e6) ** -1e7 * 1e6 / 0.05**2),
    ],
    ids=["founders", "complement", "regimes", "not linear", "late reward", "late reward with no bound"],
)
def test_the_interval_holds_what_lies_beyond_every_set(text, query, truth):
    result = solve(text, query)
    assert result["x"].low <= truth <= result["x"].high
    assert result["x"].errors[0].cause == "closed off"
    assert result.warnings


def test_with_a_finite_range_the_bound_is_proved():
    """A fair walk from 1 gets to N before 0 with the chance 1 / N, and then comes back all the same."""
    result = solve(QUEUE, "reach(n == 0)", params={"rho": 1})
    x = result["x"]
    assert (x.errors[0].cause, x.errors[0].basis, x.high, result.warnings) == ("closed off", "proved", 1, ())
    assert 1 - x.low == pytest.approx(1 / result.work.states, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (QUEUE, "reach(n == 0)", 0.5),
        (QUEUE, "discounted(n == 0 rate 1e-9)", DOWN / (2 + 1e-9 - 2 * DOWN)),
        (TANDEM, "reach(a == 0)", 0.25),
        (SWITCHED, "reach(n == 0)", None),
        (BRANCHING, "reach(n == 0)", 0.4171883561342),  # s = exp(1.5 (s − 1))
    ],
    ids=["walk", "discounted", "tandem", "modulated", "branching"],
)
def test_exits_from_which_the_chain_escapes_add_nothing(text, query, truth):
    result = solve(text, query)
    assert not result.warnings
    assert_close(result["x"], truth or modulated_ruin(), 1e-6)


def modulated_ruin():
    """The chance of ever going down one level, from the minimal solution of the walk's matrix equation."""
    down = [[0.0, 0.0], [0.0, 0.0]]  # by the switch before and after
    for _ in range(2000):
        twice = [sum(down[1][k] * down[k][j] for k in range(2)) for j in range(2)]
        off = [((j == 0) + down[1][j]) / 2 for j in range(2)]
        down = [off, [((j == 1) + down[0][j] + 4 * twice[j]) / 6 for j in range(2)]]
    return sum(down[0])


def test_a_rare_jump_far_beyond_the_set_is_no_quiet_number():
    """The floods add 1e-14 × (1e8)² / (2 × 0.2) = 250 to a mean of 4."""
    text = QUEUE.replace("rate rho", "rate 1.6 * on") + "state on in bool\nrule flip rate 1e12: on = not on\n"
    result = solve(text + "rule flood when n < 100 rate 1e-14: n = 100000000", "mean(n)")
    assert result["x"].low <= 254 <= result["x"].high
    assert "far beyond" in result.warnings[0]


def test_a_total_is_infinite_if_the_rules_show_an_escape():
    x = solve(QUEUE, "total(1 until n == 0)")["x"]
    assert (x.value, x.low, x.high) == (math.inf,) * 3


@pytest.mark.parametrize("query", ["reach(n == 0)", "total(1 until n == 0)"])
def test_a_guard_further_out_stops_an_escape(query):
    """A path that gets to a million is all but sure to be sent home."""
    result = solve(QUEUE + "rule clear when 1000000 <= n <= 1001000 rate 100: n = 0", query)
    truth = 1 if "reach" in query else 500_000  # n − t is a martingale, and half the paths get to a million
    assert math.isfinite(result["x"].value)
    assert result["x"].low <= truth <= result["x"].high
    assert result.warnings


def test_each_of_many_starts_is_charged_with_its_own_leak():
    """The population dies out from each. Only one of the sixty is sent beyond the set."""
    text = """ctmc founders
    init n == 5 and not begun
    state k in 1..60
    state n in 0..
    state begun in bool
    rule few when not begun and k != 18 rate 1: begun = true, k = 1
    rule many when not begun and k == 18 rate 1: begun = true, k = 1, n = 1000000
    rule birth when begun rate 0.9999 * n: n += 1
    rule death when begun rate n: n -= 1"""
    x = solve(text, "reach(n == 0)", max_states=3e4)["x"]
    assert len(x) == 60
    assert x.high == pytest.approx(1, abs=1e-12)
