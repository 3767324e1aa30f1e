"""A long path is waited for while the budget lasts, or made needless; and a refusal says what would be enough."""

import math
import re

import numpy as np
import pytest
from scipy import stats
from scipy.linalg import expm

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.errors import BudgetError
from cosimla_dsl.options import Options
from cosimla_dsl.simulation.budget import DEFAULT_WORK, Budget

# Each molecule is bound half of the time, and so converts at the rate 0.1, whatever k is.
BINDING = loads("""ctmc binding
param k = 200
state a in 0.. init 1000
state b in 0..
state c in 0..
rule bind rate k * a: a -= 1, b += 1
rule unbind rate k * b: b -= 1, a += 1
rule convert rate 0.2 * b: b -= 1, c += 1
query made = mean(c at 10)
""")
MADE = 1000 * (1 - math.exp(-1))
BRANCHING = loads("""ctmc branching
param birth = 1
state n in 0.. init 1
rule split rate birth * n: n += 1
rule die rate n: n -= 1
""")
MORAN = """ctmc moran
param N = 1000000000
state n in 0..N init 1
rule up rate {gain} * n * (1 - n / N): n += 1
rule down rate n * (1 - n / N): n -= 1
"""
QUEUE = loads("""ctmc overloaded
state n in 0..
rule arrive rate 1.1: n += 1
rule serve when n > 0 rate 1: n -= 1
""")


def solved(model, query, **options):
    return model.solve(query=f"x = {query}", seed=1, threads=1, **options)


def assert_holds(answer, value, width):
    assert answer.low <= value <= answer.high
    assert answer.high - answer.low < width


def test_a_few_long_paths_give_a_wide_interval_and_a_warning():
    result = BINDING.solve(estimator="simulation", max_steps=1e7, seed=1, threads=1)
    assert 4 <= result.work.paths <= 8
    assert abs(result["made"].value - MADE) < 4.5 * math.sqrt(MADE / math.e / result.work.paths)
    assert result["made"].high - result["made"].low > 5 * result["made"].stderr
    assert "too few paths" in " ".join(result.warnings)


def test_a_law_from_a_few_paths_allows_for_the_values_that_none_took():
    coin = loads("ctmc coin\nstate n in 0..1\nrule up when n == 0 rate 1e-3: n = 1")
    assert solved(coin, "distribution(n at 1)", estimator="simulation", paths=4)["x"].tv_error > 1e-3


def test_a_hopeless_path_is_refused_with_its_length_and_a_budget_that_pays_for_it():
    with pytest.raises(BudgetError, match="a path needs about") as caught:
        BINDING.solve(estimator="simulation", params={"k": 1e7}, max_steps=1e7, seed=1)
    needs = float(re.search(r"about (\S+) steps", caught.value.message)[1])
    advised = float(re.search(r"--max-steps (\w+)", caught.value.hint)[1])
    assert needs == pytest.approx(1e7 * 10 * MADE, rel=0.7)
    assert 4 * 1e7 * 10 * MADE < advised < 1e13


def test_a_fast_phase_that_ends_is_not_taken_for_the_whole_path():
    burst = loads("ctmc burst\nstate n in 0.. init 6000000\nrule use when n > 0 rate 1e12: n -= 1")
    result = solved(burst, "total(n > 0 within 1000)", estimator="simulation", max_steps=1e7)
    assert result["x"].value == pytest.approx(6e-6, rel=1e-3)


def test_growth_without_bound_is_refused_with_no_budget_to_advise():
    with pytest.raises(BudgetError, match="a path needs") as caught:
        solved(BRANCHING, "mean(n at 100)", params={"birth": 10}, estimator="simulation", max_steps=1e7)
    assert "--max-steps" not in caught.value.hint


def test_the_few_long_paths_among_many_short_ones_are_finished():
    # One path in 100 makes 5e6 steps, and carries all of the mean.
    text = """ctmc lottery
    state phase in 0..2
    state n in 0..
    rule lose when phase == 0 rate 99: phase = 2
    rule win when phase == 0 rate 1: phase = 1
    rule count when phase == 1 and n < 5000000 rate 1e9: n += 1
    """
    result = solved(loads(text), "mean(n at 1)", estimator="simulation", paths=200, max_steps=1e8)
    winners = result["x"].value * result.work.paths / 5e6
    assert winners == pytest.approx(round(winners))
    assert 1 <= winners <= stats.binom.isf(1e-5, result.work.paths, 0.01)


def test_paths_get_the_whole_default_work_under_a_tolerance():
    budget = Budget(Options(rtol=1e-3), timed=True)
    budget.pay(DEFAULT_WORK)
    assert budget.steps_left(10.0) == DEFAULT_WORK / 10


@pytest.mark.parametrize(("query", "value"), [("reach(n == 0)", 0.8), ("reach(n == N)", 0.2)])
def test_a_mutant_that_is_on_its_way_to_fixation_needs_no_path(query, value):
    assert_holds(solved(loads(MORAN.format(gain=1.25)), query, estimator="cosimla")["x"], value, 1e-9)


def test_a_passage_with_a_wall_in_it_is_not_taken_to_its_end():
    walled = loads(MORAN.format(gain="(if n == 500000000 then 0 else 1.25)"))
    answer = solved(walled, "reach(n == N)", estimator="cosimla", max_steps=1e6, max_states=1e4)["x"]
    assert answer.low < 1e-9


def test_mass_that_escapes_for_good_is_not_chased():
    # From n the queue empties with the chance 1.1^-n.
    rates = np.diag(np.full(99, 1.1), 1) + np.diag(np.ones(99), -1)
    law = expm(5 * (rates - np.diag(rates.sum(axis=1))))[0]
    result = solved(QUEUE, "reach(n == 0 after 5)")
    assert result["x"].value == pytest.approx(law @ 1.1 ** -np.arange(100), rel=1e-9)
    assert result["x"].high - result["x"].low < 1e-6


def test_mass_that_drifts_towards_a_far_target_has_not_escaped():
    answer = solved(QUEUE, "reach(n == 0 or n == 1000000 after 5)", max_states=1e4)["x"]
    assert answer.low < 1 <= answer.high


def test_a_walk_in_three_dimensions_returns_with_polyas_probability():
    rules = (f"rule {v}{k} prob 1/6: {v} {op}= 1, moved = 1" for v in "xyz" for k, op in enumerate("+-"))
    walk = loads("\n".join(["dtmc walk", "state x, y, z in ..", "state moved in 0..1", *rules]))
    result = solved(walk, "reach(moved == 1 and x == 0 and y == 0 and z == 0)", max_states=2e4)
    assert_holds(result["x"], 0.3405373296, 0.05)


def test_a_set_that_is_left_for_good_is_refused_without_advice_to_wait():
    text = "ctmc leaves\nstate on in 0..1\nstate n in 0..1\nregeneration on == 0\nrule go when on == 0 rate 1: on = 1"
    with pytest.raises(CosimlaError, match="did not return") as caught:
        solved(loads(text + "\nrule flip rate 1 + on: n = 1 - n"), "mean(n)", estimator="semi-regen")
    assert not isinstance(caught.value, BudgetError)


def test_an_answer_of_zero_stops_at_an_absolute_tolerance():
    even = loads("ctmc even\nstate n in 0..\nrule come rate 3: n += 2\nrule go when n > 1 rate n: n -= 2")
    result = solved(even, "mean(n % 2 at 1)", estimator="simulation", atol=1e-3)
    assert_holds(result["x"], 0.0, 1e-3)
    assert result.work.steps < 1e7
    assert not result.warnings
