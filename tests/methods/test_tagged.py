"""Sojourns by the chain of one tagged job, against closed forms and Little's law."""

from math import exp, inf, log

import pytest
from scipy.integrate import quad
from scipy.stats import gamma, nbinom

from cosimla_dsl import CosimlaError, loads

FIFO = "ctmc m state n in 0.. rule arrive rate 0.5: -> n rule serve rate 1: first n -> let S = sojourn(n)"
SERVERS = """ctmc m state waiting, busy in 0..
rule arrive rate 2: -> waiting
rule start when busy < 3 now: first waiting -> busy
rule finish each busy rate 1: busy ->"""
GEOMETRIC = """dtmc m state n in 0..1
rule arrive when n == 0 prob 0.3: -> n
rule serve prob 0.25: n ->
rule idle prob rest: stay
let S = sojourn(n)"""
# Each job leaves at the rate 1 before the time 1, and then at the rate 3.
FASTER = """state n in 0..
rule arrive rate 2: -> n
rule leave each n rate if time < 1 then 1 else 3: n ->
let S = sojourn(n)"""


def solved(model, *queries, rtol=1e-8):
    text = model + "".join(f"\nquery q{k} = {query}" for k, query in enumerate(queries))
    result = loads(text).solve(estimator="exact", rtol=rtol, seed=1, threads=1)
    assert not result.warnings
    return [result[f"q{k}"] for k in range(len(queries))]


def check(model, expected, rtol=1e-8):
    for answer, (query, value) in zip(solved(model, *expected, rtol=rtol), expected.items(), strict=True):
        assert answer.value == pytest.approx(value, rel=rtol, abs=0), query
        assert answer.low - 1e-14 * abs(value) <= value <= answer.high + 1e-14 * abs(value) or value == inf, query


def test_functions_of_an_exponential_sojourn():
    check(
        FIFO,
        {
            "mean(S)": 2,
            "variance(S)": 4,
            "mean(S ^ 3)": 48,
            "mean(S > 120)": exp(-60),
            "mean(S <= 1e-12)": 0.5e-12 - 0.125e-24,
            "mean(max(S - 3, 0))": 2 * exp(-1.5),
            "mean(min(S, 3))": 2 - 2 * exp(-1.5),
            "mean(abs(S - 2))": 4 * exp(-1),
            "mean(S * S > 2 * S + 3)": exp(-1.5),
            "mean(S given S > 5)": 7,
            "mean(S given n == 3)": 4,
            "mean(S given n == 150)": 151,
            "mean(S > n + 1 given n < 2)": (2 * exp(-1) + gamma.sf(2, 2)) / 3,
        },
    )


@pytest.mark.parametrize(("job", "variance"), [("first", 4), ("last", 12), ("any", 20 / 3)])
def test_the_order_of_service_changes_the_variance_only(job, variance):
    check(FIFO.replace("first", job), {"mean(S)": 2, "variance(S)": variance})


def test_sets_of_places_and_jobs_that_pass_through_at_once():
    check(
        SERVERS,
        {
            "mean(sojourn(waiting) == 0)": 5 / 9,
            "mean(sojourn(waiting) > 2)": 4 / 9 * exp(-2),
            "mean(sojourn(busy) > 2)": exp(-2),
            "mean(sojourn(waiting, busy))": 13 / 9,
            "quantile(sojourn(busy), 0.95)": log(20),
            "quantile(sojourn(waiting), 0.95)": log(80 / 9),
        },
        rtol=1e-6,
    )


def test_a_job_that_goes_to_the_back_keeps_its_sojourn():
    model = """ctmc m state n in 0.. rule arrive rate 0.3: -> n
    rule again rate 0.5: first n -> n rule done rate 0.5: first n ->"""
    check(model, {"mean(sojourn(n))": 5, "variance(sojourn(n))": 37.5})  # Takács


def test_a_job_that_leaves_the_set_and_comes_back_in_one_step_begins_again():
    model = """ctmc m state a, b in 0.. rule arrive rate 0.3: -> a
    rule again rate 0.5: first a -> b rule back now: first b -> a rule done rate 0.5: first a ->"""
    check(model, {"mean(sojourn(a))": 2.5, "mean(sojourn(a, b))": 5, "mean(sojourn(b) == 0)": 1})


