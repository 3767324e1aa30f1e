"""`multilevel` against closed forms: rare events of each kind, the weights of modes, and when it must warn."""

import math
import tracemalloc

import pytest
from known_models import LINE
from reference import assert_close
from scipy import stats

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.methods.restart import ensembles

SERVERS = """ctmc servers
state q[4] in 0..
rule come for i in 1..4 rate 5 * i: q[i] += 1
rule go for i in 1..4 rate q[i]: q[i] -= 1
"""
QUEUE = """ctmc queue
param start = 0
state n in 0.. init start
rule arrive rate 0.5: n += 1
rule serve when n > 0 rate 1: n -= 1
"""
# Its period is 2, and its stationary law binomial.
URN = "dtmc urn\nstate n in 0..60 init 30\nrule add weight 60 - n: n += 1\nrule take weight n: n -= 1\n"
# Its stationary law is negative binomial, with 5 successes of chance 0.5.
BURSTS = "ctmc bursts\nstate n in 0..\nrule burst rate 5 draw z ~ geometric(0.5): n += z\nrule decay rate n: n -= 1\n"
THINNED = "ctmc thinned\nstate n in 0..\nrule come rate 20 draw z ~ binomial(1, 0.5): n += z\nrule go rate n: n -= 1\n"
TOGGLE = """ctmc toggle
state a in 0.. init 60
state b in 0..
rule make_a rate 0.5 + 60 / (1 + (b / 8)^2): a += 1
rule make_b rate 0.5 + TOP / (1 + (a / 8)^2): b += 1
rule lose_a rate a: a -= 1
rule lose_b rate b: b -= 1
"""


def solve(text, query, **options):
    return loads(text).solve(query=f"x = {query}", **{"estimator": "multilevel", "seed": 1, "steps": 2e7, **options})


def answer(text, query, **options):
    result = solve(text, query, **options)
    assert not result.warnings
    return result["x"]


def tail(mean, least):
    return stats.poisson.sf(least - 1, mean)


@pytest.mark.parametrize(
    ("text", "query", "truth"),
    [
        (LINE, "mean(sum(q) >= 35)", stats.nbinom.sf(34, 4, 0.5)),
        (SERVERS, "mean(sum(q) <= 15)", stats.poisson.cdf(15, 50)),
        (SERVERS, "mean(q[1] >= 24 or q[4] >= 52)", tail(5, 24) + tail(20, 52) - tail(5, 24) * tail(20, 52)),
        (SERVERS, "mean(q[1] >= 16 and q[2] >= 25)", tail(5, 16) * tail(10, 25)),
        (SERVERS, "mean(q[2] == 36)", stats.poisson.pmf(36, 10)),
        (SERVERS, "mean(q[1] * (q[2] >= 35)) / mean(q[2] >= 35)", 5),
        (QUEUE, "mean(max(n - 40, 0))", 2.0**-40),
        (QUEUE, "mean(n + 2.0^40 * (n >= 40))", 2),
        (QUEUE, "variance(n >= 40)", 2.0**-40),
        (QUEUE, "mean(n >= 120)", 2.0**-120),
        (URN, "mean(n >= 55)", stats.binom.sf(54, 60, 0.5)),
        (THINNED, "mean(n >= 36)", tail(10, 36)),
    ],
)
def test_a_rare_part_of_a_long_run_reward(text, query, truth):
    assert_close(answer(text, query), truth, 0.25)


def test_the_chance_of_a_rare_target():
    assert_close(answer(QUEUE, "reach(n == 40 before n == 0)", params={"start": 1}), 1 / (2**40 - 1), 0.1)


@pytest.mark.parametrize("start", [0, 28])
def test_the_time_until_a_rare_target(start):
    climbs = [2 * (2 ** (n + 1) - 1) for n in range(start, 30)]  # the mean time from n to n + 1
    assert_close(answer(QUEUE, "total(1 until n >= 30)", params={"start": start}), sum(climbs), 0.1)


