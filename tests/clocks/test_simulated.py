"""Simulated clocks against closed forms, and the ways in which a sample of them could mislead."""

import math

import numpy as np
import pytest
from reference import assert_close
from scipy import integrate, stats

from cosimla_dsl import CosimlaError, loads

QUEUE = loads("""gsmp queue
param lam = 0.8
param sd = 0.5
state n in 0..
rule arrive rate lam: n += 1
rule serve when n > 0 after lognormal(1, sd): n -= 1
""")
# The count is Poisson, in the long run and at any time.
SERVERS = loads("""gsmp servers
param lam = 5
state n in 0..
rule arrive rate lam: n += 1
rule leave after weibull(0.5, 1) copies n: n -= 1
""")
# Two shifts, whose clocks are set apart by the first wait, and are never fresh together.
SHIFTS = loads("""gsmp shifts
param period = 24
state a, b, begun in bool
state noise in 0..1
rule first after period / 2: a = not a
rule begin when not begun after period / 8: begun = true
rule second when begun after period / 2: b = not b
rule flip rate 1: noise = 1 - noise
query both = mean(a and b and noise == 1)
""")
HEAVY = loads("""gsmp heavy
param shape = 1.5
state n in 0..
rule arrive rate 0.2: n += 1
rule serve when n > 0 after pareto(shape, 1): n -= 1
""")


def assert_near(result, truth, rtol):
    assert not result.warnings
    (answer,) = result.results.values()
    assert answer.stderr <= rtol * truth
    assert abs(answer.value - truth) <= 4 * answer.stderr


@pytest.mark.parametrize("estimator", ["regen", "semi-regen", "time-average"])
def test_each_estimator(estimator):
    assert_near(QUEUE.solve(query="n = mean(n)", estimator=estimator, steps=3e6, seed=1), 2.8, 0.01)


def test_a_busy_period():
    busy = QUEUE.solve(query="k from n == 1 = total(flow(serve) until n == 0)", estimator="regen", steps=1e6, seed=1)
    assert abs(busy["k"].value[0] - 5) <= 4 * busy["k"].stderr[0] < 0.2


def test_a_law_and_a_variance():
    result = SERVERS.solve(query=["law = distribution(n)", "v = variance(n)"], steps=3e6, seed=1)
    law, variance = result["law"], result["v"]
    assert np.abs(law.probabilities - stats.poisson.pmf(law.values, 10)).sum() <= 1.5 * law.tv_error < 0.03
    assert abs(variance.value - 10) <= 4 * variance.stderr < 0.5


def test_more_copies_than_the_first_room():
    assert_near(SERVERS.solve(params={"lam": 200}, query="n = mean(n)", steps=6e6, seed=1), 400, 0.005)


def test_threads_change_no_digit():
    one, two = (SERVERS.solve(query="n = mean(n)", steps=3e6, seed=1, threads=count)["n"] for count in (1, 2))
    assert one.value == two.value


def test_deadlines():
    present = 5 * integrate.quad(lambda t: math.exp(-math.sqrt(t)), 0, 3)[0]
    assert_near(SERVERS.solve(query="n = mean(n at 3)", steps=1e6, seed=1), present, 0.003)
    assert_near(SERVERS.solve(query="k = total(flow(leave) within 3)", steps=1e6, seed=1), 15 - present, 0.003)


DEPARTURES = loads("""gsmp departures
param deadline = 100
state n in 0..
rule arrive rate 1: n += 1
rule serve after lognormal(1, 0.5) copies n: n -= 1
let out = flow(serve)
""")


def test_deadlines_that_share_a_clocks_flow_count_it_once():
    """All who arrive have left, but for the one who is there on average."""
    queries = [f"by_{deadline} = total(out within {deadline})" for deadline in (100, 200, 300)]
    result = DEPARTURES.solve(query=queries, paths=2000, seed=1)
    for deadline in (100, 200, 300):
        assert_close(result[f"by_{deadline}"], deadline - 1, 0.01)


def test_a_sweep_over_the_deadline_counts_a_clocks_flow_once():
    deadlines = [100, 200, 300]
    sweep = DEPARTURES.sweep({"deadline": deadlines}, query="x = total(out within deadline)", paths=2000, seed=1)
    for deadline, point in zip(deadlines, sweep, strict=True):
        assert_near(point.result, deadline - 1, 0.01)


