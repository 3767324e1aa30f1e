"""`time`, periods, schedules and rules that fire at a time, as the checker and the interpreter see them."""

import math

import pytest
from dense import checked, document, refusal

from cosimla_dsl.ir.derive import derivative
from cosimla_dsl.ir.dump import dump
from cosimla_dsl.ir.growth import may_explode
from cosimla_dsl.ir.interpret import diagnose, evaluate, transitions, weights
from cosimla_dsl.ir.merging import without_deadlines
from cosimla_dsl.ir.slicing import Slicer

START = "gsmp m param p = 2 state n in 0.. state q[2] in 0.. rule come rate 1: n += 1\n"
WARD = """\
gsmp ward period 24 init n <= 1
param calls = [1, 4, 2]
state n in 0..9
rule admit when n < 9 rate schedule(calls, [0, 8, 18]) * (2 + sin(2 * pi * time / 24)): n += 1
rule leave when 9 <= time < 17 after exponential(1 + time) copies n speed schedule([1, 2], 12): n -= 1
rule round for i in 1..2 when n > 0 at [6 * i, i] draw d ~ binomial(n, 0.5): n -= d
query hourly for h in 0..2 = mean(n given floor(time) == h within 48) level n + h
"""


def rate(text, time, header="ctmc m", n=0):
    return weights(checked(f"{header} state n in 0.. rule r rate {text}: n += 1"), [n], time)[0]


@pytest.mark.parametrize(
    ("text", "time", "expected"),
    [
        ("2 + sin(time) * cos(pi) + tan(pi / 4)", 1.5, 3 - math.sin(1.5)),
        ("schedule([5, 6, 7], 2)", 1.999, 5),
        ("schedule([5, 6, 7], 2)", 2, 6),
        ("schedule([5, 6, 7], 2)", 1e9, 7),
        ("schedule([5, n, 7], [0, 1, 10])", 9, 3),
        ("schedule([[1, 2], [3, 4]], 1)[2]", 1, 4),
        ("if schedule([false, n > 2], 1) then 8 else 9", 1, 8),
        ("schedule([1, 2, 3, 4], 0.1)", 0.3, 4),
        ("schedule([1, 2, 3, 4], 0.7)", 3 * 0.7, 4),
        ("schedule([i for i in 1..8760], 1)", 4999.5, 5000),
        ("sum(i for i in 1..floor(time))", 4.5, 10),
    ],
)
def test_the_value_of_a_rate_at_a_time(text, time, expected):
    assert rate(text, time, n=3) == pytest.approx(expected, rel=1e-15)


def test_the_time_of_a_dtmc_is_whole_and_may_be_used_anywhere():
    model = checked("dtmc m period 7 state n in 0.. rule r when time == 3 or sin(time) > n prob 1: n = time")
    assert (model.period, transitions(model, [5], time=3), transitions(model, [5], time=4)) == (7, [(0, (3,), 1)], [])


def test_the_times_of_a_rule_are_sorted_and_it_has_no_rate():
    model = checked(START + "rule dose for i in 0..1 at [3 * p, 1, i / 2]: n += 1 rule never at []: n = 0")
    assert [rule.at for rule in model.rules] == [(), (0, 1, 6), (0.5, 1, 6)]
    assert weights(model, [0, 0, 0]) == [1, 0, 0]


@pytest.mark.parametrize(
    "text",
    [
        "rule r when time % 24 < 8 and n > floor(time / 30) rate 1: q[schedule([1, 2], 3)] += ceil(2 * time)",
        "rule r when abs(time - 12) < p after 1 + sin(time)^2 copies n * (time - 3 + p < 4) speed 1 + (time > 1): stay",
        "rule r at 1 draw d ~ poisson(exp(time)): n += d",
        "query x = total(sin(time) until time > 24 and n == 0) + mean(n given cos(time) > n at 1)",
    ],
)
def test_time_in_its_allowed_places(text):
    assert "time" in dump(checked(START + text))