@pytest.mark.parametrize("top", [60, 56])
def test_it_weighs_the_modes_of_a_switch(top):
    text = TOGGLE.replace("TOP", str(top))
    # The states beyond 130 hold under 1e-14 of the probability.
    cut = text.replace("make_a", "make_a when a < 130").replace("make_b", "make_b when b < 130")
    exact = loads(cut).solve(query="x = mean(a > b)", estimator="exact")["x"].value
    result = solve(text, "mean(a > b)", steps=6e7)
    assert not result.warnings
    assert "2 modes" in result.sets
    assert_close(result["x"], exact, 0.2)


def test_a_given_level_leads_to_an_event_that_has_none_of_its_own():
    text = QUEUE + "state lit in bool\nrule look rate 1: lit = n >= 30\n"
    assert_close(answer(text, "mean(lit) level n + 2 * lit"), 2.0**-30, 0.25)


@pytest.mark.parametrize("level", ["-sum(q)", "q[1] % 2", "q[4]"])
def test_a_bad_level_gives_no_silent_miss(level):
    result, truth = solve(LINE, f"mean(sum(q) >= 35) level {level}"), stats.nbinom.sf(34, 4, 0.5)
    assert any("clone" in warning for warning in result.warnings) or result["x"].low < truth < result["x"].high


def test_it_warns_when_the_rare_outcome_of_a_draw_is_the_main_way_there():
    assert "too rare even for cloned paths" in " ".join(solve(BURSTS, "mean(n >= 60)", steps=1e7).warnings)


@pytest.mark.parametrize("condition", ["n >= 40 or bad", "n + 100 * (z == 12) >= 40", "n + 100 * bad >= 40"])
def test_it_warns_of_a_second_way_along_which_no_level_rises(condition):
    text = """state z in 0..12
    state bad in bool
    rule up when z < 12 rate 0.2: z += 1, bad = z == 11
    rule down when z > 0 rate 1: z -= 1, bad = false
    """
    assert "which no cloned path reached" in " ".join(solve(QUEUE + text, f"mean({condition})", steps=5e6).warnings)


def test_a_level_that_serves_one_side_of_an_or_loses_none_of_the_other():
    truth = tail(50, 95) + stats.poisson.cdf(16, 50)
    assert_close(answer(SERVERS, "mean(sum(q) >= 95 or sum(q) <= 16) level sum(q)"), truth, 0.08)


def test_a_flood_behind_a_common_reward_is_not_hidden():
    text = QUEUE + "rule flood rate 1e-2 draw z ~ bernoulli(1e-7): n += 30000 * z\n"
    assert "too rare for the simulated paths" in " ".join(solve(text, "mean(n)", steps=1e7).warnings)


def test_a_common_event_needs_no_clone():
    assert_close(answer(LINE, "mean(sum(q))"), 4, 0.01)


def test_a_short_run_still_places_its_levels_well():
    result = solve(LINE, "mean(sum(q) >= 30)", steps=1e6)
    assert_close(result["x"], stats.nbinom.sf(29, 4, 0.5), 0.6)


def test_threads_change_no_digit():
    one, three = (solve(LINE, "mean(sum(q) >= 30)", steps=4e6, threads=threads)["x"] for threads in (1, 3))
    assert one == three
    assert math.isfinite(one.stderr)


@pytest.mark.parametrize("estimator", ["multilevel", "control-variates"])
def test_memory_does_not_grow_with_the_steps(estimator, monkeypatch):
    monkeypatch.setattr(ensembles, "_ENSEMBLE_SIZES", (256, 256))  # so that a short run's pilot is already the largest

    def peak(steps):
        tracemalloc.start()
        solve(LINE, "mean(sum(q) + (sum(q) >= 30) * 1e6)", estimator=estimator, steps=steps, threads=1)
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    solve(LINE, "mean(sum(q) + (sum(q) >= 30) * 1e6)", estimator=estimator, steps=1e6)  # compiles
    assert peak(1e8) < 1.5 * peak(1e7) + 8e6


def test_it_refuses_what_it_cannot_give():
    with pytest.raises(CosimlaError, match="not `tavc`"):
        solve(QUEUE, "tavc(n)")
    with pytest.raises(CosimlaError, match="--steps, not --paths"):
        solve(QUEUE, "mean(n >= 40)", steps=None, paths=10)
