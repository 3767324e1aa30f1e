"""Chains that hide something from a sample. Each gets the right answer, or a warning that names the cause."""

import math

import numpy as np
import pytest
from known_models import QUEUE, WEATHER
from reference import assert_close
from scipy import special, stats

from cosimla_dsl import CosimlaError, loads

pytestmark = pytest.mark.usefixtures("without_moments")

SIMULATING = ["semi-regen", "regen", "time-average"]
SERVERS = "ctmc m param load = 5 state n in 0.. rule come rate load: n += 1 rule go rate n: n -= 1\n"


def solve(text, query, **options):
    return loads(text).solve(query=f"x = {query}", **{"seed": 1, **options})


def assert_covers(result, truth, precision):
    """No warning, and an interval of at most this relative half-width that holds the truth when it is doubled."""
    x = result["x"]
    assert not result.warnings
    assert x.value - 2 * (x.value - x.low) <= truth <= x.value + 2 * (x.high - x.value)
    assert x.high - x.low <= 2 * precision * abs(truth)


def said(text, query, **options):
    return " ".join(solve(text, query, **options).warnings)


TOGGLE = """ctmc toggle
state u, v in 0..
rule make_u rate 120 / (1 + (v / 8)^2): u += 1
rule make_v rate 120 / (1 + (u / 8)^2): v += 1
rule lose_u rate u: u -= 1
rule lose_v rate v: v -= 1
"""
LOPSIDED = TOGGLE.replace("state u, v in 0..", "state u in 0.. init 120 state v in 0..")


@pytest.mark.parametrize("text", [TOGGLE, LOPSIDED])
def test_the_modes_of_a_toggle_switch_are_weighed(text):
    assert_covers(solve(text, "mean(u) / mean(u + v)"), 0.5, 1e-4)


@pytest.mark.parametrize("estimator", SIMULATING)
def test_simulation_alone_says_that_it_misses_a_mode(estimator):
    warnings = said(LOPSIDED, "mean(u)", estimator=estimator, steps=2e6)
    assert "another mode" in warnings or "was seen to leave" in warnings


@pytest.mark.parametrize("top", [200, 2000])
def test_a_mode_in_which_the_repressed_genes_hardly_move(top):
    text = f"""ctmc m state a in 0.. init {2 * top} state b, ra, rb in 0..
    rule copy_a rate 0.5 + {top} / (1 + (b / 8)^2): ra += 1
    rule copy_b rate 0.5 + {top} / (1 + (a / 8)^2): rb += 1
    rule decay_a rate ra: ra -= 1
    rule decay_b rate rb: rb -= 1
    rule make_a rate 2 * ra: a += 1
    rule make_b rate 2 * rb: b += 1
    rule lose_a rate a: a -= 1
    rule lose_b rate b: b -= 1"""
    for seed in range(4):
        warnings = said(text, "mean(a)", estimator="time-average", max_steps=4e7, seed=seed)
        assert "another mode" in warnings or "separate regions" in warnings


def test_a_mode_far_beyond_any_set_is_named():
    text = """ctmc m state n in 0..
    rule come rate if n < 1e6 then 1 else 3e7: n += 1
    rule go rate n: n -= 1"""
    assert "mode" in said(text, "mean(n)", estimator="time-average", steps=1e6)


def test_a_far_mode_behind_a_narrow_stretch_of_slight_drift():
    text = QUEUE.replace("rate rho", "rate if n < 100000 then 0.99 else if n < 200000 then 1.02 else 0.5")
    n = np.arange(200100)
    law = special.softmax(np.cumsum([0, *np.log(np.select([n < 100000, n < 200000], [0.99, 1.02], 0.5))[:-1]]))
    assert_covers(solve(text, "mean(n)"), law @ n, 1e-4)


def test_a_ferromagnet_has_two_modes_though_no_spin_shows_it():
    text = """ctmc m state s[40] in 0..1
    rule flip for i in 1..40 rate exp(-(2 * s[i] - 1) * 2.5 * (sum(s) / 20 - 1)): s[i] = 1 - s[i]"""
    assert "another mode" in said(text, "mean(sum(s))", estimator="time-average", steps=1e6)


