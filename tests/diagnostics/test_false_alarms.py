"""Chains that only seem to hide something. Each gets its answer with no warning, and its twin that does is flagged."""

import numpy as np
import pytest
from reference import assert_close
from scipy import stats

from cosimla_dsl import loads


def solve(text, query, **options):
    return loads(text).solve(query=f"x = {query}", **{"seed": 1, "estimator": "time-average", "steps": 1e6, **options})


def assert_quiet(result, truth, precision):
    assert not result.warnings
    assert_close(result["x"], truth, precision)


FEEDBACK = """ctmc feedback
state z1, z2, x1, x2 in 0..
rule reference rate 10: z1 += 1
rule sense rate x2: z2 += 1
rule bind rate 50 * z1 * z2: z1 -= 1, z2 -= 1
rule act rate z1: x1 += 1
rule translate rate 2 * x1: x2 += 1
rule lose1 rate 3 * x1: x1 -= 1
rule lose2 rate x2: x2 -= 1
"""


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_the_drift_does_not_leap_past_a_feedback(seed):
    """z1 − z2 grows at the rate 10 − x2, so the mean of x2 is 10."""
    assert_quiet(solve(FEEDBACK, "mean(x2)", steps=4e6, seed=seed), 10, 0.01)


def test_a_slow_variable_still_escapes_when_quick_ones_follow_it():
    text = """ctmc m state z, x, y in 0..
    rule up rate if y < 100 then 0.5 else 2: z += 1
    rule down when z > 0 rate 1: z -= 1
    rule make_x rate z: x += 1
    rule lose_x rate 3 * x: x -= 1
    rule make_y rate x: y += 1
    rule lose_y rate y: y -= 1"""
    assert "drifts away for ever" in solve(text, "mean(z)").warnings[0]


LOCKSTEP = """gsmp lockstep
param recovers = 1
state n, m in 0..
rule arrive after 0.1: n += 1
rule serve when n > 0 after 0.1: n -= 1, m += 1
rule leave rate (if m < 200 then 5 * m else 5 * m * recovers): m -= 1
"""


def test_fixed_times_in_lockstep_keep_one_job_in_the_queue():
    """Jobs then stay for a mean time of 1/5, and 10 come in a unit of time."""
    assert_quiet(solve(LOCKSTEP, "mean(n + m)"), 1 + 10 / 5, 0.002)


def test_a_variable_behind_a_fixed_timetable_is_still_scouted():
    assert "m drifts away" in solve(LOCKSTEP, "mean(n + m)", params={"recovers": 0}).warnings[0]


GAP = """ctmc gap
param gap = 100
state a, b in 0..
rule arrive when {} rate if a + b < 200 then 0.25 else 2: a += 1
rule move when a > 0 rate 1: a -= 1, b += 1
rule leave when b > 0 rate 1: b -= 1
"""


@pytest.mark.parametrize("guard", ["a + b != gap", "a < gap - b or 2 * (a + b) > 221", "abs(a + b - gap) > 0"])
def test_nothing_is_found_beyond_a_gap_in_a_guard(guard):
    assert_quiet(solve(GAP.format(guard), "mean(a + b)"), 2 / 3, 0.02)


def test_an_escape_is_found_if_the_gap_is_not_in_the_way():
    assert "drifts away" in solve(GAP.format("a + b != gap"), "mean(a + b)", params={"gap": -1}).warnings[0]


@pytest.mark.parametrize(("query", "truth"), [("mean(n at 0)", 0), ("variance(n at 0)", 0), ("mean(n + 3 at 0)", 3)])
def test_the_start_is_known_without_a_path(query, truth):
    text = "ctmc m state n in 0.. rule come rate 1: n += 1 rule go rate n: n -= 1"
    result = solve(text, query, estimator="simulation", steps=1e4)
    assert not result.warnings
    assert (result["x"].low, result["x"].high) == pytest.approx((truth, truth), rel=1e-12, abs=0)


SEATS = """gsmp seats
state seat[20] in {{empty, waiting, talking}}
let busy = sum(seat[i] == talking for i in 1..20)
let free = min(if seat[i] == empty then i else 21 for i in 1..20)
rule arrive when free <= 20 rate 6: seat[free] = waiting
rule answer for i in 1..20 when seat[i] == waiting and busy < {agents} after 0: seat[i] = talking
rule finish for i in 1..20 when seat[i] == talking {talk}: seat[i] = empty
rule hang_up for i in 1..20 when seat[i] == waiting rate 0.5: seat[i] = empty
"""


def test_callers_in_seats_give_the_answer_of_their_count():
    """The number of callers is a birth-death chain. A caller who hangs up makes no rare move."""
    callers = np.arange(21)
    busy = np.minimum(callers, 4)
    law = np.cumprod([1, *(6 / (busy + 0.5 * (callers - busy))[1:])])
    served = law @ busy / (6 * law[:-1].sum())
    model = SEATS.format(agents=4, talk="rate 1")
    result = solve(model, "mean(flow(finish)) / mean(flow(arrive))", estimator="semi-regen", steps=3e5)
    assert_quiet(result, served, 0.01)
    assert result["x"].high - result["x"].low < 0.03


def test_the_last_seat_need_not_show_the_whole_tail_of_a_clock():
    """Erlang's loss formula holds for any law."""
    lost = stats.poisson.pmf(20, 6) / stats.poisson.cdf(20, 6)
    result = solve(SEATS.format(agents=20, talk="after lognormal(1, 1)"), "mean(busy)", steps=3e5)
    assert_quiet(result, 6 * (1 - lost), 0.01)


def test_impatient_callers_in_seats_get_a_narrow_interval():
    """A plain event simulation of 2.4 million calls gives 0.5950 for the share that is answered within 20 s."""
    text = """gsmp seats
    state seat[16] in {empty, fresh, late, talking}
    let busy = sum(seat[i] == talking for i in 1..16)
    let free = min(if seat[i] == empty then i else 17 for i in 1..16)
    rule arrive when free <= 16 rate 1/45: seat[free] = fresh
    rule quick for i in 1..16 when seat[i] == fresh and busy < 4 after 1e-6: seat[i] = talking
    rule slow for i in 1..16 when seat[i] == late and busy < 4 after 1e-6: seat[i] = talking
    rule passed for i in 1..16 when seat[i] == fresh after 20: seat[i] = late
    rule finish for i in 1..16 when seat[i] == talking after lognormal(180, 120): seat[i] = empty
    rule hang_up for i in 1..16 when seat[i] == fresh or seat[i] == late after lognormal(120, 60): seat[i] = empty"""
    result = solve(text, "mean(flow(quick)) / mean(flow(arrive))", steps=3e5)
    assert_quiet(result, 0.5950, 0.02)
    assert result["x"].high - result["x"].low < 0.03
