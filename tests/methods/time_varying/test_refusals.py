"""What a model that depends on time is told, when it has a fault or cannot be served."""

import math

import pytest

import cosimla_dsl
from cosimla_dsl import CosimlaError

WAVE = "state n in 0..\nrule come rate 2 + sin(time): n += 1\nrule go rate n: n -= 1\n"


def solve(text, query, **options):
    return cosimla_dsl.loads(text).solve(query=f"x = {query}", seed=1, **options)


@pytest.mark.parametrize("estimator", ["auto", "simulation"])
@pytest.mark.parametrize(
    ("rate", "first", "last"),
    [("10 - time", 10, 20), ("schedule([1, -1], 7)", 7, 20), ("(time - 3)^2 - 1e-8", 2.9999, 3.0001)],
)
def test_a_negative_rate_names_its_rule_its_state_and_its_time(rate, first, last, estimator):
    with pytest.raises(CosimlaError, match=r"negative.*rule `come`, in the state n = \d+, at time") as raised:
        solve(f"ctmc m\nstate n in 0..\nrule come rate {rate}: n += 1", "mean(n at 20)", estimator=estimator)
    assert first <= float(raised.value.message.rpartition(" ")[2]) <= last


@pytest.mark.parametrize("estimator", ["auto", "simulation"])
def test_a_rule_that_is_due_names_its_time(estimator):
    with pytest.raises(CosimlaError, match=r"would become 2, outside.*rule `r`.*at time 4"):
        solve("ctmc m\nstate n in 0..1\nrule r at [3, 4]: n += 1", "mean(n at 5)", estimator=estimator)


@pytest.mark.parametrize(
    ("text", "query", "options", "words"),
    [
        ("ctmc m\n" + WAVE, "mean(n)", {}, "ctmc m period P"),
        ("ctmc m period 6\n" + WAVE, "tavc(n)", {}, "no `tavc` in a model that depends on `time`"),
        ("ctmc m period 6\n" + WAVE, "distribution(n * time)", {}, "continuum"),
        (
            "ctmc m period 6\n" + WAVE,
            "mean(n)",
            {"estimator": "control-variates"},
            "regen, time-average, simulation or multilevel",
        ),
        ("ctmc m\n" + WAVE, "total(n within 1/0)", {}, "needs a last time"),
        ("ctmc m\n" + WAVE, "total(n * (time % 1e-3 < 1e-4) within 1e5)", {}, "steps in the time that is asked for"),
        ("ctmc m\n" + WAVE, "mean(n at 9)", {"estimator": "exact", "max_states": 5}, "more states than --max-states"),
    ],
)
def test_a_refusal_says_what_to_do(text, query, options, words):
    with pytest.raises(CosimlaError) as raised:
        solve(text, query, **options)
    assert words in str(raised.value)


def test_a_long_run_on_the_last_value_of_a_schedule_is_warned_of():
    result = solve("ctmc m\n" + WAVE.replace("2 + sin(time)", "schedule([1, 3], 5)"), "mean(n)")
    assert result["x"].value == pytest.approx(3)
    assert ["last value" in warning for warning in result.warnings] == [True]


def test_a_measure_that_time_cannot_affect_needs_no_period():
    text = "ctmc m\n" + WAVE + "state on in 0..1\nrule flip rate 1: on = 1 - on"
    assert solve(text, "tavc(on)")["x"].value == pytest.approx(0.25)


def test_too_few_states_leave_the_answer_to_paths():
    result = solve("ctmc m\n" + WAVE, "mean(n at 9)", max_states=5, rtol=0.01)
    known = 2 + (math.sin(9) - math.cos(9)) / 2 - 1.5 * math.exp(-9)
    assert result.estimator == "simulation"
    assert abs(result["x"].value - known) < 4 * result["x"].stderr < 0.03 * known