def test_a_slow_switch_is_weighed():
    assert_covers(solve(WEATHER, "mean(sum(q))"), 2 * (9 / 4 + 3 * 3 / 4), 1e-4)


@pytest.mark.parametrize("options", [{"estimator": name} for name in SIMULATING])
def test_simulation_alone_names_a_slow_switch(options):
    assert "busy from false to true" in said(WEATHER, "mean(sum(q))", steps=2e6, **options)


def test_a_small_given_set_does_not_hide_a_slow_switch():
    text = WEATHER + "truncation sum(q) <= 18"
    assert "busy from" in said(text, "mean(sum(q))", estimator="cosimla", steps=2e6)
    assert_covers(solve(text, "mean(sum(q))", steps=2e6), 2 * (9 / 4 + 3 * 3 / 4), 0.02)


FLOOD = SERVERS + "rule flood rate 1e-9: n += 1000000"


def test_a_flood_is_counted():
    assert_covers(solve(FLOOD, "mean(n)"), 5.001, 1e-4)


@pytest.mark.parametrize("estimator", SIMULATING)
def test_simulation_alone_allows_for_a_flood_that_it_has_not_seen(estimator):
    result = solve(SERVERS + "rule flood rate 1e-7: n += 200000", "mean(n)", estimator=estimator, steps=2e6)
    assert_covers(result, 5.02, 0.02)


def test_a_rare_batch_at_a_queue():
    assert_covers(solve(QUEUE + "rule batch rate 1e-6: n += 2000", "mean(n)"), (0.502 + 4.5) / (2 * 0.498), 1e-4)


POWER = (
    "ctmc m param a = 2 state n in 0.. rule up rate ((n + 1) / (n + 2))^a: n += 1 rule down when n > 0 rate 1: n -= 1"
)


@pytest.mark.parametrize("estimator", ["auto", *SIMULATING])
def test_a_power_tail_with_no_mean(estimator):
    try:
        warnings = said(POWER, "mean(n)", estimator=estimator, max_states=1e5, max_steps=1e7)
    except CosimlaError as error:
        warnings = str(error)
    assert "infinite" in warnings or "no stationary law" in warnings


def test_a_multiplicative_tail_with_no_mean():
    """Births at rate n and resets at rate 0.8 give P(N > n) ~ n^-0.8."""
    text = "ctmc m state n in 1.. rule split rate n: n += 1 rule reset rate 0.8: n = 1"
    assert "heavy tail, like a power -0.8" in said(text, "mean(n)", estimator="time-average", steps=1e6)


# From n = 1, it lasts k steps or more with the chance k^-a.
LADDER = "dtmc m param a = 1 state n in 0.. init 1 rule up prob (n / (n + 1))^a: n += 1 rule fall prob rest: n = 0"
GROWTH = "ctmc m state n in 1.. state dead in bool rule up when not dead rate n: n += 1 rule die rate 0.9: dead = true"
FADING = "ctmc m state n in 0.. rule up rate 1: n += 1 rule down when n > 0 rate 1 + 1.5 / n: n -= 1"


@pytest.mark.parametrize(
    ("text", "query", "warning"),
    [
        (LADDER, "mean(time_to(n == 0))", "such a heavy tail that the mean may be infinite"),
        (LADDER.replace("a = 1", "a = 1.3"), "total(1 until n == 0)", "like a power -0.3, so the sample looks"),
        (GROWTH, "total(n until dead)", "like a power -0.9, so the mean may be infinite"),
        (GROWTH.replace("rate n", "rate 1"), "total(2^n until dead)", "or faster, so the mean may be infinite"),
    ],
)
def test_a_heavy_tail_before_a_target(text, query, warning):
    assert warning in said(text, query, estimator="regen", steps=1e5)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (FADING, "mean(time_to(n == 2))", 4.5),
        (FADING + " state dead in bool rule die rate 0.5: dead = true", "total(n >= 0 until dead or n < 0)", 2),
    ],
)
def test_a_target_can_cut_a_heavy_tail_off(text, query, truth):
    assert_covers(solve(text, query, estimator="regen", steps=1e5), truth, 0.05)