def test_stations_in_a_line_are_lumped_one_by_one():
    model = """ctmc m state q[2] in 0.. rule arrive rate 0.5: -> q[1]
    rule pass rate 1: first q[1] -> q[2] rule leave rate 1.5: first q[2] ->"""
    check(model, {"mean(sojourn(q) > 4)": 2 * exp(-2) - exp(-4), "mean(sojourn(q[2]) > 4)": exp(-4)})
    assert loads(model + " query x = mean(sojourn(q))").solve(rtol=1e-8).work.states < 6000


def test_each_job_of_a_batch_counts():
    model = "ctmc m state n in 0.. rule arrive rate 0.2: n += 3 rule serve rate 1: first n ->"
    check(model, {"mean(sojourn(n))": 5, "mean(sojourn(n) given n == 0)": 2})


def test_batches_of_a_size_with_no_bound():
    model = "ctmc m state n in 0.. rule arrive rate 0.5 draw k ~ poisson(0.5): n += k rule serve rate 1: first n ->"
    check(model, {"mean(sojourn(n))": 1.25 / 0.75})


def test_a_customer_does_not_see_the_time_average_of_a_closed_network():
    model = """ctmc m state up in 0..3 init 3 state down in 0..3
    rule fail each up rate 1: up -> down rule mend rate 2: first down -> up"""
    check(model, {"mean(sojourn(down))": (1 + 2 * 1 + 3 * 0.5) / 2.5 / 2, "mean(sojourn(up) > 1)": exp(-1)})


@pytest.mark.parametrize(
    "rules",
    [
        "rule serve rate 1: first a ->, first a ->",
        "rule serve rate 1: any a ->, any a -> b, last a -> a rule off rate 2: last b ->",
        "rule serve rate 1: first a -> rule help when a > 9 rate 2: first a ->",
        "rule gate when b == 0 rate 1: all a -> b rule serve rate 3: last b ->",
        "rule serve rate 1: first a -> b rule quit each a rate 0.1: a -> rule off each b rate 2: b ->",
        "rule serve rate 2: last a -> b rule on when b > 1 now: any b ->",
    ],
)
def test_littles_law(rules):
    model = (
        f"ctmc m state a, b in 0.. rule arrive when a + b < 25 rate 0.9: -> a rule spare rate 0: first b ->\n{rules}"
    )
    queries = "mean(sojourn(a, b)) * mean(flow(arrive))", "mean(a + b)"
    by_jobs, by_time = solved(model, *queries)
    assert by_jobs.value == pytest.approx(by_time.value, rel=1e-8)


def test_endings():
    model = """ctmc m state n in 0.. rule arrive rate 1: -> n
    rule good each n rate 3: n -> rule bad each n rate 1e-12: n -> rule other each n rate 1: n ->"""
    total = 4 + 1e-12
    check(model, {"mean(left_by(bad))": 1e-12 / total, "mean(sojourn(n) given left_by(good))": 1 / total})


def test_whole_steps():
    check(
        GEOMETRIC,
        {
            "mean(S)": 4,
            "variance(S)": 12,
            "mean(S ^ 3)": 292,
            "mean(S == 3)": 0.25 * 0.75**2,
            "mean(S >= 0.1 * 30)": 0.75**2,
            "mean(S > 2.5)": 0.75**2,
            "mean(max(S - 2, 0))": 4 * 0.75**2,
            "mean(S > 200)": 0.75**200,
            "mean(S within 3)": 4,
        },
    )


def test_a_queue_in_whole_steps():
    model = """dtmc m state n in 0.. rule arrive weight 1: -> n rule serve weight 3: first n ->
    rule idle when n == 0 weight 3: stay"""
    check(model, {"mean(sojourn(n) <= 7 given n == 2)": nbinom.cdf(4, 3, 0.75), "mean(sojourn(n))": 2})


def test_sojourns_that_begin_before_a_deadline():
    model = "ctmc m state n in 0.. init 2 rule arrive rate 1: -> n rule leave each n rate 1: n ->"
    present = 1 + (1 - exp(-2)) / 2  # the mean of n over the time, which is 1 + exp(-t)
    queries = {"mean(n + sojourn(n) within 2)": present + 1, "mean(sojourn(n) * (time % 1 < 0.25) within 2)": 0.25}
    check(model, queries)


