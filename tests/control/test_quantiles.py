"""Quantiles of the state and of hitting times, against closed forms."""

import math

import pytest
from scipy import stats

import cosimla_dsl
from cosimla_dsl.driver import queries
from cosimla_dsl.structure import model_structure

QUEUE = "ctmc m\nstate n in 0..\nrule come rate 0.9: n += 1\nrule go when n > 0 rate 1: n -= 1"
COUNT = "ctmc m\nstate n in 0..\nrule come rate 10: n += 1"
RACE = "ctmc m\nstate n in 0..2\nrule a when n == 0 rate 1e-12: n = 1\nrule b when n == 0 rate 3e-12: n = 2"
DIE = "dtmc m\nstate n in 1..6\nrule throw prob 1 draw k ~ uniform(1, 6): n = k"
SWITCH = "state on in 0..1\n"


def queue(p):
    return stats.geom.ppf(p, 0.1) - 1


def erlang(p):
    return stats.gamma.ppf(p, 5) / 10


def solve(text, query, **options):
    return cosimla_dsl.loads(f"{text}\nquery x = {query}").solve(seed=1, **options)


@pytest.mark.parametrize(
    ("text", "query", "value"),
    [
        (QUEUE, "quantile(n, 0.9)", queue(0.9)),
        (QUEUE, "quantile(n, 0.05)", 0),
        (QUEUE, "quantile(n / 8, 1 - 1e-12)", queue(1 - 1e-12) / 8),
        (QUEUE, "quantile(-n, 1e-9)", -queue(1 - 1e-9)),
        (QUEUE, "quantile(n, 0.9 given n >= 200)", 200 + queue(0.9)),
        (COUNT, "quantile(n, 0.999 at 30)", stats.poisson.ppf(0.999, 300)),
        (COUNT, "quantile(n, 0.5 at 0.1 given n > 1)", 2),
        (COUNT, "quantile(time_to(n == 0), 0.9)", 0),
        (RACE, "quantile(time_to(n == 1), 0.3)", math.inf),
        (
            f"dtmc m\n{SWITCH}rule a prob 1e-3: on = 1\nrule b prob rest: stay",
            "quantile(time_to(on == 1), 0.9)",
            stats.geom.ppf(0.9, 1e-3),
        ),
    ],
)
def test_a_value_that_has_probability_is_found_exactly(text, query, value):
    result = solve(text, query)
    assert (result["x"].low, result["x"].value, result["x"].high) == (value, value, value)
    assert not result.warnings


@pytest.mark.parametrize(
    ("text", "query", "value"),
    [
        (COUNT, "quantile(time_to(n == 5), 0.99)", erlang(0.99)),
        (COUNT, "quantile(time_to(n == 5), 1e-12)", erlang(1e-12)),
        (COUNT, "quantile(time_to(n == 5), 1 - 2^-43)", stats.gamma.isf(2**-43, 5) / 10),
        (COUNT + "\nlet T = time_to(n == 5)", "quantile(T, 0.51) - quantile(T, 0.5)", erlang(0.51) - erlang(0.5)),
        (COUNT, "quantile(time_to(n == 5), 0.5) / mean(n at 1)", erlang(0.5) / 10),
        (RACE, "quantile(time_to(n == 1), 0.2)", math.log(5) / 4e-12),
        (RACE, "quantile(time_to(n == 1 before n == 2), 0.9)", math.log(10) / 4e-12),
        (f"ctmc m\n{SWITCH}rule a rate 2 * time: on = 1", "quantile(time_to(on == 1), 0.5)", math.log(2) ** 0.5),
        (f"ctmc m\n{SWITCH}rule a at 7: on = 1", "quantile(time_to(on == 1), 0.5)", 7),
    ],
)
def test_a_time_meets_its_tolerance(text, query, value):
    result = solve(text, query, rtol=1e-7)
    answer = result["x"]
    assert answer.low <= value <= answer.high
    assert (answer.low, answer.high) == pytest.approx((value, value), rel=2e-7, abs=0)
    assert not result.warnings


