"""A time average warns if the state has not settled, though its reward looks settled; and only then."""

import pytest

from cosimla_dsl import loads

pytestmark = pytest.mark.usefixtures("without_moments")

# Lu and Kumar's line. No station has a load above 0.62, yet it is unstable, since the slow stages never work together.
REENTRANT = """ctmc reentrant
param slow = 0.52
state q[4] in 0..
rule arrive rate 1: q[1] += 1
rule one when q[1] > 0 and q[4] == 0 rate 10: q[1] -= 1, q[2] += 1
rule two when q[2] > 0 rate 1 / slow: q[2] -= 1, q[3] += 1
rule three when q[3] > 0 and q[2] == 0 rate 10: q[3] -= 1, q[4] += 1
rule four when q[4] > 0 rate 1 / slow: q[4] -= 1
query throughput = mean(flow(four))
"""
# The server slows down once the disk is half full, which no path lives to see.
DISK = """ctmc disk
state n in 0..
state used in 0..30000000
rule arrive rate 1: n += 1
rule leave when n > 0 rate if used > 15000000 then 1.5 else 3: n -= 1, used = (used + 1) % 30000000
"""
# In the long run the two jobs are independent, unless they keep exact time.
JOBS = """gsmp jobs
param jitter = 1e-4
state a, b in bool
rule a_on when not a after uniform(3300 - jitter, 3300 + jitter): a = true
rule a_off when a after 300: a = false
rule b_on when not b after uniform(3300 - jitter, 3300 + jitter): b = true
rule b_off when b after 300: b = false
query clash = mean(a and b)
"""
TOGGLES = """gsmp toggles
param period = 0.3
state a, b in bool
rule first after 0.1: a = not a
rule second after period: b = not b
query both = mean(a and b)
"""
LINE_AND_COUNTER = """ctmc line
state q[4] in 0..
state served in 0..1000000000
rule arrive rate 0.5: q[1] += 1
rule move for i in 1..3 when q[i] > 0 rate 1: q[i] -= 1, q[i + 1] += 1
rule leave when q[4] > 0 rate 1: q[4] -= 1, served = (served + 1) % 1000000000
query jobs = mean(sum(q))
query late = mean(sum(q) * (served > 1000))
"""
# The counts are Poisson, with the means 2 million and 5 million. They relax in 15 million steps.
LARGE_COUNTS = """ctmc large_counts
state fresh, old in 0..
rule make rate 2e5: fresh += 1
rule age rate fresh / 10: fresh -= 1, old += 1
rule spoil rate old / 25: old -= 1
query stored = mean(old)
"""


def warnings(text, estimator="time-average", **options):
    return " ".join(loads(text).solve(estimator=estimator, seed=1, **options).warnings)


@pytest.mark.parametrize("estimator", ["time-average", "control-variates"])
@pytest.mark.parametrize("slow", [0.505, 0.52])
def test_queues_that_swing_ever_more_widely(estimator, slow):
    assert "swings ever more widely" in warnings(REENTRANT, estimator, steps=1e7, params={"slow": slow})


def test_the_same_line_is_quiet_where_it_is_stable():
    assert not warnings(REENTRANT, steps=1e7, params={"slow": 0.4})


@pytest.mark.parametrize("estimator", ["time-average", "control-variates", "multilevel"])
def test_a_bounded_counter_that_creeps_towards_a_guard(estimator):
    assert "used changes too slowly" in warnings(DISK, estimator, query="x = mean(n)", steps=1e6)


def test_a_counter_spoils_only_the_queries_that_depend_on_it():
    found = loads(LINE_AND_COUNTER).solve(estimator="time-average", steps=1e6, seed=1).warnings
    assert [warning.split(":")[0] for warning in found if "served changes too slowly" in warning] == ["late"]


def test_clocks_that_drift_apart_at_random():
    assert "the timing of rule `a_on` against rule `b_on`" in warnings(JOBS, steps=3e5)


@pytest.mark.parametrize("period", [0.1, 0.15, 0.3, 1.5])
def test_fixed_clocks_whose_periods_nearly_have_a_simple_ratio(period):
    assert "the timing of rule `first`" in warnings(TOGGLES, steps=3e5, params={"period": period + 1e-8})


@pytest.mark.parametrize(("period", "share"), [(0.1, 1 / 2), (0.3, 1 / 3), (0.1 * 2**0.5, 1 / 4)])
def test_clocks_that_are_locked_or_pass_through_all_offsets_have_settled(period, share):
    result = loads(TOGGLES).solve(estimator="time-average", steps=1e6, seed=1, params={"period": period})
    assert not result.warnings
    assert result["both"].value == pytest.approx(share, rel=1e-3)


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_exact_control_needs_no_settling(seed):
    result = loads(LARGE_COUNTS).solve(estimator="control-variates", rtol=1e-4, max_steps=2e8, seed=seed)
    assert not result.warnings
    assert result["stored"].value == pytest.approx(5e6, rel=1e-9)


@pytest.mark.parametrize("seed", range(4, 8))
def test_another_part_of_a_slow_chain_s_only_mode_is_no_second_mode(seed):
    result = loads(LARGE_COUNTS).solve(rtol=1e-4, max_steps=2e8, seed=seed)
    assert (result.estimator, result.warnings) == ("control-variates", ())
    assert result["stored"].value == pytest.approx(5e6, rel=1e-4)