def test_a_sojourn_that_never_ends_is_infinite():
    model = """ctmc m state n in 0..1 state broken in 0..1
    rule arrive when n == 0 and broken == 0 rate 1: -> n
    rule serve when broken == 0 rate 3: n ->
    rule fail when n == 1 and broken == 0 rate 1: broken = 1"""
    expected = {"mean(sojourn(n) within 2)": inf, "mean(left_by(serve) within 2)": 0.75}
    check(model, expected | {"mean(sojourn(n) > 1 within 2)": 0.25 + 0.75 * exp(-4)})
    with pytest.raises(CosimlaError, match="no job enters `n` from elsewhere in the long run"):
        solved(model, "mean(sojourn(n))")


def test_a_penalty_beyond_the_first_set_of_counts():
    check(FIFO, {"mean(S + 2.0^100 * (n >= 100))": 3})
    check(FIFO, {"mean(if n >= 100 and left_by(serve) then 2.0^100 else S)": 3})


def test_closed_classes_are_weighed():
    model = """ctmc m state n in 0..1 state speed in 0..2
    rule slow when speed == 0 rate 1: speed = 1 rule fast when speed == 0 rate 3: speed = 2
    rule arrive when n == 0 and speed > 0 rate 1: -> n rule serve rate speed: n ->"""
    check(model, {"mean(sojourn(n))": (1 / 4 * 1 / 2 + 3 / 4 * 1 / 3) / (1 / 4 * 1 / 2 + 3 / 4 * 2 / 3)})


@pytest.mark.parametrize(
    ("rules", "mean"),
    [
        ("rule arrive rate 1: -> n rule serve rate 2 + k: first n ->", (1 / 2 + 1 / 3) / 2),
        ("rule arrive when k < 2 rate 1: -> n rule serve each n rate 1 + k: n ->", 1 / 2),
        ("rule arrive rate 1: -> m rule move rate 5: first m -> n rule serve rate 3 + k: first n ->", 7 / 24),
    ],
)
def test_closed_classes_without_bounds_are_weighed(rules, mean):
    model = "ctmc m state k in 0..2 state m, n in 0.. rule pick for i in 1..2 when k == 0 rate 1: k = i "
    check(model + rules, {"mean(sojourn(n))": mean})


def survival(start, length, period=inf):
    def hazard(time):
        periods, rest = divmod(time, period)
        return periods * 4 + min(rest, 1) + 3 * max(rest - 1, 0)

    return exp(hazard(start) - hazard(start + length))


def test_rates_that_change_in_steps():
    late = quad(survival, 0, 2, args=(0.4,), points=[0.6, 1])[0] / 2
    mean = (1 - 2 / 3 * (1 - exp(-1)) + 1 / 3) / 2
    check("ctmc m " + FASTER, {"mean(S > 0.4 within 2)": late, "mean(S within 2)": mean}, rtol=1e-6)


def test_rates_that_repeat():
    late = quad(survival, 0, 2, args=(1.5, 2), points=[0.5, 1, 1.5])[0] / 2
    model = "ctmc m period 2 " + FASTER
    check(model, {"mean(S > 1.5)": late, "mean(S > 1.5 within 4)": late}, rtol=1e-6)


@pytest.mark.parametrize("is_open", ["time >= 1", "time > 1"])
def test_staff_who_come_at_a_given_time(is_open):
    model = f"""ctmc m state waiting in 0..1 state busy in 0..1
    rule arrive when waiting + busy == 0 and time < 1 rate 1: -> waiting
    rule start when {is_open} now: waiting -> busy
    rule finish rate 2: busy ->"""
    came = 1 - exp(-1)
    expected = {
        "mean(sojourn(waiting) within 3)": exp(-1) / came,
        "mean(sojourn(waiting) > 0.25 within 3)": (1 - exp(-0.75)) / came,
        "mean(sojourn(busy) > 1 within 3)": exp(-2),
    }
    answers = [answer.value for answer in solved(model, *expected, rtol=1e-6)]
    assert answers == pytest.approx(list(expected.values()), rel=1e-9)


@pytest.mark.parametrize(
    ("model", "query", "reason"),
    [
        (FIFO, "mean(sqrt(S))", "polynomials"),
        (FIFO, "mean(S * time within 3)", "other than in steps"),
        (FIFO.replace("0.5", "1.5"), "mean(S)", "drifts away"),
        (FIFO.replace("ctmc", "gsmp").replace("rate 1:", "after 1:"), "mean(S)", "not exponential"),
    ],
)
def test_what_cannot_be_solved_is_refused(model, query, reason):
    with pytest.raises(CosimlaError, match=reason):
        solved(model, query)


