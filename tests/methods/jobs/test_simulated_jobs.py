"""The event loop that follows jobs, against closed forms."""

import math
import pickle

import pytest
from reference import assert_close

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.methods.jobs import method, paths, records

QUEUE = "ctmc m state n in 0.. rule come rate 0.5: -> n rule go rate 1: {} n ->"
# A job stays for 1, unless it is killed before.
KILLED = """gsmp m state done, a in 0..
rule come rate 3: -> a
rule finish each a after 1: a ->, done += 1
rule kill each a rate 1: a ->
"""
TIMEOUT = """gsmp m state waiting in 0.. state busy in 0..1
rule arrive rate 0.9: -> waiting
rule start when busy == 0 now: first waiting -> busy
rule finish rate 1: busy ->
rule expire each (waiting, busy) after 5: (waiting, busy) ->
"""
PARETO = "gsmp m state a in 0.. rule come rate 1: -> a rule go each a after pareto(2.5, 1): a ->"
# Three jobs come at time 1, and are served in their order. The third ends at 1 + 3 × 2.
BATCH = "gsmp m state n in 0.. rule come at 1: n += 3 rule go after 2: first n ->"


def simulate(text, *queries, steps=4e5, **options):
    estimator = "simulation" if " within " in queries[0] or " at " in queries[0] else "time-average"
    text += "".join(f"\nquery x{k} = {query}" for k, query in enumerate(queries))
    return loads(text).solve(**{"estimator": estimator, "steps": steps, "seed": 1, "threads": 1} | options)


def check(text, truths, precision=0.03, **options):
    result = simulate(text, *truths, **options)
    for k, truth in enumerate(truths.values()):
        assert_close(result[f"x{k}"], truth, precision)
    return result


@pytest.mark.parametrize(("job", "variance"), [("first", 4), ("last", 12), ("any", 20 / 3)])
def test_the_order_of_service_sets_the_variance_and_not_the_mean(job, variance):
    assert not check(
        QUEUE.format(job), {"mean(sojourn(n))": 2, "variance(sojourn(n))": variance}, 0.05, steps=1e6
    ).warnings


def test_a_job_sees_the_state_before_it_enters():
    check(QUEUE.format("first"), {"mean(sojourn(n) given n == 2)": 3, "mean(n given sojourn(n) >= 0)": 1})


def test_many_thresholds_are_one_ladder():
    above = {f"mean(sojourn(n) > {v})": math.exp(-v / 2) for v in (1, 4, 2)}
    check(QUEUE.format("first"), above | {f"mean(sojourn(n) <= {v})": 1 - math.exp(-v / 2) for v in (2, 3)})