@pytest.mark.parametrize("reward", ["1", "n + flow(leave)"])
def test_a_total_that_starts_at_its_target_is_exactly_zero(reward):
    result = SERVERS.solve(query=f"x = total({reward} until n == 0)", seed=1)
    assert (result["x"].kind, result["x"].low, result["x"].high) == ("exact", 0, 0)
    assert not result.warnings


def test_a_table_of_totals_is_exactly_zero_at_the_target():
    """The first arrival takes a time of 1 / 5 on average."""
    result = SERVERS.solve(query="x from n <= 1 = total(1 until n >= 1)", rtol=0.01, seed=1)
    assert_close(result["x"][0], 1 / 5, 0.01)
    assert (result["x"][1].low, result["x"][1].high) == (0, 0)
    assert not result.warnings


def test_a_rare_event_by_clones():
    result = SERVERS.solve(query="p = mean(n >= 32)", estimator="multilevel", steps=6e6, seed=1)
    assert_near(result, stats.poisson.sf(31, 10), 0.2)


def test_clones_part_ways_within_one_long_time():
    """The queue gets this long mostly in a single service, which no plain path would draw."""
    given = {"params": {"lam": 0.1, "sd": 1}, "query": "p = mean(n >= 16)", "seed": 1}
    exact = QUEUE.solve(**given, rtol=1e-3)["p"].value  # by ticks, which share nothing with the event loop
    assert exact < 1e-8
    assert_near(QUEUE.solve(**given, estimator="multilevel", steps=1e7), exact, 0.2)


def test_a_tilt_with_clocks():
    text = """gsmp m
        state n in 0..
        rule arrive rate 0.2: n += 1
        rule serve when n > 0 after 1: n -= 1
        tilt arrive = 2
        tilt until n >= 10
        query p = mean(n >= 10)"""
    exact = loads(text).solve(importance="off", rtol=1e-6, seed=1)["p"].value
    assert exact < 1e-9
    assert_near(loads(text).solve(estimator="regen", importance="measure", steps=2e6, seed=1), exact, 0.03)


def test_a_paused_clock_is_no_regeneration():
    text = """gsmp m
        state hi, lo in 0..
        rule urgent rate 0.3: hi += 1
        rule ordinary rate 0.4: lo += 1
        rule serve_hi when hi > 0 after 1: hi -= 1
        rule serve_lo when lo > 0 after 1 speed hi == 0: lo -= 1
        regeneration hi == 1 or lo + hi == 0"""
    assert_near(loads(text).solve(query="lo = mean(lo)", steps=2e6, seed=1), 26 / 21, 0.005)


def test_instants():
    model = loads("""gsmp m
        state k in 0..
        state passing in bool
        rule tick after 0.1: k += 1, passing = true
        rule pass when passing after 0: passing = false""")
    truths = {
        "mean(k at 0.3)": 3,  # 0.1 + 0.1 + 0.1 is more than 0.3, as reals
        "mean(k at 0.299999999)": 2,
        "mean(passing at 0.3)": 0,
        "reach(passing within 0.1)": 1,
        "reach(passing within 0.099)": 0,
        "reach(passing after 0.3 within 0.35)": 1,
        "reach(k == 2 after 0.3 within 0.35)": 0,
        "total(flow(tick) + 10 within 1000)": 20_000,
    }
    result = model.solve(query=[f"q{k} = {text}" for k, text in enumerate(truths)], paths=32, seed=1)
    assert [answer.value for answer in result.results.values()] == pytest.approx(
        list(truths.values()), rel=1e-11, abs=0
    )


def test_periodic_clocks_keep_their_offset_and_leave_no_bias():
    for seed in (1, 2, 3):
        assert_near(SHIFTS.solve(params={"period": 4000}, steps=2e7, seed=seed), 3 / 16, 0.005)


@pytest.mark.parametrize("period", [3e6, 1e9])
def test_a_clock_too_slow_for_the_run_warns(period):
    assert SHIFTS.solve(params={"period": period}, steps=2e7, seed=1).warnings


def test_no_regeneration_is_refused():
    with pytest.raises(CosimlaError, match=r"(?s)does not regenerate.*time-average"):
        SHIFTS.solve(estimator="regen", steps=1e5, seed=1)