@pytest.mark.parametrize(
    ("text", "place", "words"),
    [
        ("rule r when n > 0 and sin(time) > 0 rate 1: stay", "sin(time)", "a rule's condition can depend on time only"),
        ("rule r when time == 8 rate 1: stay", "time == 8", "fire `at 8`"),
        ("rule r when time > n rate 1: stay", "time > n", "cannot depend on the state"),
        ("rule r rate 1: n = time", "time", "an update can"),
        ("rule r rate 1: q[1 + (time^2 > 2)] = 1", "time^2", "the index of an update"),
        ("rule r after 1 copies floor(exp(time)): stay", "exp(time)", "`copies`"),
        ("rule r after 1 speed 1 + time: stay", "1 + time", "`speed`"),
        ("query x = reach(n > 3 before n < time)", "n < time", "the condition of `reach`"),
        ("query x = total(1 until time * time > 2)", "time * time", "the condition of `total`"),
        ("rule r rate time: stay query x = reach(flow(r) > 2)", "flow(r)", "changes smoothly"),
        ("param b = time", "time", "a parameter cannot depend on time"),
        ("state b in 0..floor(time)", "floor(time)", "a bound cannot depend on time"),
        ("query x = mean(n at time)", "time", "a time bound cannot depend on time"),
        ("query x = mean(n) * time", "mean(n) * time", "a query cannot depend on time"),
        ("query x from time < 1 = mean(n)", "time < 1", "starts cannot depend on time"),
        ("query x = mean(n) basis n * time", "n * time", "cannot depend on time"),
        ("query x = mean(n) level schedule([n, 1], 1)", "schedule([n, 1], 1)", "cannot depend on time"),
        ("truncation n < time", "n < time", "`truncation` cannot depend on time"),
        ("regeneration time < 1", "time < 1", "`regeneration` cannot depend on time"),
        ("tilt come = 1 + time for time", "1 + time", "a tilt cannot depend on time"),
        ("tilt until time > 1", "time > 1", "cannot depend on time"),
        ("rule r at 1: stay tilt r = 2", "tilt r = 2", "only a rate can have a tilt"),
        ("rule r at [1, 2, 1]: stay", "[1, 2, 1]", "the time 1 is in this list twice"),
        ("rule r at -1: stay", "-1", "not negative"),
        ("rule r at 1/0: stay", "1/0", "finite"),
        ("rule r at n: stay", "n", "cannot depend on the state"),
        ("rule r at 8, 20: stay", ",", "`at [8, 20]`"),
        ("rule r at 8 rate 2: stay", "rate", "has no rate"),
        ("rule r every 8: stay", "every", "give the model a `period`"),
        ("period 24", "period", "`ctmc NAME period 24`"),
        ("rule r at 1: stay query x = mean(flow(r) at 2)", "flow(r)", "fires at given times, so it has no `flow`"),
        ("let s = schedule(3, 1)", "3", "values are a list"),
        ("rule r rate schedule([], 1): stay", "[]", "at least one value"),
        ("rule r rate schedule([1, 2], 0): stay", "0", "positive and finite"),
        ("rule r rate schedule([1, 2], [0]): stay", "[0]", "a start for each value"),
        ("rule r rate schedule([1, 2], [1, 2]): stay", "[1, 2]", "must start at 0"),
        ("rule r rate schedule([1, 2], [0, 0]): stay", "[0, 0]", "must rise"),
        ("rule r rate schedule([1, 2], p): stay query x = derivative(mean(n) wrt p)", "p", "the width of a schedule"),
        ("rule r at p: stay query x = derivative(mean(n) wrt p)", "p", "the time at which a rule fires"),
        ("query pi = mean(n) query x = mean(n * pi)", "pi", "`pi` is a query"),
    ],
)
def test_a_misuse_of_time_is_refused(text, place, words):
    error = refusal(START + text)
    assert words in f"{error.message} {error.hint}"
    assert error.span.text == place


@pytest.mark.parametrize(
    ("header", "rule", "words"),
    [
        ("ctmc m period 0", "rate 1", "positive and finite"),
        ("ctmc m period 1 period 2", "rate 1", "only one `period`"),
        ("ctmc m period time", "rate 1", "the period cannot depend on time"),
        ("ctmc m init time > n", "rate 1", "cannot depend on time"),
        ("dtmc m period 2.5", "prob 1", "must be whole"),
        ("ctmc m period 24", "at [8, 24]", "that time is 0 into one"),
        ("dtmc m", "at 8", "`when time == 8 prob 1`"),
    ],
)
def test_a_header_that_does_not_fit_is_refused(header, rule, words):
    error = refusal(f"{header} state n in 0..3 rule r {rule}: stay")
    assert words in f"{error.message} {error.hint}"


@pytest.mark.parametrize(
    ("steps", "words"),
    [
        ("0.1", None),
        ("[0, 0.1, 0.2]", None),
        ("0.09", "last value holds"),
        ("1/9", "never"),
        ("[0, 0.2, 0.3]", "never"),
    ],
)
def test_a_schedule_that_does_not_fill_the_period_is_warned_of(steps, words):
    model = checked(f"ctmc m period 0.3 state n in 0.. rule r rate schedule([1, 2, 3], {steps}): n += 1")
    assert [words in warning for warning in model.warnings] == ([True] if words else [])