def test_a_heavy_tail_of_a_queue_is_one_of_its_sojourns():
    """P(N > n) ~ n^-2.9, and a job that finds n others stays for about n."""
    text = "ctmc m state n in 0.. rule come rate 1: -> n rule go rate 1 + 3.9 / n: first n ->"
    assert "-2.9, so the mean may be infinite" in said(text, "mean(sojourn(n)^3)", estimator="time-average", steps=1e5)
    assert "like a power" not in said(text, "mean(sojourn(n) > 1)", estimator="time-average", steps=1e5)


BELOW = "ctmc m state n in ..0 rule fall rate 0.5: n -= 1 rule rise when n < 0 rate 1: n += 1"


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [(QUEUE, "mean(1.96^n)", 25), (BELOW, "mean(exp(-0.67 * n))", 1 / (2 - math.exp(0.67)))],
)
def test_a_reward_that_grows_nearly_as_fast_as_a_geometric_tail_falls(text, query, truth):
    """Σ (1 − ρ) (ρ z)ⁿ. z^n overflows before a set could hold it all, and paths seldom see the rest."""
    assert_covers(solve(text, query), truth, 0.01)


def test_a_mean_that_is_barely_finite_gets_a_wide_interval():
    result = solve(QUEUE, "mean(1.99^n)")
    assert result["x"].low < 100 < result["x"].high < math.inf
    assert result.missed_aim


@pytest.mark.parametrize("estimator", SIMULATING)
def test_a_simulated_reward_with_no_variance_is_named_from_the_rules(estimator):
    """At a load of 1/2, z^n has a variance below z = √2 and a mean below 2; exp(n² / 1e3) has neither."""
    options = {"estimator": estimator, "steps": 2e5}
    assert "get rare, or faster, so the sample looks more precise" in said(QUEUE, "mean(1.5^n)", **options)
    assert "the mean may be infinite" in said(QUEUE, "mean(exp(n^2 / 1e3))", **options)
    assert "get rare" not in said(QUEUE, "mean(1.3^n + sqrt(n))", **options)


DRAW = "dtmc m state n in 0.. rule day prob 1 draw d ~ {}: n = d"


@pytest.mark.parametrize(
    ("law", "query", "truth"),
    [
        ("geometric(0.5)", "mean(1.9^n)", 10),
        ("poisson(2)", "mean(12^n)", math.exp(22)),
        ("poisson(2)", "mean(n + 1e60 * (n >= 60))", 2 + 1e60 * stats.poisson.sf(59, 2)),
    ],
)
def test_a_draw_is_cut_as_deep_as_the_reward_needs(law, query, truth):
    x = solve(DRAW.format(law), query)["x"]
    assert x.kind == "exact"
    assert x.low - 1e-13 * truth <= truth <= x.high + 1e-13 * truth < x.low * (1 + 1e-9)


def test_a_draw_whose_reward_has_no_mean():
    assert "may be infinite" in said(DRAW.format("geometric(0.5)"), "mean(2^n)")


@pytest.mark.parametrize("penalty", ["1e15 * (n >= 50)", "1e15 * max(n - 49, 0)", "2e15 * (n == 50)"])
def test_a_rare_penalty(penalty):
    query = f"mean(n + {penalty})"
    assert_covers(solve(QUEUE, query), 1 + 1e15 * 0.5**50 * (2 if "max" in penalty else 1), 1e-4)
    for estimator in SIMULATING:
        assert "that part of the reward may be missing" in said(QUEUE, query, estimator=estimator, steps=1e6)


LOGISTIC = "ctmc m param N = 300 state n in 0.. init N rule b rate 2 * n: n += 1 rule d rate n + n * n / N: n -= 1"


@pytest.mark.parametrize("options", [{}, {"params": {"N": 100000}}, *({"estimator": name} for name in SIMULATING)])
def test_a_population_that_must_die_out(options):
    assert "absorbed" in said(LOGISTIC, "mean(n)", steps=1e6, **options)


