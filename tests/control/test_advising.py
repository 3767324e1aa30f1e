"""A hint names only what the model, the measure and the other options allow, and gives the value to set."""

import pytest
from hints import ways_to_follow
from known_models import QUEUE

from cosimla_dsl import CosimlaError, loads
from cosimla_dsl.advice import rounded_up

TWO_CLOCKS = """gsmp m state a, b in bool state n in 0..
rule one after uniform(1, 2): a = not a
rule other after uniform(1, 3): b = not b
rule up when a and b rate 0.5: n += 1
rule down when n > 0 rate 1: n -= 1"""
IN_TIME = "ctmc m period 2 state n in 0.. rule up rate if time < 1 then 0.2 else 0.4: n += 1 rule down rate n: n -= 1"
PATIENCE = """gsmp m state n in 0..
rule come rate 1: -> n
rule serve rate 2: first n ->
rule leave each n after uniform(1, 2): n ->"""


@pytest.mark.parametrize(
    ("number", "text"), [(4e9, "4e9"), (1.2e7, "2e7"), (9.5e4, "1e5"), (20, "20"), (0.3, "0.3"), (2.1e-7, "3e-7")]
)
def test_a_value_is_rounded_up_to_one_digit(number, text):
    assert rounded_up(number) == text


@pytest.mark.parametrize(
    ("model", "query", "estimator", "able"),
    [
        (QUEUE, "tavc(n)", "time-average", "auto cosimla semi-regen regen"),
        (QUEUE, "mean(n at 1)", "regen", "auto cosimla simulation multilevel"),
        (QUEUE, "mean(n)", "exact", "auto cosimla"),
        (TWO_CLOCKS, "mean(n)", "cosimla", "auto time-average simulation multilevel"),
        (TWO_CLOCKS, "mean(n)", "regen", "time-average"),
        (IN_TIME, "mean(n)", "control-variates", "auto semi-regen regen time-average simulation multilevel"),
        (PATIENCE, "mean(n)", "multilevel", "auto time-average"),
        (PATIENCE, "mean(sojourn(n))", "regen", "auto time-average"),
    ],
    ids=range(8),
)
def test_a_refusal_names_the_estimators_that_can_serve(model, query, estimator, able):
    with pytest.raises(CosimlaError) as refusal:
        loads(model).solve(query=f"x = {query}", estimator=estimator, steps=1e4, max_states=1000, seed=1)
    assert [way["estimator"] for way in ways_to_follow(refusal.value.hint) if "estimator" in way] == able.split()


@pytest.mark.parametrize(("model", "others"), [(TWO_CLOCKS, True), (IN_TIME, True), (PATIENCE, False)], ids=range(3))
def test_a_model_with_no_exact_rows_is_never_told_to_use_them(model, others):
    result = loads(model).solve(query="x = mean(n > 30)", estimator="time-average", steps=1e5, seed=1)
    hints = " ".join(result.warnings)
    assert "--steps" in hints or "multilevel" in hints
    assert ("multilevel" in hints) == others
    assert not any(word in hints for word in ("tilt", "truncation", "cosimla"))


def test_an_estimator_that_only_one_query_allows_is_advised_for_it_alone():
    result = loads(QUEUE).solve(query=["x = mean(n > 60)", "y = tavc(n)"], estimator="regen", steps=1e5, seed=1)
    assert "multilevel for this query alone" in next(each for each in result.warnings if each.startswith("x"))


def test_a_run_that_ends_far_from_its_aim_is_told_the_limit_to_set():
    result = loads(QUEUE).solve(query="x = mean(n)", estimator="regen", max_steps=2e5, seed=1)
    (way,) = ways_to_follow(result.table().notes[-1].partition("for more digits, ")[2])
    assert 2e6 <= float(way["max_steps"]) <= 4e6


def test_each_way_to_follow_a_missed_tolerance_meets_it():
    options = {"query": "x = mean(n)", "estimator": "regen", "rtol": 5e-3, "max_steps": 2e5, "seed": 1}
    (warning,) = loads(QUEUE).solve(**options).warnings
    ways = ways_to_follow(warning)
    assert [list(way) for way in ways] == [["max_steps"], ["rtol"]]
    assert not any(loads(QUEUE).solve(**options | way).missed_tolerance for way in ways)