def test_a_models_own_names_hide_the_built_in_ones():
    own = "param time = 2 let pi = 3 let sin(x) = 5 * x let schedule = 7 param period = 11 param given = 13"
    assert rate("time * pi * sin(1) * schedule * period * given", 0.5, f"ctmc period {own}") == 30030
    assert checked(START + "query pi = 2 * pi query x = pi", queries=["x"]).queries[0].value.op.value == "mul"


def test_prism_has_no_built_in_names():
    module = "module m x: [0..1]; [] x=0 -> {}: (x'=1); endmodule"
    assert weights(checked("ctmc const time = 2; const pi = 3; " + module.format("time * pi"), prism=True), [0]) == [6]
    for text in ("time", "pi", "sin(1)"):
        assert "unknown" in refusal("ctmc " + module.format(text), prism=True).message


def test_the_printed_model_reads_back():
    printed = document(WARD).tidy()
    assert dump(checked(printed)) == dump(checked(WARD))
    assert "period 24" in printed


def test_a_fault_names_its_time():
    model = checked("ctmc m state n in 0..3 rule r rate 10 - time: stay rule dose when n > 1 at 2: n += 2")
    assert diagnose(model, [0], time=9) is None
    assert (
        diagnose(model, [0], time=11).message == "the rate is negative: -1, in rule `r`, in the state n = 0, at time 11"
    )
    assert diagnose(model, [2], time=2) is None
    assert diagnose(model, [1], rule=1, time=2) is None
    assert "`n` would become 4" in diagnose(model, [2], rule=1, time=2).message


def test_trigonometric_functions_have_their_derivatives():
    model = checked(START + "rule r rate sin(p * time) + cos(p) + tan(p): stay")
    weight = model.rules[1].weight
    slope = evaluate(model, derivative(weight, weight.args[1].args[0]), time=3)
    assert slope == pytest.approx(3 * math.cos(6) - math.sin(2) + 1 / math.cos(2) ** 2, rel=1e-14)


@pytest.mark.parametrize(
    ("name", "expected"),
    [("atan", 1 / 401), ("tanh", math.cosh(20) ** -2), ("asinh", 401**-0.5), ("log10", 1 / (20 * math.log(10)))],
)
def test_inverse_and_hyperbolic_functions_have_their_derivatives(name, expected):
    model = checked(START + f"rule r rate {name}(p * time): stay")
    weight = model.rules[1].weight
    slope = evaluate(model, derivative(weight, weight.args[0].args[0]), time=10)
    assert slope == pytest.approx(10 * expected, rel=1e-14, abs=0)


@pytest.mark.parametrize("servers", ["schedule([0.5, c], 1)", "if time < 1 then 0.5 else c"])
def test_a_kink_is_found_at_a_later_time(servers):
    text = f"rule a rate 1: n += 1 rule b rate min(n, {servers}): n -= 1 query d = derivative(mean(n) wrt c)"
    model = f"ctmc m period 2 param c = 2 state n in 0.. {text}"
    assert ["has a kink" in warning for warning in checked(model).warnings] == [True]
    assert not checked(model, {"c": 2.5}).warnings


def test_a_kink_is_found_late_in_a_long_schedule():
    text = "rule a rate 5: n += 1 rule b rate min(n, schedule(c, 1)): n -= 1"
    text += " query d = derivative(mean(n at 99) wrt c[90])"
    (warning,) = checked(f"ctmc m param c = {[45.0] * 96} state n in 0.. {text}").warnings
    assert "has a kink" in warning


@pytest.mark.parametrize(("text", "may"), [("n * exp(time)", False), ("n * n * time", True), ("n * tan(time)^2", True)])
def test_growth_in_time_alone_is_no_explosion(text, may):
    assert may_explode(checked(f"ctmc m state n in 0.. rule r rate {text}: n += 1")) is may


def test_models_with_other_times_are_not_merged():
    text = "ctmc m period a param a = 9 param b = 1 param c = 2 param t = 1 state n in 0.."
    text += " rule r at b: n += schedule([1, 2], c) query x = mean(n at t)"
    keys = [without_deadlines(checked(text, {name: 3})) for name in "abct"]
    assert [key == without_deadlines(checked(text)) for key in keys] == [False, False, False, True]


def test_a_slice_keeps_its_times():
    model = checked(
        "ctmc m period 5 state a, b in 0.. rule r at 1: a += 1 rule s when time < 4 at 2: b += 1", queries=["mean(b)"]
    )
    slicer, measures = Slicer(model), [model.queries[0].value]
    smaller, _ = slicer.sliced(slicer.needed(measures), measures)
    assert (smaller.period, len(smaller.variables), [rule.at for rule in smaller.rules]) == (5, 1, [(2,)])