GAMBLER = "dtmc m state x in 0.. init 3 rule up prob 0.6: x += 1 rule down prob 0.4: x = max(x - 1, 0)"


def test_paths_that_escape():
    assert_covers(solve(GAMBLER, "reach(x == 0)"), (2 / 3) ** 3, 1e-6)
    assert solve(GAMBLER, "total(1 until x == 0)")["x"].value == math.inf
    with pytest.raises(CosimlaError, match="this estimator has to wait for them"):
        solve(GAMBLER, "reach(x == 0)", estimator="regen", max_steps=1e7)


def test_a_target_on_the_way_out_is_not_taken_for_an_escape():
    assert solve(GAMBLER, "reach(x == 0 or x == 10^12)", max_steps=1e7, max_states=1e5)["x"].value == pytest.approx(1)
    with pytest.raises(CosimlaError, match="target may lie further out"):
        solve(GAMBLER, "total(1 until x == 0 or x == 10^12)", max_steps=1e7, max_states=1e5)


def test_polyas_walk_converges_slowly_and_its_interval_allows_for_that():
    text = """dtmc m state z[3] in .. init [1, 0, 0]
    rule up for i in 1..3 weight 1: z[i] += 1
    rule down for i in 1..3 weight 1: z[i] -= 1"""
    x = solve(text, "reach(all(z[i] == 0 for i in 1..3))", max_states=3e4, max_steps=1e7)["x"]
    assert 0.3 < x.low < 0.340537329551 < x.high < 0.38


def test_a_branching_process_may_die_out():
    text = "dtmc m state n in 0.. init 1 rule r prob 1 draw z ~ poisson(1.5 * n): n = z"
    assert_covers(solve(text, "reach(n == 0)"), -special.lambertw(-1.5 * math.exp(-1.5)).real / 1.5, 1e-6)


def test_a_discounted_sum_needs_no_steady_state():
    text = "ctmc m state n in 1.. rule split rate n: n += 1"
    assert_covers(solve(text, "discounted(n rate 3)"), 0.5, 1e-4)
    assert "may be infinite" in said(text, "discounted(n rate 1)", max_states=1e5)


def test_a_large_count_from_an_empty_start():
    assert_covers(solve(SERVERS, "variance(n)", params={"load": 3e7}), 3e7, 1e-4)


def test_a_leap_along_the_drift_keeps_what_is_conserved():
    text = """ctmc m state a in 0.. init 40000001 state b in 0..
    rule bind when a >= 2 rate a: a -= 2, b += 1
    rule split rate 2 * b: a += 2, b -= 1"""
    result = loads(text).solve(query=["x = mean(a + 2 * b)", "y = mean(b)"], seed=1)
    assert result["x"].value == pytest.approx(40000001, abs=0.1)
    assert result["y"].value == pytest.approx(40000001 / 4, rel=1e-6)


def test_heavy_traffic():
    assert_covers(solve(QUEUE, "mean(n)", params={"rho": 0.9999}), 9999, 1e-4)


def test_a_rare_event_beyond_a_closed_set():
    assert_covers(solve(QUEUE, "mean(n >= 100000)", params={"rho": 0.999}), 0.999**100000, 1e-4)


def test_a_derivative_does_not_scramble_a_set_that_grows():
    text = """ctmc m param load = 0.45 state n in 0.. state lit in bool
    rule blink rate 1e7: lit = not lit
    rule arrive rate 2 * load * lit: n += 1
    rule serve when n > 0 rate 1: n -= 1"""
    result = loads(text).solve(query=["x = mean(n == 0)", "y = derivative(mean(n) wrt load)"], seed=1)
    assert_covers(result, 0.55, 1e-6)
    assert result["y"].value == pytest.approx(1 / 0.55**2, rel=1e-5)


COIN = "ctmc m state s in bool rule toss rate 1: s = not s let y = 1e8 + s"


@pytest.mark.parametrize("query", ["variance(y)", "mean(y^2) - mean(y)^2", "mean(y * y) - mean(y) * mean(y)"])
def test_a_variance_does_not_cancel(query):
    x = solve(COIN, query)["x"]
    assert (x.kind, x.value) == ("exact", pytest.approx(0.25, rel=1e-12))