@pytest.mark.parametrize(
    ("shape", "query", "warning"),
    [(1.5, "mean(n)", "infinite variance"), (1.5, "mean(n > 0)", "more precise"), (3.5, "mean(n)", "more precise")],
)
def test_a_heavy_tail_warns(shape, query, warning):
    result = HEAVY.solve(params={"shape": shape}, query=f"x = {query}", estimator="regen", steps=1e5, seed=1)
    assert any(warning in each for each in result.warnings)


def test_a_light_enough_tail_does_not():
    assert_near(
        HEAVY.solve(params={"shape": 3.5}, query="x = mean(n > 0)", estimator="regen", steps=1e6, seed=1), 0.28, 0.005
    )


def test_times_that_no_sample_would_draw():
    """Nearly all of the mean queue comes from services that are rarer than 1e-9."""
    result = QUEUE.solve(params={"lam": 0.01, "sd": 1000}, query="n = mean(n)", steps=1e6, seed=1)
    assert any("spread so widely" in each for each in result.warnings)


def test_a_timeout_that_no_path_sees():
    """It expires once in e^25 requests, and then for so long that the system is mostly down."""
    text = """gsmp m
        state waiting, down in bool
        rule ask when not waiting and not down after uniform(0, 1): waiting = true
        rule answer when waiting rate 1: waiting = false
        rule give_up when waiting after 25: waiting = false, down = true
        rule restart when down after 1e13: down = false
        query busy = mean(waiting)"""
    result = loads(text).solve(estimator="regen", steps=1e6, seed=1)
    assert any("too rare" in each for each in result.warnings)


def test_an_offset_that_is_drawn_once_is_averaged_over_paths():
    """Two clocks of one period keep the offset, uniform on 0..2, with which they began."""
    text = """gsmp m
        state a, b, on in bool
        rule start when not on after uniform(0, 2): on = true
        rule one after 1: a = not a
        rule other when on after 1: b = not b
        query same = mean(a == b)"""
    result = loads(text).solve(steps=1e6, seed=1)
    assert result.warnings or abs(result["same"].value - 0.5) <= 4 * result["same"].stderr


def test_a_race_decides_where_the_chain_ends():
    text = """gsmp m
        state side in 0..2
        rule left when side == 0 after uniform(0, 1): side = 1
        rule right when side == 0 after uniform(0, 3): side = 2
        query left_won = mean(side == 1)"""
    assert_near(loads(text).solve(steps=1e6, seed=1), 5 / 6, 0.01)


def test_a_branch_that_only_a_late_deadline_shows():
    text = """gsmp m
        state done in bool
        state k in 0..
        rule finish when not done after hyperexponential([1 - 1e-9, 1e-9], [1, 1e10]): done = true
        rule count when not done rate 0.01: k += 1
        query late = mean(k at 1e10)"""
    assert loads(text).solve(estimator="simulation", steps=1e6, seed=1).warnings


def test_a_deadline_far_beyond_every_time():
    text = "gsmp m state done in bool rule end when not done after weibull(2.5, 100): done = true"
    result = loads(text).solve(query="t = total(1 until done within 1e6)", steps=1e5, seed=1)
    assert_near(result, 100 * math.gamma(1.4), 0.005)


def test_a_heavy_tail_that_a_rate_cuts_short():
    text = """gsmp m
        state busy in bool
        rule ask when not busy rate 1: busy = true
        rule answer when busy after pareto(1.5, 1): busy = false
        rule give_up when busy rate 0.02: busy = false
        query share = mean(busy)"""
    held = -math.expm1(-0.02) / 0.02 + integrate.quad(lambda t: math.exp(-0.02 * t) * t**-1.5, 1, math.inf)[0]
    assert_near(loads(text).solve(estimator="regen", steps=1e6, seed=1), held / (1 + held), 0.005)


def test_a_sample_path_has_the_clocks_times():
    times, states = SHIFTS.simulate(200, seed=1)
    assert times[1:][np.diff(states[:, 0]) != 0][:4] == pytest.approx([12, 24, 36, 48], rel=1e-12)


def test_control_variates_name_the_estimators_that_simulate_clocks():
    with pytest.raises(CosimlaError, match="use --estimator auto, time-average, simulation or multilevel"):
        SERVERS.solve(query="mean(n)", estimator="control-variates")
