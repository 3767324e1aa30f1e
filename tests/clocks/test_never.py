"""A clock whose time is infinite never ends, and a parameter may be infinite for that."""

import json
import math

import pytest

import cosimla_dsl
from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.output import data, report

# If nobody gives up, the count is uniform on 0, 1 and 2.
BATCH = """gsmp batch
param patience = 1/0
state n in 0..2
rule join when n < 2 rate 1: n += 1
rule fill when n == 2 rate 1: n = 0
rule give_up when n > 0 after {}: n = 0
query waiting = mean(n)"""
CURE = "gsmp cure state dead in bool rule die when not dead after {}: dead = true"
TIMES = ["patience", "exponential(patience)", "erlang(2, patience)", "gamma(0.5, patience)", "weibull(2, patience)"]
TIMES += ["lognormal(patience, patience / 2)", "pareto(2, patience)", "loglogistic(2, patience)"]
TIMES += ["uniform(patience, 2 * patience)", "triangular(0, 1, patience)", "gompertz(1, 1 / patience)"]
TIMES += ["empirical([patience])", "hyperexponential([1, 0], [patience, 1])"]


def assert_near(answer, truth, precision=0.02):
    assert abs(answer.value - truth) <= 4 * answer.stderr <= 4 * precision * truth


@pytest.mark.parametrize("time", [*TIMES, "patience copies n"])
def test_a_constant_infinite_time_turns_the_rule_off(time):
    result = loads(BATCH.format(time)).solve()
    assert (result["waiting"].kind, result["waiting"].value, result.warnings) == ("exact", pytest.approx(1), ())


@pytest.mark.parametrize("time", [TIMES[0], *TIMES[5:9:3]])
def test_a_time_may_be_infinite_in_the_state_in_which_the_clock_is_set(time):
    """The clock is set at n = 1, and keeps that time at n = 2."""
    model = loads(BATCH.format(time.replace("patience", "(if n == 1 then patience else 0.1)")))
    assert_near(model.solve(steps=1e5, seed=1)["waiting"], 1)


@pytest.mark.parametrize(
    ("law", "chance"), [("gompertz(-0.5, 1 + dead)", 1 - math.exp(-2)), ("empirical([1, 2, 1/0])", 2 / 3)]
)
def test_never_is_later_than_any_deadline(law, chance):
    assert_near(
        loads(CURE.format(law)).solve(query="x = mean(dead at 1e305)", estimator="simulation", steps=3e4, seed=1)["x"],
        chance,
    )


def test_a_falling_gompertz_hazard_has_exact_answers():
    """The cumulative hazard is 2 (1 − exp(−t / 2))."""
    queries = ["ever = reach(dead)", "soon = mean(dead at 2)", "wait = mean(time_to(dead))"]
    result = loads(CURE.format("gompertz(-0.5, 1)")).solve(query=queries)
    truths = [-math.expm1(-2), -math.expm1(2 * math.expm1(-1)), math.inf]
    assert [result[name].value for name in result] == pytest.approx(truths, rel=1e-9)


@pytest.mark.parametrize("query", ["reach(s == dead)", "mean(s == dead)"])
def test_a_state_in_which_no_clock_can_end_is_absorbing(query):
    model = loads("""gsmp cure state s in {ill, treated, dead} state cured in bool
        rule treat when s == ill rate 1 draw c ~ bernoulli(0.3): s = treated, cured = c
        rule die when s == treated after weibull(2, if cured then 1/0 else 2): s = dead""")
    result = model.solve(query=f"x = {query}", steps=1e5, seed=1)
    assert not result.warnings
    assert result["x"].value == pytest.approx(0.7, abs=0.01)


def test_an_infinite_parameter_passes_through_a_sweep_its_formats_and_its_record(tmp_path):
    model = loads(BATCH.format("patience"))
    sweep = model.sweep({"patience": [2, math.inf]}, seed=1, threads=1)
    assert sweep == model.sweep({"patience": "2,1/0"}, seed=1, threads=1)
    assert sweep[1].result["waiting"].value == pytest.approx(1)
    assert json.loads(data.to_json(sweep))[1]["point"] == {"patience": "inf"}
    assert data.to_csv(sweep).splitlines()[2].startswith("inf,waiting,")
    assert "patience=2,1/0" in report.command(sweep.job)
    for outcome in (sweep, model.solve(params={"patience": math.inf})):
        cosimla_dsl.save_record(outcome, tmp_path / "run.json")
        assert cosimla_dsl.replay(tmp_path / "run.json").verdict == "same"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("state n in 0..1 rule r rate p: n = 1 - n query mean(n)", "the parameter `p` is infinite"),
        ("state n in 0..p rule r rate 1: n = 1 query mean(n)", "a bound must be a whole number, but it is inf"),
        ("state n in 0..1 rule r rate 1: n = 1 - n query mean(n * 0 + p)", "infinite"),
        ("state n in 0..1 rule r rate 1 + 1 / p: n = 1 - n query derivative(mean(n) wrt p)", "which is infinite"),
        ("param q = 1e300 * 1e300 state n in 0..1 rule r rate 1: n = 1 query mean(n)", "too large for a real"),
    ],
)
def test_an_infinite_parameter_is_refused_where_it_makes_no_sense(text, words):
    with pytest.raises(CosimlaError, match=words):
        loads(f"ctmc m param p = 1 {text.replace('query', 'query x =')}").solve(params={"p": math.inf})