def test_a_tie_leaves_two_values_open():
    result = solve(DIE, "quantile(n, 0.5)", rtol=1e-6)
    assert (result["x"].low, result["x"].value, result["x"].high) == (3, 3, 4)
    assert not result.missed_tolerance


def test_a_simulated_tie_misses_its_tolerance():
    result = solve(DIE, "quantile(n, 0.5)", estimator="time-average", rtol=1e-3, max_steps=1e7, confidence=0.9999)
    assert (result["x"].low, result["x"].high) == (3, 4)
    assert result.missed_tolerance
    assert result.work.steps < 1.3e7


def test_a_target_whose_chance_is_p_leaves_the_quantile_open():
    result = solve(RACE, "quantile(time_to(n == 1), 0.25)")
    assert result["x"].high == math.inf
    assert result.missed_aim


def test_a_sojourn_that_mostly_never_ends_has_an_infinite_quantile():
    text = "ctmc m\nstate n in 0..\nrule come when time < 1 rate 1: -> n\nrule go each n when time < 1 rate 1: n ->"
    assert solve(text, "quantile(sojourn(n), 0.9 within 5)")["x"].value == math.inf


def test_too_few_paths_give_a_wide_interval():
    answer = solve(COUNT, "quantile(time_to(n == 5), 0.9999)", estimator="simulation", paths=200)["x"]
    assert answer.low < erlang(0.9999)
    assert answer.high == math.inf


def test_a_family_shares_its_runs():
    text = f"{COUNT}\nquery mean_count = mean(n at 2)\nquery q for k in 1..9 = quantile(time_to(n == 5), k / 10)"
    result = cosimla_dsl.loads(text).solve()
    assert result["mean_count"].value == pytest.approx(20)
    assert list(result["q"].value) == pytest.approx([erlang(k / 10) for k in range(1, 10)], rel=1e-4)


def test_an_interruption_gives_the_interval_so_far(monkeypatch):
    run, calls = queries.run_models, []

    def interrupted(*args, **options):
        calls.append(args)
        if len(calls) > 2:
            raise KeyboardInterrupt
        return run(*args, **options)

    monkeypatch.setattr(queries, "run_models", interrupted)
    result = solve(COUNT, "quantile(time_to(n == 5), 0.9)", rtol=1e-9)
    assert result.partial
    assert result["x"].low < erlang(0.9) < result["x"].high < 1


@pytest.mark.parametrize(
    ("query", "words"),
    [
        ("quantile(n, 95)", "write `0.95`"),
        ("quantile(n, 1)", "below 1"),
        ("quantile(n)", "quantile(x, p)"),
        ("quantile(time_to(n > 3) / 60, 0.5)", "stands alone"),
        ("quantile(time_to(n > 3), 0.5 given n > 1)", "takes no `given`"),
        ("max(quantile(n, 0.5 at 1) from n < 3)", "several starts"),
        ("quantile(n, 0.5 given n > 0 at 0)", "no probability"),
        ("mean(quantile(n, 0.5))", "measure"),
    ],
)
def test_a_mistake_is_named(query, words):
    with pytest.raises(cosimla_dsl.CosimlaError) as error:
        solve(COUNT, query)
    assert words in str(error.value)


def test_the_rounds_of_a_search_share_one_look_at_the_chain(monkeypatch):
    scout, calls = model_structure.scout, []
    monkeypatch.setattr(model_structure, "scout", lambda *args: calls.append(args) or scout(*args))
    text = "gsmp m\nstate n in 0..\nrule come rate 1: -> n\nrule go each n after uniform(0, 2): n ->"
    answer = solve(text, "quantile(sojourn(n), 0.9)", rtol=0.01)["x"]
    assert answer.value == pytest.approx(1.8, rel=0.02)
    assert len(calls) == 1
