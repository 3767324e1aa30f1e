"""Floods and slow switches in many dimensions, under `auto`.

The sum of six pools with infinitely many servers is one such pool. So each answer has a closed form, or comes from
solving the same model with one pool.
"""

from reference import assert_close

from cosimla_dsl import loads

POOLS = """ctmc pools
param d = 6
state q[d] in 0..
let n = sum(q)
rule come for i in 1..d rate load / d: q[i] += 1
rule go for i in 1..d rate q[i]: q[i] -= 1
"""
STORMS = """param start = 1e-8
param end = 1e-8
state storm in bool
let load = if storm then 54 else 18
rule rise when not storm rate start: storm = true
rule fall when storm rate end: storm = false
"""
FLOODS = "let load = 18\nparam size = 1000\nrule flood rate 1e-7: q[1] += size\n"


def solve(rules, query, **options):
    first, _, last = POOLS.partition("rule come")
    return loads(first + rules + "rule come" + last).solve(query=f"x = {query}", **{"seed": 1, "steps": 4e6, **options})


def forced(rules, query, **options):
    result = solve(rules, query, **options)
    assert not result.warnings
    assert "forced slow rules" in result.sets
    return result["x"]


def in_one_pool(rules, query, **params):
    return solve(rules, query, params={"d": 1, **params}, estimator="cosimla", steps=1e5)["x"].value


def test_three_regimes_weigh_as_the_times_spent_in_them():
    rules = "state s in 0..2\nlet load = 18 * 2^s\nrule turn rate 1e-8 * 2^s: s = (s + 1) % 3\n"
    assert_close(forced(rules, "mean(n)"), (4 * 18 + 2 * 36 + 72) / 7, 0.01)


def test_the_unlikely_outcome_of_a_slow_rule_is_forced_too():
    rules = STORMS.replace("rate start: storm = true", "rate 1e-6 draw z ~ bernoulli(1e-8): storm = z == 1")
    assert_close(forced(rules, "mean(n)", params={"end": 1e-14}), (18 + 54) / 2, 0.05)


def test_a_short_storm_decides_a_rare_probability():
    truth = in_one_pool(STORMS, "mean(n >= 70)", end=0.5)
    assert_close(forced(STORMS, "mean(n >= 70)", params={"end": 0.5}, steps=1e7), truth, 0.15)


def test_a_flood_decides_a_variance():
    """Batches of b at the rate r add r b (b + 1) / 2."""
    assert_close(forced(FLOODS, "variance(n)", params={"size": 20000}, steps=2e7), 18 + 1e-7 * 20000 * 20001 / 2, 0.02)


def test_two_floods_in_a_row_decide_a_time_to_failure():
    query = "total(1 until n >= 260)"
    assert_close(forced(FLOODS, query, params={"size": 200}, steps=1e7), in_one_pool(FLOODS, query, size=200), 0.15)


def test_a_regime_that_is_never_left_has_all_the_weight_on_any_number_of_threads():
    one, two = (forced(STORMS, "mean(n)", params={"end": 0}, steps=1e6, threads=threads) for threads in (1, 2))
    assert (one.value, one.low, one.high) == (two.value, two.low, two.high)
    assert_close(one, 54, 0.01)


def test_a_queue_that_escapes_behind_a_switch_is_warned_of():
    text = """ctmc line state q[5] in 0.. state broken in bool
    rule fail when not broken rate 1e-9: broken = true
    rule come for i in 1..5 rate 3: q[i] += 1
    rule go for i in 1..5 when q[i] > 0 rate if broken then 2 else 4: q[i] -= 1"""
    assert loads(text).solve(query="x = mean(sum(q))", seed=1, steps=1e6).warnings