def test_a_rule_may_have_more_outputs_than_one_bundle():
    names = [f"a{k}" for k in range(records.BUNDLE_SIZE // 2 + 2)]
    text = f"""ctmc m state {", ".join(names)} in 0..1
    rule come when a0 == 0 rate 1: {", ".join(f"-> {name}" for name in names)}
    rule go rate 4: {", ".join(f"{name} ->" for name in names)}"""
    check(text, {f"mean(sojourn({', '.join(names)}))": 0.25}, steps=5e4)


def test_additions_to_one_variable_are_added_up_before_its_domain_is_checked():
    text = """ctmc m state a[2] in 0..1
    rule come when a[1] + a[2] == 0 rate 1: -> a[1]
    rule hop rate 5 draw j ~ uniform(1, 2): a[1] -> a[j]
    rule go rate 2: a[2] ->"""
    check(text, {"mean(sojourn(a))": 1 / 2.5 + 1 / 2})


def test_a_dtmc_counts_steps():
    text = "dtmc m state n in 0..1 rule come when n == 0 prob 1: -> n rule go prob 0.25: n -> rule idle prob rest: stay"
    check(text, {"mean(sojourn(n))": 4, "mean(sojourn(n) == 1)": 0.25})
    check(text, {"mean(sojourn(n) within 1)": 4, "mean(time + sojourn(n) within 1)": 4}, steps=1e5)


def test_a_clock_stays_with_its_job_in_a_slice():
    """Little's law holds too, since jobs come at the rate 3."""
    stay = 1 - math.exp(-1)
    truths = {"mean(sojourn(a))": stay, "mean(a)": 3 * stay, "variance(a)": 3 * stay}
    result = check(KILLED, truths | {"mean(flow(finish))": 3 / math.e, "mean(left_by(finish))": 1 / math.e}, steps=1e6)
    assert not result.warnings


def test_such_clocks_allow_counts_up_to_a_deadline():
    truths = {"mean(a at 0.5)": 3 * (1 - math.exp(-0.5)), "total(flow(finish) within 3)": 6 / math.e}
    check(KILLED, truths | {"total(a within 1)": 3 / math.e})


def test_a_timeout_runs_on_within_its_places():
    """Barrer's formula."""
    lost = 0.1 * math.exp(-0.5) / (1 - 0.9 * math.exp(-0.5))
    result = check(TIMEOUT, {"mean(left_by(expire) and sojourn(waiting, busy) == 5)": lost})
    assert not result.warnings


def test_processor_sharing_gives_each_job_a_time_in_proportion_to_its_size():
    text = "gsmp m state n in 0.. rule come rate 0.25: -> n rule go each n after 2 speed 1 / n: n ->"
    check(text, {"mean(sojourn(n))": 2 / (1 - 0.5), "mean(sojourn(n) == 2)": 0.5 * math.exp(-0.5)})


def test_a_late_and_short_sojourn_keeps_its_digits():
    text = """gsmp m state a, b in 0.. rule come rate 1e-12: -> a
    rule pass each a after 0.1: a -> b rule go each b after 0.2: b ->"""
    result = simulate(text, "mean(sojourn(a, b) == 0.3)", "mean(sojourn(a, b))", steps=1e5)
    assert result["x0"].value == 1
    assert result["x1"].value == pytest.approx(0.3, rel=1e-12, abs=0)


def test_clocks_that_end_together_fire_in_the_order_of_the_file():
    text = """gsmp m state a in 0.. rule come rate 1: -> a
    rule early each a after 0.1 + 0.2: a -> rule late each a after 0.3: a ->"""
    assert simulate(text, "mean(left_by(early))", steps=1e4)["x0"].value == 1


def test_hundreds_of_jobs_in_drawn_places_get_more_room():
    text = """gsmp m state q[2] in 0.. rule come rate 100 draw k ~ bernoulli(0.25): q[k + 1] += 2
    rule go for i in 1..2 each q[i] after uniform(i, 3 * i): q[i] ->"""
    check(text, {"mean(sojourn(q))": 0.75 * 2 + 0.25 * 4, "variance(sojourn(q[1]))": 1 / 3}, steps=5e5)


def test_sojourns_are_followed_past_the_deadline():
    result = simulate(BATCH, "mean(sojourn(n) within 1.5)", "mean(sojourn(n) * time > 4 within 1.5)", steps=1e4)
    assert [result["x0"].value, result["x1"].value] == pytest.approx([4, 1 / 3], rel=1e-12)


def test_time_is_that_of_the_entry_within_the_period():
    text = "ctmc m period 2 state n in 0.. rule come rate 5 * time: -> n rule go each n rate 1: n ->"
    check(text, {"mean(time given sojourn(n) > 1)": 4 / 3, "mean(sojourn(n) given time < 1)": 1})


def test_a_sojourn_that_never_ends_is_infinite():
    text = """ctmc m state n, s in 0..1 rule come when s + n == 0 rate 1: -> n, s = 1
    rule go when s == 1 rate 3: n -> rule jam when n + s == 2 rate 1: s = 0"""
    check(text, {"mean(left_by(go) within 50)": 0.75, "mean(sojourn(n) > 1e9 within 50)": 0.25}, steps=1e5)
    with pytest.raises(CosimlaError, match=r"may never end.*n = 1, s = 0"):
        simulate(text, "mean(sojourn(n) within 50)")


def test_a_discounted_sum_with_clocks_that_follow_jobs():
    """Jobs that are worth 3 / r come. Each is there for min(1, an exponential time), and finishes if that is 1."""
    x = simulate(KILLED, "discounted(a + 10 * flow(finish) rate 0.5)", estimator="auto")["x0"]
    assert_close(x, 6 * (-math.expm1(-1.5) / 1.5 + 10 * math.exp(-1.5)), 0.02)


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        (BATCH, "mean(sojourn(n) within 1)", "no sojourn in `n` began"),
        (QUEUE.format("first").replace("0.5", "2"), "mean(sojourn(n))", "no stationary law"),
        (QUEUE.format("first"), "mean(log(sojourn(n) - 1))", "no finite value for a sojourn"),
        (KILLED, "reach(a > 5)", "rule `finish` follow single jobs"),
        (KILLED, "distribution(a)", "rule `finish` follow single jobs"),
    ],
)
def test_what_has_no_answer_is_refused(text, query, words):
    with pytest.raises(CosimlaError, match=words):
        simulate(text, query, steps=1e5, **({"estimator": "auto"} if text is KILLED else {}))


@pytest.mark.parametrize("estimator", ["exact", "regen", "multilevel"])
def test_no_other_method_takes_clocks_that_follow_jobs(estimator):
    with pytest.raises(CosimlaError, match="follow single jobs"):
        simulate(KILLED, "mean(a)", estimator=estimator)


@pytest.mark.parametrize(
    ("text", "query", "words"),
    [
        (QUEUE.format("first"), "mean(sojourn(n) + 1e15 * (sojourn(n) > 60))", "changed on few paths or none"),
        (QUEUE.format("first") + " rule flood rate 1e-7: n += 5000", "mean(sojourn(n))", "too rare"),
        (PARETO, "variance(sojourn(a))", "heavy tail"),
        (PARETO, "variance(sojourn(a) within 5)", "heavy tail"),
    ],
)
def test_what_the_sample_has_missed_gets_a_warning(text, query, words):
    assert words in " ".join(simulate(text, query, steps=2e5).warnings)


@pytest.mark.parametrize("query", ["mean(sojourn(a))", "mean(sojourn(a) within 3)"])
def test_digits_do_not_depend_on_the_workers_or_the_memory(query, monkeypatch):
    alone = simulate(KILLED, query, steps=7e5)["x0"]

    def far_away(*task):
        return pickle.loads(pickle.dumps(paths.run_trip(*pickle.loads(pickle.dumps(task)))))

    monkeypatch.setattr(method, "run_trip", far_away)
    monkeypatch.setattr(paths, "_LEAST_ROOM", 2)
    monkeypatch.setattr(paths, "_FIRST_SEATS", 0)
    assert simulate(KILLED, query, steps=7e5, threads=3)["x0"] == alone


def test_counts_that_never_change_are_one_closed_class():
    model = loads("dtmc m state n in 0.. init 2 rule a prob 1: -> n, first n ->")
    result = model.solve(query="x = mean(sojourn(n))", estimator="simulation", steps=1e4, seed=1)
    assert (result["x"].value, result.warnings) == (pytest.approx(2, rel=0.01), ())