@pytest.mark.parametrize("estimator", SIMULATING)
def test_a_simulated_variance_does_not_cancel(estimator):
    assert_close(solve(SERVERS, "variance(1e9 + n)", estimator=estimator, steps=4e6)["x"], 5, 0.01)


def test_other_cancellation_shows_in_the_interval():
    result = solve(COIN, "mean(y * (y + 1)) - mean(y) * mean(y + 1)")
    assert result["x"].low <= 0.25 <= result["x"].high
    assert "variance(f)" in result.warnings[0]
    assert "exact" not in str(result).splitlines()[1]


def test_a_default_run_that_ends_far_from_its_aim_says_how_accurate_it_is():
    result = solve(QUEUE, "mean(n)", estimator="regen", max_steps=2e6)
    assert (result.missed_aim, result.to_dict()["missed_aim"], result.warnings) == (True, True, ())
    assert "each value is within about" in str(result)
    assert not solve(QUEUE, "mean(n)", estimator="regen", steps=2e6).missed_aim
    assert not solve(QUEUE, "mean(n)").missed_aim


@pytest.mark.parametrize("part", ["rows", "law"])
def test_a_fault_of_our_own_is_never_a_number(monkeypatch, part):
    from cosimla_dsl.algebra import ReducedChain
    from cosimla_dsl.simulation.space import Space

    exact_rows, stationary = Space.exact_rows, ReducedChain.stationary

    def scrambled(space):
        rows = exact_rows(space)
        rows.moves.data = np.roll(rows.moves.data, 1)
        return rows

    def tilted(chain):
        solution = stationary(chain)
        solution.values = np.roll(solution.values, 1)
        return solution

    monkeypatch.setattr(*((Space, "exact_rows", scrambled) if part == "rows" else (ReducedChain, "stationary", tilted)))
    with pytest.raises(RuntimeError, match="rules" if part == "rows" else "balance"):
        solve(QUEUE.replace("0..", "0..9").replace("arrive", "arrive when n < 9"), "mean(n)")


@pytest.mark.parametrize("jobs", [24, 40])
def test_one_instance_of_an_idle_clock_may_have_all_the_unseen_firings(jobs):
    """Each job is busy half of the time. An outage begins at the rate p / (2 − p), if a job times out with chance p."""
    text = f"""gsmp m state job[{jobs}] in 0..1 state down in bool
    rule start for i in 1..{jobs} when job[i] == 0 and not down rate 1: job[i] = 1
    rule done for i in 1..{jobs} when job[i] == 1 and not down rate 1: job[i] = 0
    rule timeout for i in 1..{jobs} when job[i] == 1 and not down after 11.2: job[i] = 0, down = i == {jobs}
    rule repair when down rate 1e-3: down = false"""
    odds = 1e3 / (2 * math.exp(11.2) - 1)
    result = solve(text, "mean(sum(job) + 15 * down)", steps=1e6)
    assert result["x"].low <= jobs / 2 + 14.5 * odds / (1 + odds) <= result["x"].high
    assert "down from false to true" in result.warnings[0]


@pytest.mark.parametrize(
    ("reward", "more"),
    [
        ("sum(job) + 1e6 * job[12]", ""),
        ("sum((if i == 12 then 1e6 else 2) * job[i] for i in 1..12)", ""),
        ("sum(job) + 1e6 * late", "rule notice when late != (job[12] == 1) rate 100: late = not late"),
    ],
)
def test_a_seldom_used_instance_that_carries_the_result_must_show_its_own_tail(reward, more):
    text = f"""gsmp m state job[12] in 0..1 state late in bool
    rule start for i in 1..12 when job[i] == 0 rate (if i == 12 then 0.002 else 1): job[i] = 1
    rule done for i in 1..12 when job[i] == 1 after lognormal(1, 30): job[i] = 0
    {more}"""
    assert "done[12]" in said(text, f"mean({reward})", steps=3e5, estimator="time-average")