@pytest.mark.parametrize(("model", "within"), [(FIFO, ""), (GEOMETRIC, ""), ("ctmc m " + FASTER, "within 2")])
def test_a_threshold_far_beyond_every_sojourn_costs_no_time(model, within):
    check(model, {f"mean(S <= 1e300 {within})": 1}, rtol=1e-6)


def test_a_rule_that_sends_everyone_home():
    model = "ctmc m state n in 0.. rule come when time < 1 rate 1: -> n rule close at 2: all n ->"
    check(model, {"mean(sojourn(n) within 5)": 1.5, "mean(sojourn(n) > 1.25 and left_by(close) within 5)": 0.75})


def test_a_tail_beyond_the_states_that_are_allowed_gets_a_warning():
    result = loads(FIFO + " query x = mean(S > 300)").solve(max_states=100, seed=1, threads=1)
    assert "too many sojourns lie beyond the states that were solved" in result.warnings[0]
    assert result["x"].low <= exp(-150) <= result["x"].high


def test_a_fault_of_the_model_is_named():
    with pytest.raises(CosimlaError, match="the place `n` is full"):
        solved(FIFO.replace("0..", "0..40"), "mean(S)")


@pytest.mark.parametrize(
    "rule",
    [
        "rule serve when time < 1 rate 1000: first n ->",
        "rule serve rate if time < 1 then 1000 else 0: first n ->",
    ],
)
def test_jobs_that_are_left_behind_when_a_fast_server_stops_for_good(rule):
    left_behind = 1 / 999  # the mean length of the queue, which has long settled by the time 1
    model = f"ctmc m state n in 0.. rule come rate 1: -> n {rule}"
    check(model, {"mean(sojourn(n) > 50 within 2)": (1 + left_behind) / 2}, rtol=1e-6)


def test_a_server_that_only_pauses_makes_no_dead_end():
    model = """ctmc m state n in 0.. rule come when time < 1 rate 1: -> n
    rule serve each n when time >= 2 rate 1: n ->"""
    check(model, {"mean(sojourn(n) within 1)": 2.5}, rtol=1e-6)


@pytest.mark.parametrize("among_dead_ends", ["", "rule there each d rate 1: d -> e rule back rate 1: first e -> d"])
def test_places_with_no_way_out(among_dead_ends):
    model = f"""ctmc m state n, d, e in 0.. rule come rate 1: -> n
    rule go each n rate 1: n -> rule stick each n rate 1: n -> d {among_dead_ends}"""
    stay = "sojourn(n, d, e)" if among_dead_ends else "sojourn(n, d)"
    check(model, {f"mean({stay} <= 100 within 0.5)": 0.5, f"mean({stay} > 1 within 0.5)": (1 + exp(-2)) / 2}, rtol=1e-6)


def test_a_dead_end_under_rules_that_repeat_is_refused():
    model = f"ctmc m period 2 state d in 0.. {FASTER} rule stick each n rate 1: n -> d"
    with pytest.raises(CosimlaError, match="can stay for ever"):
        solved(model, "mean(sojourn(n, d) > 1 within 1)")


def test_a_long_line_of_stations_is_simulated_without_an_attempt(monkeypatch):
    monkeypatch.delattr("cosimla_dsl.methods.tagged.method.CountSet")
    model = """ctmc m state q[10] in 0.. rule come rate 0.7: -> q[1] rule go rate 1: first q[10] ->
    rule pass for i in 1..9 rate 1: first q[i] -> q[i + 1] query x = mean(sojourn(q))"""
    answer = loads(model).solve(rtol=0.02, seed=1, threads=1)["x"]
    assert answer.value == pytest.approx(10 / 0.3, rel=0.05)


def test_passes_that_cannot_be_afforded_are_not_begun(monkeypatch):
    monkeypatch.delattr("cosimla_dsl.methods.tagged.stepping.Stepper.step")
    model = """ctmc m state n in 0.. rule come rate 1: -> n rule serve rate if time < 1 then 5e5 else 1: first n ->
    query x = mean(sojourn(n) > 1e9 or time >= 1 within 2)"""
    assert loads(model).solve(rtol=0.02, seed=1, threads=1)["x"].value == pytest.approx(0.5, rel=0.05)
